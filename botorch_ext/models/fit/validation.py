"""Predicting held-out data without fitting again."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ext.linalg.indexing import add_at
from botorch_ext.linalg.process import Process
from botorch_ext.models.data.sample import Sample

_CHUNK = 2048
# A noise variance must exceed the posterior's by this share of the outputs' variance, or else the
# difference is mostly rounding.
_SMALLEST_GAP = 1e-7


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


def without_each_site(
    process: Process, sample: Sample, noise: Tensor, solve: Callable[[Sample], Process]
) -> tuple[Tensor, Tensor]:
    """The mean and variance at each site given the others, for any solver.

    Dividing the posterior at a site by the likelihood of its own mean takes that mean out again.
    This fails where there is next to no noise, so such a site costs a `solve` of its own.
    """
    if len(noise) == 1:
        return sample.y, torch.full_like(noise, math.inf)
    moments = [process.predict(part)[:2] for part in sample.X.split(_CHUNK)]
    mean, variance = (torch.cat(column) for column in zip(*moments, strict=True))
    gap = noise - variance
    mean, variance = sample.y - (sample.y - mean) * noise / gap, variance * noise / gap
    for i in (gap <= _SMALLEST_GAP * (sample.y.var() + noise)).nonzero()[:, 0].tolist():
        others = sample.of_sites(torch.arange(len(noise), device=noise.device) != i)
        held = solve(others).predict(sample.X[i : i + 1])
        mean[i], variance[i] = held.mean[0], held.variance[0]
    return mean, variance.clamp_min(0)


def add_other_rows(
    mean: Tensor, variance: Tensor, y: Tensor, noise: Tensor, site: Tensor
) -> tuple[Tensor, Tensor]:
    """Update each row's prediction, made without its site, by the site's other rows."""

    def others(values: Tensor) -> Tensor:
        return add_at(torch.zeros_like(values), site, values)[site] - values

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
