import numpy as np
import pytest
import torch
from helpers import close, moments, tensor
from scipy.spatial import KDTree
from torch import Tensor

from botorch_ext import Observations, Optimizer, Space, maximize, minimize
from botorch_ext.acquisition import CompleteExpectedImprovement
from botorch_ext.methods import gmia
from botorch_ext.methods.gmia_tracker import risk

BOX = Space([(-6, 6), (-3, 9)], integer=True)
MASKED = Space([(-6, 6), (-3, 9)], integer=True, feasible=lambda x: x[0] < x[1])
SMALL = {"design_size": 8, "replications": 4}
ONCE = {**SMALL, "refit_growth": None, "replicate_best": False, "exploration": 0}


def truth(x):
    return ((x[0] + 2) ** 2 + (x[1] - 4) ** 2) / 4


def bowl(x, rng):
    return truth(x) + 0.5 * rng.normal()


def answer(optimizer, rng):
    batch = optimizer.ask()
    for x, n in batch:
        optimizer.tell(x, [bowl(x, rng) for _ in range(n)])
    return batch


def started(space=BOX, **options):
    optimizer = Optimizer(space, 400, maximize=False, method="gmia", options={**ONCE, **options})
    rng = np.random.default_rng(0)
    answer(optimizer, rng)
    answer(optimizer, rng)
    return optimizer, rng


@pytest.mark.parametrize("space", [BOX, MASKED], ids=["box", "masked"])
@pytest.mark.parametrize("field", ["smooth", "published"])
def test_each_iteration_simulates_the_largest_cei_of_the_reported_model(space, field):
    optimizer, rng = started(space, field=field)
    for _ in range(5):
        result = optimizer.result()
        nodes, sites = result.model.nodes, tensor(result.observations.X)
        values = CompleteExpectedImprovement(result.model, maximize=False)(nodes[:, None])
        close(result.details["largest_cei"], values.max(), 1e-8)
        mean = result.model.posterior(sites).mean
        close(result.x, sites[mean.argmin()])
        close(result.mean, mean.min(), 1e-8)
        [(x, replications)] = answer(optimizer, rng)
        close(x, nodes[values.argmax()])
        assert replications == 4


def test_it_stops_after_patience_iterations_below_delta():
    seen = []

    def record(result):
        seen.append(result.details["largest_cei"])

    options = {**SMALL, "delta": 0.1, "patience": 4, "confidence": 0}
    result = minimize(bowl, MASKED, 5000, "gmia", options=options, callback=record)
    assert result.replications < 1000
    assert truth(result.x) <= 0.25
    # A callback is one batch behind, so the fourth quiet iteration shows only in the result.
    last = result.details["largest_cei"]
    assert max(*seen[-3:], last) < 0.1 <= seen[-4]
    assert seen[0] == np.inf
    assert result.stop_reason == f"converged: the largest CEI left is {last:.3g}"


def leads(result, count):
    """Posterior draws of every node's lead over the answer."""
    nodes = result.model.nodes
    mean, covariance = map(Tensor.numpy, moments(result.model, nodes))
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, count, method="eigh")
    return draws[:, (nodes == tensor(result.x)).all(-1).numpy()] - draws


def test_the_risk_is_the_expected_number_of_better_nodes():
    optimizer = started(MASKED)[0]
    result, tracker = optimizer.result(), optimizer._study.method._tracker.copy()
    tracker.catch_up()
    better = (leads(result, 20_000) > 0.3).sum(-1)
    found = risk(tracker.moments, None, tracker.answer()[0], 0.3 / tracker.scale)
    assert found > 0.2
    close(found, better.mean(), 4 * better.std() / 20_000**0.5)


def test_a_stop_has_the_confidence_that_cei_alone_lacks():
    def chance(**more):
        options = {**SMALL, "delta": 0.3, "patience": 1, **more}
        result = minimize(lambda x, rng: bowl(x, rng) + rng.normal(), BOX, 9000, "gmia", 0, options)
        assert result.stop_reason.startswith("converged")
        return (leads(result, 5000).max(-1) > 0.3).mean()

    assert chance() < 0.05 < chance(confidence=0)


def second_basin(x):
    wide, narrow = np.square(x - 8).sum() / 100, np.square(x - [24, 21]).sum() / 12
    return -4 * np.exp(-wide) - 6 * np.exp(-narrow)


