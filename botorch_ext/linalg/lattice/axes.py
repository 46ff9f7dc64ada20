"""The eigenvectors of a path of nodes: sines if its ends are fixed, and cosines if they are free.

A product of two such waves is a sum or difference of two cosines, one of the distance between the
nodes and one of the distance to a mirror image beyond the end. All transforms act on the last
dimension.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

_LONGEST_DENSE = 256  # longer axes are transformed by FFT
_LONGEST_LISTED = 4


class Axis(ABC):
    """The transforms along a path of `m` nodes.

    Attributes:
        sign: That of the mirror image's term.
        width: The length of what `tabulate` returns.
    """

    sign: int

    def __init__(self, m: int, like: Tensor) -> None:
        self.m, self._period = m, self._half_period(m)
        self.width = self._period + 1
        self._listing: Tensor | None = None
        self._waves: Tensor | None = None
        if m > _LONGEST_DENSE:
            return
        identity = torch.eye(m, dtype=like.dtype, device=like.device)
        self._waves, self._table = self._analyse(identity), self._tabulate(identity)
        if m <= _LONGEST_LISTED:
            # So short an axis has no more distinct pairs than images. Listing them halves the sum.
            x = torch.arange(m, device=like.device)
            images = torch.stack(self.images(x[:, None], x), -1)
            pairs, listing = images.reshape(-1, 2).unique(dim=0, return_inverse=True)
            self._table = self._table[:, pairs[:, 0]] + self.sign * self._table[:, pairs[:, 1]]
            self._listing, self.width = listing.reshape(m, m), len(pairs)

    @classmethod
    def angles(cls, m: int, like: Tensor) -> Tensor:
        """How far each of the `m` waves turns in one step."""
        period = cls._half_period(m)
        return torch.arange(period - m, period, device=like.device).to(like) * (math.pi / period)

    def images(self, x: Tensor, y: Tensor) -> list[Tensor]:
        """Where the table holds the term of the positions `x` and `y`, and then any mirrored."""
        if self._listing is not None:
            return [self._listing[x, y]]
        return [(x - y).abs(), self._period - (x + (y + 1 - self.m)).abs()]

    def analyse(self, values: Tensor) -> Tensor:
        """From values at the nodes to amplitudes of the waves."""
        return self._analyse(values) if self._waves is None else values @ self._waves

    def synthesise(self, amplitudes: Tensor) -> Tensor:
        """The inverse of `analyse`."""
        return self._synthesise(amplitudes) if self._waves is None else amplitudes @ self._waves.mT

    def tabulate(self, spectrum: Tensor) -> Tensor:
        """From the variances of the amplitudes to the terms that `images` looks up."""
        return self._tabulate(spectrum) if self._waves is None else spectrum @ self._table

    @classmethod
    def _half_period(cls, m: int) -> int:
        return m + (cls.sign < 0)

    def _fourier(self, values: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(values, (self._period - self.m, self._period))
        return torch.fft.rfft(padded)

    @abstractmethod
    def _analyse(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def _synthesise(self, amplitudes: Tensor) -> Tensor: ...

    @abstractmethod
    def _tabulate(self, spectrum: Tensor) -> Tensor: ...


class FixedAxis(Axis):
    """The field is 0 one step beyond each end: wave `k ≥ 1` is `sin(π k (x + 1) / (m + 1))`."""

    sign = -1

    def _analyse(self, values: Tensor) -> Tensor:
        return self._fourier(values).imag[..., 1:-1] * -math.sqrt(2 / self._period)

    def _synthesise(self, amplitudes: Tensor) -> Tensor:
        return self._analyse(amplitudes)

    def _tabulate(self, spectrum: Tensor) -> Tensor:
        return self._fourier(spectrum).real / self._period


class FreeAxis(Axis):
    """Each end is its own outer neighbour: wave `k ≥ 0` is `cos(π k (x + 1/2) / m)`."""

    sign = 1

    def _analyse(self, values: Tensor) -> Tensor:
        return (self._fourier(values)[..., :-1] * self._phases(values)).real

    def _synthesise(self, amplitudes: Tensor) -> Tensor:
        terms = amplitudes * (2 / self._phases(amplitudes))
        return torch.fft.irfft(terms, 2 * self.m)[..., : self.m]

    def _tabulate(self, spectrum: Tensor) -> Tensor:
        return self._fourier(spectrum * self._phases(spectrum).abs().square()).real / 2

    def _phases(self, like: Tensor) -> Tensor:
        """Each wave's shift by half a step, times the factor that gives it a norm of 1."""
        angles = self.angles(self.m, like)
        return torch.polar(((1 + angles.sign()) / self.m).sqrt(), -angles / 2)
