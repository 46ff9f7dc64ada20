"""Restricted maximum likelihood for a covariance that is a weighted sum of known matrices."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext.linalg.cholesky import stable_cholesky

NUGGET = 1e-9  # relative to each diagonal entry
_LONGEST_STEP = 10.0  # the factor by which a step may change a variance
SMALLEST = 1e-9  # a variance of standardised outputs that is as good as none


class Repeats(NamedTuple):
    """`g` groups of up to `m` means, each group of which was run on the same streams.

    The streams' deviations from those means are further draws of the group's noise.

    Attributes:
        rows: The `g x m` positions of the means, padded.
        present: `g x m x m`, 1 between means and 0 at the padding.
        scatter: The `g x m x m` sums of products of the deviations, on the scale of a mean.
        dof: The `g` numbers of independent draws.
    """

    rows: Tensor
    present: Tensor
    scatter: Tensor
    dof: Tensor

    @classmethod
    def of(cls, block: np.ndarray, deviations: Tensor, dof: np.ndarray) -> list["Repeats"]:
        """Group the `n x k` deviations by their `block`. Means with no `dof` are left out."""
        rows = np.flatnonzero(dof > 0)
        rows = rows[np.argsort(block[rows], kind="stable")]
        _, starts, sizes = np.unique(block[rows], return_index=True, return_counts=True)
        found = []
        for chosen in (sizes == 1, sizes > 1):  # apart, since lone means may be many to pad
            if chosen.any():
                steps = np.arange(sizes[chosen].max())
                real = steps < sizes[chosen, None]
                index = rows[starts[chosen, None] + steps * real]
                mask, at = (
                    deviations.new_tensor(real)[..., None],
                    torch.as_tensor(index, device=deviations.device),
                )
                own = deviations[at] * mask
                found.append(
                    cls(at, mask * mask.mT, own @ own.mT, own.new_tensor(dof[index[:, 0]]))
                )
        return found

    def gather(self, matrix: Tensor) -> Tensor:
        """The groups' `... x g x m x m` blocks of a `... x n x n` matrix."""
        return matrix[..., self.rows[:, :, None], self.rows[:, None, :]] * self.present

    def factor(self, blocks: Tensor) -> Tensor:
        """The Cholesky factors of gathered covariances."""
        diagonal = blocks.diagonal(dim1=-2, dim2=-1)
        padding = 1 - self.present.diagonal(dim1=-2, dim2=-1)
        return torch.linalg.cholesky(blocks + torch.diag_embed(padding + NUGGET * diagonal))

    def loss(self, noise: Tensor) -> Tensor:
        """The deviations' negative log likelihood, given the `n x n` noise of the means."""
        L = self.factor(self.gather(noise))
        log_determinant = 2 * L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (self.dof @ log_determinant + (torch.cholesky_inverse(L) * self.scatter).sum()) / 2


class Prior(NamedTuple):
    """What is expected of each variance.

    Attributes:
        typical: The size at which it settles if the data say nothing.
        weight: The degrees of freedom that it keeps however little the data want it.
        evidence: How many times more than chance would explain it must explain, to be believed.
        least: Its lower limit, which is positive.
    """

    typical: Tensor
    weight: Tensor
    evidence: Tensor
    least: Tensor


def fit_variances(
    matrices: Tensor,
    y: Tensor,
    start: Tensor,
    prior: Prior,
    steps: int,
    repeats: list[Repeats],
    noise: slice,
    diagonals: Tensor | None = None,
) -> Tensor:
    """Move the weights of the `k x n x n` `matrices` towards their estimate, for a constant mean.

    At the optimum each matrix explains as much of `y` as it is expected to. A step multiplies each
    weight by the ratio of the two (MacKay, 1992), which costs one inverse however many there are.

    Args:
        matrices: The terms of the covariance of `y`.
        y: The `n` observations, standardised.
        start: The `k` weights to start from.
        prior: Keeps the weights positive and finite.
        steps: How many to take.
        repeats: Further evidence of the noise.
        noise: Which of the terms are the noise that `repeats` show.
        diagonals: Those of further terms that have nothing else. They come after the matrices.
    """
    weights, flat, (k, n) = start, matrices.flatten(1), matrices.shape[:2]
    diagonals = y.new_zeros(0, n) if diagonals is None else diagonals
    blocks = [
        torch.cat(
            [own.gather(matrices[noise.start :]), diagonals[:, own.rows].diag_embed() * own.present]
        )[: len(start[noise])]
        for own in repeats
    ]
    for _ in range(steps):
        total = (weights[:k] @ flat).view(n, n)
        total.diagonal().add_(weights[k:] @ diagonals).mul_(1 + NUGGET)
        precision = torch.cholesky_inverse(stable_cholesky(total, total.diagonal().min())).mT
        sums = precision.sum(0)
        precision = precision.addr_(sums, sums / -sums.sum())
        alpha = precision @ y
        both = torch.stack([torch.outer(alpha, alpha), precision])
        sides = both.flatten(1) @ flat.mT, both.diagonal(dim1=1, dim2=2) @ diagonals.mT
        seen, expected = torch.cat(sides, -1)
        for group, parts in zip(repeats, blocks, strict=True):
            inverse = torch.cholesky_inverse(
                group.factor(torch.tensordot(weights[noise], parts, 1))
            )
            seen[noise] += parts.flatten(1) @ (inverse @ group.scatter @ inverse).flatten()
            expected[noise] += parts.flatten(1) @ (inverse * group.dof[:, None, None]).flatten()
        expected = prior.evidence * expected.clamp_min(0) + prior.weight / prior.typical
        ratio = (seen.clamp_min(0) + prior.weight / weights) / expected
        weights = (weights * ratio.clamp(1 / _LONGEST_STEP, _LONGEST_STEP)).maximum(prior.least)
    return weights
