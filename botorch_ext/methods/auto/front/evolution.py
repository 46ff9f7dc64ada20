"""Finding the front of the models' own means, which costs no replication."""

import numpy as np

from botorch_ext.methods.auto.front.outlook import Candidates, Outlook
from botorch_ext.objectives.hypervolume import Box
from botorch_ext.settings import SETTINGS
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region.merit import ON_A_BOUND


def evolve(
    outlook: Outlook, U: np.ndarray, generations: int, caution: float
) -> tuple[Candidates, Box]:
    """Improve on the points `U`, within the models' region and clear of any failing sites.

    As in MOEA/D (Zhang and Li, 2007), the point that reaches furthest in each direction survives.
    Points are judged as `caution` standard errors worse than the posterior means.

    Returns:
        Points of which none dominates another, and their box.
    """
    evidence, merit = outlook.evidence, outlook.merit
    barrier, front = merit.barrier(evidence.bad), None
    for _ in range(1 + generations):
        U = distinct_rows(U if front is None else _offspring(outlook, front))
        is_known = barrier.is_safe(U) & (merit.ellipsoid.radius(U) * merit.is_local < 1)
        if front is None or is_known.any():
            judged = outlook(U[is_known | ~is_known.any()], caution)
            front = (judged if front is None else front.plus(judged)).front()
            box = outlook.box(front)
            furthest = box.reaches(front.F, SETTINGS.survivors).argmax(0)
            front = front.take(np.union1d(furthest, front.F.argmin(0)))
    assert front is not None
    return front, box


def _offspring(outlook: Outlook, front: Candidates) -> np.ndarray:
    """Points down the slopes from the front's, on lines and crossings between them, and nearby."""
    merit, rng, n = outlook.merit, outlook.evidence.run.rng, SETTINGS.offspring
    cube, ellipsoid = merit.cube, merit.ellipsoid
    first, second = (front.U[rng.integers(len(front.U), size=n)] for _ in range(2))
    ends = front.U[front.F.argmin(0)]
    first[: 4 * len(ends)] = np.repeat(ends, 4, axis=0)  # which alone can extend the front
    lengths = 10 ** rng.uniform(-2, 0, (3, n, 1))

    down = _descents(outlook, first, rng)
    along = (second - first) * rng.choice([-1, 1], (n, 1)) * cube.is_ordered
    is_moved = rng.random((n, cube.space.dim)) < rng.random((n, 1))
    is_moved = is_moved[:, cube.variable]  # a category's axes move together
    normals = rng.standard_normal((n, cube.dim)) @ ellipsoid.shape.T
    steps = cube.steps(first[0]) * rng.choice([-1, 1], (n, cube.dim))
    is_whole = (steps != 0) & (rng.random((n, cube.dim)) * max(1, (steps[0] != 0).sum()) < 1)
    U = np.vstack(
        [
            first + lengths[0] * ellipsoid.unit / 2 * down,
            first + lengths[1] * along,
            first + cube.tangent(lengths[2] * 2 * normals * is_moved) + steps * is_whole,
            np.where(is_moved, first, second)[: n // 2],
        ]
    )
    return cube.admit(U.clip(*cube.bounds), first[0])


def _descents(outlook: Outlook, U: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From each point, a move of one standard deviation of the models' region.

    Half lower a random weighted sum of the objectives. The others lower them all and keep off the
    near limits: the shortest mixture of the gradients does that (Fliege and Svaiter, 2000).
    """
    merit, m = outlook.merit, len(outlook.scales)
    cube, shape = merit.cube, merit.ellipsoid.shape
    slopes = np.stack([own.slopes(U) for own in [*merit.objectives, *merit.limits]], 1)
    slopes = cube.tangent(slopes) * cube.is_active(U)[:, None]
    slopes /= np.linalg.norm(slopes @ shape, axis=-1, keepdims=True).clip(1e-12)
    is_near = outlook.excess(U, SETTINGS.front_caution) > -SETTINGS.near_limit
    counts = np.hstack([np.ones((len(U), m)), is_near])
    weights = rng.dirichlet(np.full(counts.shape[-1], 0.5), len(U)) * counts + 1e-9
    is_common, is_free = np.arange(len(U))[:, None] % 2 > 0, np.ones(U.shape, dtype=bool)
    for _ in range(2):  # the second time, without the variables that a bound holds
        whitened = (slopes * is_free[:, None]) @ shape * counts[..., None]
        gram = whitened @ whitened.mT + 1e-6 * np.eye(counts.shape[-1])
        shortest = np.linalg.solve(gram, counts[..., None])[..., 0].clip(0)
        weights = np.where(is_common, shortest, weights)
        down = -(weights[..., None] * whitened).sum(1)
        moves = down / np.linalg.norm(down, axis=-1, keepdims=True).clip(1e-12) @ shape.T
        slope = (weights[..., None] * slopes).sum(1)
        is_free &= np.abs(np.where(slope > 0, *cube.bounds) - U) > ON_A_BOUND
    return cube.tangent(moves) * is_free
