"""Calling the simulator. This is all that a worker runs."""

import math
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from botorch_ext.estimate import Estimate
from botorch_ext.running.streams import Task, position

Simulator = Callable[[Any, np.random.Generator], Any]


class Failure(NamedTuple):
    """Why a replication gave no output, as in "raised ValueError(...)"."""

    reason: str
    cause: BaseException | None = None


class Output(NamedTuple):
    """What a replication returned, and whether it took anything from its generator."""

    value: float | Estimate
    drew: bool = True


Outcome = Output | Failure


def replicate(simulate: Simulator, task: Task, index: int) -> Outcome:
    """Run one replication, on a copy of `x` that the simulator is free to change."""
    rng = task.generator(index)
    untouched = position(rng)
    try:
        output = simulate(task.point.copy(), rng)
    except Exception as error:
        return Failure(f"raised {error!r}", error)
    stated = None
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
        return Failure(f"returned {output!r:.80}, which is not one real number", error)
    if not math.isfinite(value):
        return Failure(f"returned {value}")
    return Output(stated or value, drew=position(rng) != untouched)


def run_chunk(
    simulate: Simulator, chunk: list[Task], stop_on_failure: bool
) -> tuple[list[list[Outcome]], float]:
    """Run `chunk` in a worker, and return each task's outcomes and the seconds taken."""
    start = time.perf_counter()
    outcomes: list[list[Outcome]] = [[] for _ in chunk]
    replications = ((t, i) for t, task in enumerate(chunk) for i in range(task.size))
    for t, i in replications:
        outcome = replicate(simulate, chunk[t], chunk[t].first + i)
        outcomes[t].append(_portable(outcome) if isinstance(outcome, Failure) else outcome)
        if stop_on_failure and isinstance(outcome, Failure):
            break
    return outcomes, time.perf_counter() - start


def _portable(failure: Failure) -> Failure:
    """`failure` in a form that survives the trip home, with its traceback as a note."""
    if failure.cause is None:
        return failure
    import cloudpickle

    try:
        cause = pickle.loads(cloudpickle.dumps(failure.cause))
    except Exception:
        cause = RuntimeError(repr(failure.cause))
    cause.add_note("In the worker:\n" + "".join(traceback.format_exception(failure.cause)))
    return Failure(failure.reason, cause)


def start_worker(parent: int) -> None:
    """Leave Ctrl-C to the process `parent`, and exit if that process is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # elsewhere a process's parent does not change when it dies
        threading.Thread(target=watch, daemon=True).start()
