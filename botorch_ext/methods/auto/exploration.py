"""The search for other basins, once the leading region has little left to gain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from botorch_ext.inference import coverage
from botorch_ext.inference.evidence import Evidence
from botorch_ext.methods.auto import leads
from botorch_ext.methods.auto.blocks import Blocks
from botorch_ext.methods.auto.contests import Contests, Errand
from botorch_ext.methods.auto.global_search import GlobalSearch
from botorch_ext.methods.auto.optima import Optima
from botorch_ext.methods.auto.track import Track
from botorch_ext.observations import site_key
from botorch_ext.run import Request
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region import TrustRegion


class Start(NamedTuple):
    """A point of the unit cube that leads to no known optimum, and how widely to search there."""

    u: np.ndarray
    sd: float


class Exploration:
    """Looks for hills between good sites and the known optima, and searches behind them.

    A response with one basin costs it a few probes. Once it has reason to expect more basins, it
    takes most of the budget: surveys of single sites give starts, each start gets a region of its
    own on the run's shared data, and each new optimum races the leader.

    Args:
        leader: The first track.
        search: Has the models of the whole space.

    Attributes:
        optima: Those that have been found.
        starts: The number of starts whose optimum is known. A probe that has no site worth trying
            counts as one.
        spent: The replications that it has asked for.
    """

    def __init__(self, leader: Track, search: GlobalSearch) -> None:
        self._search, self._run, self._cube = search, search.run, search.cube
        self.optima = Optima(self._run, leader)
        self.starts, self.spent, self._design = 1, 0, self._run.spent
        self._space = search.space
        self._open: list[Start] = []
        self._probed: set[bytes] = set()
        self._surveyed = list(range(len(self._run.observations)))
        self._surveys, self._is_well, self._lacks_leads = 0, False, False

    def attach(self, blocks: Blocks, evidence: Callable[[], Evidence], count: int | None) -> None:
        """Go on with these streams, this evidence, and the user's replications a site, if any."""
        self._blocks, self._evidence, self._replications = blocks, evidence, count
        self._errand: Errand[None] | None = None
        self._awaited: list[bytes] = []
        self._has_ended, self._began, self._turn_began = False, -1, math.inf

    def next_batch(self, left: int, is_wanted: bool) -> list[Request] | None:
        """Its next requests, unless it is the leader's turn.

        Args:
            left: The replications that the search has left.
            is_wanted: Whether only doubt about other basins keeps the run from stopping.
        """
        run, self._left = self._run, left
        is_wanted &= self.is_unfinished
        if any(key in run.pending for key in self._awaited):
            return None
        leader, so_far = self.leader, run.budget - run.remaining
        while True:
            if self._errand is None:
                # The leader has a round if it is new, after an idle errand, and now and then.
                is_over = so_far > SETTINGS.look_growth * self._turn_began
                if self.leader is not leader or self._began == self.spent or is_over:
                    self._began, self._turn_began = -1, math.inf
                    return None
                self._errand, self._began = self._next_errand(is_wanted), self.spent
                self._turn_began = min(self._turn_began, so_far)
                continue
            batch = next(self._errand, None)
            cost = sum(request.replications for request in batch or ())
            if cost > left - SETTINGS.last_round * run.budget:
                self._errand, self._has_ended = None, True
            elif batch is None:
                self._errand = None
            elif cost:
                self.spent += cost
                self._awaited = [site_key(request.x) for request in batch]
                return batch

    @property
    def leader(self) -> Track:
        return self.optima.leader

    @property
    def is_busy(self) -> bool:
        """Whether it is in the middle of an errand, which brings the leader no news."""
        return self._errand is not None

    @property
    def unseen_share(self) -> float:
        """The share of starts that would find a new optimum (Boender and Rinnooy Kan, 1987)."""
        found, n = len(self.optima), self.starts
        return min(1.0, found * (found + 1) / max(1, n * (n - 1)))

    def doubt(self) -> str | None:
        """Why a better basin may well be unseen, and the cure, if it may."""
        if self._open:
            return coverage.UNSEARCHED
        if len(self._untuned()):
            return coverage.UNTUNED
        if self.optima.rivals and self.unseen_share > SETTINGS.unseen_shares[1]:
            return coverage.MANY_OPTIMA.format(len(self.optima))
        return None

    @property
    def is_unfinished(self) -> bool:
        """Whether it may go on, and has yet to take a first look or expects more basins."""
        is_due = not self._probed or self._expects_more
        return self._can_explore and not self._has_ended and is_due

    @property
    def _expects_more(self) -> bool:
        is_rich = bool(self.optima.rivals) and self.unseen_share > SETTINGS.unseen_shares[0]
        return bool(is_rich or self._open or self._is_well or len(self._untuned()))

    @property
    def _can_explore(self) -> bool:
        run = self._run
        is_scarce = SETTINGS.is_scarce(run.budget, self._cube.dim)
        is_barred = is_scarce or run.awaits_variation or run.goal.scope == "local"
        return bool(self._cube.is_ordered.any() and not is_barred)

    def _next_errand(self, is_wanted: bool) -> Errand[None] | None:
        run, region = self._run, self.leader.region
        if not self._can_explore or self._has_ended or self.leader.previous is None:
            return None
        if self._left < SETTINGS.polish_shares[region.is_settled] * run.budget:
            self._has_ended = True
            return self.optima.last_race(self._contests(), self._count(), self._left // 4)
        others = run.budget - run.remaining - self.spent
        is_resting = region.progress.drift < SETTINGS.resting_drift
        due = SETTINGS.exploration_starts[not is_resting] * min(run.budget, SETTINGS.horizon)
        if not (is_wanted or region.is_settled or self._probed or others - self._design >= due):
            return None
        if is_wanted or (region.is_settled and (self.is_unfinished or not run.is_deterministic)):
            return self._explore()
        return self._explore() if self.spent < self._ratio * others else None

    @property
    def _ratio(self) -> float:
        """What it may spend for each replication that the rest of the search has had."""
        usual, each, most = SETTINGS.exploration_ratios
        if self._is_well or len(self._untuned()):
            return most
        if self._expects_more:  # one rival may be just the far end of a curved valley
            return min(most, each * max(1, len(self.optima.rivals)) ** 2)
        return usual * (self.unseen_share > SETTINGS.unseen_shares[0])

    def _explore(self) -> Errand[None]:
        """One step: a search from a start if there is one, and otherwise a look for starts."""
        evidence, whole, pool = self._evidence(), self._search.merit, self._search.pool
        if len(untuned := self._untuned()) and self._probed:
            yield from self._excursion(Start(untuned[0], SETTINGS.first_sd))
        elif self._open:
            yield from self._excursion(self._open[0])
        else:
            depth = self._run.sign * self.leader.guess().mean
            self._is_well = coverage.may_hide_wells(evidence, whole, pool, depth)
            is_idle = self.leader.region.is_settled and self._probed
            is_rich = len(self.optima) >= SETTINGS.rippled_optima or self._lacks_leads
            if (self.optima.rivals and is_rich) or self._is_well or is_idle:
                yield from self._survey()
            yield from self._probe()

    def _survey(self) -> Errand[None]:
        """Single sites over the space, or over a window around the leader and then its trend."""
        run, windows = self._run, SETTINGS.survey_windows
        sd = windows[self._surveys % len(windows)] if self.optima.rivals else None
        self._surveys += 1
        count = self._count()
        n = min(SETTINGS.survey_sites * self._blocks.size, self._left // (4 * count))
        window = self._space if sd is None else self._region_at(Start(self.leader.center, sd))
        X = run.unvisited(window.sample(max(2, n, run.batch_size), run.rng).cpu().numpy())
        yield self._blocks.fresh(X, count, self._blocks.size)
        self._surveyed += [row for x in X if (row := run.observations.index(x)) is not None]
        if len(self.optima) >= SETTINGS.rippled_optima:
            self._open += self._trend(sd or SETTINGS.widest_sd)

    def _trend(self, sd: float) -> list[Start]:
        """The bottom of the surveys' trend, where ripples are as good as noise."""
        evidence, cube, optima = self._evidence(), self._cube, self.optima.points
        rows = np.array(self._surveyed)
        rows = rows[leads.nearest(cube, evidence.sites[rows], optima[:1])[1] < np.inf]
        losses = leads.site_losses(evidence, self._search.merit)[rows]
        u = leads.trend_bottom(evidence.sites[rows], losses, optima[0], sd)
        u = cube.admit(np.where(cube.is_ordered, u, optima[0])[None], optima[0])[0]
        spacing = leads.nearest(cube, optima[1:], optima[:1])[1].min()
        spacing = min(spacing, sd * math.sqrt(cube.dim))
        if leads.nearest(cube, u[None], optima)[1][0] < 0.3 * spacing:
            return []
        return [Start(u, spacing / (4 * math.sqrt(cube.dim)))]

    def _probe(self) -> Errand[None]:
        """Test the most promising sites for a hill on the way to the nearest known optimum."""
        evidence, cube, optima = self._evidence(), self._cube, self.optima.points
        sites, losses = evidence.sites, leads.site_losses(evidence, self._search.merit)
        which, distances = leads.nearest(cube, sites, optima)
        for track in self.optima.tracks:
            losses[track.region.ellipsoid.radius(sites) < 1] = np.inf
        losses[[site.tobytes() in self._probed for site in sites]] = np.inf
        losses[losses > np.quantile(losses[self._surveyed], 0.5, method="lower")] = np.inf
        rows = leads.low_and_far(losses, distances)[: SETTINGS.probes]
        self._probed |= {site.tobytes() for site in [optima[0], *sites[rows]]}
        self.starts += SETTINGS.probes - len(rows)
        self._lacks_leads = len(rows) < SETTINGS.probes
        if not len(rows):
            return
        rows = rows[np.argsort(losses[rows], kind="stable")]
        hills = yield from self._contests().hills(sites[rows], optima[which[rows]], self._count())
        self.starts += int((hills == 0).sum())
        sds = SETTINGS.start_reach * hills * distances[rows] / self.leader.region.ellipsoid.unit
        found = [Start(u, sd) for u, sd in zip(sites[rows], sds, strict=True) if sd > 0]
        self._open += found[: SETTINGS.excursions]
        self._probed |= {site.tobytes() for site in self._evidence().sites[len(sites) :]}

    def _excursion(self, start: Start) -> Errand[None]:
        """Follow a new region until it has arrived, and race its optimum if that is a new one."""
        run, cube, blocks = self._run, self._cube, self._blocks
        track = Track(self._region_at(start), self._search.merit)
        is_known, level = False, run.sign * self.leader.guess().mean
        width = track.region.width
        for step in range(SETTINGS.excursion_rounds[1] + cube.dim):
            count = self._count() * (1 + (step >= SETTINGS.excursion_rounds[1] // 2))
            n = max(blocks.size, math.ceil(run.batch_size / count))
            X = np.vstack([cube.decode(track.center), track.region.sample(n, run.rng).cpu()])
            blocks.begin()
            yield blocks.shared(blocks.unused(X[run.viable(X)], n), count)
            track.update(self._evidence(), self._search.merit, 1.0)
            if is_known := self.optima.has_met(track):
                break
            behind = run.sign * track.guess().mean - level
            is_resting = track.region.progress.drift < SETTINGS.long_drift
            is_sharp = track.region.is_settled or abs(behind) > track.variation
            is_full = SETTINGS.start_reach * track.region.width > width  # it would cross the hill
            if step + 1 >= SETTINGS.excursion_rounds[0] and is_resting and (is_sharp or is_full):
                break
        if not is_known:
            yield from self.optima.enter(track, self._contests(), self._count())
        self._open = [one for one in self._open if one is not start]
        self.starts += 1

    def _region_at(self, start: Start) -> TrustRegion:
        return self._space.holding_categories().around(self._cube.decode(start.u), start.sd)

    def _untuned(self) -> np.ndarray:
        if self._cube.is_ordered.all():
            return np.zeros((0, self._cube.dim))
        evidence = self._evidence()
        return leads.untuned(
            evidence, leads.site_losses(evidence, self._search.merit), self.optima.points
        )

    def _contests(self) -> Contests:
        assert self.leader.previous is not None
        return Contests(self._run, self._blocks, self.leader.previous)

    def _count(self) -> int:
        """The replications at a site. They grow with the run, so that fits stay few."""
        run = self._run
        if self._replications or run.is_deterministic:
            return self._replications or 1
        return max(1, round(self.spent / SETTINGS.single_replications))
