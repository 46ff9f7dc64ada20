"""Ordinary Kriging with a Matérn 5/2 kernel, arranged for many small queries.

A search asks for a few points at a time, so its cost is the number of tensor operations. Here a
prediction is one step of autograd, and covariances with the sites need no second kernel matrix.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_ext.linalg.cholesky import whiten
from botorch_ext.linalg.derivatives import traced_gradients
from botorch_ext.linalg.kriging import Covariance, KrigingProcess
from botorch_ext.linalg.matern import from_squares
from botorch_ext.linalg.process import Prediction

_NEEDS_NO_JITTER = 1e-8  # noise of at least this share of the process's variance


class MaternKriging(KrigingProcess):
    """`KrigingProcess` for a constant trend and the `kernel` with these parameters."""

    def __init__(
        self,
        kernel: Covariance,
        lengthscale: Tensor,
        variance: Tensor,
        basis: Callable[[Tensor], Tensor],
        X: Tensor,
        y: Tensor,
        noise: Tensor,
    ) -> None:
        super().__init__(kernel, basis, X, y, noise)
        system, self.variance = self.system, variance
        self.centre, self.rate = X.mean(0), 5**0.5 / lengthscale
        self.sites = (X - self.centre) * self.rate
        self.squares = self.sites.square().sum(-1)
        # The mean and the trend's factor are affine in the whitened covariances.
        self.slopes = torch.column_stack([system.residual, -system.Q])
        self.intercepts = torch.cat([system.beta, 1 / system.R[0]])
        self.pull = variance * self.rate / 3
        self._is_noisy = bool(noise.min() > _NEEDS_NO_JITTER * variance)

    def predict(self, X: Tensor, cross: Tensor | None = None) -> Prediction:
        if cross is not None:
            return super().predict(X, cross)
        mean, variance, explained, trend = _Predict.apply(X, self)
        are_sites = X.shape == self.X.shape and not X.requires_grad and torch.equal(X, self.X)
        return Prediction(mean, variance, (self.X if are_sites else X, explained, trend))

    def covariance(self, a: Prediction, b: Prediction) -> Tensor:
        if b.factors[0] is not self.X or not self._is_noisy:
            return super().covariance(a, b)
        # The covariance with a site is that site's weight times its noise.
        (_, explained, trend), (by_explained, by_trend) = a.factors, self._to_sites
        return torch.addcmul(explained @ by_explained, trend, by_trend)

    @cached_property
    def _to_sites(self) -> tuple[Tensor, Tensor]:
        system = self.system
        by_explained = torch.linalg.solve_triangular(system.L, system.noise.diag(), upper=False)
        return by_explained, system.Q[:, 0] @ by_explained


class _Predict(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, process: MaternKriging) -> tuple[Tensor, ...]:
        z = (X.flatten(end_dim=-2) - process.centre).mul_(process.rate)
        squares = torch.addmm(process.squares, z, process.sites.mT, alpha=-2)
        correlation, slope = from_squares(squares.add_((z * z).sum(-1, keepdim=True)))
        explained = whiten(process.system.L, correlation.mul_(process.variance))
        mean, trend = torch.addmm(process.intercepts, explained, process.slopes).unbind(-1)
        variance = torch.addcmul(process.variance, trend, trend)
        variance -= torch.linalg.vecdot(explained, explained)
        ctx.process, ctx.kept = process, (z, slope, explained, trend)
        ctx.save_for_backward(X)
        ctx.set_materialize_grads(False)
        shape = X.shape[:-1]
        return (
            mean.reshape(shape).clone(),
            variance.view(shape),
            explained.reshape(*shape, len(process.sites)),
            trend.reshape(*shape, 1),
        )

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        process, (X,), (z, slope, explained, trend) = ctx.process, ctx.saved_tensors, ctx.kept
        if torch.is_grad_enabled():

            def outputs(X: Tensor) -> list[Tensor]:
                mean, variance, (_, *factors) = KrigingProcess.predict(process, X)
                every = (mean, variance, *factors)
                return [value for value, grad in zip(every, grads, strict=True) if grad is not None]

            return *traced_gradients(outputs, [X], [g for g in grads if g is not None]), None
        by_mean, by_variance, by_explained, by_trend = grads
        zero = trend.new_zeros(len(z))
        by_variance = zero if by_variance is None else by_variance.reshape(-1)
        by_trend = zero if by_trend is None else by_trend.reshape(-1)
        by_ends = [
            zero if by_mean is None else by_mean.reshape(-1),
            by_trend.addcmul(by_variance, trend, value=2),
        ]
        total = torch.stack(by_ends, -1) @ process.slopes.mT
        total.addcmul_(by_variance.unsqueeze(-1), explained, value=-2)
        if by_explained is not None:
            total += by_explained.reshape(total.shape)
        weights = process.system.unwhiten(total.mT).mT.mul_(slope)
        by_z = (weights @ process.sites).addcmul_(weights.sum(-1, keepdim=True), z, value=-1)
        return by_z.mul_(process.pull).view(X.shape), None
