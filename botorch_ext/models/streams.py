"""Noise that rows share because they were run on the same random numbers (Chen et al., 2012)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from botorch_ext.linalg.components import Repeats
from botorch_ext.linalg.multiscale import Frame, shared_terms
from botorch_ext.models.data import Rows, input_scale, pool
from botorch_ext.models.fitting import add_on_log_scale
from botorch_ext.rounding import is_noise

_ULPS = 4  # by which an output may differ when it is computed again


def read_streams(train_stream: Any, n: int) -> np.ndarray:
    """Check the labels of `n` rows."""
    labels = np.asarray(train_stream.tolist() if hasattr(train_stream, "tolist") else train_stream)
    if labels.shape != (n, 1) or labels.dtype.kind not in "iuf" or not (labels % 1 == 0).all():
        raise ValueError(
            f"`train_stream` must be {n} x 1 whole numbers, one for each row, with -1 for a row "
            f"that shares its random numbers with no other; got {labels.dtype} "
            f"of shape {labels.shape}."
        )
    return labels[:, 0].astype(np.int64)


def check_repeats(rows: Rows, labels: np.ndarray) -> None:
    """Refuse rows of one site and label that differ, since only the first of them is used."""
    keys = np.c_[pool(rows)[1].cpu().numpy(), labels]
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    first = np.where(labels < 0, np.arange(len(labels)), first[group.ravel()])
    mean, size = rows.mean.double().cpu().numpy(), rows.size.cpu().numpy()
    change = np.abs(mean - mean[first])
    # The outputs' own spread goes last, as the scale beside which rounding is small.
    differs = is_noise(np.r_[change, mean.std()], np.r_[mean, 0.0])[:-1]
    differs &= change > _ULPS * torch.finfo(rows.mean.dtype).eps * np.abs(mean)
    if len(found := np.flatnonzero(differs | (size != size[first]))):
        row = found[0]
        raise ValueError(
            f"Rows {first[row]} and {row} have the same inputs and the label {labels[row]} in "
            f"`train_stream`, but different {'outputs' if differs[row] else 'counts'}. The same "
            "random numbers give the same output, so give each replication's seed a label of its "
            "own, and -1 to a row that shares with no other."
        )


class Blocks(NamedTuple):
    """Rows pooled into `n` cells. A block is the streams that were run at the very same sites.

    The cells' means, and the streams' deviations from them, lose nothing of the rows.

    Attributes:
        cells: A row for each site in each block.
        site: Each cell's site.
        block: Each cell's block.
        repeats: The deviations.
        of_label: The block of each label, and the number of replications in each of its rows.
    """

    cells: Rows
    site: Tensor
    block: np.ndarray
    repeats: list[Repeats]
    of_label: dict[int, tuple[int, float]]

    @classmethod
    def of(cls, rows: Rows, labels: np.ndarray) -> "Blocks":
        """Rows beyond the `labels`, and those with a negative one, share no stream."""
        rows, (sites, at_site) = rows.map(Tensor.double), pool(rows)
        site = at_site.cpu().numpy()
        own = -1 - np.arange(len(site))
        labels = np.pad(labels, (0, len(site) - len(labels)), constant_values=-1)
        labels = np.where(labels < 0, own, labels)
        mean, size, spread, known = (column.cpu().numpy() for column in rows[1:])
        # The same stream at the same site gives the same output again, which is no news.
        first = np.sort(np.unique(np.c_[site, labels], axis=0, return_index=True)[1])
        labels, site, mean, size, spread, known = (
            c[first] for c in (labels, site, mean, size, spread, known)
        )
        names, stream = np.unique(labels, return_inverse=True)
        counts = size[np.unique(stream, return_index=True)[1]]
        if (size != counts[stream]).any():
            raise ValueError(
                "Rows with equal labels in `train_stream` must have equal counts. Split the larger "
                "ones into the part that was shared and the rest."
            )
        # A stream's key is the sum of random marks of its sites, or of its rows if of known noise.
        marks = np.random.default_rng(0).integers(
            2**63, size=len(sites.X) + len(site), dtype=np.uint64
        )
        key = np.zeros(len(names), dtype=np.uint64)
        np.add.at(key, stream, np.where(np.isnan(known), marks[site], marks[len(sites.X) :]))
        block = np.unique(key, return_inverse=True)[1]
        pairs, cell = np.unique(np.c_[block[stream], site], axis=0, return_inverse=True)
        cell = cell.ravel()

        count, total = np.bincount(cell), np.bincount(cell, size)
        centre = np.bincount(cell, size * mean) / total
        order = np.lexsort([stream, cell])
        column = np.arange(len(cell)) - (count.cumsum() - count)[cell[order]]
        deviations = np.zeros((len(count), count.max()))
        deviations[cell[order], column] = (np.sqrt(size / total[cell]) * (mean - centre[cell]))[
            order
        ]
        at = torch.as_tensor(pairs[:, 1]).to(rows.X.device)
        columns = (centre, total, np.bincount(cell, spread), np.bincount(cell, known))
        repeats = Repeats.of(pairs[:, 0], rows.X.new_tensor(deviations), count - 1)
        of_label = {
            int(names[i]): (int(block[i]), float(counts[i])) for i in np.flatnonzero(names >= 0)
        }
        return cls(
            Rows(sites.X[at], *map(rows.X.new_tensor, columns)), at, pairs[:, 0], repeats, of_label
        )

    def overlap(self) -> Tensor:
        """The covariance of two cells' means, for a covariance of 1 within a stream."""
        return self.cells.size.new_tensor(self.block[:, None] == self.block) / self.cells.size


class SharedNoise(Module):
    """The variances of what a stream does to all its sites.

    It may shift, tilt and bend the outputs, and shift and bend them in proportion to the noise's
    standard deviation. With given variances only the last two apply, as shares of those.
    """

    origin: Tensor
    width: Tensor

    def __init__(self, X: Tensor, level: Tensor) -> None:
        super().__init__()
        self.register_buffer("origin", X.amin(0))
        self.register_buffer("width", input_scale(X))
        typical = level.detach().reshape(()) * X.new_tensor([0.1, 0.03, 0.03, 0.3, 0.1])
        add_on_log_scale(self, "variances", typical, 4.0, 1e-9 * typical)

    @property
    def variances(self) -> Tensor:
        return self.raw_variances_constraint.transform(self.raw_variances).double()

    def terms(self, a: Tensor, b: Tensor, sd_a: Tensor, sd_b: Tensor) -> Tensor:
        """The `5 x ... x n x m` covariances at unit variances, given the points' relative noise."""
        frame = Frame.of_cube(len(self.origin), a)
        shift, tilt, bend = shared_terms(
            *(frame.place((X - self.origin) / self.width) for X in (a, b))
        )
        scaled = sd_a.unsqueeze(-1) * sd_b.unsqueeze(-2)
        return torch.stack([shift, tilt, bend, scaled * shift, scaled * bend])
