"""Expectations under a normal law, in log space. Every improvement criterion ends in one."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_ext.linalg.derivatives import traced_gradients

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SERIES_BEYOND = 100.0
_TOO_REMOTE = 120.0  # a kink whose z² exceeds the nearest one's by this adds nothing in float64


def log_expected_improvement(gain: Tensor, sd: Tensor) -> Tensor:
    """`log E[G⁺]` for a normal `G` with mean `gain` and standard deviation `sd > 0`.

    Value and gradient stay accurate far into the tail (Ament et al., 2023).
    """
    return _LogExpectedImprovement.apply(*torch.broadcast_tensors(gain, sd))


def _improvement(gain: Tensor, sd: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The logarithm; and in a common unit, the slopes in `gain` and `sd`, and the value itself."""
    # E[G⁺] = sd h(z), where h(z) = φ(z) + z Φ(z) = z⁺ + φ(t) (1 - t M(t)) for t = |z|, and M is
    # Mills' ratio. The bracket cancels for large t, where its series takes over.
    z = gain / sd
    t, squared, ahead = z.abs(), z * z, z > 0
    mills = torch.special.erfcx(t / math.sqrt(2)).mul_(math.sqrt(math.pi / 2))
    u = squared.reciprocal()
    series = u.mul(-105).add_(15).mul_(u).sub_(3).mul_(u).add_(1).mul_(u)
    bracket = torch.where(t > _SERIES_BEYOND, series, 1 - t * mills)
    log_density = squared.mul_(-0.5).sub_(_LOG_ROOT_TWO_PI)
    # Behind the target, every term is kept in units of φ(t), which would underflow.
    density = log_density.where(ahead, 0.0).exp_()
    improvement = z.clamp_min(0).addcmul_(density, bracket).mul_(sd)
    tail = mills.mul_(density)
    value = improvement.log().add_(log_density.masked_fill_(ahead, 0.0))
    return value, torch.where(ahead, 1 - tail, tail), density, improvement


class _LogExpectedImprovement(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gain: Tensor, sd: Tensor) -> Tensor:
        value, probability, density, improvement = _improvement(gain, sd)
        ctx.save_for_backward(gain, sd, value, probability, density, improvement)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        gain, sd, value, probability, density, improvement = ctx.saved_tensors
        if torch.is_grad_enabled():  # under `create_graph`, the gradient needs a graph of its own
            z = gain / sd
            logs = torch.special.log_ndtr(z), -z.square() / 2 - _LOG_ROOT_TWO_PI
            return grad * (logs[0] - value).exp(), grad * (logs[1] - value).exp()
        grad = grad / improvement
        return grad * probability, grad * density


def log_knowledge_gradient(a: Tensor, b: Tensor, floor: Tensor) -> Tensor:
    """`log(min_i a_i - E min_i (a_i + b_i Z))` over the last dimension, exactly.

    The minimum is a concave, piecewise linear function of `Z`. Each kink, at `z` and with a change
    of slope `Δb`, adds `Δb E[(Z - |z|)⁺]` (Frazier, Powell and Dayanik, 2009).

    Args:
        a: `... x m` intercepts.
        b: `... x m` slopes.
        floor: Slopes closer than this count as equal.
    """
    a, b = torch.broadcast_tensors(a, b)
    shape, m = a.shape[:-1], a.shape[-1]
    return _LogKnowledgeGradient.apply(a.reshape(-1, m), b.reshape(-1, m), floor).reshape(shape)


def _kinks(a: Tensor, b: Tensor, path: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along a `path` of lines: where it has kinks, and the changes of intercept and slope there."""
    # The path is padded with repeats, and with no kink at all the value is 0. Count a repeat as the
    # furthest line would with slopes `floor` apart: finite, and far below any real kink.
    kink, (low, high) = path.diff() != 0, a.detach().aminmax(dim=-1, keepdim=True)
    rise = a.gather(-1, path).diff().where(kink, (high - low).add_(floor, alpha=40))
    return kink, rise, b.gather(-1, path).diff().where(kink, floor)


class _LogKnowledgeGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, floor: Tensor) -> Tensor:
        path = _lower_envelope(a, b, floor)
        kink, rise, fall = _kinks(a, b, path, floor)
        terms, *slopes = _improvement(-rise.abs(), fall)
        value = terms.logsumexp(-1, keepdim=True)
        ctx.save_for_backward(a, b, floor, path, kink, rise, terms - value, *slopes)
        return value.squeeze(-1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        a, b, floor, path, kink, rise, shares, probability, density, improvement = ctx.saved_tensors
        if torch.is_grad_enabled():

            def value(a: Tensor, b: Tensor) -> Tensor:
                _, rise, fall = _kinks(a, b, path, floor)
                return log_expected_improvement(-rise.abs(), fall).logsumexp(-1)

            return *traced_gradients(value, [a, b], grad), None
        weights = (shares.exp() * grad.unsqueeze(-1) / improvement).where(kink, 0.0)
        by_kink = torch.stack([probability * rise.sign(), -density]).mul_(weights)
        # A line gets at most two terms, so the order of their sum does not matter.
        by_line = a.new_zeros(2, *a.shape).scatter_add_(
            -1, path.expand(2, -1, -1), pad(by_kink, (1, 1)).diff()
        )
        return *by_line, None


def _lower_envelope(a: Tensor, b: Tensor, floor: Tensor) -> Tensor:
    """For each row, the lines that are somewhere the lowest, by rising slope and with repeats.

    The number of contenders is the only value that is read back from the device.
    """
    lowest, best = a.min(-1, keepdim=True)
    a, b = a - lowest, b - b.gather(-1, best)
    # In the order in which lines cross the best one, each must be steeper than all before it.
    steepness = b.abs()
    crossing, order = torch.where(steepness > floor, a / steepness, math.inf).sort()
    slope = b.gather(-1, order)
    before = pad(slope[:, :-1], (1, 0))
    contends = (slope > before.cummax(-1).values + floor) | (
        slope < before.cummin(-1).values - floor
    )
    contends &= crossing.square_() <= crossing[:, :1] + _TOO_REMOTE
    count = min(int(contends.sum(-1).max()) if len(a) else 0, a.shape[-1] - 1)
    chosen, place = contends.byte().topk(max(count, 1), sorted=False)
    lines = torch.cat([order.gather(-1, place).where(chosen.bool(), best), best], -1)
    slope, order = b.gather(-1, lines).sort()
    lines = lines.gather(-1, order)

    # As points (slope, intercept), the lines of the envelope are the corners of the lower hull.
    height = a.gather(-1, lines)
    run = slope.unsqueeze(-2) - slope.unsqueeze(-1)
    chord = (height.unsqueeze(-2) - height.unsqueeze(-1)).div_(run)
    arriving = chord.where(run < 0, -math.inf).amax(-1)
    is_corner = arriving < chord.where(run > 0, math.inf).amin(-1)
    latest = (is_corner * torch.arange(lines.shape[-1], device=a.device)).cummax(-1).values
    return lines.gather(-1, latest)
