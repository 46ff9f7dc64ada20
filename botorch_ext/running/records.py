"""What a journal's records say. docs/journal.md is the format's reference."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from botorch_ext.observations import Observations, site_key
from botorch_ext.running.errors import JournalError
from botorch_ext.running.journal import Record, read_lines
from botorch_ext.running.replication import Failure, Outcome, Undrawn, drew
from botorch_ext.running.streams import Task
from botorch_ext.space import Space

# For each field that the header has gained, what a journal without it meant.
_IMPLIED: dict[str, Any] = {}


class Batch:
    """The replications that were asked for together, and the outcomes that have come in."""

    def __init__(self, tasks: list[Task]) -> None:
        self.tasks = tasks
        self.outcomes: dict[bytes, dict[int, Outcome]] = {site_key(t.x): {} for t in tasks}

    @classmethod
    def from_record(cls, record: Record) -> "Batch":
        asked = record["requests"]
        shifts = [r["stream"] - r["first"] if "stream" in r else None for r in asked]
        pairs = zip(asked, shifts, strict=True)
        return cls([Task(np.array(r["x"]), 0, r["first"], r["count"], shift) for r, shift in pairs])

    def to_record(self) -> Record:
        asked = [
            {"x": t.x.tolist(), "first": t.first, "count": t.size}
            | ({} if t.shift is None else {"stream": t.label(t.first)})
            for t in self.tasks
        ]
        return {"type": "batch", "requests": asked}

    def add(self, x: Any, first: int, outcomes: list[Outcome]) -> None:
        self.outcomes[site_key(x)].update(enumerate(outcomes, first))

    @property
    def finished(self) -> int:
        """The number of replications that have an outcome."""
        return sum(map(len, self.outcomes.values()))

    def missing(self) -> list[Task]:
        """The replications that have no outcome yet."""
        tasks = []
        for task in self.tasks:
            start, end = task.first, task.first + task.size
            for index in (*sorted(self.outcomes[site_key(task.x)]), end):
                if index > start:
                    tasks.append(task._replace(first=start, size=index - start))
                start = index + 1
        return tasks

    def drain(self) -> Iterator[tuple[np.ndarray, list[float], int, list[int]]]:
        """What `Observations.add` takes for each site, in an order that timing cannot change."""
        for task in self.tasks:
            outcomes = self.outcomes.pop(site_key(task.x), {})
            values = {i: v for i, v in sorted(outcomes.items()) if not isinstance(v, Failure)}
            if outcomes:
                failures = len(outcomes) - len(values)
                yield task.x, [*values.values()], failures, [*map(task.label, values)]


def results_record(task: Task, outcomes: list[Outcome]) -> Record:
    """The outcomes of `task`'s first replications. A failure is the text of its reason."""
    values = [v.reason if isinstance(v, Failure) else v for v in outcomes]
    record = {"type": "results", "x": task.x.tolist(), "first": task.first, "values": values}
    return record if drew(outcomes) else {**record, "drew": False}


def header_record(space: Space, given: Observations, **settings: Any) -> Record:
    """The first record: all that must be the same for a call to resume the journal."""
    probe = None
    if space.feasible is not None:
        # A rule cannot be stored, so it is known by its verdicts on 64 fixed points.
        steps = np.outer(np.arange(1, 65), np.sqrt(np.arange(space.dim) + 2.5)) % 1
        probe = "".join(str(int(v)) for v in space.contains(space.snap(space.from_unit(steps))))
    described = {
        "lower": space.lower.tolist(),
        "upper": space.upper.tolist(),
        "integer": space.integer.tolist(),
        "feasible": probe,
    }
    observations = [
        {"x": x.tolist(), "values": given.values(x).tolist(), "failures": int(failures)}
        | ({"streams": given.streams(x).tolist()} if (given.streams(x) >= 0).any() else {})
        for x, failures in zip(given.X, given.failures, strict=True)
    ]
    header = {"type": "header", "space": described, **settings, "observations": observations}
    return json.loads(json.dumps(header, default=_plain))


def _plain(value: Any) -> Any:
    """An option's value for JSON. Of an object that is not data, only the name is kept."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)


def check_header(path: Path, stored: Record, header: Record) -> None:
    """Refuse to resume a journal that another problem or method wrote."""
    for name, value in header.items():
        if stored.get(name, _IMPLIED.get(name)) != value:
            label = "direction (`maximize`)" if name == "maximize" else f"`{name}`"
            raise JournalError(
                f"The journal {path} was written with a different {label}: "
                f"{stored.get(name)!r:.200}, not {value!r:.200}. "
                "Repeat the call that wrote it, or use a new journal. To "
                "reuse its outputs there, pass `observations=read_journal(path)`."
            )


@dataclass
class Stage:
    """The batches of one unbroken run of a method under one budget."""

    budget: int
    batches: list[Batch] = field(default_factory=list)


def read_stages(records: list[Record]) -> list[Stage]:
    """The stages that follow the header."""
    stages: list[Stage] = []
    for record in records[1:]:
        if record["type"] == "stage":
            stages.append(Stage(record["budget"]))
        elif record["type"] == "batch":
            stages[-1].batches.append(Batch.from_record(record))
        else:
            output = float if record.get("drew", True) else Undrawn
            outcomes = [Failure(v) if isinstance(v, str) else output(v) for v in record["values"]]
            stages[-1].batches[-1].add(record["x"], record["first"], outcomes)
    return stages


def given_observations(header: Mapping[str, Any]) -> Observations:
    """The observations that a run started from."""
    observations = Observations(len(header["space"]["lower"]))
    for site in header["observations"]:
        observations.add(site["x"], site["values"], site["failures"], site.get("streams"))
    return observations


def read_journal(path: str | os.PathLike[str]) -> Observations:
    """Read every replication in a journal. This needs no simulator, and the run may be going on.

    Example:
        >>> result = minimize(lambda x, rng: rng.normal(x[0]), [(0, 1)], 20, journal="run.jsonl")
        >>> read_journal("run.jsonl").replications
        20
    """
    records = read_lines(Path(path)).records
    if not records:
        raise JournalError(f"The journal {path} is empty: no run has recorded anything in it.")
    observations = given_observations(records[0])
    for stage in read_stages(records):
        for batch in stage.batches:
            for site in batch.drain():
                observations.add(*site)
    return observations
