"""The one loop: ask, run, record, tell."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal, TypedDict

from tqdm.auto import tqdm

from botorch_ext.checks import check_choice, check_count, check_number
from botorch_ext.observations import site_key
from botorch_ext.optimizer import Optimizer
from botorch_ext.result import Result
from botorch_ext.running import records
from botorch_ext.running.errors import JournalError, SimulationError
from botorch_ext.running.journal import Journal, Record
from botorch_ext.running.records import Batch
from botorch_ext.running.replication import Failure, Outcome, Simulator, Task
from botorch_ext.running.runners import ParallelRunner, Runner
from botorch_ext.running.streams import Streams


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
    """Runs a simulator for an optimiser that has not been asked yet. `minimize` has the details."""

    def __init__(
        self,
        simulate: Simulator,
        optimizer: Optimizer,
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
        self._simulate, self._optimizer, self._callback = simulate, optimizer, callback
        self._workers, self._executor = check_count("workers", workers), executor
        self._skip, self._progress, self._path = on_error == "skip", progress, journal

        run = self._run = optimizer._run
        if "batch_size" not in optimizer._options and self._workers > 1:
            run.batch_size = self._workers
            optimizer._start()
        given = run.observations.replications
        self._streams = Streams(optimizer._seed, given, run.common_random_numbers)
        self._next_index: dict[bytes, int] = {}
        self._journal: Journal | None = None
        self._batch = Batch([])  # asked for, and not yet told
        self._last_failure: Failure | None = None

    def run(self) -> Result:
        """Run to the end. Whatever is raised on the way carries the result so far."""
        try:
            with contextlib.ExitStack() as cleanup:
                if self._path is not None:
                    self._journal = Journal(self._path)
                    cleanup.callback(self._journal.close)
                    self._resume(self._journal)
                runner = self._runner()
                cleanup.callback(runner.close)
                self._bar = cleanup.enter_context(self._progress_bar())
                reason = self._loop(runner)
            if not self._run.observations.count.any():
                failure = self._last_failure or Failure("is recorded as failed in the journal")
                raise SimulationError(
                    f"All {self._run.spent} replications failed. The last one {failure.reason}."
                ) from failure.cause
            return self._optimizer._result(final=True, stop_reason=reason)
        except BaseException as error:
            reason = "interrupted" if isinstance(error, KeyboardInterrupt) else "error"
            with contextlib.suppress(AttributeError):
                error.result = self._salvage(reason)  # type: ignore[attr-defined]
            raise

    def _loop(self, runner: Runner) -> str | None:
        optimizer = self._optimizer
        while not optimizer.done:
            if not self._batch.tasks:
                self._batch = self._ask()
                if self._batch.tasks:
                    self._write(self._batch.to_record())
            runner.run(self._batch.missing(), self._record, self._deadline)
            has_news = bool(self._batch.tasks)  # there is none when the method has just stopped
            self._tell()
            stopped = has_news and not self._run.pending and self._callback_stops()
            if stopped and not optimizer.done:
                return "callback"
            if time.monotonic() > self._deadline and not optimizer.done:
                return "max_seconds"
        return None

    def _ask(self) -> Batch:
        return Batch(
            [
                Task(x, self._streams.key(x), self._next_index.get(site_key(x), 0), count)
                for x, count in self._optimizer.ask()
            ]
        )

    def _record(self, task: Task, outcomes: list[Outcome]) -> None:
        self._batch.add(task.x, task.first, outcomes)
        if self._journal is not None:
            self._journal.append(records.results_record(task, outcomes))
        if isinstance(outcomes[-1], Failure):
            self._last_failure = outcomes[-1]
        self._bar.update(len(outcomes))

    def _tell(self) -> None:
        for task in self._batch.tasks:
            self._next_index[site_key(task.x)] = task.first + task.size
        for site in self._batch.drain():
            self._optimizer.tell(*site)
        self._batch = Batch([])

    def _callback_stops(self) -> bool:
        if self._callback is None or not self._run.observations.count.any():
            return False
        try:
            return bool(self._callback(self._optimizer._result(final=False)))
        except StopIteration:
            return True

    def _salvage(self, reason: str) -> Result | None:
        self._tell()
        if not self._run.observations.count.any():
            return None
        try:
            return self._optimizer._result(final=False, stop_reason=reason)
        except Exception:  # the method may be what failed, and the outputs must still get out
            return self._optimizer._result_without_method(reason)

    def _write(self, record: Record) -> None:
        if self._journal is not None:
            self._journal.append(record)

    def _resume(self, journal: Journal) -> None:
        """Bring the optimiser to where the journal ends."""
        optimizer, run = self._optimizer, self._run
        options = {k: v for k, v in optimizer._options.items() if k != "batch_size"}
        header = records.header_record(
            run.space,
            run.observations,
            maximize=run.maximize,
            method=optimizer._method,
            options=options,
            seed=optimizer._seed,
        )
        if journal.records:
            records.check_header(journal.path, journal.records[0], header)
        else:
            journal.append(header)
        stages = records.read_stages(journal.records)
        spent = sum(r["type"] == "results" and len(r["values"]) for r in journal.records)
        if spent > run.budget:
            raise JournalError(
                f"The journal {journal.path} holds {spent} replications, which is more than "
                f"`budget` = {run.budget}. Raise `budget`, or read it with `read_journal`."
            )
        last = stages.pop().batches if stages and stages[-1].budget == run.budget else None
        self._restart_after([batch for stage in stages for batch in stage.batches])
        if last is None or not self._replay(last):
            journal.append({"type": "stage", "budget": run.budget})

    def _replay(self, batches: list[Batch]) -> bool:
        """Answer the method from the journal, for as long as it asks what it asked before.

        Another release or processor may make it ask for something else. It then starts afresh
        from all the recorded outputs, so that none is wasted.
        """
        for i, recorded in enumerate(batches):
            self._tell()
            asked = self._ask()
            if asked.to_record() != recorded.to_record():
                self._run.pending.clear()
                self._restart_after(batches[i:])
                return False
            asked.take_outcomes(recorded)
            self._batch = asked
        return True

    def _restart_after(self, batches: list[Batch]) -> None:
        for self._batch in batches:
            self._tell()
        self._optimizer._start()

    def _runner(self) -> Runner:
        if self._workers == 1 and self._executor is None:
            return Runner(self._simulate, self._skip)
        return ParallelRunner(self._simulate, self._skip, self._workers, self._executor)

    def _progress_bar(self) -> tqdm:
        shown = self._progress
        if shown is None:
            shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        asked, missing = (
            sum(t.size for t in ts) for ts in (self._batch.tasks, self._batch.missing())
        )
        done = self._run.spent + asked - missing
        return tqdm(total=self._run.budget, initial=done, unit="rep", disable=not shown)
