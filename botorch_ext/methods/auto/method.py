"""How `auto` spends its budget: a design, rounds that grow, and a check of the answer."""

import math
from collections.abc import Generator
from functools import partial
from typing import Self

import numpy as np

from botorch_ext.checks import check_count, count_or
from botorch_ext.inference.penalties import LARGEST
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.inference.starts import no_worse_than_starts
from botorch_ext.methods.auto.answer import BestCheck, Check
from botorch_ext.methods.auto.blocks import Blocks
from botorch_ext.methods.auto.evidence import Evidence, Gatherer, output_runs
from botorch_ext.methods.auto.feasible import FeasibleCheck, is_hard_to_show
from botorch_ext.methods.auto.local import LocalSearch
from botorch_ext.methods.auto.merit import Merit
from botorch_ext.methods.auto.model import final_model
from botorch_ext.methods.auto.stopping import Stopping
from botorch_ext.methods.auto.survey import Survey, whole_view
from botorch_ext.methods.auto.trust_region import Region
from botorch_ext.methods.base import CLAIMS, Method, Plan
from botorch_ext.methods.shared.recommending import Recommender
from botorch_ext.run import Request, Run
from botorch_ext.space import distinct_rows
from botorch_ext.space.cube import Cube

MOST_VARIABLES = 1000
_HORIZON = 10_000  # a larger budget starts as this one does, so that any run can be cut short
_TOLERANT_HORIZON = 60  # for each site of a block, in a run that may well stop early
# The design of a run of `_SMALL` replications has `_DESIGN` sites in two variables, and beyond that
# the sites grow by this power. More miss fewer basins, and leave less for the search.
_SMALL, _DESIGN, _DESIGN_GROWTH = 40, 16, 0.38
_DESIGN_SHARE, _MOST_DESIGN_SHARE = 0.04, 0.2
_DESIGN_BLOCKS = 2  # times the usual sites in a block, since far sites gain less by sharing
_EXTRA_SITES = 4  # of a block, beyond one a variable: fewer leave more distinct streams
_FEWEST_ROUNDS, _MOST_EARLY_ROUNDS = 35, 250
# A round's size, as a share of all before it: while the model is what limits the search, while the
# centre moves, and while only noise does. Smaller rounds adapt sooner, and plan for longer.
_QUICK, _STEADY, _CALM = 0.025, 0.05, 0.1
_FIRST_SD = 0.2
# Within so many reaches a better site is of the same basin, so the region keeps its shape.
_SAME_BASIN, _WIDER = 4.0, 1.5
# The budget's share for replications at the answer. More narrows the interval, and less finds a
# better answer, unless shared streams have taken all the noise out of the search.
_CONFIRMATION, _FREE_CONFIRMATION = 0.09, 0.3
_LOCATING = 0.4  # is added to that share where a noisy limit is close: only fresh streams locate it
_KEPT_IF_LOST = 0.65  # of what is left when a check gets lost, after more search
_FEWEST_FRESH = 12  # replications before a test of the tolerance


