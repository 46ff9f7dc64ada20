"""What every bound on regret asks of its sites, and how far it widens its posterior draws."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ext.linalg import paths
from botorch_ext.linalg.kriging import KrigingSystem
from botorch_ext.settings import SETTINGS


def unresolved(mean: np.ndarray, sd: np.ndarray) -> float:
    """The share of a response's variance, over points with these moments, that is not known."""
    variance = np.square(sd).mean()
    return float(variance / (variance + mean.var() + 1e-30))


def sites_wanted(mean: np.ndarray, sd: np.ndarray, usual: int) -> float:
    """The spread sites that a bound takes, given the moments at points that cover the space.

    A plateau says nothing of where a well might lie, so it takes several times the `usual` number.
    None is enough while the response between the sites is mostly unknown.
    """
    if unresolved(mean, sd) > SETTINGS.most_unresolved:
        return math.inf
    is_flat = np.ptp(np.quantile(mean, [0.25, 0.75])) < np.median(sd)
    return usual * SETTINGS.plateau_sites**is_flat


def sites_for_wells(mean: np.ndarray, lowest: float) -> float:
    """The spread sites that would not miss a well like that of the `lowest` mean, if it is in one.

    `mean` is at points that cover the space.
    """
    low, median, high = np.quantile(mean, [0.25, 0.5, 0.75])
    if median - lowest <= SETTINGS.well_depth * (high - low):
        return 0.0
    return SETTINGS.well_sites / max((mean < (median + lowest) / 2).mean(), 0.5 / len(mean))


def spread_sites(sites: np.ndarray, pool: np.ndarray) -> float:
    """How many evenly spread sites would be the nearest to as many of `pool` as these are."""
    nearest = np.unique(cdist(pool, sites[:: 1 + len(sites) // 4000], "sqeuclidean").argmin(-1))
    return min(len(sites), len(nearest) / math.sqrt(max(1e-9, 1 - len(nearest) / len(pool))))


def has_sites(sites: np.ndarray, pool: np.ndarray, wanted: float) -> bool:
    """Whether so many `sites` are spread over the space that `pool` covers."""
    return wanted < math.inf and spread_sites(sites, pool) >= min(wanted, 0.8 * len(pool))


def ripples(system: KrigingSystem, pattern: Tensor, variances: np.ndarray) -> float:
    """The one of `variances` of detail that the data show, beyond the `system`'s, or else 0.

    The detail adds `pattern` times its variance to the covariance of the data.
    """
    K, zero = system.L @ system.L.mT, 0 * system.y
    systems = (KrigingSystem(K + one * pattern, zero, system.F, system.y) for one in variances)
    losses = [float(own.negative_log_likelihood(True)) for own in systems]
    is_shown = min(losses) < system.negative_log_likelihood(True) - SETTINGS.significant_detail
    return float(variances[np.argmin(losses)]) if is_shown else 0.0


def widths(
    draws: int, risk: float, cells: int, is_wide: bool, rng: np.random.Generator
) -> np.ndarray:
    """Factors on the draws of a model of so many `cells`, whose variances are only estimates.

    They are larger if it `is_wide`: if no model of a narrower region has looked at the optimum.
    """
    caution = SETTINGS.wide_gap_caution if is_wide else SETTINGS.gap_caution
    return caution * paths.widths_for(draws, risk, 2 + cells / SETTINGS.cells_a_dof, rng)
