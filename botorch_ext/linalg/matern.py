"""The Matérn 5/2 correlation, with its gradient in closed form."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def matern52(a: Tensor, b: Tensor) -> Tensor:
    """`(1 + s + s²/3) exp(-s)`, `s = √5 |a - b|`, between the rows of `a` and of `b`.

    The inputs are `... x n x d` and `... x m x d`, already divided by the length scales.
    """
    return _Matern52.apply(a, b)


class _Matern52(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        # Distances come from inner products; centring keeps their rounding error small.
        centre = b.mean(-2, keepdim=True)
        a, b = a - centre, b - centre
        squared = (a @ (-10 * b).mT).add_(5 * a.square().sum(-1, keepdim=True))
        squared.add_(5 * b.square().sum(-1).unsqueeze(-2)).clamp_(min=0)
        s = squared.sqrt()
        # Products of far smaller correlations are subnormal, which slows the processor badly.
        decay = s.clamp(max=80).neg_().exp_()
        slope = s.clamp_(max=80).add_(1).mul_(decay)
        ctx.save_for_backward(a, b, slope)
        return torch.addcmul(slope, squared.clamp_(max=6400), decay, value=1 / 3)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        # d/da = -(5/3) (1 + s) exp(-s) (a - b), which is smooth at a = b.
        a, b, slope = ctx.saved_tensors
        weights = grad * slope
        grad_a = grad_b = None
        if ctx.needs_input_grad[0]:
            grad_a = 5 / 3 * (weights @ b - weights.sum(-1, keepdim=True) * a)
        if ctx.needs_input_grad[1]:
            grad_b = 5 / 3 * (weights.mT @ a - weights.sum(-2).unsqueeze(-1) * b)
        return grad_a, grad_b
