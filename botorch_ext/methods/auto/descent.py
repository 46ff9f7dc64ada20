"""Minimising the merit of some views within its region, on the good side of a barrier."""

import numpy as np

from botorch_ext.methods.auto.barrier import SAFE, Barrier
from botorch_ext.methods.auto.merit import Merit
from botorch_ext.space import distinct_rows
from botorch_ext.space.cube import Cube

_LENGTHS = np.array([2, 1, 0.5, 0.25, 0.1, 0.03])[:, None]  # tried along the gradient, in steps
_ONWARD = np.array([0.3, 1, 2])[:, None]  # tried along the last two moves, against zigzags
_SIDEWAYS = 10  # random moves, which slide along an edge or find a better integer
# Standard deviations that a long move must gain. More overshoots less, and is slower.
_CAUTION = 0.3


def descend(
    view: Merit, barrier: Barrier, cube: Cube, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The point to move to: the region's centre, or one on the way down from the best start."""
    region = view.region

    def loss(U: np.ndarray) -> np.ndarray:
        numbers = np.where(cube.is_ordered, U, region.centre)
        allowed = (barrier.clearance(U) >= SAFE) & (region.distance(numbers) <= 1 + 1e-9)
        return np.where(allowed, view.mean(U), np.inf)

    starts = np.vstack([region.centre, starts])
    values = loss(starts)
    path, lowest, step = [starts[values.argmin()]], values.min(), region.reach / 2
    for _ in range(4 + min(cube.dim // 2, 6)):
        trials = _trials(view, cube, path, step, rng)
        if (values := loss(trials)).min() < lowest:
            path.append(trials[values.argmin()])
            moved = float(np.linalg.norm((path[-1] - path[-2]) @ region.whitening))
            lowest, step = values.min(), max(moved, step / 4)
        else:
            step /= 4
    partway = region.centre + np.array([[0.25], [0.5], [0.75]]) * (path[-1] - region.centre)
    U = distinct_rows(np.vstack([region.centre, path, cube.admit(partway, region.centre)]))
    variance = view.against_first(U)[1]
    risk = _CAUTION * np.sqrt(variance) * np.minimum(1, 2 * region.distance(U))
    return U[(loss(U) + risk).argmin()]


def _trials(
    view: Merit, cube: Cube, path: list[np.ndarray], step: float, rng: np.random.Generator
) -> np.ndarray:
    """Feasible points of the region to try from the end of `path`."""
    region, u, d = view.region, path[-1], cube.dim
    slope, (low, high) = view.linearise(u)[0], cube.bounds
    free = np.where(slope > 0, u > low + 1e-8, u < high - 1e-8)  # the others press against a bound
    down = -(slope * free) @ region.shape
    down /= np.linalg.norm(down) or 1.0
    sideways = (rng.standard_normal((_SIDEWAYS, d)) / np.sqrt(d) + 0.3 * down) / 2
    moves = [
        step * np.vstack([_LENGTHS * down, sideways]) @ region.shape.T * free * cube.is_ordered
    ]
    if len(path) > 2:
        moves.append(_ONWARD * (u - path[-3]))
    if (steps := cube.steps(u)).any():
        moves.append(
            np.diag(steps)[rng.integers(d, size=_SIDEWAYS)] * rng.choice([-1, 1], (_SIDEWAYS, 1))
        )
    U = u + np.vstack(moves)
    if view.limits:  # whole steps are also tried as they are, since a correction would undo them
        U = np.vstack([view.restore(np.vstack([u, U])), U[-_SIDEWAYS:]])
    # A change of category is all or nothing, so only the numbers are held within the region.
    numbers = np.where(cube.is_ordered, U, region.centre)
    held = region.centre + (numbers - region.centre) / region.distance(numbers).clip(1)[:, None]
    return cube.admit(np.where(cube.is_ordered, held, U), u)
