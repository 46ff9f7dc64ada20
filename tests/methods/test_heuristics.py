"""Each heuristic of `auto` does its job, and the job is not done without it."""

import dataclasses
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from helpers import ROOT, calls
from scipy import stats
from scipy.spatial.distance import cdist

from benchmarks.heuristics import HEURISTICS, turned_off
from benchmarks.problems.heuristic_cases import around, bowl, fitted, search
from botorch_ext import Categorical, Observations, Ratio, compare, minimize
from botorch_ext.allocation import region_replications
from botorch_ext.inference import coverage, detail
from botorch_ext.inference.confirmation import Choice
from botorch_ext.inference.estimates import Guess
from botorch_ext.inference.evidence import Gatherer, guess_at
from botorch_ext.inference.forecast import Forecast
from botorch_ext.inference.gap import find_bound
from botorch_ext.inference.kinks import kink_loss
from botorch_ext.inference.paired import Pairs
from botorch_ext.methods.auto.answer import BestCheck
from botorch_ext.methods.auto.blocks import Blocks
from botorch_ext.methods.auto.confirmation import Confirmation
from botorch_ext.methods.auto.exploration import Exploration
from botorch_ext.methods.auto.feasible import FeasibleCheck
from botorch_ext.methods.auto.front.search import FrontSearch
from botorch_ext.methods.auto.global_search import GlobalSearch
from botorch_ext.methods.auto.optima import Rival
from botorch_ext.methods.auto.schedule import Schedule
from botorch_ext.methods.auto.stopping import Stopping
from botorch_ext.methods.auto.track import Track
from botorch_ext.objectives.goal import Goal, read_objectives
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region import TrustRegion
from botorch_ext.trust_region.ellipsoid import Ellipsoid
from botorch_ext.trust_region.surface import Surface


def state(simulate, d=2, sites=60, count=4, at=0.5, sd=0.1, limit=None, more=(), leads=False):
    """What `auto` has after `sites` over the space, as many in a region, and some `more`."""
    rng, space = np.random.default_rng(0), TrustRegion([(0, 1)] * d)
    region, data = space.around(np.broadcast_to(at, d).copy(), sd), Observations(d)
    X = np.vstack([space.sample(sites, rng), region.sample(sites, rng), region.center[None]])
    for x in [*X, *map(np.array, more)]:
        data.add(x, [simulate(x, rng) for _ in range(count)])
    goal = Goal.read(*(("cost", {"risk": (None, limit)}) if limit else (None, None)), None, 0.95)
    data = data.of("cost") if limit else data
    run = Run(space.cube.space, X[:0], False, goal, 1000, 1, False, rng, data, torch.device("cpu"))
    gather = Gatherer(run, space.cube)
    search = GlobalSearch(gather(), space, leads)
    merit = gather().fit(region, None, search.merit)
    return SimpleNamespace(run=run, region=region, gather=gather, search=search, merit=merit)


def noisy(mean, sd):
    return lambda x, rng: mean(x) + sd * rng.standard_normal()


def short_run(budget=300, **arguments):
    return minimize(
        lambda x, rng: bowl(x, 0.3) + (1 + x[0]) * rng.normal(), [(0, 1)], budget, **arguments
    )


def picks(s, n=6):
    s.search.follow(s.gather(), s.region)
    return s.search.picks(s.gather(), n, 1)


def gap(s):
    whole, pool, u = s.search.merit, s.search.pool, s.region.ellipsoid.center
    return find_bound(s.gather(), s.region, s.merit, whole, pool, u, 0.05).gap


def stopping(s):
    exploration = Exploration(Track(s.region, s.merit), s.search, Blocks(s.run, 2), s.gather)
    return Stopping(s.search, Schedule(s.run, exploration))


def edge(x, rng):
    return {"cost": x[0], "risk": 1.5 - x[0] + 0.3 * rng.standard_normal()}


def count_after(sd, spent):
    start = TrustRegion([(0, 1)] * 2).around([0.5] * 2)
    region = search(lambda X, z, own: bowl(X) + sd * own, start, 3, 0)[-1]
    return region_replications(region.model, region, spent)


def forecast(s, *outputs):
    """The forecast at sites beside the centre, which have had these fresh outputs."""
    X, surface = 0.5 + 0.01 * np.arange(1, 1 + len(outputs))[:, None], s.merit.objective
    for x, values in zip(X, outputs, strict=True):
        s.run.observations.add(x, values)
    sites = [Choice(x, guess_at(surface, x), 0) for x in X]
    found = Forecast(s.run, surface, s.region.ellipsoid, -np.inf, sites)
    return found.moments(X, X)[0], found.noise(X)


# What holds with each heuristic that has no case in the benchmark, and fails without it


