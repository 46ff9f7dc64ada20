"""The views of the objective and of its limited outputs, read as one response."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import linalg, optimize, special
from torch import Tensor

from botorch_ext.methods.auto.trust_region import WIDEST, Region
from botorch_ext.methods.auto.view import Noise, View
from botorch_ext.space.cube import Cube

# What a unit of excess costs, where a view's outputs all have unit spread: at least this, and this
# many times the limit's price. Anything over the price makes the least merit a feasible point.
_PENALTY, _WHOLE_PENALTY, _OVER_PRICE = 10.0, 3.0, 3.0
_ON_A_BOUND = 1e-8
_RESTORING_STEPS = 2
_SPAN, _STRETCH = 2.0, 2.0  # standard deviations of a limit's level, and the most growth in a step
# An excess, in standard deviations and in units, that may yet be none.
_FAR_BEYOND, _CLOSE = 4.0, 0.1


class Merit:
    """The objective plus a penalty for each limit that is broken. With none, just the objective.

    The penalty has a kink where the optimum usually lies. So slopes, doubt and noise are those of
    the Lagrangian, which is smooth there, and says what matters along the limits.

    Args:
        cube: The space.
        views: The objective's, and on the same cells each limited output's, with lower safer.
        levels: What the limited means, so signed, must not exceed.

    Attributes:
        prices: What a unit of each limit is worth at the region's centre: 0 if it does not bind.
    """

    def __init__(self, cube: Cube, views: Sequence[View], levels: Sequence[float]) -> None:
        objective, *limits = views
        self.cube, self.views, self.objective, self.limits = cube, views, objective, limits
        self.region, self.U, self.scale = objective.region, objective.U, objective.scale
        self.scales = np.array([view.scale for view in limits])
        self.levels = (np.array(levels) - [view.shift for view in limits]) / self.scales
        self.prices = self.penalties = np.zeros(0)
        if limits:
            self.prices = self.linearise(self.region.centre)[2]
            self.penalties = np.maximum(
                _WHOLE_PENALTY if objective.is_whole else _PENALTY, _OVER_PRICE * self.prices
            )

    def heed(self, closer: "Merit") -> None:
        """Take the prices from a view that knows them better."""
        self.prices = closer.prices * closer.scale / closer.scales * self.scales / self.scale
        self.penalties = np.maximum(_WHOLE_PENALTY, _OVER_PRICE * self.prices)

    @property
    def is_usable(self) -> np.ndarray:
        """Whether each cell could be the answer."""
        usable = self.objective.is_usable & ~self.is_walled
        return usable if usable.any() else self.objective.is_usable

    @property
    def is_walled(self) -> np.ndarray:
        """Whether each cell is so far beyond a limit that the limit's view may be blind to it."""
        return np.any([np.zeros(len(self.U)), *(view.is_high for view in self.limits)], axis=0)

    @property
    def sites(self) -> np.ndarray:
        return self.U[self.is_usable]

    @property
    def high_share(self) -> float:
        return max(view.high_share for _, view in self._priced())

    @property
    def noise(self) -> Noise:
        """The Lagrangian's."""
        return Noise(*np.sum([p * p * np.array(view.noise) for p, view in self._priced()], axis=0))

    def excess(self, U: np.ndarray) -> np.ndarray:
        """The `n x k` amounts by which the posterior means break the limits."""
        return (
            np.reshape([view.mean(U) for view in self.limits], (len(self.limits), len(U))).T
            - self.levels
        )

    def mean(self, U: np.ndarray) -> np.ndarray:
        """The merit of the posterior means."""
        mean = self.objective.mean(U)
        return mean + self.excess(U).clip(0) @ self.penalties if self.limits else mean

    def is_on_a_noisy_limit(self, u: np.ndarray) -> bool:
        """Whether `u` may be feasible, and a limit binds whose output varies between repeats."""
        is_noisy = np.array([view.run.observations.noisy.any() for view in self.limits], dtype=bool)
        if not (is_noisy & (self.prices > 0)).any():
            return False
        mean, sd = np.hstack([view.moments(u[None]) for view in self.limits])
        return bool((mean - self.levels < _FAR_BEYOND * sd + _CLOSE).all())

    def of_outputs(self, means: np.ndarray) -> np.ndarray:
        """The merit of `n x (1 + k)` signed means."""
        own = (means - [view.shift for view in self.views]) / [self.scale, *self.scales]
        return own[:, 0] + (own[:, 1:] - self.levels).clip(0) @ self.penalties

    def moments(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The merit's posterior means, and to first order its standard deviations."""
        mean, sd = self.objective.moments(U)
        for view, level, penalty in zip(self.limits, self.levels, self.penalties, strict=True):
            own, own_sd = view.moments(U)
            expected, chance = _positive_part(own - level, own_sd)
            mean, sd = mean + penalty * expected, np.hypot(sd, penalty * chance * own_sd)
        return mean, sd

    def joint(self, U: np.ndarray) -> tuple[Tensor, Tensor]:
        """The same means, and their covariance."""
        mean, covariance = self.objective.joint(U)
        for view, level, penalty in zip(self.limits, self.levels, self.penalties, strict=True):
            own, spread = view.joint(U)
            sd = spread.diagonal().clamp_min(0).sqrt()
            parts = _positive_part(own.cpu().numpy() - level, sd.cpu().numpy())
            expected, chance = (penalty * mean.new_tensor(part) for part in parts)
            mean, covariance = mean + expected, covariance + torch.outer(chance, chance) * spread
        return mean, covariance

    def lagrangian(self, U: np.ndarray) -> np.ndarray:
        """Its posterior means."""
        return np.sum([price * view.mean(U) for price, view in self._priced()], axis=0)

    def slopes(self, U: np.ndarray) -> np.ndarray:
        """The Lagrangian's gradients."""
        return np.sum([price * view.slopes(U) for price, view in self._priced()], axis=0)

    def against_first(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Lagrangian's means, and the variances of its differences from the first point."""
        parts = [np.array([[p], [p * p]]) * view.against_first(U) for p, view in self._priced()]
        mean, variance = np.sum(parts, axis=0)
        return mean, variance

    def linearise(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At `u`: the Lagrangian's gradient, the limits' `k x d` gradients, and their prices.

        The prices are those of the best step that the linearised limits and the bounds allow.
        """
        slopes = self.cube.tangent(np.vstack([v.slopes(u[None]) for v in self.views]))
        if not self.limits:
            return slopes[0], slopes[1:], np.zeros(0)
        down = -slopes[0] @ self.region.shape
        rate = self.region.reach / (np.linalg.norm(down) or 1.0)
        pushes = self._project(u, rate * down, slopes[1:], self.excess(u[None])[0])[1]
        prices = (pushes / rate).clip(max=_PENALTY**2)
        return slopes[0] + prices @ slopes[1:], slopes[1:], prices

    def restore(self, U: np.ndarray, margins: np.ndarray | float = 0.0) -> np.ndarray:
        """`U`, moved by Newton's method to be so many `margins` inside the limits."""
        cube, region = self.cube, self.region
        U, margins = U.clip(*cube.bounds), np.broadcast_to(margins, (len(U), len(self.limits)))
        for _ in range(_RESTORING_STEPS):
            excess = self.excess(U) + margins
            if not len(rows := np.flatnonzero((excess > 0).any(-1))):
                break
            near = np.flatnonzero((excess[rows] > -1).any(0))
            normals = cube.tangent(np.stack([self.limits[j].slopes(U[rows]) for j in near], 1))
            for i, own in zip(rows, normals, strict=True):
                move = self._project(U[i], np.zeros(cube.dim), own, excess[i, near])[0]
                move /= max(1.0, np.linalg.norm(move) / region.reach)
                U[i] = (U[i] + cube.tangent(region.shape @ move)).clip(*cube.bounds)
        return U

    def spanning(self, region: Region) -> Region:
        """`region`, stretched to reach wherever the limits that bind may turn out to be.

        Shared streams give differences far more exactly than levels, and a region that went by
        the first alone would creep along after the second.
        """
        for _, view in self._priced()[1:]:
            normal = self.cube.tangent(view.slopes(region.centre[None])[0]) @ region.shape
            length, sd = np.linalg.norm(normal), view.moments(region.centre[None])[1].item()
            if 0 < length < _SPAN * sd:
                along, most = region.shape @ normal / length, min(_SPAN * sd / length, _STRETCH)
                most = max(1.0, min(most, WIDEST / np.linalg.norm(along)))
                region = Region(
                    region.centre, region.shape + (most - 1) * np.outer(along, normal / length)
                )
        return region

    def _project(
        self, u: np.ndarray, move: np.ndarray, normals: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest move, in the region's terms, that meets the limits, and their multipliers."""
        low, high = np.abs(self.cube.bounds - u) < _ON_A_BOUND
        walls = np.diag(1.0 * high - low)[(low | high) & self.cube.is_ordered]
        rows = np.vstack([normals, walls]) @ self.region.shape
        lengths = np.linalg.norm(rows, axis=-1).clip(1e-12)
        rows, over = rows / lengths[:, None], np.r_[excess, np.zeros(len(walls))] / lengths
        # The dual problem, as least squares. The ridge gives a compromise if limits conflict.
        L = np.linalg.cholesky(rows @ rows.T + 1e-6 * np.eye(len(rows)))
        target = linalg.solve_triangular(L, (over + rows @ move).clip(-1e6, 1e6), lower=True)
        pushes = optimize.nnls(L.T, target, maxiter=50 * len(rows))[0]
        return move - pushes @ rows, (pushes / lengths)[: len(normals)]

    def _priced(self) -> list[tuple[float, View]]:
        pairs = zip(self.prices.tolist(), self.limits, strict=True)
        return [(1.0, self.objective), *((price, view) for price, view in pairs if price > 0)]


def _positive_part(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expectation of a normal variable's positive part, and the chance that it has one."""
    z = mean / sd.clip(1e-12)
    chance = special.ndtr(z)
    return mean * chance + sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi), chance
