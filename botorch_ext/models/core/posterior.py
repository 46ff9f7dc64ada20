"""A model's posterior and prior as GPyTorch distributions."""

from collections.abc import Callable
from functools import cached_property

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, KernelLinearOperator
from torch import Tensor

from botorch_ext.linalg.process import Process

# Beyond this many points the joint covariance is formed only if someone asks for it.
_EAGER_POINTS = 512


class Normal(MultivariateNormal):
    """A distribution of the mean response.

    Attributes:
        noise: Gives the variances that the model's likelihood adds to it.
    """

    noise: Callable[[], Tensor] | None = None

    @property
    def variance(self) -> Tensor:
        return _variances(self).expand_as(self.mean)

    def plus(self, noise: Tensor) -> "Normal":
        """The distribution with independent noise of these variances added."""
        added = DiagLinearOperator(noise.to(self.mean).expand_as(self.mean))
        return type(self)(self.mean, self.lazy_covariance_matrix + added)


class Prior(Normal):
    """The prior, in which a very wide normal law stands for the trend's flat one.

    That serves predictions of held-out sites, but its density would depend on the width.

    Attributes:
        evidence: At the sites, gives the model's own log likelihood of its `train_targets`.
    """

    evidence: Callable[[Tensor], Tensor] | None = None
    _is_observed = False
    _form: Callable[[], Tensor]

    @classmethod
    def deferred(cls, mean: Tensor, covariance: Callable[[], Tensor]) -> "Prior":
        """A prior whose matrix is formed only if someone reads it, which `log_prob` does not."""
        prior = cls(mean, DiagLinearOperator(torch.ones_like(mean)))
        prior._form = covariance
        del prior._covar
        return prior

    @cached_property
    def _covar(self) -> DenseLinearOperator:
        # GPyTorch's lazy operators would drop the gradient in the parameters.
        return DenseLinearOperator(self._form())

    def plus(self, noise: Tensor) -> "Prior":
        noisy = Prior.deferred(self.mean, lambda: self.covariance_matrix + noise.diag_embed())
        noisy.evidence, noisy._is_observed = self.evidence, True
        return noisy

    def log_prob(self, value: Tensor) -> Tensor:
        if self.evidence is None or not self._is_observed:
            raise UnsupportedError(
                "This model estimates its trend, so only its training data have a likelihood. Use "
                "`mll(model(*model.train_inputs), model.train_targets)`, with an `mll` that was "
                "built on `model.likelihood`."
            )
        return self.evidence(value)


class IndependentOutputs(MultitaskMultivariateNormal):
    """What `from_independent_mvns` makes of several outputs."""

    @property
    def variance(self) -> Tensor:
        if self._interleaved:
            return _variances(self).unflatten(-1, self.mean.shape[-2:])
        return _variances(self).unflatten(-1, self.mean.mT.shape[-2:]).mT.contiguous()


def _variances(normal: MultivariateNormal) -> Tensor:
    # GPyTorch would raise anything below 1e-10 to that, which is wrong in small units.
    variance = normal.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    return variance.clamp_min(torch.finfo(variance.dtype).tiny)


def joint_distribution(
    process: Process,
    X: Tensor,
    dtype: torch.dtype,
    noise: Tensor | None = None,
    shift: Tensor | float = 0.0,
    scale: Tensor | float = 1.0,
    batched: bool = False,
) -> Normal:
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
    normal = Normal(mean, covariance)
    return normal if noise is None else normal.plus(scale**2 * noise)
