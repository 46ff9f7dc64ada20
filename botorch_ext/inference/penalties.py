"""Keeping a penalty, such as 1e10 for a crash, from setting a model's scale."""

import numpy as np

from botorch_ext.objectives.goal import Limit
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS

_GAP = 1000.0  # times the range of all better means: a smaller one would cut off steep walls too
_FEWEST, _SPAN = 3, 0.2  # the better sites, and the share of a variable's range that they cover
_ALIKE = 10.0  # the factor within which penalties are of one size
LARGEST = 1e100  # whose square is still a float


def penalised(run: Run) -> np.ndarray:
    """Whether each site has a penalty for an objective, or for an output that is limited."""
    limited = (
        _is_beyond_a_gap(run.about(output, sign), sign * level)
        for output, level, sign in run.goal.limits
    )
    others = (_is_beyond_a_gap(run.about(one.output, one.sign)) for one in run.goal.objectives[1:])
    return np.any([_is_beyond_a_gap(run), *limited, *others], axis=0)


def least(run: Run, limit: Limit) -> float:
    """The safest signed value of a limited output that a model need know of.

    None that is lower has been seen, except far beyond a gap, as when 1e9 stands for "never".
    """
    data, level = run.observations.of(limit.output), limit.sign * limit.level
    is_far = _is_beyond_a_gap(run.about(limit.output, -limit.sign), -level)
    ends = limit.sign * np.array(data.shape()[:2])[:, (data.count > 0) & ~is_far]
    if ends.min() < level:
        return float(ends.min())
    return float(level - np.ptp(ends)) if is_far.any() else -np.inf


def _is_beyond_a_gap(run: Run, level: float = -np.inf) -> np.ndarray:
    """Whether each site's mean lies beyond a gap that dwarfs the response on its good side.

    The output's signed `level`, if it has a limit, must be on that side too.
    """
    data = run.observations
    rows, loss = np.flatnonzero(data.count > 0), run.sign * data.mean.clip(-LARGEST, LARGEST)
    rows = rows[np.argsort(loss[rows], kind="stable")]
    # Means that tie, or sites that crowd around an optimum, have a small range for other reasons.
    span = loss[rows] - loss[rows[:1]]
    is_gap = (np.diff(span) > _GAP * span[:-1]) & (span[:-1] > 0)
    gaps = np.flatnonzero(is_gap & (level < loss[rows[:-1]] + np.diff(span) / 2))
    for i in gaps[gaps >= _FEWEST - 1]:
        # A plateau, such as no shortage at all, has no range to dwarf. Beside one, means that rise
        # by degrees are the response itself.
        if not span[i // 2] and _ALIKE * span[i + 1] < np.median(span[i + 1 :]):
            continue
        # Nor is a rare loss a penalty: some of its site's replications look like any other.
        lowest, highest, _ = data.shape()
        mildest = (lowest if run.sign > 0 else -highest)[rows[i + 1 :]]
        is_apart = (mildest - loss[rows[i]] > span[i]).mean() > 0.5
        # Sites that shared a lucky stream are close together, and apart from all the others.
        noisy = rows[data.noisy[rows]]
        own = noisy[loss[noisy] <= loss[rows[i]]]
        variances = data.variance[own if len(own) else noisy].clip(max=LARGEST**2)
        sd = np.sqrt(np.median(variances)) if len(noisy) else 0.0
        if (
            is_apart
            and span[i + 1] > SETTINGS.stream_luck * sd
            and np.ptp(run.places[rows[: i + 1]], axis=0).max() > _SPAN
        ):
            return loss > loss[rows[i]]
    return np.zeros(len(data), dtype=bool)


def tamed(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The sites' means and variances, with penalised sites just like the worst of the others."""
    data, beyond = run.observations, penalised(run)
    mean, variance = data.mean.clip(-LARGEST, LARGEST), data.variance.clip(max=LARGEST**2)
    if beyond.any():
        mean[beyond] = run.sign * np.nanmax(run.sign * mean[~beyond])
        usual = variance[~beyond & (data.count > 1)]
        variance[beyond & (data.count > 1)] = usual.mean() if len(usual) else 0.0
    return mean, variance
