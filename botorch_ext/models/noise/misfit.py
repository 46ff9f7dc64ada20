"""Noticing a `train_Yvar` that the scatter of the data contradicts."""

import warnings

from botorch.exceptions import InputDataWarning
from scipy import special

from botorch_ext.linalg.kriging import KrigingSystem
from botorch_ext.models.data import Rows, pool
from botorch_ext.rounding import DOUBLE

NEGLIGIBLE_NOISE = 1e-3  # of the outputs' variance: such a `train_Yvar` is only jitter
_FACTOR = 10.0
_FALSE_ALARMS = 1e-4


def check_scatter(rows: Rows) -> None:
    """Compare the given variances with the scatter among repeated rows."""
    if not (given := rows.known > 0).any():
        return
    rows = rows.map(lambda column: column[given].double())
    sites, site = pool(rows)
    deviations = rows.mean - sites.mean[site]
    if (deviations.abs() > DOUBLE * rows.mean.abs()).any():
        squares = float((deviations.square() / rows.known).sum())
        _compare(squares, len(rows.X) - len(sites.X), "among repeated rows")


def check_residuals(system: KrigingSystem) -> None:
    """Compare them with the scatter about a fit. Only too little shows: a kernel absorbs more."""
    squares = float(system.weights().square() @ system.noise)
    if squares >= len(system.noise) / _FACTOR:  # then no inverse is needed to tell
        return
    dof = float(system.precision().diagonal() @ system.noise)  # what the fit leaves to the noise
    if squares < dof:
        _compare(squares, dof, "about the fitted surface")


def _compare(squares: float, dof: float, where: str) -> None:
    ratio = squares / dof
    if ratio > _FACTOR and special.chdtrc(dof, squares) < _FALSE_ALARMS:
        size, slips = f"{ratio:.3g} times too small", "a variance of a mean given for single rows"
    elif 0 < ratio < 1 / _FACTOR and special.chdtr(dof, squares) < _FALSE_ALARMS:
        size, slips = (
            f"{1 / ratio:.3g} times too large",
            "one replication's variance given for a mean",
        )
    else:
        return
    warnings.warn(
        f"`train_Yvar` is about {size} for the scatter {where}. Likely slips are a standard "
        f"deviation in place of a variance, {slips}, or other units than those of `train_Y`. Give "
        "the variance of each row, or leave `train_Yvar` out to have it learnt.",
        InputDataWarning,
        stacklevel=1,
    )
