"""Mapping a feasible region that is too small for random draws to hit, from points within it."""

import math
from typing import TYPE_CHECKING

import numpy as np

from botorch_ext.settings import SETTINGS
from botorch_ext.space.polytope import Polytope

if TYPE_CHECKING:
    from botorch_ext.space.domain import Domain

_SHORTEST = 1e-12  # of the box: a move below this is given up
_CHORD = 30.0  # standard deviations of the walkers, along one of their principal axes


class Walk:
    """Slice sampling (Neal, 2003) of the feasible set, by an ensemble that learns its directions.

    Args:
        space: The space. It is not kept, as its rule may not pickle.
        starts: Some feasible points.
        is_surveyed: Whether enough of them are random draws to stand for the whole region.

    Attributes:
        points: Nearly uniform points of the parts that straight moves from `starts` can reach.
        is_stuck: Whether some continuous variable could not move at all.
        is_partial: Whether the walkers may have seen little of the region: some variable could not
            move, or the region is far from convex, as a thin curved shell is.
    """

    def __init__(self, space: "Domain", starts: np.ndarray, is_surveyed: bool) -> None:
        rng, trail = np.random.default_rng(0), list[np.ndarray]()
        X = np.resize(rng.permutation(starts), (max(SETTINGS.walkers, len(starts)), space.dim))
        X = first = X[: 2 * SETTINGS.walkers]
        self._ends = np.stack([starts.min(0), starts.max(0)])
        steps = min(SETTINGS.most_walk_steps, SETTINGS.walk_steps * (space.dim + 4))
        is_cornered = np.zeros((len(X), 1), dtype=bool)
        for step in range(steps):
            # The last steps' points help to find directions where there are many variables.
            chords = _chords(space, len(X), np.vstack([X, *trail[-space.dim :]]), rng)
            # Few directions lead out of a corner, and the way to another walker is one of them.
            # Such moves draw the walkers together, so they end before any points are kept.
            towards = space.to_unit(rng.permutation(X)) - space.to_unit(X)
            before, X = X, self._move(space, X, np.where(is_cornered, 2 * towards, chords), rng)
            is_cornered = ~is_cornered & (before == X).all(-1, keepdims=True) & (4 * step < steps)
            trail.append(X)
        self.points = np.vstack(trail[steps // 2 :: max(1, steps // 32)])
        moved = np.abs(space.to_unit(np.stack(trail)) - space.to_unit(first)).max((0, 1))
        is_held = (moved < 10 * _SHORTEST) & (space.box[1] > space.box[0])
        self.is_stuck = bool((is_held & (space.step == 0) & space.is_active(X).any(0)).any())
        self._outline = _outline(space, self.points)
        between = np.where(space.categories > 0, X, (X + rng.permutation(X)) / 2)
        fits = space.contains(space.snap(between)) | space.contains(self.nearer(space, between))
        self.is_partial = not is_surveyed and bool(
            is_held.any() or fits.mean() < SETTINGS.convex_share
        )

    def sample(self, space: "Domain", n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` feasible points, most of them new. On a grid some may be equal."""
        X = self.points[np.resize(rng.permutation(len(self.points)), n)]
        return self._move(space, X, _chords(space, n, self.points, rng), rng)

    def nearer(self, space: "Domain", X: np.ndarray) -> np.ndarray:
        """`X` moved within the region's ranges, and onto it in the directions where it is thin."""
        if not len(self._outline.A):
            return space.snap(X.clip(*self._outline.box))
        scale = np.maximum(self.points.std(0), _SHORTEST * space.width)
        return space.snap(self._outline.repair(X.clip(*self._outline.box), scale))

    def _move(
        self, space: "Domain", X: np.ndarray, chords: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each point goes to a random feasible place on a chord, which every miss shortens."""
        X = X.copy()
        box = np.stack(
            [np.minimum(space.box[0], self._ends[0]), np.maximum(space.box[1], self._ends[1])]
        )
        low, high = box + space.step * [[-0.5], [0.5]]
        back = -rng.random(len(X))
        forth, rows = back + 1, np.arange(len(X))
        while len(rows):
            t = rng.uniform(back[rows], forth[rows])
            tried = space.shift(X[rows], t[:, None] * chords[rows])
            fits = ((low <= tried) & (tried <= high)).all(-1)
            tried[fits] = space.repair(tried[fits])
            fits[fits] = space.contains(tried[fits])
            X[rows[fits]] = tried[fits]
            back[rows], forth[rows] = np.where(t < 0, [t, forth[rows]], [back[rows], t])
            is_long = (forth - back)[rows] * np.abs(chords[rows]).max(-1) > _SHORTEST
            rows = rows[~fits & is_long]
        return X


def _chords(space: "Domain", n: int, crowd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`n` moves in the unit cube: along one variable, a few, or a principal axis of the `crowd`."""
    is_free = space.box[1] > space.box[0]
    U = space.to_unit(crowd) * (space.categories == 0)
    sd = U.std(0)
    _, lengths, axes = np.linalg.svd((U - U.mean(0)) / sd.clip(_SHORTEST), full_matrices=False)
    principal = _CHORD * lengths[:, None] / math.sqrt(len(U)) * axes * sd
    ranks = (rng.random((n, space.dim)) + ~is_free).argsort(-1).argsort(-1)
    few = rng.standard_normal((n, space.dim)) * (ranks < rng.integers(2, 5, (n, 1)))
    kinds = np.stack([2.0 * (ranks == 0), few, principal[rng.integers(len(axes), size=n)]])
    return kinds[rng.choice(3, n, p=SETTINGS.walk_moves), np.arange(n)] * is_free


def _outline(space: "Domain", X: np.ndarray) -> Polytope:
    """The ranges of the points `X`, and of those sums of variables that hardly vary among them."""
    is_used = (space.categories == 0) & space.is_active(X).all(0)
    is_narrow = is_used & (np.ptp(space.to_unit(X), axis=0) < 0.5)
    box = np.where(is_narrow, [X.min(0), X.max(0)], [space.lower, space.upper])
    is_used &= np.ptp(X, axis=0) > 0
    sd = X[:, is_used].std(0)
    _, lengths, axes = np.linalg.svd((X - X.mean(0))[:, is_used] / sd, full_matrices=False)
    is_thin = lengths < SETTINGS.thin_region * math.sqrt(len(X))
    A = np.zeros((is_thin.sum(), space.dim))
    A[:, is_used] = axes[is_thin] / sd
    low, high = np.quantile(X @ A.T, [0.05, 0.95], axis=0)
    return Polytope(A, low, high, box, np.stack([X[0], space.step]))
