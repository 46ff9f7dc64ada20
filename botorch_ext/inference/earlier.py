"""Condensing many earlier sites into as few as a model keeps.

The sites nearest to a region's centre would span too little of it to show the response through the
noise. So they are split into groups that cover the region, and one site stands for each group.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from botorch_ext.models.data import Rows
from botorch_ext.models.data.whitening import mahalanobis_radius
from botorch_ext.observations import Observations
from botorch_ext.settings import SETTINGS


class Groups(NamedTuple):
    """Earlier sites around a region.

    Attributes:
        leader: For each, the site that stands for its group, or -1 if it is too far to be in one.
        is_close: Whether each is close enough to its leader to be pooled with it.
    """

    leader: np.ndarray
    is_close: np.ndarray

    @classmethod
    def of(cls, whitened: np.ndarray, size: np.ndarray, most: int, is_local: bool) -> "Groups":
        """Up to `most` groups of sites with `size` outputs. They are smaller near the centre."""
        radius = mahalanobis_radius(whitened) * is_local
        within = np.flatnonzero((radius <= SETTINGS.kept_radius) & (size > 0))
        places = (whitened - 0.5) * (nearness(radius) ** 0.25)[:, None]
        leader = np.full(len(size), -1)
        for group in _split(places, size * nearness(radius), within, most):
            offsets = places[group] - np.average(places[group], 0, size[group])
            leader[group] = group[(np.square(offsets).sum(-1) / size[group]).argmin()]
        apart = mahalanobis_radius(0.5 + whitened - whitened[leader])
        return cls(leader, (leader >= 0) & (apart <= SETTINGS.pooled_radius))


def nearness(radius: np.ndarray) -> np.ndarray:
    """A weight that is 1 at a region's centre and falls beyond its edge."""
    return 1 / (1 + radius**2) ** 2


def replicated_noise(data: Observations, weights: np.ndarray) -> float:
    """The weighted variance of one replication, from repeats. It is 0 if there are none."""
    weights = weights * (data.count - 1).clip(0)
    return float(np.nansum(weights * data.variance) / weights.sum()) if weights.any() else 0.0


def pooled(
    rows: Rows,
    target: np.ndarray,
    weights: np.ndarray,
    expect: Callable[..., np.ndarray],
    noise: float,
) -> Rows:
    """`rows`, in which those that others have as their `target` hold those others' outputs too.

    Each output is moved by the difference that an earlier model expects between the two sites. It
    is left out if that exceeds the noise. All are if they then scatter by much more than the noise,
    since the response must have detail which a mean would hide.

    Args:
        rows: Parts of one output.
        target: The row that each may join, or -1. A row that is joined is its own target.
        weights: How much each matters to the region.
        expect: The earlier model's means at some points.
        noise: The variance of one replication.
    """
    mean, size, spread, known = (column.cpu().numpy().copy() for column in rows[1:])
    joins = np.flatnonzero((target >= 0) & np.isnan(known) & np.isnan(known[target]))
    if not len(joins) or not noise > 0:
        return rows
    expected = np.zeros(len(mean))
    for chunk in np.array_split(joins, 1 + len(joins) // 2000):
        expected[chunk] = expect(rows.take(chunk).X)
    move = expected[target] - expected
    joins = joins[np.square(move[joins]) <= noise]
    leaders, group = np.unique(target[joins], return_inverse=True)
    moved, total = (mean + move)[joins], np.bincount(group, size[joins])
    average = np.bincount(group, size[joins] * moved) / total
    between = np.bincount(group, size[joins] * (moved - average[group]) ** 2)
    dof = np.bincount(group) - 1
    if weights[leaders] @ between > SETTINGS.pooled_scatter * noise * (weights[leaders] @ dof):
        return rows
    mean[leaders], size[leaders] = average, total
    spread[leaders] = between + np.bincount(group, spread[joins])
    return Rows(rows.X, *map(rows.mean.new_tensor, (mean, size, spread, known)))


def _split(
    places: np.ndarray, weights: np.ndarray, rows: np.ndarray, most: int
) -> list[np.ndarray]:
    """Halve the group with the largest sum of squares along one axis, until there are `most`."""
    if len(rows) <= most:
        return list(rows[:, None])
    heap: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def push(group: np.ndarray) -> None:
        own = weights[group]
        offsets = places[group] - own @ places[group] / own.sum()
        squares = own @ np.square(offsets)
        is_above = offsets[:, squares.argmax()] > 0
        can_split = is_above.any() and not is_above.all()
        heapq.heappush(heap, (-squares.max() * can_split, group[0], group, is_above))

    push(rows)
    while len(heap) < most and heap[0][0] < 0:
        *_, group, is_above = heapq.heappop(heap)
        push(group[is_above])
        push(group[~is_above])
    return [group for _, _, group, _ in heap]
