"""How many replications the next sites of a trust region get."""

from typing import Any

from botorch_ext.checks import check_count
from botorch_ext.models import TrustRegionGP
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region import TrustRegion


def region_replications(
    model: Any, region: TrustRegion, spent: int, sites: int = 8, budget: int | None = None
) -> int:
    """The replications to run at each of the next sites, on as many fresh shared streams.

    A round is 2.5% of all that went before while the model is what limits the search, 5% while the
    centre moves, and 10% while only noise does. So a run has a good answer whenever it is stopped,
    and the number of fits grows as the logarithm of the budget. The count is at least 2, since only
    repeats tell noise from roughness, unless the noise is known or slight or the budget is small.

    Args:
        model: The one that `region` was last updated with.
        region: The trust region.
        spent: The replications so far.
        sites: The number of sites in a round.
        budget: The replications of the whole run, if known. A large one starts with larger rounds.

    Returns:
        The count, which is at least 1.

    Example:
        >>> count = region_replications(model, region, spent=len(train_X))
    """
    spent, sites = check_count("spent", spent, minimum=0), check_count("sites", sites)
    drift, signal, variance, noise, _ = region.progress
    quick, steady, calm = SETTINGS.round_shares
    error = noise.differential * sites / max(steady * spent, 2 * sites)
    is_quiet = noise.differential < SETTINGS.quiet_share * signal
    is_resting = not is_quiet and drift < SETTINGS.resting_drift and variance < 0.7 * error
    share = quick if is_quiet or variance > error else steady
    size = (calm if region.is_settled or is_resting else share) * spent
    needs_repeats = True
    if isinstance(model, TrustRegionGP):  # where there is little noise, every third round will do
        is_measured = is_quiet and bool((model.cells.size[-2 * sites :] > 1).any())
        needs_repeats = bool(model.rows.known.isnan().all()) and not is_measured
    if budget is not None:
        size = max(
            size, min(check_count("budget", budget), SETTINGS.horizon) / SETTINGS.early_rounds
        )
        needs_repeats &= not SETTINGS.is_scarce(budget, region.cube.dim)
    return max(1 + needs_repeats, round(size / sites))
