"""Replications pooled into cells: those at one site on one block of random streams."""

from typing import NamedTuple

import numpy as np

# The label of a row in `Rows` that shares no stream, and whose repeats do not measure the noise.
UNCOUNTED = -2


class Cells(NamedTuple):
    """`n` cells, in order of first appearance. A block is the streams that ran at the same sites.

    Attributes:
        rows: The `n x k` indices of each cell's rows, padded with -1. The cells of a block have
            the same stream in the same column.
        block: Each cell's block.
        site: Each cell's site.
    """

    rows: np.ndarray
    block: np.ndarray
    site: np.ndarray

    @classmethod
    def of(
        cls, site: np.ndarray, labels: np.ndarray, is_alone: np.ndarray | None = None
    ) -> "Cells":
        """Pool rows, given their sites and their streams' labels, of which -1 is shared by none.

        The stream of a row that `is_alone` is pooled with no other.
        """
        sites, index = site.max() + 1, np.arange(len(site))
        stream = np.unique(np.where(labels < 0, -1 - index, labels), return_inverse=True)[1]
        # The same stream at the same site gives the same output again, which is no news.
        index = np.sort(np.unique(stream * sites + site, return_index=True)[1])
        site, stream = site[index], stream[index]
        # A stream's key is the sum of random marks of its sites, or of its rows if they are alone.
        marks = np.random.default_rng(0).integers(2**63, size=sites + len(site), dtype=np.uint64)
        own = (
            marks[site]
            if is_alone is None
            else np.where(is_alone[index], marks[sites:], marks[site])
        )
        key = np.zeros(stream.max() + 1, dtype=np.uint64)
        np.add.at(key, stream, own)
        block = np.unique(key, return_inverse=True)[1][stream]
        first, cell = first_appearances(block * sites + site)
        count, order = np.bincount(cell), np.lexsort([stream, cell])
        rows = np.full((len(count), count.max()), -1)
        rows[cell[order], np.arange(len(cell)) - (count.cumsum() - count)[cell[order]]] = index[
            order
        ]
        return cls(rows, block[first], site[first])

    def table(self, values: np.ndarray) -> np.ndarray:
        """The rows' `values`, laid out as `rows` and padded with 0."""
        return np.where(self.rows < 0, 0.0, values[self.rows])

    def take(self, chosen: np.ndarray) -> "Cells":
        rows = self.rows[chosen]
        return Cells(rows[:, (rows >= 0).any(0)], self.block[chosen], self.site[chosen])


def first_appearances(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct entry, or row, of `keys` first appears, and each one's rank by that."""
    if keys.ndim > 1:  # rows sort several times faster as bytes. Adding 0 merges it with -0
        keys = np.ascontiguousarray(keys + 0.0).view(f"V{keys.itemsize * keys.shape[-1]}")[:, 0]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[inverse]


def thin(U: np.ndarray, size: np.ndarray, most: int) -> np.ndarray:
    """The indices of up to `most` cells, preferring those that are precise and far from others.

    Args:
        U: The cells' sites in the unit cube.
        size: Their numbers of replications.
        most: How many to keep.
    """
    if len(U) <= most:
        return np.arange(len(U))
    others = U[:: 1 + len(U) // (4 * most)]
    squares, rank = np.square(others).sum(-1), min(4, len(others) - 1)
    room = [
        np.partition(squares - 2 * part @ others.T, rank)[:, rank] + np.square(part).sum(-1)
        for part in np.array_split(U, 1 + len(U) // 1000)
    ]
    worth = (np.sqrt(np.concatenate(room).clip(0) / U.shape[-1]) + 0.01) * np.sqrt(size)
    return np.sort(np.argsort(-worth.round(9), kind="stable")[:most])
