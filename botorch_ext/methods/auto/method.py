"""How `auto` spends its budget: a design, rounds that grow, and a check of the answer."""

import math
from functools import partial

import numpy as np

from botorch_ext.checks import check_count, count_or
from botorch_ext.methods.auto.evidence import Evidence
from botorch_ext.methods.auto.local import LocalSearch
from botorch_ext.methods.auto.model import final_model
from botorch_ext.methods.auto.survey import Survey, whole_view
from botorch_ext.observations import BLOCK, site_key
from botorch_ext.search import estimates
from botorch_ext.search.cells import CellTable
from botorch_ext.search.confirmation import Choice
from botorch_ext.search.cube import Cube
from botorch_ext.search.estimates import Guess
from botorch_ext.search.method import CLAIMS, Method, Plan, Recommendation
from botorch_ext.search.run import Request, Run, SharedBatch, requests
from botorch_ext.search.trust_region import Region
from botorch_ext.space import distinct_rows

MOST_VARIABLES = 1000
_HORIZON = 10_000  # a larger budget starts as this one does, so that any run can be cut short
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
_CLEARLY, _FEWEST_OWN = 4.0, 5  # standard errors, and replications, that overrule the model
_FIRST_SD = 0.2
# The budget's share for replications at the answer. More narrows the interval, and less finds a
# better answer, unless shared streams have taken all the noise out of the search.
_CONFIRMATION, _FREE_CONFIRMATION = 0.09, 0.3


