"""How much of a local model's finest detail a bound must allow for."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special

from botorch_ext.inference.estimates import MISS
from botorch_ext.linalg.kriging import KrigingProcess, KrigingSystem
from botorch_ext.linalg.multiscale import IS_POLYNOMIAL, TERMS, MultiScale
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region.surface import Surface

_FINEST = (10, 5, 9, 4)  # the terms with the two shortest scales of each kind
_QUADRATICS = [1, 2, 6]


def caution(surface: Surface) -> float:
    """A factor from 1 to 2 on the standard deviations away from the sites.

    It grows with the share of the shortest joint scale. A response that needs mostly that one may
    well have finer peaks, and higher ones than a normal law would give.
    """
    kernel = surface.model.process().kernel
    if not isinstance(kernel, MultiScale):
        return 1.0
    return 1 + SETTINGS.fine_caution * float(kernel.variances[-1] / kernel.variances.sum())


@torch.no_grad()
def significant(surface: Surface) -> KrigingProcess:
    """The posterior of the response, less any fine detail that chance alone would suggest.

    Such detail is always fitted at some fraction of the noise. It would hide a dip of that size
    anywhere, and no number of replications could rule that out.

    The slope is left free. The region's centre has moved to where the outputs show none, so the fit
    takes it to be known, however far the noise or a shared stream's tilt has put that point off.
    """
    process, K = _covariance(surface)
    kernel, X, system = process.kernel, process.X, process.system
    if not isinstance(kernel, MultiScale):
        return process
    variances, loss, sites = kernel.variances.clone(), _loss(K, system), kernel.prepare(X)
    for term in _FINEST:
        alone = variances * X.new_tensor(np.arange(TERMS) == term)
        plainer = K - MultiScale(kernel.frame, alone)(sites, sites)
        if (own := _loss(plainer, system)) < loss + SETTINGS.significant_detail:
            K, loss, variances[term] = plainer, own, 0.0
    freed = (SETTINGS.free_slope * variances[_QUADRATICS].sum() - variances[0]).clamp_min(0)
    K = K + MultiScale(kernel.frame, freed * X.new_tensor(np.arange(TERMS) == 0))(sites, sites)
    variances[0] += freed
    return KrigingProcess(
        MultiScale(kernel.frame, variances), process.basis, X, system.y, 0 * system.y, K
    )


@torch.no_grad()
def fainter(surface: Surface, share: float) -> KrigingProcess:
    """The posterior if all but the kernel's polynomial terms had this `share` of their variance."""
    process, K = _covariance(surface)
    kernel, X, y = process.kernel, process.X, process.system.y
    if not isinstance(kernel, MultiScale):
        return process
    lost = kernel.variances * X.new_tensor((1 - share) * ~IS_POLYNOMIAL)
    K = K - MultiScale(kernel.frame, lost)(X, X)
    kernel = MultiScale(kernel.frame, kernel.variances - lost)
    return KrigingProcess(kernel, process.basis, X, y, 0 * y, K)


@torch.no_grad()
def unexplained(surface: Surface) -> float:
    """The standard deviation of detail that the cells' means show and no term has taken up."""
    (process, K), noise = _covariance(surface), surface.noise
    K = K + K.new_tensor(noise.own * _louder(surface) / surface.size).diag()
    # The fit has drawn the roughness towards 0, if it has seen it at all.
    more = noise.own / np.median(surface.size) * np.array([0, 0.03, 0.1, 0.3, 1.0])
    tried, identity = np.r_[0, noise.roughness + more], torch.ones_like(K[0]).diag()
    losses = [_loss(K + (one - noise.roughness) * identity, process.system) for one in tried]
    best = int(np.argmin(losses))
    return math.sqrt(tried[best]) if losses[best] < losses[0] - SETTINGS.significant_detail else 0.0


def shared_losses(run: Run, surface: Surface) -> float:
    """What rare losses that have struck whole streams may add to the mean, in the user's units.

    A model takes such a loss for a shift that all sites have, although it was seen only here.
    """
    data, noise = run.observations, surface.noise
    if noise.shift <= noise.differential:
        return 0.0
    cells = np.flatnonzero(~surface.is_high)  # on a wall, the model's own error would pass for one
    X, first = np.unique(surface.X[cells], axis=0, return_index=True)
    means = surface.shift + surface.scale * surface.mean(surface.U[cells[first]])
    parts = [data.parts(x) for x in X]
    errors = np.concatenate([run.sign * own.mean - m for own, m in zip(parts, means, strict=True)])
    labels, sizes = np.hstack([[own.stream, own.size] for own in parts])
    spreads = np.concatenate([own.spread for own in parts])
    if not (is_shared := labels >= 0).any():
        return 0.0
    stream = np.unique(labels[is_shared], return_inverse=True)[1]
    errors, sizes, spreads = (
        np.bincount(stream, v[is_shared]) / np.bincount(stream) for v in (errors, sizes, spreads)
    )
    # The streams of a summary's part count together, with the noise of their mean. A few losses
    # among them would show in its spread, which tells them from a misfit.
    errors, root = errors - np.quantile(errors, 0.5), np.sqrt(sizes)
    width = np.ptp(np.quantile(root * errors, [0.1, 0.8]))
    is_few = (sizes == 1) | ((sizes * errors) ** 2 < SETTINGS.rare_loss * spreads)
    is_high = errors > SETTINGS.rare_loss * width / root + surface.scale
    losses = (sizes * errors)[is_few & is_high]
    if not len(losses):
        return 0.0
    return float(losses.mean() * special.gammaincinv(len(losses) + 1, 1 - MISS) / sizes.sum())


def _louder(surface: Surface) -> np.ndarray:
    """By what share each cell's noise surely exceeds the usual, by repeats at a like level.

    The model lets noise rise away from the optimum, but not towards it.
    """
    spread, dof = surface.model.cells.spread.cpu().numpy(), surface.size - 1.0
    if not spread.sum():
        return 0 * spread
    rank = np.argsort(np.argsort(surface.mean(surface.U)))
    is_like = np.abs(rank - rank[:, None]) <= len(rank) / 10
    least = is_like @ spread / special.chdtri((is_like @ dof).clip(1), MISS)
    return (least * dof.sum() / spread.sum() - 1).clip(0)


def _covariance(surface: Surface) -> tuple[Any, torch.Tensor]:
    """The posterior, and the covariance of the cells' means."""
    process = surface.model.process()
    return process, process.system.L @ process.system.L.mT


def _loss(K: torch.Tensor, system: KrigingSystem) -> float:
    return float(KrigingSystem(K, 0 * system.y, system.F, system.y).negative_log_likelihood(True))
