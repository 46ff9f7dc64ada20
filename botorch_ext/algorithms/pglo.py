"""Parallel global and local optimisation: Meng (2017), table 5.1."""

import numpy as np

from botorch_ext.algorithms.base import Batches, Run, requests
from botorch_ext.algorithms.global_local import (
    AdditiveModelSearch,
    Stages,
    Steps,
    count_or,
)
from botorch_ext.algorithms.pattern import PatternSearch, poll_together, read_meshes
from botorch_ext.checks import check_choice


class Pglo(AdditiveModelSearch):
    """The global process shares `q` pattern searches among regions, and mEI starts them.

    Args:
        run: The run.
        searches: `q`. By default the number of workers, if the budget allows that many.
        replications: `r_min`, for each new site.
        design_size: `n₀`, the sites of the first design.
        design_replications: The replications at each of those.
        num_regions: The number of regions.
        num_candidates: `n_c` space-filling global candidates. By default, each region's best site.
        steepness: `v` in the global criterion.
        max_points: `n_max`: no poll starts once an iteration has added this many sites.
        pattern_points: `p_max`: the searches restart once their polls have added this many.
        mesh: The searches' first step, as a share of each variable's range.
        min_mesh: `M_min`: the searches restart once the step of one is down to this.
        allocation_budget: `B_a`, the replications that OCBA spends in each iteration.
        local_candidates: "uniform" spreads them over the region. "mixed" adds some near its best
            sites.
        recommend: By the "posterior" mean, or by the "sample" mean.
    """

    def __init__(
        self,
        run: Run,
        searches: int | None = None,
        replications: int | None = None,
        design_size: int | None = None,
        design_replications: int | None = None,
        num_regions: int | None = None,
        num_candidates: int | None = None,
        steepness: float | None = None,
        max_points: int | None = None,
        pattern_points: int | None = None,
        mesh: float | None = None,
        min_mesh: float | None = None,
        allocation_budget: int | None = None,
        local_candidates: str = "mixed",
        recommend: str = "posterior",
    ) -> None:
        super().__init__(
            run, replications, design_size, design_replications, num_regions, recommend
        )
        self.require_design()
        poll = 2 * self.dim
        q = self.q = count_or("searches", searches, min(run.batch_size, self.sites / (10 * poll)))
        self.pattern_points = count_or("pattern_points", pattern_points, 2 * q * poll)
        self.max_points = count_or("max_points", max_points, q + self.pattern_points)
        self.mesh, self.min_mesh = read_meshes(
            mesh, min_mesh, self.design_size ** (-1 / self.dim) / 4
        )
        usual = max(self.max_points * self.replications / 4, run.batch_size)
        self.allocation_budget = count_or("allocation_budget", allocation_budget, usual)
        check_choice("local_candidates", local_candidates, ("mixed", "uniform"))
        self.mixed = local_candidates == "mixed"
        self.stages = Stages(self, num_candidates, steepness, q)

    def batches(self) -> Batches:
        run = self.run
        yield from self.design()
        while True:
            # Step 3: each of the q candidates earns its region one search.
            promising = self.stages.promising(self.q, self.max_points / self.q)
            yield from self._local_search(promising)
            rows = self.observed()
            counts = self.ocba(rows, min(self.allocation_budget, run.remaining))
            yield requests(run.observations.X[rows], counts)

    def _local_search(self, promising: np.ndarray) -> Steps:
        """Step 4. It leaves enough of the budget for the allocation that follows."""
        run, data = self.run, self.run.observations
        room = (run.remaining - self.allocation_budget) // self.replications
        last = len(data) + min(self.max_points, room)
        while len(data) < last and len(starts := self._starts(promising)):
            yield requests(starts, self.replications)
            searches = [PatternSearch(run, x, self.mesh) for x in starts]
            restart = min(last, len(data) + self.pattern_points)
            while len(data) < restart and all(s.mesh > self.min_mesh for s in searches):
                self.model()
                if batch := poll_together(run, searches, self.replications):
                    yield batch
                for search in searches:
                    search.move()

    def _starts(self, promising: np.ndarray) -> np.ndarray:
        stages, starts = self.stages, []
        for region, q in zip(*np.unique(stages.region(promising), return_counts=True), strict=True):
            candidates = [stages.uniform(region)]
            if self.mixed:
                candidates.append(stages.near_best(region))
            starts.append(stages.new_points(region, np.vstack(candidates), q))
        return np.vstack(starts)
