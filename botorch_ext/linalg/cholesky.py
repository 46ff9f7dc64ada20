"""A Cholesky factor that adds jitter only when it must."""

import torch
from torch import Tensor

_JITTERS = (1e-10, 1e-8, 1e-6, 1e-4)
# A pivot this far below its diagonal entry is rounding residue, although LAPACK accepts it.
SMALLEST_PIVOT = 1e-13


def stable_cholesky(A: Tensor, scale: Tensor) -> Tensor:
    """The lower factor of `A` (`... x n x n`), with the least jitter, relative to `scale`."""
    for jitter in (0.0, *_JITTERS):
        shifted = A
        if jitter:
            shifted = A + jitter * scale * torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
        L, failed = torch.linalg.cholesky_ex(shifted)
        pivots = L.diagonal(dim1=-2, dim2=-1).square()
        if not failed.any() and (pivots > SMALLEST_PIVOT * scale).all():
            return L
    raise torch.linalg.LinAlgError(
        "The covariance matrix is not positive definite, even with jitter. Check that the kernel "
        "is a valid covariance and that its parameters are finite."
    )


def whiten(L: Tensor, rows: Tensor) -> Tensor:
    """`L⁻¹ r` for every row `r` of `rows` (`... x n`), given one lower factor `L`."""
    # Folding the batch into one right-hand side is far faster than a broadcast solve.
    columns = rows.reshape(-1, rows.shape[-1]).mT
    return torch.linalg.solve_triangular(L, columns, upper=False).mT.reshape(rows.shape)
