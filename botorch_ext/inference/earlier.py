"""Condensing many earlier sites into as few as a model keeps.

The sites nearest to a region's centre would span too little of it to show the response through the
noise. So they are split into groups that cover the region, and one site stands for each group.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_ext.inference.tails import MISS
from botorch_ext.models.data import Rows
from botorch_ext.models.data.whitening import mahalanobis_radius
from botorch_ext.observations import Observations
from botorch_ext.settings import SETTINGS


class Groups(NamedTuple):
    """The groups of the earlier sites around a region. Each array has an entry for every site.

    Attributes:
        offsets: Its whitened coordinates, from the region's centre.
        weights: How much it matters: 1 at the centre, and less beyond the edge.
        leader: The site that stands for its group, or -1 if it is in none.
        is_close: Whether it is close enough to its leader to be pooled with it.
    """

    offsets: np.ndarray
    weights: np.ndarray
    leader: np.ndarray
    is_close: np.ndarray

    @classmethod
    def of(cls, whitened: np.ndarray, size: np.ndarray, most: int, is_local: bool) -> "Groups":
        """Up to `most` groups of the sites that have a `size`. They are smaller near the centre."""
        radius = mahalanobis_radius(whitened) * is_local
        within = np.flatnonzero((radius <= SETTINGS.kept_radius) & (size > 0))
        offsets, weights, leader = whitened - 0.5, (1 + radius**2) ** -2, np.full(len(size), -1)
        places = offsets * weights[:, None] ** 0.25
        for group in _split(places, size * weights, within, most):
            away = places[group] - size[group] @ places[group] / size[group].sum()
            leader[group] = group[(np.square(away).sum(-1) / size[group]).argmin()]
        is_close = (
            mahalanobis_radius(whitened - offsets[leader]) <= SETTINGS.pooled_radius[is_local]
        )
        return cls(offsets, weights, leader, is_close & (leader >= 0))

    def noise(self, data: Observations, is_sound: np.ndarray) -> float:
        """The most that repeats near the region allow for one output's variance, or 0 with none."""
        weights = self.weights * is_sound * (data.count - 1).clip(0)
        if not weights.any():
            return 0.0
        dof = weights.sum() ** 2 / (weights @ self.weights)
        variance = np.nansum(weights * data.variance) / weights.sum()
        return float(variance * dof / special.chdtri(dof, 1 - MISS))

    def pooled(self, rows: Rows, site: np.ndarray, may_join: np.ndarray, noise: float) -> Rows:
        """The parts of one output, in which a leader's first holds its whole group's outputs.

        Each output is first moved to its leader along a quadratic that is fitted to them all. If
        they still scatter by much more than the noise, the response has detail that a mean would
        hide, and nothing is pooled.

        Args:
            rows: The parts.
            site: That of each.
            may_join: Whether each may be pooled.
            noise: The variance of one replication.
        """
        mean, size, spread, known = (column.cpu().numpy().copy() for column in rows[1:])
        joins = np.flatnonzero(may_join & self.is_close[site] & np.isnan(known))
        # A leader's other parts stay as they are, so that no output counts twice.
        is_first = np.isin(joins, joins[np.unique(site[joins], return_index=True)[1]])
        leader = self.leader[site[joins]]
        joins = joins[np.isin(leader, site[joins]) & (is_first | (leader != site[joins]))]
        if not len(joins) or not noise > 0:
            return rows
        own, n = site[joins], size[joins]
        leaders, group = np.unique(self.leader[own], return_inverse=True)
        sites, first = np.unique(own, return_index=True)
        first = first[sites.searchsorted(leaders)]
        trend = _quadratic(self.offsets[own], mean[joins], n * self.weights[own], len(leaders))
        moved, total = mean[joins] + trend[first][group] - trend, np.bincount(group, n)
        average = np.bincount(group, n * moved) / total
        between = np.bincount(group, n * (moved - average[group]) ** 2)
        weights, dof = self.weights[leaders], np.bincount(group) - 1
        if weights @ between > SETTINGS.pooled_scatter * noise * (weights @ dof):
            return rows
        heads = joins[first]
        mean[heads], size[heads] = average, total
        spread[heads] = between + np.bincount(group, spread[joins])
        return Rows(rows.X, *map(rows.mean.new_tensor, (mean, size, spread, known)))


def _quadratic(Z: np.ndarray, y: np.ndarray, weights: np.ndarray, groups: int) -> np.ndarray:
    """The values of a least-squares fit. It has cross terms if there are enough `groups`."""
    i, j = np.triu_indices(d := Z.shape[-1])
    is_used = (i == j) | ((d + 1) * (d + 2) <= groups)
    terms = np.column_stack([np.ones(len(Z)), Z, Z[:, i[is_used]] * Z[:, j[is_used]]])
    root = np.sqrt(weights)
    return terms @ np.linalg.lstsq(root[:, None] * terms, root * (y - y[0]), rcond=None)[0]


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
