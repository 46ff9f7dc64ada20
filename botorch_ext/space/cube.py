"""A space as the unit cube of its free variables, and keeping points inside it."""

import numpy as np

from botorch_ext.settings import SETTINGS
from botorch_ext.space import Domain
from botorch_ext.space.domain import FAR

_BISECTIONS = 5
_INSIDE = 1e-9  # how far in from a bound to try, where a rule excludes the bound itself
_HELD = 0.02  # a standard deviation at which no draw changes its category
CHOSEN = 0.5  # the value of a category's column where that is chosen


class Cube:
    """Maps points of `space` to the unit cube and back.

    Fixed variables are left out, and each category has an axis of its own, so that none is nearer
    than another. Along a variable with an infinite bound, points may leave the cube. The axes of
    an inactive variable are held at one value.

    Attributes:
        dim: The cube's dimension.
        is_ordered: Whether each axis is that of a number.
        variable: Each axis's variable. `choice` is its category, or -1.
        origin: The value, or its logarithm where `is_log`, at 0. `width` takes that to 1.
        is_plain: Whether the axes are just the variables, shifted and scaled.
        bounds: The `2 x dim` limits.
        center: The mean of a design's points.
        sd: Their standard deviations.
        holds_categories: Whether steps and draws stay in the categories that they start from.
    """

    holds_categories = False

    def __init__(self, space: Domain) -> None:
        self.space, counts = space, np.where(space.categories > 1, space.categories, 1)
        variable = np.repeat(np.arange(space.dim), counts)
        free = (space.box[1] > space.box[0])[variable]
        self._free = np.flatnonzero(free) if free.any() else np.array([0])
        self.variable = variable[self._free]
        self.dim, self.is_ordered = len(self._free), counts[self.variable] == 1
        is_open = np.isinf([space.lower, space.upper])[:, self.variable] & (not space.is_bounded)
        self.bounds = np.where(is_open, [[-np.inf], [np.inf]], [[0.0], [1.0]])
        self.center, self.sd = np.full(self.dim, 0.5), np.full(self.dim, 12**-0.5)
        is_first = np.r_[True, variable[1:] != variable[:-1]]
        choice = np.arange(len(variable)) - np.flatnonzero(is_first)[variable]
        self.choice = np.where(self.is_ordered, -1, choice[self._free])
        self.is_log = space.log[self.variable]
        ends = space.box[:, self.variable]
        low, high = np.where(self.is_log, np.log(np.where(self.is_log, ends, 1.0)), ends)
        self.origin = low * self.is_ordered
        self.width = np.where(self.is_ordered & (high > low), high - low, 1.0)
        self.is_plain = self.dim == space.dim and self.is_ordered.all() and not self.is_log.any()
        self._along: np.ndarray | None = None
        if (polytope := space.polytope) is not None:
            U, is_cut = self.encode(space.sample(256, 0)), polytope.A[:, self.variable].any(0)
            self.center = np.where(is_cut, U.mean(0), self.center)
            self.sd = np.where(is_cut, U.std(0).clip(1e-3), self.sd)
            # An equality is no plane on a log scale, so `admit` alone keeps such a one.
            rows = (polytope.low == polytope.high) & ~polytope.A[:, space.log].any(-1)
            normals = (polytope.A * space.width)[rows][:, self.variable]
            self._along = np.eye(self.dim) - np.linalg.pinv(normals) @ normals
        if space.walk is not None:
            U = self.encode(space.walk.points)
            least = np.maximum(self.steps(U[0]) * 12**-0.5, _INSIDE)
            self.center = np.where(self.is_ordered, U.mean(0), self.center)
            self.sd = np.where(self.is_ordered, np.maximum(U.std(0), least), self.sd)

    def encode(self, X: np.ndarray) -> np.ndarray:
        if self.is_plain:
            return (X - self.origin) / self.width
        return self.space.embed(X, CHOSEN)[..., self._free]

    def decode(self, U: np.ndarray) -> np.ndarray:
        """The points within the bounds and on the grid that are nearest to `U`."""
        return self.space.snap(self.unsnapped(U))

    def is_active(self, U: np.ndarray) -> np.ndarray:
        """Whether each axis's variable applies at each of the points `U`."""
        if self.space.conditions is None:
            return np.ones(U.shape, dtype=bool)
        return self.space.is_active(self.decode(U))[..., self.variable]

    def comparable(self, U: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The axes along which the points `U` differ from `u` by degree, and not in kind.

        The others are the categories, and the variables that switch others or are switched.
        """
        if self.space.conditions is None:
            return self.is_ordered
        here, there = self.is_active(u), self.is_active(U)
        switches = self.space.conditions.is_parent[self.variable]
        switches = switches & (here != there).any(-1, keepdims=True)
        return self.is_ordered & here & there & ~switches

    def steps(self, u: np.ndarray) -> np.ndarray:
        """What it takes to reach another value from `u` along each axis: 0 if it is continuous."""
        steps = self.space.unit_step(self.decode(u))[self.variable]
        jump = 2 * CHOSEN * (not self.holds_categories)
        return np.where(self.is_ordered, steps, jump) * self.is_active(u)

    def tangent(self, moves: np.ndarray) -> np.ndarray:
        """The part of some moves or slopes that changes no category and keeps the equalities."""
        return (moves if self._along is None else moves @ self._along) * self.is_ordered

    def widened(self, covariance: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`covariance`, made such that draws around `u` reach other integers and categories.

        Nothing is learnt at `u` about an inactive variable, so it is as wide as in a new region.
        """
        is_free = self.is_ordered & self.is_active(u)
        category_sd = _HELD if self.holds_categories else SETTINGS.category_sd
        covariance = covariance * np.outer(is_free, is_free)
        least = np.where(
            is_free,
            np.maximum(SETTINGS.integer_step * self.steps(u), _INSIDE),
            np.where(self.is_ordered, SETTINGS.first_sd, category_sd),
        )
        return covariance + np.diag((least**2 - covariance.diagonal()).clip(0))

    def admit(self, U: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """`U` moved into the space: an infeasible point towards `anchor`, which is feasible."""
        X, space = self._repaired(U), self.space
        if (space.feasible is None and space.polytope is None) or not (
            out := ~space.contains(X)
        ).any():
            return self.encode(X)
        X[out] = self._repaired(U[out].clip(self.bounds[0] + _INSIDE, self.bounds[1] - _INSIDE))
        out[out] = ~space.contains(X[out])
        U = self.encode(X)
        beyond, within = U[out], np.tile(anchor, (out.sum(), 1))
        if space.walk is not None and out.any():
            # Nearly all of the way to the anchor is outside a thin region, so aim across it.
            nearer = space.walk.nearer(space, X[out])
            fits, nearer = space.contains(nearer)[:, None], self.encode(nearer)
            beyond, within = np.where(fits, beyond, nearer), np.where(fits, nearer, within)
        for _ in range(_BISECTIONS if out.any() else 0):
            middle = self._repaired((beyond + within) / 2)
            fits, middle = space.contains(middle)[:, None], self.encode(middle)
            beyond, within = np.where(fits, beyond, middle), np.where(fits, middle, within)
        U[out] = within
        return U

    def _repaired(self, U: np.ndarray) -> np.ndarray:
        return self.space.repair(self.unsnapped(U))

    def unsnapped(self, U: np.ndarray) -> np.ndarray:
        """The points `U` in the user's numbers, on the grid or not."""
        if self.is_plain:
            return self.origin + self.width * U.clip(-FAR, FAR)
        change = np.zeros((*U.shape[:-1], self.space.dim))
        change[..., self.variable[self.is_ordered]] = U[..., self.is_ordered]
        X = self.space.shift(self.space.box[0], change)
        for j in np.unique(self.variable[~self.is_ordered]):
            X[..., j] = U[..., self.variable == j].argmax(-1)
        return X
