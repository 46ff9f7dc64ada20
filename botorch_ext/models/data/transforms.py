"""Default input and outcome transforms, and moving pooled data through an outcome transform."""

import math
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Normalize
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from torch import Tensor

from botorch_ext.models.data import Rows, check_finite, input_scale, output_scale


class UnitCube(Normalize):
    """The default scaling, which only the solver sees.

    A default `SingleTaskGP` has no input transform, so its callers pass raw points to `model(X)`
    and take `train_inputs` for raw. To them this is the identity.
    """

    def __init__(self, X: Tensor) -> None:
        # Explicit bounds, because `Normalize` treats a learnt range below 1e-8 as no range.
        low = X.amin(0)
        bounds = torch.stack([low, low + input_scale(X)])
        super().__init__(X.shape[-1], bounds=bounds)

    def scale(self, X: Tensor) -> Tensor:
        """`X` with the sites' range as the unit cube."""
        return (X - self._offset) / self._coefficient

    def transform(self, X: Tensor) -> Tensor:
        return X

    def untransform(self, X: Tensor) -> Tensor:
        return X


class SolverOnly(InputTransform, torch.nn.Module):
    """Another default, `inner`, that only the solver sees."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, inner: InputTransform) -> None:
        super().__init__()
        self.inner = inner

    def scale(self, X: Tensor) -> Tensor:
        return self.inner.transform(X)

    def transform(self, X: Tensor) -> Tensor:
        return X


def prepare_input_transform(transform: Any, X: Tensor) -> InputTransform | None:
    """The transform to use, in eval mode, with whatever it learns from the sites `X` learnt."""
    if transform is None:
        return None
    if transform is DEFAULT:
        return UnitCube(X).eval()
    if not isinstance(transform, InputTransform):
        raise TypeError("`input_transform` must be a BoTorch InputTransform, DEFAULT or None.")
    with torch.no_grad():
        transform.to(X)
        if transform.is_one_to_many:
            transform.train()  # in eval mode it would multiply the sites
        shape = transform(X).shape
    if shape[:-1] != X.shape[:-1]:
        raise UnsupportedError(
            f"`input_transform` turns {len(X)} sites into shape {tuple(shape)}, but each needs one "
            "place. Give it no batch shape, and `transform_on_train=False` if it is one-to-many."
        )
    return transform.eval()


def to_solver(transform: InputTransform | None, X: Tensor, are_sites: bool = False) -> Tensor:
    """Points in the user's units as a solver takes them, one for one."""
    for step in _steps(transform):
        if isinstance(step, UnitCube | SolverOnly):
            X = step.scale(X)
        elif not step.is_one_to_many:
            X = step.preprocess_transform(X) if are_sites else step(X)
    return X


def from_solver(transform: InputTransform | None, X: Tensor) -> Tensor:
    """The inverse of `to_solver`."""
    for step in reversed(_steps(transform)):
        if isinstance(step, UnitCube):
            X = step.offset + step.coefficient * X
        elif not step.is_one_to_many:
            X = step.untransform(X)
    return X


def multiply_points(transform: InputTransform | None, X: Tensor) -> Tensor:
    """The points, in the user's units, that a one-to-many transform makes of `X`."""
    if transform is None or not transform.is_one_to_many:
        return X
    steps = _steps(transform)
    while not steps[-1].is_one_to_many:
        steps.pop()
    for step in steps:
        X = step(X)
    for step in reversed(steps):
        X = X if step.is_one_to_many else step.untransform(X)
    return X


def _steps(transform: Any) -> list[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        return [step for part in transform.values() for step in _steps(part)]
    return [] if transform is None else [transform]


def prepare_outcome_transform(
    transform: Any, rows: Rows, sites: Rows, units: Any = None
) -> OutcomeTransform | None:
    """The transform to use, in eval mode.

    `Standardize` learns from the sites and not the rows, or else takes the shift and scale `units`.
    """
    if transform is None:
        return None
    if transform is DEFAULT:
        transform = Standardize(m=1, min_stdv=0.0)
    if not isinstance(transform, OutcomeTransform):
        raise TypeError("`outcome_transform` must be a BoTorch OutcomeTransform, DEFAULT or None.")
    if type(transform) is Standardize:
        # Two values that have the wanted mean and standard deviation.
        pair = sites.mean.new_tensor([[-1.0], [1.0]]) / math.sqrt(2)
        shift, scale = units or (sites.mean.mean(), output_scale(sites))
        transform((shift + scale * pair).to(rows.mean))
    elif (rows.size > 1).any():
        raise UnsupportedError(
            "A summary cannot pass through this `outcome_transform`, because the mean of "
            "transformed outputs is not the transformed mean. Give the raw rows instead."
        )
    else:
        transform(rows.mean.unsqueeze(-1), X=rows.X)
    return transform.to(rows.X.device).eval()


def is_affine(transform: OutcomeTransform | None) -> bool:
    """Whether the transform is only a shift and a scale, so that the posterior stays normal."""
    return transform is None or type(transform) is Standardize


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
