"""Where a run's outputs hint at a basin that it has not searched."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from botorch_ext.inference.evidence import Evidence, output_runs
from botorch_ext.inference.penalties import LARGEST
from botorch_ext.space.cube import Cube
from botorch_ext.trust_region.merit import Merit


def site_losses(evidence: Evidence, merit: Merit) -> np.ndarray:
    """The merit of each site's own means, which is infinite where it could not be the answer."""
    run = evidence.run
    means = np.column_stack([own.sign * own.observations.mean for own in output_runs(run)])
    losses = merit.of_outputs(means.clip(-LARGEST, LARGEST))
    return np.where(run.has_output & ~evidence.is_bad, losses, np.inf)


def nearest(cube: Cube, U: np.ndarray, optima: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest optimum in its own categories, and its distance or infinity."""
    distances = cdist(U, optima)
    if not cube.is_ordered.all():
        distances[cdist(U[:, ~cube.is_ordered], optima[:, ~cube.is_ordered]) > 0] = np.inf
    return distances.argmin(-1), distances.min(-1)


def low_and_far(losses: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The sites that are lower than any that is further from the known optima.

    Those come first that are furthest beyond the next lower one, as in nearest-better clustering
    (Preuss, 2010). Distances count by their ratios, so that near ripples and far basins both do.
    """
    order = np.argsort(-distances, kind="stable")
    order = order[np.isfinite(losses[order] + distances[order])]
    records = order[losses[order] < np.r_[np.inf, np.minimum.accumulate(losses[order])[:-1]]]
    reach = distances[records]
    lead = 1 - np.r_[reach[1:], 0.8 * reach[-1:]] / reach
    return records[np.argsort(-lead * np.sqrt(reach), kind="stable")]


def untuned(evidence: Evidence, losses: np.ndarray, optima: np.ndarray) -> np.ndarray:
    """For each category that none of the `optima` has, its best site. The lowest comes first."""
    cube, sites = evidence.cube, evidence.sites
    if not cube.is_ordered.any():
        return sites[:0]
    found = []
    for axis in np.flatnonzero(~cube.is_ordered & ~optima.any(0)):
        if np.isfinite(own := np.where(sites[:, axis] > 0, losses, np.inf)).any():
            found.append(own.argmin())
    return sites[sorted(found, key=lambda row: losses[row])]


def trend_bottom(U: np.ndarray, losses: np.ndarray, center: np.ndarray, sd: float) -> np.ndarray:
    """The minimum of a quadratic that is fitted to the sites within about `sd` of `center`.

    Its curvature is drawn towards being the same in all directions, which takes far fewer sites.
    """
    U, losses = U[np.isfinite(losses)], losses[np.isfinite(losses)]
    if len(U) < 2 * (d := len(center)) + 4:
        return center
    for _ in range(3):
        z = (U - center) / sd
        radial = np.square(z).mean(-1)
        weights = np.exp(-(radial - radial.min()) / 4 * math.sqrt(d))
        pairs = np.triu_indices(d if d <= 12 else 0)
        F = np.column_stack([np.ones(len(z)), radial, z, z[:, pairs[0]] * z[:, pairs[1]]])
        ridge = np.r_[np.full(2 + d, 1e-9), np.full(len(pairs[0]), 10.0 * weights.mean() * d)]
        fit = np.linalg.solve(F.T * weights @ F + np.diag(ridge), F.T * weights @ losses)
        bend = np.eye(d) * fit[1] / d
        bend[pairs] += fit[2 + d :]
        curvatures, axes = np.linalg.eigh(bend + bend.T)
        step = -axes @ (fit[2 : 2 + d] @ axes / curvatures.clip(abs(fit[1]) / d / 2 + 1e-300))
        center = center + sd * step / max(1.0, np.linalg.norm(step) / math.sqrt(d))
    return center