class Auto(Method):
    """Each round runs a few sites on the same streams, and fits one kind of model at two scales.

    The local search draws sites from its region. The survey adds sites outside it, in proportion to
    the chance that the best point lies there, and moves the region if it does. The answer is then
    checked on fresh replications: at the end, or whenever it seems to be within the tolerance.

    Args:
        run: The run.
        design_size: The number of sites in the first design.
        replications: The replications at each site of a round. By default they grow with the run.
    """

    refuses, claims = frozenset(), CLAIMS
    asks_ahead = is_light = True
    allows_common_random_numbers = prefers_common_random_numbers = True

    def __init__(
        self, run: Run, design_size: int | None = None, replications: int | None = None
    ) -> None:
        super().__init__(run)
        d, horizon = run.dim, min(run.total, _HORIZON)
        if run.goal.tolerance is not None:
            horizon = min(horizon, _TOLERANT_HORIZON * (d + _EXTRA_SITES))
        if d > MOST_VARIABLES:
            raise ValueError(
                f'"auto" takes at most {MOST_VARIABLES:,} variables, and this space has {d:,}. Fix '
                "the others with equal bounds, or let a few variables set many."
            )
        usual = _DESIGN * (horizon / _SMALL) ** _DESIGN_GROWTH * min(d / 2, 8 / d) ** 0.25
        usual = max(min(d + 1, run.total // 4), min(usual, 0.4 * run.total))
        self.design_size = count_or("design_size", design_size, usual, minimum=2)
        run.require_budget(self.design_size + 4, "for a design and a search")
        self.replications = (
            None if replications is None else check_count("replications", replications)
        )
        self.cube, self._horizon = Cube(run.space), horizon
        self._evidence = Gatherer(run, self.cube)
        self.block_size = self.cube.dim + _EXTRA_SITES
        self._blocks = Blocks(run)
        self._local: LocalSearch | None = None
        self._stopping: Stopping | None = None
        self._check = self._new_check()
        self._usual_share = _CONFIRMATION * (4 / 3 if len(run.starts) else 1)
        self._locating_share, self._most_kept = 0.0, run.total

    def take_over(self, earlier: Self) -> None:
        """Its region and its check go on, so that a few more replications improve its answer."""
        if (stopping := earlier._stopping) is not None:
            self._local, self._check = earlier._local, earlier._check
            self._stopping = Stopping(self.run, stopping.survey, stopping.failed)
            self._usual_share, self._locating_share = earlier._usual_share, earlier._locating_share

    def batches(self) -> Plan:
        run = self.run
        if self._stopping is not None and self._is_good_enough(self._stopping):
            return "tolerance"
        yield from self._design()
        if self._stopping is None:
            survey = Survey(run, self.cube, self._evidence())
            region = self._region(self._start(survey.view), _FIRST_SD)
            self._local = LocalSearch(run, self.cube, region, survey)
            self._stopping = Stopping(run, survey)
        while (reason := (yield from self._search(self._stopping))) != "deterministic":
            if reason is None:
                yield from self._confirm(run.remaining)
                self._most_kept = math.floor(_KEPT_IF_LOST * run.remaining)  # it must have got lost
            elif (yield from self._test(self._stopping)):
                return "tolerance"
        return reason

    def recommend(self, final: bool) -> Recommendation:
        run, evidence, answer = self.run, self._evidence(), self._answer()
        if self._stopping is not None:
            answer = answer._replace(gap=self._stopping.gap(evidence, self._view(), answer, final))
        return answer._replace(model=partial(final_model, run, evidence))

    def _answer(self) -> Recommendation:
        if self.run.is_deterministic:
            return Recommender(self.run).recommend(final=True)
        return no_worse_than_starts(self.run, self._check.answer(self._evidence(), self._view()))

    def _view(self) -> Merit:
        """The closest that there is."""
        evidence = self._evidence()
        return whole_view(evidence) if self._local is None else self._local.view(evidence)

    def _new_check(self) -> Check:
        return FeasibleCheck(self.run) if self.run.goal.limits else BestCheck(self.run)

    @property
    def _share(self) -> float:
        """Of the replications, for the check of the answer."""
        return 0.0 if self.run.is_deterministic else self._usual_share + self._locating_share

    @property
    def _kept(self) -> int:
        """The replications for the last check."""
        return min(math.ceil(self._share * self.run.total), self._most_kept)

    def _design(self) -> Plan:
        run, horizon = self.run, self._horizon
        count = min(
            _MOST_DESIGN_SHARE * horizon / self.design_size,
            max(2, _DESIGN_SHARE * horizon / self.design_size),
        )
        count = 1 if run.is_deterministic else max(1, int(count))
        if (missing := self.design_size - run.sites) > 0:
            X = run.space.sample(missing, run.rng)
            # Second replications show whether there is any noise, even if few can be spared.
            paired = X[: max(0, min(3, run.remaining - len(X) - 2))] if count == 1 else X[:0]
            yield self._blocks.fresh(X, count, _DESIGN_BLOCKS * self.block_size)
            if len(paired) and not run.is_noisy:
                yield self._blocks.fresh(paired[run.viable(paired)], 1, together=1)
        while run.sites < 2 and len(X := run.space.sample(64, run.rng)) > run.sites:
            # There is nothing to model yet: results are pending, or replications have failed.
            yield self._blocks.fresh(
                X[run.viable(X)][: max(2, run.batch_size)], min(2, count), together=1
            )
        return None

    def _start(self, view: Merit) -> np.ndarray:
        """The best site by the view, or a starting point whose own outputs look no worse."""
        run, data = self.run, self.run.observations
        U = view.sites if len(view.sites) else self.cube.encode(data.X[run.observed()])
        rows = np.intersect1d(data.rows(run.starts), run.observed())
        own = np.column_stack([one.sign * one.observations.mean[rows] for one in output_runs(run)])
        merit = np.r_[view.of_outputs(own.clip(-LARGEST, LARGEST)), view.mean(U)]
        return np.vstack([self.cube.encode(data.X[rows]), U])[merit.argmin()]

    def _region(self, centre: np.ndarray, sd: float) -> Region:
        """A region of this width in a plain box, and in proportion where constraints cut that."""
        covariance = self.cube.widened(np.diag(12 * (sd * self.cube.sd) ** 2), centre)
        return Region.ball(centre, np.sqrt(covariance.diagonal()))

    def _search(self, stopping: Stopping) -> Plan:
        """Run rounds until only the check is left, or return a reason to leave off before that."""
        run, survey, owed, count, rounds = self.run, stopping.survey, 0.0, 1, 0
        sites = int(np.clip((1 - _CONFIRMATION) * run.total // _FEWEST_ROUNDS, 1, self.block_size))
        filled = self.block_size
        while (left := run.remaining - self._kept) > 0:
            self._check = self._new_check()
            evidence, rounds = self._evidence(), rounds + 1
            is_last = left <= max(1, run.total // 100)
            local = self._follow(survey, evidence)
            local.step(
                evidence,
                count,
                min(1.0, sites / self.block_size) * (not survey.leads and not local.is_settled),
            )
            self._set_shares(local)
            if filled >= self.block_size or is_last:
                self._blocks.begin()
                filled = 0
                count = self._replications(local, rounds)
                # A little is held back, to try the last centre before it can become the answer.
                count = max(1, min(count, (left - run.total // 100 * (not is_last)) // sites))
            n = max(1, min(max(sites, math.ceil(run.batch_size / count)), left // count))
            owed += n * (1 if local.is_settled else survey.share) * (not is_last)
            far = min(int(owed), n - (n > 2))
            U = np.vstack([local.candidates(evidence, n), survey.picks(evidence, far, count)])
            X, owed, filled = self._unused(U, far, n), owed - far, filled + n
            if run.is_deterministic and not run.pending and self._has_ended(local, len(X)):
                return "deterministic"
            if self._awaits_variation():  # there is no noise to cancel, and more streams see more
                yield self._blocks.fresh(X, count, together=1)
            elif len(X) or run.pending:
                yield self._blocks.shared(X, count)
            if stopping.is_promising(self._evidence(), self._view()):
                return "promising"
        return None

    def _follow(self, survey: Survey, evidence: Evidence) -> LocalSearch:
        """The local search, moved to a better basin if the survey has found one."""
        local = self._local
        assert local is not None
        if survey.is_due(evidence):
            better = survey.look(evidence, local.region, local.last_view)
            if better is not None and (far := float(local.region.distance(better))) < _SAME_BASIN:
                local.region = Region(better, local.region.shape * min(_WIDER, far))
            elif better is not None:
                spacing = self.design_size ** (-1 / self.cube.dim)
                sd = max(
                    min(_FIRST_SD, spacing / 2),
                    math.sqrt(np.square(local.region.sd / self.cube.sd).mean() / 12),
                )
                self._local = LocalSearch(self.run, self.cube, self._region(better, sd), survey)
        assert self._local is not None
        return self._local

    def _set_shares(self, local: LocalSearch) -> None:
        run, view = self.run, local.last_view
        if local.report.noise < 1e-6 * view.noise.common:
            self._usual_share = _FREE_CONFIRMATION
        usual = self._usual_share * (run.total - run.remaining * (run.goal.tolerance is not None))
        self._locating_share = _LOCATING * (
            view.is_on_a_noisy_limit(local.region.centre) or is_hard_to_show(run, view, usual)
        )

    def _replications(self, local: LocalSearch, rounds: int) -> int:
        """The replications at each site of the next block."""
        run, report = self.run, local.report
        if self.replications is not None or run.is_deterministic:
            return self.replications or 1
        done = run.total - run.remaining
        error = report.noise * self.block_size / max(_STEADY * done, 2 * self.block_size)
        is_quiet = report.noise < 0.05 * report.signal
        if local.is_settled or (not is_quiet and report.step < 0.3 and report.doubt < 0.7 * error):
            growth = _CALM
        else:
            growth = _QUICK if is_quiet or report.doubt > error else _STEADY
        size = max(growth * done, self._horizon / _MOST_EARLY_ROUNDS)
        # Only repeats tell noise from roughness, but where there is little they can be rare.
        is_stated = not np.isnan(run.observations.stated).all()
        single = (
            is_stated
            or (is_quiet and rounds % 3 and not self._awaits_variation())
            or run.total < 40 * self.block_size
        )
        return max(1 if single else 2, round(size / self.block_size))

    def _awaits_variation(self) -> bool:
        """Whether the simulator is random, although no repeat has shown it."""
        return bool(self.run.drew and not self.run.declared and not self.run.is_noisy)

    def _unused(self, U: np.ndarray, far: int, n: int) -> np.ndarray:
        """`n` sites that would give news: the last `far` of `U`, and else the first."""
        run = self.run
        X = distinct_rows(self.cube.decode(np.roll(U, far, axis=0)))
        is_new = [
            x not in self._blocks and not (run.is_deterministic and run.count_at(x)) for x in X
        ]
        return X[is_new][:n]

    def _has_ended(self, local: LocalSearch, new_sites: int) -> bool:
        """Whether a deterministic run has settled, and has looked far enough elsewhere."""
        run = self.run
        enough = len(run.observations) >= min(4 * self.design_size, run.space.box_size)
        return (enough and local.is_settled) or not (
            new_sites or len(run.unvisited(run.space.sample(256, run.rng)))
        )

    def _confirm(self, replications: int) -> Plan:
        """Spend so many `replications` on the check of the answer, unless it gets lost."""
        run, end = self.run, self.run.remaining - replications
        part = max(math.ceil(replications / self._check.parts), run.batch_size)
        while (left := run.remaining - max(0, end)) > 0:
            X = self._check.next_sites(self._evidence(), self._view(), part, left)
            if self._check.is_lost and left > _CONFIRMATION * (run.total - end):
                break
            yield self._blocks.fresh(X, min(part, left), together=2)
        return None

    def _test(self, stopping: Stopping) -> Generator[list[Request], None, bool]:
        """Check the answer as if the run were ending, and say whether it meets the tolerance."""
        run, share = self.run, self._share
        if share:
            size = share / (1 - share) * (run.total - run.remaining)
            yield from self._confirm(max(_FEWEST_FRESH, math.ceil(size)))
        while run.pending:
            yield []
        return stopping.passes(self._evidence(), self._view(), self._answer())

    def _is_good_enough(self, stopping: Stopping) -> bool:
        """Whether an answer that was checked under other terms meets the tolerance as it stands."""
        if (tolerance := self.run.goal.tolerance) is None:
            return False
        found = self._evidence(), self._view(), (answer := self._answer())
        is_checked = answer.chosen_after is not None or self.run.is_deterministic
        return is_checked and stopping.gap(*found, True) <= tolerance and stopping.passes(*found)
