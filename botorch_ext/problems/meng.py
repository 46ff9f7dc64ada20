"""The test problems of Meng (2017)."""

import numpy as np

from botorch_ext.problems.problem import Problem, formula_problem


def peaks(noise: float = 1.0) -> Problem:
    """Maximise over 25 peaks. The best is 20, the next two 18.95, and the noise is worst there.

    Args:
        noise: Multiplies the noise's standard deviation, `√3 (1 + x₁/100) (1 + x₂/100)`.
    """
    source = "Meng (2017), equation (4.15), after Sun, Hong and Hu (2014)"
    bounds = [(0.0, 100.0)] * 2
    return formula_problem("peaks", _peaks, _peaks_sd, noise, bounds, [90.0, 90.0], source, True)


def _peaks(x: np.ndarray) -> np.ndarray:
    return (10 * np.sin(0.05 * np.pi * x) ** 6 / 2 ** (((x - 90) / 50) ** 2)).sum(-1)


def _peaks_sd(x: np.ndarray) -> np.ndarray:
    return np.sqrt(3) * (1 + x / 100).prod(-1)
