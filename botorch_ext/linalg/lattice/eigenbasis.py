"""The solver for a full box, where the eigenvectors of Q are products of sines."""

import itertools
import math

import torch
from torch import Tensor

from botorch_ext.linalg.indexing import take
from botorch_ext.linalg.lattice.nodes import Lattice, too_large
from botorch_ext.linalg.lattice.prior import eigenvalues

_LONGEST_DENSE = 256  # longer axes are transformed by FFT
_LONGEST_LISTED = 4
_MAX_TABLE = 2**25


def check_box(lattice: Lattice) -> None:
    """Refuse a box whose table of covariances would not fit, as with many short axes."""
    size = math.prod({1: 1, 2: 2, 3: 4}.get(m, m + 2) for m in lattice.shape)
    if size > _MAX_TABLE:
        raise too_large(
            f"its {len(lattice.shape)} axes need a table of {size:,} covariances and the limit is "
            f"{_MAX_TABLE:,}"
        )


class EigenbasisSolver:
    """`Σ = V Λ⁻¹ Vᵀ`, with V applied one axis at a time. Nothing is factored.

    A product of two sines is a difference of two cosines. So one cosine transform of `Λ⁻¹` gives
    a table in which any entry of Σ is a signed sum of `2ᵈ` values: the method of images.
    """

    def __init__(self, lattice: Lattice, neighbourhood: str, theta: Tensor) -> None:
        self.size, self._strides = lattice.size, lattice.strides
        self._axes = [_Axis(m, theta) for m in lattice.shape]
        self._spectrum = eigenvalues(neighbourhood, theta, lattice.shape).reciprocal()
        # Each step transforms the first axis and leaves it last, so d steps restore the order.
        table = self._spectrum
        for axis in self._axes:
            table = axis.tabulate(table.reshape(axis.m, -1).mT)
        self._table = table.reshape(-1)

    def solve(self, rows: Tensor) -> Tensor:
        return self._transform(self._transform(rows).mul_(self._spectrum))

    def colour(self, rows: Tensor) -> Tensor:
        return self._transform(rows * self._spectrum.sqrt())

    def variances(self) -> Tensor:
        table = self._table
        for axis in self._axes:
            x, lines = torch.arange(axis.m, device=table.device), table.reshape(axis.width, -1)
            direct, *mirrored = (lines[index] for index in axis.images(x, x))
            table = (direct - sum(mirrored)).mT
        return table.reshape(-1)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        a, b, choices, stride = a.unsqueeze(-1), b.unsqueeze(-2), [], len(self._table)
        for axis, step in zip(self._axes, self._strides, strict=True):
            stride //= axis.width
            images = axis.images(a // step % axis.m, b // step % axis.m)
            choices.append([(mirrored, index * stride) for mirrored, index in enumerate(images)])
        total = self._table.new_zeros(())
        for choice in itertools.product(*choices):
            mirrors, offsets = zip(*choice, strict=True)
            value = take(self._table, sum(offsets[1:], offsets[0]))
            total = total - value if sum(mirrors) % 2 else total + value
        return total

    def _transform(self, rows: Tensor) -> Tensor:
        for axis in self._axes:
            rows = axis.sine_transform(rows.reshape(len(rows), axis.m, -1).mT)
        return rows.reshape(len(rows), -1)


class _Axis:
    """The transforms along a path of `m` nodes. They act on the last dimension."""

    def __init__(self, m: int, like: Tensor) -> None:
        self.m, self.width = m, m + 2
        self._listing: Tensor | None = None
        if m > _LONGEST_DENSE:
            return
        k = torch.arange(m + 2, device=like.device)
        angles = torch.outer(k[1:-1], k).to(like) * (math.pi / (m + 1))
        self._sines = angles[:, 1:-1].sin() * math.sqrt(2 / (m + 1))
        self._cosines = angles.cos() / (m + 1)
        if m <= _LONGEST_LISTED:
            # So short an axis has no more distinct pairs than images. Listing them halves the sum.
            images = torch.stack(self.images(k[:m, None], k[:m]), -1)
            pairs, listing = images.reshape(-1, 2).unique(dim=0, return_inverse=True)
            self._cosines = self._cosines[:, pairs[:, 0]] - self._cosines[:, pairs[:, 1]]
            self._listing, self.width = listing.reshape(m, m), len(pairs)

    def images(self, x: Tensor, y: Tensor) -> list[Tensor]:
        """Where the table holds the term of the positions `x` and `y`, and then any to subtract."""
        if self._listing is not None:
            return [self._listing[x, y]]
        return [(x - y).abs(), self.m + 1 - (x + (y + 1 - self.m)).abs()]

    def sine_transform(self, values: Tensor) -> Tensor:
        if self.m <= _LONGEST_DENSE:
            return values @ self._sines
        return self._fourier(values).imag[..., 1:-1] * -math.sqrt(2 / (self.m + 1))

    def tabulate(self, values: Tensor) -> Tensor:
        if self.m <= _LONGEST_DENSE:
            return values @ self._cosines
        return self._fourier(values).real / (self.m + 1)

    def _fourier(self, values: Tensor) -> Tensor:
        return torch.fft.rfft(torch.nn.functional.pad(values, (1, self.m + 1)))
