import numpy as np
import pytest
import torch
from helpers import close, tensor

from botorch_ext import Observations, Optimizer, Space, maximize, minimize
from botorch_ext.acquisition import CompleteExpectedImprovement
from botorch_ext.methods import gmia

BOX = Space([(-6, 6), (-3, 9)], integer=True)
MASKED = Space([(-6, 6), (-3, 9)], integer=True, feasible=lambda x: x[0] < x[1])
SMALL = {"design_size": 8, "replications": 4}
ONCE = {**SMALL, "refit_growth": None}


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
def test_each_iteration_simulates_the_largest_cei_of_the_reported_model(space):
    optimizer, rng = started(space)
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

    options = {**SMALL, "delta": 0.1, "patience": 4}
    result = minimize(bowl, MASKED, 5000, "gmia", options=options, callback=record)
    assert result.replications < 1000
    assert truth(result.x) <= 0.25
    # A callback is one batch behind, so the fourth quiet iteration shows only in the result.
    last = result.details["largest_cei"]
    assert max(*seen[-3:], last) < 0.1 <= seen[-4]
    assert seen[0] == np.inf
    assert result.stop_reason == f"converged: the largest CEI left is {last:.3g}"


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
        (BOX, {"delta": 0}, "`delta`"),
        (BOX, {"refit_growth": 0.5}, "`refit_growth`"),
        (BOX, {"random_candidates": 5}, "among `candidates`"),
        (BOX, {"common_random_numbers": True}, "independent noise.*kn"),
    ],
)
def test_bad_arguments(space, options, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(space, 100, maximize=False, method="gmia", options=options)
