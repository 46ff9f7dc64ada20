"""What a journal's records say. docs/journal.md is the format's reference."""

import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from botorch_ext.estimate import Estimate
from botorch_ext.observations import Observations, site_key
from botorch_ext.running.errors import JournalError
from botorch_ext.running.journal import Record, read_lines
from botorch_ext.running.replication import Failure, Outcome, Output
from botorch_ext.running.streams import Task
from botorch_ext.space import Domain, Space
from botorch_ext.space.codec import Codec


class Batch:
    """The replications that were asked for together, and the outcomes that have come in."""

    def __init__(self, tasks: list[Task]) -> None:
        self.tasks = tasks
        self.outcomes: dict[bytes, dict[int, Outcome]] = {site_key(t.x): {} for t in tasks}

    @classmethod
    def from_record(cls, record: Record, codec: Codec) -> "Batch":
        asked = record["requests"]
        shifts = [r["stream"] - r["first"] if "stream" in r else None for r in asked]
        pairs = zip(asked, shifts, strict=True)
        return cls(
            [Task(codec.encode(r["x"]), 0, r["first"], r["count"], shift) for r, shift in pairs]
        )

    def to_record(self, codec: Codec) -> Record:
        asked = [
            {"x": codec.to_json(t.x), "first": t.first, "count": t.size}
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

    def drain(self) -> Iterator[tuple[np.ndarray, list[Any], int, list[int], bool]]:
        """Each site once, in an order that timing cannot change.

        It comes with what `Observations.add` takes, and with whether any output used `rng`.
        """
        for task in self.tasks:
            outcomes = self.outcomes.pop(site_key(task.x), {})
            outputs = {i: v for i, v in sorted(outcomes.items()) if isinstance(v, Output)}
            if outcomes:
                values, drew = (
                    [v.value for v in outputs.values()],
                    any(v.drew for v in outputs.values()),
                )
                yield task.x, values, len(outcomes) - len(values), [*map(task.label, outputs)], drew


def results_record(task: Task, outcomes: list[Outcome], codec: Codec) -> Record:
    """The outcomes of `task`'s first replications. A failure is the text of its reason."""
    values = [v.reason if isinstance(v, Failure) else _written(v.value) for v in outcomes]
    record = {"type": "results", "x": codec.to_json(task.x), "first": task.first, "values": values}
    return (
        record
        if any(isinstance(v, Output) and v.drew for v in outcomes)
        else {**record, "drew": False}
    )


def header_record(space: Space, domain: Domain, given: Observations, **settings: Any) -> Record:
    """The first record: all that must be the same for a call to resume the journal."""
    probe = None
    if space.feasible is not None:
        # A rule cannot be stored, so it is known by its verdicts on 64 fixed points.
        steps = np.outer(np.arange(1, 65), np.sqrt(np.arange(space.dim) + 2.5)) % 1
        probe = "".join(
            str(int(v)) for v in domain.contains(domain.repair(domain.from_unit(steps)))
        )
    described = {
        "lower": [v if math.isfinite(v) else None for v in space.lower.tolist()],
        "upper": [v if math.isfinite(v) else None for v in space.upper.tolist()],
        "integer": space.integer.tolist(),
        "feasible": probe,
    }
    # These are left out where they say nothing, so that a version 1 header is still the same.
    further = {
        "variables": space.codec.describe(),
        "constraints": [vars(c) for c in space.constraints],
    }
    described |= {name: value for name, value in further.items() if value}
    observations = [
        {"x": space.codec.to_json(x), "values": _given_values(given, x), "failures": int(failures)}
        | ({"streams": given.streams(x).tolist()} if (given.streams(x) >= 0).any() else {})
        for x, failures in zip(given.X, given.failures, strict=True)
    ]
    header = {"type": "header", "space": described, **settings, "observations": observations}
    return json.loads(json.dumps(header, default=_plain))


def _given_values(given: Observations, x: np.ndarray) -> list[Any]:
    pairs = zip(given.values(x).tolist(), given.standard_errors(x).tolist(), strict=True)
    return [
        value if math.isnan(error) else _written(Estimate(value, error)) for value, error in pairs
    ]


def _written(value: float | Estimate) -> Any:
    return vars(value) if isinstance(value, Estimate) else value


def _read(value: Any) -> Any:
    return Estimate(**value) if isinstance(value, dict) else value


def _plain(value: Any) -> Any:
    """An option's value for JSON. Of an object that is not data, only the name is kept."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__qualname__", type(value).__qualname__)


def check_header(path: Path, stored: Record, header: Record) -> None:
    """Refuse to resume a journal that another problem or method wrote.

    A field that an older header lacks counts as null, so a new one must be null by default.
    """
    for name, value in header.items():
        if stored.get(name) != value:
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


def read_stages(records: list[Record], codec: Codec) -> list[Stage]:
    """The stages that follow the header."""
    stages: list[Stage] = []
    for record in records[1:]:
        if record["type"] == "stage":
            stages.append(Stage(record["budget"]))
        elif record["type"] == "batch":
            stages[-1].batches.append(Batch.from_record(record, codec))
        else:
            drew = record.get("drew", True)
            outcomes: list[Outcome] = [
                Failure(v) if isinstance(v, str) else Output(_read(v), drew)
                for v in record["values"]
            ]
            stages[-1].batches[-1].add(codec.encode(record["x"]), record["first"], outcomes)
    return stages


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
    codec = Codec.from_description(records[0]["space"])
    observations = Observations(Space(codec.bounds))
    for site in records[0]["observations"]:
        values = [*map(_read, site["values"])]
        observations.add(codec.encode(site["x"]), values, site["failures"], site.get("streams"))
    for stage in read_stages(records, codec):
        for batch in stage.batches:
            for x, values, failures, streams, _ in batch.drain():
                observations.add(x, values, failures, streams)
    return observations
