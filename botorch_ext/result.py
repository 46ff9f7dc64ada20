"""What a run returns."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from html import escape
from numbers import Real
from typing import Any, NamedTuple

from botorch_ext.estimate import Measured
from botorch_ext.observations import Observations


class Step(NamedTuple):
    """The recommendation as it stood after `replications`."""

    replications: int
    x: Any
    mean: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of a run, and the evidence for it.

    Attributes:
        x: The recommended point: a dict if the space has names, and otherwise an array.
        mean: The estimated mean output there.
        interval: `(low, high)`, a 95% interval for that mean.
        replications: The budget spent, failed replications included.
        stop_reason: Why the run ended, or None if it has not.
        model: The fitted BoTorch model, in the user's units, if the method has one.
        observations: Every output.
        history: The recommendation after each batch.
        details: Whatever else the method reports, by name.
        rarity: An event that is rarer than this, a replication, may have been missed at `x`, and
            is then no part of `mean` or `interval`. A likelier one shows in 95% of runs.
        caveats: Why a claim is withheld or should be doubted, in words.
        improvement: By how much `x` is better than `x0`, or than the first of several: its `mean`
            and its 95% `interval`. None without `x0`, or if that gave no output.
    """

    x: Any
    mean: float
    interval: tuple[float, float]
    replications: int
    stop_reason: str | None
    model: Any
    observations: Observations
    history: tuple[Step, ...]
    details: Mapping[str, Any]
    _: KW_ONLY
    rarity: float = math.nan
    caveats: tuple[str, ...] = ()
    improvement: Measured | None = None

    def __repr__(self) -> str:
        rows = self._summary()
        width = max(len(name) for name, _ in rows) + 2
        return "\n".join(["Result", *(f"  {name:<{width}}{text}" for name, text in rows)])

    def _repr_html_(self) -> str:
        """The same summary as a table, which notebooks show in place of the text."""
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', escape(name))}{cell('td', escape(text))}</tr>"
            for name, text in self._summary()
        )
        return f"<table><caption>Result</caption>{rows}</table>"

    def _summary(self) -> list[tuple[str, str]]:
        mean, low, high = _rounded(self.mean, *self.interval)
        failed = int(self.observations.failures.sum())
        spent = f"{self.replications:,} at {len(self.observations):,} sites"
        rows = [
            ("x", show(self.x)),
            ("mean", f"{mean}  (95% interval {low} to {high})"),
            ("replications", spent + (f", {failed:,} failed" if failed else "")),
            ("stop_reason", str(self.stop_reason)),
        ]
        if self.improvement is not None:
            mean, low, high = _rounded(self.improvement.mean, *self.improvement.interval)
            rows.insert(2, ("improvement", f"{mean}  (95% interval {low} to {high})"))
        if 0 < self.rarity < 0.3:  # with fewer replications, the interval's width says enough
            rows.append(("rarity", f"events under 1 in {1 / self.rarity:,.0f} may be unseen at x"))
        if self.model is not None:
            rows.append(("model", type(self.model).__name__))
        rows += [
            (name, _number(value) if isinstance(value, Real) else value)
            for name, value in self.details.items()
            if isinstance(value, Real | str)
        ]
        return rows + [("caveat", text) for text in self.caveats]


def show(x: Any) -> str:
    """A point as text, to six digits."""
    if isinstance(x, Mapping):
        return ", ".join(f"{name} = {_number(value)}" for name, value in x.items())
    return "[" + ", ".join(_number(value) for value in x.tolist()) + "]"


def _number(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _rounded(mean: float, low: float, high: float) -> list[str]:
    """An estimate and its limits to six digits, or as many more as tell the limits apart."""
    digits = 6
    if 0 < high - low < abs(mean):
        digits = min(17, max(6, 2 + math.ceil(math.log10(abs(mean) / (high - low)))))
    return [f"{value:.{digits}g}" for value in (mean, low, high)]
