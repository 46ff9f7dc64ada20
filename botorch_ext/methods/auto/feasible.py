"""The answer under limits: as close to them as fresh replications can show to be safe."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from botorch_ext.estimate import Measured
from botorch_ext.inference import estimates, feasibility, tails
from botorch_ext.inference.confirmation import Choice
from botorch_ext.inference.evidence import Evidence, guess_at, output_runs
from botorch_ext.inference.feasibility import Excess
from botorch_ext.inference.forecast import Forecast
from botorch_ext.inference.penalties import least
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.methods.auto.answer import nearby
from botorch_ext.observations import site_key
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region.merit import Merit

# Candidates lie so many standard deviations inside the limits.
_RUNGS = np.r_[np.arange(-1, 5, 0.15), np.geomspace(5, 60, 12)]
_UNCHECKED = (
    "The run has not yet checked x on fresh replications, so `feasibility` rests on the model "
    "alone. Let it run for longer."
)
_NEVER_VARIED = (
    "The output {!r} has never varied. `feasibility` takes it to be constant, and does not allow "
    "for an event that has not happened yet. Limit a 0/1 output for that event instead."
)


class _Outlook(NamedTuple):
    """Some points' signed objective, their excess over each limit, and each limit's noise."""

    objective: np.ndarray
    excess: list[Excess]
    noise: list[np.ndarray]

    def chance(self) -> np.ndarray:
        return np.prod([own.chance() for own in self.excess], axis=0)


class FeasibleCheck:
    """A `Check` that moves to where the outputs so far put the limits, and ends just inside them.

    Each part goes where the gain over a safe site, times the chance of passing in the end, is most.
    """

    parts, is_lost = 8, False

    def __init__(self, run: Run) -> None:
        self._run = run
        self._frozen: Merit | None = None  # the model from before any fresh output
        self._asked: dict[bytes, Choice] = {}

    def next_sites(self, evidence: Evidence, merit: Merit, part: int, left: int) -> np.ndarray:
        merit = self._frozen = self._frozen or merit
        run, cube, fresh = self._run, evidence.cube, self._fresh(evidence)
        X = self._candidates(evidence, merit, fresh, left)
        if sum(run.count_at(site.x) - site.outputs for site in fresh) > 2 * self.parts * part:
            X = X[: len(fresh)]  # a small extension would leave a new site poorly measured
        outlook = self._outlook(evidence, merit, fresh, X)
        loss, passes = outlook.objective, self._passes(outlook, left, bool(fresh))
        safest = _safest(merit, outlook, passes)
        is_doubtful = passes.max() < SETTINGS.fair_chance
        self.is_lost = is_doubtful and safest < len(fresh)
        is_safe = passes >= min(SETTINGS.sure_chance, SETTINGS.sure_chance * passes.max())
        fallback = int(np.where(is_safe, loss, np.inf).argmin())
        proven = loss[: len(fresh)][is_safe[: len(fresh)]].min(initial=np.inf)
        is_late = left <= (SETTINGS.securing_parts - 0.5) * part
        gain = passes * ((proven if is_late else loss[fallback]) - loss).clip(0, 1e300)
        if is_doubtful:
            best = safest
        elif (left <= (SETTINGS.securing_parts + 0.5) * part and not is_late) or (
            is_late and proven == np.inf
        ):
            best = fallback
        else:
            best = int(gain.argmax()) if gain.max() > 0 else fallback
        x = X[best]
        guess = guess_at(merit.objective, cube.encode(x))
        self._asked.setdefault(site_key(x), Choice.now(run, x, guess))
        return x[None]

    def answer(self, evidence: Evidence, merit: Merit) -> Recommendation:
        run, data, fresh = self._run, self._run.observations, self._fresh(evidence)
        merit = self.chosen_by(evidence) or merit
        rows = evidence.rows_of(merit)
        known = np.unique(rows[evidence.is_usable(merit)])
        X = distinct_rows(
            np.vstack(
                [
                    *(site.x for site in fresh),
                    data.X[known if len(known) else [run.best_observed()]],
                ]
            )
        )
        outlook = self._outlook(evidence, merit, fresh, X)
        chance = outlook.chance()
        # A site that has been checked itself comes first, and then one that the model knows well.
        is_near = np.isin(data.rows(X), rows[nearby(evidence, merit)])
        rank = np.where(np.arange(len(X)) < len(fresh), 0, 2 - is_near)
        if (passes := chance >= run.goal.confidence).any():
            best = int(np.lexsort((outlook.objective, rank, ~passes))[0])
        elif chance.max() > SETTINGS.fair_chance:
            best = int(chance.argmax())
        else:  # a site that is hardly known has the most chance, but is not the nearest miss
            count = data.count[data.rows(X)]
            is_known = count >= min(SETTINGS.fewest_fresh, count.max())
            best = _safest(merit, outlook, among=is_known)
        row, guess = data.index(X[best]), guess_at(merit.objective, evidence.cube.encode(X[best]))
        assert row is not None
        if best < len(fresh):
            found = fresh[best].estimate(run)
        else:
            found = estimates.by_model(run, row, guess)
            if not fresh and chance[best] >= run.goal.confidence:
                found = found._replace(caveats=(*found.caveats, _UNCHECKED))
        outputs = self._limited(outlook, best, row)
        unvaried = [name for name, own in outputs.items() if own.interval == (-np.inf, np.inf)]
        caveats = (*found.caveats, *map(_NEVER_VARIED.format, unvaried))
        return found._replace(feasibility=float(chance[best]), outputs=outputs, caveats=caveats)

    def chosen_by(self, evidence: Evidence) -> Merit | None:
        return self._frozen if self._fresh(evidence) else None

    def _fresh(self, evidence: Evidence) -> list[Choice]:
        """The sites that have had outputs since they were asked for, and are sound."""
        data = self._run.observations
        rows = ((site, data.index(site.x)) for site in self._asked.values())
        return [
            site
            for site, row in rows
            if row is not None and data.count[row] > site.outputs and not evidence.is_bad[row]
        ]

    def _outlook(
        self,
        evidence: Evidence,
        merit: Merit,
        fresh: list[Choice],
        X: np.ndarray,
        misfit: bool = True,
    ) -> _Outlook:
        run, U = self._run, evidence.cube.encode(X)
        runs = output_runs(run)
        floors = [-np.inf, *(least(run, limit) for limit in run.goal.limits)]
        objective, *limited = (
            Forecast(own, surface, merit.ellipsoid, floor, fresh)
            for own, surface, floor in zip(runs, merit.surfaces, floors, strict=True)
        )
        here = run.observations.index(fresh[-1].x) if fresh else None
        here = _central_row(evidence, merit) if here is None else here
        most, excess = objective.count or run.observations.count.sum(), []
        noises = []
        for limit, own, forecast in zip(run.goal.limits, runs[1:], limited, strict=True):
            (mean, variance), noise = forecast.moments(U, X, misfit), forecast.noise(U)
            # Where an output has never varied, its noise does not show how often it was seen.
            data = own.observations
            tied = np.r_[data.count * ~data.noisy, 0][data.rows(X)]
            worth = np.clip(np.maximum(noise / variance.clip(1e-300), tied), 1, most)
            jump = feasibility.jump_towards(own, limit, here, float(np.median(worth)))
            near = tails.around(own, here) if fresh else tails.Around()
            variance, dof = near.widen(variance, forecast.dof, worth)
            jumps = forecast.jumps(U).clip(max(jump, limit.sign * near.jump))
            jumps = feasibility.with_unseen(run, limit, here, jumps) if fresh else jumps
            excess.append(Excess(mean - limit.sign * limit.level, variance, worth, dof, jumps))
            noises.append(np.maximum(noise, near.noise))
        return _Outlook(objective.moments(U, X)[0], excess, noises)

    def _candidates(
        self, evidence: Evidence, merit: Merit, fresh: list[Choice], left: int
    ) -> np.ndarray:
        """The `fresh` sites first. Then a ladder across the limits, good sites, and draws."""
        cube, ellipsoid, center = evidence.cube, merit.ellipsoid, merit.ellipsoid.center
        ladder = self._ladder(evidence, merit, fresh, left)
        steps = np.diag(cube.steps(center))[cube.steps(center) > 0][: 2 * SETTINGS.shortlist]
        others = np.vstack(
            [
                ladder,
                center + steps,
                center - steps,
                ellipsoid.draw(SETTINGS.shortlist, cube, self._run.rng),
            ]
        )
        others = cube.admit(others, center)
        others = others[merit.barrier(evidence.bad).is_safe(others)]
        known = np.flatnonzero(nearby(evidence, merit))
        if len(known):
            known = known[
                np.argsort(merit.moments(merit.U[known])[0], kind="stable")[: SETTINGS.shortlist]
            ]
        sites = self._run.observations.X[evidence.rows_of(merit)[known]]
        X = np.vstack(
            [*(site.x for site in fresh), sites, cube.decode(np.vstack([center, others]))]
        )
        is_bad = np.r_[evidence.is_bad, False][self._run.observations.rows(X)]
        return distinct_rows(X if is_bad.all() else X[~is_bad])

    def _ladder(
        self, evidence: Evidence, merit: Merit, fresh: list[Choice], left: int
    ) -> np.ndarray:
        """Points from just beyond the limits that bind, back inside them by each rung's margin."""
        cube, ellipsoid, center = evidence.cube, merit.ellipsoid, merit.ellipsoid.center
        # One unlucky replication at the centre would otherwise set the rungs far apart.
        here = self._outlook(evidence, merit, fresh, cube.decode(center[None]), misfit=False)
        excess = np.array([own.mean[0] for own in here.excess]) / merit.scales
        # Until there are fresh outputs, the error that those `left` will have counts too.
        errors = [
            own._replace(
                variance=own.variance + noise / left * (SETTINGS.fresh_rung_share if fresh else 1)
            )
            for own, noise in zip(here.excess, here.noise, strict=True)
        ]
        sd = [own.needed(0.95)[0] / special.ndtri(0.95) for own in errors] / merit.scales + 1e-7
        _, normals, multipliers = merit.linearize(center)
        binds, correction = multipliers > 0, excess - merit.excess(center[None])[0]
        outward = (
            np.linalg.pinv(normals[binds] @ ellipsoid.shape) @ (2 * sd - excess).clip(0)[binds]
        )
        outward /= max(1.0, np.linalg.norm(outward) / ellipsoid.unit)
        beyond = np.tile(center + cube.tangent(ellipsoid.shape @ outward), (len(_RUNGS), 1))
        return merit.restore(beyond, correction + _RUNGS[:, None] * sd)

    def _passes(self, outlook: _Outlook, left: int, has_fresh: bool) -> np.ndarray:
        """The chance of each point being shown to be feasible, if all that is `left` goes there."""
        ends, spreads = [], []
        for own, noise in zip(outlook.excess, outlook.noise, strict=True):
            error, before = noise / left, own.variance
            # The first fresh outputs replace the model's level, and later ones add to them.
            after = before * error / (before + error + 1e-300) if has_fresh else error + 0 * before
            ends.append(own._replace(variance=after, worth=own.worth * has_fresh + left))
            spread = (before - after).clip(0) if has_fresh else before + error
            # Jumps that have been missed so far may yet come.
            unseen = own.jump * (-own.mean).clip(0) * left / (own.worth * (own.worth + left))
            spreads.append(np.sqrt(spread + has_fresh * unseen / 2))
        # The limits that are close share the risk.
        is_close = np.array(
            [end.chance() < 1 - (1 - self._run.goal.confidence) / 20 for end in ends]
        )
        confidence = self._run.goal.confidence ** (1 / is_close.sum(0).clip(1))
        room = [-end.mean - end.needed(confidence) for end in ends]
        return special.ndtr(np.divide(room, np.clip(spreads, 1e-300, None)).clip(-40, 40)).prod(0)

    def _limited(self, outlook: _Outlook, best: int, row: int) -> dict[Any, Measured]:
        """The limited outputs at the answer, but for any that is too safe there to be modelled."""
        found = {}
        for limit, (mean, variance, worth, dof, jump) in zip(
            self._run.goal.limits, outlook.excess, strict=True
        ):
            own, level = self._run.about(limit.output), limit.sign * mean[best] + limit.level
            one = estimates.by_estimate(
                own, row, level, variance[best], dof, worth[best], jump=limit.sign * jump[best]
            )
            if limit.sign * own.observations.mean[row] >= least(self._run, limit):
                found[limit.output] = Measured(one.mean, one.interval)
        return found


