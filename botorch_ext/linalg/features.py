"""Random features, whose inner products estimate a covariance, and functions drawn from them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# From `... x q x d` points to `... x q x k` features.
FeatureMap = Callable[[Tensor], Tensor]
# From `... x q x d` points to the `... x q` values of a batch of functions. Batches broadcast.
Draws = Callable[[Tensor], Tensor]

_SCALES = (1e-8, 6.0)  # the range of the gamma variable behind a Matérn 5/2 frequency
_FEWEST_CELLS, _MOST_CELLS = 256, 2048  # of a Brownian motion, over the range of the sites
_OUTER_CELLS, _GROWTH = 100, 1.12  # beyond each end, and each one's width over the last one's


def standard_normal(like: Tensor, *shape: int) -> Tensor:
    """Float64 draws on the device of `like`."""
    return torch.randn(shape, dtype=torch.float64, device=like.device)


def normal_draws(shape: torch.Size, variances: Tensor) -> Tensor:
    """`shape x n` independent draws with mean 0 and the `... x n` variances."""
    return variances.double().sqrt() * standard_normal(variances, *shape, variances.shape[-1])


def combine(features: Tensor, coefficients: Tensor) -> Tensor:
    """`... x q x k` features times `... x k` coefficients, without a copy for each batch."""
    return torch.einsum("...qk,...k->...q", features, coefficients)


def linear_draws(features: FeatureMap, X: Tensor, shape: torch.Size) -> Draws:
    """A batch of functions with standard normal coefficients. `X` holds some points."""
    coefficients = standard_normal(X, *shape, features(X[:1]).shape[-1])
    return lambda points: combine(features(points), coefficients)


def waves(X: Tensor, frequencies: Tensor, amplitudes: Tensor) -> Tensor:
    """A sine and a cosine for each of the `k x d` frequencies (Rahimi and Recht, 2007)."""
    angles = X @ frequencies.mT
    return torch.cat([amplitudes * angles.sin(), amplitudes * angles.cos()], -1)


class MaternFeatures:
    """`count` features of the Matérn 5/2 correlation, for points like `X` in length scales.

    A frequency is a normal vector over the root of a Gamma(5/2, 5/2) variable. What the data leave
    uncertain lies in high frequencies, which plain sampling rarely draws. So the gamma variable is
    spread evenly on a log scale, and the amplitudes carry its density.
    """

    def __init__(self, X: Tensor, count: int) -> None:
        k, (low, high) = count // 2, map(math.log, _SCALES)
        steps = torch.arange(k, dtype=torch.float64, device=X.device)
        log_gamma = low + (high - low) * (steps + torch.rand_like(steps)) / k
        self.amplitudes = torch.softmax(2.5 * (log_gamma - log_gamma.exp()), 0).sqrt()
        self.frequencies = standard_normal(X, k, X.shape[-1]) * (-log_gamma / 2).exp()[:, None]

    def __call__(self, X: Tensor) -> Tensor:
        return waves(X, self.frequencies, self.amplitudes)


class BrownianDraws:
    """`count` draws of a random constant plus a `k` times integrated, two-sided Brownian motion.

    The white noise under the motion is constant on cells, which are fine among the `n` values `x`
    and widen beyond them.
    """

    def __init__(self, x: Tensor, k: int, constant: Tensor, rate: Tensor, count: int) -> None:
        cells = min(max(_FEWEST_CELLS, 8 * len(x)), _MOST_CELLS)
        step = (float(x.max() - x.min()) or 1.0) / cells
        inner = x.min() + step * torch.arange(cells + 1, dtype=x.dtype, device=x.device)
        outer = step * x.new_full((_OUTER_CELLS,), _GROWTH).cumprod(0).cumsum(0)
        knots = [inner[0] - outer, inner, inner[-1] + outer, x.new_zeros(1)]
        self.knots = torch.cat(knots).unique()
        self.k, self.side = k, torch.where(self.knots[:-1] >= 0, 1, -1)
        height = (rate / self.knots.diff()).sqrt() / math.factorial(k + 1)
        self.noise = height.unsqueeze(-1) * standard_normal(x, len(height), count)
        self.constant = constant.sqrt() * standard_normal(x, count).sign()

    def __call__(self, x: Tensor) -> Tensor:
        """The `... x count` values at the `...` places `x`."""
        ends = (self.knots[:-1], self.knots[1:])
        left, right = ((self.side * (x.unsqueeze(-1) - u)).relu() ** (self.k + 1) for u in ends)
        return self.constant + (left - right) @ self.noise
