"""Choosing regions by the global process, and new points within one (Meng, 2017, chapters 4, 5)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext.acquisition.belief import Belief, form_belief
from botorch_ext.acquisition.gaussian import log_expected_improvement
from botorch_ext.acquisition.global_improvement import HALVED_AT, LogGlobalExpectedImprovement
from botorch_ext.acquisition.optimize import pick_among
from botorch_ext.checks import check_choice, check_flag, check_number, count_or
from botorch_ext.linalg.cholesky import whiten
from botorch_ext.methods.global_local.base import AdditiveModelSearch
from botorch_ext.methods.shared.candidates import along_axes, neighbours, scatter
from botorch_ext.methods.shared.surrogate import moments
from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.run import Run
from botorch_ext.space import distinct_rows

_POOL, _LOCAL_CANDIDATES = 2048, 96
_CANDIDATES_A_VARIABLE, _DESIGN_A_VARIABLE = 10, 20  # as published
# The default steepness halves gEI in a cell with this share of its even part of the final sites.
_HALVED_IN_A_CELL = 1 / 2
# The share of the searches that the whole model places. The global process cannot see a narrow
# peak, and gEI's penalty drives the others away from the best one.
_BY_WHOLE_MODEL = 0.5
_NEAR = 0.1  # the longest step from a region's peaks, as a share of the box
_CLIMBS, _SUMMITS = (0.1, 0.02), 16  # the longest steps up the posterior mean, and the points kept
_CAUTION = 1.5  # a model that has not seen a narrow peak is too sure that there is none
_SETTLING_SHARE = 0.25  # of the budget, at the end, in which the best peak is only refined
_PARENTS = 10


class RegionSearch(AdditiveModelSearch):
    """A search whose global stage picks regions, and whose local stage picks points within one.

    Args:
        run: The run.
        published: Whether the options that are not given default to the thesis's procedure.
        num_candidates: `n_c`, the size of a lasting, space-filling set of candidates, among which
            gEI places every search. By default it places half, among the best separate sites.
        steepness: `v` in the global criterion.
        local_criterion: "mei" improves on the region's best, and takes its sites to be exact. "aei"
            improves on the overall best, and allows for noise.
        local_candidates: The subclass's `plain_candidates`, as published, or "mixed", which has
            some that are spread over the region and some near its best sites.
        shared: See `AdditiveModelSearch`.
    """

    plain_candidates: str

    def __init__(
        self,
        run: Run,
        published: bool = False,
        num_candidates: int | None = None,
        steepness: float | None = None,
        local_criterion: str | None = None,
        local_candidates: str | None = None,
        **shared: Any,
    ) -> None:
        self.published = check_flag("published", published)
        if published:
            each = count_or("replications", shared.get("replications"), self.replications_for(run))
            size = max(run.dim + 1, min(_DESIGN_A_VARIABLE * run.dim, run.total // (3 * each)))
            shared = {"design_size": size, "design_replications": each, **shared}
            shared.setdefault("recommend", "sample")
        super().__init__(run, **shared)
        self.require_design()
        self._modified = self._is_plain("local_criterion", local_criterion, "mei", "aei")
        plain = self.plain_candidates
        self.mixed = not self._is_plain("local_candidates", local_candidates, plain, "mixed")
        self._lasting = published or num_candidates is not None
        count = count_or("num_candidates", num_candidates, _CANDIDATES_A_VARIABLE * self.run.dim)
        if steepness is None:
            cells = count if self._lasting else self.num_regions
            steepness = self.sites * _HALVED_IN_A_CELL / cells / HALVED_AT
        self.steepness = check_number("steepness", steepness, 0)
        self._spread = self.run.space.sample(count, self.run.rng).astype(float)
        self._pool = self.run.space.sample(_POOL, self.run.rng).astype(float)
        self._owed = 0.0
        self._ranking: tuple[AdditiveGlobalLocalGP, np.ndarray, np.ndarray] | None = None

    def _is_plain(self, name: str, given: str | None, plain: str, ours: str) -> bool:
        if given is None:
            return self.published
        check_choice(name, given, (ours, plain))
        return given == plain

    def region(self, X: np.ndarray) -> np.ndarray:
        """The region of each row of `X`."""
        return self.model().region(self.run.tensor(X)).cpu().numpy()

    def sites_in(self, region: int) -> np.ndarray:
        """The indices of the observed sites in `region`, best posterior mean first."""
        rows, regions = self._ranked()
        return rows[regions == region]

    def promising(self, q: int = 1) -> np.ndarray:
        """The global stage: `q` points, each of which earns its region a search."""
        if self._lasting:
            return self.by_global_improvement(q)
        rows = self._ranked()[0]
        best = self.run.observations.X[rows[:1]]
        if self._is_settling():
            return best.repeat(q, 0)
        own, self._owed = divmod(self._owed + q * _BY_WHOLE_MODEL, 1)
        X = best[:0]
        if own:
            spread = self.run.rng.permutation(self._pool)[: 2 * _LOCAL_CANDIDATES]
            across = along_axes(self.run, best[0], 2 * _LOCAL_CANDIDATES)
            X = self._pick(np.vstack([spread, across, self._near(rows)]), rows[:1], int(own))
        return np.vstack([X, self.by_global_improvement(q - len(X))]) if len(X) < q else X

    def by_global_improvement(self, q: int) -> np.ndarray:
        """`q` candidates by sequential gEI (5.7). If there are fewer, they are taken again."""
        X = self.run.tensor(self._candidates(q))
        criterion = LogGlobalExpectedImprovement(
            self.model(), X, self.steepness, maximize=self.run.maximize
        )
        return np.resize(pick_among(criterion, X, q).cpu().numpy(), (q, X.shape[-1]))

    def mixed_candidates(self, region: int, promising: np.ndarray) -> np.ndarray:
        """Local candidates: spread over `region`, near its peaks, and near `promising` points."""
        near = neighbours(self.run, promising, _NEAR)[:_LOCAL_CANDIDATES]
        return np.vstack([self.uniform(region), self._near(self.sites_in(region)), promising, near])

    def summit(self) -> np.ndarray:
        """The top of the posterior mean beside the best site, as a row, unless that is a site."""
        return self.run.unvisited(self._climb(self.run.observations.X[self._ranked()[0][:1]])[:1])

    def uniform(self, region: int) -> np.ndarray:
        """Local candidates that are spread over `region`."""
        inside = self._pool[self.region(self._pool) == region]
        return self.run.rng.permutation(inside)[:_LOCAL_CANDIDATES]

    def around(self, centre: np.ndarray) -> np.ndarray:
        """Local candidates that are normal about `centre`, at the global candidates' spacing."""
        unit = self.run.space.embed(self._spread)
        gaps = np.linalg.norm(unit[:, None] - unit, axis=-1)
        centres = np.tile(centre, (_LOCAL_CANDIDATES, 1))
        return scatter(self.run, centres, gaps[gaps > 0].min(initial=1.0))

    def new_points(self, region: int, X: np.ndarray, q: int) -> np.ndarray:
        """Up to `q` of the candidates `X` in `region`, picked in turn (equation 5.10)."""
        rows = self.sites_in(region)
        if not self._modified or not len(rows):
            rows = self._ranked()[0][:1]
        return self._pick(X[self.region(X) == region], rows, q)

    def _pick(self, X: np.ndarray, baseline: np.ndarray, q: int) -> np.ndarray:
        """By the local criterion, as improvements on those rows of the observations."""
        if not len(X := self.run.unvisited(X)):
            return X
        sites = self.run.tensor(self.run.observations.X[baseline])
        belief = form_belief(self.model(), sites, None, self.run.sign)
        replications = None if self._modified else self.replications
        caution = 1.0 if self._modified or self._is_settling() else _CAUTION
        return X[pick_by_improvement(belief, self.run.tensor(X), q, replications, caution)]

    def _is_settling(self) -> bool:
        return self.run.remaining < _SETTLING_SHARE * self.run.total

    def _candidates(self, q: int) -> np.ndarray:
        """The lasting set or the best peaks, and the best site of each region that those miss."""
        rows, regions = self._ranked()
        lasting = self._spread[self.run.viable(self._spread)]
        X = lasting if self._lasting else self._peaks(rows, max(q, _PARENTS))
        regions, first = np.unique(regions, return_index=True)
        best = rows[first[~np.isin(regions, self.region(X))]]
        return distinct_rows(np.vstack([X, self.run.observations.X[best]]))

    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the observed sites, best posterior mean first, and their regions."""
        model = self.model()
        if self._ranking is None or self._ranking[0] is not model:
            rows = self.run.observed()
            rows = rows[self._order(self.run.observations.X[rows])]
            self._ranking = model, rows, self.region(self.run.observations.X[rows])
        return self._ranking[1:]

    def _order(self, X: np.ndarray) -> np.ndarray:
        return np.argsort(self.run.sign * moments(self.model(), X)[0], kind="stable")

    def _peaks(self, rows: np.ndarray, most: int) -> np.ndarray:
        """The first of those sites that are further apart than the design's."""
        unit, found = self.run.places, list[int]()
        while len(rows) and len(found) < most:
            found.append(rows[0])
            rows = rows[np.linalg.norm(unit[rows] - unit[rows[0]], axis=-1) > self.design_spacing]
        return self.run.observations.X[found]

    def _near(self, rows: np.ndarray) -> np.ndarray:
        """Points around the peaks among those ranked sites, and at the first one's very top."""
        if not len(peaks := self._peaks(rows, _PARENTS)):
            return peaks
        near = neighbours(self.run, peaks, _NEAR)[: 2 * _LOCAL_CANDIDATES]
        return np.vstack([near, self._climb(peaks[:1])])

    def _climb(self, top: np.ndarray) -> np.ndarray:
        """A few points, the best first, where the posterior mean peaks near the `1 x d` point."""
        for step in _CLIMBS:
            X = np.vstack([top[:1], neighbours(self.run, top[:1], step)[:_LOCAL_CANDIDATES]])
            top = X[self._order(X)[:_SUMMITS]]
        return top


