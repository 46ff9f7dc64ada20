"""How the variance of one replication changes with x."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext.linalg.indexing import add_at
from botorch_ext.linalg.kriging import KrigingSystem
from botorch_ext.linalg.matern import matern52
from botorch_ext.models.data import Rows, input_scale, output_scale
from botorch_ext.models.data.sample import Sample
from botorch_ext.models.fit.matern import fit_matern
from botorch_ext.models.fit.optimize import put_on_log_scale
from botorch_ext.models.kernels import ScaledMatern, fixed_copies, lengthscale_starts
from botorch_ext.models.noise.likelihood import SimulationLikelihood
from botorch_ext.rounding import is_noise

# The curve is a sum over this many knots, so neither its cost nor its state grows with the data.
_KNOTS = 128
_FEWEST_SITES = 4
_UNREPLICATED = 0.05  # the noise's share of the outputs' variance to start from, with no repeats
_FEW_VALUES = 0.25  # the chance that two sites' means are equal, above which ties prove little
_UNSEEN = 0.1  # degrees of freedom with spread that a neighbourhood of ties is credited with
_BLOCK = 2**21  # entries of a points-by-knots matrix held at once


def noise_likelihood(sites: Rows) -> SimulationLikelihood:
    """A likelihood whose `noise` is the level that multiplies the noise curve."""
    variance, learnt = output_scale(sites).square(), sites.known.isnan()
    dof = (sites.size - 1)[learnt].sum()
    if not learnt.any():
        typical = (sites.known * sites.size).mean()
    else:
        spread = sites.spread[learnt].sum() + _unseen_spread(sites)
        typical = spread / dof if dof > 0 else _UNREPLICATED * variance
    floor = torch.minimum(1e-10 * variance, 1e-6 * typical) if typical > 0 else 1e-10 * variance
    likelihood = SimulationLikelihood().to(variance)
    put_on_log_scale(likelihood.noise_covar, "noise", typical.clamp_min(floor), 3.0, floor)
    return likelihood.requires_grad_(bool(learnt.any()))


def without_rounding(sites: Rows, raw: Rows) -> Rows:
    """`sites` with no spread where the same sites in the user's units show only rounding."""
    sd, mean = ((raw.spread / raw.size).sqrt().cpu().numpy(), raw.mean.cpu().numpy())
    return sites._replace(spread=sites.spread * sites.spread.new_tensor(is_noise(sd, mean)))


def allow_for_ties(sample: Sample, sites: Rows, curve: Tensor) -> Sample:
    """`sample` as a fit should see it. Under normal noise a tie would be infinite evidence of none.

    Where the curve is far below that at the sites with spread, it is so only because of ties. Such
    sites keep their noise during the fit, and have less say in the level.
    """
    replicated = sites.known.isnan() & (sites.size > 1)
    varied = replicated & (sites.spread > 0)
    if not varied.any():
        return sample._replace(spread=_unseen_spread(sites) * (sample.dof > 0))
    if varied.sum() == replicated.sum():
        return sample
    say = (curve / curve[varied].median()).clamp_max(1)
    dof, spread = ((say * v)[replicated].sum() for v in (sites.size - 1, sites.spread / curve))
    held = (1 - say) * sample.unit * spread / dof
    return sample._replace(
        known=sample.known + held, unit=say * sample.unit, dof=dof, spread=spread
    )


def _unseen_spread(sites: Rows) -> Tensor:
    """If all repeats tie and the outputs take few values, the spread of one repeat that differs."""
    n, counts = len(sites.mean), np.unique(sites.mean.cpu().numpy(), return_counts=True)[1]
    few = counts @ (counts - 1) >= _FEW_VALUES * n * (n - 1) and len(counts) > 1
    gap = sites.mean.max() - sites.mean.min()
    return gap.square() / 2 * float(few and not sites.spread.any())


class NoiseCurve(Module):
    """The noise variance at x, relative to its level. It is flat until it is fitted."""

    origin: Tensor
    lengthscale: Tensor
    knots: Tensor
    weights: Tensor
    offset: Tensor

    def __init__(self, X: Tensor) -> None:
        super().__init__()
        d = X.shape[-1]
        self.register_buffer("origin", X.new_zeros(d))
        self.register_buffer("lengthscale", X.new_ones(d))
        self.register_buffer("knots", X.new_zeros(_KNOTS, d))
        self.register_buffer("weights", X.new_zeros(_KNOTS))
        self.register_buffer("offset", X.new_zeros(()))

    def forward(self, X: Tensor) -> Tensor:
        """The `... x n` relative variances at the `... x n x d` untransformed points `X`."""
        return self.frozen()(X)

    def frozen(self) -> Callable[[Tensor], Tensor]:
        """`forward` at the present parameters, which later changes do not reach."""
        if not self.weights.any():
            return partial(_constant, self.offset.new_ones((), dtype=torch.float64))
        state = (self.origin, self.lengthscale, self.knots, self.weights, self.offset)
        return partial(_curve, *fixed_copies(*state))

    def fit(
        self,
        sites: Rows,
        options: Mapping[str, Any] | None = None,
        timeout_sec: float | None = None,
    ) -> None:
        """Krige the log sample variances, allowing for their bias and their sampling variance."""
        self.weights.zero_()
        replicated = sites.known.isnan() & (sites.size > 1)
        if replicated.sum() < _FEWEST_SITES or not sites.spread[replicated].any():
            return
        origin, width = sites.X.amin(0), input_scale(sites.X)
        sites = sites.map(lambda column: column[replicated])
        X, spread, dof = _gather((sites.X - origin) / width, sites.spread, sites.size - 1)

        # For normal outputs, log(spread / 2) has mean log σ² + ψ(dof / 2) and variance ψ'(dof / 2).
        y = _fill_ties(X, (spread / 2).log() - torch.digamma(dof / 2), dof)
        y = y - y.mean()
        error, F = torch.polygamma(1, dof / 2), torch.ones_like(y).unsqueeze(-1)

        zero, one = X.new_zeros(()), X.new_ones(())
        kernel = ScaledMatern(torch.ones_like(width), one, variance_spread=2.0)
        # Heavy tails make sample variances noisier than normal theory says.
        tails = GaussianLikelihood().to(X)
        put_on_log_scale(tails.noise_covar, "noise", 0.2 * one, spread=2.0, floor=one)
        starts = lengthscale_starts(kernel, torch.ones_like(width))
        sample = Sample(X, y, 0 * y, error, zero, zero)
        options = {"gtol": 1e-2, **(options or {})}
        fit_matern(kernel, tails, sample, F, True, starts, options, timeout_sec)
        with torch.no_grad():
            K, lengthscale = kernel.forward(X, X), kernel.base_kernel.lengthscale[0]
            weights = KrigingSystem(K, tails.noise * error, F, y).weights()
            self.origin.copy_(origin)
            self.lengthscale.copy_(lengthscale * width)
            self.knots.zero_()[: len(X)] = X / lengthscale
            self.weights[: len(X)] = kernel.outputscale * weights
            self.offset.copy_(-(K @ weights).mean())


