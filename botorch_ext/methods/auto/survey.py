"""The global half of `auto`: whether a better basin lies outside the local search's region."""

import math
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from botorch_ext.methods.auto.barrier import Barrier
from botorch_ext.methods.auto.evidence import Evidence, view_size
from botorch_ext.methods.auto.merit import Merit
from botorch_ext.methods.auto.shortlist import Shortlist
from botorch_ext.methods.auto.trust_region import Region
from botorch_ext.methods.auto.view import unresolved
from botorch_ext.methods.shared.candidates import along_axes, neighbours
from botorch_ext.run import Run
from botorch_ext.space import distinct_rows
from botorch_ext.space.cube import Cube

_POOL, _SPREAD, _KEPT, _KEPT_INSIDE = 1024, 300, 40, 10
_ACROSS = 128  # candidates that differ from the region's centre in one variable
_CONTENDING = 2.2  # standard deviations of a point's gap to the best in the region
_LEADING_CONTENDING = 1.5  # and to the best of all, while the survey leads
_CAUTION = 1.6  # multiplies the view's standard deviations, which know nothing of its misfit
_HOPE, _LEADING_HOPE = 3.2, 1.3  # standard deviations below its mean, by which a point is listed
# Once the best point is known as well as by so many replications, more there would gain little. So
# a share of a short run's sites are then long shots, which are chosen with this much hope.
_WELL_KNOWN, _LONG_SHOTS, _LONG_HOPE = 8, 0.4, 5.0
_DRAWS = 200
_TO_GAPS = 0.3  # of the share that is not earned by rivals
# The share of the sites that the survey gets if the best point is surely elsewhere, and that goes
# to the unknown while noise hides the response. More misses fewer basins, and refines less.
_MOST_SHARE, _BLIND_SHARE = 0.8, 0.25
# The share if only other optima keep a bound over its tolerance, and its part for the unknown.
_STEERED_SHARE, _STEERED_TO_GAPS = 0.8, 0.15
_EASY_VARIABLES = 2.5  # beyond these, the shares fall: no budget could search such a space
# The standard deviations by which another basin must lead, at the start and at the end, and the
# part of the share that is gone by then. A late move leaves no time to refine.
_FIRST_LEAD, _LAST_LEAD, _FADING = 0.5, 2.0, 0.7
# With this few replications a variable, and up to so many variables, every output must be placed
# with care, and the survey leads. More delays the local search, which rough responses need.
_SCARCE, _FEW_VARIABLES = 30, 8
_BUSY, _WHEN_BUSY, _WHEN_IDLE = 0.15, 1.2, 1.5  # the data's growth between looks, by the share