@pytest.mark.parametrize("mean", [lambda x: (x[0] - x[1]) / 2, second_basin])
@pytest.mark.parametrize("seed", range(2))
def test_it_converges_within_delta_in_a_corner_and_in_a_second_basin(mean, seed):
    space = Space([(0, 29)] * 2, integer=True)
    result = minimize(
        lambda x, rng: mean(x) + rng.normal(), space, 8000, "gmia", seed, {"delta": 0.5}
    )
    assert result.stop_reason.startswith("converged")
    assert mean(result.x) <= min(map(mean, space.domain.points)) + 0.5


def test_exploration_gives_its_share_of_visits_to_the_least_certain_node():
    optimizer, rng = started(exploration=0.25)
    explored = []
    for _ in range(8):
        model = optimizer.result().model
        least_certain = model.nodes[model.posterior(model.nodes).variance.argmax()]
        explored.append(answer(optimizer, rng)[0].x.tolist() == least_certain.tolist())
    assert explored[2::4] == [True, True]  # the first visit was made by `started`
    assert not all(explored)


def test_by_default_the_visit_goes_to_whichever_of_the_pair_tells_more():
    optimizer, rng = started(replicate_best=None)
    sides = set()
    for _ in range(20):
        model = optimizer.result().model
        nodes, mean = model.nodes, model.posterior(model.nodes).mean
        rival = CompleteExpectedImprovement(model, maximize=False)(nodes[:, None]).argmax()
        pair, left = nodes[torch.stack([rival, mean.argmin()])], []
        for x in pair[:, None]:
            noise = model.noise_variance(x) / 4 / model.outcome_transform.stdvs**2
            covariance = moments(model.condition_on_observations(x, x[:, :1], noise), pair)[1]
            left.append(covariance.trace() - 2 * covariance[0, 1])
        sides.add(side := int(np.argmin(left)))
        close(answer(optimizer, rng)[0].x, pair[side])
    assert sides == {0, 1}


def test_a_larger_budget_buys_a_finer_design():
    space, rng, holes = Space([(0, 59)] * 2, integer=True), np.random.default_rng(0), []
    for budget in (200, 2000, 20_000):
        optimizer = Optimizer(space, budget, maximize=False, method="gmia")
        X = []
        while len(X) < optimizer._study.method.design_size:
            X += [request.x for request in answer(optimizer, rng)]
        holes.append(KDTree(X).query(space.domain.points)[0].max())
    assert holes[0] > holes[1] > holes[2]
    # The squares of a regular grid of as many sites, 173, have diagonals of 6.45.
    assert holes[2] < 6.45


def test_without_delta_it_spends_the_budget_in_either_direction():
    low = minimize(bowl, BOX, 203, "gmia")
    high = maximize(lambda x, rng: -bowl(x, rng), BOX, 203, "gmia")
    assert (low.replications, low.stop_reason) == (203, "budget")
    assert truth(low.x) <= 0.5
    close(high.observations.X, low.observations.X)
    close(high.interval, [-low.interval[1], -low.interval[0]], 1e-6)


def test_asking_for_results_changes_nothing():
    (quiet, rng), (watched, same_rng) = started(refit_growth=1.5), started(refit_growth=1.5)
    for _ in range(6):
        watched.result()
        close(answer(watched, same_rng)[0].x, answer(quiet, rng)[0].x)


def test_replicate_best_adds_the_incumbent():
    optimizer, rng = started(replicate_best=True)
    result = optimizer.result()
    nodes = result.model.nodes
    best, rival = answer(optimizer, rng)
    close(best.x, nodes[result.model.posterior(nodes).mean.argmin()])
    assert (best.x != rival.x).any()


def test_idle_workers_get_the_believer_s_further_choices():
    optimizer, rng = started(batch_size=10)
    model = optimizer.result().model
    first, second, _ = answer(optimizer, rng)
    x, nodes = tensor(first.x)[None], model.nodes
    noise = model.noise_variance(x) / 4 / model.outcome_transform.stdvs**2
    believed = model.condition_on_observations(x, model.posterior(x).mean, noise)
    values = CompleteExpectedImprovement(believed, maximize=False)(nodes[:, None])
    close(second.x, nodes[values.masked_fill((nodes == x).all(-1), 0).argmax()])


