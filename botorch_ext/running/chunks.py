"""What travels between a run and wherever its replications are run."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple, Protocol

from botorch_ext.running.replication import Failure, Outcome
from botorch_ext.running.streams import Task

Chunk = list[Task]


class Finished(NamedTuple):
    """The outcomes of a chunk's first replications, and the seconds that they took.

    A chunk ends at a failure, so that it is up to the run whether the rest are started. It
    has no outcomes if it was lost while the run was ending.
    """

    outcomes: list[Outcome]
    seconds: float


class Place(Protocol):
    """Where chunks are run."""

    def submit(self, chunk: Chunk) -> Future[Finished]:
        """Start on `chunk` when a worker is free."""

    def withdraw(self, future: Future[Finished]) -> bool:
        """The run is ending. Drop a chunk that has not started or is lost, and say if it was."""

    def close(self) -> None:
        """Give up on what is running, and release whatever was started."""


def replications(chunk: Chunk) -> Iterator[tuple[Task, int]]:
    return ((task, index) for task in chunk for index in task.indices)


def timed_out(timeout: float) -> Failure:
    return Failure(f"took longer than `timeout` = {timeout:g} s")
