"""Estimates at the points of a front, which are free of their having been picked as the best."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from botorch_ext.estimate import UNKNOWN, Measured
from botorch_ext.inference import estimates
from botorch_ext.inference.evidence import Evidence, guess_at
from botorch_ext.inference.paired import Pairs
from botorch_ext.inference.penalties import penalised
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.objectives.goal import Aim, Limit
from botorch_ext.objectives.hypervolume import Box, choose, is_undominated
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS
from botorch_ext.summary import Parts
from botorch_ext.trust_region.merit import Merit

# The entries of a result's `details` that describe a front, as data that a journal can hold.
OBJECTIVES, POINTS = "objectives", "front"
_UNCHECKED = (
    "The run has not yet measured these points on fresh replications, so their estimates rest on "
    "the models alone and may flatter them. Let it spend its budget."
)
_OUT_OF_RANGE = "No point seems to be within `ranges`, so this is the nearest miss. Widen them."
_LONE = (
    "The data show no trade-off. Either the objectives do not conflict, or the budget is too small "
    "to tell more points apart and to show that they meet any limits."
)
_OVERLAP = (
    "By their own estimates, {} of the points are dominated by others, though within the noise. "
    "The models tell them apart. So would these, with a larger `budget` or a smaller `size`."
)


class Chosen(NamedTuple):
    """A point of the answer, as it was when it was chosen.

    Attributes:
        after: The outputs that it had by then.
        expected: Its signed objectives, by the models.
        is_changing: Whether those left no doubt that each objective changes along the front.
    """

    x: np.ndarray
    after: int
    expected: np.ndarray
    is_changing: np.ndarray


class Site(NamedTuple):
    """A point with its estimates, which rest on some `replications`: those `after` so many."""

    x: np.ndarray
    outputs: dict[str, Measured]
    replications: int
    after: int | None


def still_sound(run: Run, chosen: Sequence[Chosen]) -> list[Chosen]:
    """Those that have not turned out to fail, or to give a penalty."""
    is_bad = np.r_[run.failing | penalised(run), False]
    return [one for one in chosen if not is_bad[run.observations.rows(one.x[None])[0]]]


def measure(run: Run, aim: Aim, x: np.ndarray, after: int | None) -> Measured:
    """An output's mean or a statistic at a site, by its replications `after` so many."""
    own = run.about(aim)
    data, row = own.observations, own.observations.index(x)
    if row is None or not data.count[row]:
        return UNKNOWN
    if after is None:
        return estimates.bystander(own, row, None)
    if not (n := len(fresh := data.parts(x, after))):
        return UNKNOWN
    variance, dof = estimates.own_noise(own, row)
    found = estimates.by_estimate(own, row, fresh.average(), np.nan_to_num(variance) / n, dof, n)
    return Measured(found.mean, found.interval)


def checked(run: Run, chosen: Sequence[Chosen]) -> list[Site]:
    """The points that have had fresh outputs, less any that those show to be dominated."""
    data, sites = run.observations, []
    chosen = [one for one in still_sound(run, chosen) if len(data.parts(one.x, one.after))]
    for x, after, *_ in _confirmed(run, chosen):
        outputs = {str(aim): measure(run, aim, x, after) for aim in _aims(run)}
        sites.append(Site(x, outputs, len(data.parts(x, after)), after))
    sites = _feasible(run, sites)
    F, rows = _signed(run, sites), [data.index(one.x) or 0 for one in sites]
    is_behind = np.array((F[:, None] > F).all(-1))
    for aim, sign, *_ in run.goal.objectives if is_behind.any() else ():
        pairs = Pairs(run.about(aim))
        for i, j in zip(*is_behind.nonzero(), strict=True):
            ends = pairs.between(rows[i], rows[j]).measured().interval
            is_behind[i, j] = min(sign * end for end in ends) > 0
    return [one for one, own in zip(sites, is_behind, strict=True) if not own.any()]


