"""Training data: checking the user's rows, and pooling them into distinct sites."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ext.linalg.indexing import add_at
from botorch_ext.models.data.cells import first_appearances
from botorch_ext.rounding import DOUBLE


class Summary(NamedTuple):
    """What `from_summary` hands to a constructor in place of `train_Y`."""

    mean: Any
    variance: Any
    replications: Any


class Rows(NamedTuple):
    """`n` groups of replications. A raw row is a group of one, and a pooled site is a group too.

    Attributes:
        X: The `n x d` inputs.
        mean: Each group's mean output.
        size: Its number of replications.
        spread: Its sum of squared deviations from the mean.
        known: The variance of its mean where the user gave that, and NaN where it is to be learnt.
    """

    X: Tensor
    mean: Tensor
    size: Tensor
    spread: Tensor
    known: Tensor

    @classmethod
    def single(cls, X: Tensor, y: Tensor, known: Tensor | None = None) -> "Rows":
        """Rows of one replication each."""
        known = torch.full_like(y, math.nan) if known is None else known
        return cls(X, y, torch.ones_like(y), torch.zeros_like(y), known)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Rows":
        return Rows(*(function(column) for column in self))

    def take(self, chosen: np.ndarray) -> "Rows":
        index = torch.as_tensor(chosen, device=self.X.device)
        return self.map(lambda column: column[index])

    def extend(self, other: "Rows") -> "Rows":
        return Rows(*(torch.cat([a, b.to(a)]) for a, b in zip(self, other, strict=True)))


def read_rows(train_X: Tensor, train_Y: Tensor | Summary | Rows, train_Yvar: Tensor | None) -> Rows:
    """Check a constructor's data, and copy it. The package's own `Rows` pass as they are."""
    if isinstance(train_Y, Rows):
        return train_Y
    summary = isinstance(train_Y, Summary)
    name = "X" if summary else "train_X"
    _check_tensor(name, train_X)
    if train_X.ndim != 2 or not train_X.numel():
        raise ValueError(
            f"`{name}` must be n x d with at least one row, not {tuple(train_X.shape)}. Use "
            "`.unsqueeze(-1)` for one input. For a batch, give the outputs the same batch shape."
        )
    check_finite(name, train_X)
    outputs = train_Y.mean if isinstance(train_Y, Summary) else train_Y
    floats = [t.dtype for t in (train_X, outputs) if torch.is_tensor(t) and t.is_floating_point()]
    dtype = torch.float32 if floats and torch.float64 not in floats else torch.float64
    X = train_X.detach().to(dtype, copy=True)
    if isinstance(train_Y, Summary):
        if train_Yvar is not None:
            raise ValueError("`from_summary` takes `variance`, so leave out `train_Yvar`.")
        return _read_summary(X, train_Y)
    y = _read_column("train_Y", train_Y, X)
    return Rows.single(X, y, None if train_Yvar is None else _read_variances(train_Yvar, X))


def check_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity, and say where the first is."""
    if not values.isfinite().all():
        row = int((~values.isfinite()).nonzero()[0, 0]) if values.ndim else 0
        raise ValueError(
            f"`{name}` holds NaN or infinity, first in row {row}. Drop or correct such rows."
        )


def check_points(name: str, X: Tensor, fewest: int, d: int | None = None) -> None:
    """Refuse all but an `n x d` tensor of at least the `fewest` finite points."""
    if not isinstance(X, Tensor) or X.ndim != 2 or len(X) < fewest or d not in (None, X.shape[-1]):
        got = tuple(X.shape) if isinstance(X, Tensor) else type(X).__name__
        raise ValueError(f"`{name}` must be an `n x {d or 'd'}` tensor of points, not {got}.")
    check_finite(name, X)


def check_variances(name: str, values: Tensor) -> None:
    """Refuse variances that are negative or not finite."""
    check_finite(name, values)
    if (values < 0).any():
        raise ValueError(
            f"`{name}` holds a negative variance, {float(values.min()):g}. Give squared standard "
            "deviations, and 0 for an exact value."
        )


def _check_magnitude(name: str, values: Tensor) -> None:
    if values.is_floating_point() and not values.double().square().sum().isfinite():
        raise ValueError(
            f"`{name}` holds {float(values.abs().max()):.3g}, whose square is no float. If that "
            "is a penalty, drop such rows or give them the worst of the other outputs."
        )


def _check_tensor(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"`{name}` must be a tensor, not {type(value).__name__}. Use `torch.as_tensor`."
        )


