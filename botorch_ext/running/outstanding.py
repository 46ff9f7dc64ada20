"""The replications that have been asked for, from then until they are passed on to a method."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from botorch_ext.observations import NO_STREAM, site_key
from botorch_ext.running.replication import Outcome, Output
from botorch_ext.running.streams import Task


class Delivery(NamedTuple):
    """What `Observations.add` takes, and whether any output used `rng`, if that was watched."""

    x: np.ndarray
    values: list[Any]
    failures: int
    streams: list[int]
    drew: bool | None = None


class Outstanding:
    """Tasks in the order in which they were asked for, and the outcomes that have come in.

    Attributes:
        tasks: By `site_key`.
        strays: The replications told at other points than those, while there were any.
    """

    def __init__(self) -> None:
        self.tasks: dict[bytes, list[Task]] = {}
        self._outcomes: dict[bytes, dict[int, Outcome]] = {}
        self.strays = 0

    def expect(self, task: Task) -> None:
        self.tasks.setdefault(site_key(task.x), []).append(task)

    def arrive(self, x: np.ndarray, first: int, outcomes: list[Outcome]) -> None:
        """Hold the outcomes of replications from number `first` on."""
        self._outcomes.setdefault(site_key(x), {}).update(enumerate(outcomes, first))

    def outcome(self, task: Task, index: int) -> Outcome | None:
        return self._outcomes.get(site_key(task.x), {}).get(index)

    def discard(self, task: Task) -> None:
        """Forget the outcomes of `task`, so that it is run again."""
        for index in task.indices:
            self._outcomes.get(site_key(task.x), {}).pop(index, None)

    @property
    def arrived(self) -> int:
        """The number of outcomes that are held."""
        return sum(map(len, self._outcomes.values()))

    def missing(self) -> list[Task]:
        """The replications that have no outcome yet."""
        return [
            part
            for key, tasks in self.tasks.items()
            for part in _without(tasks, self._outcomes.get(key, ()))
        ]

    def labels(self, x: np.ndarray) -> list[int]:
        """The streams of the replications at `x`, in the order asked for."""
        return [task.label(i) for task in self.tasks.get(site_key(x), ()) for i in task.indices]

    def settle(self, delivery: Delivery) -> None:
        """Strike off what a user has told: the replications on its streams, and else the first."""
        key, told = site_key(delivery.x), {*delivery.streams} - {NO_STREAM}
        turns = [(t.label(i) not in told, i) for t in self.tasks.get(key, ()) for i in t.indices]
        count = len(delivery.values) + delivery.failures
        self.strays += count * (key not in self.tasks)
        self._strike(key, [i for _, i in sorted(turns)[:count]])

    def deliveries(self) -> Iterator[Delivery]:
        """What has come in, in an order that timing cannot change."""
        for key, tasks in [*self.tasks.items()]:
            if outcomes := self._outcomes.get(key):
                own = ((outcomes.get(i), task.label(i)) for task in tasks for i in task.indices)
                outputs = [(found, label) for found, label in own if isinstance(found, Output)]
                yield Delivery(
                    tasks[0].x,
                    [output.value for output, _ in outputs],
                    len(outcomes) - len(outputs),
                    [label for _, label in outputs],
                    any(output.drew for output, _ in outputs),
                )

    def drain(self) -> Iterator[Delivery]:
        """The `deliveries`, each of which is struck off."""
        for delivery in self.deliveries():
            self._strike(key := site_key(delivery.x), self._outcomes.pop(key))
            yield delivery

    def withdraw(self, task: Task) -> None:
        """Stop waiting for `task`."""
        self._strike(site_key(task.x), task.indices)

    def _strike(self, key: bytes, indices: Iterable[int]) -> None:
        if left := _without(self.tasks.get(key, []), indices):
            self.tasks[key] = left
        else:
            self.tasks.pop(key, None)
        self.strays *= bool(self.tasks)


def _without(tasks: list[Task], indices: Iterable[int]) -> list[Task]:
    """The unbroken parts of `tasks` that lie between `indices`."""
    parts, ordered = [], sorted(indices)
    for task in tasks:
        start, end = task.first, task.first + task.size
        for index in (*(i for i in ordered if task.first <= i < end), end):
            if index > start:
                parts.append(task.part(start, index - start))
            start = index + 1
    return parts
