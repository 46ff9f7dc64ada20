"""What a model knows about candidate sites and a grid: all that a model-based rule needs."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.data import check_points, fill_box

_GRID_SIZE = 1024


class Outlook(NamedTuple):
    """The posterior at `k` candidates and `g` grid points, in float64 and the user's units.

    Attributes:
        noise: The `k` variances of one replication at the candidates, all positive.
        among: The `k x k` covariances of the candidates.
        cross: Their `k x g` covariances with the grid.
        mean: The `g` means on the grid.
        variance: The `g` variances there.
    """

    noise: Tensor
    among: Tensor
    cross: Tensor
    mean: Tensor
    variance: Tensor


@torch.no_grad()
def look(model: SimulationGP, X: Tensor, X_grid: Tensor) -> Outlook:
    """The outlook for points that `read_points` has checked."""
    reader = model.reader("an allocation rule")
    at_X, at_grid = reader.predict(X), reader.predict(X_grid)
    # Without noise one replication settles a site. This is that limit, clear of rounding error.
    size = (reader.scale * model.train_targets.double()).var(correction=0)
    noise = reader.noise(X).clamp_min(1e-12 * (size + at_X.variance.abs().max()) + 1e-200)
    among, cross = reader.covariance(at_X, at_X), reader.covariance(at_X, at_grid)
    return Outlook(noise, among, cross, at_grid.mean, at_grid.variance)


def read_points(name: str, points: Any, model: SimulationGP) -> Tensor:
    """Check `model`, and return `points` as an `n x d` tensor like its data."""
    if not isinstance(model, SimulationGP) or model.batch_shape:
        raise TypeError(
            "`model` must be one model of this package, such as a `StochasticKrigingGP`, because "
            "the rule needs the variance of one replication."
        )
    like = model.rows.X
    X = torch.as_tensor(points, dtype=like.dtype, device=like.device).detach()
    check_points(name, X, fewest=1, d=like.shape[1])
    return X


def read_grid(X_grid: Any, X: Tensor, model: SimulationGP) -> Tensor:
    """`X_grid`, or by default Sobol points in the box that holds `X` and the model's sites."""
    if X_grid is not None:
        return read_points("X_grid", X_grid, model)
    low, high = torch.cat([X, model.rows.X]).aminmax(dim=0)
    return fill_box(low, high, _GRID_SIZE)
