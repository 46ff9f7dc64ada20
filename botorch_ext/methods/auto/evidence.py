"""A run's outputs as both halves of `auto` take them."""

from typing import NamedTuple

import numpy as np

from botorch_ext.search.barrier import Barrier
from botorch_ext.search.cells import Cells, CellTable
from botorch_ext.search.cube import Cube
from botorch_ext.search.penalties import penalised
from botorch_ext.search.run import Run
from botorch_ext.search.trust_region import Region

# The cells in a view. More waste fewer outputs, at a cubic cost.
_FEWEST_CELLS, _CELLS_A_VARIABLE, _MOST_CELLS = 200, 12, 560


def view_size(d: int) -> int:
    """The most cells in a view of `d` variables: always enough for a separate quadratic."""
    return max(int(np.clip(_CELLS_A_VARIABLE * d, _FEWEST_CELLS, _MOST_CELLS)), 5 * d // 2)


class Evidence(NamedTuple):
    """The sites in the unit cube, which of them fail or are penalised, and the others' cells."""

    sites: np.ndarray
    is_bad: np.ndarray
    cells: Cells
    replications: int

    @classmethod
    def gather(cls, run: Run, cube: Cube, table: CellTable) -> "Evidence":
        data, cells = run.observations, table.cells()
        is_bad = run.failing | penalised(run)
        if not is_bad[cells.row].all():
            cells = cells.take(~is_bad[cells.row])
        return cls(cube.encode(data.X), is_bad, cells, data.replications)

    @property
    def U(self) -> np.ndarray:
        """The cells' sites."""
        return self.sites[self.cells.row]

    def barrier(self, region: Region) -> Barrier:
        return Barrier(region, self.sites, self.is_bad)
