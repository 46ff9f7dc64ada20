"""TSSO (Quan et al., 2013) and SEGO, as in Mehdad and Kleijnen (2018), appendix 1."""

import math
import warnings
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from botorch_ext.acquisition import LogModifiedExpectedImprovement
from botorch_ext.allocation import imspe_allocation
from botorch_ext.checks import check_choice, check_count
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.methods.base import Method, Plan
from botorch_ext.methods.shared.candidates import CriterionSearch
from botorch_ext.methods.shared.design import (
    MAXIMIN,
    MOST_SITES,
    first_design,
    read_design_size,
    require_room,
)
from botorch_ext.methods.shared.model_choice import intrinsic, ordinary
from botorch_ext.methods.shared.recommending import Recommender
from botorch_ext.methods.shared.surrogate import Surrogate
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.core.kriging import DenseKrigingGP
from botorch_ext.run import Run, requests

_FALSE_ALARMS = 0.05  # the chance that a sound model fails the validation
_GRID_SIZE = 1024


class TwoStage(Method):
    """Each iteration finds a new site by MEI, and then shares replications among all sites.

    The second stage's part of an iteration grows as the run goes on. A subclass sets `surrogate`
    and may replace the allocation rule, which is OCBA.

    Args:
        run: The run.
        design_size: `m₀`, the number of sites in the first design.
        replications: `B`, the replications at each of those, and in each iteration.
        min_replications: `r_min`, the fewest replications at a new site.
        recommend: By the "posterior" mean, or as published by the "sample" mean.
        candidates: See `CriterionSearch`.
        polish: See `CriterionSearch`.
    """

    surrogate: Surrogate

    def __init__(
        self,
        run: Run,
        design_size: int | None = None,
        replications: int | None = None,
        min_replications: int | None = None,
        recommend: str = "posterior",
        candidates: int | None = None,
        polish: bool = True,
    ) -> None:
        super().__init__(run)
        check_choice("recommend", recommend, ("posterior", "sample"))
        self.by_sample = recommend == "sample"
        if min_replications is not None:
            min_replications = check_count("min_replications", min_replications)
        total = run.total
        if replications is None:
            # As in the paper's experiments, the design is about a third of the sites.
            design = read_design_size(run, design_size, total // 2)
            sites = max(min(3 * design, MOST_SITES), design + 1)
            for_workers = min(run.batch_size, total // (design + 1))
            replications = max(4, 2 * (min_replications or 0), total // sites, for_workers)
        self.replications = check_count("replications", replications, minimum=2)
        self.fewest = min_replications or min(10, max(2, self.replications // 4), replications - 1)
        if self.fewest >= self.replications:
            raise ValueError(
                f"`min_replications` = {self.fewest} leaves nothing of `replications` = "
                f"{self.replications} for the allocation stage. Lower it, or raise `replications`."
            )
        self.design_size = read_design_size(run, design_size, total // self.replications // 2)
        run.require_budget(
            (self.design_size + 1) * self.replications, "for a design and one iteration"
        )
        require_room(run, math.ceil(run.remaining / self.replications))
        self.search = CriterionSearch(run, candidates, polish)

    def _allocate(self, rows: np.ndarray, budget: int) -> np.ndarray:
        """Share `budget` among these rows of the observations."""
        return self.surrogate.ocba(rows, budget)

    def batches(self) -> Plan:
        run, data = self.run, self.run.observations
        yield from first_design(run, self.design_size, self.replications, MAXIMIN)
        self._validate(self.surrogate.advance())
        iterations = math.ceil(run.remaining / self.replications)
        spare = self.replications - self.fewest
        # The paper's whole step is 0 if there are more iterations than spare replications.
        step = spare // iterations or spare / iterations
        iteration = 0
        while True:
            iteration += 1
            left = min(self.replications, run.remaining)
            searching = left - min(spare, int(iteration * step + 1e-9))
            if searching >= self.fewest:
                model = self.surrogate.advance()
                criterion = LogModifiedExpectedImprovement(model, maximize=run.maximize)
                X, _ = self.search.pick(criterion, revisit=False)
                if len(X):
                    yield requests(X, searching)
                    left -= searching
            if left := min(left, run.remaining):
                rows = run.observed()
                yield requests(data.X[rows], self._allocate(rows, left))

    def recommend(self, final: bool) -> Recommendation:
        return Recommender(self.run, self.surrogate, self.by_sample).recommend(final)

    def _validate(self, model: SimulationGP) -> None:
        """Warn if some site's mean is too far from its prediction by the other sites."""
        assert isinstance(model, DenseKrigingGP)
        held = model.leave_one_out(whole_sites=True)
        errors = ((held.observed - held.mean).abs() / (held.variance + held.noise).sqrt())[:, 0]
        limit = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(errors))
        if failed := int((errors > limit).sum()):
            worst = int(errors.nan_to_num(0.0).argmax())
            warnings.warn(
                f"The first model fails leave-one-out validation at {failed} of {len(errors)} "
                f"sites: at x = {held.X[worst].tolist()} it is {errors[worst]:.1f} standard errors "
                f"off, and the limit is {limit:.1f}. The run goes on, but may be misled. Try more "
                '`replications`, a larger `design_size`, or `method="auto"`.',
                stacklevel=1,
            )


class Tsso(TwoStage):
    """Two-stage sequential optimisation: stochastic Kriging with this `kernel`, and OCBA."""

    def __init__(self, run: Run, kernel: str = "matern52", **shared: Any) -> None:
        super().__init__(run, **shared)
        self.surrogate = Surrogate(run, ordinary(kernel))


class Sego(TwoStage):
    """Stochastic EGO: intrinsic Kriging of this `order`.

    The published `allocation`, "imspe", sharpens the whole surface. The default, "ocba", spends on
    the sites that might be the answer.
    """

    def __init__(self, run: Run, order: Any = 0, allocation: str = "ocba", **shared: Any) -> None:
        super().__init__(run, **shared)
        check_choice("allocation", allocation, ("ocba", "imspe"))
        self.allocation = allocation
        self.surrogate = Surrogate(run, intrinsic(order, run, self.design_size))

    @cached_property
    def _grid(self) -> np.ndarray:
        return self.run.space.sample(_GRID_SIZE, self.run.rng)

    def _allocate(self, rows: np.ndarray, budget: int) -> np.ndarray:
        if self.allocation == "ocba":
            return super()._allocate(rows, budget)
        grid = self._grid[self.run.viable(self._grid)]
        return imspe_allocation(
            self.surrogate.advance(), self.run.observations.X[rows], budget, grid
        )
