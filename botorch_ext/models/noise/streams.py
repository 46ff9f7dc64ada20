"""Noise that rows share because they were run on the same random numbers (Chen et al., 2012)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from botorch_ext.linalg.components import Repeats
from botorch_ext.linalg.multiscale import Frame, shared_terms
from botorch_ext.models.data import Rows, input_scale, site_of_each
from botorch_ext.models.data.cells import Cells, first_appearances
from botorch_ext.models.fit.optimize import add_on_log_scale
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
    site, stream = site_of_each(rows)[1], np.unique(labels, return_inverse=True)[1]
    first, group = first_appearances(stream * len(site) + site)
    first = np.where(labels < 0, np.arange(len(labels)), first[group])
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
    """Rows pooled into `n` cells, whose means and the streams' deviations from them lose nothing.

    Attributes:
        cells: A row for each site in each block.
        site: Each cell's site.
        block: Each cell's block.
        first_row: Each cell's first row.
        is_learnt: Whether its noise is to be learnt.
        repeats: The deviations.
        of_label: The block of each label, and the number of replications in each of its rows.
    """

    cells: Rows
    site: Tensor
    block: np.ndarray
    first_row: np.ndarray
    is_learnt: np.ndarray
    repeats: list[Repeats]
    of_label: dict[int, tuple[int, float]]

    @classmethod
    def of(
        cls, rows: Rows, labels: np.ndarray, counts: Any = True, pools_known: bool = False
    ) -> "Blocks":
        """Pool `rows`. Those beyond the `labels`, and those with a negative one, share no stream.

        Args:
            rows: The data.
            labels: Their streams.
            counts: Whether the deviations in each labelled row's cell are evidence of the noise.
            pools_known: Whether streams of known variance are pooled too, by their precision.
        """
        rows, site = rows.map(Tensor.double), site_of_each(rows)[1]
        more = (0, len(site) - len(labels))
        counts = np.pad(np.broadcast_to(counts, len(labels)), more, constant_values=True)
        labels = np.pad(labels, more, constant_values=-1)
        mean, size, spread, known = (column.cpu().numpy() for column in rows[1:])
        _, first, stream = np.unique(labels, return_index=True, return_inverse=True)
        if (size != size[first][stream])[labels >= 0].any():
            raise ValueError(
                "Rows with equal labels in `train_stream` must have equal counts. Split the larger "
                "ones into the part that was shared and the rest."
            )
        is_learnt = np.isnan(known)
        cells = Cells.of(site, labels, None if pools_known else ~is_learnt)
        weights = cells.table(np.where(is_learnt, size, 1 / known.clip(1e-200)))
        weights, first_row = weights / weights.sum(-1, keepdims=True), cells.rows[:, 0]
        # Working from each cell's first value keeps the deviations of equal outputs exactly zero.
        deviations = cells.table(mean) - mean[first_row, None]
        deviations -= (shift := (weights * deviations).sum(-1))[:, None]
        deviations *= np.sqrt(weights)
        total, spread = cells.table(size).sum(-1), cells.table(spread).sum(-1)
        # A cell that shares with no other needs only its sum of squares, to which summaries add.
        is_lone = (np.bincount(cells.block)[cells.block] == 1) & is_learnt[first_row]
        deviations[:, 0] = np.where(
            is_lone, np.sqrt(deviations[:, 0] ** 2 + spread / total), deviations[:, 0]
        )
        dof = np.where(is_lone, total, (cells.rows >= 0).sum(-1)) - 1
        dof = dof * (counts & (known != 0))[first_row]
        repeats = Repeats.of(cells.block, rows.X.new_tensor(deviations), dof)
        block_of_row = np.zeros(len(site), dtype=int)
        block_of_row[cells.rows[cells.rows >= 0]] = cells.block[np.nonzero(cells.rows >= 0)[0]]
        first = first[labels[first] >= 0]
        described = zip(block_of_row[first].tolist(), size[first].tolist(), strict=True)
        columns = (
            mean[first_row] + shift,
            total,
            spread,
            (weights**2 * cells.table(known)).sum(-1),
        )
        return cls(
            Rows(rows.take(first_row).X, *map(rows.X.new_tensor, columns)),
            torch.as_tensor(cells.site, device=rows.X.device),
            cells.block,
            first_row,
            is_learnt[first_row],
            repeats,
            dict(zip(labels[first].tolist(), described, strict=True)),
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
