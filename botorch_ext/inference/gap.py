"""A bound on how much better than the answer any feasible point could be.

Models at several scales nest like shells around the answer, from the local one to that of the whole
space. Each is trusted only between its own edge and that of the next one in, and a posterior draw's
regret is the largest in any shell.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext.inference import detail
from botorch_ext.inference.evidence import Evidence
from botorch_ext.inference.kinks import kink_loss
from botorch_ext.linalg import paths, support
from botorch_ext.models.data.cells import thin
from botorch_ext.models.data.neighborhood import most_cells
from botorch_ext.settings import SETTINGS
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region import TrustRegion
from botorch_ext.trust_region.ellipsoid import Ellipsoid
from botorch_ext.trust_region.merit import Merit


class Bound(NamedTuple):
    """The bounds, each draw's regret and its point, and whether that is another optimum.

    Attributes:
        gap: Over the whole space, or infinite for the reason in `doubt`.
        local_gap: Within the basin.
    """

    gap: float
    local_gap: float = math.inf
    doubt: str | None = None
    regrets: np.ndarray = np.zeros(0)
    points: np.ndarray = np.zeros((0, 0))
    is_far: np.ndarray = np.zeros(0, dtype=bool)

    def widened(self, more: float) -> "Bound":
        """With so much `more` in both bounds."""
        return self._replace(
            gap=max(0.0, self.gap + more), local_gap=max(0.0, self.local_gap + more)
        )


def find_bound(
    evidence: Evidence,
    region: TrustRegion,
    local: Merit,
    whole: Merit,
    pool: np.ndarray,
    u: np.ndarray,
    risk: float,
    doubt: str | None = None,
) -> Bound:
    """The bounds at the point `u`, which the truth exceeds with a chance of `risk`.

    The basin ends with the first shell that holds the draws' minima well within it. Given a `doubt`
    about the whole space, the shells beyond that one are left out.
    """
    # Not the run's generator: to ask for a bound must not change what the search does next.
    rng, draws = np.random.default_rng(evidence.replications), SETTINGS.gap_draws
    is_wide = _narrowness(local) <= 1
    widths = evidence.run.tensor(support.widths(draws, risk, len(whole.U), is_wide, rng))
    regrets, points, inner = np.zeros(draws), np.tile(u, (draws, 1)), None
    unmodelled = SETTINGS.ripple_depth * local.scale * detail.unexplained(local.objective)
    unmodelled += kink_loss(local, u, risk)
    local_gap = math.inf
    for merit in _shells(evidence, region, local, whole):
        if (found := _Shell(evidence, merit, inner, u).regrets(pool, widths, rng)) is not None:
            is_worse = found[0] > regrets
            regrets[is_worse], points[is_worse] = found[0][is_worse], found[1][is_worse]
        numbers = np.where(_numbers(merit), points, merit.ellipsoid.center)
        is_out = merit.ellipsoid.radius(numbers) > SETTINGS.basin_edge * SETTINGS.shell_edge
        is_held = is_out.mean() <= risk if merit.is_local else evidence.run.space.is_bounded
        if is_held and local_gap == math.inf:
            local_gap = paths.bound(regrets, risk) + unmodelled
            if doubt:
                break
        # A model that is hardly narrower than the space smooths over all of it.
        inner = merit.ellipsoid if _narrowness(merit) > SETTINGS.least_narrowness else None
    regrets += unmodelled
    is_far = local.ellipsoid.radius(local.ellipsoid.center + points - u) > SETTINGS.other_optimum
    gap = math.inf if doubt else paths.bound(regrets, risk)
    return Bound(gap, local_gap, doubt, regrets, points, is_far)


def _narrowness(merit: Merit) -> float:
    """How many times narrower than the cube its region is, on average."""
    ratios = (merit.cube.sd / merit.ellipsoid.sd)[_numbers(merit)]
    return math.exp(np.log(ratios).clip(0).mean()) if len(ratios) else math.inf


def _numbers(merit: Merit) -> np.ndarray:
    """The axes along which its region can be narrow."""
    return merit.cube.is_ordered & merit.cube.is_active(merit.ellipsoid.center)


def _shells(evidence: Evidence, region: TrustRegion, local: Merit, whole: Merit) -> Iterator[Merit]:
    yield local
    cube, ratio, count = evidence.cube, _narrowness(local), 0
    if cube.is_ordered.any():
        count = min(SETTINGS.most_shells, int(math.log(ratio, SETTINGS.shell_ratio) - 0.5))
    axes, lengths, _ = np.linalg.svd(local.ellipsoid.shape)
    sites = np.unique(evidence.site[evidence.times >= 0])
    earlier = np.unique(evidence.site[evidence.times < 0])  # which a fit condenses by itself
    U, size = evidence.sites[sites], evidence.run.observations.count[sites]
    for i in range(1, 1 + count):
        wider = (lengths * ratio ** (i / (1 + count))).clip(max=np.maximum(lengths, cube.sd.max()))
        own = Ellipsoid(local.ellipsoid.center, axes * wider)
        radius = own.radius(U)
        within = max(cube.dim + 4, (radius < 2 * SETTINGS.shell_edge).sum())
        near = np.argsort(radius, kind="stable")[:within]
        place = (U[near] - own.center) @ own.whitening * cube.sd.mean()
        kept = sites[near[thin(place, size[near], most_cells(cube.dim) * 9 // 10)]]
        yield (
            evidence.at(np.r_[kept, earlier])
            .fit(region.reshaped(own), whole, whole)
            .priced_by(local)
        )
    yield whole.priced_by(local)


class _Shell:
    """The points at which `merit` is trusted: those in its region and beyond the `inner` one."""

    def __init__(
        self, evidence: Evidence, merit: Merit, inner: Ellipsoid | None, u: np.ndarray
    ) -> None:
        self._merit, self._inner, self._u = merit, inner, u
        self._cube, self._barrier = evidence.cube, merit.barrier(evidence.bad)
        self._sites = merit.U[evidence.is_usable(merit)]

    def regrets(
        self, pool: np.ndarray, widths: Tensor, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Each draw's regret in the user's units, and its point, unless the shell is empty."""
        merit, cube, ellipsoid, count = (
            self._merit,
            self._cube,
            self._merit.ellipsoid,
            SETTINGS.gap_points,
        )
        if merit.is_local:
            z = rng.standard_normal((count, cube.dim))
            U = ellipsoid.place(z, cube, 1.6 * rng.random(count) ** 1.5)
        else:
            U, widths = rng.permutation(pool)[:count], detail.caution(merit.objective) * widths
        U = distinct_rows(np.vstack([U, self._sites]))
        if not len(U := U[self._counts(U)]):
            return None
        tensor = widths.new_tensor
        readers = [
            own.with_process(detail.significant(own)).times(1.0, -level)
            for own, level in zip(merit.surfaces, [0.0, *merit.levels], strict=True)
        ]
        shape = cube.tangent(ellipsoid.shape.T).T * ellipsoid.unit / 2
        ground = paths.Ground(tensor(shape), tensor(cube.bounds), self._admit)
        # A higher penalty takes a point that is barely infeasible less for a feasible one.
        penalties = SETTINGS.penalty_factor * merit.penalties
        regrets, points = paths.regrets(
            readers,
            penalties,
            tensor(self._u),
            tensor(U),
            widths,
            ground,
            SETTINGS.gap_anchors,
            rng,
        )
        return merit.scale * regrets.cpu().numpy(), points.cpu().numpy()

    def _counts(self, U: np.ndarray) -> np.ndarray:
        counts, edge = self._barrier.clearance(U) > 0, SETTINGS.shell_edge
        if self._merit.is_local:
            counts &= self._merit.ellipsoid.radius(U) <= edge
        return counts if self._inner is None else counts & (self._inner.radius(U) > edge)

    def _admit(self, X: Tensor) -> tuple[Tensor, Tensor]:
        U = self._cube.admit(X.cpu().numpy(), self._u)
        return X.new_tensor(U), torch.as_tensor(self._counts(U), device=X.device)
