"""Generalised least squares under a covariance of low rank plus independent blocks.

The model is `y = Φ u + μ + e`, with `u` standard normal, a flat prior on `μ`, and `e` independent
between blocks. With `F = [Φ, 1]`, all that couples the blocks is the small precision matrix
`P = diag(1, …, 1, 0) + Σ_k F_kᵀ K_k⁻¹ F_k` of `β = (u, μ)`: Meng (2017), equation (3.17).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_ext.linalg.cholesky import stable_cholesky, whiten
from botorch_ext.linalg.derivatives import traced_gradients


class Block:
    """One block's covariance `K + diag(noise)`, factored, with `F` and `y` whitened by it."""

    def __init__(self, K: Tensor, noise: Tensor, F: Tensor, y: Tensor) -> None:
        total = K.clone()
        total.diagonal().add_(noise)
        self.L = stable_cholesky(total, K.diagonal().mean() + noise.min())
        whitened = whiten(self.L, torch.column_stack([F, y]).mT).mT
        self.F, self.y = whitened[:, :-1], whitened[:, -1]

    def moments(self) -> tuple[Tensor, Tensor]:
        """What the block adds to `P` and to `P β`."""
        return self.F.mT @ self.F, self.y @ self.F


class BlockSystem:
    """The blocks solved together.

    Attributes:
        L: The lower factor of `P`.
        beta: The posterior mean of `(u, μ)`.
        residuals: Each block's `y - F β`, whitened.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        P, target = blocks[0].moments()
        for block in blocks[1:]:
            more = block.moments()
            P, target = P.add_(more[0]), target.add_(more[1])
        P.diagonal()[:-1].add_(1)
        # Exact data make some entries huge, so the jitter must follow each one's own size.
        size = P.diagonal().sqrt()
        self.L = size[:, None] * stable_cholesky(P / size / size[:, None], size.new_ones(()))
        self.beta = torch.cholesky_solve(target[:, None], self.L)[:, 0]
        self.residuals = [block.y - block.F @ self.beta for block in blocks]

    def negative_log_likelihood(self) -> Tensor:
        """The restricted likelihood, with the constants of `KrigingSystem`'s."""
        residual = torch.cat([*self.residuals, self.beta[:-1]])
        pivots = torch.cat([self.L.diagonal(), *(block.L.diagonal() for block in self.blocks)])
        n = len(pivots) - len(self.L)
        constant = (n - 1) * math.log(2 * math.pi) - math.log(n)
        return pivots.log().sum() + (residual @ residual + constant) / 2

    def precisions(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each block: its part of the restricted precision `Ξ`, of `Ξ y`, and of `K⁻¹F P⁻¹`."""
        covariance = torch.cholesky_inverse(self.L)
        for block, residual in zip(self.blocks, self.residuals, strict=True):
            columns = torch.column_stack([block.F, residual])
            solved = torch.linalg.solve_triangular(block.L.mT, columns, upper=True)
            gain = solved[:, :-1] @ covariance
            precision = torch.cholesky_inverse(block.L).mT.addmm_(gain, solved[:, :-1].mT, alpha=-1)
            yield precision, solved[:, -1], gain


def negative_log_likelihood(Ks: Sequence[Tensor], noise: Tensor, F: Tensor, y: Tensor) -> Tensor:
    """The loss to fit by, for rows in the order of the blocks `Ks`. Gradients are closed-form."""
    return _NegativeLogLikelihood.apply(noise, F, y, *Ks)


def _system(noise: Tensor, F: Tensor, y: Tensor, *Ks: Tensor) -> BlockSystem:
    sizes = [len(K) for K in Ks]
    parts = zip(Ks, noise.split(sizes), F.split(sizes), y.split(sizes), strict=True)
    return BlockSystem([Block(*part) for part in parts])


class _NegativeLogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.system = _system(*inputs)
        ctx.save_for_backward(*inputs)
        return ctx.system.negative_log_likelihood()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return traced_gradients(
                lambda *inputs: _system(*inputs).negative_log_likelihood(), ctx.saved_tensors, grad
            )
        grad_Ks, grad_F, half = [], [], grad / 2
        for precision, alpha, gain in ctx.system.precisions():
            grad_Ks.append(precision.addr_(alpha, alpha, alpha=-1).mul_(half))
            grad_F.append(gain.addr_(alpha, ctx.system.beta, alpha=-1).mul_(grad))
        return torch.cat([K.diagonal() for K in grad_Ks]), torch.cat(grad_F), None, *grad_Ks


def solve_diagonal(noise: Tensor, F: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The loss, less its constant, and `β`, when every block is a single row."""
    weighted = F / noise[:, None]
    prior = torch.cat([F.new_ones(F.shape[-1] - 1), F.new_zeros(1)])
    L = torch.linalg.cholesky(weighted.mT @ F + prior.diag())
    # The loss is stationary in β, so no gradient need pass through it.
    beta = torch.cholesky_solve((y @ weighted)[:, None], L)[:, 0].detach()
    squares = ((y - F @ beta).square() / noise).sum() + beta[:-1].square().sum()
    return L.diagonal().log().sum() + (noise.log().sum() + squares) / 2, beta
