"""The edge between sites that give outputs and sites that fail or are penalised."""

import warnings

import numpy as np

from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region.ellipsoid import Ellipsoid


class Barrier:
    """A support vector machine in a region's coordinates, which puts the edge in the widest gap.

    A response model is blind to the edge, and so can lead right up to it.

    Args:
        ellipsoid: The region.
        good: Sites in the unit cube.
        bad: The others.
    """

    def __init__(self, ellipsoid: Ellipsoid, good: np.ndarray, bad: np.ndarray) -> None:
        self._ellipsoid, self._machine = ellipsoid, None
        U = np.vstack([good, bad]) if len(bad) else bad
        radius = ellipsoid.radius(U)
        count = min(SETTINGS.fewest_cells, (radius < SETTINGS.kept_radius).sum())
        near = np.argsort(radius, kind="stable")[:count]
        if 0 < (is_good := near < len(good)).sum() < len(near):
            from sklearn.svm import SVC  # slow to import, and most runs never need it

            with warnings.catch_warnings(action="ignore"):  # failures at random have no edge
                machine = SVC(C=1e4, gamma=SETTINGS.barrier_bend, max_iter=20_000, random_state=0)
                self._machine = machine.fit(self._place(U[near]), is_good)

    def clearance(self, U: np.ndarray) -> np.ndarray:
        """Positive on the good side of the edge, and 1 at the good sites that are nearest to it."""
        if self._machine is None or not len(U):
            return np.full(len(U), np.inf)
        return self._machine.decision_function(self._place(U))

    def is_safe(self, U: np.ndarray) -> np.ndarray:
        """Whether points are about as clear of the edge as the good sites are."""
        return self.clearance(U) >= SETTINGS.safe_clearance

    def _place(self, U: np.ndarray) -> np.ndarray:
        return (U - self._ellipsoid.center) @ self._ellipsoid.whitening / self._ellipsoid.unit
