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
from botorch_ext.running.streams import Task, position

Simulator = Callable[[Any, np.random.Generator], Any]


class Failure(NamedTuple):
    """Why a replication gave no output, as in "raised ValueError(...)"."""

    reason: str
    cause: BaseException | None = None

    def portable(self) -> "Failure":
        """In a form that survives the trip home from a worker, with its traceback as a note."""
        if self.cause is None:
            return self
        try:
            cause = pickle.loads(cloudpickle.dumps(self.cause))
        except Exception:
            cause = RuntimeError(repr(self.cause))
        cause.add_note("In the worker:\n" + "".join(traceback.format_exception(self.cause)))
        return Failure(self.reason, cause)


class Output(NamedTuple):
    """What a replication returned, and whether it took anything from its generator."""

    value: Value
    drew: bool = True


Outcome = Output | Failure


def replicate(simulate: Simulator, task: Task, index: int) -> Outcome:
    """Run one replication, on a copy of `x` that the simulator is free to change."""
    rng = task.generator(index)
    untouched = position(rng)
    try:
        returned = simulate(task.point.copy(), rng)
    except SystemExit as error:
        return Failure(f"called sys.exit({error.code!r})", error)
    except Exception as error:
        return Failure(f"raised {error!r}", error)
    value = _read_mapping(returned) if isinstance(returned, Mapping) else _read_number(returned)
    return value if isinstance(value, Failure) else Output(value, position(rng) != untouched)


def _read_mapping(returned: Mapping[Any, Any]) -> Value | Failure:
    if not returned or not all(isinstance(name, str) for name in returned):
        return Failure(f"returned {returned!r:.80}, which does not map names to numbers")
    values = {}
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
        return Failure(f"returned {output!r:.80}{where}, which is not one real number", error)
    if name is not None and math.isnan(value):
        return value
    return stated or value if math.isfinite(value) else Failure(f"returned {value}{where}")
