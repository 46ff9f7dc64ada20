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

from botorch_ext.linalg.kriging import FITTING_NUGGET, KrigingSystem
from botorch_ext.linalg.matern import matern52_and_slope
from botorch_ext.models.fitting import LogScale, RawPrior, Start, flatten, search
from botorch_ext.models.kernels import ScaledMatern
from botorch_ext.models.sample import Sample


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
    X, dof, deviations = sample.X - sample.X.mean(0), float(sample.dof), float(sample.spread)
    learns_noise, starts = likelihood.raw_noise.requires_grad, starts if try_starts else ()

    def objective(raw: np.ndarray, with_gradient: bool) -> tuple[float, np.ndarray | None]:
        if raw.max() > 700:  # exp would overflow
            return math.inf, None
        values = floor + np.exp(raw)
        variance, level = values[-2:].tolist()
        Z = X / X.new_tensor(values[:-2])
        correlation, slope = matern52_and_slope(Z, Z)
        noise = torch.add(sample.known + FITTING_NUGGET * variance, sample.unit, alpha=level)
        system = KrigingSystem(variance * correlation, noise, F, sample.y)
        z = (raw - centre) / spread
        loss = system.negative_log_likelihood(restricted).item()
        loss += (dof * math.log(level) + deviations / level + z @ z) / 2
        if not with_gradient:
            return loss, None

        # The loss changes by tr(W dΣ) / 2.
        alpha = system.weights()
        W = system.precision(restricted).addr_(alpha, alpha, alpha=-1)
        by_variance = W.flatten() @ correlation.flatten() + FITTING_NUGGET * W.trace()
        by_level = W.diagonal() @ sample.unit
        # dK / d log ℓ_j = (5/3) variance slope (z_j - z'_j)², summed without forming differences.
        slope *= W
        by_lengths = (Z * (slope.sum(-1, keepdim=True) * Z - slope @ Z)).sum(0)
        gradient = flatten([by_lengths, by_variance, by_level])
        gradient[:-2] *= 5 / 3 * variance / values[:-2]
        gradient[-2:] /= 2
        gradient[-1] += (dof - deviations / level) / (2 * level)
        gradient = gradient * np.exp(raw) + z / spread
        gradient[-1] *= learns_noise
        return loss, gradient

    with torch.inference_mode():
        # At this gradient the loss is within about 1e-4 of its minimum.
        search(parameters, objective, starts, {"gtol": 1e-2, **(options or {})}, timeout_sec)


def _owners(kernel: Kernel, likelihood: GaussianLikelihood) -> list[tuple[Module, str]]:
    return [
        (kernel.base_kernel, "lengthscale"),
        (kernel, "outputscale"),
        (likelihood.noise_covar, "noise"),
    ]
