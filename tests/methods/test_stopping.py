"""`result.gap`, and stopping on a tolerance."""

import pickle
import zlib

import numpy as np
import pytest

from benchmarks.problems import rough
from botorch_ext import Observations, Optimizer, Space, maximize, minimize

SQUARE = [(0, 1)] * 2


def noisy(mean, sd):
    def simulate(x, rng):
        return mean(x) + sd * np.random.default_rng([zlib.crc32(x), rng.integers(2**62)]).normal()

    return simulate


def bowl(x):
    return 4 * ((x - 0.3) ** 2).sum()


def twins(x):
    """Two basins, of which the narrower is lower, at 0."""
    return min(0.15 + 4 * ((x - 0.25) ** 2).sum(), 12 * ((x - 0.8) ** 2).sum())


@pytest.mark.parametrize("mean", [bowl, twins])
@pytest.mark.slow
def test_it_stops_early_and_within_the_tolerance(mean):
    for seed in range(3):
        result = minimize(noisy(mean, 0.2), SQUARE, 50_000, seed=seed, tolerance=0.08)
        assert (result.stop_reason, result.replications < 2500) == ("tolerance", True)
        assert max(mean(result.x), result.gap) <= 0.08
        assert "the tolerance of 0.08 is met" in repr(result)


def test_the_gap_is_always_reported_and_falls_with_the_budget():
    small, large = (maximize(noisy(lambda x: -bowl(x), 0.3), SQUARE, n) for n in (150, 3000))
    assert bowl(small.x) <= small.gap < 1
    assert bowl(large.x) <= large.gap < small.gap / 3
    assert "if the model is right" in repr(large)
    assert sum(np.isfinite(step.gap) for step in large.history[:-1]) > 5
    assert pickle.loads(pickle.dumps(large)).history[-1].gap == large.gap
    assert len(large.history[-1]) == 4


def test_a_tolerance_out_of_reach_spends_the_budget_and_says_so():
    result = minimize(noisy(bowl, 1), SQUARE, 200, tolerance=1e-4)
    assert (result.stop_reason, result.replications) == ("budget", 200)
    assert "is not met" in repr(result)


def test_there_is_no_bound_without_data_to_support_it():
    def rare_loss(x, rng):
        return 10 * x[0] + 2000 * (rng.random() < 1e-5 * (1 - x[0]))

    assert minimize(noisy(bowl, 0.01), [(0, 1)] * 12, 100).gap == np.inf  # too few sites
    assert minimize(noisy(bowl, 0.01), [(0, np.inf)], 100, x0=[1.0]).gap == np.inf
    assert minimize(noisy(bowl, 0.01), SQUARE, 100, "random").gap == np.inf
    unseen = minimize(rare_loss, [(0, 1)], 200, tolerance=1)
    assert (unseen.gap, unseen.stop_reason) == (np.inf, "budget")
    with pytest.raises(ValueError, match="unbounded space"):
        minimize(pytest.fail, [(0, np.inf)], 100, x0=[1.0], tolerance=1)


@pytest.mark.slow
def test_ripples_that_the_model_cannot_follow_widen_the_gap():
    def rippled(x):  # at half this height the outputs would show the ripples in only half the runs
        return bowl(x) + 0.6 * np.sin(300 * x[0])

    runs = [minimize(noisy(rippled, 1), [(0, 1)], 1000, seed=seed) for seed in range(4)]
    assert sum(rippled(result.x) + 0.6 <= result.gap for result in runs) >= 3


@pytest.mark.slow
def test_noise_that_is_highest_at_the_optimum_is_not_taken_for_ripples():
    def peak(x):
        return 10 * np.exp(-20 * ((x - 0.4) ** 2).sum())

    def simulate(x, rng):
        return peak(x) + noisy(lambda x: 0, 0.2 + 0.4 * peak(x))(x, rng)

    runs = [maximize(simulate, SQUARE, 1000, seed=seed) for seed in range(4)]
    assert all(10 - peak(result.x) <= result.gap < 0.6 for result in runs)


def test_a_small_finite_space_can_be_settled():
    space = Space([(0, 4)], integer=True)
    result = minimize(noisy(lambda x: abs(x[0] - 3), 0.5), space, 5000, tolerance=0.2)
    assert (result.stop_reason, result.x.tolist()) == ("tolerance", [3])


