"""Intrinsic Kriging, with or without noise."""

import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning, UnsupportedError
from botorch.utils.types import DEFAULT
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.checks import check_choice
from botorch_ext.models.core.kriging import DenseKrigingGP
from botorch_ext.models.data import input_scale, output_scale
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.fit.optimize import Start, put_on_log_scale
from botorch_ext.models.kernels.brownian import IntegratedBrownianKernel, SiteCovariance, read_order
from botorch_ext.models.kernels.trend import PolynomialBasis, monomials

_AUTO_ORDERS = (0, 1, 2)
_PRIOR_SPREAD = 3.0


class IntrinsicKrigingGP(DenseKrigingGP):
    """Kriging with a polynomial drift and no stationarity (Mehdad and Kleijnen, 2018).

    The response is a drift of degree `k` plus a process with an `IntegratedBrownianKernel`, fitted
    by restricted maximum likelihood. In one input, order 0 interpolates linearly and order 1 is
    the natural cubic spline, or under noise the smoothing spline.

    Args:
        train_X: `n x d` inputs, in any units. Repeated rows are replications.
        train_Y: `n x m` outputs, in any units. Each output and batch gets a model of its own.
        train_Yvar: `n x m` variances of the rows of `train_Y`; zeros make the model interpolate.
            Where None or NaN, the noise is learnt as in `StochasticKrigingGP`.
        order: `k`, for all inputs or one for each. With "auto", each fit chooses 0, 1 or 2 by
            leave-one-out cross-validation, and the order is 0 until the first.
        input_transform: The default scales the sites to the unit cube; None turns that off.
        outcome_transform: The default standardises the site means; None turns that off.
        likelihood: A `GaussianLikelihood`, whose prior and constraint then govern the noise level.
        mean_module: Must be None: the model estimates its own trend.

    Example:
        >>> model = IntrinsicKrigingGP(train_X, train_Y, order="auto")
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.order, model.posterior(test_X).mean
    """

    covar_module: IntegratedBrownianKernel
    # Most of the kernel's variance is drift, so the usual share of it would act as real noise.
    _nugget = 1e-12
    _fitting: SiteCovariance | None = None

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        order: int | Sequence[int] | str = 0,
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        likelihood: GaussianLikelihood | None = None,
        mean_module: None = None,
    ) -> None:
        data = (train_X, train_Y, train_Yvar)
        super().__init__(*data, input_transform, outcome_transform, likelihood, mean_module)
        sample = self.sample()
        self._chooses_order = isinstance(order, str)
        orders = first_order(order, sample.X.shape[-1])
        self.covar_module = IntegratedBrownianKernel(orders).to(sample.X)
        self._reset_kernel(orders, sample)
        self.covar_module.to(self._rows.X)

    @property
    def order(self) -> tuple[int, ...]:
        """The order in use for each input."""
        return self.covar_module.order

    def get_extra_state(self) -> Tensor:
        """The orders, which a fit may have chosen, for `state_dict`."""
        return torch.tensor(self.order, device=self._rows.X.device)

    def set_extra_state(self, state: Tensor) -> None:
        """Take the orders from a `state_dict`."""
        self.covar_module.order, self._cache = read_order(state, len(self.order)), None

    def _check_one_loss(self) -> None:
        if self._chooses_order:
            raise UnsupportedError(
                '`order="auto"` is chosen only by `fit_gpytorch_mll` with its default optimiser. '
                "Use that, or give a fixed `order`."
            )

    def _badness(self, sample: Sample) -> float:
        return self._held_out_loss(sample) if self._chooses_order else super()._badness(sample)

    def _trend_terms(self, d: int) -> list[tuple[int, ...]]:
        return drift_terms(self.order)

    def _trend_advice(self) -> str:
        return "lower `order`"

    def _reset_kernel(self, order: tuple[int, ...], sample: Sample) -> None:
        """Set the orders, and centre weak priors on values that suit them."""
        self.covar_module.order = order
        self._check_trend(sample.X)
        typical = _typical_parameters(order, input_scale(sample.X), self._undrifted(sample))
        for name, value in zip(("theta0", "theta1"), typical, strict=True):
            put_on_log_scale(self.covar_module, name, value, _PRIOR_SPREAD, floor=1e-10 * value)

    def _undrifted(self, sample: Sample) -> Tensor:
        """The variance about the drift, so that the priors ignore the drift just as REML does."""
        total = output_scale(self.sites()).square()
        Q = torch.linalg.qr(self._basis(sample.X)(sample.X)).Q
        n, p = Q.shape
        left = (sample.y - Q @ (sample.y @ Q)).square().sum()
        return left / (n - p) if n > p and left > 1e-20 * total else total

    def _starts(self, sample: Sample) -> list[Start]:
        kernel, width, variance = self.covar_module, input_scale(sample.X), self._undrifted(sample)
        starts: list[Start] = []
        for interaction in (0.1, 10.0):
            theta0, theta1 = _typical_parameters(self.order, width, variance, interaction)
            starts.append({kernel.raw_theta0: theta0.log(), kernel.raw_theta1: theta1.log()})
        return starts

    def _site_covariance(self, X: Tensor) -> Tensor:
        # A learnt input transform moves the sites, and then the integrals cannot be reused.
        fixed = self._fitting
        return fixed() if fixed is not None and fixed.X is X else super()._site_covariance(X)

    def _fit_kernel(self, sample: Sample, **settings: Any) -> None:
        # At this gradient the loss is within about 1e-4 of its minimum.
        settings["options"] = {"gtol": 1e-2, **(settings.get("options") or {})}
        self._fitting = SiteCovariance(self.covar_module, sample.X)
        try:
            super()._fit_parameters(sample, **settings)
        finally:
            self._fitting = None

    def _fit_parameters(self, sample: Sample, **settings: Any) -> None:
        if not self._chooses_order:
            return self._fit_kernel(sample, **settings)
        # Restricted likelihoods of different drifts describe different contrasts of the data, so
        # they cannot be compared. Predictions of held-out sites can.
        orders = [(k,) * len(self.order) for k in _AUTO_ORDERS]
        orders = [k for k in orders if not any(k) or _leaves_room(k, sample.X)]
        if settings.get("timeout_sec") is not None:
            settings["timeout_sec"] /= len(orders)
        start, fits = copy.deepcopy(self.state_dict()), []
        for order in orders:
            self.load_state_dict(start)
            self._reset_kernel(order, sample)
            try:
                self._fit_kernel(sample, **settings)
                fits.append((self._held_out_loss(sample), copy.deepcopy(self.state_dict())))
            except (ModelFittingError, torch.linalg.LinAlgError) as error:
                if not any(order):
                    raise
                message = f"The fit of order {order[0]} failed, so it cannot be chosen. {error}"
                warnings.warn(message, OptimizationWarning, stacklevel=1)
        self.load_state_dict(min(fits, key=lambda fit: fit[0])[1])

    @torch.no_grad()
    def _held_out_loss(self, sample: Sample) -> float:
        """Minus twice the log density of each site's mean given the others, less a constant."""
        system = self._solve(sample).system
        mean, variance = system.leave_one_out()
        variance = variance + system.noise
        loss = float(((sample.y - mean).square() / variance + variance.log()).sum())
        return loss if math.isfinite(loss) else math.inf


