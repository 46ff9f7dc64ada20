"""Fitting the default kernel without autograd, whose graph costs more than the algebra here."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.linalg.matern_likelihood import MaternLikelihood
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.fit.optimize import LogScale, RawPrior, Start, flatten, search
from botorch_ext.models.kernels import ScaledMatern


def has_closed_form(model: Module, kernel: Kernel, likelihood: GaussianLikelihood) -> bool:
    """Whether `model` has just the parameters, priors and constraints that `fit_matern` knows."""
    if type(kernel) is not ScaledMatern:
        return False
    owners = _owners(kernel, likelihood)
    priors = [prior for _, _, prior, _, _ in model.named_priors()]
    return (
        len(list(model.parameters())) == len(priors) == len(owners)
        and all(type(prior) is RawPrior for prior in priors)
        and all(type(getattr(m, f"raw_{name}_constraint")) is LogScale for m, name in owners)
        and all(parameter.requires_grad for parameter in kernel.parameters())
    )


def fit_matern(
    kernel: ScaledMatern,
    likelihood: GaussianLikelihood,
    sample: Sample,
    F: Tensor,
    restricted: bool = True,
    starts: Iterable[Start] = (),
    options: Mapping[str, Any] | None = None,
    timeout_sec: float | None = None,
    try_starts: bool = True,
) -> None:
    """Minimise the Kriging loss with trend basis `F`, as `minimize_loss` would."""
    owners = _owners(kernel, likelihood)
    parameters = [getattr(module, f"raw_{name}") for module, name in owners]
    priors = [getattr(module, f"{name}_prior") for module, name in owners]
    floor = flatten(getattr(m, f"raw_{name}_constraint").lower_bound for m, name in owners)
    centre, spread = flatten(p.loc for p in priors), flatten(p.scale for p in priors)
    dof, deviations = float(sample.dof), float(sample.spread)
    of_means = MaternLikelihood(sample.X, sample.y, F, sample.known, sample.unit, restricted)
    learns_noise, starts = likelihood.raw_noise.requires_grad, starts if try_starts else ()
    latest: list[Any] = []

    def objective(raw: np.ndarray, with_gradient: bool) -> tuple[float, np.ndarray | None]:
        if raw.max() > 700:  # exp would overflow
            return math.inf, None
        above = np.exp(raw)
        values, z = floor + above, (raw - centre) / spread
        variance, level = values[-2:].tolist()
        loss, slopes = of_means(values[:-2], variance, level, with_gradient)
        loss += (dof * math.log(level) + deviations / level + z @ z) / 2
        if slopes is None:
            return loss, None
        free = above / values
        free[-1] *= learns_noise
        latest[:] = slopes, free, deviations / level
        slopes.gradient[-1] += (dof - deviations / level) / 2
        z[-1] *= learns_noise
        return loss, slopes.gradient * free + z / spread

    def curvature() -> np.ndarray:
        slopes, free, within_sites = latest
        information = slopes.information()
        information[-1, -1] += within_sites / 2
        return information * np.outer(free, free) + np.diag(spread**-2)

    with torch.no_grad(), np.errstate(all="ignore"):  # the search steps back from what overflows
        # At this gradient the loss is within about 1e-4 of its minimum.
        search(parameters, objective, starts, options, timeout_sec, curvature=curvature, gtol=1e-2)


def _owners(kernel: Kernel, likelihood: GaussianLikelihood) -> list[tuple[Module, str]]:
    return [
        (kernel.base_kernel, "lengthscale"),
        (kernel, "outputscale"),
        (likelihood.noise_covar, "noise"),
    ]
