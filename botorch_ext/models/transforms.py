"""Default input and outcome transforms, and moving pooled data through an outcome transform."""

import math
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform, Normalize
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_ext.models.data import Rows, check_finite, input_scale, output_scale


def prepare_input_transform(transform: Any, X: Tensor) -> InputTransform | None:
    """The transform to use, in eval mode, with whatever it learns from the sites `X` learnt."""
    if transform is None:
        return None
    if transform is DEFAULT:
        # Explicit bounds, because `Normalize` treats a learnt range below 1e-8 as no range.
        low = X.amin(0)
        return Normalize(X.shape[-1], bounds=torch.stack([low, low + input_scale(X)])).eval()
    if not isinstance(transform, InputTransform):
        raise TypeError("`input_transform` must be a BoTorch InputTransform, DEFAULT or None.")
    if transform.is_one_to_many:
        raise UnsupportedError(
            "`input_transform` turns one point into many, which this model does not support. "
            "Perturb the inputs inside the simulator, or use `SingleTaskGP`."
        )
    with torch.no_grad():
        transform.to(X)(X)
    return transform.eval()


def prepare_outcome_transform(transform: Any, rows: Rows, sites: Rows) -> OutcomeTransform | None:
    """The transform to use, in eval mode. `Standardize` learns from the sites, not the rows."""
    if transform is None:
        return None
    if transform is DEFAULT:
        transform = Standardize(m=1, min_stdv=0.0)
    if not isinstance(transform, OutcomeTransform):
        raise TypeError("`outcome_transform` must be a BoTorch OutcomeTransform, DEFAULT or None.")
    if type(transform) is Standardize:
        # Two values that have the wanted mean and standard deviation.
        pair = sites.mean.new_tensor([[-1.0], [1.0]]) / math.sqrt(2)
        transform((sites.mean.mean() + output_scale(sites) * pair).to(rows.mean))
    elif (rows.size > 1).any():
        raise UnsupportedError(
            "A summary cannot pass through this `outcome_transform`, because the mean of "
            "transformed outputs is not the transformed mean. Give the raw rows instead."
        )
    else:
        transform(rows.mean.unsqueeze(-1), X=rows.X)
    return transform.to(rows.X.device).eval()


def affine_map(transform: OutcomeTransform | None) -> tuple[Any, Any] | None:
    """`(shift, scale)` with `user's y = shift + scale * model's y`, or None if there is none."""
    if transform is None:
        return 0.0, 1.0
    if type(transform) is Standardize:
        return transform.means.double().squeeze(), transform.stdvs.double().squeeze()
    return None


def transform_rows(transform: OutcomeTransform | None, rows: Rows) -> Rows:
    """`rows` with their outputs in the model's units, in float64."""
    if (affine := affine_map(transform)) is not None:
        (shift, scale), (X, mean, size, spread, known) = affine, rows.map(Tensor.double)
        return Rows(X, (mean - shift) / scale, size, spread / scale**2, known / scale**2)
    assert transform is not None
    known_Y = None if rows.known.isnan().all() else rows.known.unsqueeze(-1)
    Y, known_Y = transform(rows.mean.unsqueeze(-1), known_Y, X=rows.X)
    check_finite("outcome_transform(train_Y)", Y)
    known = rows.known if known_Y is None else known_Y[..., 0]
    return rows._replace(mean=Y[..., 0], known=known).map(Tensor.double)
