"""Minimising a loss over a GPyTorch module's parameters."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch import Module
from gpytorch.constraints import GreaterThan
from gpytorch.priors import NormalPrior
from scipy.optimize import Bounds, OptimizeResult, minimize
from torch import Tensor

from botorch_ext.linalg.threads import blas
from botorch_ext.models.fit.newton import descend

Start = Mapping[Tensor, Tensor]

# Rounding often ends a line search at a minimum. With no slope above this, that is no failure.
_FLAT = 0.1


class RawPrior(NormalPrior):
    """A normal prior on a raw parameter, as opposed to one on its value."""


class LogScale(GreaterThan):
    """The constraint `value = floor + exp(raw)`."""

    def __init__(self, floor: Tensor) -> None:
        super().__init__(0.0, transform=torch.exp, inv_transform=torch.log)
        # Set here because the constructor above would round them to float32.
        self.lower_bound, self.upper_bound = floor.clone(), floor.new_tensor(math.inf)


def put_on_log_scale(
    module: Module, name: str, typical: Tensor, spread: float, floor: Tensor
) -> None:
    """Make `module`'s parameter `name` equal `floor + exp(raw)`, with a normal prior on `raw`.

    The prior is centred on `log(typical)`, where the parameter also starts.
    """
    raw = f"raw_{name}"
    module.register_constraint(raw, LogScale(floor))
    centre = typical.log()
    prior = RawPrior(centre, torch.full_like(centre, spread), validate_args=False)
    module.register_prior(f"{name}_prior", prior, partial(_get, raw), partial(_set, raw))
    _set(raw, module, centre)


def add_on_log_scale(
    module: Module, name: str, typical: Tensor, spread: float, floor: Tensor
) -> None:
    """`put_on_log_scale` for a parameter that `module` does not have yet."""
    module.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros_like(typical)))
    put_on_log_scale(module, name, typical, spread, floor)


def _get(name: str, module: Module) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Module, value: Tensor) -> None:
    with torch.no_grad():
        raw = getattr(module, name)
        raw.copy_(value.reshape(raw.shape))


def with_priors(module: Module, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """`loss` minus the log density of every prior that is registered under `module`."""
    priors = [(owner, prior, value) for _, owner, prior, value, _ in module.named_priors()]
    return lambda: loss() - sum(prior.log_prob(value(m)).sum() for m, prior, value in priors)


def minimize_loss(
    module: Module,
    loss: Callable[[], Tensor],
    starts: Iterable[Start] = (),
    options: Mapping[str, Any] | None = None,
    timeout_sec: float | None = None,
    only: Collection[Tensor] | None = None,
    try_starts: bool = True,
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
        try_starts: False ignores `starts`, as a restart from random values must.

    Returns:
        The lowest loss.
    """
    named, limits = get_parameters_and_bounds(module, requires_grad=True)
    named = {k: p for k, p in named.items() if only is None or any(p is q for q in only)}
    if not named:
        return float(loss())
    parameters = list(named.values())

    def objective(x: np.ndarray, gradient: bool) -> tuple[float, np.ndarray | None]:
        _load(parameters, x)
        with torch.set_grad_enabled(gradient):
            value = loss()
        if not gradient:
            return value.item(), None
        return value.item(), flatten(torch.autograd.grad(value, parameters, materialize_grads=True))

    def side(i: int, default: float) -> np.ndarray:
        given = (limits.get(name, (None, None))[i] for name in named)
        return flatten(
            torch.zeros_like(p) + (default if limit is None else limit)
            for p, limit in zip(parameters, given, strict=True)
        )

    bounds = Bounds(side(0, -math.inf), side(1, math.inf))
    return search(parameters, objective, starts if try_starts else (), options, timeout_sec, bounds)