def pick_by_improvement(
    belief: Belief, X: Tensor, q: int, replications: int | None, caution: float = 1.0
) -> list[int]:
    """The rows that `pick_among` gives, from one joint posterior, and so far quicker for many.

    The criterion is `AugmentedExpectedImprovement(alpha=0)` for `replications` at each pick, or
    with None `ModifiedExpectedImprovement`, which takes the baseline and picks to be exact.
    `caution` multiplies every standard deviation.
    """
    joint = belief.joint(X.unsqueeze(0), within=True, to_baseline=replications is None)
    assert joint.within is not None
    mean, covariance, ranking = joint.mean[0], joint.within[0], belief.mean
    noise = torch.full_like(mean, 1e-12) * belief.scale
    if replications is not None:
        noise += belief.noise(X) / replications
    if joint.to_baseline is not None:
        explained = whiten(belief.baseline_factor, joint.to_baseline[0])
        covariance, ranking = covariance - explained @ explained.mT, belief.observed
    best, target = ranking.min(), belief.mean[ranking.argmin()]
    chosen: list[int] = []
    for _ in range(min(q, len(X))):
        variance = covariance.diagonal().clamp_min(1e-14 * belief.scale)
        value = log_expected_improvement(target - mean, caution * variance.sqrt())
        if replications is not None:
            total = variance + noise
            value += (variance / (total + (total * noise).sqrt())).log()  # 1 - τ / √(s² + τ²)
        value[chosen] = -math.inf
        chosen.append(i := int(value.argmax()))
        row = covariance[i]
        covariance = covariance - torch.outer(row, row / (row[i].clamp_min(0) + noise[i]))
        if mean[i] < best:
            best = target = mean[i]
    return chosen
