"""Whether a run's sites can support a claim about the whole space, and if not why."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from botorch_ext.inference.estimates import MISS
from botorch_ext.inference.evidence import Evidence
from botorch_ext.linalg import support
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region.merit import Merit

# Each follows "`gap` is infinite, because".
_MORE = "A larger `budget` would make it finite."
UNBOUNDED = "no data can speak for an unbounded space. Finite bounds would make it finite."
UNMAPPED = (
    "the feasible region is too curved or broken to map. Variables in which it is wide or flat "
    "would make it finite."
)
INFEASIBLE = "x was not shown to be feasible. It needs an answer that meets `subject_to`."
NOT_YET = "the run has not yet looked at it. A finished run does."
UNRESOLVED = f"the response between the sites is mostly unknown. {_MORE}"
FEW_SITES = "only {:,.0f} sites are spread over the space, and it takes {:,.0f}. " + _MORE
WELLS = (
    "x lies in a narrow well, and another as narrow could lie between the sites. A larger `budget` "
    "or narrower bounds would make it finite."
)
NEVER_RUN = f"some combinations of categories never ran. {_MORE}"
UNTUNED = f"some categories have not had the other variables tuned for them. {_MORE}"
UNSEARCHED = f"a good site lies behind a hill, in a basin that has not been searched. {_MORE}"
MANY_OPTIMA = (
    "{} optima were found, and new starts are likely to find others. A larger `budget` or narrower "
    "bounds would make it finite, once they no longer do."
)


def scope(evidence: Evidence, pool: np.ndarray) -> float:
    """The share of the space that a ball must fill to hold a site at 95% of its centres."""
    if len(evidence.sites) >= evidence.run.space.box_size:
        return 0.0
    centers, sites = pool[: SETTINGS.gap_points], evidence.sites[:: 1 + len(evidence.sites) // 4000]
    reach = cdist(centers, sites).min(-1, keepdims=True)
    return float(np.quantile((cdist(centers, pool) <= reach).mean(-1), 1 - MISS))


def never_run(evidence: Evidence, pool: np.ndarray) -> np.ndarray:
    """A point of `pool` for each combination of categories that no site has."""
    if not (is_category := ~evidence.cube.is_ordered).any():
        return pool[:0]
    seen = {row.tobytes() for row in evidence.sites[:, is_category]}
    found = {u[is_category].tobytes(): u for u in pool}
    return np.reshape([u for key, u in found.items() if key not in seen], (-1, pool.shape[-1]))


def may_hide_wells(evidence: Evidence, whole: Merit, pool: np.ndarray, lowest: float) -> bool:
    """Whether the `lowest` signed mean is in a well so narrow that sites could miss its like."""
    run, surface = evidence.run, whole.objective
    # The model plays down walls, which can make a bowl look like a well. The sites' means do not.
    rows = np.unique(evidence.site)[:: 1 + len(evidence.sites) // 4000]
    nearest = rows[cdist(pool, evidence.sites[rows], "sqeuclidean").argmin(-1)]
    responses = (
        surface.shift + surface.scale * surface.mean(pool),
        run.sign * run.observations.mean[nearest],
    )
    wanted = min(support.sites_for_wells(mean, lowest) for mean in responses)
    return wanted > 0 and wanted * scope(evidence, pool) > -math.log(MISS)


def doubt(evidence: Evidence, whole: Merit, pool: np.ndarray, lowest: float) -> str | None:
    """Why the sites cannot support a bound over the space that `pool` covers, if they cannot."""
    if not evidence.run.space.is_bounded:
        return UNBOUNDED
    if (walk := evidence.run.space.walk) is not None and walk.is_partial:
        return UNMAPPED
    if len(never_run(evidence, pool)):
        return NEVER_RUN
    moments = whole.objective.moments(pool[: SETTINGS.gap_points])
    usual = SETTINGS.sites_a_variable * evidence.cube.dim
    if (wanted := support.sites_wanted(*moments, usual)) == math.inf:
        return UNRESOLVED
    if not support.has_sites(evidence.sites, pool, wanted):
        return FEW_SITES.format(math.floor(support.spread_sites(evidence.sites, pool)), wanted)
    return WELLS if may_hide_wells(evidence, whole, pool, lowest) else None
