"""The nodes of an integer lattice, and how other points are referred to them."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_ext.space import Domain

MAX_NODES = 4_000_000
MAX_MASKED_BOX = 2_000_000  # `feasible` is called at every point of the box
MAX_MASKED_NODES = 500_000
_ROUNDING = 1e-6


def too_large(reason: str) -> ValueError:
    """The error for a lattice past a limit."""
    return ValueError(
        f"The lattice is too large for a GMRF: {reason}. Narrow the bounds, or use "
        '`method="auto"` or `StochasticKrigingGP`, whose cost does not depend on its size.'
    )


class Corners(NamedTuple):
    """`... x q` points, each as a weighted mean of `c` nodes.

    Attributes:
        nodes: The `... x q x c` nodes.
        weights: Their weights, which are differentiable in the points.
        detours: How far each corner had to move to reach a node: 0 unless it is infeasible.
    """

    nodes: Tensor
    weights: Tensor
    detours: Tensor


class Lattice:
    """A box of integer points or a subset of one, with its nodes numbered lexicographically.

    It never changes, so copies of a model share it. It holds no function, so it can be pickled.

    Args:
        lower: The box's lowest corner.
        upper: Its highest corner.
        cells: The sorted numbers, within the box, of the points that are nodes. None is all.

    Attributes:
        axes: The inputs that vary (the first, if none does). The solvers see only these.
        shape: The box's number of points along each of them.
        size: The number of nodes.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray, cells: np.ndarray | None) -> None:
        self.lower, self.upper, self.cells = lower, upper, cells
        self.axes: list[int] = np.flatnonzero(upper > lower).tolist() or [0]
        self.shape = tuple(int(width) + 1 for width in (upper - lower)[self.axes])
        self.strides = [math.prod(self.shape[j + 1 :]) for j in range(len(self.shape))]
        self.size = math.prod(self.shape) if cells is None else len(cells)

    @classmethod
    def of(cls, space: Domain) -> Self:
        """The feasible points of `space`."""
        if (
            (space.upper > space.lower)
            & (~space.integer | (space.step != 1) | (space.categories > 0))
        ).any():
            raise ValueError(
                "A GMRF needs integer variables with steps of 1, but this space has others. Set "
                '`integer=True`, or use `method="auto"` or `StochasticKrigingGP`.'
            )
        is_full = space.feasible is None and space.polytope is None and space.conditions is None
        limit = MAX_NODES if is_full else MAX_MASKED_BOX
        if (size := math.prod((np.ptp(space.box, axis=0) + 1).tolist())) > limit:
            raise too_large(f"its box has {size:.3g} points and the limit is {limit:,}")
        box = cls(space.box[0], space.box[1], None)
        if is_full or len(points := space.points) == box.size:
            return box
        if not len(points):
            raise ValueError("`feasible` rejects every point of the box. Check the rule.")
        if len(points) > MAX_MASKED_NODES:
            raise too_large(
                f"it has {len(points):,} nodes and the limit with a `feasible` rule or `when` is "
                f"{MAX_MASKED_NODES:,}"
            )
        steps = (points - space.box[0])[:, box.axes].astype(np.int64)
        return cls(space.box[0], space.box[1], steps @ box.strides)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.lower, self.upper, self.cells)

    def steps(self, nodes: np.ndarray) -> np.ndarray:
        """The `... x len(axes)` whole steps from the lowest corner to `nodes`."""
        return self._cell_steps(nodes if self.cells is None else self.cells[nodes])

    def points(self, nodes: Any = None) -> np.ndarray:
        """The `... x d` coordinates of `nodes`, by default of all."""
        nodes = np.arange(self.size) if nodes is None else np.asarray(nodes)
        X = np.tile(self.lower, (*nodes.shape, 1))
        X[..., self.axes] += self.steps(nodes)
        return X

    def nearest(self, X: Tensor) -> Tensor:
        """The node that is nearest to each point of `X` (`... x d`) once that is rounded."""
        return self._corners(self._position(X).detach().round()).nodes[..., 0]

    def holds(self, X: Tensor) -> Tensor:
        """Whether each point of `X` is a node."""
        nearest = X.new_tensor(self.points(self.nearest(X).cpu().numpy()))
        return ((X - nearest).abs() <= _ROUNDING).all(-1)

    def corners(self, X: Tensor) -> Corners:
        """Interpolate on the simplex of the unit cell that holds each point (Kuhn, 1960).

        That takes `d + 1` corners where multilinear interpolation takes `2ᵈ`. Each fraction `t` of
        a step is eased to `3t² - 2t³`, because L-BFGS-B stalls on kinks at the nodes. Points
        outside the box move to its surface, and an infeasible corner gives way to the nearest node.
        """
        return self._corners(self._position(X))

    def detour(self, X: Tensor) -> Tensor:
        """The steps from each point of `X` to the nodes that stand for it: 0 amid feasible ones."""
        corners = self.corners(X)
        outside = X - X.clamp(X.new_tensor(self.lower), X.new_tensor(self.upper))
        return (corners.weights * corners.detours).sum(-1) + outside.abs().sum(-1)

    def _corners(self, Z: Tensor) -> Corners:
        strides = torch.tensor(self.strides, device=Z.device)
        if self.size == 1 or (not Z.requires_grad and torch.equal(Z, Z.round())):
            cells = (Z.long() * strides).sum(-1, keepdim=True)
            weights = 1 + 0 * Z[..., :1]
        else:
            base = Z.detach().floor().minimum(Z.new_tensor(self.shape) - 2)
            fractions, order = (Z - base).sort(dim=-1, descending=True)
            fractions = fractions.square() * (3 - 2 * fractions)
            one = torch.ones_like(fractions[..., :1])
            weights = -fractions.diff(prepend=one, append=0 * one)
            first = (base.long() * strides).sum(-1, keepdim=True)
            cells = torch.cat([first, strides[order]], -1).cumsum(-1)
        if self.cells is None:
            return Corners(cells, weights, torch.zeros_like(weights))
        wanted = cells.cpu().numpy()
        nodes, detours = self.numbers[wanted], np.zeros(wanted.shape)
        if (missing := nodes < 0).any():
            detours[missing], nodes[missing] = self._tree.query(self._cell_steps(wanted[missing]))
        return Corners(torch.as_tensor(nodes, device=Z.device), weights, Z.new_tensor(detours))

    @cached_property
    def numbers(self) -> np.ndarray:
        """The node at each point of the box, or -1."""
        numbers = np.full(math.prod(self.shape), -1)
        numbers[slice(None) if self.cells is None else self.cells] = np.arange(self.size)
        return numbers

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.steps(np.arange(self.size)))

    def _cell_steps(self, cells: np.ndarray) -> np.ndarray:
        return cells[..., None] // self.strides % self.shape

    def _position(self, X: Tensor) -> Tensor:
        if not X.isfinite().all():
            raise ValueError("`X` holds NaN or infinity, which has no place on the lattice.")
        Z = (X - X.new_tensor(self.lower))[..., self.axes]
        top = Z.new_tensor(self.shape) - 1
        return Z.clamp(torch.zeros_like(top), top)
