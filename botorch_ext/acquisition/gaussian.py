"""Expectations under a normal law, in log space. Every improvement criterion ends in one."""

import math

import torch
from torch import Tensor

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SERIES_BELOW = -100.0


def log_unit_improvement(z: Tensor) -> Tensor:
    """`log E[(z - Z)⁺] = log(φ(z) + z Φ(z))`, accurate far into the tail (Ament et al., 2023)."""
    # Each branch sees only its own range, so that the others cannot put NaN in the gradient.
    near, far, remote = z.clamp(min=-1), z.clamp(_SERIES_BELOW, -1), z.clamp(max=_SERIES_BELOW)
    direct = torch.exp(-near.square() / 2 - _LOG_ROOT_TWO_PI) + near * torch.special.ndtr(near)
    # Below -1 the value is φ(z) (1 + z Φ(z) / φ(z)), and that ratio is a scaled erfc.
    ratio = math.sqrt(math.pi / 2) * torch.special.erfcx(-far / math.sqrt(2))
    u = remote.square().reciprocal()
    series = u.log() + torch.log1p(u * (-3 + u * (15 - 105 * u)))
    tail = torch.where(z < _SERIES_BELOW, series, torch.log1p(far * ratio))
    return torch.where(z >= -1, direct.log(), tail - z.square() / 2 - _LOG_ROOT_TWO_PI)


def log_expected_improvement(gain: Tensor, sd: Tensor) -> Tensor:
    """`log E[G⁺]` for a normal `G` with mean `gain` and standard deviation `sd > 0`."""
    return sd.log() + log_unit_improvement(gain / sd)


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
    # The kinks at negative z are the kinks at positive z of the mirrored lines.
    a, b = torch.stack([a, a], -2).reshape(-1, m), torch.stack([b, -b], -2).reshape(-1, m)
    path = _lower_envelope(a.detach(), b.detach(), floor)
    rise, fall = a.gather(-1, path).diff(dim=-1), -b.gather(-1, path).diff(dim=-1)
    kink = path.diff(dim=-1) != 0
    terms = log_expected_improvement(-rise, torch.where(kink, fall, floor))
    # With no kink at all the value is 0. Give the value that slopes `floor` apart would have for
    # the furthest line, which is finite and below that of any real kink.
    reach = (a.amax(-1, keepdim=True) - a.amin(-1, keepdim=True)).detach()
    terms = torch.where(kink, terms, log_expected_improvement(-reach - 40 * floor, floor))
    return terms.reshape(*shape, -1).logsumexp(-1)


def _lower_envelope(a: Tensor, b: Tensor, floor: Tensor) -> Tensor:
    """The indices of the lowest lines as z grows from 0, each row padded with its last index."""
    current = a.argmin(-1, keepdim=True)
    path = [current]
    rows = torch.arange(len(a), device=a.device)
    while len(rows):
        line = current[rows]
        fall = b.gather(-1, line) - b
        crossing = ((a - a.gather(-1, line)) / fall).masked_fill_(~(fall > floor), math.inf)
        z, following = crossing.min(-1)
        going = z < math.inf
        if not going.all():
            rows, following, a, b = rows[going], following[going], a[going], b[going]
        current = current.index_put((rows,), following.unsqueeze(-1))
        path.append(current)
    return torch.cat(path, -1)