class Auto(Method):
    """Each round runs a few sites on the same streams, and fits one kind of model at two scales.

    The local search draws sites from its region. The survey adds sites outside it, in proportion to
    the chance that the best point lies there, and moves the region if it does.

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
        self.cube, self._table = Cube(run.space), CellTable(run)
        self.block_size = self.cube.dim + _EXTRA_SITES
        data = run.observations
        self._block = max((data.streams(x).max(initial=0) // BLOCK for x in data.X), default=0)
        self._in_block: set[bytes] = set()
        self._local: LocalSearch | None = None
        self._choice: Choice | None = None
        self._gathered: Evidence | None = None
        self._reserve = math.ceil(_CONFIRMATION * run.total) * (4 if len(run.starts) else 3) // 3

    def batches(self) -> Plan:
        run = self.run
        yield from self._design()
        survey = Survey(run, self.cube, self._evidence())
        self._local = LocalSearch(
            run, self.cube, self._region(self._start(survey), _FIRST_SD), survey
        )
        if (yield from self._search(survey)):
            return "deterministic"
        while True:
            yield self._confirm()

    def recommend(self, final: bool) -> Recommendation:
        run, data, choice = self.run, self.run.observations, self._choice
        if run.is_deterministic:
            answer = estimates.by_sample(run, run.best_observed())
        elif choice is not None and len(fresh := choice.fresh(run)) and not choice.disappoints(run):
            row = data.index(choice.x)
            assert row is not None
            answer = estimates.by_fresh(run, row, choice.guess, fresh)
        else:
            answer = estimates.by_model(run, *self._best_site())
        return answer._replace(model=partial(final_model, run, self._evidence()))

    def _design(self) -> Plan:
        run, horizon = self.run, min(self.run.total, _HORIZON)
        count = min(
            _MOST_DESIGN_SHARE * horizon / self.design_size,
            max(2, _DESIGN_SHARE * horizon / self.design_size),
        )
        count = 1 if run.is_deterministic else max(1, int(count))
        if (missing := self.design_size - run.sites) > 0:
            X = run.space.sample(missing, run.rng)
            # Second replications show whether there is any noise, even if few can be spared.
            paired = X[: max(0, min(3, run.remaining - len(X) - 2))] if count == 1 else X[:0]
            yield self._on_fresh_streams(X, count, _DESIGN_BLOCKS * self.block_size)
            if len(paired) and not run.observations.noisy.any():
                yield self._on_fresh_streams(paired[run.viable(paired)], 1, together=1)
        while run.sites < 2 and len(X := run.space.sample(64, run.rng)) > run.sites:
            # There is nothing to model yet: results are pending, or replications have failed.
            yield self._on_fresh_streams(
                X[run.viable(X)][: max(2, run.batch_size)], min(2, count), together=1
            )
        return None

    def _start(self, survey: Survey) -> np.ndarray:
        """The best site by the survey, or a starting point whose own outputs look no worse."""
        run, view, data = self.run, survey.view, self.run.observations
        U = view.sites if len(view.sites) else self.cube.encode(data.X[run.observed()])
        mean = view.shift + view.scale * view.mean(U)
        rows = (
            [row for row in run.observed() if (data.X[row] == run.starts).all(-1).any()]
            if len(run.starts)
            else []
        )
        U = np.vstack([self.cube.encode(data.X[rows]), U])
        return U[np.r_[run.sign * data.mean[rows], mean].argmin()]

    def _region(self, centre: np.ndarray, sd: float) -> Region:
        """A region of this width in a plain box, and in proportion where constraints cut that."""
        covariance = self.cube.widened(np.diag(12 * (sd * self.cube.sd) ** 2), centre)
        return Region.ball(centre, np.sqrt(covariance.diagonal()))

    def _search(self, survey: Survey) -> Plan:
        """Run rounds until only the confirmation is left. Return a reason if none is needed."""
        run, owed, count, rounds = self.run, 0.0, 1, 0
        sites = int(np.clip((run.total - self._reserve) // _FEWEST_ROUNDS, 1, self.block_size))
        self._in_block, filled = set(), self.block_size
        while (left := run.remaining - self._reserve * (not run.is_deterministic)) > 0:
            evidence, rounds = self._evidence(), rounds + 1
            is_last = left <= max(1, run.total // 100)
            local = self._follow(survey, evidence)
            local.step(
                evidence,
                count,
                min(1.0, sites / self.block_size) * (not survey.leads and not local.is_settled),
            )
            if filled >= self.block_size or is_last:
                self._block, self._in_block, filled = self._block + 1, set(), 0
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
                yield self._on_fresh_streams(X, count, together=1)
            elif len(X) or run.pending:
                yield self._batch(X, count, np.full(len(X), self._block))
        return None

    def _follow(self, survey: Survey, evidence: Evidence) -> LocalSearch:
        """The local search, moved to a better basin if the survey has found one."""
        local = self._local
        assert local is not None
        if survey.is_due(evidence):
            better = survey.look(evidence, local.region)
            if better is not None:
                spacing = self.design_size ** (-1 / self.cube.dim)
                sd = max(
                    min(_FIRST_SD, spacing / 2),
                    math.sqrt(np.square(local.region.sd / self.cube.sd).mean() / 12),
                )
                self._local = LocalSearch(self.run, self.cube, self._region(better, sd), survey)
        assert self._local is not None
        return self._local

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
        if report.noise < 1e-6 * local.common_noise:
            self._reserve = math.ceil(_FREE_CONFIRMATION * run.total)
        size = max(growth * done, min(run.total, _HORIZON) / _MOST_EARLY_ROUNDS)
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
        return bool(
            self.run.drew and not self.run.declared and not self.run.observations.noisy.any()
        )

    def _unused(self, U: np.ndarray, far: int, n: int) -> np.ndarray:
        """`n` sites that would give news: the last `far` of `U`, and else the first."""
        run = self.run
        X = distinct_rows(self.cube.decode(np.roll(U, far, axis=0)))
        is_new = [
            site_key(x) not in self._in_block and not (run.is_deterministic and run.count_at(x))
            for x in X
        ]
        return X[is_new][:n]

    def _has_ended(self, local: LocalSearch, new_sites: int) -> bool:
        """Whether a deterministic run has settled, and has looked far enough elsewhere."""
        run = self.run
        enough = len(run.observations) >= min(4 * self.design_size, run.space.box_size)
        return (enough and local.is_settled) or not (
            new_sites or len(run.unvisited(run.space.sample(256, run.rng)))
        )

    def _confirm(self) -> list[Request]:
        """Fix the answer, and spend the rest on replications that had no part in choosing it."""
        run = self.run
        if self._choice is None or self._choice.disappoints(run):
            row, guess = self._best_site()
            self._choice = Choice(run.observations.X[row], guess, run.observations.count[row])
        # In parts, so that a choice which disappoints can be replaced.
        part = max(math.ceil(self._reserve / 3), run.batch_size)
        X = self._choice.x[None]
        if not len(self._choice.fresh(run)) and run.remaining >= 2.5 * part > 2.5 * _FEWEST_OWN:
            # On the same streams as the start, so that the improvement is measured closely.
            X = distinct_rows(np.vstack([X, run.starts[:1]]))
        return self._on_fresh_streams(X, part, together=2)

    def _best_site(self) -> tuple[int, Guess]:
        """The best site by the closest view, unless another's own outputs are clearly better."""
        run, data, evidence = self.run, self.run.observations, self._evidence()
        view = (
            whole_view(run, self.cube, evidence)
            if self._local is None
            else self._local.view(evidence)
        )
        distance = 0 if view.is_whole else view.region.distance(view.U)
        distance = np.where(view.is_usable, distance, np.inf)
        if np.isinf(distance).all():
            return self._by_own_outputs(run.best_observed(), view.guess(view.U[0]).noise)
        mean = np.where(distance <= max(2, distance.min()), view.mean(view.U), np.inf)
        if self._choice is not None and self._choice.disappoints(run) and len(set(mean)) > 2:
            mean[view.cells.row == data.index(self._choice.x)] = np.inf
        guess = view.guess(view.U[mean.argmin()])
        error = np.fmax(data.variance, guess.noise) / data.count.clip(1)
        lead = run.sign * (guess.mean - data.mean) - _CLEARLY * np.sqrt(error + guess.variance)
        lead = np.where(evidence.is_bad | ~run.inside | (data.count < _FEWEST_OWN), 0, lead)
        if lead[row := int(lead.argmax())] > 0:
            return self._by_own_outputs(row, guess.noise)
        return view.cells.row[mean.argmin()], guess

    def _by_own_outputs(self, row: int, least_noise: float) -> tuple[int, Guess]:
        data = self.run.observations
        noise = float(np.fmax(data.variance[row], least_noise))
        return row, Guess(data.mean[row], noise / data.count[row], noise)

    def _evidence(self) -> Evidence:
        if (
            self._gathered is None
            or self._gathered.replications != self.run.observations.replications
        ):
            self._gathered = Evidence.gather(self.run, self.cube, self._table)
        return self._gathered

    def _on_fresh_streams(self, X: np.ndarray, replications: int, together: int) -> list[Request]:
        """Requests in new blocks of about so many sites `together`."""
        blocks = self._block + 1 + np.arange(len(X)) % max(1, len(X) // together)
        self._block = blocks.max(initial=self._block)
        return self._batch(X, replications, blocks)

    def _batch(self, X: np.ndarray, replications: int, blocks: np.ndarray) -> list[Request]:
        self._in_block.update(map(site_key, X))
        batch = requests(X, replications)
        return SharedBatch(batch, blocks) if self.run.shares_blocks else batch
