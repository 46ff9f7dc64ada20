"""The precision matrix of Salemi, Nelson and Staum (2014), equation (3), and what solves with it.

With `A_j` the adjacency matrix of a path along axis `j`, the precision on a box is

    axial:     Q = θ₀ (I - Σ θ_j A_j)          (Figure 2a)
    diagonal:  Q = θ₀ (2 I - ⊗ (I + θ_j A_j))  (Figure 2b)

so in both a neighbour's entry is `-θ₀` times the product of `θ_j` over the axes along which it
differs. On a subset of a box, Q is the submatrix at the nodes. With a free boundary, `A_j` also
joins each end of the path to itself.
"""

import itertools
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from botorch_ext.linalg.lattice.axes import Axis

NEIGHBOURHOODS = ("axial", "diagonal")


class LatticeSolver(Protocol):
    """The prior covariance `Σ = Q⁻¹` of the `n` nodes, which is never formed."""

    size: int
    sources: int  # the independent normal values behind one draw

    def solve(self, rows: Tensor) -> Tensor:
        """`Σ r` for each row `r` of `rows` (`k x n`)."""

    def colour(self, rows: Tensor) -> Tensor:
        """Draws with covariance Σ, from `k x sources` standard normal `rows`."""

    def variances(self) -> Tensor:
        """The diagonal of Σ."""

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The `... x q_a x q_b` entries of Σ at the nodes `a` and `b`, differentiable in θ."""


def couplings(neighbourhood: str, strength: Tensor, shares: Tensor) -> Tensor:
    """`θ₁ … θ_d` at which a node's couplings to a full set of neighbours sum to `strength`.

    Below a strength of 1, Q is diagonally dominant and so positive definite on any subset.
    `shares` sum to 1 and divide the strength among the axes.
    """
    if neighbourhood == "axial":
        return strength * shares / 2
    return torch.expm1(shares * torch.log1p(strength)) / 2


def stencil(neighbourhood: str, d: int) -> np.ndarray:
    """The steps from a node to itself (the first row) and to each of its neighbours."""
    if neighbourhood == "axial":
        unit = np.eye(d, dtype=np.int64)
        return np.vstack([0 * unit[:1], unit, -unit])
    return np.array(list(itertools.product((0, 1, -1), repeat=d)))


def entries(theta: Tensor, steps: np.ndarray) -> Tensor:
    """The entry of Q for each row of a `stencil`."""
    moves = torch.as_tensor(steps != 0, device=theta.device)
    size = theta[0] * torch.where(moves, theta[1:], 1.0).prod(-1)
    return torch.where(moves.any(-1), -size, size)


def eigenvalues(
    neighbourhood: str, couplings: Tensor, shape: tuple[int, ...], kind: type[Axis]
) -> Tensor:
    """The eigenvalues of `Q / θ₀` on a full box, in the order of the waves of this `kind`."""
    total = couplings.new_zeros(())
    for coupling, m in zip(couplings, shape, strict=True):
        along, before = 2 * coupling * kind.angles(m, couplings).cos(), total.unsqueeze(-1)
        total = before + (along if neighbourhood == "axial" else along * (1 + before))
    return 1 - total.reshape(-1)
