"""Whether an output's noise has so long a tail that it may have no variance.

The excesses of a site's outputs are taken to follow a generalised Pareto law, which has no
variance from a shape of 1/2 on. The shape is common to the sites. Each site's scale is integrated
out, so that noise whose size varies with `x` does not pass for a tail.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from botorch_ext.inference.penalties import LARGEST
from botorch_ext.inference.tails import nearest_first
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS

_SHAPES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0])  # an exponential tail's is 0
_SCALES = np.exp(np.arange(-4, 4, 0.1))  # in units of the median excess
_REFUTED = 2.0  # the log likelihood ratio of a test at about 5%


def may_lack_variance(run: Run, row: int) -> bool:
    """Whether the outputs around a site refute a short tail, and not one with no variance.

    A tail may lead up from the lowest output, down from the highest, or both ways from the median.
    For the last, an atom at either end counts once, or it would pass for a sharp peak.
    """
    fits = np.zeros((3, len(_SHAPES)))
    for outputs in map(np.sort, _samples(run, row)):
        low, high = outputs[[0, -1]]
        inner = np.r_[low, outputs[(low < outputs) & (outputs < high)], high]
        excesses = outputs - low, high - outputs, np.abs(inner - inner[len(inner) // 2])
        fits += [_log_likelihoods(own[own > 0]) for own in excesses]
    without = fits[:, _SHAPES >= 0.5].max(-1)
    one_way, both_ways = SETTINGS.tail_evidence
    is_long = without - fits[:, 0] > [one_way, one_way, both_ways]
    return bool((is_long & (without > fits.max(-1) - _REFUTED)).any())


def _samples(run: Run, row: int) -> Iterator[np.ndarray]:
    """The outputs of the nearest sites that can show a shape. A shared stream counts once."""
    data, order, left = run.observations, nearest_first(run, row), SETTINGS.tail_outputs
    # Outputs that state their errors need not be alike.
    is_telling = data.noisy & (data.count > 2) & np.isnan(data.stated)
    used: set[int] = set()
    for x in data.X[order[is_telling[order]]]:
        values, streams = (own[:left] for own in data.sample(x))
        is_new = [stream < 0 or stream not in used for stream in streams.tolist()]
        if sum(is_new) > 2:
            yield values[is_new].clip(-LARGEST, LARGEST)
            used.update(streams.tolist())
            left -= sum(is_new)
        if left < 3:
            return


def _log_likelihoods(excesses: np.ndarray) -> np.ndarray:
    """That of each of `_SHAPES`, up to a constant, with a flat prior on the log of the scale."""
    if len(excesses) < 2:
        return np.zeros(len(_SHAPES))
    ratios = excesses / np.median(excesses) / _SCALES[:, None]
    sums = np.log1p(_SHAPES[:, None, None] * ratios).sum(-1)
    logs = -(1 + 1 / _SHAPES[:, None]) * sums - len(excesses) * np.log(_SCALES)
    return special.logsumexp(logs, axis=-1)
