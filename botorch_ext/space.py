"""The set of inputs that a simulator may be run at."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from botorch_ext.checks import check_count

# Integer boxes up to this size are searched point by point when draws find too few feasible ones.
_MAX_ENUMERATED = 1_000_000
_MAX_DRAWS = 2**17


class Space:
    """A box of continuous and integer variables, optionally cut by a feasibility rule.

    Args:
        bounds: A sequence of `(low, high)` pairs, or a `2 x d` tensor. Both ends are included,
            and `low == high` fixes a variable.
        integer: Whether all variables are integers, or the indices of those that are.
        feasible: Takes one point, as the simulator does, and says whether it may be simulated.

    Example:
        >>> space = Space([(1, 99), (2, 100)], integer=True, feasible=lambda x: x[0] < x[1])
    """

    def __init__(
        self,
        bounds: Any,
        integer: bool | Sequence[int] = False,
        feasible: Callable[[np.ndarray], Any] | None = None,
    ) -> None:
        lower, upper = _read_bounds(bounds)
        self.integer = _read_integer(integer, len(lower))
        self.lower = np.where(self.integer, np.ceil(lower), lower) + 0.0
        self.upper = np.where(self.integer, np.floor(upper), upper) + 0.0
        for i in np.flatnonzero(self.lower > self.upper):
            raise ValueError(
                f"`bounds` of integer variable {i}, ({lower[i]:g}, {upper[i]:g}), hold no "
                "integer. Widen them, or take the variable out of `integer`."
            )
        if (np.abs([self.lower, self.upper])[:, self.integer] > 2**53).any():
            raise ValueError("`bounds` of integer variables must lie within ±2**53. Rescale them.")
        if feasible is not None and not callable(feasible):
            raise TypeError("`feasible` must be a function of x that returns True or False.")
        self.feasible = feasible

    def __repr__(self) -> str:
        pairs = list(zip(self.lower.tolist(), self.upper.tolist(), strict=True))
        rule = "" if self.feasible is None else ", feasible=..."
        return f"Space({pairs}, integer={np.flatnonzero(self.integer).tolist()}{rule})"

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.lower)

    def contains(self, X: ArrayLike) -> NDArray[np.bool_]:
        """Whether each point of `X` (`... x d`) is in the box, whole where due, and feasible."""
        points = np.asarray(X, dtype=float)
        if points.shape[-1:] != (self.dim,):
            raise ValueError(f"Points need {self.dim} coordinates each; got shape {points.shape}.")
        rows = points.reshape(-1, self.dim)
        whole = ~self.integer | (rows == np.round(rows))
        inside = ((rows >= self.lower) & (rows <= self.upper) & whole).all(-1)
        if self.feasible is not None:
            inside[inside] = [bool(self.feasible(x)) for x in self.cast(rows[inside])]
        return inside.reshape(points.shape[:-1])

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> np.ndarray:
        """Draw `n` distinct, well-spread feasible points, or fewer if no more can be found.

        The draw is a Latin hypercube. A scrambled Sobol sequence replaces the points that are
        infeasible or that coincide after rounding.
        """
        from scipy.stats import qmc  # slow to import, and workers never need it

        n, rng = check_count("n", n), np.random.default_rng(rng)
        found = self.admit(self.from_unit(qmc.LatinHypercube(self.dim, rng=rng).random(n)))
        if len(found) < n and self.box_size > 4 * n:
            sobol, size = qmc.Sobol(self.dim, rng=rng), 2 ** math.ceil(math.log2(max(n, 64)))
            while len(found) < n and sobol.num_generated < max(_MAX_DRAWS, 4 * n):
                more = self.admit(self.from_unit(sobol.random(max(size, sobol.num_generated))))
                found = distinct_rows(np.vstack([found, more]))
        if len(found) < n and self.box_size <= max(_MAX_ENUMERATED, 4 * n):
            found = distinct_rows(np.vstack([found, rng.permutation(self.points)]))
        if not len(found):
            raise ValueError(
                "Found no feasible point: `feasible` rejected every point tried. Check the rule "
                "and tighten `bounds` around the feasible region. An equality between continuous "
                "variables is never met by chance, so solve it for one of them."
            )
        return self.cast(found[:n])

    # What follows serves the package's own methods, and is not part of the public interface.

    @property
    def width(self) -> np.ndarray:
        """The box's edge lengths, with 1 for fixed variables so that it can divide."""
        return np.where(self.upper > self.lower, self.upper - self.lower, 1.0)

    @cached_property
    def box_size(self) -> float:
        """The number of points in the box, before `feasible`: infinite if any is continuous."""
        spans = self.upper - self.lower
        if (spans[~self.integer] > 0).any():
            return math.inf
        return math.prod((spans + 1).tolist())

    @cached_property
    def points(self) -> np.ndarray:
        """Every feasible point of a finite box, in lexicographic order. Check `box_size` first."""
        shape = (self.upper - self.lower + 1).astype(int)
        grid = np.stack(np.unravel_index(np.arange(shape.prod()), shape), -1) + self.lower
        return grid[self.contains(grid)]

    def cast(self, X: np.ndarray) -> np.ndarray:
        """A copy of `X` in the dtype that users see."""
        return np.array(X, dtype=np.int64 if self.integer.all() else np.float64)

    def from_unit(self, U: np.ndarray) -> np.ndarray:
        """Map the unit cube onto the box, giving every integer an equal share."""
        return self.lower - self.integer / 2 + U * (self.upper - self.lower + self.integer)

    def snap(self, X: np.ndarray) -> np.ndarray:
        """The nearest points of the box, rounded where the variable is an integer."""
        return np.clip(np.where(self.integer, np.round(X), X), self.lower, self.upper) + 0.0

    def admit(self, X: np.ndarray) -> np.ndarray:
        """The distinct feasible points among the rows of `X`, once snapped."""
        X = distinct_rows(self.snap(X))
        return X[self.contains(X)]


