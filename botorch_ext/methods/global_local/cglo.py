"""Combined global and local optimisation: Meng (2017), table 4.1."""

import math
from typing import Any

import numpy as np

from botorch_ext.checks import check_count, count_or
from botorch_ext.inference.penalties import tamed
from botorch_ext.methods.base import Plan
from botorch_ext.methods.global_local.regions import RegionSearch
from botorch_ext.methods.shared.surrogate import noise
from botorch_ext.models.kernels.inducing import BANDS, contour_clusters, contour_lines
from botorch_ext.run import Request, Run, requests

_STEPS = 40  # of the local search in a run, if each took a whole share of the budget
_STEPS_A_REGION, _PUBLISHED_STEPS = 3, 10  # at most; the thesis gives no value
_ALLOCATED = 0.15  # to OCBA, for each replication of a step: more picks surer, and finds less
_MOST_KEPT = 0.25  # of what the design leaves, for OCBA alone once no whole iteration fits


class Cglo(RegionSearch):
    """The global process picks a region, EI adds sites there, and replications settle them.

    Args:
        run: The run.
        points_per_step: The sites that the local search adds between updates of the model.
        max_points: `n_max`, the most new sites before the global stage is due again.
        allocation_budget: `B_b`, the replications that OCBA spends in each iteration.
        cluster_replications: `v_min`, the most that a site gets in an iteration to settle its band.
        shared: See `RegionSearch`.
    """

    plain_candidates = "normal"  # about the last point

    def __init__(
        self,
        run: Run,
        points_per_step: int | None = None,
        max_points: int | None = None,
        allocation_budget: int | None = None,
        cluster_replications: int | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(run, **shared)
        for_workers = math.ceil(run.batch_size / self.replications)
        usual = for_workers if self.published else max(self.sites / _STEPS, for_workers)
        self.points_per_step = count_or("points_per_step", points_per_step, usual)
        usual = (_PUBLISHED_STEPS if self.published else _STEPS_A_REGION) * self.points_per_step
        self.max_points = count_or("max_points", max_points, usual)
        usual = max(_ALLOCATED * self.points_per_step * self.replications, run.batch_size)
        self.allocation_budget = count_or("allocation_budget", allocation_budget, usual)
        most = int(self.published) if cluster_replications is None else cluster_replications
        self.cluster_replications = check_count("cluster_replications", most, 0)

    def batches(self) -> Plan:
        run = self.run
        yield from self.design()
        kept = min(self.max_points * self.replications, _MOST_KEPT * run.remaining)
        while run.remaining >= max(kept, self.replications):
            (start,) = self.promising()
            yield from self._local_search(start, int(self.region(start[None])[0]))
            yield self._allocate(start)
        while True:
            rows = self.run.observed()
            yield requests(run.observations.X[rows], self.ocba(rows, self.allocation_budget))

    def _local_search(self, centre: np.ndarray, region: int) -> Plan:
        """Step 4.1, until the region gains an inducing point or (4.7) prefers another region."""
        clusters = self._clusters(region)
        left = min(self.max_points, self.run.remaining // self.replications)
        while True:
            X = self.mixed_candidates(region, centre[None]) if self.mixed else self.around(centre)
            X = self.new_points(region, X, min(left, self.points_per_step))
            if not len(X):
                return None
            yield requests(X, self.replications)
            centre, left = X[-1], left - len(X)
            if not left or self._clusters(region) > clusters or self._prefers_another(region):
                return None

    def _prefers_another(self, region: int) -> bool:
        return self.region(self.by_global_improvement(1))[0] != region

    def _allocate(self, start: np.ndarray) -> list[Request]:
        """Step 4.2, in the region of `start`: the larger of each site's two claims."""
        data = self.run.observations
        rows = self.sites_in(self.region(start[None])[0])
        rows = rows if len(rows) else self.run.observed()
        to_select = self.ocba(rows, min(self.allocation_budget, self.run.remaining))
        statistics = tamed(self.run)[0][rows], noise(self.model(), data.X[rows]), data.count[rows]
        to_settle = band_replications(*statistics, self._lines(), self.cluster_replications)
        both = np.maximum(to_select, to_settle)
        return requests(data.X[rows], both if both.sum() <= self.run.remaining else to_select)

    def _lines(self) -> np.ndarray:
        return contour_lines(tamed(self.run)[0][self.run.observed()], BANDS)

    def _clusters(self, region: int) -> int:
        """The number of contour clusters in `region`, each of which claims an inducing point."""
        rows = self.sites_in(region)
        if not len(rows):
            return 0
        X = self.run.places[rows]
        return 1 + int(contour_clusters(X, tamed(self.run)[0][rows], 0 * rows, self._lines()).max())


def band_replications(
    mean: np.ndarray, variance: np.ndarray, count: np.ndarray, lines: np.ndarray, most: int
) -> np.ndarray:
    """Equation (4.9): what puts each mean three standard errors from every contour line."""
    gap = np.abs(mean[:, None] - lines).min(-1)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        needed = np.where(variance > 0, 9 * variance / gap**2, 0.0)
    return np.clip(np.ceil(needed) - count, 0, most).astype(np.int64)
