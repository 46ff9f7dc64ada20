"""Finding and keeping points inside linear constraints, with no rejection."""

from functools import cached_property

import numpy as np

_TOLERANCE = 1e-10  # of a sum's terms: what a point may be off by, having passed through text
_MARGIN = 1e-13  # by which a projection aims inside an inequality, so that no rounding breaks it
_POOL = 2048
_FIRST_SWEEPS, _LATER_SWEEPS = 10, 1  # moves a variable, to fill the pool and to vary a draw
_MOST_PROJECTIONS = 30
_PROGRAMMED = 24  # points that integer programmes find, where rounding finds none


class Polytope:
    """The points with `low ≤ A x ≤ high` in a box, some of whose coordinates are on a grid.

    Args:
        A: The `m x d` coefficients.
        low: The `m` lower limits, which may be infinite.
        high: The upper ones.
        box: The `2 x d` bounds.
        grid: The `2 x d` origins and steps. A continuous variable's step is 0.
    """

    def __init__(
        self, A: np.ndarray, low: np.ndarray, high: np.ndarray, box: np.ndarray, grid: np.ndarray
    ) -> None:
        self.A, self.low, self.high, self.box, self.grid = A, low, high, box, grid
        self._step, self._used = grid[1], np.count_nonzero(A, axis=0) > 0

    def holds(self, X: np.ndarray) -> np.ndarray:
        """Whether each row of `X` meets the constraints."""
        return np.logical_not(self._excess(X).any(-1))

    def solve(
        self, cost: np.ndarray, rows: list[int] | None = None, whole: bool = True
    ) -> np.ndarray | None:
        """A cheapest point under some `rows`, on the grid if `whole`. None if there is none."""
        from scipy.optimize import Bounds, LinearConstraint, milp  # workers never need it

        chosen = slice(None) if rows is None else rows
        on_grid = self._step > 0
        origin, unit = np.where(on_grid, self.grid[0], 0.0), np.where(on_grid, self._step, 1.0)
        A, shift = self.A[chosen] * unit, self.A[chosen] @ origin
        size = np.abs(A).max(-1, initial=1e-300)  # the solver's tolerance is absolute
        limits = LinearConstraint(
            A / size[:, None], *((v[chosen] - shift) / size for v in (self.low, self.high))
        )
        bounds = (self.box - origin) / unit
        bounds = np.where(on_grid, bounds.round(), bounds)
        found = milp(
            cost * unit,
            constraints=limits,
            integrality=on_grid & whole,
            bounds=Bounds(*bounds),
            options={"mip_rel_gap": 0.1},
        ).x
        return (
            None
            if found is None
            else origin + unit * np.where(on_grid & whole, found.round(), found)
        )

    def conflict(self) -> list[int]:
        """No rows if some point meets them all, and otherwise a least set that none meets."""
        rows, free = list(range(len(self.A))), np.zeros(self.A.shape[1])
        if self.solve(free) is not None:
            return []
        for row in range(len(self.A)):
            if (others := [r for r in rows if r != row]) and self.solve(free, others) is None:
                rows = others
        return rows

    @cached_property
    def extent(self) -> np.ndarray:
        """The `2 x d` least box that holds the polytope, ignoring the grid."""
        extent = self.box.copy()
        for j in np.flatnonzero(self._used).tolist():
            for end, vertex in enumerate(self._ends(j)):
                extent[end, j] = extent[end, j] if vertex is None else vertex[j]
        return extent

    def walk(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` nearly uniform points, ignoring the grid. The box must be finite."""
        starts = self._pool[rng.choice(_POOL, n, replace=n > _POOL)]
        return self._hit_and_run(starts, _LATER_SWEEPS, rng)

    def repair(self, X: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Points of the polytope and the grid near `X`, in units of `scale`. A few may fail."""
        on_grid = self._step > 0
        X = self._project(X, scale, np.ones(len(scale), dtype=bool))
        if not (on_grid & self._used).any():
            return X
        origin, unit = self.grid[0], np.where(on_grid, self._step, 1.0)
        whole = np.where(on_grid, origin + unit * ((X - origin) / unit).round(), X).clip(*self.box)
        whole = self._step_inside(self._project(whole, scale, ~on_grid), X)
        return self._project(whole, scale, ~on_grid)

    def programmed(self, rng: np.random.Generator) -> np.ndarray:
        """A few points of the grid, each the cheapest under random costs."""
        width = np.maximum(self.box[1] - self.box[0], 1e-300) * (self._step > 0) + (self._step == 0)
        found = [self.solve(rng.standard_normal(len(width)) / width) for _ in range(_PROGRAMMED)]
        return np.reshape([x for x in found if x is not None], (-1, len(width)))

    def _ends(self, j: int) -> list[np.ndarray | None]:
        return [
            self.solve(side * (np.arange(len(self._step)) == j), whole=False)
            for side in (1.0, -1.0)
        ]

    def _excess(self, X: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
        """By how much each of the `... x m` sums is beyond its limits."""
        sums = X @ self.A.T
        excess = sums - sums.clip(self.low, self.high)
        return np.where(np.abs(excess) > tolerance * (np.abs(X) @ np.abs(self.A.T)), excess, 0.0)

    def _project(self, X: np.ndarray, scale: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """Meet the broken limits with the least move, and then hold what that takes out of the box.

        On a simplex this is Michelot's (1986) exact projection.
        """
        X, is_equality = X.copy(), self.low == self.high
        weights = np.tile(movable * (self.box[1] > self.box[0]) * scale**2, (len(X), 1))
        X = np.where(weights > 0, X, X.clip(*self.box))
        side = np.zeros((len(X), len(self.A)))
        for _ in range(_MOST_PROJECTIONS if movable.any() else 0):
            excess = np.where(is_equality, self._excess(X, _MARGIN), self._excess(X, 0.0))
            rows = np.flatnonzero(excess.any(-1) & weights.any(-1))
            side[rows] = np.where(excess[rows], np.sign(excess[rows]), side[rows])
            active, x = (side[rows] != 0) | is_equality, X[rows]
            margin = _MARGIN * ~is_equality * (np.abs(x) @ np.abs(self.A.T))
            target = np.where(side[rows] > 0, self.high - margin, self.low + margin)
            A = self.A * active[..., None]
            gram = (A * weights[rows, None]) @ A.swapaxes(-1, -2)
            size = np.sqrt(np.einsum("nii->ni", gram)).clip(1e-150)
            miss = np.where(active, target - x @ self.A.T, 0.0) / size
            pull = (
                np.linalg.pinv(gram / size[..., None] / size[:, None], 1e-10, True)
                @ miss[..., None]
            )[..., 0] / size
            X[rows] += weights[rows] * np.einsum("nm,nmd->nd", pull, A)
            inside = X.clip(*self.box)
            if not len(rows) and (inside == X).all():
                break
            X, weights = inside, weights * (inside == X)
        return X.clip(*self.box)

    def _step_inside(self, X: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Take the grid step that most lowers the excess, nearest to `wanted`, until none does."""
        columns = np.flatnonzero((self._step > 0) & self._used)
        columns, steps = np.tile(columns, 2), np.r_[self._step[columns], -self._step[columns]]
        effect, size = (
            (self.A[:, columns] * steps).T,
            np.abs(self.A[:, columns] * steps).max(-1).clip(1e-300),
        )
        rows = np.arange(len(X))
        for _ in range(len(columns) + 4):
            excess = self._excess(X[rows])
            rows, excess = rows[excess.any(-1)], excess[excess.any(-1)]
            sums, moved = (X[rows] @ self.A.T)[:, None] + effect, X[rows][:, columns] + steps
            after = (np.abs(sums - sums.clip(self.low, self.high)) / size).sum(-1)
            allowed = (moved >= self.box[0, columns] - 1e-9 * np.abs(steps)) & (
                moved <= self.box[1, columns] + 1e-9 * np.abs(steps)
            )
            allowed &= after < (np.abs(excess) / size).sum(-1, keepdims=True) - 1e-9
            away = np.abs((moved - wanted[rows][:, columns]) / steps)
            best = np.where(allowed, after + 1e-3 * away, np.inf).argmin(-1)
            rows, best = rows[allowed.any(-1)], best[allowed.any(-1)]
            if not len(rows):
                break
            X[rows, columns[best]] += steps[best]
        return X

    @cached_property
    def _vertices(self) -> np.ndarray:
        """The extremes of each constrained variable and of random directions, which span it."""
        used, rng = self._used, np.random.default_rng(0)
        found = [vertex for j in np.flatnonzero(used).tolist() for vertex in self._ends(j)]
        costs = rng.standard_normal((used.sum() + 4, len(used))) / (self.box[1] - self.box[0]).clip(
            1e-300
        )
        found += [self.solve(cost.clip(-1e9, 1e9), whole=False) for cost in costs]
        return np.unique(np.where(used, [v for v in found if v is not None], self.box[0]), axis=0)

    @cached_property
    def _pool(self) -> np.ndarray:
        starts = np.tile(self._vertices.mean(0), (_POOL, 1))
        return self._hit_and_run(starts, _FIRST_SWEEPS, np.random.default_rng(0))

    def _hit_and_run(self, X: np.ndarray, sweeps: int, rng: np.random.Generator) -> np.ndarray:
        """Move each point to a uniform place on its chord (Smith, 1984), all at once.

        Half the chords are parallel to that between two vertices, and so stay within equalities.
        The others follow an axis that no equality ties.
        """
        used, width = self._used, self.box[1] - self.box[0]
        loose = np.flatnonzero(used & ~self.A[self.low == self.high].any(0))
        sides = np.vstack([self.A[self.low < self.high], np.eye(len(used))[used]])
        low, high = (
            np.r_[v[self.low < self.high], b[used]]
            for v, b in zip((self.low, self.high), self.box, strict=True)
        )
        negligible = 1e-11 * np.abs(sides) @ width
        for move in range(sweeps * (used.sum() + 4)):
            if move % 2 and len(loose):
                direction = np.diag(width)[rng.choice(loose, len(X))]
            else:
                direction = np.subtract(
                    *self._vertices[rng.integers(len(self._vertices), size=(2, len(X)))]
                )
            sums, rate = X @ sides.T, direction @ sides.T
            rate = np.where(np.abs(rate) > negligible, rate, np.nan)
            ends = np.stack([(low - sums) / rate, (high - sums) / rate])
            back, forth = np.fmax.reduce(ends.min(0), -1), np.fmin.reduce(ends.max(0), -1)
            X = X + np.nan_to_num(back + rng.random(len(X)) * (forth - back))[:, None] * direction
        return X