def as_space(space: Any) -> Space:
    """Accept a `Space`, or bounds for a continuous one."""
    return space if isinstance(space, Space) else Space(space)


def distinct_rows(X: np.ndarray) -> np.ndarray:
    """The rows of `X` in order of first appearance."""
    return X[np.sort(np.unique(X, axis=0, return_index=True)[1])]


def _read_bounds(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    forms = "a list of (low, high) pairs, one for each variable, or a 2 x d tensor"
    is_tensor = hasattr(bounds, "detach")
    try:
        array = np.array(bounds.tolist() if is_tensor else bounds, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`bounds` must be {forms}.") from error
    is_array = isinstance(bounds, np.ndarray)
    if is_array and array.shape == (2, 2):
        raise ValueError(
            "`bounds` is a 2 x 2 NumPy array, which can be read in two ways. If its rows are "
            f"(low, high) pairs, pass {[tuple(row) for row in array.tolist()]}. If they are "
            f"the lower and the upper corner, pass torch.tensor({array.tolist()})."
        )
    if is_tensor or (is_array and array.shape[:1] == (2,)):
        array = array.T
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise ValueError(f"`bounds` must be {forms}; got shape {tuple(np.shape(bounds))}.")
    if not np.isfinite(array).all():
        raise ValueError("`bounds` must be finite. Give each variable the widest plausible range.")
    for i in np.flatnonzero(array[:, 0] > array[:, 1]):
        raise ValueError(
            f"`bounds` of variable {i} are reversed: low = {array[i, 0]:g} is above "
            f"high = {array[i, 1]:g}. Give {forms}, low first."
        )
    return array[:, 0], array[:, 1]


def _read_integer(integer: bool | Sequence[int], dim: int) -> NDArray[np.bool_]:
    given = np.asarray(integer)
    if given.dtype == bool and given.shape in ((), (dim,)):
        return np.broadcast_to(given, dim).copy()
    indices = given.ndim == 1 and (given.dtype.kind in "iu" or not given.size)
    if not indices or ((given < 0) | (given >= dim)).any():
        raise ValueError(
            f"`integer` must be True, False or a list of indices from 0 to {dim - 1}, "
            f"not {integer!r}."
        )
    return np.isin(np.arange(dim), given)
