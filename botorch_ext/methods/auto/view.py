"""A Gaussian process on the cells around a region, in its coordinates and on its scale."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext.inference.estimates import Guess
from botorch_ext.linalg import multiscale
from botorch_ext.linalg.components import NUGGET, SMALLEST, Prior, Repeats, fit_variances
from botorch_ext.linalg.kriging import KrigingProcess, KrigingSystem, constant_trend
from botorch_ext.linalg.multiscale import TERMS, Frame, MultiScale
from botorch_ext.methods.auto.cells import Cells
from botorch_ext.methods.auto.squash import Jumps, squash
from botorch_ext.methods.auto.trust_region import Region
from botorch_ext.run import Run

# After the response's terms come those of the noise: three that a stream gives all its sites; one
# of each site's own; one that grows with the response; and what outputs state. Then come three
# of misfit: for every site, for far ones, and for high ones.
_SHIFT, _TILT, _BEND, _OWN, _RISING, _STATED, _ROUGH, _FAR, _HIGH = range(TERMS, TERMS + 9)
_NOISE = slice(_SHIFT, _ROUGH)
# Each term's `Prior`: its typical variance, its weight, and the doubt in it when looking closely.
# Under noise, fine detail that is not really there moves the minimum more than all else.
_DETAIL = 1.7
_PRIORS = np.array(
    [
        (30, 0.3, 1), (30, 0.3, 1), (3, 0.3, 1),  # linear, radial, separate
        (3, 0.3, 1), (3, 0.3, _DETAIL), (3, 0.3, _DETAIL),  # alone
        (30, 0.3, 1),  # full quadratic
        (30, 0.3, 1), (3, 0.3, _DETAIL**0.5), (3, 0.3, _DETAIL), (3, 0.3, _DETAIL),  # joint
        (90, 0.06, 1), (90, 0.06, 1), (90, 0.06, 1), (90, 0.3, 1), (3, 0.09, 1), (1, 4, 1),  # noise
        (3, 0.09, _DETAIL), (3, 0.09, 1), (3, 0.09, 1),  # misfit
    ]
).T  # fmt: skip
# The terms with the two shortest scales of each kind, and the log likelihood that shows one.
_FINEST, _SIGNIFICANT = (10, 5, 9, 4), 1.5
_EXTRA = np.array([0.03, 0.1, 0.3, 1.0])  # variances to try for detail, in those of a usual cell
# The quantiles of the response between which repeats check the fitted noise, and that fit's weight.
_BANDS, _FITTED_DOF = (0.15, 0.35, 0.65), 20
_FIRST_STEPS, _LATER_STEPS = 12, 2  # of a fit, from nothing and from the view before
# A change of scale by this factor, as at the edge of a plateau, is beyond what those steps follow.
_LEAP = 30
_SHORT_RUN = 200  # replications, below which each one moves the fit enough to need another step
# Such a run spans the whole cube, where polynomials would draw it to the corners. So their priors
# weigh less and the processes' more, and rising noise must show itself.
_POLYNOMIALS, _SHORT_POLYNOMIAL, _SHORT_PROCESS, _SHORT_RISING = [0, 1, 2, 6], 0.3, 3.0, 0.1
_HIGHEST, _HIGHEST_FAR = 6, 30  # standard deviations, up to which the noise rises with the response
_LUCKIEST = 4.0  # standard deviations, beyond which a block's shift is taken for a wall
_UNSHARED = 0.3  # of the jumps' variance, between two sites anywhere in the cube
_FEWEST_NEAR = 8
_ENOUGH = 150  # cells, below which fine detail has less of the benefit of the doubt


class Noise(NamedTuple):
    """The standardised variances of what is not the smooth response.

    Attributes:
        apart: Of one replication, less what a stream adds to all sites alike.
        own: The part of that which neither shared streams nor closer sites reduce.
        tilt: The part that is in proportion to the distance between two sites.
        common: Of what a stream adds to all sites alike.
        roughness: Of the response that is too fine for any term.
    """

    apart: float
    own: float
    tilt: float
    common: float
    roughness: float


class Threshold(NamedTuple):
    """A signed output that matters, and so is never squashed, and a replication's variance there.

    That `noise` is known for an output that is made of events, whether any is seen nearby or not.
    """

    level: float = -math.inf
    noise: float = 0.0


class View:
    """The model of `MultiScaleKernel` and `train_stream`, with allowances for walls and far sites.

    Points are in the unit cube. Outputs are standardised, and signed so that lower is better.

    Args:
        run: The run.
        cells: The data.
        U: Their sites.
        region: Gives the coordinates.
        before: A view of nearly the same data, which says what outputs to expect.
        jumps: Those of the whole cube. With None, this is the view of the whole cube.
        sd: The spread along each axis that the additive terms suit, if not the region's.
        threshold: Where the output meets its limit.

    Attributes:
        shift: With `scale`, gives the signed outputs.
        high_share: The share of the newest near cells that had to be squashed.
        is_usable: Whether each cell is in the space and not far above the rest. The view may well
            be blind to a high cell, and call it the best.
        is_high: Whether each cell had to be squashed.
        has_repeats: Whether replications have measured the noise.
    """

    shift: float
    scale: float
    jumps: Jumps

    def __init__(
        self,
        run: Run,
        cells: Cells,
        U: np.ndarray,
        region: Region,
        before: "View | None",
        jumps: Jumps | None = None,
        sd: np.ndarray | None = None,
        threshold: Threshold | None = None,
    ) -> None:
        is_whole, threshold = jumps is None, threshold or Threshold()
        self.run, self.cells, self.U, self.region, self.is_whole = run, cells, U, region, is_whole
        d = U.shape[-1]
        sd = region.sd if sd is None else sd
        frame = Frame(*map(run.tensor, (region.centre, region.whitening, sd)))
        distance = region.distance(U)
        nearest = np.sort(distance)[min(len(U) - 1, max(_FEWEST_NEAR, len(U) // 6))]
        edge = max(nearest, (1.3 * math.sqrt(d) + 1) / region.reach)
        near = distance <= edge
        expected = (
            np.zeros(len(U)) if before is None else before.shift + before.scale * before.mean(U)
        )
        squashed = squash(
            cells,
            near,
            _luck(cells, near, expected, before),
            jumps or (before.jumps if before else Jumps()),
            threshold.level,
        )
        self.jumps = jumps or squashed.jumps
        self.shift, self.scale = squashed.shift, squashed.scale
        self.is_high = squashed.is_high
        self.is_usable = run.inside[cells.row] & ~squashed.is_high
        self.is_usable |= run.inside[cells.row] & ~self.is_usable.any()
        self.high_share = float(squashed.is_high[near][-2 * (d + 4) :].mean())

        # The expected height stands for the observed, which would make unlucky cells count less.
        height = (expected - np.quantile(expected[near], 0.1)) / self.scale
        height = height.clip(0, np.where(near, _HIGHEST, _HIGHEST_FAR))
        far = (distance - 1).clip(0) ** 4 * (not is_whole)
        X, y, size = run.tensor(U), run.tensor(squashed.y), cells.size
        stated, is_learnt = np.nan_to_num(cells.stated) / self.scale**2, np.isnan(cells.stated)
        mean_stated = float(stated[near].mean())
        share_learnt = float(is_learnt[near].mean())
        matrices = _matrices(
            frame,
            X,
            cells,
            [
                is_learnt / size,
                is_learnt * height**2 / size,
                stated / size,
                np.ones(len(U)),
                far,
                squashed.doubt,
            ],
        )
        deviations, dof = self._deviations((distance <= 1.5 * edge) & ~squashed.is_high)
        repeats = Repeats.of(cells.block, run.tensor(deviations), dof)
        self.has_repeats = bool(repeats) or not is_learnt.all()

        typical, weight, doubt = _PRIORS.copy()
        typical[_SHIFT:_RISING] *= size[near].mean()
        typical[_SHIFT] *= max(1.0, squashed.y[near].var())  # the scale leaves the shifts out
        weight[doubt == _DETAIL] *= min(1, len(U) / _ENOUGH) ** 2
        if run.total < _SHORT_RUN:
            is_polynomial = np.isin(np.arange(TERMS), _POLYNOMIALS)
            weight[:TERMS] *= np.where(is_polynomial, _SHORT_POLYNOMIAL, _SHORT_PROCESS)
            weight[_RISING] *= _SHORT_RISING
        least = np.full_like(typical, SMALLEST)
        # Shared streams hide a rare jump in a small region, until one falls between two sites. The
        # chance of that is in proportion to the region's width, and is noise whether seen or not.
        least[_OWN] += (
            _UNSHARED * self.jumps.variance / self.scale**2 * min(1, np.mean(sd) * 12**0.5)
        )
        least[[_SHIFT, _OWN]] += (
            np.array([1 - _UNSHARED, _UNSHARED]) * threshold.noise / self.scale**2
        )
        prior = Prior(*map(run.tensor, (typical, weight, doubt ** (not is_whole), least)))
        start, steps = torch.full_like(prior.typical, 0.1), _FIRST_STEPS
        change = before.scale / self.scale if before and before.is_whole == is_whole else 0.0
        if before is not None and 1 / _LEAP < change < _LEAP:
            start = before.weights * np.clip(change, 0.5, 2) ** 2
            steps = _LATER_STEPS + (run.total < _SHORT_RUN)
        self.weights: Tensor = fit_variances(matrices, y, start, prior, steps, repeats, _NOISE)
        variances = self.weights.cpu().numpy().copy()
        own = share_learnt * variances[_OWN] + mean_stated * variances[_STATED]
        if len(np.unique(cells.block)) == len(U):
            variances[_SHIFT:_OWN] = 0  # no stream is shared, so they were not fitted
        parts = (variances[_TILT:_OWN].sum() + own, own, *variances[[_TILT, _SHIFT, _ROUGH]])
        self.noise = Noise(*map(float, parts))

        K, kernel = (
            torch.tensordot(self.weights, matrices, 1),
            MultiScale(frame, self.weights[:TERMS], X),
        )
        self._frame, self._K = frame, K
        self._errors = (self.weights[_NOISE] @ matrices[_NOISE].diagonal(0, 1, 2)).cpu().numpy()
        self._process = KrigingProcess(kernel, constant_trend, X, y, NUGGET * K.diagonal(), K)
        self._deviation = kernel.combination(X, self._process.system.weights())

    @property
    def caution(self) -> float:
        """A factor from 1 to 2 on the standard deviations away from the sites.

        It grows with the share of the shortest joint scale. A response that needs mostly that one
        may well have finer peaks, and higher ones than a normal law would give.
        """
        return 1 + float(self.weights[TERMS - 1] / self.weights[:TERMS].sum())

    @cached_property
    def _checked(self) -> KrigingSystem:
        """The fitted system, with more noise at the heights where repeats show more.

        The fit lets noise rise with the response, and not fall, as it does around a noisy peak.
        """
        deviations, dof = self._deviations(~self.is_high)
        mean = self.mean(self.U)
        band = np.searchsorted(np.quantile(mean, _BANDS), mean)
        seen = np.bincount(band, np.square(deviations).sum(-1) / self._errors.clip(SMALLEST))
        ratio = (seen + _FITTED_DOF) / (np.bincount(band, dof) + _FITTED_DOF)
        more = self.run.tensor((ratio[band] - 1).clip(0) * self.noise.own / self.cells.size)
        system = self._process.system
        return KrigingSystem(self._K, system.noise + more, system.F, system.y)

    def shown(self) -> KrigingProcess:
        """The posterior of the response, less any fine detail that chance alone would suggest.

        Such detail is always fitted at some fraction of the noise. It would hide a dip of that size
        anywhere, and no number of replications could rule that out.
        """
        system, X, K = self._checked, self._process.X, self._K
        weights, loss = self.weights[:TERMS].clone(), system.negative_log_likelihood(True)
        for term in _FINEST:
            alone = weights * X.new_tensor(np.arange(TERMS) == term)
            plainer = K - MultiScale(self._frame, alone, X)(X, X)
            without = KrigingSystem(plainer, system.noise, system.F, system.y)
            if (own := without.negative_log_likelihood(True)) < loss + _SIGNIFICANT:
                K, loss, weights[term] = plainer, own, 0.0
        return KrigingProcess(
            MultiScale(self._frame, weights, X), constant_trend, X, system.y, system.noise, K
        )

    def unexplained(self) -> float:
        """The standard deviation of detail that the cells' means show and no term has taken up."""
        system, error = self._checked, self.noise.own / float(np.median(self.cells.size))
        rough = self.noise.roughness  # which the fit has drawn towards 0, if it has seen it at all
        tried = np.r_[0, rough, rough + error * _EXTRA]
        losses = [
            float(
                KrigingSystem(
                    self._K, system.noise + (variance - rough), system.F, system.y
                ).negative_log_likelihood(True)
            )
            for variance in tried
        ]
        best = int(np.argmin(losses))
        return math.sqrt(tried[best]) if losses[best] < losses[0] - _SIGNIFICANT else 0.0

    def mean(self, U: np.ndarray) -> np.ndarray:
        """The posterior means."""
        return (self._process.system.beta + self._deviation(self.run.tensor(U))).cpu().numpy()

    def slopes(self, U: np.ndarray) -> np.ndarray:
        """Their gradients."""
        with torch.enable_grad():
            X = self.run.tensor(U.copy()).requires_grad_()
            return torch.autograd.grad(self._deviation(X).sum(), X)[0].cpu().numpy()

    def moments(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means and standard deviations."""
        mean, variance, _ = self._process.predict(self.run.tensor(U))
        return mean.cpu().numpy(), variance.clamp_min(0).sqrt().cpu().numpy()

    def against_first(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means, and the variances of the differences from the first point."""
        at_U = self._process.predict(self.run.tensor(U))
        first = at_U._replace(factors=[factor[:1] for factor in at_U.factors])
        shared = self._process.covariance(first, at_U)[0]
        variance = (at_U.variance + at_U.variance[0] - 2 * shared).clamp_min(0)
        return at_U.mean.cpu().numpy(), variance.cpu().numpy()

    def joint(self, U: np.ndarray) -> tuple[Tensor, Tensor]:
        """The posterior means and their covariance."""
        at_U = self._process.predict(self.run.tensor(U))
        return at_U.mean, self._process.covariance(at_U, at_U)

    def guess(self, u: np.ndarray) -> Guess:
        """The posterior at one point, in the user's units and direction."""
        (mean,), (sd,) = self.moments(u[None])
        noise = self.noise.common + self.noise.apart + (not self.has_repeats) * self.noise.roughness
        mean = self.run.sign * (self.shift + self.scale * mean)
        return Guess(float(mean), float(self.scale * sd) ** 2, self.scale**2 * noise)

    def _deviations(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the parts of the cells that count, on the scale of a mean, and their freedom."""
        cells = self.cells
        dof = ((cells.sizes > 0).sum(-1) - 1) * (counts & (cells.stated != 0))
        weights = np.sqrt(cells.sizes / cells.size[:, None]) * (dof > 0)[:, None] / self.scale
        return weights * (cells.parts - cells.mean[:, None]), dof


def unresolved(mean: np.ndarray, sd: np.ndarray) -> float:
    """The share of a response's variance, over points with these moments, that is not known."""
    doubt = np.square(sd).mean()
    return float(doubt / (doubt + mean.var() + 1e-30))


def _matrices(frame: Frame, X: Tensor, cells: Cells, diagonals: list[np.ndarray]) -> Tensor:
    """The terms of the covariance of the cells' means."""
    features = frame.features(X)
    same = cells.block[:, None] == cells.block
    same = X.new_tensor(same / cells.size * (same.sum() > len(X)))
    matrices = X.new_empty(_HIGH + 1, len(X), len(X))
    frame.terms(features, matrices)
    for k, term in enumerate(multiscale.shared_terms(features.z, features.z), _SHIFT):
        matrices[k] = term.mul_(same)
    matrices[_OWN:].zero_().diagonal(dim1=-2, dim2=-1).copy_(X.new_tensor(np.array(diagonals)))
    return matrices


def _luck(cells: Cells, near: np.ndarray, expected: np.ndarray, before: View | None) -> np.ndarray:
    """What each part of a cell owes to streams that shifted its whole block: a shrunken median."""
    luck = np.zeros_like(cells.parts)
    if before is None or before.noise.common < 0.01 * before.noise.apart:
        return luck
    blocks, counts = np.unique(cells.block, return_counts=True)
    for block in blocks[counts > 2]:
        rows = np.flatnonzero(cells.block == block)
        judges, used = rows[near[rows]] if near[rows].sum() > 2 else rows, cells.sizes[rows[0]] > 0
        surprise = cells.parts[judges][:, used] - expected[judges, None]
        shift = np.median(surprise, 0)
        most = _LUCKIEST * before.scale * np.sqrt(before.noise.common / cells.sizes[rows[0], used])
        error = 4.5 * np.median(np.abs(surprise - shift) / before.scale) ** 2 / len(judges)
        trust = before.noise.common / (before.noise.common + error)
        luck[rows[:, None], used] = trust * shift.clip(-most, most)
    return luck
