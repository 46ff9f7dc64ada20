"""How far below a given point posterior draws of a function reach: Wilson's (2024) regret."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_ext.linalg.process import Predictor

_BETA = 3.0  # standard deviations below its mean, by which a point is ranked as an anchor
_RANK = 1e-11  # of the anchors' largest variance, below which a direction is rounding
_UNSEEN = 1.0  # standard deviations, of what the anchors leave open, that count against the bound
_FEWEST_STEPS, _STEPS, _SETTLED = 3, 7, 0.05  # the share of the regrets that is not worth a step
_FIRST_STEP, _WHEN_FLAT = 0.3, 3.0
_SWEEPS = 3  # over several limits, to meet them all
_RISK = 0.05  # the least that is read off the draws. For less, the draws are widened


class Paths:
    """Draws of a process: exact at the `anchors`, and elsewhere its mean given those.

    Args:
        process: The posterior.
        anchors: `m x d` points.
        widths: For each draw, a factor on its deviation from the mean.
        rng: Gives the draws.
    """

    def __init__(
        self,
        process: Predictor,
        anchors: Tensor,
        widths: Tensor,
        rng: np.random.Generator,
    ) -> None:
        self._process, self._widths = process, widths
        self._anchors = process.predict(anchors)
        squares, axes = torch.linalg.eigh(process.covariance(self._anchors, self._anchors))
        kept = squares > _RANK * squares[-1].clamp_min(1e-200)
        sd, axes = squares[kept].sqrt(), axes[:, kept]
        # Turned onto the axes, so that the draws do not depend on the signs that those are given.
        normals = anchors.new_tensor(rng.standard_normal((len(widths), len(anchors)))) @ axes
        self._normals, self._whitening = widths[:, None] * normals, axes / sd
        self.at_anchors = self._anchors.mean + self._normals @ (axes * sd).mT

    def at(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Each draw's value at its own row of `X`, on the low side, and its gradient there."""
        with torch.enable_grad():
            own = self._process.predict(X := X.detach().requires_grad_())
            explained = self._process.covariance(own, self._anchors) @ self._whitening
            value = own.mean + (explained * self._normals).sum(-1)
            (slope,) = torch.autograd.grad(value.sum(), X)
        unseen = (own.variance - explained.square().sum(-1)).clamp_min(0).sqrt()
        return (value - _UNSEEN * self._widths * unseen).detach(), slope


class Ground(NamedTuple):
    """Where the draws are searched.

    Attributes:
        shape: A step is this `d x d` matrix times a vector that is at most 1 long.
        bounds: The `2 x d` corners of the box.
        admit: Moves points into the space, and says which of them count.
    """

    shape: Tensor
    bounds: Tensor
    admit: Callable[[Tensor], tuple[Tensor, Tensor]]


