"""A solver's process as a GPyTorch distribution."""

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, KernelLinearOperator
from torch import Tensor

from botorch_ext.linalg.process import Process

# Beyond this many points the joint covariance is formed only if someone asks for it.
_EAGER_POINTS = 512


class _Normal(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        # GPyTorch would raise anything below 1e-10 to that, which is wrong in small units.
        variance = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return variance.clamp_min(torch.finfo(variance.dtype).tiny).expand_as(self.mean)


def joint_distribution(
    process: Process,
    X: Tensor,
    dtype: torch.dtype,
    noise: Tensor | None = None,
    shift: Tensor | float = 0.0,
    scale: Tensor | float = 1.0,
    batched: bool = False,
) -> MultivariateNormal:
    """The distribution of `shift + scale * (process + noise)` at the `... x q x d` points `X`.

    `batched` says that the process has batch dimensions of its own.
    """
    at_X = process.predict(X)
    mean = (shift + scale * at_X.mean).to(dtype)
    if X.shape[-2] <= _EAGER_POINTS or batched:
        dense = at_X.variance[..., None] if X.shape[-2] == 1 else process.covariance(at_X, at_X)
        covariance = DenseLinearOperator((scale**2 * dense).to(dtype).expand(*mean.shape, -1))
    else:

        def between(a: Tensor, b: Tensor) -> Tensor:
            at_a, at_b = process.predict(a.double()), process.predict(b.double())
            return (scale**2 * process.covariance(at_a, at_b)).to(dtype)

        covariance = KernelLinearOperator(X.to(dtype), X.to(dtype), covar_func=between)
    if noise is not None:
        covariance = covariance + DiagLinearOperator((scale**2 * noise).to(dtype).expand_as(mean))
    return _Normal(mean, covariance)
