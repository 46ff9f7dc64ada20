"""When `auto` looks at its bound, what it reports between looks, and when it stops."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_ext.inference.estimates import DISCOUNT
from botorch_ext.inference.evidence import Evidence, guess_at
from botorch_ext.inference.gap import Bound, find_bound, is_supported
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.linalg.paths import risk_of_look
from botorch_ext.methods.auto.global_search import GlobalSearch
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region import TrustRegion
from botorch_ext.trust_region.merit import Merit


class _Look(NamedTuple):
    u: np.ndarray
    replications: int
    gap: float


class Stopping:
    """A look that is under the tolerance only earns a check on fresh replications, and a test.

    Each test may be wrong with a smaller share of the risk, so that all together keep it.

    Attributes:
        search: Is steered to whatever keeps the bound too high.
        failed: The number of tests that have failed.
    """

    def __init__(self, run: Run, search: GlobalSearch, failed: int = 0) -> None:
        self._run, self.search, self.failed = run, search, failed
        search.steer(search.pool[:0], 0.0)
        self._risk = 1 - run.goal.confidence
        self._last: _Look | None = None
        self._due = (run.observations.replications - run.timeline.given) * (
            1 if run.goal.tolerance else SETTINGS.idle_look_growth
        )

    def is_promising(
        self, evidence: Evidence, region: TrustRegion, local: Callable[[], Merit]
    ) -> bool:
        """Look if it is time, steer the global search by what is seen, and say whether to test."""
        tolerance, limits = self._run.goal.tolerance, self._run.goal.limits
        if evidence.replications < self._due:
            return False
        risk = self._next_risk() if tolerance else self._risk
        found = self._look(evidence, region, local(), region.ellipsoid.center, risk)
        if tolerance is None:
            self._due = SETTINGS.idle_look_growth * evidence.replications
            return False
        self._due = evidence.replications * np.clip(
            math.sqrt(found.gap / tolerance), *SETTINGS.gap_look_growth
        )
        self._steer(found, tolerance)
        return found.gap <= tolerance * SETTINGS.worth_a_test[bool(limits)]

    def passes(
        self, evidence: Evidence, region: TrustRegion, local: Merit, answer: Recommendation
    ) -> bool:
        """Test whether the answer is within the tolerance."""
        goal, passes = self._run.goal, False
        assert goal.tolerance is not None
        self._due = SETTINGS.gap_look_growth[0] * evidence.replications
        if goal.accepts(answer.feasibility):
            u = evidence.cube.encode(answer.x)
            found = self._look(evidence, region, local, u, self._next_risk())
            self._steer(found, goal.tolerance)
            passes = found.gap + self._unseen(local, u, answer) <= goal.tolerance
        self.failed += not passes
        return passes

    def gap(
        self,
        evidence: Evidence,
        region: TrustRegion,
        local: Merit,
        answer: Recommendation,
        final: bool,
    ) -> float:
        """The bound at the answer, which is infinite unless that is feasible."""
        if not self._run.goal.accepts(answer.feasibility):
            return math.inf
        u = evidence.cube.encode(answer.x)
        return self._modelled(evidence, region, local, u, final) + self._unseen(local, u, answer)

    def _unseen(self, local: Merit, u: np.ndarray, answer: Recommendation) -> float:
        """What the answer may lose to an event that no model knows of, whether met there or not."""
        run, data = self._run, self._run.observations
        worst = run.sign * answer.interval[run.sign > 0]
        if not data.noisy[data.index(answer.x)]:
            return worst - run.sign * answer.mean if ((data.count > 1) & ~data.noisy).any() else 0.0
        guess = guess_at(local.objective, u)
        usual = SETTINGS.usual_sds * math.sqrt(DISCOUNT * guess.variance + guess.noise)
        return max(0.0, worst - run.sign * guess.mean - usual)

    def _modelled(
        self, evidence: Evidence, region: TrustRegion, local: Merit, u: np.ndarray, final: bool
    ) -> float:
        """The bound at `u`. Unless `final`, the last look's plus what `u` may lose on that."""
        last = self._last
        if last is not None and last.replications == evidence.replications and (last.u == u).all():
            return last.gap
        if final:
            return self._bound(evidence, region, local, u, self._risk).gap
        if last is None:
            return math.inf
        mean, variance = local.objective.against_first(np.vstack([last.u, u]))
        loss = mean[1] - mean[0] - special.ndtri(self._risk) * math.sqrt(DISCOUNT * variance[1])
        return max(0.0, last.gap + local.scale * max(0.0, float(loss)))

    def _next_risk(self) -> float:
        return risk_of_look(self.failed + 1, self._run.goal.confidence)

    def _look(
        self, evidence: Evidence, region: TrustRegion, local: Merit, u: np.ndarray, risk: float
    ) -> Bound:
        found = self._bound(evidence, region, local, u, risk)
        self._last = _Look(u, evidence.replications, found.gap)
        return found

    def _bound(
        self, evidence: Evidence, region: TrustRegion, local: Merit, u: np.ndarray, risk: float
    ) -> Bound:
        whole, pool = self.search.refitted(evidence), self.search.pool
        if not is_supported(evidence, whole, pool):
            return Bound(math.inf)
        return find_bound(evidence, region, local, whole, pool, u, risk)

    def _steer(self, found: Bound, tolerance: float) -> None:
        """Point the global search at other optima that may beat the tolerance, or the unknown."""
        if found.gap == math.inf:
            self.search.steer(found.points, 1.0)
            return
        is_over = found.regrets > tolerance
        threats = found.points[is_over & found.is_far]
        # A difference is only as well known as both its ends.
        beside = found.points[~found.is_far][: len(threats) // 2]
        self.search.steer(np.vstack([threats, beside]), len(threats) / max(1, is_over.sum()))
