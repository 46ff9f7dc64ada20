"""Multistart parallel pattern search, PGLO's baseline: Meng (2017), section 5.6.2."""

import numpy as np

from botorch_ext.acquisition.improvement import LogPluginExpectedImprovement
from botorch_ext.acquisition.optimize import pick_among
from botorch_ext.allocation import equal_allocation
from botorch_ext.checks import check_choice, count_or
from botorch_ext.methods.base import Plan
from botorch_ext.methods.global_local.base import AdditiveModelSearch
from botorch_ext.methods.global_local.pattern import (
    POLLS_A_SEARCH,
    PatternSearch,
    poll_together,
    read_meshes,
)
from botorch_ext.run import Run, requests

_CANDIDATES = 512
_HALVINGS = 5  # before a search ends by default: more refine further, into the noise


class MultistartPattern(AdditiveModelSearch):
    """`q` pattern searches side by side. Each that ends is replaced from a new start.

    Args:
        run: The run.
        start: "lhs" takes the starts from Latin hypercubes. "qei" runs a design first, and takes
            them by sequential expected improvement on an `AdditiveGlobalLocalGP`.
        searches: `q`. By default the number of workers, if the budget allows that many.
        replications: The replications at each new site.
        design_size: The sites of the design, with `start="qei"`.
        design_replications: The replications at each of those.
        mesh: A search's first step, as a share of each variable's range.
        min_mesh: A search ends once its step is down to this.
        search_points: A search also ends once it has visited this many points.
        recommend: By the "posterior" mean, or by the "sample" mean.
    """

    def __init__(
        self,
        run: Run,
        start: str = "lhs",
        searches: int | None = None,
        replications: int | None = None,
        design_size: int | None = None,
        design_replications: int | None = None,
        mesh: float = 0.1,
        min_mesh: float | None = None,
        search_points: int = 200,
        recommend: str = "posterior",
    ) -> None:
        check_choice("start", start, ("lhs", "qei"))
        super().__init__(run, replications, design_size, design_replications, None, recommend)
        self.by_model = start == "qei"
        if self.by_model:
            self.require_design()
        elif design_size is not None or design_replications is not None:
            raise ValueError('Only `start="qei"` has a design. Set that, or omit its options.')
        else:
            run.require_budget((2 * run.dim + 1) * self.replications, "for a start and its poll")
        self.q = count_or(
            "searches", searches, min(run.batch_size, self.sites / (POLLS_A_SEARCH * 2 * run.dim))
        )
        self.mesh, self.min_mesh = read_meshes(mesh, min_mesh, 0.1, _HALVINGS)
        self.search_points = count_or("search_points", search_points, 200, minimum=2)
        self._waiting = np.empty((0, run.space.dim))

    def batches(self) -> Plan:
        run, data = self.run, self.run.observations
        if self.by_model:
            yield from self.design()
        searches: list[PatternSearch] = []
        while True:
            if data.count.any() and self.by_model:
                self.model()
            elif data.count.any() and self.recommender.surrogate:
                self.surrogate.advance()  # on fresh regions, as there was no design
            starts = self._starts(self.q - len(searches))
            batch = poll_together(run, searches, self.replications) if searches else []
            if batch := batch + requests(starts, self.replications):
                yield batch
            elif not searches:  # every point that can be found has been simulated
                rows = self.run.observed() if data.count.any() else np.flatnonzero(run.inside)
                yield requests(data.X[rows], equal_allocation(data.count[rows], run.remaining))
            for search in searches:
                search.move()
            searches = [s for s in searches if not self._has_ended(s)]
            searches += [PatternSearch(run, x, self.mesh) for x in starts]

    def _has_ended(self, search: PatternSearch) -> bool:
        return search.mesh <= self.min_mesh or len(search.visited) >= self.search_points

    def _starts(self, count: int) -> np.ndarray:
        run = self.run
        if not count:
            return self._waiting[:0]
        if self.by_model:
            X = run.unvisited(run.space.sample(_CANDIDATES, run.rng))
            criterion = LogPluginExpectedImprovement(self.model(), maximize=run.maximize)
            return pick_among(criterion, run.tensor(X), count).cpu().numpy() if len(X) else X
        X = run.unvisited(self._waiting)
        if len(X) < count:
            more = run.space.sample(max(count, 10 * run.dim), run.rng)
            X = run.unvisited(np.vstack([X, more]))
        self._waiting = X[count:]
        return X[:count]
