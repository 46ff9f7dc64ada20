"""Choosing regions by the global process, and new points within one (Meng, 2017, chapters 4, 5)."""

from typing import Any

import numpy as np
import torch

from botorch_ext.acquisition.belief import form_belief
from botorch_ext.acquisition.global_improvement import HALVED_AT, LogGlobalExpectedImprovement
from botorch_ext.checks import check_choice, check_number, count_or
from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.search.candidates import neighbours, scatter
from botorch_ext.search.global_local import AdditiveModelSearch
from botorch_ext.search.pending import pick_by_improvement, pick_in_turn
from botorch_ext.search.run import Run
from botorch_ext.search.surrogate import moments

_POOL, _LOCAL_CANDIDATES = 2048, 96
_CANDIDATES_A_VARIABLE = 10
# The default steepness halves gEI in a cell with this share of its even part of the final sites,
# for lasting candidates and for regions. More keeps a search longer in one place.
_HALVED_IN_A_CELL, _HALVED_IN_A_REGION = 1 / 2, 5 / 6
_NEAR = 0.1  # the longest step from a region's peaks, as a share of the box
# A model that has not seen a narrow peak is too sure that there is none.
_CAUTION = 3.0
_SETTLING_SHARE = 0.25  # of the budget, at the end, in which the best peak is only refined
_PARENTS = 10


class RegionSearch(AdditiveModelSearch):
    """A search whose global stage picks regions, and whose local stage picks points within one.

    Args:
        run: The run.
        num_candidates: `n_c`, the size of a lasting, space-filling set of candidates for the global
            stage. By default, each region's best site stands for it.
        steepness: `v` in the global criterion.
        local_criterion: "mei" improves on the region's best, and takes its sites to be exact. "aei"
            improves on the overall best, and allows for noise.
        shared: See `AdditiveModelSearch`.
    """

    def __init__(
        self,
        run: Run,
        num_candidates: int | None = None,
        steepness: float | None = None,
        local_criterion: str = "aei",
        **shared: Any,
    ) -> None:
        super().__init__(run, **shared)
        self.require_design()
        check_choice("local_criterion", local_criterion, ("aei", "mei"))
        self._modified = local_criterion == "mei"
        self._lasting = num_candidates is not None
        count = count_or("num_candidates", num_candidates, _CANDIDATES_A_VARIABLE * self.run.dim)
        if steepness is None:
            share = _HALVED_IN_A_CELL / count
            share = share if self._lasting else _HALVED_IN_A_REGION / self.num_regions
            steepness = self.sites * share / HALVED_AT
        self.steepness = check_number("steepness", steepness, 0)
        self._spread = self.run.space.sample(count, self.run.rng).astype(float)
        self._pool = self.run.space.sample(_POOL, self.run.rng).astype(float)
        self._ranking: tuple[AdditiveGlobalLocalGP, np.ndarray, np.ndarray] | None = None

    def region(self, X: np.ndarray) -> np.ndarray:
        """The region of each row of `X`."""
        return self.model().region(self.run.tensor(X)).cpu().numpy()

    def sites_in(self, region: int) -> np.ndarray:
        """The indices of the observed sites in `region`, best posterior mean first."""
        rows, regions = self._ranked()
        return rows[regions == region]

    def promising(self, q: int = 1, points: float = 1) -> np.ndarray:
        """`q` candidates by sequential gEI, for searches that will add `points` sites each."""
        if not self._lasting and self._is_settling():
            return self.run.observations.X[np.repeat(self._ranked()[0][0], q)]
        X = self._candidates()
        criterion = LogGlobalExpectedImprovement(
            self.model(), self.run.tensor(X), self.steepness, maximize=self.run.maximize
        )
        if self._lasting or q == 1:
            return X[np.resize(pick_in_turn(criterion, self.run.tensor(X), q), q)]
        # A candidate stands for a whole region, which may well deserve several searches. Each is
        # charged its artificial sites, at the rate at which the penalty falls in a crowded cell.
        with torch.no_grad():
            value = criterion(self.run.tensor(X).unsqueeze(-2)).cpu().numpy()
        claims = value[:, None] - np.arange(q) * points / self.steepness
        return X[(-claims).argsort(None, kind="stable")[:q] // q]

    def _is_settling(self) -> bool:
        return self.run.remaining < _SETTLING_SHARE * self.run.total

    def _candidates(self) -> np.ndarray:
        """The lasting set, if any, and the best site of each region that it misses."""
        X = self._spread[self.run.viable(self._spread)] if self._lasting else self._spread[:0]
        rows, regions = self._ranked()
        regions, first = np.unique(regions, return_index=True)
        best = rows[first[~np.isin(regions, self.region(X))]]
        return np.vstack([X, self.run.observations.X[best]])

    def _ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the observed sites, best posterior mean first, and their regions."""
        model = self.model()
        if self._ranking is None or self._ranking[0] is not model:
            rows = self.run.observed()
            X = self.run.observations.X[rows]
            order = np.argsort(self.run.sign * moments(model, X)[0], kind="stable")
            self._ranking = model, rows[order], self.region(X[order])
        return self._ranking[1:]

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

    def near_best(self, region: int) -> np.ndarray:
        """Local candidates at many distances from the region's best few separate peaks."""
        data, rows = self.run.observations, self.sites_in(region)
        if not len(rows):
            return data.X[rows]
        spacing, unit = self.design_spacing, self.run.places
        parents: list[int] = []
        while len(rows) and len(parents) < _PARENTS:
            parents.append(rows[0])
            rows = rows[np.linalg.norm(unit[rows] - unit[rows[0]], axis=-1) > spacing]
        return neighbours(self.run, data.X[parents], _NEAR)[: 2 * _LOCAL_CANDIDATES]

    def new_points(self, region: int, X: np.ndarray, q: int) -> np.ndarray:
        """Up to `q` of the candidates `X` in `region`, picked in turn (equation 5.10)."""
        X = self.run.unvisited(X[self.region(X) == region])
        if not len(X):
            return X
        rows = self.sites_in(region)
        if not self._modified or not len(rows):
            rows = self._ranked()[0][:1]
        baseline = self.run.tensor(self.run.observations.X[rows])
        belief = form_belief(self.model(), baseline, None, self.run.sign)
        replications = None if self._modified else self.replications
        caution = 1.0 if self._modified or self._is_settling() else _CAUTION
        return X[pick_by_improvement(belief, self.run.tensor(X), q, replications, caution)]
