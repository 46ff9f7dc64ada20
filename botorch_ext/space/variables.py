"""The kinds of variable."""

import math
import numbers
from collections.abc import Mapping, Sequence, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any

from botorch_ext.checks import check_count, check_flag, check_number


@dataclass(frozen=True)
class Real:
    """A continuous variable. Both ends are included, and either may be infinite.

    Attributes:
        low: The least value.
        high: The greatest value.
        log: Whether to search on a log scale, for a range of several magnitudes.
        step: If given, the values are `low`, `low + step` and so on.

    Example:
        >>> Real(1e-4, 10, log=True), Real(0, 1, step=0.05)
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        _check_range(self)
        if self.step is not None:
            check_number("step", self.step, low=0)


@dataclass(frozen=True)
class Integer:
    """A variable of whole numbers. The attributes are those of `Real`.

    Example:
        >>> Integer(0, 500, step=25)
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: int = 1

    def __post_init__(self) -> None:
        _check_range(self)
        check_count("step", self.step)
        if math.isfinite(self.high - self.low) and math.ceil(self.low) > self.high:
            raise ValueError(f"The `bounds` of {self} hold no integer. Widen them, or use `Real`.")
        if any(2**53 < abs(end) < math.inf for end in (self.low, self.high)):
            raise ValueError("`bounds` of integer variables must lie within ±2**53. Rescale them.")


@dataclass(frozen=True)
class Categorical:
    """A choice among values that have no order. The simulator gets the value itself.

    Example:
        >>> Categorical(["fifo", "shortest", None])
    """

    choices: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.choices, str | bytes | Set | Mapping) or not len(
            choices := [*self.choices]
        ):
            raise ValueError(
                f"`choices` must be a list of one value or more, not {self.choices!r}."
            )
        object.__setattr__(self, "choices", tuple(choices))
        labels = [(isinstance(c, bool), label(c)) for c in choices]
        if len(set(labels)) < len(labels):
            raise ValueError(
                f"`choices` {self.choices!r} cannot all be told apart. Leave out repeats, or use "
                "names as the choices and look the objects up in the simulator."
            )

    def index(self, value: Any) -> int | None:
        """The position of the choice that is `value` or has it as its `label`, if any."""
        name = label(value)
        alike = [i for i, c in enumerate(self.choices) if c is value or label(c) == name]
        same = [
            i for i in alike if isinstance(label(self.choices[i]), bool) == isinstance(name, bool)
        ]
        return next(iter(same or alike), None)


Variable = Real | Integer | Categorical


def label(choice: Any) -> Any:
    """A choice as a journal or a table can hold it, and the same in every process."""
    if hasattr(choice, "item") and getattr(choice, "ndim", None) == 0:
        choice = choice.item()
    if choice is None or type(choice) in (str, bool, int):
        return choice
    if isinstance(choice, float) and math.isfinite(choice):
        return choice
    text = getattr(choice, "__qualname__", None) or str(choice)
    return text.partition(" at 0x")[0] + ">" if " at 0x" in text else text


def _check_range(variable: Real | Integer) -> None:
    low, high = variable.low, variable.high
    if not all(isinstance(v, numbers.Real) and not math.isnan(v) for v in (low, high)):
        raise ValueError(f"The `bounds` of {variable} must be two numbers.")
    if low > high or low == math.inf or high == -math.inf:
        raise ValueError(f"The `bounds` of {variable} are reversed. Give the low one first.")
    if check_flag("log", variable.log) and low <= 0:
        raise ValueError(
            f"A log scale needs a positive `low`, unlike that of {variable}. Raise it."
        )
