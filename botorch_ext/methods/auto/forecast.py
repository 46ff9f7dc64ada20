"""A view as it stood when a choice was made, corrected by the replications since."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_ext.inference.estimates import DISCOUNT, MODEL_DOF
from botorch_ext.inference.feasibility import is_certain
from botorch_ext.inference.penalties import LARGEST
from botorch_ext.methods.auto.view import View
from botorch_ext.run import Run

_UNCHECKED = 2 * DISCOUNT  # the search has gone wherever the view's level was most hopeful
_ALIKE = 3.0  # sites whose sample variances are within this factor of the pooled one share it
# Times a sample's own variance, beyond which a prior one is of some wall nearby: at the least, and
# further over its degrees of freedom, since a few outputs often miss a long tail.
_OVERSTATED, _IF_FEW = 4.0, 50.0
_SURPRISING = 0.1  # the chance below which sites' outputs are taken to contradict the view's shape


class Fresh(NamedTuple):
    """A site, in the user's numbers and in the cube, and the outputs that it had before."""

    x: np.ndarray
    u: np.ndarray
    outputs: int


class Forecast:
    """The view gives only the differences between points. The fresh outputs alone give the level.

    So the level owes nothing to the luck that led the search here, and yet replications at one
    point count for its close neighbours too. Outputs are signed, and in the user's units.

    Args:
        run: The run, about this view's output.
        view: Is not changed by the fresh outputs.
        least: Lower outputs count as this, and no noisy mean is forecast to be lower.
        sites: Where there are any. With none, the view is believed, at a discount.

    Attributes:
        dof: The degrees of freedom of the noise.
        count: The number of fresh outputs.
    """

    def __init__(self, run: Run, view: View, least: float, sites: Sequence[Fresh]) -> None:
        data, self._run, self._view = run.observations, run, view
        self._U = np.reshape([site.u for site in sites], (-1, view.U.shape[-1]))
        self._range = max(least, -LARGEST), LARGEST
        values = [(run.sign * data.values(x)[done:]).clip(*self._range) for x, _, done in sites]
        n = np.array([len(own) for own in values])
        squares = np.array([len(own) * own.var() for own in values])
        self._means, self.count = np.array([own.mean() for own in values]), int(n.sum())
        self._is_certain = is_certain(run)
        self.dof = float((n - 1).sum() + MODEL_DOF if sites else data.count.sum() - 1)
        self._prior = 0.0 if self._is_certain else view.guess(view.region.centre).noise
        self._noise = np.zeros(len(sites))
        if sites and not self._is_certain:
            pooled = _shrunk(squares.sum(), (n - 1).sum(), self._prior)
            # Weighting by each site's own variance would favour the sites that missed their jumps.
            own = _shrunk(squares, n - 1, pooled)
            own = np.where((own > _ALIKE * pooled) | (_ALIKE * own < pooled), own, pooled)
            stated = data.stated[data.rows([site.x for site in sites])]
            self._noise = np.where(stated >= 0, np.maximum(stated, squares / n), own)
        self._errors = self._noise / n

    def noise(self, U: np.ndarray) -> np.ndarray:
        """The variance of one replication at each point: that of the nearest fresh site, if any."""
        if not self.count:
            return np.full(len(U), self._prior)
        return self._noise[
            self._view.region.distance(self._view.region.centre + U[:, None] - self._U).argmin(-1)
        ]

    def moments(
        self, U: np.ndarray, X: np.ndarray, doubts: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances at the points `U`, which are `X` in the user's numbers.

        If it `doubts` the view, a site whose own outputs disagree with it has a larger variance.
        """
        data = self._run.observations
        rows = data.rows(X)
        own = np.where(rows < 0, np.nan, (self._run.sign * data.mean[rows]).clip(*self._range))
        error = np.fmax(data.variance[rows], self._prior) / data.count[rows].clip(1)
        if self.count:
            mean, variance = self._corrected(U)
            # Luck that led the search here only ever lowers a site's outputs, so high ones count.
            doubted = (own - mean).clip(0)
        else:
            view, (mean, sd) = self._view, self._view.moments(U)
            mean = view.shift + view.scale * mean
            variance = view.scale**2 * (_UNCHECKED * sd**2 + view.noise.roughness)
            doubted = own - mean
        if doubts:
            variance = np.fmax(variance, doubted**2 - error)
        is_known = self._is_certain & ~np.isnan(own)
        mean = mean if self._is_certain else mean.clip(self._range[0])
        return np.where(is_known, own, mean), np.where(is_known, 0.0, variance)

    def _corrected(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ordinary Kriging of the fresh means' differences from the view."""
        view, k, points = self._view, len(self._U), np.vstack([self._U, U])
        mean, shared = (part.cpu().numpy() for part in view.joint(points))
        same = (points[:, None] == self._U).all(-1)
        surprise = (self._means - view.shift) / view.scale - mean[:k]
        known = DISCOUNT * shared[:k, :k] + np.diag(self._errors / view.scale**2)
        rough = view.noise.roughness + 1e-9 * known.diagonal().min()
        while True:
            precision = np.linalg.inv(known + rough * np.eye(k))
            sums = precision.sum(0)
            level = sums @ surprise / sums.sum()
            misfit = (surprise - level) @ precision @ (surprise - level)
            if k < 2 or misfit <= special.chdtri(k - 1, _SURPRISING):
                break
            rough = max(2 * rough, known.diagonal().min() / 8)
        cross = (DISCOUNT * shared[:, :k] + rough * same)[k:]
        variance = DISCOUNT * shared.diagonal()[k:] + rough - ((cross @ precision) * cross).sum(-1)
        variance = variance.clip(0) + (1 - cross @ sums) ** 2 / sums.sum()
        mean = mean[k:] + level + cross @ precision @ (surprise - level)
        return view.shift + view.scale * mean, view.scale**2 * variance


def _shrunk(squares: np.ndarray, dof: np.ndarray, prior: float | np.ndarray) -> np.ndarray:
    """Sample variances, drawn towards a `prior` that their own spread does not contradict."""
    can_judge = (dof >= MODEL_DOF) & (squares > 0)
    judged = np.maximum(dof, 1)
    most = (_OVERSTATED + _IF_FEW / judged) * squares / judged
    prior = np.where(can_judge, np.minimum(prior, most), prior)
    return (squares + MODEL_DOF * prior) / (dof + MODEL_DOF)
