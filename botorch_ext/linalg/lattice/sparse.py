"""The solver for any subset of a box: a multifrontal Cholesky factor and a selected inverse.

SciPy's sparse LU offers neither the inverse's diagonal nor a gradient, and this needs both.
"""

from functools import cached_property

import torch
from torch import Tensor

from botorch_ext.linalg.indexing import add_at, take
from botorch_ext.linalg.lattice.dissection import Level, dissect
from botorch_ext.linalg.lattice.nodes import Lattice
from botorch_ext.linalg.lattice.prior import entries


class SparseSolver:
    """`Q = L Lᵀ`, kept as one block `[L₁₁⁻¹; -L₂₁ L₁₁⁻¹]` for each front of the dissection.

    A front's block times the values at its own nodes is one step of forward substitution: the
    solution there, followed by what to add on the border.
    """

    def __init__(self, lattice: Lattice, neighbourhood: str, theta: Tensor) -> None:
        plan, device = dissect(lattice, neighbourhood), theta.device
        self.size = self.sources = lattice.size
        self._depth, self._front, self._place = (
            torch.as_tensor(array, device=device) for array in (plan.depth, plan.front, plan.place)
        )
        self._levels = [
            Level(*(torch.as_tensor(array, device=device) for array in level))
            for level in plan.levels
        ]
        self._blocks: list[Tensor] = []
        values, below = entries(theta, plan.steps), None
        for level in reversed(self._levels):
            (b, p), size = level.own.shape, _size(level)
            fronts = values.new_zeros(b * size**2)
            add_at(fronts, level.slots, take(values, level.kinds))
            if below is not None:
                add_at(fronts, _in_parents(below[0], size).flatten(), below[1].flatten())
            left, right = fronts.view(b, size, size).split([p, size - p], -1)
            inner, coupling = left.split([p, size - p], -2)
            identity = torch.eye(p, dtype=theta.dtype, device=device)
            inverse = torch.linalg.solve_triangular(
                torch.linalg.cholesky(inner), identity, upper=False
            )
            lower = coupling @ inverse.mT
            below = level, torch.baddbmm(right[:, p:], lower, lower.mT, alpha=-1)
            self._blocks.insert(0, torch.cat([inverse, -lower @ inverse], -2))

    def solve(self, rows: Tensor) -> Tensor:
        return self._substitute(torch.nn.functional.pad(rows, (0, self.size + 2)), forward=True)

    def colour(self, rows: Tensor) -> Tensor:
        return self._substitute(torch.nn.functional.pad(rows, (self.size + 1, 1)), forward=False)

    def _substitute(self, x: Tensor, forward: bool) -> Tensor:
        # Each row of `x` holds the right-hand side, later the solution, and then `L⁻¹` times it.
        steps = self._steps
        if len(x) > 1:
            starts = torch.arange(0, x.numel(), x.shape[1], device=x.device).unsqueeze(-1)
            steps = [(own + starts, front + starts, *rest) for own, front, *rest in steps]
        for own, front, _, transpose in reversed(steps) if forward else ():
            add_at(x.view(-1), front.flatten(), torch.bmm(x.take(own), transpose).flatten())
        for own, front, block, _ in steps:
            x.put_(own, torch.bmm(x.take(front), block))
        return x[:, : self.size]

    @cached_property
    def _steps(self) -> list[tuple[Tensor, ...]]:
        """For each depth, where `solve` reads and writes, and the blocks to multiply by."""
        steps: list[tuple[Tensor, ...]] = []
        for level, block in zip(self._levels, self._blocks, strict=True):
            front = torch.cat([level.own + self.size + 1, level.border], -1)
            steps.append((level.own.unsqueeze(1), front.unsqueeze(1), block, block.mT))
        return steps

    def variances(self) -> Tensor:
        # Takahashi, Fagan and Chen (1973): Σ on a front follows from Σ on its border, which is
        # part of the parent's front.
        variances, above = self._blocks[0].new_empty(self.size + 1), self._blocks[0]
        for level, block in zip(self._levels, self._blocks, strict=True):
            p = level.own.shape[1]
            inverse, gain = block[:, :p], block[:, p:]
            border = above.take(_in_parents(level, above.shape[-1]))
            cross = border @ gain
            own = inverse.mT @ inverse + gain.mT @ cross
            variances[level.own] = own.diagonal(dim1=-2, dim2=-1)
            above = torch.cat([torch.cat([own, cross.mT], -1), torch.cat([cross, border], -1)], -2)
        return variances[:-1]

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        # Σ_ab is the product of two columns of L⁻¹, and such a column is zero except on one front
        # at each depth.
        nodes, index = torch.cat([a.flatten(), b.flatten()]).unique(return_inverse=True)
        a, b = index[: a.numel()].view(a.shape), index[a.numel() :].view(b.shape)
        total = self._blocks[0].new_zeros(())
        for front, values in self._inverse_columns(nodes):
            shared = front[a].unsqueeze(-1) == front[b].unsqueeze(-2)
            total = total + (values[a] @ values[b].mT) * shared
        return total

    def _inverse_columns(self, nodes: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each depth, the front on which each node's column of L⁻¹ lies, and its values."""
        depth, place = self._depth[nodes], self._place[nodes]
        front, columns, carried = torch.zeros_like(nodes), [], None
        for i in reversed(range(len(self._levels))):
            level, block = self._levels[i], self._blocks[i]
            p, starting = level.own.shape[1], depth == i
            values = block.new_zeros(len(nodes), _size(level))
            values.scatter_(1, (place * starting)[:, None], starting[:, None].to(values))
            if carried is not None:
                values = values.scatter_add(1, *carried)
            front = torch.where(starting, self._front[nodes], front)
            result = _grouped_product(block, front, values[:, :p])
            columns.append((front, result[:, :p]))
            carried = level.in_parent[front], values[:, p:] + result[:, p:]
            front = level.parent[front]
        return columns


def _size(level: Level) -> int:
    return level.own.shape[1] + level.border.shape[1]


def _in_parents(level: Level, size: int) -> Tensor:
    """The `b x q x q` places of the border's pairs in the flattened fronts of the level above."""
    rows = (level.parent[:, None] * size + level.in_parent) * size
    return rows.unsqueeze(-1) + level.in_parent.unsqueeze(-2)


def _grouped_product(blocks: Tensor, which: Tensor, rows: Tensor) -> Tensor:
    """`blocks[which[i]] @ rows[i]` for each `i`, without a copy of the block for each row."""
    used, group, counts = which.unique(return_inverse=True, return_counts=True)
    rank = group.argsort().argsort() - (counts.cumsum(0) - counts)[group]
    packed = rows.new_zeros(len(used), int(counts.max()), rows.shape[-1])
    return (packed.index_put((group, rank), rows) @ blocks.index_select(0, used).mT)[group, rank]