def event_outputs():
    def simulate(x, rng):
        return {"cost": x[0], "risk": rng.random() < 0.02 + 0.7 * (x[0] < 0.42)}

    return not state(simulate, 1, limit=0.05).merit.limits[0].is_high.any()


def centre():
    result = short_run(callback=lambda result: len(result.history) > 5)
    return result.observations.index(result.trust_region.center.numpy()) is not None


def last_round():
    ends = [step.replications for step in short_run(600, options={"replications": 25}).history]
    return min(np.diff(ends)) <= 6


def round_sizes():
    return count_after(1e-3, 8000) == 25


def single_replications():
    return count_after(1e-3, 40) == 1


def leading():
    """On a small budget the knowledge gradient picks the sites."""
    return calls([optimize_acqf_discrete], lambda: short_run(20))[0] >= 6


def greedy_lead():
    return bowl(picks(state(noisy(bowl, 1.0), 6, 8, 1, sd=0.2, leads=True))).mean()


def neighbours():
    return bowl(picks(state(noisy(bowl, 0.01), 6, 40, 1, 0.3, leads=True))).min()


def axes():
    def mean(X):
        return bowl(X[..., 1:], 0.3) - 2 * X[..., 0]

    return 2 + mean(picks(state(noisy(mean, 0.1), 10, 40, 1, 0.3, 0.02))).min()


def blind_search():
    s = state(noisy(lambda x: 0, 1.0), sites=10, count=2, sd=0.35)
    picks(s, 0)
    return s.search.share > 0.1


def same_basin():
    s = state(noisy(bowl, 0.01))
    narrow = s.region.reshaped(Ellipsoid.aligned(np.array([0.3, 0.5]), np.array([0.04, 0.01])))
    moved = s.search.follow(s.gather(), narrow)
    return moved.center[0] > 0.39 and moved.covariance[0, 0] > 10 * moved.covariance[1, 1]


def narrow_optimum():
    """The region's own model has found a depth that the model of the whole space lacks."""
    s = state(noisy(bowl, 0.01), at=0.2, sd=0.01)
    return s.search.follow(s.gather(), s.region, Guess(-1.0, 1e-4, 1e-4)) is s.region


def fading():
    s, shares = state(noisy(bowl, 0.01), at=0.2, sd=0.01), []
    for _ in range(2):
        s.search.looked = 0
        s.search.follow(s.gather(), s.region, may_move=False)
        shares.append(s.search.share)
        s.search.picks(s.gather(), 10, 20)
    return shares[1] < 0.5 * shares[0]


def patience():
    """The share of the budget that is spent outside a lone well."""
    well, options = noisy(lambda x: -np.exp(-12 * bowl(x)), 0.05), {"common_random_numbers": False}
    data = minimize(well, [(0, 1)] * 2, 400, options=options).observations
    return float(data.count[bowl(data.X) > 0.2].sum() / 400)


def with_rivals(simulate, *places):
    """An exploration whose leader is at 0.25, and a function that runs one of its errands."""
    s, rng = state(simulate, 1, at=0.25, sd=0.02), np.random.default_rng(1)
    found = Exploration(Track(s.region, s.merit), s.search, Blocks(s.run, 1), s.gather)
    for x in np.array(places)[:, None]:
        track = Track(s.region.around(x, 0.02), s.search.merit)
        found.optima.rivals.append(Rival(track, Choice(x, track.guess(), 0)))
        s.run.observations.add(x, [simulate(x, rng) for _ in range(8)])

    def carry_out(errand):
        for batch in errand:
            for x, n in batch:
                s.run.observations.add(x, [simulate(x, rng) for _ in range(n)])

    return found, carry_out


def last_race():
    found, carry_out = with_rivals(noisy(lambda x: -x[0], 0.5), 0.75)
    carry_out(found.last_race(400))
    return found.leader.center[0] > 0.5


def survey_windows():
    """The second survey of a rippled response looks closer to the leader."""
    found, carry_out = with_rivals(noisy(lambda x: 0, 0.1), 0.5, 0.75)
    with patch.dict(vars(SETTINGS), trend_novelty=1e9, probes=0):
        carry_out(found.step(1000))
        return float(np.mean([abs(x[0] - 0.25) for x, _ in next(found.step(1000))]))


def missed_events():
    """The leader's later streams show a loss, which those that it shares with a rival lack."""
    s = state(noisy(lambda x: 0, 1.0), 1, sites=2)
    noise = stats.norm.ppf(np.linspace(0.01, 0.99, 400))[np.arange(400) * 37 % 400]
    s.run.observations.add([0.0], noise + 200 * (np.arange(400) % 100 == 99), streams=range(400))
    s.run.observations.add([1.0], noise[:10] + 1, streams=range(10))
    leader, rival = s.run.observations.rows([[0.0], [1.0]])
    return Pairs(s.run).between(rival, leader).measured().interval[0] < -1


