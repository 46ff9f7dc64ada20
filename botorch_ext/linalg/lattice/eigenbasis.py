"""The solver for a field on a box whose eigenvectors are products of sines or of cosines."""

import itertools
import math

import torch
from torch import Tensor

from botorch_ext.linalg.indexing import take
from botorch_ext.linalg.lattice.axes import Axis
from botorch_ext.linalg.lattice.nodes import Lattice, too_large

MAX_TABLE = 2**25


def table_size(lattice: Lattice) -> int:
    """The most covariances that the solver tabulates."""
    return math.prod({1: 1, 2: 2, 3: 4}.get(m, m + 2) for m in lattice.shape)


def check_box(lattice: Lattice) -> None:
    """Refuse a box whose table of covariances would not fit, as with many short axes."""
    if (size := table_size(lattice)) > MAX_TABLE:
        raise too_large(
            f"its {len(lattice.shape)} axes need a table of {size:,} covariances and the limit is "
            f"{MAX_TABLE:,}"
        )


class EigenbasisSolver:
    """`Σ = V diag(spectrum) Vᵀ`, with V applied one axis at a time. Nothing is factored.

    One cosine transform of the spectrum gives a table in which any entry of Σ is a signed sum of
    `2ᵈ` values: the method of images. If the lattice is a subset of its box, the field still fills
    the box, and Σ is the submatrix at the nodes.
    """

    def __init__(self, lattice: Lattice, kind: type[Axis], spectrum: Tensor) -> None:
        self.size, self.sources, self._strides = lattice.size, len(spectrum), lattice.strides
        self._axes, self._sign = [kind(m, spectrum) for m in lattice.shape], kind.sign
        self._spectrum, self._cells = spectrum, None
        if lattice.cells is not None:
            self._cells = torch.as_tensor(lattice.cells, device=spectrum.device)
        # Each step transforms the first axis and leaves it last, so d steps restore the order.
        table = spectrum
        for axis in self._axes:
            table = axis.tabulate(table.reshape(axis.m, -1).mT)
        self._table = table.reshape(-1)

    def solve(self, rows: Tensor) -> Tensor:
        if self._cells is not None:
            rows = rows.new_zeros(len(rows), self.sources).index_copy_(1, self._cells, rows)
        for axis in self._axes:
            rows = axis.analyse(rows.reshape(len(rows), axis.m, -1).mT)
        return self._synthesise(rows.reshape(len(rows), -1) * self._spectrum)

    def colour(self, rows: Tensor) -> Tensor:
        return self._synthesise(rows * self._spectrum.sqrt())

    def variances(self) -> Tensor:
        table = self._table
        for axis in self._axes:
            x, lines = torch.arange(axis.m, device=table.device), table.reshape(axis.width, -1)
            direct, *mirrored = (lines[index] for index in axis.images(x, x))
            table = (direct + self._sign * sum(mirrored)).mT
        return self._at_nodes(table.reshape(-1))

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        if self._cells is not None:
            a, b = self._cells[a], self._cells[b]
        a, b, choices, stride = a.unsqueeze(-1), b.unsqueeze(-2), [], len(self._table)
        for axis, step in zip(self._axes, self._strides, strict=True):
            stride //= axis.width
            images = axis.images(a // step % axis.m, b // step % axis.m)
            choices.append([(mirrored, index * stride) for mirrored, index in enumerate(images)])
        total = self._table.new_zeros(())
        for choice in itertools.product(*choices):
            mirrors, offsets = zip(*choice, strict=True)
            value = take(self._table, sum(offsets[1:], offsets[0]))
            total = total.add(value, alpha=self._sign ** sum(mirrors))
        return total

    def _synthesise(self, rows: Tensor) -> Tensor:
        for axis in self._axes:
            rows = axis.synthesise(rows.reshape(len(rows), axis.m, -1).mT)
        return self._at_nodes(rows.reshape(len(rows), -1))

    def _at_nodes(self, values: Tensor) -> Tensor:
        return values if self._cells is None else values[..., self._cells]
