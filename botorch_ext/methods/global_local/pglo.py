"""Parallel global and local optimisation: Meng (2017), table 5.1."""

from typing import Any

import numpy as np

from botorch_ext.checks import count_or
from botorch_ext.methods.base import Plan
from botorch_ext.methods.global_local.pattern import (
    POLLS_A_SEARCH,
    PatternSearch,
    poll_together,
    read_meshes,
)
from botorch_ext.methods.global_local.regions import RegionSearch
from botorch_ext.run import Run, requests

_MESH = 0.25  # the first step, as a share of the design's spacing
_POLLS, _HALVINGS = 2, 1  # either ends a search: more leave fewer starts, and poll into the noise
_ALLOCATED = 0.25  # to OCBA, for each replication of the search: more picks surer, and finds less


class Pglo(RegionSearch):
    """The global process shares `q` pattern searches among regions, and EI starts them.

    Args:
        run: The run.
        searches: `q`. By default the number of workers, if the budget allows that many.
        max_points: `n_max`: no poll starts once an iteration has added this many sites.
        pattern_points: `p_max`: the searches restart once their polls have added this many.
        mesh: The searches' first step, as a share of each variable's range.
        min_mesh: `M_min`: the searches restart once the step of one is down to this.
        allocation_budget: `B_a`, the replications that OCBA spends in each iteration.
        shared: See `RegionSearch`. The searches move by the means that `recommend` names.
    """

    plain_candidates = "uniform"  # over the region

    def __init__(
        self,
        run: Run,
        searches: int | None = None,
        max_points: int | None = None,
        pattern_points: int | None = None,
        mesh: float | None = None,
        min_mesh: float | None = None,
        allocation_budget: int | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(run, **shared)
        poll = 2 * run.dim
        q = self.q = count_or(
            "searches", searches, min(run.batch_size, self.sites / (POLLS_A_SEARCH * poll))
        )
        count_or("num_candidates", shared.get("num_candidates"), q, minimum=q)
        self.pattern_points = count_or("pattern_points", pattern_points, _POLLS * q * poll)
        self.max_points = count_or("max_points", max_points, q + self.pattern_points)
        self.mesh, self.min_mesh = read_meshes(
            mesh, min_mesh, _MESH * self.design_spacing, _HALVINGS
        )
        usual = max(_ALLOCATED * self.max_points * self.replications, run.batch_size)
        self.allocation_budget = count_or("allocation_budget", allocation_budget, usual)

    def batches(self) -> Plan:
        run = self.run
        yield from self.design()
        while True:
            # Step 3: each of the q candidates earns its region one search.
            promising = self.promising(self.q)
            yield from self._local_search(promising)
            rows = self.run.observed()
            counts = self.ocba(rows, min(self.allocation_budget, run.remaining))
            yield requests(run.observations.X[rows], counts)

    def _local_search(self, promising: np.ndarray) -> Plan:
        """Step 4. It leaves enough of the budget for the allocation that follows."""
        run, data = self.run, self.run.observations
        room = (run.remaining - self.allocation_budget) // self.replications
        last = len(data) + min(self.max_points, room)
        while len(data) < last and len(starts := self._starts(promising)):
            yield requests(starts, self.replications)
            searches = [PatternSearch(run, x, self.mesh) for x in starts]
            restart = min(last, len(data) + self.pattern_points)
            while len(data) < restart and all(s.mesh > self.min_mesh for s in searches):
                batch = poll_together(run, searches, self.replications)
                if self.mixed:  # a mesh alone would never get closer than its last step
                    batch += requests(self.summit(), self.replications)
                if batch:
                    yield batch
                model = self.model()
                for search in searches:
                    search.move(model if self.recommender.surrogate else None)
        return None

    def _starts(self, promising: np.ndarray) -> np.ndarray:
        starts, regions = [], self.region(promising)
        for region in np.unique(regions):
            own = promising[regions == region]
            X = self.mixed_candidates(region, own) if self.mixed else self.uniform(region)
            starts.append(self.new_points(region, X, len(own)))
        return np.vstack(starts)
