"""Bringing walls down to the scale of the floor between them, without moving the floor."""

from typing import NamedTuple

import numpy as np

from botorch_ext.methods.auto.cells import Cells
from botorch_ext.rounding import DOUBLE

# In units of the near cells' spread, above their median:
_FENCE = 3.0  # beyond this a cell is in doubt, as far as the model fails to explain such cells
_ABSURD = 10.0  # and beyond this it is lowered too. Lower bends a steep bowl; higher leaves walls
_TIED = 1e-6  # a spread that is so far below the range says only that most cells tie
_FLAT = 1e-5  # the least scale, in that of the streams' luck, which a fit must be able to reach
_ALIKE, _MOSTLY = 3.0, 0.6  # high cells within this factor, and the share that must look like jumps


class Jumps(NamedTuple):
    """Rare large outputs: the largest one's size, and their variance in one replication."""

    size: float = 0.0
    variance: float = 0.0


class Squashed(NamedTuple):
    """Cells' means with the high ones lowered.

    Attributes:
        y: The means, less `shift` and over `scale`.
        shift: The near cells' median.
        scale: Their standard deviation.
        is_high: Whether each cell is beyond the fence.
        doubt: The variance by which each of `y` may be off for that reason.
        jumps: Those that the near cells show.
    """

    y: np.ndarray
    shift: float
    scale: float
    is_high: np.ndarray
    doubt: np.ndarray
    jumps: Jumps


def squash(
    cells: Cells, near: np.ndarray, luck: np.ndarray, known: Jumps, level: float = -np.inf
) -> Squashed:
    """Put the cells that are far above the `near` ones on a log scale.

    `luck` is what each part of a cell owes to streams that it shares, and `known` are the jumps
    that have been seen elsewhere. Means up to `level`, and some way beyond, are left as they are.
    """
    luck = luck * (np.ptp(cells.mean[near]) > 0)
    own = cells._replace(parts=cells.parts - luck)
    ordered = np.sort(np.where(own.sizes > 0, own.parts, np.inf))
    mean, median = own.mean, ordered[np.arange(len(near)), ((own.sizes > 0).sum(-1) - 1) // 2]
    least, low, middle, high = np.quantile(mean[near], [0, 0.1, 0.5, 0.7])
    below = max(middle - low, (middle - least) / 2)
    spread = np.clip(high - middle, below, _ALIKE * below)
    if spread <= max(DOUBLE * abs(middle), _TIED * np.ptp(mean[near])):
        spread = mean.std()
    spread = max(spread, _TIED * cells.mean[near].std(), DOUBLE * abs(middle)) or 1.0
    spread = max(spread, 2 * (level - middle) / _FENCE)
    # A lone jump may be a wall's noise, unless it stands out of outputs that otherwise tie.
    is_tied = (np.where(own.sizes > 0, cells.parts, cells.parts[:, :1]) == cells.parts[:, :1]).all(
        -1
    )
    fewest = 1 if is_tied[cells.size > 1].sum() > (cells.size > 1).sum() / 2 else 2
    is_jump = near & _are_jumps(
        (mean - middle) / spread,
        (median - middle) / spread,
        cells.size > 1,
        (mean - middle) * cells.size < _ALIKE * known.size,
        fewest,
    )
    jumps = Jumps()
    if is_jump.any():
        spread = max(spread, (mean - middle)[is_jump].max())
        sizes = ((mean - median) * cells.size)[is_jump & (cells.size > 1)]
        if len(sizes) >= fewest:
            jumps = Jumps(sizes.max(), np.square(sizes).sum() / cells.size[near].sum())
    mean = (mean - middle) / spread
    is_high = mean > _FENCE
    shifts = cells._replace(parts=luck).mean / spread
    scale = max(_lowered(mean, _FENCE)[near].std(), _FLAT * shifts[near].std())
    scale = scale if scale > DOUBLE else 1.0
    slope = np.where(mean > _ABSURD, _lowered(mean, _ABSURD) / mean.clip(_ABSURD), 1.0)
    mean = slope * mean
    deviations = slope[:, None] * (own.parts - own.mean[:, None]) / spread
    error = (cells.sizes * deviations**2).sum(-1) / cells.size**2
    doubt = is_high * ((mean - _FENCE) ** 2 + error)
    y = mean + shifts
    return Squashed(
        y / scale, float(middle), float(spread * scale), is_high, doubt / scale**2, jumps
    )


def _lowered(values: np.ndarray, fence: float) -> np.ndarray:
    """`values`, on a log scale from `fence` on."""
    return np.minimum(values, fence + fence / 3 * np.log1p(3 * (values.clip(fence) / fence - 1)))


def _are_jumps(
    mean: np.ndarray,
    median: np.ndarray,
    is_repeated: np.ndarray,
    is_familiar: np.ndarray,
    fewest: int,
) -> np.ndarray:
    """Which means are high because of rare large outputs, which are part of the mean.

    Such a cell's median is ordinary. So may one be on a noisy wall, but not those of its like.
    """
    is_high = mean > 2 * _FENCE
    is_jump = is_high & (median < _FENCE / 2)
    alike = np.abs(np.log(mean[is_jump, None] / mean[is_high & is_repeated])) < np.log(_ALIKE)
    agreeing = (alike & is_jump[is_high & is_repeated]).sum(-1)
    believed = is_high & is_familiar & (is_jump | ~is_repeated)
    believed[is_jump] |= agreeing >= np.maximum(fewest, _MOSTLY * alike.sum(-1))
    return believed
