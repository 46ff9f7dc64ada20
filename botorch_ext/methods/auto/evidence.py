"""A run's outputs as both halves of `auto` take them."""

from typing import NamedTuple

import numpy as np

from botorch_ext.inference.penalties import least, penalised
from botorch_ext.methods.auto.barrier import Barrier
from botorch_ext.methods.auto.cells import Cells, CellTable
from botorch_ext.methods.auto.merit import Merit
from botorch_ext.methods.auto.trust_region import Region
from botorch_ext.methods.auto.view import Threshold, View
from botorch_ext.run import Run
from botorch_ext.space.cube import Cube

# The cells in a view. More waste fewer outputs, at a cubic cost.
_FEWEST_CELLS, _CELLS_A_VARIABLE, _MOST_CELLS = 200, 12, 560
_TIES = 3  # cells


def view_size(d: int) -> int:
    """The most cells in a view of `d` variables: always enough for a separate quadratic."""
    return max(int(np.clip(_CELLS_A_VARIABLE * d, _FEWEST_CELLS, _MOST_CELLS)), 5 * d // 2)


def output_runs(run: Run) -> list[Run]:
    """The run, and then the run about each limit's output, signed so that lower is safer."""
    return [run, *(run.about(limit.output, limit.sign) for limit in run.goal.limits)]


class Evidence(NamedTuple):
    """The sites in the unit cube, which of them fail or are penalised, and the others' cells.

    Attributes:
        outputs: The same cells for each of `output_runs`.
    """

    run: Run
    cube: Cube
    sites: np.ndarray
    is_bad: np.ndarray
    outputs: list[Cells]
    replications: int

    @property
    def cells(self) -> Cells:
        """The objective's."""
        return self.outputs[0]

    @property
    def U(self) -> np.ndarray:
        """The cells' sites."""
        return self.sites[self.cells.row]

    def barrier(self, merit: Merit, region: Region | None = None) -> Barrier:
        """Against the bad sites, and those that `merit` has far beyond a limit."""
        is_bad = self.is_bad.copy()
        is_bad[merit.objective.cells.row[merit.is_walled]] = True
        return Barrier(region or merit.region, self.sites, is_bad)

    def view(
        self,
        kept: np.ndarray,
        region: Region,
        before: Merit | None,
        whole: Merit | None = None,
        sd: np.ndarray | None = None,
    ) -> Merit:
        """Views of the `kept` cells. With no `whole`, they are those of the whole cube."""
        outputs, U = [cells.take(kept) for cells in self.outputs], self.U[kept]
        levels = [limit.sign * limit.level for limit in self.run.goal.limits]
        # Neither a limit nor the best objective that seems to meet them all may be squashed.
        meets = np.all([c.mean <= level for c, level in zip(outputs[1:], levels, strict=True)], 0)
        needed = outputs[0].mean[meets].min() if levels and meets.any() else -np.inf
        views = [
            View(
                run,
                cells,
                U,
                region,
                before.views[i] if before else None,
                whole.views[i].jumps if whole else None,
                sd,
                threshold,
            )
            for i, (run, cells, threshold) in enumerate(
                zip(
                    output_runs(self.run),
                    outputs,
                    [Threshold(needed), *map(_threshold, outputs[1:], levels)],
                    strict=True,
                )
            )
        ]
        return Merit(self.cube, views, levels)


def _threshold(cells: Cells, level: float) -> Threshold:
    """That of a limited output, which is made of events if many replications tie at the bottom.

    A cell with such a tie is no wall, however high its events have made it.
    """
    parts = np.where(cells.sizes > 0, cells.parts, np.inf)
    touches, bottom = (parts == parts.min()).any(-1), parts.min()
    _, _, parts, sizes, variances, _ = cells.take(touches)
    total = (sizes * (parts - bottom)).sum()
    if touches.sum() < _TIES or not total or level < bottom:
        return Threshold(level)
    size = (sizes * (parts - bottom) ** 2 + (sizes - 1).clip(0) * variances).sum() / total
    return Threshold(
        max(level, cells.mean[touches].max()), (level - bottom) * max(0.0, size - level + bottom)
    )


class Gatherer:
    """Follows a run, and gives its evidence."""

    def __init__(self, run: Run, cube: Cube) -> None:
        self._run, self._cube = run, cube
        self._tables = [CellTable(own) for own in output_runs(run)]
        self._latest: Evidence | None = None

    def __call__(self) -> Evidence:
        run, data = self._run, self._run.observations
        if self._latest is None or self._latest.replications != data.replications:
            objective, *limited = (table.cells() for table in self._tables)
            outputs, is_bad = [objective], run.failing | penalised(run)
            for cells, limit in zip(limited, run.goal.limits, strict=True):
                outputs.append(cells._replace(parts=cells.parts.clip(least(run, limit))))
            if (is_good := ~is_bad[outputs[0].row]).any():
                outputs = [cells.take(is_good) for cells in outputs]
            sites = self._cube.encode(data.X)
            self._latest = Evidence(run, self._cube, sites, is_bad, outputs, data.replications)
        return self._latest
