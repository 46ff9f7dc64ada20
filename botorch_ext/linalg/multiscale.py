"""A covariance that is a sum of fixed terms, so that only their variances need fitting.

The terms are, in order: a linear one, a radial quadratic and a separate quadratic; a process in
each input alone, at three length scales; a full quadratic; and a joint process, at four. The first
six are inner products of a few features, so their cost hardly grows with the inputs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext.linalg.features import FeatureMap, standard_normal, waves

# In standard deviations of an input: the length scale, how far it reaches, and the most inputs
# that have it. The finer ones cost many features, and many inputs leave too few data for them.
_ALONE = ((1.2, 4.8, math.inf), (0.4, 4.0, 32), (0.14, 1.96, 16))
_JOINT = (1.6, 0.7, 0.3, 0.13)  # in root mean square distances from the centre
_EXPLICIT = 3 + len(_ALONE)
TERMS = _EXPLICIT + 1 + len(_JOINT)


class Features(NamedTuple):
    """Points as `Frame.place` gives them, their squared lengths, and all explicit features."""

    z: Tensor
    radial: Tensor
    explicit: Tensor


class Frame:
    """Coordinates in which the points of interest are about standard normal.

    Args:
        centre: Their `d` means.
        whitening: The `d x d` matrix that makes their deviations independent, from the right.
        sd: The `d` standard deviations along the inputs.
    """

    def __init__(self, centre: Tensor, whitening: Tensor, sd: Tensor) -> None:
        d = self.dim = len(centre)
        self._centre, self._whitening, self._sd = centre, whitening / math.sqrt(d), sd
        counts = [(1 + round(2 * reach / scale)) * (d <= most) for scale, reach, most in _ALONE]
        knots = [np.arange(n) - (n - 1) / 2 for n in counts]  # one length scale apart
        self._knots = centre.new_tensor(np.concatenate(knots)[:, None])
        self._rates = centre.new_tensor(np.repeat([1 / s for s, _, _ in _ALONE], counts)[:, None])
        self.rates = centre.new_tensor([-0.5 / scale**2 for scale in _JOINT])
        self.widths = [d, 1, d, *(d * n for n in counts)]

    @classmethod
    def of_cube(cls, d: int, like: Tensor) -> "Frame":
        """The frame of points that are spread evenly over the unit cube."""
        sd = like.new_full((d,), 12**-0.5)
        return cls(like.new_full((d,), 0.5), torch.diag(1 / sd), sd)

    def place(self, X: Tensor) -> Tensor:
        """`X` in coordinates in which a typical point is at distance 1 from the origin."""
        return (X - self._centre) @ self._whitening

    def features(self, X: Tensor) -> Features:
        z, along = self.place(X), (X - self._centre) / self._sd
        radial = z.square().sum(-1, keepdim=True)
        separate = (along.square() - 1) / math.sqrt(2 * self.dim)
        bumps = _exp(-(along.unsqueeze(-2) * self._rates - self._knots).square()).flatten(-2)
        bumps = bumps / math.sqrt(self.dim * math.sqrt(math.pi / 2))
        return Features(z, radial, torch.cat([z, radial, separate, bumps], -1))

    def terms(self, own: Features, out: Tensor) -> None:
        """Write each term's `n x n` covariances among some points, at unit variance, to `out`."""
        for part, matrix in zip(own.explicit.split(self.widths, -1), out, strict=False):
            matrix.copy_(part @ part.mT)
        inner, squared = _distances(own, own)
        out[_EXPLICIT], out[_EXPLICIT + 1 : TERMS] = (
            inner.square(),
            _exp(self.rates[:, None, None] * squared),
        )


def shared_terms(a: Tensor, b: Tensor) -> list[Tensor]:
    """What a random stream may do to the outputs at placed points: shift, tilt and bend them."""
    inner = a @ b.mT
    squared = a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2) - 2 * inner
    return [torch.ones_like(inner), inner, _exp(squared * (-0.5 / _JOINT[1] ** 2))]


class MultiScale:
    """The sum of the terms with these `variances`, as a solver's `Covariance`.

    It remembers the features of `sites`, which are asked for again and again.
    """

    def __init__(self, frame: Frame, variances: Tensor, sites: Tensor | None = None) -> None:
        self._frame, self._sites = frame, sites
        self._at_sites = None if sites is None else frame.features(sites)
        self._explicit = torch.cat(
            [v.expand(n) for v, n in zip(variances, frame.widths, strict=False)]
        )
        self._full, self._joint = variances[_EXPLICIT], variances[_EXPLICIT + 1 :]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        first = self._features(a)
        second = first if b is a else self._features(b)
        return (first.explicit * self._explicit) @ second.explicit.mT + self._implicit(
            first, second
        )

    def diagonal(self, X: Tensor) -> Tensor:
        _, radial, explicit = self._features(X)
        return (
            explicit.square() @ self._explicit
            + self._full * radial[..., 0] ** 2
            + self._joint.sum()
        )

    def combination(self, X: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """The function `covariance(·, X) @ weights`, with the inner products summed beforehand."""
        sites = self._features(X)
        summed = weights @ sites.explicit * self._explicit

        def value(points: Tensor) -> Tensor:
            own = self._features(points)
            return own.explicit @ summed + self._implicit(own, sites) @ weights

        return value

    def random_features(self, count: int) -> FeatureMap:
        """Features for drawing paths: exact ones, and `count` random ones for each joint term."""
        normals = standard_normal(self._joint, len(_JOINT), count // 2, self._frame.dim)
        frequencies = (normals * (-2 * self._frame.rates).sqrt()[:, None, None]).flatten(0, 1)
        amplitudes = (self._joint / (count // 2)).sqrt().repeat_interleave(count // 2)

        def features(X: Tensor) -> Tensor:
            z, _, explicit = self._frame.features(X)
            full = self._full.sqrt() * (z.unsqueeze(-1) * z.unsqueeze(-2)).flatten(-2)
            joint = waves(z, frequencies, amplitudes)
            return torch.cat([self._explicit.sqrt() * explicit, full, joint], -1)

        return features

    def _features(self, X: Tensor) -> Features:
        return self._at_sites if self._at_sites and X is self._sites else self._frame.features(X)

    def _implicit(self, a: Features, b: Features) -> Tensor:
        inner, squared = _distances(a, b)
        joint = _exp(self._frame.rates[:, None] * squared.reshape(-1))
        return (self._joint @ joint).view_as(inner).addcmul(inner, self._full * inner)


def _distances(a: Features, b: Features) -> tuple[Tensor, Tensor]:
    """The inner products and the squared distances."""
    inner = a.z @ b.z.mT
    return inner, (a.radial + b.radial.mT).sub_(inner, alpha=2)


def _exp(exponent: Tensor) -> Tensor:
    # Products of smaller correlations are subnormal, which slows the processor badly.
    return exponent.clamp(-40, 0).exp_()
