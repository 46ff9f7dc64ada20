"""Checks of arguments, with messages that name the argument and the cure."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < minimum:
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def count_or(name: str, value: Any, default: float, minimum: int = 1) -> int:
    """The option `name` as a count, with `default` for None."""
    return max(minimum, round(default)) if value is None else check_count(name, value, minimum)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return `value` as a float, if it is finite and in (low, high); `closed` admits `low`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and number < high and (number > low or (closed and number == low)):
            return number
    bracket = "[" if closed else "("
    raise ValueError(
        f"`{name}` must be a finite number in {bracket}{low:g}, {high:g}), not {value!r}."
    )


def check_confidence(value: Any) -> float:
    """Return `value` as a float, if it is a probability that a claim could be made at."""
    return check_number("confidence", value, 0.5, 1, closed=True)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a `value` that is not among `choices`, and list them."""
    if not any(value == choice for choice in choices):
        valid = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"Unknown `{name}` {value!r}. Choose from: {valid}.")


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, refusing what is merely truthy, such as the string "False"."""
    if value not in (True, False):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def read_point(x: Any, dim: int, name: str = "x") -> np.ndarray:
    """Return `x` as a vector of `dim` finite floats."""
    point = np.atleast_1d(read_floats(name, x))
    if point.shape != (dim,) or not np.isfinite(point).all():
        raise ValueError(f"`{name}` must be one point of {dim} finite coordinates, not {x!r}.")
    return point + 0.0


def read_floats(name: str, given: Any) -> np.ndarray:
    """Return `given` as an array of floats with at most one dimension longer than 1."""
    if np.ma.is_masked(given):
        raise ValueError(f"`{name}` holds masked entries, which are no numbers. Leave them out.")
    array = np.asarray(given.tolist() if hasattr(given, "detach") else given)
    if array.dtype.kind not in "biuf" or sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"`{name}` must be a flat sequence of real numbers, not {given!r}.")
    return array.astype(float)


def read_stream(given: Any) -> int:
    """Return a stream's label exactly, with -1 for any negative one."""
    is_float = isinstance(given, float | np.floating)
    if not (float(given).is_integer() if is_float else isinstance(given, Integral | np.bool_)):
        raise ValueError(f"the stream {given!r} is not a whole number. Give -1 if there is none.")
    if int(given) >= 2**63:
        raise ValueError(
            f"the stream {given} does not fit in a signed 64-bit integer. Renumber the streams "
            "from their exact labels, as `pandas.factorize` does."
        )
    if is_float and np.spacing(given) > 1:
        raise ValueError(
            f"the stream {given} is a float, and too large to have kept its last digits. Keep "
            "streams as integers, or read them from a file with `dtype=str`."
        )
    return max(int(given), -1)