def unchecked(evidence: Evidence, merit: Merit, X: np.ndarray) -> list[Site]:
    """Sites that the models have chosen, as those estimate them."""
    run, sites = evidence.run, []
    modelled = [run.goal.objective, *(aim for aim, _ in run.goal.others)]
    surfaces = dict(zip(modelled, merit.surfaces, strict=True))
    for x, row in zip(X, run.observations.rows(X).tolist(), strict=True):
        outputs = {}
        for aim in _aims(run):
            if aim in surfaces:
                guess = guess_at(surfaces[aim], evidence.cube.encode(x))
                outputs[str(aim)] = Measured(*estimates.by_model(run.about(aim), row, guess)[1:3])
            else:
                outputs[str(aim)] = measure(run, aim, x, None)
        sites.append(Site(x, outputs, int(run.observations.count[row]), None))
    return _feasible(run, sites)


def by_sample(run: Run) -> list[Site]:
    """The front of the sites' own means, which is the answer if there is no noise."""
    data, goal, rows = run.observations, run.goal, run.observed()
    F = np.column_stack([one.sign * data.of(one.output).mean[rows] for one in goal.objectives])
    sides = [(one.sign * (data.of(one.output).mean[rows] - one.level)) for one in goal.limits]
    excess = np.column_stack([F - [one.worst for one in goal.objectives], *sides]).clip(0)
    violation = (excess / excess.max(0).clip(1e-300)).sum(-1)
    kept = np.flatnonzero(violation == violation.min())
    kept = kept[is_undominated(F[kept])]
    box = Box.around(F[kept], np.zeros(F.shape[-1]), goal.objectives)
    reaches = box.reaches(F[kept], SETTINGS.last_directions)
    rows = rows[kept[choose(reaches, goal.size, passes=SETTINGS.choice_passes) or [0]]]
    return [
        Site(x, {str(aim): measure(run, aim, x, None) for aim in _aims(run)}, int(count), None)
        for x, count in zip(data.X[rows], data.count[rows], strict=True)
    ]


def feasibilities(
    outputs: Sequence[Mapping[Any, Measured]], counts: Sequence[int], limits: Sequence[Limit]
) -> np.ndarray:
    """The chance that each of some points meets the limits, by the intervals of its `outputs`.

    Among many points some pass by luck. So the chances are lowered as by Benjamini and Hochberg
    (1995), and of the points that pass at any confidence, that share is expected to be feasible.
    """
    chances, dof = np.ones(len(outputs)), np.maximum(np.subtract(counts, 1), SETTINGS.fewest_own)
    for aim, level, sign in limits:
        mean, end = np.array([[own[aim].mean, own[aim].interval[sign > 0]] for own in outputs]).T
        room, half = sign * (level - mean), sign * (end - mean)
        with np.errstate(divide="ignore", invalid="ignore"):
            chance = special.stdtr(dof, special.stdtrit(dof, 0.975) * room / half)
        chances *= np.where(half == 0, room >= 0, np.nan_to_num(chance))
    return 1 - stats.false_discovery_control(1 - chances)


def nearest_miss(outputs: Sequence[Mapping[Any, Measured]], limits: Sequence[Limit]) -> int:
    """The point whose estimates are the furthest within the limits, or the least beyond them."""
    excess = np.array([[sign * (own[a].mean - at) for a, at, sign in limits] for own in outputs])
    excess = np.nan_to_num(excess, nan=1e300)
    return int((excess / np.abs(excess).max(0).clip(1e-300)).max(-1).argmin())


