"""A run's replications of one output, averaged into as few rows as a model needs."""

import numpy as np

from botorch_ext.inference.penalties import LARGEST
from botorch_ext.models.data import Rows
from botorch_ext.observations import BLOCK
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS


class PartTable:
    """Follows a run. A *part* is some consecutive streams of one block, at one site.

    Only the sites that have changed are read again.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._read = run, np.zeros(0, dtype=np.int64)
        self._sites: dict[int, np.ndarray] = {}
        self._names: dict[tuple[int, ...], int] = {}

    def read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, Rows]:
        """Each part's site, label and time, and the parts, with the oldest block first."""
        run, data = self._run, self._run.observations
        count, X = data.count, data.X
        for row in np.flatnonzero(count > np.pad(self._read, (0, len(count) - len(self._read)))):
            values = data.values(X[row]).clip(-LARGEST, LARGEST)
            times = run.timeline.times(X[row], len(values))
            self._sites[int(row)] = self._split(int(row), values, data.streams(X[row]), times)
        self._read = count
        table = np.vstack([*self._sites.values()])
        site, _, label, mean, size, spread, time = table[np.lexsort(table[:, :2].T)].T
        site = site.astype(int)
        columns = (X[site], mean, size, spread, data.stated[site] / size)
        return site, label.astype(int), time, Rows(*map(run.tensor, columns))

    def _split(
        self, row: int, values: np.ndarray, labels: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """The site, block, label, mean, size, sum of squared deviations and time of each part."""
        parts = []
        for block in np.unique(labels // BLOCK).tolist():
            own = np.flatnonzero(labels // BLOCK == block)
            own = own[np.argsort(labels[own], kind="stable")]
            part = np.arange(len(own)) * min(len(own), SETTINGS.parts) // len(own)
            size = np.bincount(part)
            mean = np.bincount(part, values[own]) / size
            spread = np.bincount(part, (values[own] - mean[part]) ** 2)
            # A site that lacks a stream of its block, by a failure or a delay, is on its own.
            streams = (block, len(own), int((labels[own] % BLOCK).sum()))
            first = self._names.setdefault(streams, len(self._names)) * SETTINGS.parts
            label = first + np.arange(len(size)) if block >= 0 else 0 * size - 1
            time = np.bincount(part, times[own]) / size
            columns = [0 * size + row, 0 * size + block, label, mean, size, spread, time]
            parts.append(np.stack(columns, 1))
        return np.vstack(parts)
