"""Choosing a batch by any criterion: among given points, or within a trust region."""

import warnings

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import BadInitialCandidatesWarning, OptimizationWarning, UnsupportedError
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from torch import Tensor

from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region import TrustRegion


def pick_among(criterion: AcquisitionFunction, X: Tensor, q: int) -> Tensor:
    """Up to `q` distinct rows of `X`, each the best when those before it are pending.

    BoTorch's analytic criteria take no pending points, so for those these are the `q` best.
    """
    if _takes_pending(criterion):
        return optimize_acqf_discrete(criterion, min(q, len(X)), X)[0]
    with torch.no_grad():
        return X[criterion(X.unsqueeze(-2)).argsort(descending=True, stable=True)[:q]]


def pick_within(
    criterion: AcquisitionFunction, region: TrustRegion, q: int, rng: np.random.Generator
) -> Tensor:
    """About `q` feasible points of `region`: by gradients in a plain box, and else among draws."""
    if not isinstance(criterion, AcquisitionFunction):
        raise TypeError(
            f"The `criterion` option returned a {type(criterion).__name__}. It must be a function "
            "of `(model, region, maximize)` that returns a BoTorch acquisition function."
        )
    cube, space = region.cube, region.cube.space
    draws = region.sample(max(SETTINGS.raw_samples, 4 * q), rng).unique(dim=0)
    is_box = cube.is_plain and not (space.step.any() or space.polytope or space.feasible)
    is_one_shot = isinstance(criterion, OneShotAcquisitionFunction)
    if not (is_box or is_one_shot):
        return pick_among(criterion, draws, q)
    count = q if _takes_pending(criterion) else 1
    with warnings.catch_warnings():  # a point that is short of a maximum is still worth simulating
        for kind in (OptimizationWarning, BadInitialCandidatesWarning):
            warnings.simplefilter("ignore", kind)
        X, _ = optimize_acqf(
            criterion,
            region.bounds,
            count,
            num_restarts=2,
            raw_samples=SETTINGS.raw_samples,
            options={"maxiter": SETTINGS.criterion_steps},
            sequential=not is_one_shot,
            retry_on_optimization_warning=False,
        )
    U = region.ellipsoid.pulled_in(cube.encode(space.snap(X.detach().cpu().numpy())), cube)
    X = X.new_tensor(cube.decode(cube.admit(U, region.ellipsoid.center)))
    return X if count == q else torch.cat([X, pick_among(criterion, draws, q - 1)])


def _takes_pending(criterion: AcquisitionFunction) -> bool:
    try:
        criterion.set_X_pending(getattr(criterion, "X_pending", None))
    except UnsupportedError:
        return False
    return True
