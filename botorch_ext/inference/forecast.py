"""A model as it stood when a choice was made, corrected by the replications since."""

import numpy as np
from scipy import special

from botorch_ext.inference import tails
from botorch_ext.inference.confirmation import Choice
from botorch_ext.inference.estimates import DISCOUNT, MODEL_DOF, shrunk_noise
from botorch_ext.inference.evidence import guess_at
from botorch_ext.inference.feasibility import is_certain
from botorch_ext.inference.penalties import LARGEST
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region.ellipsoid import Ellipsoid
from botorch_ext.trust_region.surface import Surface


class Forecast:
    """The model gives only the differences between points. The fresh outputs alone give the level.

    So the level is free of the search's selection bias, and yet replications at one
    point count for its close neighbours too. Outputs are signed, and in the user's units.

    Args:
        run: The run, about this model's output.
        surface: Is not changed by the fresh outputs.
        ellipsoid: Its region.
        least: Lower outputs count as this, and no noisy mean is forecast to be lower.
        sites: Where there are any. With none, the model is believed, at a discount.

    Attributes:
        dof: The degrees of freedom of the noise.
        count: The number of fresh outputs.
    """

    def __init__(
        self, run: Run, surface: Surface, ellipsoid: Ellipsoid, least: float, sites: list[Choice]
    ) -> None:
        data, self._run, self._surface, self._ellipsoid = run.observations, run, surface, ellipsoid
        self._U = surface.cube.encode(np.reshape([site.x for site in sites], (-1, run.space.dim)))
        self._range = max(least, -LARGEST), LARGEST
        fresh = [site.fresh(run).signed(run.sign, *self._range) for site in sites]
        n, squares = np.array([*map(len, fresh)]), np.array([own.squares() for own in fresh])
        self._means, self.count = np.array([own.average() for own in fresh]), int(n.sum())
        self._is_certain = is_certain(run)
        self.dof = float((n - 1).sum() + MODEL_DOF if sites else data.count.sum() - 1)
        self._prior = 0.0 if self._is_certain else guess_at(surface, ellipsoid.center).noise
        self._noise, self._jumps = np.zeros((2, len(sites)))
        if sites and not self._is_certain:
            pooled = shrunk_noise(squares.sum(), (n - 1).sum(), self._prior)
            # Weighting by each site's own variance would favour the sites that missed their jumps.
            own = shrunk_noise(squares, n - 1, pooled)
            own = np.where(
                (own > SETTINGS.variances_alike * pooled)
                | (SETTINGS.variances_alike * own < pooled),
                own,
                pooled,
            )
            # Nor is a site quiet for having missed them. A 0/1 output's mean gives its variance.
            values = [
                (run.sign * data.sample(x, done)[0]).clip(*self._range) for x, _, done in sites
            ]
            borrowed, jumps = (0.0, 0.0) if tails.is_zero_or_one(run) else tails.borrowed(values)
            own = np.maximum(own, borrowed)
            stated = data.stated[data.rows([site.x for site in sites])]
            self._noise = np.where(stated >= 0, np.maximum(stated, squares / n), own)
            self._jumps = np.where(stated >= 0, 0.0, jumps)
        self._errors = self._noise / n

    def noise(self, U: np.ndarray) -> np.ndarray:
        """The variance of one replication at each point: that of the nearest fresh site, if any."""
        if not self.count:
            return np.full(len(U), self._prior)
        return self._noise[self._nearest(U)]

    def jumps(self, U: np.ndarray) -> np.ndarray:
        """The size of the noise's long steps up at each point, by the nearest fresh site."""
        return self._jumps[self._nearest(U)] if self.count else np.zeros(len(U))

    def moments(
        self, U: np.ndarray, X: np.ndarray, misfit: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances at the points `U`, which are `X` in the user's numbers.

        With `misfit`, a site whose own outputs disagree with the model has a larger variance.
        """
        data = self._run.observations
        rows = data.rows(X)
        own = np.where(rows < 0, np.nan, (self._run.sign * data.mean[rows]).clip(*self._range))
        error = np.fmax(data.variance[rows], self._prior) / data.count[rows].clip(1)
        if self.count:
            mean, variance = self._corrected(U)
            # Selection bias only ever lowers a site's outputs, so high ones count.
            residual = (own - mean).clip(0)
        else:
            surface, (mean, sd) = self._surface, self._surface.moments(U)
            mean = surface.shift + surface.scale * mean
            # The search has gone wherever the model's level was most optimistic.
            variance = surface.scale**2 * (2 * DISCOUNT * sd**2 + surface.noise.roughness)
            # A stated error gives a bound of its own, which holds for all the sites at once.
            risk = min(1 - self._run.goal.confidence, 0.25)  # the ratio has no value at a half
            caution = (special.ndtri(risk / self._run.sites) / special.ndtri(risk)) ** 2
            stated = caution * data.stated[rows] / data.count[rows].clip(1)
            is_surer = (rows >= 0) & (stated >= 0) & (stated < variance)
            mean, variance = np.where(is_surer, own, mean), np.where(is_surer, stated, variance)
            residual = own - mean
        if misfit:
            variance = np.fmax(variance, residual**2 - error)
        is_known = self._is_certain & ~np.isnan(own)
        mean = mean if self._is_certain else mean.clip(self._range[0])
        return np.where(is_known, own, mean), np.where(is_known, 0.0, variance)

    def _nearest(self, U: np.ndarray) -> np.ndarray:
        return self._ellipsoid.radius(self._ellipsoid.center + U[:, None] - self._U).argmin(-1)

    def _corrected(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ordinary Kriging of the fresh means' differences from the model."""
        surface, k, points = self._surface, len(self._U), np.vstack([self._U, U])
        mean, shared = surface.joint(points)
        same = (points[:, None] == self._U).all(-1)
        surprise = (self._means - surface.shift) / surface.scale - mean[:k]
        known = DISCOUNT * shared[:k, :k] + np.diag(self._errors / surface.scale**2)
        rough = surface.noise.roughness + 1e-9 * known.diagonal().min()
        while True:
            precision = np.linalg.inv(known + rough * np.eye(k))
            sums = precision.sum(0)
            level = sums @ surprise / sums.sum()
            misfit = (surprise - level) @ precision @ (surprise - level)
            if k < 2 or misfit <= special.chdtri(k - 1, SETTINGS.surprising_chance):
                break
            rough = max(2 * rough, known.diagonal().min() / 8)
        cross = (DISCOUNT * shared[:, :k] + rough * same)[k:]
        variance = DISCOUNT * shared.diagonal()[k:] + rough - ((cross @ precision) * cross).sum(-1)
        variance = variance.clip(0) + (1 - cross @ sums) ** 2 / sums.sum()
        mean = mean[k:] + level + cross @ precision @ (surprise - level)
        return surface.shift + surface.scale * mean, surface.scale**2 * variance