def recommendation(run: Run, sites: Sequence[Site]) -> Recommendation:
    """The point in the middle of a front, with all the points in its `details`."""
    goal, F = run.goal, _signed(run, sites)
    chances = _chances(run, sites) * (math.nan if run.caveat and goal.limits else 1)
    withheld = UNKNOWN.interval if run.caveat else None
    points = [
        {
            "x": sites[i].x.tolist(),
            "outputs": {
                name: [mean, *(withheld or ends)] for name, (mean, ends) in sites[i].outputs.items()
            },
            "feasibility": float(chances[i]),
            "replications": sites[i].replications,
            "after": sites[i].after,
        }
        for i in np.lexsort(F.T[::-1])
    ]
    middle = int(((F - F.min(0)) / np.ptp(F, axis=0).clip(1e-300)).max(-1).argmin())
    caveats = [] if sites[0].after is not None or run.is_deterministic else [_UNCHECKED]
    if not (np.less_equal(F, [one.worst for one in goal.objectives])).all(-1).any():
        caveats.append(_OUT_OF_RANGE)
    elif len(sites) == 1 < goal.size and goal.accepts(chances[0]) and not run.is_deterministic:
        caveats.append(_LONE)
    if dominated := int((~is_undominated(F)).sum()):
        caveats.append(_OVERLAP.format(dominated))
    x, outputs, _, after = sites[middle]
    ways = {str(aim): "min" if sign > 0 else "max" for aim, sign, *_ in goal.objectives}
    return Recommendation(
        x,
        *outputs[str(goal.objective)],
        details={OBJECTIVES: ways, POINTS: points},
        caveats=tuple(caveats),
        outputs=outputs,
        chosen_after=after,
        feasibility=float(chances[middle]),
    )


def _confirmed(run: Run, chosen: list[Chosen]) -> list[Chosen]:
    """The points that are a trade-off in the objectives that have changed as expected.

    A search finds some slope even in pure noise. One test for each objective, of the fresh outputs
    against what was expected, is too coarse to flatter any one point. Points that all give one
    constant, as where each serves everyone, are taken to be equal in that objective.
    """
    if len(chosen) < 2:
        return chosen
    F = np.array([one.expected for one in chosen])
    for j, (aim, sign, *_) in enumerate(run.goal.objectives):
        parts = [run.observations.of(aim).parts(one.x, one.after) for one in chosen]
        constants = np.array([_constant(own) for own in parts])
        F[:, j] = np.where(constants[:, None] == constants, F[:, j], F[:, [j]]).min(-1)
        if not chosen[0].is_changing[j] and (n := min(len(own.mean) for own in parts)) > 2:
            by_stream = np.array([own.mean[np.argsort(own.stream)][:n] for own in parts])
            slopes = sign * (F[:, j] - F[:, j].mean()) @ (by_stream - by_stream[0])
            needed = special.stdtrit(n - 1, run.goal.confidence) * stats.sem(slopes)
            F[:, j] *= slopes.mean() > needed
    return [chosen[i] for i in np.flatnonzero(is_undominated(F))]


def _constant(parts: Parts) -> float:
    """The one value of enough replications, or NaN."""
    is_constant = len(parts) >= SETTINGS.fewest_own and not parts.squares(parts.mean[0])
    return parts.mean[0] if is_constant else math.nan


def _aims(run: Run) -> list[Aim]:
    """All that is reported: the objectives, what is limited, and the other outputs."""
    goal = run.goal
    return [
        *dict.fromkeys(
            [*(one.output for one in goal.objectives), *goal.aims, *run.recorded.outputs]
        )
    ]


def _signed(run: Run, sites: Sequence[Site]) -> np.ndarray:
    objectives = run.goal.objectives
    F = [[sign * one.outputs[str(aim)].mean for aim, sign, *_ in objectives] for one in sites]
    return np.reshape(F, (len(sites), len(objectives)))


def _chances(run: Run, sites: Sequence[Site]) -> np.ndarray:
    return feasibilities(
        [s.outputs for s in sites], [s.replications for s in sites], run.goal.limits
    )


def _feasible(run: Run, sites: list[Site]) -> list[Site]:
    """Those that are shown to meet the limits, or else the nearest miss."""
    if not sites or not run.goal.limits:
        return sites
    shown = np.flatnonzero(_chances(run, sites) >= run.goal.confidence).tolist()
    return [sites[i] for i in shown or [nearest_miss([s.outputs for s in sites], run.goal.limits)]]