class Survey:
    """Keeps a view of the whole cube, and picks rivals to a region by the knowledge gradient.

    Attributes:
        view: That of the last look.
        share: The share of the new sites that it deserves.
        pool: Points that are spread over the space.
        looked: The replications at the last look.
    """

    view: Merit
    _shortlist: Shortlist
    _points: np.ndarray
    _rivals: np.ndarray

    def __init__(self, run: Run, cube: Cube, evidence: Evidence) -> None:
        self.run, self.cube, self._earned = run, cube, 0.0
        self._threats, self._wanted = np.zeros((0, cube.dim)), 0.0
        self.pool = cube.encode(run.space.sample(_POOL, run.rng))
        self._to_gaps, self.looked = 0.0, 0
        self._long_shot: np.ndarray | None = None
        self.view = whole_view(evidence)

    @property
    def leads(self) -> bool:
        """Whether it picks inside the region too, because the budget is small."""
        return self.run.total < _SCARCE * (self.cube.dim + 4) and self.cube.dim <= _FEW_VARIABLES

    @property
    def share(self) -> float:
        return max(self._earned, self._wanted)

    @property
    def _caution(self) -> float:
        return 1.0 if self.leads else _CAUTION * self.view.objective.caution

    def steer(self, threats: np.ndarray, urgency: float) -> None:
        """Also spend on the `threats` to a bound, or with none on the unknown, until told again."""
        self._threats = threats
        self._wanted = _STEERED_SHARE * urgency * min(1.0, 2 * _EASY_VARIABLES / self.cube.dim)

    def is_due(self, evidence: Evidence) -> bool:
        growth = _WHEN_BUSY if self.share > _BUSY else _WHEN_IDLE
        return evidence.replications >= (self.looked + 1 if self.leads else growth * self.looked)

    def look(self, evidence: Evidence, region: Region, local: Merit) -> np.ndarray | None:
        """Look again, and return any site outside `region` that is clearly better."""
        run = self.run
        if self.looked:
            self.view = whole_view(evidence, self.view)
        self.view.heed(local)
        view, self.looked = self.view, evidence.replications
        spread = self.pool[run.rng.permutation(len(self.pool))[:_SPREAD]]
        barrier = evidence.barrier(view)
        U = self._points = self._candidates(barrier, region, spread)
        means, covariance = view.joint(U)
        shortlist = self._shortlist = Shortlist(means, self._caution**2 * covariance)
        outside, mean = region.distance(U) >= 1, means.cpu().numpy()
        gaps = shortlist.gaps(int(np.where(outside, np.inf, mean).argmin()))
        if self.leads:
            self._rivals = shortlist.gaps(int(mean.argmin())) < _LEADING_CONTENDING
            error = view.moments(U[[mean.argmin()]])[1].item() ** 2
            self._long_shot, self._earned = None, 1.0
            if _WELL_KNOWN * error < view.noise.apart:
                shots = self._hopeful(barrier, region, spread, _LONG_HOPE)
                self._long_shot = shots[0] if len(shots) else None
        else:
            self._rivals = outside & (gaps < _CONTENDING)
            self._set_share(shortlist.chances(_DRAWS, run.rng)[outside].sum(), spread)
        known = outside & (cdist(U, view.U, "chebyshev").min(-1) == 0)
        leader = int(np.where(known, gaps, np.inf).argmin())
        margin = 0 if self.leads else _FIRST_LEAD + (_LAST_LEAD - _FIRST_LEAD) * run.progress**2
        return U[leader] if known[leader] and self._caution * gaps[leader] < -margin else None

    def picks(self, evidence: Evidence, n: int, replications: int) -> np.ndarray:
        """`n` points outside the region: rivals, and some to fill the widest gaps."""
        run, found = self.run, []
        noise = self._caution**2 * (
            self.view.noise.apart / replications + self.view.noise.roughness
        )
        for _ in range(n):
            is_steered = (
                self._wanted > self._earned and run.rng.random() * self._wanted > self._earned
            )
            if is_steered and len(self._threats) and run.rng.random() >= _STEERED_TO_GAPS:
                found.append(self._threats[run.rng.integers(len(self._threats))])
                continue
            if self._long_shot is not None and run.rng.random() < _LONG_SHOTS:
                found.append(self._long_shot)
                self._long_shot = None
                continue
            if not is_steered and self._rivals.any() and run.rng.random() >= self._to_gaps:
                found.append(self._points[i := self._shortlist.pick(noise, self._rivals)])
                self._rivals[i] = False
                continue
            U = self.pool[run.rng.integers(len(self.pool), size=8)]
            U = U[run.viable(self.cube.decode(U))]
            found.append(U[cdist(U, evidence.sites[-1000:]).min(-1).argmax()])
        return np.reshape(found, (n, self.cube.dim))

    def _candidates(self, barrier: Barrier, region: Region, spread: np.ndarray) -> np.ndarray:
        """The region's centre and best sites, and the points that could be lower."""
        view, cube = self.view, self.cube
        hopeful = partial(
            self._hopeful, barrier, region, hope=_LEADING_HOPE if self.leads else _HOPE
        )
        inside = view.sites[region.distance(view.sites) < 1]
        inside = inside[np.argsort(view.mean(inside), kind="stable")[:_KEPT_INSIDE]]
        across = cube.encode(along_axes(self.run, cube.decode(region.centre), _ACROSS))
        found = [region.centre[None], inside, hopeful(np.vstack([view.sites, spread, across]))]
        for parents, step in ((found[2], 0.2), (found[0], 0.2))[: 1 + self.leads]:
            if len(parents):
                found.append(hopeful(cube.encode(neighbours(self.run, cube.decode(parents), step))))
        return distinct_rows(np.vstack(found))

    def _hopeful(self, barrier: Barrier, region: Region, U: np.ndarray, hope: float) -> np.ndarray:
        """The few of `U` that are lowest, at `hope` standard deviations below their means."""
        view = self.view
        U = U[(self.leads | (region.distance(U) >= 1)) & (barrier.clearance(U) > 0.5)]
        if len(U) and view.limits:  # no luck with the limits can make up for a worse objective
            mean, sd = view.objective.moments(U)
            U = U[mean - _CONTENDING * sd < view.moments(region.centre[None])[0]]
        if not len(U):
            return U
        mean, sd = view.moments(U)
        return U[np.argsort(mean - hope * sd, kind="stable")[:_KEPT]]

    def _set_share(self, chance: float, spread: np.ndarray) -> None:
        """From the `chance` that the best point is outside the region, and the unknown."""
        blind = _BLIND_SHARE * math.sqrt(unresolved(*self.view.moments(spread[: _SPREAD // 3])))
        share = max(_MOST_SHARE * min(1.0, 1.5 * chance), blind)
        self._to_gaps = _TO_GAPS * blind / (share or 1.0)
        share *= 1 - _FADING * self.run.progress
        self._earned = share * min(1.0, _EASY_VARIABLES / self.cube.dim)


def whole_view(evidence: Evidence, before: Merit | None = None) -> Merit:
    """A view of the cube, stretched along the variables that mattered most in the one `before`."""
    U, cube, d = evidence.U, evidence.cube, evidence.cube.dim
    kept = thin(U, evidence.cells.size, view_size(d) * 5 // 4 if d < 30 else view_size(d))
    stretch = np.ones(d)
    if before is not None:
        effect = np.square(cube.sd * before.slopes(before.U[:: 1 + len(before.U) // 60])).mean(0)
        stretch = (effect / (effect.mean() or 1.0) + 0.1) ** 0.25
    # The search may have left the cube along an open variable, and the view must follow it there.
    beyond = np.where(np.isinf(cube.bounds), [U.min(0).clip(max=0), U.max(0).clip(1) - 1], 0.0)
    centre, sd = cube.centre + beyond.mean(0), cube.sd * (1 + beyond[1] - beyond[0])
    region = Region.ball(centre, sd * math.sqrt(np.square(stretch).mean()) / stretch)
    return evidence.view(kept, region, before, sd=sd)


def thin(U: np.ndarray, size: np.ndarray, most: int) -> np.ndarray:
    """The indices of up to `most` cells, preferring those that are precise and far from others."""
    if len(U) <= most:
        return np.arange(len(U))
    others = U[:: 1 + len(U) // (4 * most)]
    squares = np.square(others).sum(-1)
    room = [
        np.partition(squares - 2 * part @ others.T, 4)[:, 4] + np.square(part).sum(-1)
        for part in np.array_split(U, 1 + len(U) // 1000)
    ]
    worth = (np.sqrt(np.concatenate(room).clip(0) / U.shape[-1]) + 0.01) * np.sqrt(size)
    return np.sort(np.argsort(-worth.round(9), kind="stable")[:most])
