"""Telling noise from rounding. A sum taken in another order differs, and that is not noise."""

import numpy as np

DOUBLE = 1e-13  # relative errors that a few hundred operations leave in float64
_SINGLE = 3e-7  # and a few in float32
_DWARFED = 1e-4  # a spread that float32 could explain must also be this far below another site's


def is_noise(sd: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Whether each site's standard deviation is more than rounding. NaN is not."""
    size, sd = np.fmax(np.abs(mean), 0), np.fmax(sd, 0)
    if not sd.any():
        return sd > 0
    # A mean near zero may be the difference of larger numbers, such as the other sites show.
    double = DOUBLE * np.maximum(size, np.partition(size, len(size) // 4)[len(size) // 4])
    return sd > np.maximum(double, np.minimum(_SINGLE * size, _DWARFED * sd.max()))
