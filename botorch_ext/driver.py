"""The one loop: ask, run, record, tell."""

import contextlib
import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal, TypedDict

from tqdm.auto import tqdm

from botorch_ext.checks import check_choice, check_number
from botorch_ext.optimizer.ledger import Ledger
from botorch_ext.optimizer.study import Study
from botorch_ext.result import Result
from botorch_ext.running.errors import SimulationError
from botorch_ext.running.journal import Journal
from botorch_ext.running.replication import Failure, Outcome, Simulator
from botorch_ext.running.runners import ParallelRunner, Runner
from botorch_ext.running.streams import Task

_LOOKS_DETERMINISTIC = (
    "and no repeat differed, so it is taken to be deterministic. If it is, pass "
    '`options={"deterministic": True}`. If not, it may be seeding itself with a constant.'
)
_REPEATS_ITS_DRAWS = (
    "yet its outputs vary. Workers get copies of a generator that it holds, and then repeat the "
    "same draws, which makes the interval too narrow."
)
_CURE = "Take all randomness from `rng`, or seed other generators with `int(rng.integers(2**63))`."


class RunSettings(TypedDict, total=False):
    """How to run the replications. See `minimize`."""

    workers: int
    executor: Executor | None
    journal: str | os.PathLike[str] | None
    max_seconds: float | None
    on_error: Literal["raise", "skip"]
    progress: bool | None
    callback: Callable[[Result], Any] | None


class Driver:
    """Runs a simulator for a study that has not been asked yet. `minimize` has the details."""

    def __init__(
        self,
        simulate: Simulator,
        study: Study,
        *,
        workers: int = 1,
        executor: Executor | None = None,
        journal: str | os.PathLike[str] | None = None,
        max_seconds: float | None = None,
        on_error: str = "raise",
        progress: bool | None = None,
        callback: Callable[[Result], Any] | None = None,
    ) -> None:
        if not callable(simulate):
            raise TypeError("`simulate` must be a function of `(x, rng)` that returns one number.")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "`executor` must be a `concurrent.futures.Executor`. With Dask, pass "
                "`client.get_executor()`."
            )
        if callback is not None and not callable(callback):
            raise TypeError("`callback` must be a function of the result so far.")
        check_choice("on_error", on_error, ("raise", "skip"))
        check_choice("progress", progress, (None, True, False))
        seconds = math.inf if max_seconds is None else check_number("max_seconds", max_seconds, 0)
        self._deadline = time.monotonic() + seconds
        self._simulate, self._study, self._callback = simulate, study, callback
        self._workers, self._executor = workers, executor
        self._skip, self._progress, self._path = on_error == "skip", progress, journal
        self._run, self._ledger = study.run, Ledger(study)
        self._last_failure: Failure | None = None
        self._warned = False

    def run(self) -> Result:
        """Run to the end. Whatever is raised on the way carries the result so far."""
        try:
            with contextlib.ExitStack() as cleanup:
                if self._path is not None:
                    journal = cleanup.enter_context(contextlib.closing(Journal(self._path)))
                    self._ledger.resume(journal)
                runner = self._runner()
                cleanup.callback(runner.close)
                self._bar = cleanup.enter_context(self._progress_bar())
                reason = self._loop(runner)
            if not self._run.sites:
                failure = self._last_failure or Failure("is recorded as failed in the journal")
                raise SimulationError(
                    f"All {self._run.spent} replications failed. The last one {failure.reason}."
                ) from failure.cause
            self._check_generator(finished=True)
            return self._study.result(stop_reason=reason)
        except BaseException as error:
            reason = "interrupted" if isinstance(error, KeyboardInterrupt) else "error"
            self._ledger.tell()
            with contextlib.suppress(AttributeError):
                error.result = self._study.salvage(reason)  # type: ignore[attr-defined]
            raise

    def _loop(self, runner: Runner) -> str | None:
        study, ledger = self._study, self._ledger
        while not study.done:
            ledger.ask()
            runner.run(ledger.batch.missing(), self._record, self._deadline)
            has_news = bool(ledger.batch.tasks)  # there is none when the method has just stopped
            ledger.tell()
            self._check_generator(finished=False)
            stopped = has_news and not self._run.pending and self._callback_stops()
            if stopped and not study.done:
                return "callback"
            if time.monotonic() > self._deadline and not study.done:
                return "max_seconds"
        return None

    def _record(self, task: Task, outcomes: list[Outcome]) -> None:
        self._ledger.record(task, outcomes)
        if isinstance(outcomes[-1], Failure):
            self._last_failure = outcomes[-1]
        self._bar.update(len(outcomes))

    def _check_generator(self, finished: bool) -> None:
        """Warn, once, where a simulator that ignores `rng` would mislead the run."""
        run, is_parallel = self._run, self._workers > 1 or self._executor is not None
        if run.drew is not False or self._warned:
            return
        if not run.observations.noisy.any():
            unsaid = run.declared is None and not run.presumed
            self._warned = finished and unsaid and run.is_deterministic
            harm = _LOOKS_DETERMINISTIC
        else:
            self._warned, harm = is_parallel, _REPEATS_ITS_DRAWS
        if self._warned:
            warnings.warn(f"The simulator never drew from `rng`, {harm} {_CURE}", stacklevel=1)

    def _callback_stops(self) -> bool:
        if self._callback is None or not self._run.sites:
            return False
        try:
            return bool(self._callback(self._study.result(final=False)))
        except StopIteration:
            return True

    def _runner(self) -> Runner:
        if self._workers == 1 and self._executor is None:
            return Runner(self._simulate, self._skip)
        return ParallelRunner(self._simulate, self._skip, self._workers, self._executor)

    def _progress_bar(self) -> tqdm:
        shown = self._progress
        if shown is None:
            shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        done = self._run.spent + self._ledger.batch.finished
        return tqdm(total=self._run.budget, initial=done, unit="rep", disable=not shown)
