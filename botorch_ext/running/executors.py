"""Running chunks on the user's own executor, whose workers cannot be addressed or ended."""

import contextlib
import threading
import time
import uuid
from concurrent.futures import Executor, Future
from functools import cached_property

from botorch_ext.running import shipping
from botorch_ext.running.chunks import Chunk, Finished, replications, timed_out
from botorch_ext.running.errors import SimulationError
from botorch_ext.running.replication import Failure, Outcome, Simulator, replicate
from botorch_ext.running.streams import Task

_ATTEMPTS = 3  # at a chunk that the executor loses
_KEPT = 4  # simulators in a worker, which may serve several runs at once and many in turn
_AT_HOME: dict[str, Simulator] = {}  # of this process's own runs, for executors that use threads
_RECEIVED: dict[str, Simulator] = {}
_LOADING = threading.Lock()


class OnExecutor:
    """A `Place` on `executor`. The simulator goes only to a worker that says it has none."""

    def __init__(self, simulate: Simulator, executor: Executor, timeout: float | None) -> None:
        self._simulate, self._executor, self._timeout = simulate, executor, timeout
        self._name = uuid.uuid4().hex
        self._sent: set[Future] = set()
        self._is_closed = False
        _AT_HOME[self._name] = simulate

    def submit(self, chunk: Chunk) -> Future[Finished]:
        result: Future[Finished] = Future()
        self._send(chunk, result, None, _ATTEMPTS)
        return result

    def withdraw(self, future: Future[Finished]) -> bool:
        return False  # to cancel a task on Dask loses its result even if it has begun

    def close(self) -> None:
        self._is_closed = True
        for future in [*self._sent]:
            with contextlib.suppress(Exception):  # a client that is closed cannot cancel
                future.cancel()
        del _AT_HOME[self._name]

    @cached_property
    def _packed(self) -> bytes:
        return shipping.pack(self._simulate)

    def _send(self, chunk: Chunk, result: Future, packed: bytes | None, attempts: int) -> None:
        def on_done(sent: Future) -> None:
            self._sent.discard(sent)
            if self._is_closed:
                return
            try:
                if (finished := sent.result()) is None:
                    self._send(chunk, result, self._packed, attempts)
                else:
                    result.set_result(finished)
            except SimulationError as error:
                result.set_exception(error)
            except BaseException as error:
                retry(error)

        def retry(error: BaseException) -> None:
            if attempts > 1:
                self._send(chunk, result, packed, attempts - 1)
                return
            lost = SimulationError(
                f"{chunk[0].describe(chunk[0].first)} could not be run in {_ATTEMPTS} attempts: "
                f"{error!r}. Check that the executor is alive, and that its workers can import "
                "botorch_ext."
            )
            lost.__cause__ = error
            result.set_exception(lost)

        try:
            # Dask would answer a call that it has seen before with the future that has just failed.
            sent = self._executor.submit(
                run_chunk, self._name, packed, chunk, self._timeout, attempts
            )
        except Exception as error:  # the executor is broken or closed
            retry(error)
        else:
            self._sent.add(sent)
            sent.add_done_callback(on_done)


def run_chunk(
    name: str, packed: bytes | None, chunk: Chunk, timeout: float | None, _attempt: int
) -> Finished | None:
    """Run `chunk` in a worker, or return None to ask for the simulator of this `name`."""
    if (simulate := _find(name, packed)) is None:
        return None
    start, outcomes = time.perf_counter(), list[Outcome]()
    for task, index in replications(chunk):
        outcome = _within(timeout, simulate, task, index)
        outcomes.append(outcome.portable() if isinstance(outcome, Failure) else outcome)
        if isinstance(outcome, Failure):
            break
    return Finished(outcomes, time.perf_counter() - start)


def _find(name: str, packed: bytes | None) -> Simulator | None:
    if name in _AT_HOME:
        return _AT_HOME[name]
    with _LOADING:
        if name not in _RECEIVED and packed is not None:
            _RECEIVED[name] = shipping.unpack(packed)
            for oldest in [*_RECEIVED][:-_KEPT]:
                del _RECEIVED[oldest]
        return _RECEIVED.get(name)


def _within(timeout: float | None, simulate: Simulator, task: Task, index: int) -> Outcome:
    """A replication, on a thread that is left behind if it outlasts `timeout`."""
    if timeout is None:
        return replicate(simulate, task, index)
    found: list[Outcome] = []
    thread = threading.Thread(
        target=lambda: found.append(replicate(simulate, task, index)), daemon=True
    )
    thread.start()
    thread.join(timeout)
    return found[0] if found else timed_out(timeout)