@torch.no_grad()
def regrets(
    processes: Sequence[Predictor],
    costs: Sequence[float] | np.ndarray,
    x: Tensor,
    pool: Tensor,
    widths: Tensor,
    ground: Ground,
    count: int,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """By how much each posterior draw's minimum beats the point `x`, and where it lies.

    The search is projected gradient descent with the steps of Barzilai and Borwein (1988).

    Args:
        processes: The objective, and then the limits, which must not be positive.
        costs: The penalty for each unit by which a limit is.
        x: The point.
        pool: Points from which the likeliest to beat it, and a few others, become anchors.
        widths: See `Paths`.
        ground: Where to search.
        count: The number of anchors, unless three for each variable are more.
        rng: Gives the draws.
    """
    penalties, count = x.new_tensor(costs), max(count, 3 * len(x))
    at_pool, *limits = (process.predict(pool) for process in processes)
    at_x = processes[0].predict(x[None])
    variance = at_pool.variance + at_x.variance - 2 * processes[0].covariance(at_x, at_pool)[0]
    lower = at_pool.mean - _BETA * variance.clamp_min(0).sqrt()
    for own, penalty in zip(limits, penalties, strict=True):
        lower = lower + penalty * (own.mean - _BETA * own.variance.clamp_min(0).sqrt()).relu()
    order, best = np.argsort(lower.cpu().numpy(), kind="stable"), 2 * count // 3
    rows = np.r_[order[:best], rng.permutation(order[best:])[: count - best]]
    anchors = torch.cat([x[None], pool[rows.tolist()]])
    everything = [Paths(process, anchors, widths, rng) for process in processes]

    def merit(values: Tensor, counts: Tensor) -> Tensor:
        return torch.where(
            counts, values[..., 0] + values[..., 1:].clamp_min(0) @ penalties, math.inf
        )

    values = torch.stack([paths.at_anchors for paths in everything], -1)
    lowest, rows = merit(values, ground.admit(anchors)[1]).min(-1)
    X = where = anchors[rows]
    counts, multipliers = lowest.isfinite(), X.new_zeros(len(X), len(limits))
    gains = X.new_zeros(2)  # of the last two steps
    last: tuple[Tensor, Tensor, Tensor] | None = None
    for step in range(_STEPS + 1):
        found, slopes = (
            torch.stack(own, 1) for own in zip(*(p.at(X) for p in everything), strict=True)
        )
        is_lower = (value := merit(found, counts)) < lowest
        before, lowest, where = (
            lowest,
            value.fmin(lowest),
            torch.where(is_lower[:, None], X, where),
        )
        gains = torch.cat([gains[1:], (before - lowest).nan_to_num(0).sum()[None]])
        at_stake = (values[:, 0, 0] - lowest).abs().nan_to_num(0, 0).sum()
        if step == _STEPS or (step >= _FEWEST_STEPS and gains.sum() <= _SETTLED * at_stake):
            break
        weights = torch.nn.functional.pad(multipliers, (1, 0), value=1.0)[..., None]
        slope = (weights * slopes).sum(1)
        free = torch.where(slope > 0, ground.bounds[0] < X, ground.bounds[1] > X)
        turned = (slopes * free[:, None]) @ ground.shape
        if last is None:
            rate = _FIRST_STEP / turned[:, 0].norm(dim=-1).clamp_min(1e-30)
        else:
            bend = ((X - last[0]) * (slope - (weights * last[1]).sum(1))).sum(-1)
            rate = torch.where(bend > 0, last[2].square().sum(-1) / bend, _WHEN_FLAT * rate)
        move, pushes = _within(-rate[:, None] * turned[:, 0], found[:, 1:], turned[:, 1:])
        move = move / move.norm(dim=-1, keepdim=True).clamp_min(1)
        multipliers, last = (
            (pushes / rate[:, None].clamp_min(1e-30)).minimum(penalties),
            (X, slopes, move),
        )
        X, counts = ground.admit(X + move @ ground.shape.mT * free)
    return (values[:, 0, 0] - lowest).clamp_min(0), where


def _within(move: Tensor, excess: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest moves that meet the linearised limits (Hildreth, 1957), and the multipliers."""
    pushes, squares = torch.zeros_like(excess), normals.square().sum(-1).clamp_min(1e-30)
    for j in [*range(excess.shape[-1])] * _SWEEPS:
        over = excess[:, j] + (normals[:, j] * move).sum(-1)
        change = (over / squares[:, j]).maximum(-pushes[:, j])
        pushes[:, j] += change
        move = move - change[:, None] * normals[:, j]
    return move, pushes


def risk_of_look(k: int, confidence: float) -> float:
    """That of look number `k`, such that those of all looks together keep `confidence`."""
    return (1 - confidence) / (k * (k + 1))


def widths_for(draws: int, risk: float, dof: float, rng: np.random.Generator) -> np.ndarray:
    """Factors that make draws Student's, as their variance is estimated, and fit for `bound`."""
    further = special.stdtrit(dof, min(risk, _RISK)) / special.stdtrit(dof, _RISK)
    return further * np.sqrt(dof / rng.chisquare(dof, draws))


def bound(values: np.ndarray, risk: float) -> float:
    """What a further draw would exceed with at most this chance, however few `values` there are."""
    rank = math.ceil((len(values) + 1) * (1 - max(risk, _RISK)))
    return float(np.sort(values)[rank - 1])
