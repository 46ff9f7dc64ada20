"""A covariance that is a sum of fixed terms, so that only their variances need fitting.

The terms are, in order: a linear one, a radial quadratic and a separate quadratic; a process in
each input alone, at three length scales; a full quadratic; and a joint process, at four. The first
six are inner products of a few features, so their cost hardly grows with the inputs.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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
IS_POLYNOMIAL = np.array([1, 1, 1, 0, 0, 0, 1, 0, 0, 0, 0], dtype=bool)
IS_FINE = np.array([0, 0, 0, 0, 1, 1, 0, 0, 0.5, 1, 1])  # how far each term is one of fine detail


class Features(NamedTuple):
    """Points as `Frame.place` gives them, their squared lengths, and all explicit features."""

    z: Tensor
    radial: Tensor
    explicit: Tensor


class Frame:
    """Coordinates in which the points of interest are about standard normal.

    Args:
        centre: Their `d` means.
        sd: Their `d` standard deviations.
        axes: The `d x d` matrix that takes standardised points to the directions in which the
            additive terms act, if those are not the inputs' own.
    """

    def __init__(self, centre: Tensor, sd: Tensor, axes: Tensor | None = None) -> None:
        d = self.dim = len(centre)
        self._centre, self.unit = centre, sd * math.sqrt(d)
        self._axes = None if axes is None else axes * math.sqrt(d)
        counts = [(1 + round(2 * span / scale)) * (d <= most) for scale, span, most in _ALONE]
        knots = [np.arange(n) - (n - 1) / 2 for n in counts]  # one length scale apart
        self._knots = centre.new_tensor(np.concatenate(knots)[:, None])
        self._rates = centre.new_tensor(np.repeat([1 / s for s, _, _ in _ALONE], counts)[:, None])
        self.rates = centre.new_tensor([-0.5 / scale**2 for scale in _JOINT])
        self._height = 1 / math.sqrt(d * math.sqrt(math.pi / 2))
        self.widths = [d, 1, d, *(d * n for n in counts)]

    @classmethod
    def of_cube(cls, d: int, like: Tensor) -> "Frame":
        """The frame of points that are spread evenly over the unit cube."""
        return cls(like.new_full((d,), 0.5), like.new_full((d,), 12**-0.5))

    def place(self, X: Tensor) -> Tensor:
        """`X` in coordinates in which a typical point is at distance 1 from the origin."""
        return (X - self._centre) / self.unit

    def features(self, X: Tensor) -> Features:
        z = self.place(X)
        along = self._along(z)
        radial = z.square().sum(-1, keepdim=True)
        separate = (along.square() - 1) / math.sqrt(2 * self.dim)
        bumps = _exp(-(along.unsqueeze(-2) * self._rates - self._knots).square()).flatten(-2)
        return Features(z, radial, torch.cat([z, radial, separate, self._height * bumps], -1))

    def explicit_sum(
        self, z: Tensor, weights: Tensor, with_slopes: bool
    ) -> tuple[Tensor, Tensor | None]:
        """`weights` times the explicit features of `n x d` placed points, and its gradient."""
        d, along = self.dim, self._along(z)
        linear, radial, separate, bumps = weights.split([d, 1, d, len(weights) - 2 * d - 1])
        offsets, separate = along[:, None] * self._rates - self._knots, separate / math.sqrt(2 * d)
        bumps = _exp(-offsets * offsets).mul_(bumps.view(-1, d) * self._height)
        total = ((linear + radial * z) * z + (along * along - 1) * separate + bumps.sum(1)).sum(-1)
        if not with_slopes:
            return total, None
        slopes = 2 * (along * separate - self._rates[:, 0] @ bumps.mul_(offsets))
        turned = slopes * math.sqrt(d) if self._axes is None else slopes @ self._axes.mT
        return total, linear + 2 * radial * z + turned

    def _along(self, z: Tensor) -> Tensor:
        return z * math.sqrt(self.dim) if self._axes is None else z @ self._axes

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

    Its methods take points, or what `prepare` has made of them.
    """

    def __init__(self, frame: Frame, variances: Tensor) -> None:
        self.frame, self.variances = frame, variances
        self._explicit = torch.cat(
            [v.expand(n) for v, n in zip(variances, frame.widths, strict=False)]
        )
        self._full, self._joint = variances[_EXPLICIT], variances[_EXPLICIT + 1 :]

    def __call__(self, a: Tensor | Features, b: Tensor | Features) -> Tensor:
        first = self.prepare(a)
        second = first if b is a else self.prepare(b)
        return (first.explicit * self._explicit) @ second.explicit.mT + self._implicit(
            first, second
        )

    def diagonal(self, X: Tensor | Features) -> Tensor:
        _, radial, explicit = self.prepare(X)
        return (
            explicit.square() @ self._explicit
            + self._full * radial[..., 0] ** 2
            + self._joint.sum()
        )

    def combination(self, X: Tensor | Features, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """The function `covariance(·, X) @ weights`, with the inner products summed beforehand.

        A search calls it on a few points at a time, so its gradient is in closed form.
        """
        sites, frame = self.prepare(X), self.frame
        summed = weights @ sites.explicit * self._explicit
        quadratic = self._full * (sites.z.mT * weights) @ sites.z
        joint = self._joint[:, None] * weights

        def value(points: Tensor, with_slopes: bool) -> tuple[Tensor, Tensor | None]:
            z = frame.place(points)
            explicit, slopes = frame.explicit_sum(z, summed, with_slopes)
            squared = torch.addmm(sites.radial.mT, z, sites.z.mT, alpha=-2) + (z * z).sum(-1, True)
            terms, bent = _exp(frame.rates[:, None] * squared[:, None]).mul_(joint), z @ quadratic
            total = explicit + (bent * z).sum(-1) + terms.sum((-2, -1))
            if slopes is None:
                return total, None
            pull = 2 * frame.rates @ terms
            slopes = slopes + 2 * bent + pull.sum(-1, True) * z - pull @ sites.z
            return total, slopes / frame.unit

        return partial(_WithSlopes.apply, value)

    def random_features(self, count: int) -> FeatureMap:
        """Features for drawing paths: exact ones, and `count` random ones for each joint term."""
        normals = standard_normal(self._joint, len(_JOINT), count // 2, self.frame.dim)
        frequencies = (normals * (-2 * self.frame.rates).sqrt()[:, None, None]).flatten(0, 1)
        amplitudes = (self._joint / (count // 2)).sqrt().repeat_interleave(count // 2)

        def features(X: Tensor) -> Tensor:
            z, _, explicit = self.frame.features(X)
            full = self._full.sqrt() * (z.unsqueeze(-1) * z.unsqueeze(-2)).flatten(-2)
            joint = waves(z, frequencies, amplitudes)
            return torch.cat([self._explicit.sqrt() * explicit, full, joint], -1)

        return features

    def prepare(self, X: Tensor | Features) -> Features:
        """The features of points that will be used more than once."""
        return X if isinstance(X, Features) else self.frame.features(X)

    def _implicit(self, a: Features, b: Features) -> Tensor:
        inner, squared = _distances(a, b)
        joint = _exp(self.frame.rates[:, None] * squared.reshape(-1))
        return (self._joint @ joint).view_as(inner).addcmul(inner, self._full * inner)


class _WithSlopes(torch.autograd.Function):
    """A function of `n x d` points that gives its own first derivatives, and no others."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], X: Tensor) -> Tensor:
        value, ctx.slopes = function(X, ctx.needs_input_grad[1])
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad[:, None] * ctx.slopes


def _distances(a: Features, b: Features) -> tuple[Tensor, Tensor]:
    """The inner products and the squared distances."""
    inner = a.z @ b.z.mT
    return inner, (a.radial + b.radial.mT).sub_(inner, alpha=2)


def _exp(exponent: Tensor) -> Tensor:
    # Products of smaller correlations are subnormal, which slows the processor badly.
    return exponent.clamp(-40, 0).exp_()
