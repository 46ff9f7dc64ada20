"""Second derivatives through functions whose first derivative is written by hand."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def traced_gradients(
    function: Callable[..., Any], inputs: Sequence[Tensor], grad: Tensor | Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """What a `backward` returns for `function(*inputs)`, with a graph of its own.

    Autograd takes a hand-written gradient for a constant, and would give a Hessian of zero. So a
    `backward` calls this when gradients are enabled, which they are only under `create_graph`.
    """
    # Views keep two arguments apart when they are the same tensor.
    views = [tensor.view_as(tensor) for tensor in inputs]
    wanted = [view for view in views if view.requires_grad]
    value = function(*views)
    found = iter(torch.autograd.grad(value, wanted, grad, create_graph=True, allow_unused=True))
    return tuple(next(found) if view.requires_grad else None for view in views)
