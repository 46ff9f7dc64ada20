"""CGLO, PGLO and multistart pattern search."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from botorch.optim import optimize_acqf_discrete
from helpers import close, noisy_rows, tensor, uniform

from botorch_ext import Optimizer, Space, maximize, minimize
from botorch_ext.acquisition import LogGlobalExpectedImprovement
from botorch_ext.acquisition.belief import form_belief
from botorch_ext.acquisition.improvement import (
    LogAugmentedExpectedImprovement,
    LogModifiedExpectedImprovement,
)
from botorch_ext.acquisition.optimize import pick_among
from botorch_ext.methods.global_local.cglo import band_replications
from botorch_ext.methods.global_local.pattern import PatternSearch, poll_together
from botorch_ext.methods.global_local.regions import pick_by_improvement
from botorch_ext.methods.shared.surrogate import Surrogate
from botorch_ext.models.additive import AdditiveGlobalLocalGP
from botorch_ext.problems.meng import ripples

SQUARE = [(0, 1), (0, 1)]
SMALL = {"design_size": 16, "design_replications": 2, "replications": 4}
METHODS = [
    ("cglo", {**SMALL, "points_per_step": 6, "num_candidates": 9, "cluster_replications": 2}),
    ("pglo", {**SMALL, "searches": 2}),
    ("multistart-pattern", {"searches": 2, "replications": 3, "mesh": 0.2}),
    ("multistart-pattern", {**SMALL, "searches": 2, "start": "qei"}),
]


def bowl(x, rng):
    return (x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2 + 0.02 * rng.normal()


def answer(optimizer, function=bowl):
    """Answer one batch, and return it."""
    batch, rng = optimizer.ask(), np.random.default_rng(optimizer._study.run.spent)
    for x, n in batch:
        optimizer.tell(x, [function(x, rng) for _ in range(n)])
    return batch


@pytest.mark.parametrize(("method", "options"), METHODS)
def test_budget_feasibility_failures_and_resuming(method, options, tmp_path):
    space = Space([(0, 1), (0, 10), (2, 2)], integer=[1], feasible=lambda x: x[0] + x[1] / 10 < 1.3)
    calls = []

    def simulate(x, rng):
        calls.append(x)
        return np.nan if x[0] > 0.8 else -bowl(x / [1, 10, 1], rng)

    def run(**settings):
        return maximize(simulate, space, 201, method, 0, options, on_error="skip", **settings)

    whole = run()
    assert len(calls) == 201
    assert space.contains(calls).all()
    assert np.abs(whole.x - [0.3, 6, 2]) / [1, 10, 1] == pytest.approx(0, abs=0.21)
    journal = tmp_path / "journal"
    assert run(journal=journal, callback=lambda r: r.replications > 70).replications < 201
    resumed = run(journal=journal)
    assert len(calls) == 402
    np.testing.assert_array_equal(resumed.observations.X, whole.observations.X)
    np.testing.assert_array_equal(resumed.x, whole.x)


@pytest.mark.parametrize("method", ["cglo", "pglo", "multistart-pattern"])
def test_a_space_that_runs_out_of_new_points(method):
    space = Space([(0, 3)], integer=True)
    result = minimize(lambda x, rng: abs(x[0] - 2) + 0.1 * rng.normal(), space, 40, method)
    assert (result.x, result.replications) == ([2], 40)


@pytest.mark.parametrize(
    ("method", "options"), [("cglo", {"points_per_step": 12}), ("pglo", {"searches": 4})]
)
def test_the_deepest_of_many_ripples_is_found(method, options):
    problem = ripples()
    assert (
        problem.regret(minimize(problem.simulate, problem.space, 1000, method, 0, options).x) < 0.3
    )


@pytest.mark.parametrize("options", [{"max_points": 1000}, {"batch_size": 32}])
def test_cglo_searches_even_if_no_whole_iteration_fits_the_budget(options):
    options = {"design_size": 12, **options}
    result = minimize(lambda x, rng: rng.normal(x[0], 0.2), [(0, 1)], 100, "cglo", options=options)
    assert len(result.observations) > 20


def test_cglo_searches_and_allocates_within_one_lasting_region():
    options = {**SMALL, "num_regions": 4, "points_per_step": 2, "max_points": 2}
    options |= {
        "local_candidates": "normal",
        "local_criterion": "mei",
        "recommend": "sample",
        "num_candidates": 20,
    }
    optimizer = Optimizer(SQUARE, 400, maximize=False, method="cglo", options=options)
    answer(optimizer)
    method, grid = optimizer._study.method, uniform(50, 2).numpy()
    regions = method.region(grid)
    for _ in range(4):
        sites = len(optimizer._study.run.observations)
        new, settled = answer(optimizer), answer(optimizer)
        assert len(optimizer._study.run.observations) == sites + len(new) == sites + 2
        assert sum(n for _, n in settled) == method.allocation_budget
        assert len(set(method.region(np.array([x for x, _ in new + settled])))) == 1
    np.testing.assert_array_equal(method.region(grid), regions)


@pytest.mark.parametrize(("steepness", "usual"), [(0.5, "gEI"), (1e6, "inducing point")])
def test_cglo_leaves_a_region_exactly_when_the_switching_rule_says(steepness, usual):
    options = {**SMALL, "num_regions": 3, "points_per_step": 1, "max_points": 6}
    options |= {"steepness": steepness, "num_candidates": 20}
    optimizer = Optimizer(SQUARE, 2000, maximize=False, method="cglo", options=options)
    answer(optimizer)
    method, data, seen = optimizer._study.method, optimizer._study.run.observations, set()

    def preferred():
        return method.region(method.by_global_improvement(1))[0]

    for _ in range(4):
        region, limit = preferred(), len(data) + 6
        clusters, reason = method._clusters(region), None
        while reason is None:
            sites = len(data)
            answer(optimizer)
            assert len(data) == sites + 1
            if method._clusters(region) > clusters:
                reason = "inducing point"
            elif preferred() != region:
                reason = "gEI"
            elif len(data) == limit:
                reason = "max_points"
            seen.add(reason)
        answer(optimizer)
        assert len(data) == sites + 1
    assert seen >= {None, usual}


def test_band_replications_are_equation_4_9():
    mean, variance = np.array([0.5, 0.75, 1.0, 5.0, 1.0]), np.array([1.0, 1.0, 1.0, 1.0, 0.0])
    more = band_replications(mean, variance, np.full(5, 10), np.array([1.0, 2.0]), 100)
    assert more.tolist() == [36 - 10, 100, 100, 0, 0]


@pytest.mark.parametrize(
    ("criterion", "replications"),
    [
        (LogModifiedExpectedImprovement, None),
        (partial(LogAugmentedExpectedImprovement, alpha=0), 1),
    ],
)
def test_sequential_picks_are_those_of_the_criterion(criterion, replications):
    X, Y = noisy_rows(25)
    model, candidates = AdditiveGlobalLocalGP(X, Y, num_regions=2), uniform(80, 2)
    baseline = X[model.region(X) == 0]
    expected = pick_among(criterion(model, X_baseline=baseline), candidates, 6)
    belief = form_belief(model, baseline, None, -1.0)
    assert candidates[pick_by_improvement(belief, candidates, 6, replications)].equal(expected)


def test_a_pattern_search_on_a_bound_does_not_poll_its_own_point():
    run = Optimizer(SQUARE, 100, maximize=False, method="random")._study.run
    polled = PatternSearch(run, np.array([0.0, 0.5]), 0.25).poll()
    assert polled.tolist() == [[0.25, 0.5], [0.0, 0.75], [0.0, 0.25]]


def test_a_pattern_search_converges_and_never_repeats_a_point():
    run = Optimizer(SQUARE, 100, maximize=False, method="random")._study.run
    search = PatternSearch(run, np.array([0.913, 0.077]), 0.1)
    batch = [(search.x, 1)]
    while search.mesh > 1e-4:
        for x, _ in batch + poll_together(run, [search], 1):
            run.observations.add(x, [np.abs(x - [0.3, 0.6]).sum()])
        search.move()
        batch = []
    assert search.x == pytest.approx([0.3, 0.6], abs=2e-4)
    assert len(np.unique(run.observations.X.round(10), axis=0)) == run.observations.replications


def test_pglo_restarts_when_a_mesh_is_fine_enough():
    options = {**SMALL, "searches": 3, "mesh": 1e-3, "min_mesh": 3e-4}
    options |= {"max_points": 500, "pattern_points": 500, "allocation_budget": 1}
    options["published"] = True
    optimizer = Optimizer(SQUARE, 5000, maximize=False, method="pglo", options=options)
    answer(optimizer)
    for _ in range(2):
        starts = np.array([x for x, _ in answer(optimizer, lambda x, rng: -1.0)])
        assert len(starts) == 3
        for mesh in (1e-3, 5e-4):  # both polls fail
            polled = np.array([x for x, _ in answer(optimizer)])
            steps = np.abs(polled[:, None] - starts).sum(-1)
            assert steps.min(1) == pytest.approx(mesh, rel=1e-6) or np.isin(polled, [0, 1]).any()
            assert set(steps.argmin(1)) == {0, 1, 2}


def test_pglo_reaches_its_smallest_mesh_by_default(monkeypatch):
    meshes, move = [], PatternSearch.move
    monkeypatch.setattr(PatternSearch, "move", lambda s, m: (move(s, m), meshes.append(s.mesh)))
    optimizer = Optimizer(SQUARE, 300, maximize=False, method="pglo")
    while not optimizer.done:
        answer(optimizer)
    assert min(meshes) == optimizer._study.method.min_mesh


@pytest.mark.parametrize("published", [False, True])
def test_pglo_shares_its_searches_by_botorchs_sequential_choice_of_gei(published):
    options = {**SMALL, "design_size": 40, "searches": 6, "published": published, "steepness": 3}
    optimizer = Optimizer(SQUARE, 4000, maximize=False, method="pglo", options=options)
    answer(optimizer)
    method = optimizer._study.method
    X, q = tensor(method._candidates(6)), 6 if published else 3
    criterion = LogGlobalExpectedImprovement(method.model(), X, 3, maximize=False)
    close(method.promising(6)[-q:], optimize_acqf_discrete(criterion, q, X)[0])


@pytest.mark.parametrize("method", ["cglo", "pglo"])
def test_published_sets_the_defaults_and_an_option_overrides_them(method):
    def built(**options):
        return Optimizer(SQUARE, 5000, maximize=False, method=method, options=options)._study.method

    ours, thesis = built(), built(published=True)
    assert (thesis.design_size, thesis.design_replications, thesis.replications) == (40, 10, 10)
    assert thesis.steepness == thesis.sites / (10 * 20)  # section 4.3.2.2
    assert (thesis.recommender.surrogate, thesis.mixed, ours.mixed) == (None, False, True)
    mixed = built(published=True, local_candidates="mixed", design_size=12)
    assert (mixed.mixed, mixed.design_size) == (True, 12)


def test_pglo_runs_different_points_on_all_workers_at_once():
    together, sizes = threading.Barrier(4, timeout=20), []
    options = {**SMALL, "design_replications": 1, "replications": 1}

    def simulate(x, rng):
        if len(sizes) == 1:  # the starts: none returns until all four are running
            together.wait()
        return bowl(x, rng) + threading.Event().wait(0.011)  # too slow to be sent in chunks

    def two_batches(result):
        sizes.append(len(result.observations))
        return len(sizes) == 2

    with ThreadPoolExecutor(4) as executor:
        minimize(
            simulate,
            SQUARE,
            400,
            "pglo",
            0,
            options,
            workers=4,
            executor=executor,
            callback=two_batches,
        )
    assert sizes == [16, 20]


def test_the_model_serves_a_surrogate_between_refits():
    run = Optimizer(SQUARE, 100, maximize=False, method="random")._study.run
    surrogate, rng = Surrogate(run, AdditiveGlobalLocalGP, growth=1.2), run.rng
    models = []
    for count in (130, 5):
        for x in run.space.sample(count, rng):
            run.observations.add(x, [bowl(x, rng)])
        models.append(surrogate.advance())
    assert [len(model.train_targets) for model in models] == [130, 135]
    assert models[0].local_lengthscale.equal(models[1].local_lengthscale)


@pytest.mark.parametrize(
    ("method", "budget", "options", "message"),
    [
        ("cglo", 5, {}, "too small"),
        ("cglo", 500, {"num_regions": 9, "design_size": 8}, "num_regions"),
        ("cglo", 500, {"steepness": 0}, "steepness"),
        ("pglo", 500, {"mesh": 0.1, "min_mesh": 0.2}, "min_mesh"),
        ("pglo", 500, {"searches": 4, "num_candidates": 3}, "num_candidates"),
        ("multistart-pattern", 500, {"design_size": 9}, "qei"),
    ],
)
def test_bad_options_are_named(method, budget, options, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(SQUARE, budget, maximize=False, method=method, options=options)