def first_order(order: Any, d: int) -> tuple[int, ...]:
    """Check `order`, and return the orders of `d` inputs before any fit."""
    if isinstance(order, str):
        check_choice("order", order, ("auto",))
        return (0,) * d
    return read_order(order, d)


def drift_terms(order: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The monomials up to the highest order in which no input's power exceeds its own order."""
    terms = monomials(len(order), max(order))
    return [term for term in terms if all(term.count(i) <= order[i] for i in term)]


def _leaves_room(order: tuple[int, ...], X: Tensor) -> bool:
    """Whether the sites determine the drift, with as many again left to judge the kernel by."""
    basis = PolynomialBasis(X, drift_terms(order))
    return len(X) >= 2 * len(basis.terms) and basis.is_determined_by(X)


def _typical_parameters(
    order: tuple[int, ...], width: Tensor, variance: Tensor, interaction: float = 1.0
) -> tuple[Tensor, Tensor]:
    """`θ₀` and `θ₁` at which the inputs' main effects together have about this `variance`.

    `interaction` is each motion's variance at the far end of its input, relative to `θ₀`. Near 0
    the product is an additive model.
    """
    at_end = width.new_tensor([1 / (2 * k + 1) / math.factorial(k) ** 2 for k in order])
    # The largest eigenvalue of each motion on [0, 1] once its drift is removed, nearly.
    undrifted = width.new_tensor([(math.pi * (k + 2) / 2) ** -(2 * k + 2) for k in order])
    ratio = interaction / at_end
    theta0 = (variance / (ratio * undrifted).sum()) ** (1 / len(order))
    theta1 = theta0 * ratio / width ** (2 * width.new_tensor(order) + 1)
    return theta0.expand_as(theta1).unsqueeze(0), theta1.unsqueeze(0)
