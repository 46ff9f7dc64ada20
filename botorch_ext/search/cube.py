"""A space as the unit cube of its free variables, and keeping points inside it."""

import numpy as np

from botorch_ext.space import Space

_BISECTIONS = 5
_INSIDE = 1e-9  # how far in from a bound to try, where a rule excludes the bound itself
_INTEGER_STEP = 0.6  # a standard deviation at which two draws in five reach another integer


class Cube:
    """Maps points of `space` to the unit cube and back. Fixed variables are left out.

    Attributes:
        dim: The cube's dimension.
        unit: The step from one integer to the next along each axis, or 0 if it is continuous.
        least_sd: The narrowest spread along each axis that still finds other points.
    """

    def __init__(self, space: Space) -> None:
        self.space, free = space, space.upper > space.lower
        self._free = np.flatnonzero(free) if free.any() else np.array([0])
        self.dim = len(self._free)
        self.unit = (space.integer / space.width)[self._free]
        self.least_sd = np.maximum(_INTEGER_STEP * self.unit, _INSIDE)

    def encode(self, X: np.ndarray) -> np.ndarray:
        return ((X - self.space.lower) / self.space.width)[..., self._free]

    def decode(self, U: np.ndarray) -> np.ndarray:
        """The points of the box that are nearest to `U`."""
        full = np.zeros((*U.shape[:-1], self.space.dim))
        full[..., self._free] = U
        return self.space.snap(self.space.lower + full * self.space.width)

    def admit(self, U: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """`U` moved into the space: an infeasible point towards `anchor`, which is feasible."""
        X = self.decode(U)
        if self.space.feasible is None or not (out := ~self.space.contains(X)).any():
            return self.encode(X)
        X[out] = self.decode(U[out].clip(_INSIDE, 1 - _INSIDE))
        out[out] = ~self.space.contains(X[out])
        U = self.encode(X)
        beyond, within = U[out], np.tile(anchor, (out.sum(), 1))
        for _ in range(_BISECTIONS if out.any() else 0):
            middle = self.decode((beyond + within) / 2)
            fits, middle = self.space.contains(middle)[:, None], self.encode(middle)
            beyond, within = np.where(fits, beyond, middle), np.where(fits, middle, within)
        U[out] = within
        return U
