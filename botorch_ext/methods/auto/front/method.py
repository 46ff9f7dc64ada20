"""How `auto` spends its budget on a trade-off: a design, rounds along the front, and a check."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import special

from botorch_ext.checks import check_count
from botorch_ext.inference import front
from botorch_ext.inference.estimates import DISCOUNT
from botorch_ext.inference.evidence import Gatherer
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.methods.auto.blocks import Blocks
from botorch_ext.methods.auto.design import Design
from botorch_ext.methods.auto.front.evolution import evolve
from botorch_ext.methods.auto.front.outlook import Candidates, Outlook
from botorch_ext.methods.auto.front.search import FrontSearch
from botorch_ext.methods.auto.global_search import fit_whole
from botorch_ext.methods.auto.options import check_kernel_maker
from botorch_ext.methods.base import Method, Plan
from botorch_ext.objectives.hypervolume import Box, choose
from botorch_ext.run import Request, Run
from botorch_ext.settings import SETTINGS
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region import TrustRegion


class TradeOff(Method):
    """Searches along the front, fixes the points to report, and measures those afresh.

    `Auto` describes the options.
    """

    asks_ahead = True

    def __init__(
        self,
        run: Run,
        design_size: int | None = None,
        replications: int | None = None,
        criterion: None = None,
        covar_module: Callable[[int], Any] | None = None,
    ) -> None:
        super().__init__(run)
        if criterion is not None:
            raise ValueError(
                "The option `criterion` is for one objective. Leave it out, or use the criterion "
                "in a loop of your own, as the manual's page on trade-offs shows."
            )
        self._design = Design(run, design_size)
        self._replications = (
            None if replications is None else check_count("replications", replications)
        )
        self._space = TrustRegion(run.space).to(run.device)
        cube = self._space.cube
        self._evidence = Gatherer(run, cube, check_kernel_maker(covar_module, cube.dim))
        self._blocks = Blocks(run, cube.dim)
        self._search: FrontSearch | None = None
        self._chosen: list[front.Chosen] = []

    def take_over(self, earlier: Self) -> None:
        """Its search goes on. So does its check, if too little has been added for a new one."""
        self._search, self._chosen = earlier._search, earlier._chosen

    def batches(self) -> Plan:
        run, blocks, cube = self.run, self._blocks, self._space.cube
        yield from self._design.batches(blocks)
        search = self._search = self._search or FrontSearch(self._evidence(), self._space)
        while (left := run.remaining - self._kept) > 0:
            self._chosen = []
            search.update(self._evidence())
            n, count = self._round(left)
            blocks.begin()
            X = cube.decode(search.picks(self._evidence(), n, run.is_deterministic))
            if not len(X := blocks.unused(X, n)) and run.is_deterministic:
                X = run.unvisited(run.space.sample(256, run.rng))[:n]
                if not len(X) and not run.pending:
                    return "deterministic"
            if self._replications is None and not run.is_deterministic:
                count = count * n // max(1, len(X))  # a small space has few sites to spend on
            yield blocks.shared(X, count)
        while run.remaining:
            self._chosen = front.still_sound(run, self._chosen) or self._choose(search)
            yield self._check()
        return None

    def recommend(self, final: bool) -> Recommendation:
        run, evidence = self.run, self._evidence()
        if run.is_deterministic:
            return front.recommendation(run, front.by_sample(run))
        if checked := front.checked(run, self._chosen):
            return front.recommendation(run, checked)
        if (search := self._search) is None:
            merit = fit_whole(evidence, self._space)
        else:
            merit = search.refitted(evidence) if final else search.merit
        sites = distinct_rows(merit.objective.X[evidence.is_usable(merit)])
        sites = sites if len(sites) else run.observations.X[run.observed()]
        U = self._space.cube.encode(sites)
        safety = math.sqrt(DISCOUNT) * special.ndtri((1 + run.goal.confidence) / 2)
        outlook = Outlook(evidence, merit, U if search is None else search.leaders.U, 0, safety)
        best = outlook(U, SETTINGS.front_caution).front()
        best = _distinct(outlook, best, outlook.box(best), run.goal.size)[0]
        X = sites[(best.U[:, None] == U).all(-1).argmax(-1)]
        return front.recommendation(run, front.unchecked(evidence, merit, X))

    @property
    def _kept(self) -> int:
        """The replications for the check."""
        run = self.run
        if run.is_deterministic:
            return 0
        usual, most = SETTINGS.front_check_shares
        wanted = run.goal.size * max(SETTINGS.fewest_own, 2 * run.fewest)
        share = most if run.goal.limits else min(most, max(usual, wanted / run.budget))
        return math.ceil(share * run.budget)

    def _round(self, left: int) -> tuple[int, int]:
        """The number of sites in the next round, and the replications at each."""
        run, sites = self.run, max(self._blocks.size, SETTINGS.front_sites)
        first, growth = SETTINGS.front_round
        spent, horizon = run.budget - run.remaining, min(run.budget, SETTINGS.horizon * run.grain)
        size = max(first * horizon, growth * spent)
        sites = int(np.clip(run.worth // SETTINGS.fewest_rounds, 2, sites))
        count = max(round(size / sites), 1 + (not SETTINGS.is_scarce(run.worth, run.dim)))
        count = self._replications or (1 if run.is_deterministic else max(count, run.grain))
        count = min(count, max(run.fewest, left // sites))
        sites = max(sites, math.ceil(run.batch_size / count), run.is_deterministic * int(size))
        return max(1, min(sites, left // count)), count

    def _choose(self, search: FrontSearch) -> list[front.Chosen]:
        """Fix the points to report.

        More of them cover the front better. Fewer get more replications each, and so can be shown
        feasible closer to a limit.
        """
        run, evidence = self.run, self._evidence()
        search.update(evidence)
        each = 1 if (run.observations.stated >= 0).all() else max(SETTINGS.fewest_own, run.fewest)
        size = int(np.clip(run.remaining // each, 1, run.goal.size))
        options: list[tuple[Candidates, float]] = []
        while size and (len(options) < 2 or _rank(options[-1]) >= _rank(options[-2])):
            room = run.remaining // size, SETTINGS.limit_caution
            outlook = Outlook(evidence, search.merit, search.leaders.U, *room)
            U = np.vstack([search.front.U, search.merit.U[evidence.is_usable(search.merit)]])
            best, box = evolve(outlook, U, SETTINGS.last_generations, SETTINGS.front_caution)
            options.append(_distinct(outlook, best, search.box if run.goal.limits else box, size))
            size = size // 2 if run.goal.limits else 0
        best, data = max(options, key=_rank)[0], run.observations.plain
        is_changing = outlook.leads(best.U).max((1, 2)) > SETTINGS.sure_change
        return [
            front.Chosen(x, len(data.parts(x)), expected, is_changing)
            for x, expected in zip(self._space.cube.decode(best.U), best.F, strict=True)
        ]

    def _check(self) -> list[Request]:
        """Share out all that is left among the chosen points, on the same fresh streams."""
        run, X = self.run, np.array([one.x for one in self._chosen])
        self._blocks.begin()
        if run.remaining < len(X):
            return self._blocks.shared(X[: run.remaining], 1)
        return self._blocks.shared(X, run.remaining // len(X))


def _distinct(outlook: Outlook, best: Candidates, box: Box, size: int) -> tuple[Candidates, float]:
    """Up to `size` points that the data tell apart and that dominate the most, and how much."""
    reaches = box.reaches(best.F, SETTINGS.last_directions)
    beats = outlook.leads(best.U).max(0) > special.ndtri(outlook.evidence.run.goal.confidence)
    rows = choose(reaches, size, beats & beats.T, passes=SETTINGS.choice_passes) or [0]
    return best.take(rows), float(reaches[rows].max(0).mean())


def _rank(option: tuple[Candidates, float]) -> tuple[float, float]:
    return -float(option[0].violation.min()), option[1]
