"""A run's outputs as cells: the replications at one site on one block of streams."""

from typing import NamedTuple

import numpy as np

from botorch_ext.inference.penalties import LARGEST
from botorch_ext.observations import BLOCK
from botorch_ext.run import Run

PARTS = 12  # that a cell's replications are averaged into: more show the noise better, but slower


class Cells(NamedTuple):
    """`n` cells, with their outputs signed so that lower is better.

    Attributes:
        row: Each cell's site, as a row of the observations.
        block: Cells with equal numbers ran on the very same streams.
        parts: The `n x PARTS` means of consecutive replications.
        sizes: The numbers of replications in those, which may be 0.
        variances: Their sample variances.
        stated: The `n` mean squared standard errors that the outputs state, or NaN.
    """

    row: np.ndarray
    block: np.ndarray
    parts: np.ndarray
    sizes: np.ndarray
    variances: np.ndarray
    stated: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return self.sizes.sum(-1)

    @property
    def mean(self) -> np.ndarray:
        return (self.parts * self.sizes).sum(-1) / self.size

    def take(self, chosen: np.ndarray) -> "Cells":
        return Cells(*(column[chosen] for column in self))


class CellTable:
    """Follows a run, and reads again only the sites that have changed."""

    def __init__(self, run: Run) -> None:
        self._run, self._read = run, np.zeros(0, dtype=np.int64)
        self._sites: dict[int, list[np.ndarray]] = {}

    def cells(self) -> Cells:
        """All cells, oldest block first."""
        data = self._run.observations
        count, X = data.count, data.X
        for row in np.flatnonzero(count > np.pad(self._read, (0, len(count) - len(self._read)))):
            values, labels = self._run.sign * data.values(X[row]), data.streams(X[row])
            self._sites[int(row)] = _split(int(row), values.clip(-LARGEST, LARGEST), labels)
        self._read = count
        table = np.array([cell for cells in self._sites.values() for cell in cells])
        table = table[np.lexsort(table[:, :2].T)]
        # A cell that lacks a stream of its block, by a failure or a delay, is on its own.
        block = np.unique(table[:, 1:4], axis=0, return_inverse=True)[1].ravel()
        block = np.where(table[:, 1] < 0, -1 - np.arange(len(table)), block)
        rows = table[:, 0].astype(int)
        parts, sizes, variances = np.hsplit(table[:, 4:], 3)
        return Cells(rows, block, parts, sizes, variances, data.stated[rows])


def _split(row: int, values: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """A site's cells: the row, the block, two numbers that tell its streams, and the rest."""
    cells = []
    for block in np.unique(labels // BLOCK):
        own = np.flatnonzero(labels // BLOCK == block)
        own = own[np.argsort(labels[own], kind="stable")]
        part = np.arange(len(own)) * min(len(own), PARTS) // len(own)
        sizes = np.bincount(part, minlength=PARTS)
        parts = np.bincount(part, values[own], PARTS) / sizes.clip(1)
        variances = np.bincount(part, (values[own] - parts[part]) ** 2, PARTS) / (sizes - 1).clip(1)
        cells.append(
            np.r_[row, block, len(own), (labels[own] % BLOCK).sum(), parts, sizes, variances]
        )
    return cells