def search(
    parameters: Sequence[Tensor],
    objective: Callable[[np.ndarray, bool], tuple[float, np.ndarray | None]],
    starts: Iterable[Start] = (),
    options: Mapping[str, Any] | None = None,
    timeout_sec: float | None = None,
    bounds: Bounds | None = None,
    curvature: Callable[[], np.ndarray] | None = None,
    gtol: float = 1e-4,
) -> float:
    """`minimize_loss` for an `objective` of the flattened `parameters` that has its own gradient.

    Its second argument says whether the gradient is wanted. `curvature` gives a near-Hessian at the
    last point with a gradient. Newton's method then goes first, and L-BFGS-B only if that stalls.
    `options` are L-BFGS-B's, so with any it does all the work; `gtol` is the default of that one.
    If L-BFGS-B fails short of a minimum, there is an `OptimizationWarning`.
    """
    candidates = [flatten(start.get(p, p) for p in parameters) for start in ({}, *starts)]
    lowest, best, has_slope = math.inf, candidates[0], False
    deadline = time.monotonic() + (math.inf if timeout_sec is None else timeout_sec)

    def evaluate(x: np.ndarray, with_gradient: bool = True) -> tuple[float, np.ndarray | None]:
        nonlocal lowest, best, has_slope
        with contextlib.suppress(torch.linalg.LinAlgError):
            value, gradient = objective(x, with_gradient)
            if math.isfinite(value) and (gradient is None or np.isfinite(gradient).all()):
                has_slope |= gradient is not None
                if value < lowest:
                    lowest, best = value, x.copy()
                return value, gradient
        # A finite penalty makes the line search step back; infinity would end it.
        return lowest + 100 + abs(lowest), np.zeros_like(x)

    def check_time(intermediate_result: OptimizeResult) -> None:
        if time.monotonic() > deadline:
            raise StopIteration

    try:
        # SciPy's idle BLAS threads would spin on the cores that torch needs.
        with blas().limit(limits=1):
            for x in candidates:
                evaluate(x, with_gradient=False)
            if lowest == math.inf:
                raise ModelFittingError(
                    "The likelihood is not finite at any starting point. Check the kernel's "
                    "parameters, and keep the default transforms unless the data are scaled."
                )
            with contextlib.suppress(np.linalg.LinAlgError):
                if curvature and not options and descend(evaluate, curvature, best, deadline):
                    return lowest
            found = minimize(
                evaluate,
                best,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=check_time,
                options={"maxiter": 200, "maxcor": 20, "gtol": gtol, **(options or {})},
            )
            if not has_slope:
                raise ModelFittingError(
                    "The likelihood's gradient is not finite at the starting point. Check that the "
                    "kernel can be differentiated where two points coincide."
                )
            # Status 1 is a limit on the work, which is a failure unless the caller has set it.
            is_limited = not {"maxiter", "maxfun"}.isdisjoint(options or ())
            if found.status == 2 or (found.status == 1 and not is_limited):
                _warn_unless_flat(found.message, best, evaluate(best)[1], bounds or Bounds())
    finally:
        _load(parameters, best)
    return lowest


def _warn_unless_flat(reason: str, x: np.ndarray, gradient: Any, bounds: Bounds) -> None:
    slope = np.abs(np.clip(x - gradient, bounds.lb, bounds.ub) - x).max()
    if slope > _FLAT:
        warnings.warn(
            f"The fit did not converge: L-BFGS-B ended with {reason.strip(': ')!r} where the loss "
            f"still has a slope of {slope:.3g}. The model keeps the best parameters that were "
            "seen. Fit again with `max_attempts=5`, and check any kernel or transform of your own.",
            OptimizationWarning,
            stacklevel=1,
        )


def flatten(tensors: Iterable[Tensor]) -> np.ndarray:
    """The tensors' entries as one float64 vector."""
    return torch.cat([t.detach().reshape(-1) for t in tensors]).double().cpu().numpy()


def _load(parameters: Sequence[Tensor], x: np.ndarray) -> None:
    pieces = parameters[0].new_tensor(x).split([p.numel() for p in parameters])
    with torch.no_grad():
        for parameter, values in zip(parameters, pieces, strict=True):
            parameter.copy_(values.view_as(parameter))
