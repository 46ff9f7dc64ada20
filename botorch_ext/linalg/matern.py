"""The Matérn 5/2 correlation, with its gradient in closed form."""

from typing import Any

import torch
from torch import Tensor

from botorch_ext.linalg.derivatives import traced_gradients


def matern52(a: Tensor, b: Tensor) -> Tensor:
    """`(1 + s + s²/3) exp(-s)`, `s = √5 |a - b|`, between the rows of `a` and of `b`.

    The inputs are `... x n x d` and `... x m x d`, already divided by the length scales.
    """
    return _Matern52.apply(a, b)


def matern52_and_slope(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The correlation, without autograd, and `(1 + s) exp(-s)`.

    The correlation's gradient in `a` is `-(5/3) (a - b)` times the second result. Distances come
    from inner products, so the inputs should be centred to keep rounding errors small.
    """
    squared = (a @ b.mT).mul_(-2).add_(a.square().sum(-1, keepdim=True))
    return from_squares(squared.add_(b.square().sum(-1).unsqueeze(-2)).mul_(5))


def from_squares(squared: Tensor) -> tuple[Tensor, Tensor]:
    """`matern52_and_slope` from `s²`, which it overwrites."""
    # Products of correlations further out are subnormal, which slows the processor badly.
    squared.clamp_(0, 80**2)
    s = squared.sqrt()
    decay = s.neg().exp_()
    slope = s.add_(1).mul_(decay)
    return squared.mul_(decay).div_(3).add_(slope), slope


def _traced_matern52(a: Tensor, b: Tensor) -> Tensor:
    squared = 5 * (a.unsqueeze(-2) - b.unsqueeze(-3)).square().sum(-1)
    # The root has no derivative at 0, but the correlation has four, and its series keeps them.
    near = squared < 1e-8
    s = squared.where(~near, 1.0).sqrt()
    series = 1 - squared / 6 + squared.square() / 24
    return torch.where(near, series, (1 + s + squared / 3) * (-s).exp())


class _Matern52(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        centre = b.mean(-2, keepdim=True)
        centred = a - centre, b - centre
        correlation, slope = matern52_and_slope(*centred)
        ctx.save_for_backward(a, b, *centred, slope)
        return correlation

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *given, a, b, slope = ctx.saved_tensors
        if torch.is_grad_enabled():
            return traced_gradients(_traced_matern52, given, grad)
        weights = grad * slope
        grad_a = grad_b = None
        if ctx.needs_input_grad[0]:
            grad_a = 5 / 3 * (weights @ b - weights.sum(-1, keepdim=True) * a)
        if ctx.needs_input_grad[1]:
            grad_b = 5 / 3 * (weights.mT @ a - weights.sum(-2).unsqueeze(-1) * b)
        return grad_a, grad_b
