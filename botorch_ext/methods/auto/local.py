"""The local half of `auto`: a region that closes in on an optimum as fast as the noise allows."""

import math
from typing import NamedTuple

import numpy as np

from botorch_ext.methods.auto.descent import descend
from botorch_ext.methods.auto.evidence import Evidence, view_size
from botorch_ext.methods.auto.merit import Merit
from botorch_ext.methods.auto.survey import Survey
from botorch_ext.methods.auto.trust_region import Region
from botorch_ext.run import Run
from botorch_ext.space import distinct_rows
from botorch_ext.space.cube import Cube

_REACHES = 4.0  # beyond which cells are left out
_FEWEST_DRAWS = 100
_HOPELESS = 0.1  # the share of the draws, the highest by the model, that is never simulated
_EDGE = 0.3  # the least clearance to simulate at: less finds an edge sooner, and fails more often
# A region shrinks by this factor if its centre stays, and less after a long step or in doubt.
_SHRINK, _FOR_A_STEP, _FOR_DOUBT, _GROW = 0.65, 0.7, 0.1, 1.2
# It stops shrinking when the response varies by this many standard errors of a cell, or the
# model's own error is this share of a cell's variance. Wider gives more signal, and more misfit.
_SIGNAL, _MISFIT = 2.0, 0.4
_WALLED = 0.25  # the share of squashed cells at which noise is no longer a reason to stay wide
_MEMORY = 0.4  # the last move's weight in the centre's drift
# The share that counts of the noise which shrinks along with the region. A narrower region then
# shows slopes no worse, but hides the curvature and takes shorter steps.
_PASSING = 0.4
# Where under this share of the noise is a site's own, close sites lose little by being close. Half
# then go at this part of the distance, where they show detail that a wide region smooths over.
_SHARED, _INNER = 0.6, 0.35
_LEAST_OWN = 0.2  # noise that streams mostly share is less of a reason to stay wide
# A search has settled if the response's variation, against that over the whole space, is slight in
# a small region or none in any, or if it is lost in the rounding of what the streams share.
_SLIGHT, _SMALL, _NONE, _UNRESOLVED = 1e-5, 1e-3, 1e-10, 1e-4


class Report(NamedTuple):
    """What a step has found. The variances are standardised.

    Attributes:
        step: How far the centre drifts in a step, in reaches.
        signal: The variance of the posterior mean over the region.
        doubt: The posterior variance of differences within it.
        noise: The variance that one replication adds to those.
    """

    step: float
    signal: float
    doubt: float
    noise: float


class LocalSearch:
    """Fits a view of its region, moves to that view's minimum, and reshapes the region.

    Attributes:
        region: Where it samples.
        report: Of the last step.
    """

    def __init__(self, run: Run, cube: Cube, region: Region, survey: Survey) -> None:
        self.run, self.cube, self.region, self._survey = run, cube, region, survey
        self._before = survey.view
        self.report = Report(step=1.0, signal=1.0, doubt=1.0, noise=1.0)
        self._scale, self._seen = survey.view.scale, 0
        self._drift = np.zeros(cube.dim)
        self._latest: tuple[int, Merit] | None = None

    @property
    def is_settled(self) -> bool:
        """Whether nothing that matters is left to gain in the region."""
        report, before = self.report, self._before
        variation = math.sqrt(report.signal + report.doubt)
        share = before.scale * variation / self._scale
        is_small = share < _SLIGHT and self.region.sd[self.cube.is_ordered].max(initial=0) < _SMALL
        return is_small or share < _NONE or variation < _UNRESOLVED * math.sqrt(before.noise.common)

    @property
    def last_view(self) -> Merit:
        """That of the last step, on whose scale `report` is."""
        return self._before

    def view(self, evidence: Evidence) -> Merit:
        """The view of the cells that are near, precise and recent. Asking changes nothing."""
        if self._latest is None or self._latest[0] != evidence.replications:
            distance, n = self.region.distance(evidence.U), len(evidence.U)
            rank = distance.clip(0.7) / evidence.cells.size**0.3 - 1e-4 * np.arange(n)
            kept = np.argsort(np.where(distance > _REACHES, 100 * distance, rank), kind="stable")
            within = max(self.cube.dim + 4, (distance <= _REACHES).sum())
            kept = np.sort(kept[: min(within, view_size(self.cube.dim))])
            view = evidence.view(kept, self.region, self._before, self._survey.view)
            self._latest = evidence.replications, view
        return self._latest[1]

    def step(self, evidence: Evidence, replications: int, pace: float) -> None:
        """Move and reshape the region, for cells of so many `replications`."""
        if evidence.replications == self._seen:
            return
        view, region, d = self.view(evidence), self.region, self.cube.dim
        barrier = evidence.barrier(view)
        draws = region.draw(max(_FEWEST_DRAWS, 2 * d), self.cube, self.run.rng)
        centre = descend(view, barrier, self.cube, np.vstack([view.sites, draws]), self.run.rng)
        if (clear := barrier.clearance(draws) > 0).sum() > 5:
            draws = draws[clear]
        # Other categories are other responses, and say nothing of how wide the region should be.
        draws = np.where(self.cube.is_ordered, draws, centre)
        mean, variance = view.against_first(np.vstack([centre, draws]))
        # Judged on the lower draws, since it is there that the minimum is decided.
        doubt = variance[mean <= np.quantile(mean, 0.7)].mean() + view.noise.roughness
        # Moves that undo each other are no reason to grow, however long they are.
        self._drift += _MEMORY * ((centre - region.centre) * self.cube.is_ordered - self._drift)
        report = Report(
            float(region.distance(region.centre + self._drift)), mean.var(), doubt, view.noise.apart
        )
        unsure = math.sqrt(doubt / (doubt + report.signal))
        factor = min(_GROW, _SHRINK + _FOR_A_STEP * report.step + _FOR_DOUBT * unsure)
        error = (view.noise.own + _PASSING * (view.noise.apart - view.noise.own)) / replications
        error *= max(_LEAST_OWN, view.noise.own / view.noise.apart)
        factor = max(factor, min(_GROW, (_MISFIT * error / (doubt + view.high_share)) ** 0.2))
        # Squashed cells are response that the view does not show, so it is no flatter for them.
        room = max(0.0, 1 - view.high_share / _WALLED)
        region = region.adapted(
            centre,
            self._drift,
            view.slopes(draws),
            blur=doubt / d,
            floor=room * _SIGNAL * math.sqrt(2 * error / d),
            factor=factor,
            pace=pace,
            cube=self.cube,
        )
        self.region = view.spanning(region)
        self.report, self._before, self._seen = report, view, evidence.replications
        self._latest = None

    def candidates(self, evidence: Evidence, n: int) -> np.ndarray:
        """The centre, and then up to `2 n` other points that are worth simulating."""
        noise = self._before.noise
        # Opposite sites tell a slope from a bend, but see the same tilt of their stream twice.
        paired = noise.tilt < noise.apart / 2
        inner = _INNER if noise.own < _SHARED * noise.apart else 1.0
        U = self.region.design(2 * n + 8, self.cube, self.run.rng, paired=paired, inner=inner)
        U = distinct_rows(np.vstack([self.region.centre, U]))
        mean = self._before.lagrangian(U)  # both sides of a limit are needed to locate it
        worth = mean <= np.sort(mean)[int((1 - _HOPELESS) * len(U))]
        worth &= evidence.barrier(self._before, self.region).clearance(U) > _EDGE
        worth[0] = True
        return U[worth]
