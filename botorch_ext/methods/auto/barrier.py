"""The edge between sites that give outputs and sites that fail or are penalised."""

import warnings

import numpy as np

from botorch_ext.methods.auto.trust_region import Region

_NEAREST, _REACHES = 200, 4.0  # the sites that place the edge
_BEND = 0.3  # more lets the edge curve more tightly, and extends it less far
SAFE = 0.95  # the clearance of the good sites that are nearest to the edge is 1


class Barrier:
    """A support vector machine in a region's coordinates, which puts the edge in the widest gap.

    A response model is blind to the edge, and so can lead right up to it.
    """

    def __init__(self, region: Region, U: np.ndarray, is_bad: np.ndarray) -> None:
        self._region, self._machine = region, None
        distance = region.distance(U) if is_bad.any() else np.zeros(0)
        near = np.argsort(distance, kind="stable")[: min(_NEAREST, (distance < _REACHES).sum())]
        if 0 < is_bad[near].sum() < len(near):
            from sklearn.svm import SVC  # slow to import, and most runs never need it

            with warnings.catch_warnings(action="ignore"):  # failures at random have no edge
                self._machine = SVC(C=1e4, gamma=_BEND, max_iter=20_000, random_state=0)
                self._machine.fit(self._place(U[near]), ~is_bad[near])

    def clearance(self, U: np.ndarray) -> np.ndarray:
        """Positive on the good side of the edge."""
        if self._machine is None or not len(U):
            return np.full(len(U), np.inf)
        return self._machine.decision_function(self._place(U))

    def _place(self, U: np.ndarray) -> np.ndarray:
        return (U - self._region.centre) @ self._region.whitening / self._region.reach
