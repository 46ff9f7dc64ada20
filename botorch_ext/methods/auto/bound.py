"""A bound on how much better than the answer any feasible point could be.

Views at several scales nest like shells around the answer, from the local one to that of the whole
cube. Each vouches only for its own shell, and a posterior draw's regret is the largest in any.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ext.linalg import paths
from botorch_ext.methods.auto.evidence import Evidence, view_size
from botorch_ext.methods.auto.merit import Merit
from botorch_ext.methods.auto.survey import thin
from botorch_ext.methods.auto.trust_region import Region
from botorch_ext.methods.auto.view import unresolved
from botorch_ext.space import distinct_rows
from botorch_ext.space.cube import Cube

_DRAWS, _POOL, _ANCHORS = 128, 320, 80
_SITES_A_VARIABLE = 10  # well spread, without which the data say too little of the whole space
_FLAT, _ON_A_PLATEAU = 1.0, 4  # the means' interquartile range in their standard deviations
_UNRESOLVED = 0.75  # of the response's variance
_CAUTION = 1.1  # multiplies the views' standard deviations, which know nothing of their misfit
_CAUTION_IF_WIDE = 1.45  # while noise keeps the region as wide as the cube, and so hides detail
_CELLS_A_DOF = 10  # for the views' variances, which are estimated
_EDGE = 1.3  # reaches, as far as which a view vouches
# A view that is less narrow than this smooths over the whole space, and may not vouch for it alone.
_LOCAL = 1.2
_APART = 0.4  # reaches, beyond which the region's own sites will not soon settle a point's regret
_SHELL, _MOST_SHELLS = 3.5, 3  # the least ratio of widths, and the most views between the two ends
_NO_THREAT = 6.0  # standard deviations behind the answer
_RIPPLES = 2.5  # standard deviations of detail that no term explains, from the answer to a trough
_OVER_PENALTY = 3.0  # more takes a point that is barely infeasible less for a feasible one


class Bound(NamedTuple):
    """The `gap`, each draw's regret and its point, and whether that is another optimum."""

    gap: float
    regrets: np.ndarray = np.zeros(0)
    points: np.ndarray = np.zeros((0, 0))
    is_far: np.ndarray = np.zeros(0, dtype=bool)