def selection():
    scenarios, options = {i: 0.4 * i for i in range(20)}, {"common_random_numbers": False}
    return compare(lambda mean, rng: rng.normal(mean), scenarios, 120, options=options)


def borrowed_noise():
    return float(len(selection().contenders))


def ranked_shares():
    found = selection()
    return 1 / found.replications[found.best]


def overruling():
    s = state(
        noisy(lambda x: bowl(x) - 9 * (x[0] == 0.95), 0.1), count=5, sd=0.02, more=[[0.95] * 2]
    )
    return BestCheck(s.run).answer(s.gather(), s.merit).x[0] == 0.95


def disappointment():
    s = state(noisy(bowl, 0.1))
    check = BestCheck(s.run)
    first = check.next_sites(s.gather(), s.merit, 10, 30)
    s.run.observations.add(first[0], np.linspace(4, 6, 10))
    return (check.next_sites(s.gather(), s.merit, 10, 20) != first).any()


def share_of_the_check(s):
    confirmation = Confirmation(s.run)
    confirmation.plan(s.gather(), s.merit, s.region)
    return confirmation.kept / s.run.budget


def locating():
    return share_of_the_check(state(edge, 1, limit=1.0)) > 0.4


def waiting_for_events():
    s = state(lambda x, rng: {"cost": noisy(bowl, 0.1)(x, rng), "risk": False}, 1, limit=0.01)
    return share_of_the_check(s) > 0.4


def securing():
    """With little left and nothing shown to be feasible, it goes well inside the limit."""
    s = state(edge, 1, limit=1.0)
    return 1 - FeasibleCheck(s.run).next_sites(s.gather(), s.merit, 50, 100)[0, 0]


def surprise():
    scatter = np.linspace(-0.1, 0.1, 30)
    means, _ = forecast(state(noisy(bowl, 0.05), 1), scatter, 1 + scatter)
    return means[1] - means[0] > 0.9


def own_noise():
    scatter = stats.norm.ppf(np.linspace(0.02, 0.98, 30))
    _, noise = forecast(state(noisy(bowl, 1.0), 1), 0.01 * scatter, scatter)
    return noise[0] < 1e-3 * noise[1]


def wide_region():
    return 1 / gap(state(noisy(bowl, 3.0), sd=0.35))


def shells():
    """A dip beyond the region, which is too narrow for the model of the whole space."""

    def mean(x):
        return bowl(x) - 0.02 * np.exp(-(((x[0] - 0.51) / 0.003) ** 2))

    more = np.linspace(0.49, 0.52, 40)[:, None]
    return gap(state(noisy(mean, 1e-3), 1, sd=5e-4, more=more)) > 0.015


def plateau():
    s = state(noisy(lambda x: -5.0 * (bowl(x) < 0.2), 0.1), sites=30)
    return coverage.doubt(s.gather(), s.search.merit, s.search.pool, np.inf) is not None


def wells():
    s = state(noisy(lambda x: -np.exp(-5 * bowl(x)), 0.01), sites=60)
    return coverage.doubt(s.gather(), s.search.merit, s.search.pool, -1.0) == coverage.WELLS


def free_slope():
    """Sites that mirror each other show no slope, and know it no better than least squares."""
    rng, region, X = around(0, n=40)
    X, noise = np.vstack([X, 1 - X]), np.tile(0.1 * rng.standard_normal((40, 4)), (2, 1))
    model = fitted(X, bowl(X)[:, None] + noise, region)
    for _ in range(3):
        model = fitted(X, bowl(X)[:, None] + noise, region, previous=model)
    surface = Surface(model, region.cube, False)
    reader = surface.with_process(detail.significant(surface))
    ends = reader.predict(torch.tensor([[0.3, 0.5], [0.7, 0.5]], dtype=torch.float64))
    (a, both), (_, b) = reader.covariance(ends, ends).detach().numpy()
    least_squares = 0.1 / np.sqrt(4 * np.square(X[:, 0] - 0.5).sum())
    return bool(surface.scale * np.sqrt(a + b - 2 * both) / 0.4 > 0.85 * least_squares)


def shared_losses():
    """A loss of 50 on one stream in 25 might not strike elsewhere, and adds 2 to the mean."""

    def simulate(x, rng):
        return bowl(x) + 0.1 * rng.normal() + 50 * (rng.random() < 0.04)

    result = minimize(simulate, [(0, 1)], 500)
    surface = Surface(result.local_model, result.trust_region.cube, False)
    return (
        detail.shared_losses(SimpleNamespace(observations=result.observations, sign=1), surface) > 2
    )


def combinations():
    space = {name: Categorical(range(4)) for name in "pqr"}
    result = minimize(lambda x, rng: rng.normal(sum(x.values()), 0.1 + x["p"] / 10), space, 500)
    return len(result.observations) == 64


