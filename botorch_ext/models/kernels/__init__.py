"""The default kernel, and the adapter that hands any GPyTorch kernel to a solver."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import gen_kernel_features
from gpytorch import settings
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from botorch_ext.linalg.features import FeatureMap, MaternFeatures
from botorch_ext.linalg.kriging import Covariance
from botorch_ext.linalg.matern import matern52
from botorch_ext.models.fit.optimize import put_on_log_scale

STATIONARY_KERNELS = ("matern52", "matern32", "gaussian")


class ScaledMatern(ScaleKernel):
    """`ScaleKernel(MaternKernel(nu=2.5))` with a closed-form gradient and weak priors.

    Args:
        width: The `d` ranges of the inputs.
        variance: The expected order of magnitude of the process's variance.
        variance_spread: The prior standard deviation of the log of that variance.
    """

    def __init__(self, width: Tensor, variance: Tensor, variance_spread: float = 3.0) -> None:
        super().__init__(MaternKernel(nu=2.5, ard_num_dims=len(width)))
        _add_weak_priors(self, width, variance, variance_spread)

    @property
    def lengthscale(self) -> Tensor:
        """The `1 x d` length scales, where BoTorch's default kernel has them."""
        return self.base_kernel.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        self.base_kernel.lengthscale = value

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch") or (diag and x1 is not x2):
            return super().forward(x1, x2, diag=diag, **params)
        if diag:
            return self.outputscale.to(x1).expand(x1.shape[:-1])
        return _scaled_matern(self.base_kernel.lengthscale, self.outputscale, x1, x2)

    def frozen(self) -> Covariance:
        """The kernel at its present parameters."""
        lengthscale, variance = fixed_copies(self.base_kernel.lengthscale, self.outputscale)
        return StationaryCovariance(partial(_scaled_matern, lengthscale, variance), variance)

    def features(self, X: Tensor, count: int) -> FeatureMap:
        """Random features whose inner products estimate the kernel, at its present parameters."""
        lengthscale, variance = fixed_copies(self.lengthscale, self.outputscale)
        unit = MaternFeatures(X, count)
        return lambda points: variance.sqrt() * unit(points / lengthscale)


def check_kernel(kernel: Any) -> None:
    """Refuse a `covar_module` that is neither None nor one kernel."""
    if kernel is not None and (not isinstance(kernel, Kernel) or kernel.batch_shape):
        raise TypeError("`covar_module` must be a GPyTorch kernel with no batch shape.")


def stationary_kernel(name: str, width: Tensor, variance: Tensor) -> Kernel:
    """One of `STATIONARY_KERNELS`, with the priors of `ScaledMatern`."""
    if name == "matern52":
        return ScaledMatern(width, variance)
    base = RBFKernel if name == "gaussian" else partial(MaternKernel, nu=1.5)
    kernel = ScaleKernel(base(ard_num_dims=len(width)))
    _add_weak_priors(kernel, width, variance)
    return kernel


def _add_weak_priors(
    kernel: ScaleKernel, width: Tensor, variance: Tensor, variance_spread: float = 3.0
) -> None:
    kernel.to(width)
    # Typical distances grow as √d, so the length scales must too (Hvarfner et al., 2024).
    typical = 0.4 * math.sqrt(len(width)) * width
    put_on_log_scale(kernel.base_kernel, "lengthscale", typical, spread=1.5, floor=1e-4 * width)
    put_on_log_scale(kernel, "outputscale", variance, variance_spread, floor=1e-8 * variance)


def lengthscale_starts(kernel: Kernel, width: Tensor) -> list[dict[Tensor, Tensor]]:
    """Raw length scales worth trying before a fit: a few fractions of the inputs' `width`."""
    starts: list[dict[Tensor, Tensor]] = []
    for fraction in (0.03, 0.1, 0.3, 1.0):
        start = {}
        for part in kernel.modules():
            if not getattr(part, "has_lengthscale", False) or part.raw_lengthscale.ndim != 2:
                continue
            own = width if part.active_dims is None else width[part.active_dims]
            own = own if part.raw_lengthscale.numel() == len(own) else own.mean()
            wanted = (fraction * math.sqrt(len(width)) * own).expand_as(part.raw_lengthscale)
            constraint: GreaterThan = part.raw_lengthscale_constraint
            if ((wanted > constraint.lower_bound) & (wanted < constraint.upper_bound)).all():
                start[part.raw_lengthscale] = constraint.inverse_transform(wanted)
        if start:
            starts.append(start)
    return starts


def kernel_features(kernel: Kernel, X: Tensor, count: int) -> FeatureMap:
    """About `count` random features of a float64 snapshot of `kernel`, for sites `X`."""
    if "features" in vars(type(kernel)):  # not inherited: a subclass may compute otherwise
        return kernel.features(X, count)
    kernel = copy.deepcopy(kernel).double().requires_grad_(False)
    try:
        return gen_kernel_features(kernel, num_inputs=X.shape[-1], num_outputs=count)
    except NotImplementedError as error:
        raise UnsupportedError(
            f"BoTorch has no random features for this {type(kernel).__name__}, so no paths can be "
            "drawn. Use a Matérn or RBF kernel, or `MaxPosteriorSampling` on a set of candidates."
        ) from error


class KernelCovariance:
    """A GPyTorch kernel as a solver's dense `Covariance`."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    @classmethod
    def fixed(cls, kernel: Kernel) -> Covariance:
        """A float64 snapshot, which later changes to `kernel` do not reach."""
        if "frozen" in vars(type(kernel)):  # not inherited: a subclass may compute otherwise
            return kernel.frozen()
        return cls(copy.deepcopy(kernel).double().requires_grad_(False))

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        with settings.lazily_evaluate_kernels(False):
            return _between(lambda a, b: to_dense(self.kernel(a, b)), a, b)

    def diagonal(self, X: Tensor) -> Tensor:
        return to_dense(self.kernel(X.flatten(end_dim=-2), diag=True)).reshape(X.shape[:-1])


class StationaryCovariance:
    """A kernel as a plain function. To copy and call its modules would outlast a solve.

    Args:
        function: The covariances between the rows of its two arguments, at fixed parameters.
        variance: Its value at zero distance.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], variance: Tensor) -> None:
        self.function, self.variance = function, variance

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return _between(self.function, a, b)

    def diagonal(self, X: Tensor) -> Tensor:
        return self.variance.expand(X.shape[:-1])


def fixed_copies(*parameters: Tensor) -> list[Tensor]:
    """Float64 copies that carry no gradient."""
    return [parameter.detach().to(torch.float64, copy=True) for parameter in parameters]


def _scaled_matern(lengthscale: Tensor, variance: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return variance * matern52(a / lengthscale, b / lengthscale)


def _between(kernel: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """`kernel(a, b)`, with a batch against one set folded into rows, and others made alike."""
    if a.ndim > 2 and b.ndim == 2:
        return kernel(a.flatten(end_dim=-2), b).reshape(*a.shape[:-1], len(b))
    if a.shape[:-2] != b.shape[:-2]:
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)
    return kernel(a, b)
