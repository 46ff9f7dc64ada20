"""A space as numbers: its geometry, for the layers above."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from botorch_ext.settings import SETTINGS
from botorch_ext.space.conditions import Conditions
from botorch_ext.space.polytope import Polytope
from botorch_ext.space.variables import Categorical, Choice, Real, Variable
from botorch_ext.space.walk import Walk

# Finite boxes up to this size are searched point by point when draws find too few feasible ones.
_MAX_ENUMERATED = 1_000_000
_MAX_DRAWS, _MAX_WALKED = 2**17, 2**11
_IDLE_WALKS = 3  # in a row that find nothing new, after which a sample stays short
_ROOM = 1.5  # how far a design reaches from `x0` towards an infinite bound, in units of its size
FAR = 1e6  # times the design's width: where a search for an unbounded optimum ends
_DIGITS = 12  # of a decimal step's multiples, so that three steps of 0.1 are 0.3
_EQUALITY = (
    "An equality between continuous variables is never met by chance, so give it as a `Linear` "
    "constraint."
)


class Domain:
    """A box of numbers, some on a grid, cut by linear constraints and by a rule.

    Args:
        variables: The variables. A category or an ordinal value is its index.
        limits: The `m x d` coefficients and the `m` lower and upper limits of the constraints.
        feasible: Says of one row of numbers whether it may be simulated.
        conditions: Where each variable is active, unless all always are.

    Attributes:
        lower: The least values, which may be infinite. `upper` has the greatest.
        step: The distance between a variable's values, or 0 if it is continuous.
        integer: Whether a variable's values are whole.
        log: Whether it has a log scale.
        categories: Its number of choices, or 0 if it is ordered.
        box: The `2 x d` corners within which designs lie. They stand for 0 and 1 in unit terms.
        polytope: The linear constraints, if there are any.
    """

    conditions: Conditions | None = None  # for the pickles of earlier releases
    _known: np.ndarray | None = None

    def __init__(
        self,
        variables: Sequence[Variable],
        limits: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
        feasible: Callable[[np.ndarray], bool] | None = None,
        conditions: Conditions | None = None,
    ) -> None:
        self.dim, self.feasible, self.conditions = len(variables), feasible, conditions
        self.categories = np.array(
            [len(v.choices) if isinstance(v, Categorical) else 0 for v in variables]
        )
        self.integer = np.array([not isinstance(v, Real) for v in variables])
        columns = [
            (0, len(v.choices) - 1, 1, 0)
            if isinstance(v, Choice)
            else (v.low, v.high, v.step or 0, v.log)
            for v in variables
        ]
        low, high, self.step, log = np.array(columns, dtype=float).T
        low, high = np.where(self.integer, [np.ceil(low), np.floor(high)], [low, high]) + 0.0
        self.log, self._unit = log > 0, np.where(self.step > 0, self.step, 1.0)
        self._origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        last = self._at_steps(np.floor((high - self._origin) / self._unit + 1e-9))
        self.lower, self.upper = low, np.where(self.step > 0, last, high)
        self.box, self.polytope = np.stack([self.lower, self.upper]), None
        if limits is not None:
            self.polytope = Polytope(*limits, self.box, np.stack([self._origin, self.step]))

    def ready(self, starts: np.ndarray, sites: np.ndarray | None = None) -> Self:
        """A copy for a run, whose `box` fits the constraints, or else surrounds `starts`.

        Those and any feasible `sites` also show where a tiny feasible region lies.
        """
        twin = copy.copy(self)
        if self.feasible is not None:
            twin._known = np.vstack(
                [starts.reshape(-1, self.dim), *([] if sites is None else [sites])]
            )
        box = self.box if self.polytope is None else self.polytope.extent
        if len(starts):
            room = _ROOM * np.maximum(
                np.abs(starts).max(0), np.where(self.log, 0, np.maximum(self.step, 1))
            )
            box = np.where(np.isfinite(box), box, [starts.min(0) - room, starts.max(0) + room])
        twin.box = self.on_grid(box) if np.isfinite(box).all() else box
        for cached in ("_walker", "walk"):
            vars(twin).pop(cached, None)
        return twin

    @property
    def width(self) -> np.ndarray:
        """The edge lengths of `box`, with 1 for fixed variables so that it can divide."""
        return np.where(self.box[1] > self.box[0], self.box[1] - self.box[0], 1.0)

    @property
    def middle(self) -> np.ndarray:
        """The middle of each range on its own scale. An open range has its finite end, or 0."""
        low, high = np.where(np.isfinite(self.upper - self.lower), self.box, self._origin)
        geometric = np.sqrt(np.abs(low)) * np.sqrt(np.abs(high))
        return self.on_grid(np.where(self.log, geometric, low / 2 + high / 2))

    @property
    def is_bounded(self) -> bool:
        """Whether the bounds, or else the constraints, give every variable a finite range."""
        is_finite = bool(np.isfinite([self.lower, self.upper]).all())
        return is_finite or (self.polytope is not None and np.isfinite(self.polytope.extent).all())

    @property
    def has_equality(self) -> bool:
        return self.polytope is not None and bool((self.polytope.low == self.polytope.high).any())

    @property
    def box_size(self) -> float:
        """The number of points in `box`, before any cuts: infinite if any is continuous."""
        spans = self.box[1] - self.box[0]
        if (spans[self.step == 0] > 0).any() or not self.is_bounded:
            return math.inf
        sizes = (spans / self._unit + 1).round().tolist()
        return math.prod(sizes) if self.conditions is None else self.conditions.count(sizes)

    @cached_property
    def points(self) -> np.ndarray:
        """Every feasible point of a finite box, in lexicographic order. Check `box_size` first."""
        shape = ((self.box[1] - self.box[0]) / self._unit + 1).round().astype(int)
        if self.conditions is None:
            steps = np.stack(np.unravel_index(np.arange(shape.prod()), shape), -1)
            grid = self.snap(self.box[0] + steps * self.step)
        else:
            values = self.on_grid(self.box[0] + np.arange(shape.max())[:, None] * self.step)
            grid = self.conditions.grid([values[:count, j] for j, count in enumerate(shape)])
        return grid[self.contains(grid)]

    @cached_property
    def walk(self) -> Walk | None:
        """What stands in for random draws if the rule rejects nearly all, and a point is known."""
        from scipy.stats import qmc

        if self.feasible is None or self.box_size <= _MAX_ENUMERATED:
            return None
        rng, found, tried = np.random.default_rng(0), np.empty((0, self.dim)), 0
        sobol = qmc.Sobol(self.dim, rng=rng)
        while sobol.num_generated < _MAX_DRAWS:
            X = self.snap(self.from_unit(sobol.random(max(128, sobol.num_generated))))
            X = self.repair(self._walked(X, rng))
            tried += len(X) if self.polytope is None else self.polytope.holds(X).sum()
            found = np.vstack([found, X[self.contains(X)]])
            if len(found) >= SETTINGS.rare_hits:
                return None
        if len(found) * _MAX_DRAWS > SETTINGS.rare_hits * tried:  # the constraints are the cause
            return None
        is_surveyed = len(found) >= SETTINGS.surveying_hits
        if self._known is not None:
            found = np.vstack([found, self._known[self.contains(self._known)]])
        return Walk(self, distinct_rows(found), is_surveyed) if len(found) else None

    def is_active(self, X: np.ndarray) -> NDArray[np.bool_]:
        """Whether each variable applies at each point of `X` (`... x d`), which is on the grid."""
        if self.conditions is None:
            return np.ones(np.shape(X), dtype=bool)
        return self.conditions.is_active(X)

    def canonical(self, X: np.ndarray) -> np.ndarray:
        """`X` with each inactive variable at its one fixed value, so that a design is one site."""
        return X if self.conditions is None else self.conditions.reset(X)

    def contains(self, X: np.ndarray) -> NDArray[np.bool_]:
        """Whether each point of `X` (`... x d`) is in the bounds, on the grid, and feasible."""
        rows = np.asarray(X, dtype=float).reshape(-1, self.dim)
        inside = np.isfinite(rows).all(-1)
        inside[inside] = (rows[inside] == self.snap(rows[inside])).all(-1)
        if self.polytope is not None:
            inside[inside] = self.polytope.holds(rows[inside])
        if self.feasible is not None:
            inside[inside] = [self.feasible(x) for x in rows[inside]]
        return inside.reshape(np.shape(X)[:-1])

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> np.ndarray:
        """Up to `n` distinct, well-spread feasible points of `box`. See `Space.sample`."""
        from scipy.stats import qmc  # slow to import, and workers never need it

        rng = np.random.default_rng(rng)
        if self.walk is not None:
            return self.cast(self._sample_by_walk(self.walk, n, rng))
        found = self._spread(self.hypercube(n, rng), rng)
        if len(found) < n and self.box_size > 4 * n:
            sobol, size = qmc.Sobol(self.dim, rng=rng), 2 ** math.ceil(math.log2(max(n, 64)))
            most = _MAX_DRAWS if self.polytope is None or not len(found) else _MAX_WALKED
            while len(found) < n and sobol.num_generated < max(most, 4 * n):
                U = sobol.random(max(size, sobol.num_generated))
                more = self._spread(self.snap(self.from_unit(U)), rng)
                found = distinct_rows(np.vstack([found, more]))
        if len(found) < n and self.box_size <= max(_MAX_ENUMERATED, 4 * n):
            found = distinct_rows(np.vstack([found, rng.permutation(self.points)]))
        if not len(found):
            raise ValueError(
                "Found no feasible point: `feasible` rejected every point tried. Check the rule. "
                "If the feasible region is tiny, give the run a point of it as `x0`, or tighten "
                f"`bounds` around it. {_EQUALITY}"
            )
        return self.cast(found[:n])

    def hypercube(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube of `n` points of `box`, which need not be feasible or distinct."""
        from scipy.stats import qmc

        return self.snap(self.from_unit(qmc.LatinHypercube(self.dim, rng=rng).random(n)))

    def cast(self, X: np.ndarray) -> np.ndarray:
        """A copy of `X`, as integers if all variables are."""
        return np.array(X, dtype=np.int64 if self.integer.all() else np.float64)

    def to_unit(self, X: np.ndarray) -> np.ndarray:
        """`X` with `box` as the unit cube, on each variable's own scale."""
        low, high = self._warp(self.box)
        return (self._warp(X) - low) / np.where(high > low, high - low, 1.0)

    def shift(self, X: np.ndarray, change: np.ndarray) -> np.ndarray:
        """`X` moved by a `change` of `to_unit(X)`."""
        low, high = self._warp(self.box)
        change = (change * np.where(high > low, high - low, 1.0)).clip(
            -FAR * self.width, FAR * self.width
        )
        return np.where(
            self.log, X * np.exp(np.where(self.log, change, 0).clip(-60, 60)), X + change
        )

    def unit_step(self, X: np.ndarray) -> np.ndarray:
        """The change of `to_unit(X)` that one step up the grid makes."""
        return (
            self.to_unit(X + self.step) - self.to_unit(X)
            if self.log.any()
            else self.step / self.width
        )

    def embed(self, X: np.ndarray, apart: float = 0.5) -> np.ndarray:
        """`to_unit(X)`, with a column for each category that is `apart` where it is chosen."""
        parts = (
            [
                apart * (X[..., [j]] == np.arange(count)) if count > 1 else unit[..., None]
                for j, (count, unit) in enumerate(
                    zip(self.categories, np.moveaxis(self.to_unit(X), -1, 0), strict=True)
                )
            ]
            if self.categories.any()
            else [self.to_unit(X)]
        )
        return np.concatenate(parts, -1)

    def from_unit(self, U: np.ndarray) -> np.ndarray:
        """Map the unit cube onto `box`, giving every value of a grid its share."""
        low, high = self.box
        plain = low - self.step / 2 + U * (high - low + self.step)
        low, high = self._warp(
            np.stack([np.maximum(low - self.step / 2, low / 2), high + self.step / 2])
        )
        return np.where(self.log, np.exp(np.where(self.log, low + U * (high - low), 0)), plain)

    def snap(self, X: np.ndarray) -> np.ndarray:
        """The nearest `canonical` points within the bounds and on the grid."""
        return self.canonical(self.on_grid(X))

    def on_grid(self, X: np.ndarray) -> np.ndarray:
        """Each variable's nearest value, whether it is active or not."""
        if self.step.any():
            is_plain = (self.step == 1) & self.integer
            steps = ((X - self._origin) / self._unit).round()
            X = np.where(is_plain, np.round(X), np.where(self.step > 0, self._at_steps(steps), X))
        return np.clip(X, self.lower, self.upper) + 0.0

    def tidy(self, X: np.ndarray) -> np.ndarray:
        """`X` with values that miss the grid only by rounding put on it, as 0.1 + 0.2 on 0.3."""
        snapped = self.on_grid(X)
        return np.where(np.abs(snapped - X) <= 1e-9 * self.step * ~self.integer, snapped, X) + 0.0

    def repair(self, X: np.ndarray) -> np.ndarray:
        """Snapped points near `X` (`n x d`), all but a few of which meet the constraints."""
        return self.snap(X if self.polytope is None else self.polytope.repair(X, self.width))

    def admit(self, X: np.ndarray) -> np.ndarray:
        """The distinct feasible points among the rows of `X`, once repaired."""
        X = distinct_rows(self.repair(X))
        inside = self.contains(X)
        if self.walk is None or inside.all():
            return X[inside]
        X[~inside] = self.walk.nearer(self, X[~inside])
        inside[~inside] = self.contains(X[~inside])
        return distinct_rows(X[inside])

    def _sample_by_walk(self, walk: Walk, n: int, rng: np.random.Generator) -> np.ndarray:
        if walk.is_stuck:
            raise ValueError(
                "`feasible` rejects every change of a continuous variable from the points that are "
                f"known to meet it. Check the rule. {_EQUALITY}"
            )
        found, idle = np.empty((0, self.dim)), 0
        while len(found) < n and idle < _IDLE_WALKS:
            more = distinct_rows(np.vstack([found, walk.sample(self, max(n, 16), rng)]))
            found, idle = more, 0 if len(more) > len(found) else idle + 1
        return found[:n]

    def _walked(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`X`, in which a walk within the linear constraints has replaced the points beyond one."""
        if self.polytope is not None:
            broken, used = ~self.polytope.holds(X), self.polytope.A.any(0)
            X[broken] = np.where(used, self._walker.walk(broken.sum(), rng), X[broken])
        return X

    def _spread(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Feasible points for some of `box`."""
        X = self._walked(X, rng)
        if len(found := self.admit(X)) or self.polytope is None:
            return found
        programmed, used = self._walker.programmed(rng), self.polytope.A.any(0)
        return self.admit(np.where(used, programmed, X[rng.integers(len(X), size=len(programmed))]))

    @cached_property
    def _walker(self) -> Polytope:
        """The polytope within `box`."""
        assert self.polytope is not None
        whole = self.polytope
        return Polytope(whole.A, whole.low, whole.high, self.box, whole.grid)

    def _warp(self, X: np.ndarray) -> np.ndarray:
        return (
            np.where(self.log, np.log(np.where(self.log, X, 1.0).clip(1e-300)), X)
            if self.log.any()
            else X
        )

    def _at_steps(self, steps: np.ndarray) -> np.ndarray:
        values = self._origin + steps * self._unit
        for j in np.flatnonzero((self.step > 0) & ~self.integer):
            digits = _DIGITS - math.ceil(math.log10(max(abs(self._origin[j]), self.step[j])))
            values[..., j] = values[..., j].round(digits)
        return values


def distinct_rows(X: np.ndarray) -> np.ndarray:
    """The rows of `X` in order of first appearance."""
    return X[np.sort(np.unique(X, axis=0, return_index=True)[1])]


def farthest(candidates: np.ndarray, taken: np.ndarray, n: int) -> list[int]:
    """Up to `n` rows of `candidates`, each the furthest from `taken` and from those before it."""
    from scipy.spatial import KDTree  # slow to import, and workers never need it

    gap = KDTree(taken).query(candidates)[0]
    chosen: list[int] = []
    while len(chosen) < n and gap.any():
        chosen.append(i := int(gap.argmax()))
        gap = np.minimum(gap, np.linalg.norm(candidates - candidates[i], axis=-1))
    return chosen
