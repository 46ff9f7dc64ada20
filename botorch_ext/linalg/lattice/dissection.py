"""Nested dissection of a lattice (George, 1973): the order in which the sparse factor is built.

A plane of nodes cuts the lattice in two, each half is cut again, and so on. Each cut, and each
piece too small to cut, is a front: its own nodes, and its border, which is the nodes of earlier
cuts that touch its piece. The fronts of one depth are padded to one size, so that the factor takes
a few batched dense operations for each depth.
"""

import math
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from botorch_ext.linalg.lattice.nodes import Lattice, too_large
from botorch_ext.linalg.lattice.prior import stencil

_LEAF = 32
_MAX_ENTRIES = 2**26  # in the fronts of one depth, or in the list of neighbours


class Level(NamedTuple):
    """The `b` fronts of one depth, each with `p` own nodes and `q` on its border.

    Attributes:
        own: The `b x p` own nodes, padded with `n`.
        border: The `b x q` border nodes, padded with `n`.
        parent: The `b` fronts of the level above.
        in_parent: The `b x q` places of the border nodes among their parent's `p + q`.
        slots: Where entries of Q go in the flattened `b x (p + q) x (p + q)` matrices.
        kinds: The row of the stencil that each of those entries comes from.
    """

    own: Any
    border: Any
    parent: Any
    in_parent: Any
    slots: Any
    kinds: Any


class Dissection(NamedTuple):
    """The levels from the first cut down, and each node's depth, front and place in its front."""

    levels: list[Level]
    depth: np.ndarray
    front: np.ndarray
    place: np.ndarray
    steps: np.ndarray


_KNOWN: WeakKeyDictionary[Lattice, dict[str, Dissection]] = WeakKeyDictionary()


def dissect(lattice: Lattice, neighbourhood: str) -> Dissection:
    """The dissection of `lattice`. It does not depend on θ, so it is found only once."""
    known = _KNOWN.setdefault(lattice, {})
    if neighbourhood not in known:
        known[neighbourhood] = _dissect(lattice, neighbourhood)
    return known[neighbourhood]


def _dissect(lattice: Lattice, neighbourhood: str) -> Dissection:
    n, d = lattice.size, len(lattice.shape)
    _check_entries(n * (2 * d if neighbourhood == "axial" else 3**d))
    positions, steps = lattice.steps(np.arange(n)), stencil(neighbourhood, d)
    cuts = _cut(positions)
    # One more entry, for the padding, lies below every depth and so is on no border.
    depth, front, place = np.full(n + 1, len(cuts)), np.zeros(n + 1, int), np.zeros(n + 1, int)
    for level, (own, _) in enumerate(cuts):
        depth[own], (front[own], place[own]) = level, np.indices(own.shape)
    depth[n] = len(cuts)
    neighbours = _neighbours(lattice, positions, steps)

    levels: list[Level] = []
    for level, (own, parent) in reversed(list(enumerate(cuts))):
        (b, p), touched = own.shape, neighbours[own]
        owners = np.broadcast_to(np.arange(b)[:, None, None], touched.shape)
        keys = [(owners * n + touched)[depth[touched] < level]]
        if levels:
            below = levels[-1]
            keys.append((below.parent[:, None] * n + below.border)[depth[below.border] < level])
        pairs = np.unique(np.concatenate(keys))
        starts = np.searchsorted(pairs, np.arange(b + 1) * n)
        size = p + int(np.diff(starts).max())
        _check_entries(b * size**2)
        border = np.full((b, size - p), n)
        border[pairs // n, np.arange(len(pairs)) - starts[pairs // n]] = pairs % n
        places = partial(_places, depth - level, place, pairs, starts - p)
        if levels:
            levels[-1] = below._replace(in_parent=places(below.parent[:, None], below.border))
        owner, column, kinds = np.nonzero(depth[touched] <= level)
        slots = (owner * size + places(owner, touched[owner, column, kinds])) * size + column
        # Padding gets a diagonal entry, which keeps the matrices definite and touches nothing.
        owner, column = np.nonzero(own == n)
        slots = np.append(slots, (owner * size + column) * size + column)
        levels.append(Level(own, border, parent, border, slots, np.append(kinds, 0 * owner)))
    return Dissection(levels[::-1], depth, front, place, steps)


def _places(
    deeper: np.ndarray,
    place: np.ndarray,
    pairs: np.ndarray,
    starts: np.ndarray,
    owner: np.ndarray,
    nodes: np.ndarray,
) -> np.ndarray:
    """Where `nodes` stand in the fronts `owner`. Padding carries only zeros, and goes to 0."""
    on_border = np.searchsorted(pairs, owner * (len(place) - 1) + nodes) - starts[owner]
    return np.select([deeper[nodes] < 0, deeper[nodes] == 0], [on_border, place[nodes]])


def _cut(positions: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The padded own nodes and the parents of the fronts at each depth."""
    n = len(positions)
    last = max(0, math.ceil(math.log2(n / _LEAF)))
    pieces = [(np.arange(n), 0)]
    cuts: list[tuple[np.ndarray, np.ndarray]] = []
    while pieces:
        fronts, halves = [], []
        uncut = len(cuts) == last or max(len(nodes) for nodes, _ in pieces) <= _LEAF
        for i, (nodes, _) in enumerate(pieces):
            if uncut:
                fronts.append(nodes)
                continue
            along = positions[nodes, np.ptp(positions[nodes], axis=0).argmax()]
            side = along - np.partition(along, len(along) // 2)[len(along) // 2]
            fronts.append(nodes[side == 0])
            halves += [(half, i) for half in (nodes[side < 0], nodes[side > 0]) if len(half)]
        own = np.full((len(fronts), max(map(len, fronts))), n)
        _check_entries(own.size * own.shape[1])
        for row, nodes in zip(own, fronts, strict=True):
            row[: len(nodes)] = nodes
        cuts.append((own, np.array([parent for _, parent in pieces])))
        pieces = halves
    return cuts


def _neighbours(lattice: Lattice, positions: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The node that each step leads to from each node, and from the padding; `n` for none."""
    n = lattice.size
    found = np.full((n + 1, len(steps)), n)
    for column, step in enumerate(steps):
        moved = positions + step
        inside = np.flatnonzero(((moved >= 0) & (moved < lattice.shape)).all(-1))
        nodes = lattice.numbers[moved[inside] @ lattice.strides]
        found[inside, column] = np.where(nodes < 0, n, nodes)
    return found


def _check_entries(count: int) -> None:
    if count > _MAX_ENTRIES:
        raise too_large(
            f"with a `feasible` rule it needs a sparse factor, one step of which has {count:,} "
            f"entries where the limit is {_MAX_ENTRIES:,}"
        )
