"""Minimising a merit's posterior mean within its region, on the good side of a barrier."""

import numpy as np

from botorch_ext.settings import SETTINGS
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region.barrier import Barrier
from botorch_ext.trust_region.merit import ON_A_BOUND, Merit

_LENGTHS = np.array([2, 1, 0.5, 0.25, 0.1, 0.03])[:, None]  # of the line search, in steps


def descend(
    merit: Merit, barrier: Barrier, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The point to move to: the region's centre, or one on the way down from the best start."""
    ellipsoid, cube, center = merit.ellipsoid, merit.cube, merit.ellipsoid.center

    def loss(U: np.ndarray) -> np.ndarray:
        is_within = ellipsoid.radius(np.where(cube.comparable(U, center), U, center)) <= 1 + 1e-9
        return np.where(barrier.is_safe(U) & is_within, merit.mean(U), np.inf)

    starts = np.vstack([center, starts])
    start = cube.admit(starts[[loss(starts).argmin()]], center)  # a site may be outside the space
    path, lowest, step = [start[0]], loss(start)[0], ellipsoid.unit / 2
    slope = merit.linearize(path[-1])[0]
    for left in reversed(range(4 + min(cube.dim // 2, 6))):
        trials = _trials(merit, path[-1], slope, step, rng)
        if (values := loss(trials)).min() < lowest:
            path.append(trials[values.argmin()])
            moved = float(np.linalg.norm((path[-1] - path[-2]) @ ellipsoid.whitening))
            lowest, step = values.min(), max(moved, step / 4)
            slope = merit.linearize(path[-1])[0] if left else slope
        else:
            step /= 4
    partway = center + np.array([[0.25], [0.5], [0.75]]) * (path[-1] - center)
    U = distinct_rows(np.vstack([center, path, cube.admit(partway, center)]))
    risk = np.sqrt(merit.against_first(U)[1]) * np.minimum(1, 2 * ellipsoid.radius(U))
    return U[(loss(U) + SETTINGS.step_caution * risk).argmin()]


def _trials(
    merit: Merit, u: np.ndarray, slope: np.ndarray, step: float, rng: np.random.Generator
) -> np.ndarray:
    """Feasible points of the region to try from `u`, which has this `slope`."""
    ellipsoid, cube, count = merit.ellipsoid, merit.cube, SETTINGS.random_moves
    d, (low, high) = cube.dim, cube.bounds
    free = np.where(slope > 0, u > low + ON_A_BOUND, u < high - ON_A_BOUND) & cube.is_active(u)
    down = -(slope * free) @ ellipsoid.shape
    down /= np.linalg.norm(down) or 1.0
    sideways = (rng.standard_normal((count, d)) / np.sqrt(d) + 0.3 * down) / 2  # along an edge
    moves = [
        step * np.vstack([_LENGTHS * down, sideways]) @ ellipsoid.shape.T * free * cube.is_ordered
    ]
    if (steps := cube.steps(u)).any():
        moves.append(np.diag(steps)[rng.integers(d, size=count)] * rng.choice([-1, 1], (count, 1)))
    U = u + np.vstack(moves)
    if merit.limits:  # whole steps are also tried as they are, since a correction would undo them
        U = np.vstack([merit.restore(np.vstack([u, U])), U[len(U) - count :]])
    return cube.admit(ellipsoid.pulled_in(U, cube), u)
