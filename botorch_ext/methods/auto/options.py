"""Checking the options that put a user's own parts into `auto`, before anything is simulated."""

import copy
from collections.abc import Callable
from inspect import signature
from typing import Any

from gpytorch.kernels import Kernel


def check_criterion(make: Any) -> Callable[..., Any] | None:
    """`make`, if it is None or could be called with a model, a region and a direction."""
    try:
        if make is not None:
            signature(make).bind(None, None, True)
    except TypeError:
        raise TypeError(
            "The option `criterion` must be a function of `(model, region, maximize)` that returns "
            "an acquisition function, such as `RegionKnowledgeGradient` or `lambda model, region, "
            f"maximize: UpperConfidenceBound(model, 2.0, maximize=maximize)`, not {make!r:.80}."
        ) from None
    return make


def check_kernel_maker(make: Any, d: int) -> Callable[[int], Kernel] | None:
    """A function that gives a new kernel at each call, if `make` gives one for `d` inputs."""
    if make is None:
        return None
    kernel = make(d) if callable(make) and not isinstance(make, Kernel) else None
    if not isinstance(kernel, Kernel) or kernel.batch_shape:
        raise TypeError(
            "The option `covar_module` must be a function from the number of inputs to a GPyTorch "
            "kernel with no batch shape, such as `lambda d: RBFKernel(ard_num_dims=d)`."
        )
    return lambda _: copy.deepcopy(kernel)