def _read_column(name: str, column: Tensor, X: Tensor) -> Tensor:
    _check_tensor(name, column)
    if column.shape != (len(X), 1):
        raise ValueError(
            f"`{name}` must be {len(X)} x 1, a row for each row of the inputs and a column for "
            f"each output, not {tuple(column.shape)}. Use `.unsqueeze(-1)` on a vector, and "
            "repeat rows of the inputs for replications."
        )
    if name == "train_Y":
        check_finite(name, column)
        _check_magnitude(name, column)
    return column.detach().to(X, copy=True)[:, 0]


def _read_variances(train_Yvar: Tensor, X: Tensor) -> Tensor:
    known = _read_column("train_Yvar", train_Yvar, X)
    check_variances("train_Yvar", known.masked_fill(known.isnan(), 0.0))
    return known


def _read_summary(X: Tensor, summary: Summary) -> Rows:
    def column(name: str, given: Any) -> Tensor:
        values = torch.as_tensor(given, dtype=X.dtype, device=X.device).detach()
        if values.shape not in ((len(X),), (len(X), 1), ()):
            raise ValueError(
                f"`{name}` must have one entry for each of the {len(X)} rows of `X`; got shape "
                f"{tuple(values.shape)}."
            )
        return values.reshape(-1).expand(len(X)).clone()

    mean, size = column("mean", summary.mean), column("count", summary.replications)
    check_finite("mean", mean)
    _check_magnitude("mean", mean)
    if not (size.isfinite() & (size >= 1) & (size == size.round())).all():
        raise ValueError("`count` must hold whole numbers of at least 1. Drop sites with none.")
    variance = column("variance", summary.variance)
    variance = torch.where((size == 1) & variance.isnan(), 0.0, variance)
    check_variances("variance", variance)
    return Rows(X, mean, size, variance * (size - 1), torch.full_like(mean, math.nan))


def site_of_each(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each site's first row, and each row's site. A known variance makes for another site."""
    keys = torch.column_stack([rows.X, rows.known.isnan()]).cpu().numpy()
    if len(set(keys[:, 0].tolist())) == len(keys):  # as with most designs, and far quicker to see
        return np.arange(len(keys)), np.arange(len(keys))
    return first_appearances(keys)


def pool(rows: Rows) -> tuple[Rows, Tensor]:
    """Merge rows with equal inputs, which loses nothing about the mean or the noise.

    Rows of known variance are weighted by their precision, and are kept apart from rows whose
    variance is to be learnt.

    Returns:
        The sites, in float64 and in order of first appearance, and the site of each row.
    """
    rows = rows.map(Tensor.double)
    learnt = rows.known.isnan()
    first, site = (torch.as_tensor(own, device=learnt.device) for own in site_of_each(rows))
    if len(first) == len(site):
        return rows, site

    def total(values: Tensor) -> Tensor:
        return add_at(values.new_zeros(len(first)), site, values)

    exact = (rows.known == 0).double()
    is_exact = total(exact) > 0
    weight = torch.where(learnt, rows.size, torch.where(is_exact[site], exact, 1 / rows.known))
    # Working from each site's first value keeps the spread of equal outputs exactly zero.
    deviation = rows.mean - rows.mean[first][site]
    centre = total(weight * deviation) / total(weight)
    spread = total(rows.spread + rows.size * (deviation - centre[site]).square())
    known = torch.where(learnt[first], math.nan, torch.where(is_exact, 0.0, 1 / total(weight)))
    return Rows(rows.X[first], rows.mean[first] + centre, total(rows.size), spread, known), site


def input_scale(X: Tensor) -> Tensor:
    """The range of each input; for one that never varies, its magnitude or else 1."""
    width, magnitude = X.amax(0) - X.amin(0), X[0].abs()
    return torch.where(width > 0, width, torch.where(magnitude > 0, magnitude, 1.0))


def fill_box(low: Tensor, high: Tensor, n: int) -> Tensor:
    """`n` Sobol points between two corners, the same on every call and every device."""
    with torch.device("cpu"):
        unit = SobolEngine(len(low), scramble=True, seed=0).draw(n, dtype=torch.float64)
    return low + (high - low) * unit.to(low)


def output_scale(sites: Rows) -> Tensor:
    """The standard deviation of the site means, or the next best scale if they do not vary."""
    magnitude = sites.mean.abs().max()
    noise = (sites.spread.sum() / sites.size.sum() + sites.known.nan_to_num(0.0).mean()).sqrt()
    between = sites.mean.std() if len(sites.mean) > 1 else torch.zeros_like(noise)
    for scale in (between, noise, magnitude):
        if scale > DOUBLE * magnitude:
            return scale
    return torch.ones_like(magnitude)