def test_the_three_groups_of_candidates():
    optimizer = started(MASKED, candidates=30, random_candidates=10)[0]
    method = optimizer._study.method
    mean = method._tracker.moments.mean
    order = mean.argsort()
    drawn = method._draw_candidates(mean, int(order[0]), None)
    assert drawn[order[1:11]].all()
    assert 15 < drawn.sum() <= 30
    result = minimize(bowl, MASKED, 300, "gmia", options={**ONCE, "candidates": 10})
    assert truth(result.x) <= 0.5


def test_voronoi_vertices_are_circumcentres():
    sites = np.array([[0.0, 0], [4, 0], [0, 6], [50, 50]])
    close(gmia.voronoi_vertices(sites, np.array([[1.0, 1]]), 3), [[2, 3]])
    close(gmia.voronoi_vertices(sites[:2], np.array([[1.0, 5]]), 3), [[2, 5]])


def test_it_avoids_a_failing_region():
    def fragile(x, rng):
        return np.nan if x[0] < -2 else bowl(x, rng)

    result = minimize(fragile, BOX, 400, "gmia", options=SMALL, on_error="skip")
    assert result.observations.failures.sum() < 100
    assert truth(result.x) <= 0.5


def test_a_deterministic_simulator_with_a_fixed_variable():
    space = Space([(-6, 6), (-3, 9), (0.5, 0.5)], integer=[0, 1])
    result = minimize(lambda x, rng: truth(x), space, 500, "gmia", options={"delta": 1e-3})
    close(result.x, [-2, 4, 0.5])
    close(result.interval, [0, 0], 1e-3)


@pytest.mark.parametrize("high", [0, 1])
def test_tiny_lattices(high):
    result = minimize(
        lambda x, rng: x[0] + 0.1 * rng.normal(), Space([(0, high)], True), 20, "gmia"
    )
    assert (result.x[0], result.replications) == (0, 20)


def test_it_starts_from_observations_and_keeps_to_the_limit_on_sites(monkeypatch):
    monkeypatch.setattr(gmia, "MAX_SITES", 14)
    rng, earlier = np.random.default_rng(0), Observations(2)
    for x in BOX.sample(9, rng):
        earlier.add(x, [bowl(x, rng) for _ in range(4)])
    result = minimize(bowl, BOX, 80, "gmia", options=ONCE, observations=earlier)
    assert result.history[0].replications == 4
    assert 9 < len(result.observations) <= 14
    assert result.replications == 80


def test_a_journal_resumes_to_the_same_run(tmp_path):
    settings = {"options": {**SMALL, "candidates": 20}, "journal": tmp_path / "run"}
    minimize(bowl, BOX, 100, "gmia", callback=lambda r: r.replications > 60, **settings)
    torch.manual_seed(1)
    resumed = minimize(bowl, BOX, 100, "gmia", **settings)
    whole = minimize(bowl, BOX, 100, "gmia", options=settings["options"])
    close(resumed.observations.mean, whole.observations.mean, 0)


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        ([(0, 1)], {}, "integer variables.*auto"),
        (Space([(1, 100)] * 10, integer=True), {}, "too large.*auto"),
        (BOX, {"design_size": 20, "replications": 20}, "at least 420"),
        (BOX, {"patience": 3}, "`patience` applies only with `delta`"),
        (BOX, {"confidence": 0.9}, "`confidence` applies only with `delta`"),
        (BOX, {"delta": 1, "confidence": 1}, "`confidence`"),
        (BOX, {"exploration": 1}, "`exploration`"),
        (BOX, {"field": "free"}, "`field`"),
        (BOX, {"delta": 0}, "`delta`"),
        (BOX, {"refit_growth": 0.5}, "`refit_growth`"),
        (BOX, {"random_candidates": 5}, "among `candidates`"),
        (BOX, {"common_random_numbers": True}, "independent noise.*kn"),
    ],
)
def test_bad_arguments(space, options, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(space, 100, maximize=False, method="gmia", options=options)


@pytest.mark.parametrize("method", ["gmia", "kn"])
def test_the_runs_confidence_is_the_methods(method):
    def start(**options):
        settings = {"maximize": False, "method": method, "confidence": 0.8}
        return Optimizer(Space([(0, 9)], True), 500, options=options, **settings)._study.method

    assert start(delta=1).confidence == 0.8
    with pytest.raises(ValueError, match="Give one"):
        start(delta=1, confidence=0.9)
