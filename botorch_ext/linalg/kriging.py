"""Dense universal Kriging: Mehdad and Kleijnen (2018), equations (15), (19) and (20)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from botorch_ext.linalg.cholesky import stable_cholesky, whiten
from botorch_ext.linalg.derivatives import traced_gradients
from botorch_ext.linalg.process import Prediction

# Added while fitting, relative to the prior variance, so that the likelihood of noise-free data
# does not jump where the factorisation starts to need jitter.
FITTING_NUGGET = 1e-10


class KrigingSystem:
    """The factored system for `y = F β + process + noise`, with β by generalised least squares.

    Args:
        K: The `n x n` covariance of the process at the sites.
        noise: The `n` variances of the errors in `y`.
        F: The `n x p` trend basis at the sites, of full column rank.
        y: The `n` observations.
    """

    def __init__(self, K: Tensor, noise: Tensor, F: Tensor, y: Tensor) -> None:
        self.noise, self.F, self.y = noise, F, y
        total = K.clone()
        total.diagonal().add_(noise)
        self.L = stable_cholesky(total, K.diagonal().mean())
        whitened = whiten(self.L, torch.cat([F.mT, y.unsqueeze(0)]))
        self.Q, self.R = torch.linalg.qr(whitened[:-1].mT)
        projection = whitened[-1] @ self.Q
        self.beta = torch.linalg.solve_triangular(self.R, projection[:, None], upper=True)[:, 0]
        self.residual = whitened[-1] - self.Q @ projection

    def weights(self) -> Tensor:
        """`α = Σ⁻¹ (y - F β)`, where `Σ = K + diag(noise)`: the mean is `f(x)ᵀβ + k(x)ᵀα`."""
        return self.unwhiten(self.residual[:, None])[:, 0]

    def precision(self, restricted: bool = True) -> Tensor:
        """`Σ⁻¹`, or if `restricted` the `Ξ = Σ⁻¹ - Σ⁻¹F (FᵀΣ⁻¹F)⁻¹ FᵀΣ⁻¹` of equation (15)."""
        inverse = torch.cholesky_inverse(self.L).mT
        if not restricted:
            return inverse
        trend = self.unwhiten(self.Q)
        return inverse.addmm_(trend, trend.mT, alpha=-1)

    def negative_log_likelihood(self, restricted: bool) -> Tensor:
        """Equation (15) if `restricted`, and otherwise the ordinary likelihood at the best β."""
        n, p = self.F.shape
        value = self.L.diagonal().log().sum() + self.residual @ self.residual / 2
        if not restricted:
            return value + n / 2 * math.log(2 * math.pi)
        gram = self.F.mT @ self.F
        log_gram = gram[0, 0].log() if p == 1 else torch.logdet(gram)  # the usual case, and quicker
        value = value + self.R.diagonal().abs().log().sum() - log_gram / 2
        return value + (n - p) / 2 * math.log(2 * math.pi)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The process's mean and variance at each site without its observation (Dubrule, 1983).

        The variance is infinite where the other sites cannot determine the trend.
        """
        diagonal = self.precision().diagonal()
        leverage = torch.linalg.qr(self.F).Q.square().sum(-1)
        determined = leverage < 1 - 1e-10
        mean = torch.where(determined, self.y - self.weights() / diagonal, self.y)
        return mean, torch.where(determined, (1 / diagonal - self.noise).clamp_min(0), math.inf)

    def unwhiten(self, columns: Tensor) -> Tensor:
        """`L⁻ᵀ` times the columns."""
        return torch.linalg.solve_triangular(self.L.mT, columns, upper=True)


def negative_log_likelihood(
    K: Tensor,
    noise: Tensor,
    F: Tensor,
    y: Tensor,
    restricted: bool = True,
    nugget: float = FITTING_NUGGET,
) -> Tensor:
    """The loss to fit by, differentiable in `K`, `noise` and `F` at the cost of one inverse."""
    return _NegativeLogLikelihood.apply(K, noise, F, y, restricted, nugget)


def _with_nugget(nugget: float, K: Tensor, noise: Tensor, F: Tensor, y: Tensor) -> KrigingSystem:
    return KrigingSystem(K, noise + nugget * K.diagonal().mean(), F, y)