def _constant(value: Tensor, X: Tensor) -> Tensor:
    return value.expand(X.shape[:-1])


def _curve(
    origin: Tensor, lengthscale: Tensor, knots: Tensor, weights: Tensor, offset: Tensor, X: Tensor
) -> Tensor:
    scaled = ((X - origin) / lengthscale).flatten(end_dim=-2)
    parts = [matern52(part, knots) @ weights for part in scaled.split(_BLOCK // _KNOTS)]
    return (torch.cat(parts) + offset).exp().reshape(X.shape[:-1])


def _fill_ties(X: Tensor, y: Tensor, dof: Tensor) -> Tensor:
    """Log variances for all sites, given `y`, which is -∞ where the outputs tie.

    The variance is the chance of any spread times the variance given some. The first comes from as
    many neighbours as predict it best: a few beside a quiet region, and many for a rare event.
    """
    varied = y.isfinite()
    if varied.all():
        return y
    distance = torch.cdist(X, X).round(decimals=9)  # rounded, so that units cannot break a tie
    order = distance.argsort(stable=True)
    hits, trials = (dof * varied)[order].cumsum(-1), dof[order].cumsum(-1)
    others = (hits - hits[:, :1] + _UNSEEN) / (trials - trials[:, :1] + 2 * _UNSEEN)
    score = torch.where(varied[:, None], others, 1 - others).log().sum(0)
    k = 1 + int(score[1:].argmax())
    nearest = distance[:, varied].argsort(stable=True)[:, :3]
    y = torch.where(varied, y, y[varied][nearest].mean(-1))
    return y + ((hits[:, k] + _UNSEEN) / (trials[:, k] + _UNSEEN)).log()


def _gather(X: Tensor, spread: Tensor, dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Pool neighbouring sites, by median splits, until there are no more than the knots."""
    if len(X) <= _KNOTS:
        return X, spread, dof
    points = X.cpu().numpy()
    groups = [np.lexsort(points.T)]
    while len(groups) < _KNOTS:
        group = groups.pop(0)
        axis = points[group].std(0).round(9).argmax()  # rounded, so that units cannot break a tie
        groups += np.array_split(group[points[group, axis].argsort(kind="stable")], 2)
    labels = np.empty(len(X), dtype=np.int64)
    for label, group in enumerate(groups):
        labels[group] = label
    columns = torch.column_stack([X * dof.unsqueeze(-1), spread, dof])
    totals = columns.new_zeros(_KNOTS, columns.shape[-1])
    add_at(totals, torch.as_tensor(labels, device=X.device), columns)
    return totals[:, :-2] / totals[:, -1:], totals[:, -2], totals[:, -1]


def known_noise(sites: Rows) -> Callable[[Tensor], Tensor]:
    """The variance of one row at any points, from the given ones by inverse-distance weighting.

    This (Shepard, 1968) returns the given variance at a site and stays within their range.
    """
    variances = sites.known * sites.size
    if (variances == variances[0]).all():
        return partial(_constant, variances[0])
    centre, width = sites.X.mean(0), input_scale(sites.X)
    places = (sites.X - centre) / width
    return partial(_shepard, centre, width, places, places.square().sum(-1), variances)


def _shepard(
    centre: Tensor, width: Tensor, sites: Tensor, squares: Tensor, values: Tensor, X: Tensor
) -> Tensor:
    points, rows = ((X - centre) / width).flatten(end_dim=-2), max(1, _BLOCK // len(sites))
    power, parts = 1 + max(X.shape[-1], 2) / 2, []
    for part in points.split(rows) if len(points) > rows else (points,):
        squared = torch.addmm(squares, part, sites.mT, alpha=-2) + (part * part).sum(-1, True)
        parts.append(torch.softmax(-power * squared.clamp_min(1e-30).log(), -1) @ values)
    return (torch.cat(parts) if len(parts) != 1 else parts[0]).view(X.shape[:-1])
