"""A Gaussian region of the unit cube, which moves and takes the shape of the response."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botorch_ext.space.cube import Cube

WIDEST = 0.35  # standard deviation, in any direction
_ON_A_BOUND = 0.1  # standard deviations from it
# Slopes grow as the square of a width, so 1/2 would even them out in one step. Less is steadier.
_PACE = 0.35
_SHRINK, _GROW = 0.6, 1.3  # the most in one step
_LONG_STEP = 0.4  # of the reach: the region then stretches along the step
_THINNEST = 1e-6  # against the widest direction, beyond which rounding would take over


@dataclass(frozen=True, eq=False)
class Region:
    """The points `centre + shape @ z`, for standard normal `z`."""

    centre: np.ndarray
    shape: np.ndarray

    @classmethod
    def ball(cls, centre: np.ndarray, sd: np.ndarray | float) -> "Region":
        return cls(centre, np.diag(np.broadcast_to(sd, centre.shape)))

    @cached_property
    def whitening(self) -> np.ndarray:
        """Turns rows of deviations from the centre into their `z`."""
        return np.linalg.inv(self.shape).T

    @cached_property
    def sd(self) -> np.ndarray:
        """The standard deviation along each axis."""
        return np.linalg.norm(self.shape, axis=-1)

    @property
    def reach(self) -> float:
        """The length of `z` that about nine draws in ten stay within."""
        return math.sqrt(len(self.centre)) + 1

    def distance(self, U: np.ndarray) -> np.ndarray:
        """How far each point is from the centre, in reaches."""
        return np.linalg.norm((U - self.centre) @ self.whitening, axis=-1) / self.reach

    def draw(self, n: int, cube: Cube, rng: np.random.Generator) -> np.ndarray:
        """`n` feasible points, in opposite pairs."""
        z = rng.standard_normal((n, cube.dim))
        z[1::2] = -z[: n - 1 : 2]
        return self.place(z, cube)

    def design(
        self, n: int, cube: Cube, rng: np.random.Generator, *, paired: bool, inner: float
    ) -> np.ndarray:
        """`n` feasible points, in directions that are at right angles `d` at a time.

        If `paired`, each is followed by its opposite. Every other two are at `inner` times the
        usual distance.
        """
        z = rng.standard_normal((n, cube.dim))
        for part in np.split(z, range(cube.dim, n, cube.dim)):
            Q, R = np.linalg.qr(part.T)
            part[:] = (Q * np.sign(R.diagonal())).T * np.linalg.norm(part, axis=-1, keepdims=True)
        if paired:
            z = np.stack([z, -z], 1).reshape(-1, cube.dim)[:n]
        return self.place(z, cube, np.where(np.arange(n) % 4 < 2, inner, 1.0))

    def place(self, z: np.ndarray, cube: Cube, lengths: np.ndarray | None = None) -> np.ndarray:
        """Feasible points for normal `z`, at more even distances, which `lengths` multiply."""
        z = z * (cube.dim / np.square(z).sum(-1, keepdims=True)) ** 0.25
        moves = z @ self.shape.T
        numbers = cube.tangent(moves) * (1.0 if lengths is None else lengths[:, None])
        U = self.centre + np.where(cube.is_ordered, numbers, moves)
        # A bound is often a wall, so draws are mirrored in it unless the centre has settled there.
        margin, (low, high) = _ON_A_BOUND * self.sd, cube.bounds
        U = np.where((low > U) & (self.centre > margin), -U, U)
        return cube.admit(np.where((high < U) & (self.centre < 1 - margin), 2 - U, U), self.centre)

    def adapted(
        self,
        centre: np.ndarray,
        drift: np.ndarray,
        slopes: np.ndarray,
        *,
        blur: float,
        floor: float,
        factor: float,
        pace: float,
        cube: Cube,
    ) -> "Region":
        """The region at a new `centre`, over which the response bends alike in all directions.

        Args:
            centre: The new centre.
            drift: The average of its recent moves, along which the region stretches.
            slopes: The response's gradients at points drawn from this region.
            blur: The variance, in a direction, of the part of the response that is not known.
            floor: The least by which the response should vary in a direction.
            factor: By how much the region should grow, unless it is below that floor.
            pace: The share of a full step to take.
            cube: Says how narrow and how wide it may be.
        """
        bends = cube.tangent(slopes - slopes.mean(0)) @ self.shape
        squares, axes = np.linalg.eigh(bends.T @ bends / len(bends))
        size = np.sqrt(squares.clip(0) + blur + 1e-30)
        wanted = max(floor, factor ** (1 / _PACE) * math.exp(np.log(size).mean()))
        shape = self.shape @ axes * np.clip((wanted / size) ** _PACE, _SHRINK, _GROW) ** pace
        if (length := float(self.distance(self.centre + drift))) > _LONG_STEP:
            z = np.linalg.solve(shape, drift)
            shape = shape + np.outer(drift, z) * (pace * min(length, 1) / 2 / (z @ z))
        squares, axes = np.linalg.eigh(shape @ shape.T)
        # Far out along an open variable, the region grows with the distance that it has come.
        widest = (
            WIDEST
            * max(1.0, 2 * np.abs(centre - 0.5).max())
            * min(1.0, 2 * cube.sd.max() * 12**0.5)
        )
        covariance = cube.widened(
            axes * squares.clip(_THINNEST**2 * squares[-1], widest**2) @ axes.T, centre
        )
        squares, axes = np.linalg.eigh(covariance)
        return Region(centre, axes * np.sqrt(squares.clip(_THINNEST**2 * squares[-1])))
