"""Which variables apply at a point, given the `when` of each."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from botorch_ext.space.variables import Choice, Integer, Real, Variable


class Conditions:
    """A variable is active where each of its parents is active and has one of the listed values.

    Args:
        variables: The variables.
        names: Their names.
        idle: The number that stands for each variable where it is inactive.

    Attributes:
        parents: For each variable, its parents' indices and their values as numbers.
        order: The indices, with each parent before its children.
        is_parent: Whether another variable depends on each.
    """

    def __init__(
        self, variables: Sequence[Variable], names: Sequence[str] | None, idle: np.ndarray
    ) -> None:
        if names is None:
            raise ValueError(
                "`when` needs variables with names, since an inactive one is left out of `x`. Give "
                "the space as a dict."
            )
        named, self.idle = dict(zip(names, variables, strict=True)), idle
        self.parents = [_read_when(name, named) for name in names]
        try:
            self.order = [*TopologicalSorter(dict(enumerate(self.parents))).static_order()]
        except CycleError as error:
            cycle = " on ".join(repr(names[j]) for j in reversed(error.args[1]))
            raise ValueError(
                f"`when` makes a variable depend on itself: {cycle}. Remove one of the conditions."
            ) from None
        self.is_parent = np.isin(np.arange(len(names)), [j for own in self.parents for j in own])
        self._check_reachable(names)

    def is_active(self, X: np.ndarray) -> NDArray[np.bool_]:
        """Whether each variable applies at each of the `... x d` points."""
        active = np.ones(X.shape, dtype=bool)
        for j in self.order:
            for parent, values in self.parents[j].items():
                active[..., j] &= active[..., parent] & (X[..., parent, None] == values).any(-1)
        return active

    def reset(self, X: np.ndarray) -> np.ndarray:
        """`X` with its inactive variables at their `idle` values."""
        return np.where(self.is_active(X), X, self.idle)

    def count(self, sizes: Sequence[float]) -> float:
        """The distinct points among variables of these `sizes`; or more, given several parents."""
        below, children = [*sizes], dict[int | None, list[int]]()
        for j, own in enumerate(self.parents):
            children.setdefault(max(own, key=self.order.index, default=None), []).append(j)
        for j in reversed(self.order):
            ways: dict[float, float] = {}
            for child in children.get(j, ()):
                for value in self.parents[child][j].tolist():
                    ways[value] = ways.get(value, 1.0) * below[child]
            below[j] += sum(ways.values()) - len(ways)
        return math.prod(below[j] for j in children[None])

    def grid(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The distinct combinations of each variable's `values`, in lexicographic order."""
        X = self.idle[None]
        for j in self.order:
            is_active = self.is_active(X)[:, j]
            grown = np.repeat(X[is_active], len(values[j]), axis=0)
            grown[:, j] = np.tile(values[j], is_active.sum())
            X = np.vstack([X[~is_active], grown])
        return np.unique(X, axis=0)

    def _check_reachable(self, names: Sequence[str]) -> None:
        needs: dict[int, dict[int, np.ndarray]] = {}
        for j in self.order:
            own = needs[j] = dict(self.parents[j])
            for k, values in (pair for parent in self.parents[j] for pair in needs[parent].items()):
                own[k] = np.intersect1d(own.get(k, values), values)
                if not len(own[k]):
                    raise ValueError(
                        f"{names[j]!r} is never active: its `when` and its parents' need different "
                        f"values of {names[k]!r}. Correct one of them."
                    )


def _read_when(name: str, variables: Mapping[str, Variable]) -> dict[int, np.ndarray]:
    parents, names = {}, [*variables]
    for key, given in (variables[name].when or {}).items():
        start = f"The `when` of {name!r}"
        if key not in variables:
            raise ValueError(f"{start} names {key!r}, which is not among the variables {names}.")
        if isinstance(parent := variables[key], Real):
            raise ValueError(
                f"{start} names {key!r}, which is `Real`. Make that an `Integer`, an `Ordinal` or "
                "a `Categorical`."
            )
        # A tuple may be a choice itself.
        is_several = isinstance(given, Collection) and not isinstance(given, str | bytes | Mapping)
        is_several = is_several and getattr(given, "ndim", 1) > 0 and _number(parent, given) is None
        found = [_number(parent, value) for value in (given if is_several else [given])]
        if not found or None in found:
            raise ValueError(
                f"{start} has {key!r} at {given!r:.80}. Give a value of {parent}, or a list of "
                "them."
            )
        parents[names.index(key)] = np.unique(np.array(found, dtype=float))
    return parents


def _number(parent: Integer | Choice, value: Any) -> float | None:
    """`value` as it is encoded, or None if `parent` never has it."""
    if isinstance(parent, Choice):
        return parent.index(value)
    if not isinstance(value, numbers.Real) or not parent.low <= float(value) <= parent.high:
        return None
    ends = np.ceil(parent.low), np.floor(parent.high), 0.0
    origin = next(float(end) for end in ends if math.isfinite(end))
    return float(value) if (float(value) - origin) % parent.step == 0 else None
