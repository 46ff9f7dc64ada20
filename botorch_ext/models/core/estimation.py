"""How a model answers `fit_gpytorch_mll` and BoTorch's own optimisers."""

import time
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from inspect import signature
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.linalg.kriging import constant_trend
from botorch_ext.models.core.pooled import PooledModel
from botorch_ext.models.core.posterior import Prior
from botorch_ext.models.data import Rows, output_scale
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.fit.attempts import Attempts
from botorch_ext.models.fit.optimize import Start, minimize_loss, with_priors

_OWN_SETTINGS = {"options", "timeout_sec"}
# The variance of the trend's coefficients in `forward`, relative to all other variances. A held-out
# prediction differs from the flat prior's by about its reciprocal.
_DIFFUSE = 1e5


class EstimableModel(PooledModel):
    """A model that owns its loss. A subclass supplies `_loss` and `_covariance`."""

    _curve_sites: Rows | None = None  # those that the noise curve was last fitted to

    @abstractmethod
    def _loss(self, sample: Sample) -> Tensor:
        """The negative log likelihood of the site means, differentiable in the parameters."""

    @abstractmethod
    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The prior covariance without the trend, differentiable in the parameters."""

    @abstractmethod
    def _replication_noise(self, X: Tensor) -> Tensor:
        """The `... x n` variances of one replication at untransformed `X`, in transformed units."""

    def _basis(self, X: Tensor) -> Callable[[Tensor], Tensor]:
        """The terms of the trend, for the sites `X`."""
        return constant_trend

    def _site_noise(self, sample: Sample) -> Tensor:
        """The variance of each site's mean."""
        return sample.noise(self.likelihood.noise)

    def _starts(self, sample: Sample) -> list[Start]:
        """Raw parameter values to try besides the present ones, before the search."""
        return []

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        """Estimate all but the noise curve. `settings` are those of `minimize_loss`."""
        minimize_loss(self, self._objective(sample), self._starts(sample), **settings)

    def _check_fit(self) -> None:
        """Warn if the fitted model contradicts what the user said of the data."""

    def _check_one_loss(self) -> None:
        """Object, if an optimiser that sees only one loss cannot do what the arguments ask."""

    def _check_independent_sites(self) -> None:
        """Raise if the prior of the sites' means plus independent noise is not the whole model."""

    def _badness(self, sample: Sample) -> float:
        """What several attempts at a fit are compared by."""
        return float(self._objective(sample)())

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        closure: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        optimizer: Callable[..., Any] | None = None,
        **retries: Any,
    ) -> MarginalLogLikelihood:
        """Fit the noise curve and then all else. `fit_gpytorch_mll` calls this.

        The model's own search takes L-BFGS-B's `options` and `timeout_sec` as `optimizer_kwargs`.
        Whatever else is asked for goes to BoTorch's `optimizer`. `retries` are those of `Attempts`.
        If the fit fails, the model warns and keeps its parameters.
        """
        for key in retries:
            check_choice("fit_gpytorch_mll keyword", key, [f.name for f in fields(Attempts)])
        given = {"closure": closure, "closure_kwargs": closure_kwargs}
        settings = {k: v for k, v in given.items() if v is not None} | (optimizer_kwargs or {})
        if optimizer is None and not (settings.keys() <= _OWN_SETTINGS and _is_exact(mll)):
            optimizer = fit_gpytorch_mll_scipy
            for key in settings:
                check_choice("optimizer_kwargs key", key, [*signature(optimizer).parameters][1:])
        search = None if optimizer is None else lambda: optimizer(mll.train(), **settings)
        self.estimate(search, settings, Attempts(**retries))
        self._check_fit()
        return mll.eval()

    def estimate(
        self,
        search: Callable[[], Any] | None = None,
        settings: Mapping[str, Any] | None = None,
        attempts: Attempts | None = None,
    ) -> bool:
        """Fit in float64, by `search` if given, and say whether that succeeded."""
        self.refuse_fantasies("be fitted")
        before = {name: value.clone() for name, value in self.state_dict().items()}
        dtype, own = self._rows.X.dtype, dict(settings or {}) if search is None else {}
        seconds, began = own.get("timeout_sec"), time.monotonic()

        def attempt(is_retry: bool) -> float | None:
            found = None if search is None else search()
            if search is None:
                self._fit_parameters(sample, **own, **({"try_starts": False} if is_retry else {}))
            if any(parameter.isnan().any() for parameter in self.parameters()):
                raise ModelFittingError("The optimiser ended at parameters that are NaN.")
            return getattr(found, "fval", None)

        try:
            if {t.dtype for t in before.values() if t.is_floating_point()} != {torch.float64}:
                self.double()
            self._fit_noise_curve(own.get("options"), seconds and seconds / 2)
            if seconds is not None:
                own["timeout_sec"] = seconds - (time.monotonic() - began)
            sample = self.fitting_sample()
            if sample.spread > 0 and self.likelihood.raw_noise.requires_grad:
                self.likelihood.start_at(sample.spread / sample.dof)
            (attempts or Attempts()).run(self, attempt, partial(self._badness, sample))
        except (ModelFittingError, torch.linalg.LinAlgError) as error:
            self.load_state_dict(before)
            message = f"The fit failed, so the model keeps its earlier parameters. {error}"
            warnings.warn(message, OptimizationWarning, stacklevel=4)
            return False
        finally:
            if self._rows.X.dtype != dtype:
                self.to(dtype)
        return True

    def compute_custom_loss(self, mll: MarginalLogLikelihood) -> Tensor:
        """The loss that `custom_fit` minimises, per site, for BoTorch's own optimisers."""
        self._prepare_for_optimiser()
        sample = self.fitting_sample()
        if _is_exact(mll):
            return self._objective(sample)() / len(sample.y)
        within_sites = sample.replication_loss(self.likelihood.noise) / len(sample.y)
        return within_sites - mll(self.forward(*self.train_inputs), self.train_targets.double())

    def forward(self, X: Tensor) -> Prior:
        """The prior at points in the units of `train_inputs`, in float64.

        The training rows stand for their sites, so that the result matches `train_targets`.
        """
        self.refuse_fantasies("give its prior")
        if self.training:
            self._prepare_for_optimiser()
        are_sites = torch.equal(X, self.train_inputs[0])
        are_sites = are_sites or (self.training and torch.equal(X, self._rows.X))
        sample = self.sample()
        points = self._training_inputs(self.sites().X) if are_sites else self._solver_units(X)

        def covariance() -> Tensor:
            self._check_independent_sites()
            K, F = self._covariance(points, points), self._basis(sample.X)(points)
            size = K.max() + output_scale(self.sites()).square() + self._site_noise(sample).median()
            return K + _DIFFUSE * size.detach() * F @ F.mT

        prior = Prior.deferred(sample.y.mean().expand(points.shape[:-1]), covariance)
        if are_sites:
            prior.noise, prior.evidence = partial(self._site_noise, sample), self._evidence
        else:
            prior.noise = lambda: self._replication_noise(self._user_units(X))
        return prior

    def _evidence(self, targets: Tensor) -> Tensor:
        own = self.train_targets
        if targets.shape != own.shape or not torch.allclose(targets.to(own), own):
            raise ValueError(
                "The likelihood is that of the model's own data, pooled and transformed. Pass "
                "`model.train_targets`."
            )
        return -self._data_loss(self.fitting_sample())()

    def _prepare_for_optimiser(self) -> None:
        """The noise curve is not among the parameters that an optimiser sees, so fit it here."""
        self.refuse_fantasies("be fitted")
        if torch.is_grad_enabled():
            self._check_one_loss()
            if self._curve_sites is not self.sites():
                self._fit_noise_curve()

    def _fit_noise_curve(self, options: Any = None, timeout_sec: float | None = None) -> None:
        self._curve_sites = self.sites()
        self.noise_curve.fit(self._curve_sites, options, timeout_sec)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._curve_sites = None
        super()._load_from_state_dict(*args)

    def _objective(self, sample: Sample) -> Callable[[], Tensor]:
        return with_priors(self, self._data_loss(sample))

    def _data_loss(self, sample: Sample) -> Callable[[], Tensor]:
        warped, raw_X = self._learns_inputs, self.sites().X

        def loss() -> Tensor:
            value = self._loss(
                sample._replace(X=self._training_inputs(raw_X)) if warped else sample
            )
            return value + sample.replication_loss(self.likelihood.noise) if sample.dof else value

        return loss


def _is_exact(mll: MarginalLogLikelihood) -> bool:
    return type(mll) is ExactMarginalLogLikelihood
