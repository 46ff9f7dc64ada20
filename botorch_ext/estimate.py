"""Numbers that know their own error: one that users give, and one that they get."""

from dataclasses import dataclass
from typing import NamedTuple

from botorch_ext.checks import check_number, read_floats


@dataclass(frozen=True)
class Estimate:
    """One replication's output with its standard error, as a long steady-state run can give.

    Return it from a simulator, or `tell` it, wherever a number would do. It counts as one
    replication, and the models take its error as given and need no repeats to learn it.

    Example:
        >>> Estimate(mean=4.2, standard_error=0.1)
    """

    mean: float
    standard_error: float

    def __post_init__(self) -> None:
        mean, error = (read_floats(name, value).item() for name, value in vars(self).items())
        object.__setattr__(self, "mean", float(mean))  # NaN is a failure, as it is on its own
        error = check_number("standard_error", error, 0, closed=True) if mean == mean else error
        object.__setattr__(self, "standard_error", error)


class Measured(NamedTuple):
    """An estimated `mean`, and `(low, high)` at 95%."""

    mean: float
    interval: tuple[float, float]
