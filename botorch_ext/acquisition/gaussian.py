"""Expectations under a normal law, in log space. Every improvement criterion ends in one."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SERIES_BEYOND = 100.0


def log_expected_improvement(gain: Tensor, sd: Tensor) -> Tensor:
    """`log E[G⁺]` for a normal `G` with mean `gain` and standard deviation `sd > 0`.

    Value and gradient stay accurate far into the tail (Ament et al., 2023).
    """
    return _LogExpectedImprovement.apply(*torch.broadcast_tensors(gain, sd))


class _LogExpectedImprovement(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gain: Tensor, sd: Tensor) -> Tensor:
        # E[G⁺] = sd h(z), where h(z) = φ(z) + z Φ(z) = z⁺ + φ(t) (1 - t M(t)) for t = |z|, and M
        # is Mills' ratio. The bracket cancels for large t, where its series takes over.
        z = gain / sd
        t, squared, ahead = z.abs(), z * z, z > 0
        mills = torch.special.erfcx(t / math.sqrt(2)).mul_(math.sqrt(math.pi / 2))
        bracket = 1 - t * mills
        u = squared.reciprocal()
        bracket = torch.where(t > _SERIES_BEYOND, u * (1 + u * (-3 + u * (15 - 105 * u))), bracket)
        log_density = squared.mul_(-0.5).sub_(_LOG_ROOT_TWO_PI)
        # Behind the target, every term is kept in units of φ(t), which would underflow.
        density = log_density.exp().where(ahead, 1.0)
        improvement = z.clamp_min(0).addcmul_(density, bracket).mul_(sd)
        tail = mills.mul_(density)
        value = improvement.log().add_(log_density.masked_fill_(ahead, 0.0))
        probability = torch.where(ahead, 1 - tail, tail)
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
    a, b = a.reshape(-1, m), b.reshape(-1, m)
    walk = _lower_envelope(a.detach().cpu().numpy(), b.detach().cpu().numpy(), float(floor))
    path = torch.as_tensor(walk, device=a.device)
    rise, fall = a.gather(-1, path).diff(), -b.gather(-1, path).diff()
    rise = torch.cat([-rise[:, : rise.shape[-1] // 2], rise[:, rise.shape[-1] // 2 :]], -1)
    # The path is padded with repeats, and with no kink at all the value is 0. Count a repeat as the
    # furthest line would with slopes `floor` apart: finite, and far below any real kink.
    kink, reach = path.diff() != 0, (a.amax(-1, keepdim=True) - a.amin(-1, keepdim=True)).detach()
    terms = log_expected_improvement(-rise.where(kink, reach + 40 * floor), fall.where(kink, floor))
    return terms.logsumexp(-1).reshape(shape)


def _lower_envelope(a: np.ndarray, b: np.ndarray, floor: float) -> np.ndarray:
    """For each row, the indices of the lowest lines from left to right, padded with repeats.

    The walk starts at z = 0 and goes outwards, until all further kinks together are too small to
    change the sum in float64. It is many small steps, which NumPy takes faster than torch.
    """
    n = len(a)
    # The kinks at negative z are the kinks at positive z of the mirrored lines.
    a, b = np.vstack([a, a]), np.vstack([-b, b])
    current, rows = a.argmin(-1), np.arange(2 * n)
    path, steepest, largest = [current], b.min(-1), np.full(n, -np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        while len(rows):
            line = (np.arange(len(rows)), current[rows])
            fall = b[line][:, None] - b
            crossing = np.where(fall > floor, (a - a[line][:, None]) / fall, np.inf)
            following = (line[0], crossing.argmin(-1))
            z = crossing[following]
            found = z < np.inf
            current = current.copy()
            current[rows[found]] = following[1][found]
            path.append(current)
            tail = -(z**2) / 2 - 2 * np.log1p(np.abs(z))  # log E[(Z - z)⁺], to within 1
            np.fmax.at(largest, rows % n, np.log(fall[following]) + tail)
            going = found & (np.log(b[following] - steepest[rows]) + tail > largest[rows % n] - 40)
            if not going.all():
                rows, a, b = rows[going], a[going], b[going]
    steps = np.stack(path, -1)
    return np.hstack([steps[:n, :0:-1], steps[n:]])