class _NegativeLogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, K: Tensor, noise: Tensor, F: Tensor, y: Tensor, reml: bool, nugget: float
    ) -> Tensor:
        ctx.system = _with_nugget(nugget, K, noise, F, y)
        ctx.reml, ctx.nugget = reml, nugget
        ctx.save_for_backward(K, noise, F, y)
        return ctx.system.negative_log_likelihood(reml)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():

            def loss(*inputs: Tensor) -> Tensor:
                return _with_nugget(ctx.nugget, *inputs).negative_log_likelihood(ctx.reml)

            return *traced_gradients(loss, ctx.saved_tensors, grad), None, None
        system = ctx.system
        alpha = system.weights()
        grad_K = system.precision(ctx.reml).addr_(alpha, alpha, alpha=-1).mul_(grad / 2)
        grad_noise = grad_K.diagonal().clone()
        grad_K.diagonal().add_(ctx.nugget * grad_noise.mean())
        grad_F = None
        if ctx.needs_input_grad[2]:
            grad_F = -torch.outer(alpha, system.beta)
            if ctx.reml:
                grad_F += system.unwhiten(system.Q) @ torch.linalg.inv(system.R).mT
                grad_F -= torch.linalg.pinv(system.F).mT
            grad_F *= grad
        return grad_K, grad_noise, grad_F, grad * alpha, None, None


def constant_trend(X: Tensor) -> Tensor:
    """The basis of ordinary Kriging at `... x n x d` points."""
    return torch.ones_like(X[..., :1])


class Covariance(Protocol):
    """A prior covariance function. See `MultiScale` for the shortcuts that one may offer."""

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The `... x q_a x q_b` covariances between the rows of `a` and of `b`."""

    def diagonal(self, X: Tensor) -> Tensor:
        """The `... x q` variances at the rows of `X`."""


class KrigingProcess:
    """The Kriging posterior, with the trend's uncertainty in its covariance.

    `K` is the kernel at the sites, if it is at hand, and `shared` that of errors which correlate.
    """

    def __init__(
        self,
        kernel: Covariance,
        basis: Callable[[Tensor], Tensor],
        X: Tensor,
        y: Tensor,
        noise: Tensor,
        K: Tensor | None = None,
        shared: Tensor | None = None,
    ) -> None:
        self.kernel, self.basis, self.X = kernel, basis, X
        self._prepare: Callable[[Tensor], Any] = getattr(kernel, "prepare", lambda X: X)
        sites = self._sites = self._prepare(X)
        K = kernel(sites, sites) if K is None else K
        self.system = KrigingSystem(K if shared is None else K + shared, noise, basis(X), y)

    def mean(self, X: Tensor) -> Tensor:
        """The means alone at `n x d` points, which need no solve."""
        return self.basis(X) @ self.system.beta + self._deviation(X)

    @cached_property
    def _deviation(self) -> Callable[[Tensor], Tensor]:
        weights = self.system.weights()
        if hasattr(self.kernel, "combination"):
            return self.kernel.combination(self._sites, weights)
        return lambda X: self.kernel(X, self.X) @ weights

    def predict(self, X: Tensor, cross: Tensor | None = None) -> Prediction:
        """`cross` adds to the prior covariances of the predicted values with `y`."""
        system, f, X = self.system, self.basis(X), self._prepare(X)
        prior = self.kernel(X, self._sites)
        explained = whiten(system.L, prior if cross is None else prior + cross)
        trend = whiten(system.R.mT, f) - explained @ system.Q
        mean = f @ system.beta + explained @ system.residual
        variance = self.kernel.diagonal(X) - explained.square().sum(-1) + trend.square().sum(-1)
        return Prediction(mean, variance, (X, explained, trend))

    def weights(self, at: Prediction) -> Tensor:
        _, explained, trend = at.factors
        whitened = explained + trend @ self.system.Q.mT
        return self.system.unwhiten(whitened.flatten(end_dim=-2).mT).mT.reshape(whitened.shape)

    def without_groups(self, X: Tensor, groups: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The mean and variance at each row of `X` without the observations in its group."""
        at_X, precision = self.predict(X), self.system.precision()
        (mean, variance, _), weights = at_X, self.weights(at_X)
        alpha, changes = self.system.weights(), []
        for own, group in zip(weights, groups, strict=True):
            lost = torch.linalg.pinv(precision[group][:, group], hermitian=True) @ own[group]
            changes.append(torch.stack([lost @ alpha[group], lost @ own[group]]))
        return mean - torch.stack(changes)[:, 0], variance + torch.stack(changes)[:, 1]

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        (a_X, a_explained, a_trend), (b_X, b_explained, b_trend) = a.factors, b.factors
        return self.kernel(a_X, b_X) - a_explained @ b_explained.mT + a_trend @ b_trend.mT