def exploration():
    def simulate(x, rng):
        return np.cos(7 * x[0]) + 0.3 * x[0] + 0.05 * rng.normal()

    options = {"common_random_numbers": False}
    return len(minimize(simulate, [(0, 1.8)], 400, options=options).basins) == 2


def fine_peaks():
    s = state(noisy(lambda x: np.sin(25 * x).prod(), 0.01), sites=100)
    return detail.caution(s.search.merit.objective) > 1.3


def chance_detail():
    return gap(state(noisy(bowl, 1.0), 1))


def ripples():
    return gap(state(noisy(lambda x: bowl(x) + 0.5 * np.sin(1e5 * x[0]), 0.3), 1)) > 0.7


def unseen_events():
    s = state(noisy(bowl, 0.1))
    answer = BestCheck(s.run).answer(s.gather(), s.merit)._replace(interval=(-0.1, 5.0))
    return stopping(s).with_gaps(s.gather(), s.region, s.merit, answer, True).gap > 4


def kinks():
    """The centre lies on the gentle side of a kink, and loses 0.06."""
    s = state(noisy(lambda x: max(9 * (x[0] - 0.53), 2 * (0.53 - x[0])), 0.1), 1)
    return kink_loss(s.merit, s.region.ellipsoid.center, 0.05) > 0.04


def front_picks(n):
    """The search of a front that runs from 0.2 to 0.8 in the first variable, and its next sites."""
    rng, space, data = np.random.default_rng(0), TrustRegion([(0, 1)] * 3), Observations(3)
    for x in space.sample(40, rng).numpy():
        a, b = (np.square(x - [end, 0.5, 0.5]).sum() + rng.normal(0, 0.1, 2) for end in (0.2, 0.8))
        data.add(x, {"a": a, "b": b})
    objectives = read_objectives({"a": "min", "b": "min"}, None)
    goal = Goal.read("a", None, None, 0.95, objectives=objectives, size=10)
    cube, cpu = space.cube, torch.device("cpu")
    run = Run(cube.space, data.X[:0], False, goal, 1000, 1, False, rng, data.of("a"), cpu)
    evidence = Gatherer(run, cube)()
    search = FrontSearch(evidence, space)
    return search, [search.picks(evidence, 12, False)[:12] for _ in range(n)]


def close_draws():
    search, rounds = front_picks(10)
    return float(np.median(cdist(np.vstack(rounds), search.leaders.U).min(-1)))


def hopeful_points():
    """Sites go beyond the ends of the front, and yet stay near its line."""
    search, rounds = front_picks(10)
    U, ends = np.vstack(rounds), search.front.U[:, 0]
    is_beyond = (U[:, 0] < ends.min()) | (U[:, 0] > ends.max())
    return -np.log((is_beyond & (np.abs(U[:, 1:] - 0.5).max(-1) < 0.1)).mean())


def steady_ratios():
    """The usual error of the estimates at the last ten sites, when most denominators are zero."""

    def simulate(x, rng):
        return {"cost": 0.3 + 0.3 * bowl(x), "sold": np.modf(rng.random() + 97 * x[0])[0] < 0.3}

    ratio = Ratio("cost", "sold")
    sites = minimize(simulate, [(0, 1)], 1500, objective=ratio, seed=0).observations.of(ratio)
    return float(np.nanmedian(np.abs(sites.mean / (1 + bowl(sites.X)) - 1)[-10:]))


@pytest.mark.parametrize("title", [title for title, one in HEURISTICS.items() if not one.case])
def test_the_job_is_done_only_with_the_heuristic(title):
    """A job is a condition, or a loss that must be over 5% higher without it."""
    job = globals()[title.replace(" ", "_")]
    with turned_off(HEURISTICS[title]):
        without = job()
    found = job()
    if isinstance(found, float):
        assert without > 1.05 * found
    else:
        assert (bool(found), bool(without)) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("title", [title for title, one in HEURISTICS.items() if one.case])
def test_its_case_is_significantly_worse_without_the_heuristic(title):
    """Seeds are added until the effect is clear, and the bar allows for those three looks."""
    effects = []
    for seeds in (range(5), range(5, 15), range(15, 45)):
        effects += HEURISTICS[title].effects(seeds).tolist()
        if np.mean(effects) > max(0.01, stats.t.isf(0.015, len(effects) - 1) * stats.sem(effects)):
            return
    pytest.fail(f"The effect is {np.mean(effects):.2f} ± {stats.sem(effects):.2f}.")


def test_the_settings_are_frozen_and_the_manual_has_a_row_for_each_heuristic():
    with pytest.raises(dataclasses.FrozenInstanceError):
        SETTINGS.shrinkage = 1.0
    page = (ROOT / "docs/benchmarks/heuristics.md").read_text().lower()
    assert [title for title in HEURISTICS if f"\n| {title} |" not in page] == []
