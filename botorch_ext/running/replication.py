"""Calling the simulator, and reading what it returns."""

import math
import pickle
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from botorch_ext.estimate import Estimate
from botorch_ext.outputs import Value
from botorch_ext.running.streams import position

Simulator = Callable[..., Any]  # of `(x, rng)`, or if it is vectorised of `(X, rng, n)`
_VECTORIZED = (
    ". For many replications in one call, write `simulate(X, rng, n)` and pass `vectorized=True`"
)


class Failure(NamedTuple):
    """Why `size` replications gave no output, as in "raised ValueError(...)".

    One that `is_fatal` is a mistake in the simulator that every call would repeat.
    """

    reason: str
    cause: BaseException | None = None
    size: int = 1
    is_fatal: bool = False

    def portable(self) -> "Failure":
        """In a form that survives the trip home from a worker, with its traceback as a note."""
        if self.cause is None:
            return self
        try:
            cause = pickle.loads(cloudpickle.dumps(self.cause))
        except Exception:
            cause = RuntimeError(repr(self.cause))
        cause.add_note("In the worker:\n" + "".join(traceback.format_exception(self.cause)))
        return self._replace(cause=cause)


class Output(NamedTuple):
    """What `size` replications returned, and whether they took anything from their generator."""

    value: Value
    drew: bool = True
    size: int = 1


Outcome = Output | Failure


def attempt(simulate: Simulator, arguments: tuple, watches: bool) -> tuple[Any, bool] | Failure:
    """What one call returns, and whether it has used its generator, or True unless it `watches`."""
    untouched = watches and position(arguments[1])
    try:
        return simulate(*arguments), not watches or position(arguments[1]) != untouched
    except SystemExit as error:
        return Failure(f"called sys.exit({error.code!r})", error)
    except Exception as error:
        return Failure(f"raised {error!r}", error)


def read_output(returned: Any, drew: bool) -> Outcome:
    """The outcome of a replication that has `returned` this."""
    if isinstance(returned, float) and math.isfinite(returned):  # the usual case, at once
        return Output(float(returned), drew)
    value = _read_mapping(returned) if isinstance(returned, Mapping) else _read_number(returned)
    return value if isinstance(value, Failure) else Output(value, drew)


def _read_mapping(returned: Mapping[Any, Any]) -> Value | Failure:
    if not returned or not all(isinstance(name, str) for name in returned):
        return Failure(f"returned {returned!r:.80}, which does not map names to numbers")
    values: dict[str, Any] = {}
    for name, given in returned.items():
        value = _read_number(math.nan if given is None else given, name)
        if isinstance(value, Failure):
            return value
        values[str(name)] = value
    return values


def _read_number(output: Any, name: str | None = None) -> float | Estimate | Failure:
    """An output that has a `name` may be NaN, since only the study knows whether it is needed."""
    stated, where = None, "" if name is None else f" for the output {name!r}"
    try:
        if isinstance(output, Estimate):
            stated, output = output, output.mean
        if np.ma.is_masked(output):
            raise ValueError("a masked value is not a number")
        number = output.item() if hasattr(output, "item") else output
        if isinstance(number, str | bytes):
            raise TypeError("text is not a number")
        value = float(number)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        shape = tuple(getattr(output, "shape", ()))
        shown = f"an array of shape {shape}" if shape else f"{output!r:.80}"
        cure = _VECTORIZED * bool(shape or isinstance(output, list))
        return Failure(f"returned {shown}{where}, which is not one real number{cure}", error)
    if name is not None and math.isnan(value):
        return value
    return stated or value if math.isfinite(value) else Failure(f"returned {value}{where}")
