"""Running a batch of replications, here or on an executor."""

import math
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

import loky
from loky.process_executor import TerminatedWorkerError

from botorch_ext.running.errors import SimulationError
from botorch_ext.running.replication import (
    Failure,
    Outcome,
    Simulator,
    replicate,
    run_chunk,
    start_worker,
)
from botorch_ext.running.streams import Task

# Takes a task and the outcomes of its first replications, as soon as they are known.
Recorder = Callable[[Task, list[Outcome]], None]

_ATTEMPTS = 3
# A chunk should outlast the cost of sending it, yet be cheap to lose.
_SHORTEST_CHUNK, _LONGEST_CHUNK = 0.01, 0.2
_GRACE = 1.0  # seconds that running chunks get to finish after an interruption
_ASSUMED_WIDTH = 32
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Runner:
    """Runs replications one after another in this process.

    Args:
        simulate: The simulator.
        skip: Record failures and go on. Otherwise the first is raised, and is not recorded.
    """

    def __init__(self, simulate: Simulator, skip: bool) -> None:
        self.simulate, self.skip = simulate, skip

    def run(self, tasks: list[Task], record: Recorder, deadline: float) -> None:
        """Run `tasks`, but start no more once `time.monotonic()` has passed `deadline`."""
        for task in tasks:
            for index in task.indices:
                outcome = replicate(self.simulate, task, index)
                self._deliver(task._replace(first=index, size=1), [outcome], record)
                if time.monotonic() > deadline:
                    return

    def close(self) -> None:
        """Release whatever the runner started."""

    def _deliver(self, task: Task, outcomes: list[Outcome], record: Recorder) -> None:
        if self.skip or not isinstance(failure := outcomes[-1], Failure):
            record(task, outcomes)
            return
        if len(outcomes) > 1:
            record(task, outcomes[:-1])
        raise SimulationError(
            f"Replication {task.first + len(outcomes) - 1} at x = {_shown(task)} "
            f"{failure.reason}. Correct the simulator, exclude such points with `feasible`, or "
            'pass `on_error="skip"`. The result so far is on this error\'s `.result`.'
        ) from failure.cause


def _shown(task: Task) -> Any:
    return task.point.tolist() if hasattr(task.point, "tolist") else task.point


class _Chunk(NamedTuple):
    tasks: list[Task]
    losses: int = 0


class ParallelRunner(Runner):
    """Sends replications in chunks to `executor`, or else to `workers` local processes."""

    def __init__(
        self, simulate: Simulator, skip: bool, workers: int, executor: Executor | None
    ) -> None:
        super().__init__(simulate, skip)
        self._own, self._executor = executor is None, executor
        self._width = workers if self._own or workers > 1 else _ASSUMED_WIDTH
        self._seconds: float | None = None  # a replication, as last measured
        self._queue: deque[Task] = deque()
        self._lost: deque[_Chunk] = deque()
        self._running: dict[Future, _Chunk] = {}
        self._error: SimulationError | None = None
        if self._own:
            for _ in range(workers):  # so that they start up while the first batch is planned
                self._pool().submit(int)

    def run(self, tasks: list[Task], record: Recorder, deadline: float) -> None:
        self._queue = deque(tasks)
        try:
            self._submit()
            while self._running:
                self._collect(wait(self._running, return_when=FIRST_COMPLETED).done, record)
                # After a failure or the deadline, what is running is still waited for.
                if self._error is None and time.monotonic() <= deadline:
                    self._submit()
        except BaseException:
            finished, unfinished = wait(self._running, timeout=_GRACE)
            for future in unfinished if not self._own else ():
                future.cancel()
            self._collect(finished, record)
            raise
        if self._error is not None:
            raise self._error

    def close(self) -> None:
        if self._own and isinstance(self._executor, loky.ProcessPoolExecutor):
            self._executor.shutdown(kill_workers=bool(self._running))
            self._executor = None

    def _pool(self) -> Executor:
        if self._executor is None:
            threads = str(max(1, loky.cpu_count() // self._width))
            self._executor = loky.ProcessPoolExecutor(
                self._width,
                initializer=start_worker,
                initargs=(os.getpid(),),
                env={name: os.environ.get(name, threads) for name in _THREAD_VARIABLES},
            )
        return self._executor

    def _submit(self) -> None:
        # A second chunk for each worker hides the round trip, where that is worth hiding.
        quick = self._seconds is not None and self._seconds < _LONGEST_CHUNK
        while len(self._running) < self._width * (1 + quick) and (self._queue or self._lost):
            # One killed process takes every chunk of its pool with it. A chunk that keeps being
            # lost runs alone, so that no other is blamed for it.
            suspects = (*self._running.values(), *list(self._lost)[:1])
            if self._running and any(chunk.losses >= _ATTEMPTS - 1 for chunk in suspects):
                return
            chunk = self._lost.popleft() if self._lost else _Chunk(self._take())
            future: Future
            try:
                future = self._pool().submit(run_chunk, self.simulate, chunk.tasks, not self.skip)
            except RuntimeError as error:  # the executor is broken or shut down
                future = Future()
                future.set_exception(error)
            self._running[future] = chunk

    def _take(self) -> list[Task]:
        """The next chunk. Chunks shrink as the batch runs out, so that workers finish together."""
        size = 1
        if self._seconds is not None:
            fair = sum(task.size for task in self._queue) / (2 * self._width)
            seconds = min(max(fair * self._seconds, _SHORTEST_CHUNK), _LONGEST_CHUNK)
            size = max(1, math.floor(seconds / self._seconds))
        tasks = []
        while size and self._queue:
            task = self._queue.popleft()
            if task.size > size:
                self._queue.appendleft(
                    task._replace(first=task.first + size, size=task.size - size)
                )
            tasks.append(task._replace(size=min(size, task.size)))
            size -= tasks[-1].size
        return tasks

    def _collect(self, futures: set[Future], record: Recorder) -> None:
        for future in futures:
            chunk = self._running.pop(future)
            try:
                if future.cancelled():
                    raise SimulationError("The executor cancelled a chunk of replications.")
                if (error := future.exception()) is not None:
                    self._recover(chunk, error, record)
                    continue
                outcomes, seconds = future.result()
                self._seconds = max(seconds / sum(map(len, outcomes)), 1e-6)
                for task, found in zip(chunk.tasks, outcomes, strict=True):
                    if found:
                        self._deliver(task, found, record)
            except SimulationError as failure:
                self._error = self._error or failure

    def _recover(self, chunk: _Chunk, error: BaseException, record: Recorder) -> None:
        """Queue a lost chunk again, or give up on it."""
        killed = self._own and isinstance(error, TerminatedWorkerError)
        if killed and not self._running:
            self.close()
        task, alone = chunk.tasks[0], sum(task.size for task in chunk.tasks) == 1
        if chunk.losses + 1 < _ATTEMPTS:
            self._lost.appendleft(_Chunk(chunk.tasks, chunk.losses + 1))
        elif killed and alone:
            reason = f"killed its worker {_ATTEMPTS} times"
            self._deliver(task, [Failure(reason, error)], record)
        elif killed:
            for task in chunk.tasks:
                for index in task.indices:
                    self._lost.append(_Chunk([task._replace(first=index, size=1)], chunk.losses))
        else:
            raise SimulationError(
                f"Replication {task.first} at x = {_shown(task)} could not be run in "
                f"{_ATTEMPTS} attempts: {error!r}. Check that the executor is alive, and that the "
                "simulator can be pickled and imported by its workers."
            ) from error
