"""A bound on how much better than a model's best site any point could be (Wilson, 2024)."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from botorch.acquisition import PosteriorMean
from botorch.exceptions import UnsupportedError
from botorch.models import MultiTaskGP
from botorch.models.kernels import CategoricalKernel
from botorch.models.model import Model
from botorch.optim.utils import get_X_baseline
from gpytorch.models import ApproximateGP
from torch import Tensor

from botorch_ext.checks import check_confidence, check_flag
from botorch_ext.linalg import paths
from botorch_ext.models.core.reader import Reader
from botorch_ext.models.data import fill_box

_DRAWS, _SPREAD, _NEAR, _ANCHORS = 256, 1024, 256, 192
_FEWEST_SITES, _SITES_A_VARIABLE = 8, 5  # below which a fit says too little to bound anything
_CAUTION = 1.2  # multiplies standard deviations, for length scales that are only estimates
_PENALTY = 30.0  # for breaking a limit by its spread, in units of the objective's
_ROUNDING = 4 * torch.finfo(torch.float32).eps  # of a bound, by which a site on it may miss it
_MOST_SLACK = 0.01  # of the width, for a narrow box far from 0


def optimality_gap(
    model: Model, bounds: Tensor, confidence: float = 0.95, maximize: bool = True
) -> float:
    """By how much, at most, any point within `bounds` beats the model's best site.

    That site is the training point within `bounds` with the best posterior mean. The bound is the
    `confidence` quantile of its regret under posterior draws, each of which is optimised. The draws
    are widened, since the hyperparameters are estimates. The bound is only as right as the model,
    and is infinite with fewer than five sites a variable, or eight in all. If you look again and
    again, raise `confidence` as you go.

    Args:
        model: A fitted model with one output and a Gaussian posterior: ours, or one of BoTorch's
            exact single-task models. Categories must be coded as consecutive whole numbers.
        bounds: The `2 x d` lower and upper bounds.
        confidence: The probability that the bound holds.
        maximize: Whether higher outputs are better.

    Example:
        >>> gap = optimality_gap(model, bounds)
    """
    risk = 1 - check_confidence(confidence)
    sign = -1.0 if check_flag("maximize", maximize) else 1.0
    if any(isinstance(part, MultiTaskGP | ApproximateGP) for part in model.modules()):
        raise UnsupportedError(
            "The gap is measured at a training point, which a multi-task or variational model does "
            "not show. Fit a `SingleTaskGP` or a `StochasticKrigingGP` to the rows of one task."
        )
    if model.num_outputs != 1 or (sites := get_X_baseline(PosteriorMean(model))) is None:
        raise ValueError("`model` must have one output, and training data. Use `subset_output`.")
    if sites.dtype != torch.float64:  # whose rounding would pass for posterior variance
        model, sites = copy.deepcopy(model).double(), sites.double()
    loss = Reader.of_posterior(model).times(sign)
    bounds = torch.as_tensor(bounds, dtype=sites.dtype, device=sites.device)
    if (
        bounds.shape != (2, sites.shape[-1])
        or not bounds.isfinite().all()
        or (bounds[0] > bounds[1]).any()
    ):
        raise ValueError(
            f"`bounds` must be 2 x {sites.shape[-1]}, finite, and have the lower ones first, not "
            f"{bounds.tolist()}."
        )
    sites = sites.reshape(-1, sites.shape[-1]).unique(dim=0)
    is_category = _categorical_columns(model, sites)
    width, slack = bounds[1] - bounds[0], _ROUNDING * bounds.abs().amax(0)
    slack = slack.where(width == 0, slack.minimum(_MOST_SLACK * width))
    sites = sites[((bounds[0] - slack <= sites) & (sites <= bounds[1] + slack)).all(-1)]
    if not len(sites):
        return math.inf
    with torch.no_grad():
        best = sites[loss.predict(sites).mean.argmin()]
    bounds = torch.stack([bounds[0].ceil(), bounds[1].floor()]).where(is_category, bounds)

    def admit(X: Tensor) -> Tensor:
        return X.round().where(is_category, X).clamp(*bounds)

    margin = is_category / 2  # gives the first and last categories their full share
    spread = admit(fill_box(bounds[0] - margin, bounds[1] + margin, _SPREAD))
    return gap_at(best, [loss], sites, spread, bounds, admit, risk)


def _categorical_columns(model: Model, sites: Tensor) -> Tensor:
    """Whether a `CategoricalKernel` reads each column of the `n x d` sites."""
    is_category, inputs = torch.zeros_like(sites[0], dtype=torch.bool), sites
    for part in model.modules():
        if isinstance(part, Model):
            inputs = part.transform_inputs(inputs)
        if isinstance(part, CategoricalKernel):
            columns = slice(None) if part.active_dims is None else part.active_dims
            if inputs.shape != sites.shape or (sites[:, columns] % 1).any():
                raise UnsupportedError(
                    "The gap needs each categorical variable as one column of `train_X`, coded 0, "
                    "1, 2 and so on. Recode it, and leave it out of any `input_transform`."
                )
            is_category[columns] = True
    return is_category


@torch.no_grad()
def gap_at(
    x: Tensor,
    losses: Sequence[Reader],
    sites: Tensor,
    spread: Tensor,
    bounds: Tensor,
    admit: Callable[[Tensor], Tensor],
    risk: float,
) -> float:
    """The bound at `x`, which the true gap exceeds with a chance of `risk`.

    Args:
        x: The point.
        losses: The objective, and then what must not be positive.
        sites: The distinct points with data.
        spread: Points that cover the space.
        bounds: Its corners.
        admit: Moves points into it.
        risk: One less the confidence.
    """
    rng, width = np.random.default_rng(0), bounds[1] - bounds[0]
    d = max(1, int((width > 0).sum()))
    if len(sites) < min(max(_FEWEST_SITES, _SITES_A_VARIABLE * d), len(spread)):
        return math.inf
    steps = 10 ** rng.uniform(-2.5, -0.5, (_NEAR, 1)) * rng.standard_normal((_NEAR, len(x)))
    pool = torch.cat([sites, spread, admit(x + width * x.new_tensor(steps))]).unique(dim=0)
    found = [loss.predict(pool) for loss in losses]
    scales = [
        float(own.mean.std(correction=0) + own.variance.mean().sqrt()) or 1.0 for own in found
    ]
    penalties = [_PENALTY * scales[0] / scale for scale in scales[1:]]
    # Each hyperparameter takes its share of the sites.
    widths = x.new_tensor(_CAUTION * paths.widths_for(_DRAWS, risk, 1 + len(sites) / (d + 1), rng))
    ground = paths.Ground(width.diag() / 4, bounds, lambda X: (admit(X), X[:, 0].isfinite()))
    regrets = paths.regrets(losses, penalties, x, pool, widths, ground, _ANCHORS, rng)[0]
    return paths.bound(regrets.cpu().numpy(), risk)
