"""The Kriging loss under a Matérn 5/2 kernel and its gradient, without autograd.

The algebra is written once, for the arrays of either NumPy or torch. NumPy's operations cost less
to call and SciPy's LAPACK is quicker on one core, while torch has the devices and the threads.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from botorch_ext.linalg.cholesky import SMALLEST_PIVOT, stable_cholesky
from botorch_ext.linalg.kriging import FITTING_NUGGET

_SMALL_BLOCK = 64
_FEW_SITES = 400  # up to which more threads gain nothing


class _Torch:
    xp: Any = torch

    def array(self, tensor: Tensor) -> Any:
        return tensor

    def factor(self, A: Any) -> Any:
        return stable_cholesky(A, A.new_ones(()))

    def solve(self, L: Any, columns: Any, transposed: bool = False) -> Any:
        return torch.linalg.solve_triangular(L.mT if transposed else L, columns, upper=transposed)

    def half_inverse(self, L: Any) -> Any:
        """One triangle of the inverse, with its diagonal."""
        return torch.cholesky_inverse(L).mT.triu_()


class _NumPy(_Torch):
    xp = np

    def array(self, tensor: Tensor) -> Any:
        return tensor.numpy()

    def factor(self, A: Any) -> Any:
        L, failed = lapack.dpotrf(A.T, lower=True)
        if failed or not L.diagonal().min() ** 2 > SMALLEST_PIVOT:
            return np.asfortranarray(super().factor(torch.from_numpy(A)).numpy())
        return L

    def solve(self, L: Any, columns: Any, transposed: bool = False) -> Any:
        return lapack.dtrtrs(L, columns, lower=True, trans=transposed)[0]

    def half_inverse(self, L: Any) -> Any:
        return lapack.dlauum(_triangular_inverse(L), lower=True, overwrite_c=True)[0].T


def _triangular_inverse(L: np.ndarray) -> np.ndarray:
    """By halves, which leaves the work to matrix products and so is quicker than `dtrtri`."""
    if len(L) <= _SMALL_BLOCK:
        return lapack.dtrtri(L, lower=True)[0]
    k, inverse = len(L) // 2, np.zeros_like(L, order="F")
    first, last = _triangular_inverse(L[:k, :k]), _triangular_inverse(L[k:, k:])
    inverse[:k, :k], inverse[k:, k:] = first, last
    below = blas.dtrmm(1.0, first, L[k:, :k], side=1, lower=True)
    inverse[k:, :k] = blas.dtrmm(-1.0, last, below, lower=True, overwrite_b=True)
    return inverse


class Slopes(NamedTuple):
    """Derivatives in the logarithms of the length scales, the variance and the noise level.

    Attributes:
        gradient: The loss's.
        information: Gives the average information matrix (Gilmour, Thompson and Cullis, 1995),
            which is near the Hessian and never indefinite. Call it before the next evaluation.
    """

    gradient: np.ndarray
    information: Callable[[], np.ndarray]


class MaternLikelihood:
    """`KrigingSystem`'s loss for the covariance `variance * matern52 + known + level * unit`.

    Args:
        X: The `n x d` sites.
        y: Their observations.
        F: The `n x p` trend basis.
        known: The noise variances that are given.
        unit: Those that the level multiplies.
        restricted: Whether the likelihood is the restricted one.
    """

    def __init__(
        self, X: Tensor, y: Tensor, F: Tensor, known: Tensor, unit: Tensor, restricted: bool
    ) -> None:
        n, p = F.shape
        is_serial = X.device.type == "cpu" and (n <= _FEW_SITES or torch.get_num_threads() == 1)
        self._ops = _NumPy() if is_serial else _Torch()
        self._restricted, self._dof = restricted, n - p * restricted
        self._constant = self._dof * math.log(2 * math.pi) / 2
        self._constant -= float(torch.logdet(F.mT @ F)) / 2 if restricted else 0.0
        data = (X - X.mean(0), torch.column_stack([F, y]), known, unit, torch.ones_like(y[:, None]))
        self._X, self._columns, self._known, self._unit, self._ones = map(self._ops.array, data)
        self._matrices = tuple(map(self._ops.array, X.new_empty(3, n, n)))

    def __call__(
        self, lengthscale: np.ndarray, variance: float, level: float, with_slopes: bool
    ) -> tuple[float, Slopes | None]:
        ops, xp, ones = self._ops, self._ops.xp, self._ones
        beside = partial(xp.concatenate, axis=1)
        Z = self._X * xp.asarray(math.sqrt(5) / lengthscale, device=self._X.device)
        # The covariance in units of `variance`, and beside it `(1 + s) exp(-s)`.
        A, slope, spare = self._matrices
        squares = (Z * Z).sum(1)[:, None]
        xp.matmul(beside([Z, squares, ones]), beside([-2 * Z, ones, squares]).T, out=A)
        # Products of correlations further out are subnormal, which slows the processor badly.
        xp.sqrt(xp.clip(A, 0.0, 80.0**2, out=A), out=slope)
        xp.exp(xp.negative(slope, out=spare), out=spare)
        slope += 1
        slope *= spare
        A *= spare
        A *= 1 / 3
        A += slope
        learnt = level / variance * self._unit
        noise = self._known / variance + learnt
        A.reshape(-1)[:: len(A) + 1] = noise + (1 + FITTING_NUGGET)

        L = ops.factor(A)
        whitened = ops.solve(L, self._columns)
        Q, log_pivots = _orthonormal(xp, whitened[:, :-1])
        residual = whitened[:, -1:] - Q @ (Q.T @ whitened[:, -1:])
        misfit = float((residual * residual).sum()) / variance
        loss = float(xp.log(L.diagonal()).sum()) + self._restricted * log_pivots + self._constant
        loss += (self._dof * math.log(variance) + misfit) / 2
        if not with_slopes:
            return loss, None

        # The loss changes by tr(W dA) / 2, where W = A⁻¹ - U Uᵀ.
        scaled = residual / math.sqrt(variance)
        U = ops.solve(L, beside([Q, scaled]) if self._restricted else scaled, transposed=True)
        W = ops.half_inverse(L)
        diagonal = W.diagonal() - (U * U).sum(1)
        # dA / d log ℓ_j = slope (z_j - z'_j)² / 3. It is symmetric, so one triangle counts twice.
        W -= xp.matmul(U, U.T / 2, out=spare)
        W *= slope
        d, powers = Z.shape[1], beside([Z, Z * Z, ones])
        products = W @ powers
        sums = Z * (products[:, -1:] * Z - 2 * products[:, :d]) + products[:, d:-1]
        by_variance = (self._dof - misfit - float(diagonal @ noise)) / 2
        gradient = [*(sums.sum(0) / 3).tolist(), by_variance, float(diagonal @ learnt) / 2]

        def information() -> np.ndarray:
            alpha = U[:, -1:]
            pulled = slope @ (alpha * powers)
            by_length = (Z * (pulled[:, -1:] * Z - 2 * pulled[:, :d]) + pulled[:, d:-1]) / 3
            changes = ops.solve(
                L, beside([by_length, noise[:, None] * alpha, learnt[:, None] * alpha])
            )
            changes[:, d] = scaled[:, 0] - changes[:, d]
            changes -= Q @ (Q.T @ changes)
            return np.array((changes.T @ changes).tolist()) / 2

        return loss, Slopes(np.array(gradient), information)


def _orthonormal(xp: Any, columns: Any) -> tuple[Any, float]:
    """The Q of a QR factorisation, and the log of the absolute determinant of its R."""
    if columns.shape[1] == 1:  # the usual case, and quicker
        norm = math.sqrt(float((columns * columns).sum()))
        return columns / norm, math.log(norm)
    Q, R = xp.linalg.qr(columns)
    return Q, float(xp.log(abs(R.diagonal())).sum())