def is_supported(evidence: Evidence, whole: Merit, pool: np.ndarray) -> bool:
    """Whether enough sites are the nearest to some of `pool`, which is spread over the space.

    A plateau says nothing of where a well might lie, so it takes several times as many. No number
    is enough while the response between the sites is mostly unknown.
    """
    if not evidence.run.space.is_bounded or evidence.run.doubt:
        return False
    mean, sd = whole.objective.moments(pool[:_POOL])
    if unresolved(mean, sd) > _UNRESOLVED:
        return False
    is_flat = np.ptp(np.quantile(mean, [0.25, 0.75])) < _FLAT * np.median(sd)
    wanted = min(
        _SITES_A_VARIABLE * evidence.cube.dim * (_ON_A_PLATEAU if is_flat else 1), 0.8 * len(pool)
    )
    sites = evidence.sites[:: 1 + len(evidence.sites) // 4000]
    return len(np.unique(cdist(pool, sites, "sqeuclidean").argmin(-1))) >= wanted


def find_bound(
    evidence: Evidence, local: Merit, whole: Merit, pool: np.ndarray, u: np.ndarray, risk: float
) -> Bound:
    """The bound at the point `u`, which the true gap exceeds with a chance of `risk`."""
    # Not the run's generator: to ask for a bound must not change what the search does next.
    rng = np.random.default_rng(evidence.replications)
    dof = 2 + len(whole.U) / _CELLS_A_DOF
    caution = _CAUTION if _narrowness(evidence.cube, local.region) > 1 else _CAUTION_IF_WIDE
    widths = evidence.run.tensor(caution * paths.widths_for(_DRAWS, risk, dof, rng))
    regrets, points = np.zeros(_DRAWS), np.tile(u, (_DRAWS, 1))
    inner = None
    for merit in _shells(evidence, local, whole):
        found = _Shell(evidence, merit, inner, u).regrets(pool, widths, rng)
        if found is not None:
            is_worse = found[0] > regrets
            regrets[is_worse], points[is_worse] = found[0][is_worse], found[1][is_worse]
        inner = merit.region if _narrowness(evidence.cube, merit.region) > _LOCAL else None
    regrets += _RIPPLES * local.scale * local.objective.unexplained()
    is_far = local.region.distance(local.region.centre + points - u) > _APART
    return Bound(paths.bound(regrets, risk), regrets, points, is_far)


def _narrowness(cube: Cube, region: Region) -> float:
    """How many times narrower than the cube a region is, on average."""
    ratios = (cube.sd / region.sd)[cube.is_ordered]
    return math.exp(np.log(ratios).clip(0).mean()) if len(ratios) else math.inf


def _shells(evidence: Evidence, local: Merit, whole: Merit) -> Iterator[Merit]:
    yield local
    cube, region = evidence.cube, local.region
    if not cube.is_ordered.any():
        yield whole
        return
    ratio = _narrowness(cube, region)
    count = min(_MOST_SHELLS, int(math.log(ratio) / math.log(_SHELL) - 0.5))
    axes, lengths, _ = np.linalg.svd(region.shape)
    for i in range(1, 1 + count):
        wider = (lengths * ratio ** (i / (1 + count))).clip(max=np.maximum(lengths, cube.sd.max()))
        own = Region(region.centre, axes * wider)
        distance = own.distance(evidence.U)
        near = np.argsort(distance, kind="stable")[
            : max(cube.dim + 4, (distance < 2 * _EDGE).sum())
        ]
        place = (evidence.U[near] - own.centre) @ own.whitening * cube.sd.mean()
        kept = near[thin(place, evidence.cells.size[near], view_size(cube.dim))]
        merit = evidence.view(np.sort(kept), own, whole, whole)
        merit.heed(local)
        yield merit
    yield whole


class _Shell:
    """The points that `merit` vouches for: those in its region and beyond the `inner` one."""

    def __init__(
        self, evidence: Evidence, merit: Merit, inner: Region | None, u: np.ndarray
    ) -> None:
        self._merit, self._inner, self._u = merit, inner, u
        self._cube, self._run = evidence.cube, evidence.run
        self._barrier = evidence.barrier(merit)
        self._caution = merit.objective.caution if merit.objective.is_whole else 1.0

    def regrets(
        self, pool: np.ndarray, widths: Tensor, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Each draw's regret in the user's units, and its point, unless no point is a threat."""
        merit, cube, tensor = self._merit, self._cube, self._run.tensor
        if not len(U := self._anchors(pool, rng)):
            return None
        anchors, widths = tensor(np.vstack([self._u, U])), self._caution * widths
        objective, *limits = (
            paths.Paths(view.shown(), anchors, widths, rng, level)
            for view, level in zip(merit.views, [0, *merit.levels], strict=True)
        )
        shape = cube.tangent(merit.region.shape.T).T * merit.region.reach / 2
        ground = paths.Ground(tensor(shape), tensor(cube.bounds), self._admit)
        priced = [*zip(limits, _OVER_PENALTY * merit.penalties, strict=True)]
        regrets, points = paths.regrets(objective, priced, anchors, ground)
        return merit.scale * regrets.cpu().numpy(), points.cpu().numpy()

    def _anchors(self, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The points of the shell that are likeliest to beat the answer, or none if none could."""
        merit, cube, region = self._merit, self._cube, self._merit.region
        if merit.objective.is_whole:
            U = pool[rng.permutation(len(pool))[:_POOL]]
        else:
            z = rng.standard_normal((_POOL, cube.dim))
            U = region.place(z, cube, 1.6 * rng.random(_POOL) ** 1.5)
        U = distinct_rows(np.vstack([U, merit.sites]))
        if not len(U := U[self._counts(U)]):
            return U
        mean, variance = merit.objective.against_first(np.vstack([self._u, U]))
        behind, sd = mean[1:] - mean[0], np.sqrt(variance[1:]).clip(1e-12)
        hope, doubt = behind - paths.HOPE * sd, behind / sd
        for view, level, penalty in zip(merit.limits, merit.levels, merit.penalties, strict=True):
            own, own_sd = view.moments(U)
            hope = hope + penalty * (own - level - paths.HOPE * own_sd).clip(0)
        # In few variables the points are close enough together to show that nothing is between.
        if (
            self._inner is not None
            and not merit.limits
            and cube.dim <= 2
            and doubt.min() > _NO_THREAT * _CAUTION * self._caution
        ):
            return U[:0]
        return U[paths.choose_anchors(hope, max(_ANCHORS, 3 * cube.dim), rng)]

    def _counts(self, U: np.ndarray) -> np.ndarray:
        counts = self._barrier.clearance(U) > 0
        if not self._merit.objective.is_whole:
            counts &= self._merit.region.distance(U) <= _EDGE
        return counts if self._inner is None else counts & (self._inner.distance(U) > _EDGE)

    def _admit(self, X: Tensor) -> tuple[Tensor, Tensor]:
        U = self._cube.admit(X.cpu().numpy(), self._u)
        return X.new_tensor(U), torch.as_tensor(self._counts(U), device=X.device)
