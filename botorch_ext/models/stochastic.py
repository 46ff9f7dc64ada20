"""Stochastic Kriging."""

from typing import Any

from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.linalg.kriging import KrigingProcess
from botorch_ext.linalg.matern_kriging import MaternKriging
from botorch_ext.models.core.stream_model import StreamKrigingGP
from botorch_ext.models.data import input_scale, output_scale
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.fit.matern import fit_matern, has_closed_form
from botorch_ext.models.kernels import ScaledMatern, check_kernel, fixed_copies
from botorch_ext.models.kernels.trend import monomials

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


class StochasticKrigingGP(StreamKrigingGP):
    """Kriging for replicated, heteroscedastic outputs (Ankenman, Nelson and Staum, 2010).

    Replication `r` at `x` is `f(x)ᵀβ + M(x) + ε_r(x)`: a polynomial trend, a stationary Gaussian
    process and independent noise of variance `V(x)`. β is estimated by generalised least squares,
    and its uncertainty is part of the posterior. The cost follows the number of distinct sites.

    Args:
        train_X: `n x d` inputs, in any units. Repeated rows are replications.
        train_Y: `n x m` outputs, in any units. Each output and batch gets a model of its own.
        train_Yvar: `n x m` variances of the rows of `train_Y`. Where None or NaN, `V` is learnt: as
            a smooth function where there are replications, and as a constant otherwise.
        covar_module: Any GPyTorch kernel, on the transformed data. The default is Matérn 5/2 with
            a length scale for each input.
        trend: "constant" (ordinary Kriging), "linear" or "quadratic".
        input_transform: The default scales the sites to the unit cube; None turns that off.
        outcome_transform: The default standardises the site means; None turns that off.
        estimation: "reml" (restricted maximum likelihood) or "ml".
        train_stream: `n x 1` whole numbers. Rows with equal labels shared their random numbers, and
            the model learns how strongly that correlates their noise. -1 shares with no other row.
        likelihood: A `GaussianLikelihood`, whose prior and constraint then govern the noise level.
        mean_module: Must be None: the model estimates its own trend.

    Example:
        >>> model = StochasticKrigingGP(train_X, train_Y)
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(test_X).mean, model.noise_variance(test_X)
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Kernel | None = None,
        trend: str = "constant",
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        estimation: str = "reml",
        train_stream: Tensor | None = None,
        likelihood: GaussianLikelihood | None = None,
        mean_module: None = None,
    ) -> None:
        check_choice("trend", trend, DEGREES)
        check_choice("estimation", estimation, ("reml", "ml"))
        check_kernel(covar_module)
        data = (train_X, train_Y, train_Yvar)
        super().__init__(*data, input_transform, outcome_transform, likelihood, mean_module)
        self.trend, self._restricted = trend, estimation == "reml"
        sites = self.sites()
        X = self._training_inputs(sites.X).detach()
        self._check_trend(X)
        if covar_module is None:
            variance = output_scale(sites).square()
            covar_module = ScaledMatern(input_scale(X), variance)
        self.covar_module = covar_module.to(self._rows.X)
        if train_stream is not None:
            self._share(train_stream)

    def _solve(self, sample: Sample) -> KrigingProcess:
        kernel = self.covar_module
        if type(kernel) is not ScaledMatern or self.trend != "constant" or self.has_streams:
            return super()._solve(sample)
        lengthscale, variance = fixed_copies(kernel.lengthscale[0], kernel.outputscale)
        data = (sample.X, sample.y, sample.noise(self.likelihood.noise))
        return MaternKriging(kernel.frozen(), lengthscale, variance, self._basis(sample.X), *data)

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        if not has_closed_form(self, self.covar_module, self.likelihood):
            return super()._fit_parameters(sample, **settings)
        F, starts = self._basis(sample.X)(sample.X), self._starts(sample)
        fit_matern(
            self.covar_module, self.likelihood, sample, F, self._restricted, starts, **settings
        )

    def _trend_terms(self, d: int) -> list[tuple[int, ...]]:
        return monomials(d, DEGREES[self.trend])

    def _trend_advice(self) -> str:
        return 'use `trend="constant"`'
