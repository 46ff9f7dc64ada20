"""What a run returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from botorch_ext.observations import Observations


class Step(NamedTuple):
    """The recommendation as it stood after `replications`."""

    replications: int
    x: np.ndarray
    mean: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of a run, and the evidence for it.

    Attributes:
        x: The recommended point.
        mean: The estimated mean output there.
        interval: `(low, high)`, a 95% interval for that mean.
        replications: The budget spent, failed replications included.
        stop_reason: Why the run ended, or None if it has not.
        model: The fitted BoTorch model, in the user's units, if the method has one.
        observations: Every output.
        history: The recommendation after each batch.
        details: Whatever else the method reports, by name.
    """

    x: np.ndarray
    mean: float
    interval: tuple[float, float]
    replications: int
    stop_reason: str | None
    model: Any
    observations: Observations
    history: tuple[Step, ...]
    details: Mapping[str, Any]

    def __repr__(self) -> str:
        return "\n".join(["Result", *(f"  {name:<14}{text}" for name, text in self._summary())])

    def _summary(self) -> list[tuple[str, str]]:
        low, high = self.interval
        failed = int(self.observations.failures.sum())
        spent = f"{self.replications:,} at {len(self.observations):,} sites"
        return [
            ("x", np.array2string(self.x, precision=6, separator=", ")),
            ("mean", f"{self.mean:.6g}  (95% interval {low:.6g} to {high:.6g})"),
            ("replications", spent + (f", {failed:,} failed" if failed else "")),
            ("stop_reason", str(self.stop_reason)),
        ]
