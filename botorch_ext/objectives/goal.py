"""What the user wants of a simulator's outputs: which to optimise, within what, and how well."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple, Self

from botorch_ext.checks import check_confidence, check_number

CONFIDENCE = 0.95


class Limit(NamedTuple):
    """One side of a constraint: `sign * (mean of the output - level)` must not be positive."""

    output: str
    level: float
    sign: float

    def __str__(self) -> str:
        return f"{self.output} {'<=' if self.sign > 0 else '>='} {self.level:.15g}"


@dataclass(frozen=True)
class Goal:
    """The arguments of `minimize` of the same names, with `subject_to` as `limits`."""

    objective: str | None = None
    limits: tuple[Limit, ...] = ()
    tolerance: float | None = None
    confidence: float = CONFIDENCE
    scope: str = "global"

    @classmethod
    def read(
        cls, objective: Any, subject_to: Any, tolerance: Any, confidence: Any, scope: Any = "global"
    ) -> Self:
        if not isinstance(scope, str) or scope not in ("global", "local"):
            raise ValueError(f'`scope` must be "global" or "local", not {scope!r:.80}.')
        if objective is not None and not isinstance(objective, str):
            raise TypeError(f"`objective` must be the name of one output, not {objective!r:.80}.")
        if subject_to is not None and not isinstance(subject_to, Mapping):
            raise TypeError(
                '`subject_to` must be a dict from outputs to (low, high), as in {"wait": (None, '
                "5)}. Constraints on the variables belong in the `Space`."
            )
        limits = [limit for pair in (subject_to or {}).items() for limit in _read_limits(*pair)]
        if limits and objective is None:
            raise ValueError("With `subject_to`, name the output to optimise in `objective`.")
        return cls(
            objective,
            tuple(limits),
            None if tolerance is None else check_number("tolerance", tolerance, 0),
            check_confidence(confidence),
            scope,
        )

    @property
    def outputs(self) -> list[str]:
        """The outputs that are named."""
        named = [self.objective, *(limit.output for limit in self.limits)]
        return [name for name in dict.fromkeys(named) if name is not None]

    @property
    def subject_to(self) -> dict[str, tuple[float | None, float | None]]:
        levels = {(limit.output, limit.sign): limit.level for limit in self.limits}
        return {name: (levels.get((name, -1)), levels.get((name, 1))) for name, _ in levels}

    def gap_of(self, claims: Any) -> float:
        """Whichever of the `gap` and the `local_gap` of some `claims` the tolerance is about."""
        return float(claims.local_gap if self.scope == "local" else claims.gap)

    def accepts(self, feasibility: float) -> bool:
        """Whether a point with this chance of meeting the limits, if there are any, is feasible."""
        return not self.limits or feasibility >= self.confidence

    def confidence_with(self, option: float | None) -> float:
        """The confidence of a method that also has an `option` of that name."""
        if option is not None and self.confidence != CONFIDENCE:
            raise ValueError("`confidence` is given as an argument and as an option. Give one.")
        return self.confidence if option is None else option

    def mismatch(self, names: Collection[str]) -> str | None:
        """Why a replication with outputs of these `names` is of no use, if it is not."""
        if missing := [name for name in self.outputs if name not in names]:
            source = "objective" if missing[0] == self.objective else "subject_to"
            given = f"the outputs {[*names]}" if names else "one number"
            return f"has {given}, and not the output {missing[0]!r} that `{source}` names"
        if self.objective is None and len(names) > 1:
            return f"has the outputs {[*names]}, and `objective` does not say which to optimise"
        return None

    def misspelling(self, names: Collection[str]) -> tuple[str, str] | None:
        """A name of the goal's that is not among `names`, and the one that it resembles."""
        spare = {name.lower(): name for name in names if name not in self.outputs}
        for name in self.outputs:
            if name not in names and (close := get_close_matches(name.lower(), spare, 1, 0.75)):
                return name, spare[close[0]]
        return None


def _read_limits(output: Any, ends: Any) -> list[Limit]:
    name = f"subject_to[{output!r}]"
    if not isinstance(output, str) or not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(
            f"`{name}` must pair an output's name with (low, high), and None for an open side, "
            f"not with {ends!r:.80}."
        )
    limits = [
        Limit(output, check_number(name, level), sign)
        for level, sign in zip(ends, (-1.0, 1.0), strict=True)
        if level is not None and level != sign * math.inf
    ]
    if not limits or (len(limits) == 2 and limits[0].level >= limits[1].level):
        raise ValueError(
            f"`{name}` must limit at least one side, with low under high, not {ends}. A noisy "
            "mean can never be shown to equal a number, so give it a range."
        )
    return limits
