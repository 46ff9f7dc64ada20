"""What stochastic and intrinsic Kriging share: a kernel, a polynomial trend, a dense solver."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_ext.linalg.kriging import _FITTING_NUGGET, KrigingProcess, negative_log_likelihood
from botorch_ext.models.base import SimulationGP
from botorch_ext.models.data import input_scale, pool
from botorch_ext.models.fitting import Start
from botorch_ext.models.kernels import KernelCovariance, lengthscale_starts
from botorch_ext.models.sample import Sample
from botorch_ext.models.trend import PolynomialBasis

# A fit holds about eight n x n matrices of doubles: 4 GB at this size.
MAX_SITES = 8_000


class LeaveOneOut(NamedTuple):
    """Predictions of held-out data, in the user's units. Each field but `X` is `n x 1`.

    Attributes:
        X: The `n x d` held-out inputs.
        observed: The held-out output, or mean of outputs.
        mean: The prediction of the mean response there.
        variance: That prediction's variance.
        noise: The variance of `observed`. The residual's variance is `variance + noise`.
    """

    X: Tensor
    observed: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor


class DenseKrigingGP(SimulationGP):
    """A subclass sets `covar_module` and `_restricted`, and supplies the trend's monomials."""

    covar_module: Kernel
    _restricted: bool = True
    _nugget = _FITTING_NUGGET

    @abstractmethod
    def _trend_terms(self, d: int) -> list[tuple[int, ...]]:
        """The monomials of the trend in `d` inputs, as `PolynomialBasis` takes them."""

    @abstractmethod
    def _trend_advice(self) -> str:
        """The argument to change when the sites cannot determine the trend."""

    def leave_one_out(self, whole_sites: bool = False) -> LeaveOneOut:
        """Predict each training row from all the others, in closed form.

        The trend is estimated anew each time; the kernel and the noise are not.

        Args:
            whole_sites: Hold out all rows at a site together, and return one result a site. By
                default the other replications at a row's site stay in.
        """
        self._refuse_fantasies("be cross-validated")
        shift, scale = self._require_affine_map("leave_one_out")
        process = self._solved()
        assert isinstance(process, KrigingProcess)
        mean, variance = process.system.leave_one_out()
        mean, variance, noise = shift + scale * mean, scale**2 * variance, process.system.noise
        held, site = pool(self._rows)
        noise = scale**2 * noise
        if not whole_sites:
            rows = self._rows.map(Tensor.double)
            noise = torch.where(
                rows.known.isnan(), (noise * held.size)[site] / rows.size, rows.known
            )
            mean, variance = _add_other_rows(mean[site], variance[site], rows.mean, noise, site)
            held = rows
        columns = (column.unsqueeze(-1) for column in (held.mean, mean, variance, noise))
        return LeaveOneOut(*(tensor.to(self._rows.X) for tensor in (held.X, *columns)))

    def _check_sites(self, X: Tensor) -> None:
        if len(X) > MAX_SITES:
            raise ValueError(
                f"`train_X` has {len(X):,} distinct sites, and dense Kriging is limited to "
                f"{MAX_SITES:,}. Use fewer sites with more replications, which cost nothing."
            )

    def _basis(self, X: Tensor) -> PolynomialBasis:
        return PolynomialBasis(X, self._trend_terms(X.shape[-1]))

    def _check_trend(self, X: Tensor) -> None:
        basis = self._basis(X)
        if not basis.is_determined_by(X):
            raise ValueError(
                f"The {len(X)} distinct sites of `train_X` cannot determine a trend of "
                f"{len(basis.terms)} terms. Add sites that are spread over every input, or "
                f"{self._trend_advice()}."
            )

    def _solve(self, sample: Sample) -> KrigingProcess:
        self._check_trend(sample.X)
        kernel, noise = KernelCovariance.frozen(self.covar_module), self.likelihood.noise
        return KrigingProcess(
            kernel, self._basis(sample.X), sample.X, sample.y, sample.noise(noise)
        )

    def _loss(self, sample: Sample) -> Tensor:
        K = self._site_covariance(sample.X)
        F, noise = self._basis(sample.X)(sample.X), sample.noise(self.likelihood.noise)
        return negative_log_likelihood(K, noise, F, sample.y, self._restricted, self._nugget)

    def _site_covariance(self, X: Tensor) -> Tensor:
        return KernelCovariance(self.covar_module)(X, X)

    def _starts(self, sample: Sample) -> list[Start]:
        return [*lengthscale_starts(self.covar_module, input_scale(sample.X))]


def _add_other_rows(
    mean: Tensor, variance: Tensor, y: Tensor, noise: Tensor, site: Tensor
) -> tuple[Tensor, Tensor]:
    """Update each row's prediction, made without its site, by the site's other rows."""

    def others(values: Tensor) -> Tensor:
        return torch.zeros_like(values).index_add_(0, site, values)[site] - values

    exact = (noise == 0).double()
    precision = torch.where(noise > 0, 1 / noise, 0.0)
    # The share of the other rows in the update, written so that a variance of 0 or ∞ is harmless.
    share = torch.where(others(precision) > 0, 1 / (1 + 1 / (variance * others(precision))), 0.0)
    pull = others(precision * (y - mean)) / others(precision)
    mean = mean + torch.where(share > 0, share * pull, 0.0)
    variance = 1 / (1 / variance + others(precision))
    pinned = others(exact) > 0
    mean = torch.where(pinned, others(exact * y) / others(exact), mean)
    return mean, torch.where(pinned, 0.0, variance)
