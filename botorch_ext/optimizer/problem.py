"""Checking a problem, and that its method can honour it, before anything is simulated."""

from typing import Any

import numpy as np

from botorch_ext import methods
from botorch_ext.observations import Observations
from botorch_ext.search.method import Method, Trait
from botorch_ext.search.run import Run
from botorch_ext.space import Space, distinct_rows


def read_starts(x0: Any, space: Space) -> np.ndarray:
    """The `k x d` distinct starting points."""
    points = [] if x0 is None else x0 if space.is_several(x0) else [x0]
    rows = [space.domain.tidy(space.codec.encode(x, "x0")) for x in points]
    for row in rows:
        check_inside("x0", row, space)
    if not rows and not space.domain.is_bounded:
        raise ValueError(
            "`bounds` must be finite unless `x0` is given. Give a starting point, or give each "
            "variable the widest plausible range."
        )
    return distinct_rows(np.reshape(rows, (-1, space.dim)))


def read_observations(observations: Observations | None, space: Space) -> Observations:
    """A run's own copy of the earlier outputs."""
    if observations is None:
        return Observations(space)
    if not isinstance(observations, Observations):
        raise TypeError(
            "`observations` must be an `Observations`, as on a result. For a table, use "
            "`Observations.from_frame`."
        )
    own = observations.within(space)
    categories, X = space.domain.categories, own.X
    is_choice = (X >= 0) & (categories > X) & (X % 1 == 0)
    for j in np.flatnonzero(
        ((space.domain.log & (X <= 0)) | ((categories > 0) & ~is_choice)).any(0)
    ).tolist():
        raise ValueError(
            f"`observations` have values of variable {space.codec.keys[j]!r} that have no place on "
            f"the scale of {space.variables[j]}. Leave those points out."
        )
    return own


def check_inside(name: str, row: np.ndarray, space: Space) -> None:
    """Refuse a point that is not in the space."""
    if not space.domain.contains(row):
        raise ValueError(
            f"`{name}` holds the point {space.codec.to_json(row)}, which is not in {space}. "
            "Leave the point out, or widen the space."
        )


def check_support(name: str, kind: type[Method], run: Run) -> None:
    """Refuse a method that cannot honour the problem, and name those that can."""
    space = run.space
    present = {
        Trait.CATEGORIES: (space.categories > 1).any(),
        Trait.STEPS: ((space.step != space.integer) & (space.upper > space.lower)).any(),
        Trait.LOG_SCALES: space.log.any(),
        Trait.EQUALITIES: space.has_equality,
        Trait.OPEN_BOUNDS: not space.is_bounded,
        Trait.OUTSIDE_DATA: not run.inside.all(),
    }
    traits = {trait for trait, is_present in present.items() if is_present}
    if refused := sorted(trait.value for trait in traits & kind.refuses):
        able = [m for m in methods.METHODS if not traits & methods.find_method(m).refuses]
        raise ValueError(
            f'"{name}" cannot take {" or ".join(refused)}. For this problem, use one of {able}.'
        )