def is_hard_to_show(evidence: Evidence, merit: Merit, u: np.ndarray, replications: float) -> bool:
    """Whether `u` is on a noisy limit, or meets one by too little for so many replications to show.

    A limit need not bind for that: an event that has never happened must be waited for.
    """
    run, n = evidence.run, np.array(max(2.0, replications))
    if not (limits := run.goal.limits):
        return False
    runs, guesses = output_runs(run)[1:], [guess_at(own, u) for own in merit.limits]
    excess = np.array(
        [one.sign * (guess.mean - one.level) for one, guess in zip(limits, guesses, strict=True)]
    )
    reach = 4 * np.sqrt([guess.variance for guess in guesses]) + merit.scales / 10
    is_noisy = np.array([own.observations.noisy.any() for own in runs])
    if (is_noisy & (merit.multipliers > 0)).any() and (excess < reach).all():
        return True
    for limit, own, guess, over in zip(limits, runs, guesses, excess, strict=True):
        if over < 0 and not feasibility.is_certain(own):
            jump = feasibility.jump_towards(
                run.about(limit.output), limit, _central_row(evidence, merit), float(n)
            )
            needed = Excess(over, guess.noise / n, n, float(n - 1), jump).needed
            if -over < SETTINGS.ample_room * needed(run.goal.confidence):
                return True
    return False


def _central_row(evidence: Evidence, merit: Merit) -> int:
    return evidence.rows_of(merit)[merit.ellipsoid.radius(merit.U).argmin()]


def _safest(
    merit: Merit, outlook: _Outlook, passes: np.ndarray | None = None, among: Any = True
) -> int:
    """The point `among` some that is furthest inside the limits, or least outside, less its error.

    Of those that are further inside but less known, one is preferred if it `passes` more often.
    """
    mean = np.array([own.mean for own in outlook.excess]).T / merit.scales
    sd = np.sqrt([own.variance for own in outlook.excess]).T / merit.scales
    best = int(np.where(among, (mean + sd).max(-1), np.inf).argmin())
    if passes is None:
        return best
    is_safer = (mean.max(-1) < min(0.0, mean[best].max())) & (passes > passes[best])
    return int((passes * is_safer).argmax()) if is_safer.any() else best
