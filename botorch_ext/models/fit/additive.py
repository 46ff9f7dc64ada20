"""The parameters of the additive global and local process, and how they are estimated."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor
from torch.nn import Parameter

from botorch_ext.linalg.additive import process as additive
from botorch_ext.linalg.additive.blocks import solve_diagonal
from botorch_ext.linalg.additive.process import AdditiveProcess, GlobalPrior, LocalPriors
from botorch_ext.linalg.matern_likelihood import MaternLikelihood
from botorch_ext.models.data import input_scale
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.fit.optimize import Start, flatten, minimize_loss, search, with_priors
from botorch_ext.models.kernels import ScaledMatern, lengthscale_starts
from botorch_ext.models.kernels.regions import Regions, SizedByState

# Prior standard deviations of a region's log length scales and log variance about the typical ones.
_LENGTHSCALE_SPREAD, _VARIANCE_SPREAD = 0.7, 1.5
# The search ends at a step that gains less than `ftol` times the gain so far plus the head start.
_SEARCH, _HEAD_START = {"maxiter": 40, "ftol": 1e-4}, 200.0
_JOINT_SITES = 8192  # about the most that the parameters common to all regions are fitted to
_FEWEST_JOINT_REGIONS = 16
_AS_NOISE = 0.9


class Layout(SizedByState):
    """The inducing points, and each region's log departures from the typical local kernel.

    Attributes:
        absorbs: Whether the local processes stand in for `Λ`. Version 0.1.0 stored none that did.
    """

    inducing_points: Tensor
    absorbs: Tensor

    def __init__(self, inducing_points: Tensor, regions: int, absorbs: bool) -> None:
        super().__init__()
        self.register_buffer("inducing_points", inducing_points)
        self.register_buffer("absorbs", torch.tensor(absorbs, device=inducing_points.device))
        shape = (regions, inducing_points.shape[-1] + 1)
        self.departures = Parameter(inducing_points.new_zeros(shape))

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        if prefix + "departures" in state:
            state.setdefault(prefix + "absorbs", torch.tensor(False))
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "absorbs"):
            self.register_buffer("absorbs", self.departures.new_zeros((), dtype=torch.bool))


@dataclass
class AdditiveParameters:
    """The modules of `model` that hold its parameters. Samples here are sorted by region."""

    model: Module
    regions: Regions
    layout: Layout
    global_kernel: ScaledMatern
    local_kernel: ScaledMatern
    likelihood: GaussianLikelihood

    def priors(self) -> tuple[GlobalPrior, LocalPriors]:
        """The solver's priors, differentiable in the parameters."""
        limit, typical = self.global_kernel.lengthscale.double(), self.local_kernel.outputscale
        Z, variance = self.layout.inducing_points.double(), self.global_kernel.outputscale.double()
        factor = self.layout.departures.double().exp()
        lengthscale = _shortened(self.local_kernel.lengthscale * factor[:, :-1], limit)
        absorbed = typical.double() if self.layout.absorbs else None
        local = LocalPriors(lengthscale, typical * factor[:, -1], absorbed)
        return GlobalPrior(Z, limit[0], variance), local

    def data_loss(self, sample: Sample, sizes: list[int]) -> Tensor:
        """The negative log likelihood of the sites' means."""
        noise = sample.noise(self.likelihood.noise)
        return additive.negative_log_likelihood(*self.priors(), sample.X, sample.y, noise, sizes)

    def departure_loss(self) -> Tensor:
        """The prior that lets a region with few sites borrow its parameters from the others."""
        departures = self.layout.departures
        return (departures / departures.new_tensor(self._spread())).square().sum() / 2

    def starts(self, X: Tensor) -> list[Start]:
        """A few local length scales, for regions that are all alike."""
        starts = lengthscale_starts(self.local_kernel, region_width(X, len(self.regions)))
        level: Start = {self.layout.departures: torch.zeros_like(self.layout.departures)}
        return [{**start, **level} for start in starts]

    def fit(self, sample: Sample, sizes: list[int], two_stage: bool, **settings: Any) -> None:
        """Estimate all parameters. `settings` are those of `minimize_loss`.

        Beyond `_JOINT_SITES`, those that the regions share come from some of the regions, and then
        each region is fitted alone. Time then grows slowly, and memory holds one region's gradient.
        """
        options = settings.get("options")
        settings["options"] = {**_SEARCH, **(options or {})}
        seconds, some = settings.get("timeout_sec"), _some_regions(sample, sizes)
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        if seconds is not None:
            settings["timeout_sec"] = seconds / (1 + two_stage + (some is not None))
        part, part_sizes = some or (sample, sizes)
        only, starts = None, self.starts(sample.X)
        if two_stage:
            self._fit_global_stage(part, settings)
            starts += [{**start, **self._as_noise(part)} for start in starts[-2:]]
            local = (self.local_kernel, self.layout, self.likelihood)
            only = [p for module in local for p in module.parameters()]
        loss = self._penalised(part, lambda: self.data_loss(part, part_sizes))
        minimize_loss(self.model, loss, starts, only=only, **settings)
        if some is not None:
            self.fit_regions(
                sample, sizes, range(len(sizes)), self._beta(sample), deadline, options
            )

    @torch.no_grad()
    def fit_regions(
        self,
        sample: Sample,
        sizes: list[int],
        which: Iterable[int],
        beta: Tensor,
        deadline: float = math.inf,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Fit those regions' departures to their residuals about the global process `beta`."""
        (shared, local), noise = self.priors(), sample.noise(self.likelihood.noise)
        columns = [column.split(sizes) for column in (sample.X, sample.y, noise)]
        for k in which:
            X, y, known = (column[k] for column in columns)
            if (now := time.monotonic()) > deadline:
                break
            if not len(X):
                self.layout.departures[k] = 0
                continue
            F, missing = shared.features(X)
            white, gain = local.share(missing)
            residual, known = (y - F @ beta) / gain, (known + white) / gain.square()
            likelihood = MaternLikelihood(X, residual, F[:, :0], known, 0 * y, False)
            self._fit_departure(k, likelihood, options=options, timeout_sec=deadline - now)

    def _fit_departure(self, k: int, likelihood: MaternLikelihood, **settings: Any) -> None:
        kernel, spread = self.local_kernel, self._spread()
        typical = flatten([kernel.lengthscale, kernel.outputscale])
        limit, latest = flatten([self.global_kernel.lengthscale]), list[Any]()

        def objective(departure: np.ndarray, with_slopes: bool) -> tuple[float, np.ndarray | None]:
            own, z = typical * np.exp(departure), departure / spread
            lengthscale = _shortened(own[:-1], limit)
            loss, slopes = likelihood(lengthscale, own[-1], 0.0, with_slopes)
            if slopes is None:
                return loss + z @ z / 2, None
            latest[:] = slopes, (chain := np.append(lengthscale / own[:-1], 1))
            return loss + z @ z / 2, slopes.gradient[:-1] * chain + z / spread

        def curvature() -> np.ndarray:
            slopes, chain = latest
            return slopes.information()[:-1, :-1] * np.outer(chain, chain) + np.diag(spread**-2)

        with np.errstate(all="ignore"):  # the search steps back from what overflows
            search([self.layout.departures[k]], objective, curvature=curvature, **settings)

    def _fit_global_stage(self, sample: Sample, settings: dict[str, Any]) -> None:
        """The global process alone, with white noise in place of the local ones.

        The loss is Titsias's (2009) bound. Under (3.18) `λ` would grow to absorb the local
        variation, and would then hide it from the next stage.
        """

        def loss() -> Tensor:
            F, missing = self.priors()[0].features(sample.X)
            noise = sample.noise(self.likelihood.noise) + self.local_kernel.outputscale
            return solve_diagonal(noise, F, sample.y)[0] + (missing / noise).sum() / 2

        only = [*self.global_kernel.parameters(), self.local_kernel.raw_outputscale]
        starts = lengthscale_starts(self.global_kernel, input_scale(sample.X))
        minimize_loss(self.model, self._penalised(sample, loss), starts, only=only, **settings)

    @torch.no_grad()
    def _as_noise(self, sample: Sample) -> Start:
        """Most of what the global stage left over as noise, which it cannot tell from detail."""
        kernel, noise = self.local_kernel, self.likelihood.noise_covar
        if not noise.raw_noise.requires_grad or not sample.unit.any():
            return {}
        level = noise.noise + _AS_NOISE * kernel.outputscale / sample.unit.mean()
        return {
            noise.raw_noise: noise.raw_noise_constraint.inverse_transform(level),
            kernel.raw_outputscale: kernel.raw_outputscale + math.log(1 - _AS_NOISE),
        }

    @torch.no_grad()
    def _beta(self, sample: Sample) -> Tensor:
        noise = sample.noise(self.likelihood.noise)
        return AdditiveProcess(*self.priors(), self.regions, sample.X, sample.y, noise).system.beta

    def _penalised(self, sample: Sample, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
        def total() -> Tensor:
            return loss() + sample.replication_loss(self.likelihood.noise) + self.departure_loss()

        objective = with_priors(self.model, total)
        # L-BFGS-B's tolerance is relative, so the loss is measured from its value at the start.
        origin: list[Tensor] = []

        def gain() -> Tensor:
            value = objective()
            if not origin and value.isfinite():
                origin.append(value.detach() + _HEAD_START)
            return value - sum(origin)

        return gain

    def _spread(self) -> np.ndarray:
        d = self.layout.inducing_points.shape[-1]
        return np.array([*[_LENGTHSCALE_SPREAD] * d, _VARIANCE_SPREAD])


def region_width(X: Tensor, regions: int) -> Tensor:
    """The extent of an average region in each input."""
    return input_scale(X) / regions ** (1 / X.shape[-1])


def _shortened(own: Any, limit: Any) -> Any:
    """Rates add (Ba and Joseph, 2012), so a local length scale is always below the global one."""
    return 1 / (1 / own + 1 / limit)


def _some_regions(sample: Sample, sizes: list[int]) -> tuple[Sample, list[int]] | None:
    """The sites of evenly spaced regions, about `_JOINT_SITES` in all. None if that is all."""
    filled = np.flatnonzero(sizes)
    wanted = max(_FEWEST_JOINT_REGIONS, math.ceil(len(filled) * _JOINT_SITES / len(sample.y)))
    if wanted >= len(filled):
        return None
    kept = np.zeros(len(sizes), dtype=bool)
    kept[filled[np.linspace(0, len(filled) - 1, wanted).round().astype(int)]] = True
    rows = torch.as_tensor(kept.repeat(sizes), device=sample.X.device)
    return sample.of_sites(rows), (kept * sizes).tolist()
