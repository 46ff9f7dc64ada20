"""When `auto` looks at its bound, what it reports between looks, and when it stops."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_ext.inference.estimates import DISCOUNT
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.linalg.paths import risk_of_look
from botorch_ext.methods.auto.bound import Bound, find_bound, is_supported
from botorch_ext.methods.auto.evidence import Evidence
from botorch_ext.methods.auto.merit import Merit
from botorch_ext.methods.auto.survey import Survey, whole_view
from botorch_ext.run import Run

# The data's growth between looks: for the record alone, and far from and near a tolerance.
_IDLE, _FAR, _NEAR = 3.0, 1.6, 1.15
# Times the tolerance that is worth a test: less, since a test that fails makes the next harder, and
# more if its replications will locate the limits better.
_WORTH_A_TEST, _UNLOCATED = 0.9, 1.5
_USUAL = 4.0  # standard deviations of one replication, within which an interval is no surprise


class _Look(NamedTuple):
    u: np.ndarray
    replications: int
    gap: float


class Stopping:
    """A look that is under the tolerance only earns a check on fresh replications, and a test.

    Each test may be wrong with a smaller share of the risk, so that all together keep it.

    Attributes:
        survey: Is steered to whatever keeps the bound too high.
        failed: The number of tests that have failed.
    """

    def __init__(self, run: Run, survey: Survey, failed: int = 0) -> None:
        self._run, self.survey, self.failed = run, survey, failed
        survey.steer(survey.pool[:0], 0.0)
        self._risk = 1 - run.goal.confidence
        self._last: _Look | None = None
        self._due = run.observations.replications * (1 if run.goal.tolerance else _IDLE)

    def is_promising(self, evidence: Evidence, local: Merit) -> bool:
        """Look if it is time, steer the survey by what is seen, and say whether to test."""
        tolerance, limits = self._run.goal.tolerance, self._run.goal.limits
        if evidence.replications < self._due:
            return False
        risk = self._next_risk() if tolerance else self._risk
        found = self._look(evidence, local, local.region.centre, risk)
        if tolerance is None:
            self._due = _IDLE * evidence.replications
            return False
        self._due = evidence.replications * np.clip(math.sqrt(found.gap / tolerance), _NEAR, _FAR)
        self._steer(found, tolerance)
        return found.gap <= tolerance * (_UNLOCATED if limits else _WORTH_A_TEST)

    def passes(self, evidence: Evidence, local: Merit, answer: Recommendation) -> bool:
        """Test whether the answer is within the tolerance."""
        goal, passes = self._run.goal, False
        assert goal.tolerance is not None
        self._due = _NEAR * evidence.replications
        if goal.accepts(answer.feasibility):
            u = evidence.cube.encode(answer.x)
            found = self._look(evidence, local, u, self._next_risk())
            self._steer(found, goal.tolerance)
            passes = found.gap + self._unseen(local, u, answer) <= goal.tolerance
        self.failed += not passes
        return passes

    def gap(self, evidence: Evidence, local: Merit, answer: Recommendation, final: bool) -> float:
        """The bound at the answer, which is infinite unless that is feasible."""
        if not self._run.goal.accepts(answer.feasibility):
            return math.inf
        u = evidence.cube.encode(answer.x)
        return self._modelled(evidence, local, u, final) + self._unseen(local, u, answer)

    def _unseen(self, local: Merit, u: np.ndarray, answer: Recommendation) -> float:
        """What the answer may lose to an event that no view knows of, whether met there or not."""
        run, data = self._run, self._run.observations
        worst = run.sign * answer.interval[run.sign > 0]
        if not data.noisy[data.index(answer.x)]:
            return worst - run.sign * answer.mean if ((data.count > 1) & ~data.noisy).any() else 0.0
        guess = local.objective.guess(u)
        usual = _USUAL * math.sqrt(DISCOUNT * guess.variance + guess.noise)
        return max(0.0, worst - run.sign * guess.mean - usual)

    def _modelled(self, evidence: Evidence, local: Merit, u: np.ndarray, final: bool) -> float:
        """The bound at `u`. Unless `final`, the last look's plus what `u` may lose on that."""
        last = self._last
        if last is not None and last.replications == evidence.replications and (last.u == u).all():
            return last.gap
        if final:
            return self._bound(evidence, local, u, self._risk).gap
        if last is None:
            return math.inf
        mean, variance = local.objective.against_first(np.vstack([last.u, u]))
        loss = mean[1] - mean[0] - special.ndtri(self._risk) * math.sqrt(DISCOUNT * variance[1])
        return max(0.0, last.gap + local.scale * max(0.0, float(loss)))

    def _next_risk(self) -> float:
        return risk_of_look(self.failed + 1, self._run.goal.confidence)

    def _look(self, evidence: Evidence, local: Merit, u: np.ndarray, risk: float) -> Bound:
        found = self._bound(evidence, local, u, risk)
        self._last = _Look(u, evidence.replications, found.gap)
        return found

    def _bound(self, evidence: Evidence, local: Merit, u: np.ndarray, risk: float) -> Bound:
        survey = self.survey
        whole = survey.view
        if survey.looked != evidence.replications:
            whole = whole_view(evidence, survey.view)
            whole.heed(local)
        if not is_supported(evidence, whole, survey.pool):
            return Bound(math.inf)
        return find_bound(evidence, local, whole, survey.pool, u, risk)

    def _steer(self, found: Bound, tolerance: float) -> None:
        """Point the survey at the other optima that may beat the tolerance, or at the unknown."""
        if found.gap == math.inf:
            self.survey.steer(found.points, 1.0)
            return
        is_over = found.regrets > tolerance
        threats = found.points[is_over & found.is_far]
        # A difference is only as well known as both its ends.
        beside = found.points[~found.is_far][: len(threats) // 2]
        self.survey.steer(np.vstack([threats, beside]), len(threats) / max(1, is_over.sum()))
