"""Between a point as the user sees it and a row of numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from botorch_ext.checks import read_point
from botorch_ext.space.variables import Categorical, Integer, Real, Variable, label


@dataclass(frozen=True)
class Codec:
    """A space's variables, and their names if they have any."""

    variables: tuple[Variable, ...]
    names: tuple[str, ...] | None = None

    @property
    def keys(self) -> Sequence[Any]:
        return range(len(self.variables)) if self.names is None else self.names

    @property
    def bounds(self) -> Any:
        """The variables as `Space` takes them."""
        return (
            [*self.variables]
            if self.names is None
            else dict(zip(self.names, self.variables, strict=True))
        )

    @cached_property
    def is_plain(self) -> bool:
        """Whether a point is just its numbers."""
        return self.names is None and not any(isinstance(v, Categorical) for v in self.variables)

    def encode(self, x: Any, name: str = "x") -> np.ndarray:
        """The numbers of one point, which need not be within the bounds."""
        if self.names is not None:
            if not hasattr(x, "keys"):
                raise ValueError(
                    f"`{name}` must be a dict with the keys {[*self.names]}, not {x!r:.80}."
                )
            x = dict(x)
            missing, unknown = (
                [k for k in self.names if k not in x],
                [k for k in x if k not in self.names],
            )
            if missing or unknown:
                wrong = f"lacks {missing}" if missing else f"has the unknown keys {unknown}"
                raise ValueError(f"`{name}` {wrong}. Give a value for each of {[*self.names]}.")
            x = [x[key] for key in self.names]
        elif self.is_plain or isinstance(x, Mapping | str) or len(x) != len(self.variables):
            return read_point(x, len(self.variables), name)
        numbers = [_number(name, *each) for each in zip(self.keys, self.variables, x, strict=True)]
        return np.array(numbers) + 0.0

    def decode(self, row: np.ndarray) -> Any:
        """A point as the simulator gets it: a dict if there are names, and otherwise an array."""
        if self.is_plain:
            whole = all(isinstance(v, Integer) for v in self.variables)
            return np.array(row, dtype=np.int64 if whole else np.float64)
        values = [_value(v, number) for v, number in zip(self.variables, row.tolist(), strict=True)]
        if self.names is not None:
            return dict(zip(self.names, values, strict=True))
        return np.fromiter(values, dtype=object)

    def to_json(self, row: np.ndarray) -> Any:
        """A point for a journal or a message. `encode` reads it back."""
        x = self.decode(row)
        if self.is_plain:
            return x.tolist() if (x == row).all() else row.tolist()
        return [*map(label, x)] if self.names is None else {k: label(v) for k, v in x.items()}

    def describe(self) -> list[dict[str, Any]] | None:
        """The variables for a journal, or None if bounds and `integer` say it all."""
        ordered = [v for v in self.variables if not isinstance(v, Categorical)]
        if self.is_plain and all(
            not v.log and v.step == (1 if isinstance(v, Integer) else None) for v in ordered
        ):
            return None
        return [
            {"name": None if self.names is None else key}
            | (
                {"choices": [*map(label, v.choices)]}
                if isinstance(v, Categorical)
                else {"log": v.log, "step": v.step}
            )
            for key, v in zip(self.keys, self.variables, strict=True)
        ]

    @classmethod
    def from_description(cls, space: Mapping[str, Any]) -> "Codec":
        """The codec of a journal's `space`, with labels for choices."""
        described = space.get("variables") or [{} for _ in space["lower"]]
        variables: list[Variable] = []
        for own, low, high, whole in zip(
            described, space["lower"], space["upper"], space["integer"], strict=True
        ):
            ends = (-math.inf if low is None else low, math.inf if high is None else high)
            scale = {key: own[key] for key in ("log", "step") if key in own}
            variables.append(
                Categorical(own["choices"])
                if "choices" in own
                else (Integer if whole else Real)(*ends, **scale)
            )
        names = tuple(own.get("name") for own in described)
        return cls(tuple(variables), None if names[0] is None else names)


def _number(name: str, key: Any, variable: Variable, value: Any) -> float:
    if not isinstance(variable, Categorical):
        return float(read_point(value, 1, f"{name}[{key!r}]")[0])
    if (index := variable.index(value)) is None:
        raise ValueError(f"`{name}[{key!r}]` is {value!r}. Choose from {[*variable.choices]}.")
    return float(index)


def _value(variable: Variable, number: float) -> Any:
    if isinstance(variable, Categorical):
        return variable.choices[int(number)]
    return int(number) if isinstance(variable, Integer) and number % 1 == 0 else float(number)