def test_looking_at_the_gap_does_not_change_the_run():
    simulate = noisy(bowl, 0.2)
    optimizer = Optimizer(SQUARE, 5000, maximize=False, tolerance=0.1)
    while not optimizer.done:
        for request in optimizer.ask():
            optimizer.tell(request.x, [simulate(request.x, rng) for rng in request.generators()])
        if len(optimizer.result().history) > 3:
            break
    while not optimizer.done:
        for request in optimizer.ask():
            optimizer.tell(request.x, [simulate(request.x, rng) for rng in request.generators()])
    watched, alone = optimizer.result(), minimize(simulate, SQUARE, 5000, tolerance=0.1)
    assert (watched.gap, watched.stop_reason) == (alone.gap, "tolerance")


@pytest.mark.slow
def test_a_journal_stops_where_it_did_and_goes_on_for_a_smaller_tolerance(tmp_path):
    settings = {"space": SQUARE, "budget": 20_000, "journal": tmp_path / "run.jsonl"}
    first = minimize(noisy(bowl, 0.2), tolerance=0.2, **settings)
    assert minimize(pytest.fail, tolerance=0.2, **settings).gap == first.gap
    again = minimize(pytest.fail, tolerance=0.2, **settings | {"budget": 30_000})
    assert (again.stop_reason, again.gap) == ("tolerance", first.gap)
    settings["budget"] = 25_000
    closer = minimize(noisy(bowl, 0.2), tolerance=0.01, **settings)
    assert (closer.stop_reason, closer.gap <= 0.01) == ("tolerance", True)
    assert closer.replications > first.replications
    assert repr(minimize(pytest.fail, tolerance=0.01, **settings)) == repr(closer)


def test_the_bar_shows_the_gap_and_the_feasibility(capsys):
    def simulate(x, rng):
        return {"cost": noisy(bowl, 0.2)(x, rng), "load": x[0] + 0.1 * rng.normal()}

    aims = {"objective": "cost", "subject_to": {"load": (0.5, None)}, "tolerance": 0.2}
    result = minimize(simulate, SQUARE, 5000, progress=True, **aims)
    shown = capsys.readouterr().err
    assert "gap=" in shown
    assert "feasibility=" in shown
    assert (result.stop_reason, bowl(result.x) - 0.16 < 0.2) == ("tolerance", True)


def test_no_bound_is_given_for_peaks_that_the_sites_are_too_few_to_resolve():
    def simulate(x, rng):  # 81 peaks and troughs, of which one is far deeper than most
        return -(np.sqrt(x) * np.sin(x)).prod() + rng.normal()

    options = {"common_random_numbers": False}
    assert minimize(simulate, [(0, 10)] * 4, 600, options=options).gap == np.inf


def test_a_huge_loss_at_another_site_is_allowed_for_at_the_answer():
    def run(loss):
        data = Observations(1)
        for x in np.linspace(0, 1, 12)[:, None]:
            data.add(
                x, [bowl(x) + 0.1 * rng.normal() + loss * (x[0] == 0) * (i == 0) for i in range(4)]
            )
        return minimize(noisy(bowl, 0.1), [(0, 1)], 200, observations=data)

    rng = np.random.default_rng(0)
    plain, warned = run(0), run(1000)
    # One loss of 1,000 in about 250 replications would add 4 to the mean.
    assert plain.interval[1] < 0.2
    assert warned.interval[1] > 4
    assert warned.gap > 1 > plain.gap


@pytest.mark.slow
def test_a_search_that_steers_by_where_a_rare_loss_has_not_struck_is_not_too_sure():
    def simulate(x, rng):
        own = np.random.default_rng([zlib.crc32(x), rng.integers(2**62)])
        return bowl(x) + 0.3 * own.normal() + 200 * (own.random() < 0.004 + 0.006 * x[0])

    results = [minimize(simulate, SQUARE, 1000, seed=seed) for seed in range(12)]
    truths = [bowl(result.x) + 0.8 + 1.2 * result.x[0] for result in results]
    assert sum(truth > r.interval[1] for truth, r in zip(truths, results, strict=True)) <= 1


@pytest.mark.slow
def test_sites_on_a_wall_are_not_taken_for_a_loss_that_shared_streams_hide():
    problem = rough.queues()
    gaps = [minimize(problem.simulate, problem.space, 1000, seed=seed).gap for seed in range(5)]
    assert np.median(gaps) < 1  # the best mean is 12.25, and the walls reach 1,000
