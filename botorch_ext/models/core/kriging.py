"""What stochastic and intrinsic Kriging share: a kernel, a polynomial trend, a dense solver."""

from abc import abstractmethod

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_ext.linalg.features import Draws, linear_draws
from botorch_ext.linalg.kriging import FITTING_NUGGET, KrigingProcess, negative_log_likelihood
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.data import input_scale
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.fit.optimize import Start
from botorch_ext.models.kernels import KernelCovariance, kernel_features, lengthscale_starts
from botorch_ext.models.kernels.trend import PolynomialBasis
from botorch_ext.models.noise.misfit import NEGLIGIBLE_NOISE, check_residuals

# A fit holds about eight n x n matrices of doubles: 4 GB at this size.
MAX_SITES = 8_000


def check_site_count(X: Tensor) -> None:
    """Refuse more sites than one dense matrix can hold."""
    if len(X) > MAX_SITES:
        raise ValueError(
            f"`train_X` has {len(X):,} distinct sites, and this model is limited to "
            f"{MAX_SITES:,}. Use fewer sites with more replications, which cost nothing."
        )


class DenseKrigingGP(SimulationGP):
    """A subclass sets `covar_module` and `_restricted`, and supplies the trend's monomials."""

    covar_module: Kernel
    _restricted: bool = True
    _nugget = FITTING_NUGGET

    @abstractmethod
    def _trend_terms(self, d: int) -> list[tuple[int, ...]]:
        """The monomials of the trend in `d` inputs, as `PolynomialBasis` takes them."""

    @abstractmethod
    def _trend_advice(self) -> str:
        """The argument to change when the sites cannot determine the trend."""

    def _without_each_site(self, sample: Sample, noise: Tensor) -> tuple[Tensor, Tensor]:
        process = self.solved()
        assert isinstance(process, KrigingProcess)
        return process.system.leave_one_out()

    @torch.no_grad()
    def _check_fit(self) -> None:
        known = self.sites().known
        if known.isnan().any() or known.mean() < NEGLIGIBLE_NOISE * self.sites().mean.var(
            correction=0
        ):
            return
        process = self.solved()
        assert isinstance(process, KrigingProcess)
        check_residuals(process.system)

    def _check_sites(self, X: Tensor) -> None:
        check_site_count(X)

    def _basis(self, X: Tensor) -> PolynomialBasis:
        return PolynomialBasis(X, self._trend_terms(X.shape[-1]))

    def _check_trend(self, X: Tensor) -> None:
        if len(self._trend_terms(X.shape[-1])) == 1:  # any site determines a constant
            return
        basis = self._basis(X)
        if not basis.is_determined_by(X):
            raise ValueError(
                f"The {len(X)} distinct sites of `train_X` cannot determine a trend of "
                f"{len(basis.terms)} terms. Add sites that are spread over every input, or "
                f"{self._trend_advice()}."
            )

    def _solve(self, sample: Sample) -> KrigingProcess:
        self._check_trend(sample.X)
        kernel, noise = KernelCovariance.fixed(self.covar_module), self.likelihood.noise
        return KrigingProcess(
            kernel, self._basis(sample.X), sample.X, sample.y, sample.noise(noise)
        )

    def _loss(self, sample: Sample) -> Tensor:
        K = self._site_covariance(sample.X)
        F, noise = self._basis(sample.X)(sample.X), sample.noise(self.likelihood.noise)
        return negative_log_likelihood(K, noise, F, sample.y, self._restricted, self._nugget)

    def _site_covariance(self, X: Tensor) -> Tensor:
        return self._covariance(X, X)

    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        return KernelCovariance(self.covar_module)(a, b)

    def draw_prior(self, shape: torch.Size, features: int) -> Draws:
        X = self.sample().X
        return linear_draws(kernel_features(self.covar_module, X, features), X, shape)

    def _starts(self, sample: Sample) -> list[Start]:
        return [*lengthscale_starts(self.covar_module, input_scale(sample.X))]
