"""Minimising a loss over a GPyTorch module's parameters."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch import Module
from gpytorch.constraints import GreaterThan
from gpytorch.priors import NormalPrior
from scipy.optimize import Bounds, OptimizeResult, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

Start = Mapping[Tensor, Tensor]


def put_on_log_scale(
    module: Module, name: str, typical: Tensor, spread: float, floor: Tensor
) -> None:
    """Make `module`'s parameter `name` equal `floor + exp(raw)`, with a normal prior on `raw`.

    The prior is centred on `log(typical)`, where the parameter also starts.
    """
    raw = f"raw_{name}"
    constraint = GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log).to(typical)
    constraint.lower_bound = floor.clone()  # the constructor would round it to float32
    module.register_constraint(raw, constraint)
    centre = typical.log()
    prior = NormalPrior(centre, torch.full_like(centre, spread), validate_args=False)
    module.register_prior(f"{name}_prior", prior, partial(_get, raw), partial(_set, raw))
    _set(raw, module, centre)


def _get(name: str, module: Module) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Module, value: Tensor) -> None:
    with torch.no_grad():
        getattr(module, name).copy_(value)


def with_priors(module: Module, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """`loss` minus the log density of every prior that is registered under `module`."""
    priors = [(owner, prior, value) for _, owner, prior, value, _ in module.named_priors()]
    return lambda: loss() - sum(prior.log_prob(value(m)).sum() for m, prior, value in priors)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def minimize_loss(
    module: Module,
    loss: Callable[[], Tensor],
    starts: Iterable[Start] = (),
    options: Mapping[str, Any] | None = None,
    timeout_sec: float | None = None,
    only: Collection[Tensor] | None = None,
) -> float:
    """Run L-BFGS-B on `module`'s trainable parameters, and leave them at the best point seen.

    Args:
        module: Owns the parameters and their constraints.
        loss: Computes the loss at the parameters' present values.
        starts: Other raw values for some parameters. The search begins at the best of these and
            the present values.
        options: Options for SciPy's L-BFGS-B.
        timeout_sec: Stop at the first iteration that ends after this time.
        only: Restrict the search to these parameters.

    Returns:
        The lowest loss.
    """
    named, limits = get_parameters_and_bounds(module, requires_grad=True)
    named = {k: p for k, p in named.items() if only is None or any(p is q for q in only)}
    if not named:
        return float(loss())
    parameters = list(named.values())
    sizes = [p.numel() for p in parameters]
    lowest, best = math.inf, _flatten(parameters)

    def load(x: np.ndarray) -> None:
        with torch.no_grad():
            for p, values in zip(parameters, parameters[0].new_tensor(x).split(sizes), strict=True):
                p.copy_(values.view_as(p))

    def evaluate(x: np.ndarray) -> Tensor | None:
        nonlocal lowest, best
        load(x)
        try:
            value = loss()
        except torch.linalg.LinAlgError:
            return None
        if not math.isfinite(number := value.item()):
            return None
        if number < lowest:
            lowest, best = number, x.copy()
        return value

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        if (value := evaluate(x)) is not None:
            gradient = _flatten(torch.autograd.grad(value, parameters, materialize_grads=True))
            if np.isfinite(gradient).all():
                return value.item(), gradient
        # A finite penalty makes the line search step back; infinity would end it.
        return lowest + 100 + abs(lowest), np.zeros_like(x)

    deadline = time.monotonic() + (math.inf if timeout_sec is None else timeout_sec)

    def check_time(intermediate_result: OptimizeResult) -> None:
        if time.monotonic() > deadline:
            raise StopIteration

    def side(i: int, default: float) -> np.ndarray:
        given = (limits.get(name, (None, None))[i] for name in named)
        return _flatten(
            torch.zeros_like(p) + (default if limit is None else limit)
            for p, limit in zip(parameters, given, strict=True)
        )

    candidates = [_flatten(start.get(p, p) for p in parameters) for start in ({}, *starts)]
    try:
        with torch.no_grad():
            for x in candidates:
                evaluate(x)
        if lowest == math.inf:
            raise ModelFittingError(
                "The likelihood is not finite at any starting point. Check the kernel's "
                "parameters, and keep the default transforms unless the data are scaled already."
            )
        # SciPy's idle BLAS threads would spin on the cores that torch needs.
        with torch.enable_grad(), _thread_pools().limit(limits=1, user_api="blas"):
            minimize(
                objective,
                best,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(side(0, -math.inf), side(1, math.inf)),
                callback=check_time,
                options={"maxiter": 200, "maxcor": 20, "gtol": 1e-4, **(options or {})},
            )
    finally:
        load(best)
    return lowest


def _flatten(tensors: Iterable[Tensor]) -> np.ndarray:
    return torch.cat([t.detach().reshape(-1) for t in tensors]).double().cpu().numpy()
