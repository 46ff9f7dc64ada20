"""`minimize`, `maximize` and ask/tell, with `auto`."""

import random

import numpy as np
import pytest
import torch
from botorch.exceptions import OptimizationWarning
from gpytorch.kernels import RBFKernel, ScaleKernel

from botorch_ext import Observations, Optimizer, Space, maximize, minimize, problems
from botorch_ext.methods.shared.surrogate import Surrogate
from botorch_ext.models import StochasticKrigingGP

LINE = [(0, 5)]


def bowl(x, rng):
    own = np.random.default_rng([int(x[0] * 1e4), rng.integers(2**62)])  # shared with no other site
    return (x[0] - 1.5) ** 2 + own.normal()


@pytest.mark.slow
def test_a_small_budget_ends_near_the_optimum_and_not_at_the_luckiest_draw():
    results = [minimize(bowl, LINE, 50, seed=seed) for seed in range(5)]
    errors = np.abs([result.x[0] - 1.5 for result in results])
    # With 50 draws, even a fitted parabola misses by about 0.1.
    assert errors.mean() < 0.25
    assert errors.max() < 0.6
    for result in results:
        data = result.observations
        assert result.mean > min(data.values(x).min() for x in data.X) + 0.5
        assert result.interval[0] < result.mean < result.interval[1]
        assert (result.replications, result.stop_reason) == (50, "budget")
    assert sum(r.interval[0] < (r.x[0] - 1.5) ** 2 < r.interval[1] for r in results) >= 4


def test_a_run_starts_from_more_sites_than_its_model_holds():
    rng, earlier = np.random.default_rng(0), Observations(1)
    for x in rng.uniform(0, 5, (1100, 1)):
        earlier.add(x, [bowl(x, rng)])
    result = minimize(bowl, LINE, 100, observations=earlier)
    assert result.model.posterior(torch.tensor([[4.5]])).mean.item() == pytest.approx(9, abs=0.5)
    assert result.x[0] == pytest.approx(1.5, abs=0.2)


def test_the_inventory_policy_is_found():
    problem = problems.inventory()
    result = minimize(problem.simulate, problem.space, 1500)
    assert result.x.dtype == np.int64
    assert problem.regret(result.x) < 1  # true of 58 in 4,950 policies
    assert [step.replications for step in result.history][-1] == 1500
    assert str(result.x.tolist()) in repr(result)


def test_one_seed_gives_one_result_and_global_state_is_left_alone():
    def states():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return (
            random.getstate(),
            numpy_state[1].tolist(),
            numpy_state[2],
            torch.get_rng_state().tolist(),
        )

    before = states()
    first, again, other = (minimize(bowl, LINE, 30, seed=seed) for seed in (1, 1, 2))
    assert states() == before
    assert (first.x, first.interval) == (again.x, again.interval)
    assert first.x != other.x


@pytest.mark.slow
def test_maximising_minus_f_equals_minimising_f():
    low, high = minimize(bowl, LINE, 60), maximize(lambda x, rng: -bowl(x, rng), LINE, 60)
    assert high.x == pytest.approx(low.x)
    assert high.interval == pytest.approx((-low.interval[1], -low.interval[0]))
    X = torch.linspace(0, 5, 9, dtype=torch.float64)[:, None]
    torch.testing.assert_close(high.model.posterior(X).mean, -low.model.posterior(X).mean)


def drive(optimizer, simulate):
    rng = np.random.default_rng(0)
    while not optimizer.done:
        for x, replications in optimizer.ask():
            optimizer.tell(x, [simulate(x, rng) for _ in range(replications)])
    return optimizer.result()


def test_the_answer_does_not_depend_on_units():
    plain = drive(Optimizer(LINE, 40, maximize=False), bowl)
    scaled = drive(
        Optimizer([(1e4, 6e4)], 40, maximize=False),
        lambda x, rng: 1e-9 * (7 + bowl(x / 1e4 - 1, rng)),
    )
    assert scaled.x / 1e4 - 1 == pytest.approx(plain.x, abs=1e-6)
    assert np.array(scaled.interval) / 1e-9 - 7 == pytest.approx(plain.interval, abs=1e-4)


def test_mixed_space_with_a_rule_and_a_fixed_variable():
    space = Space([(0, 10), (-1, 1), (3, 3)], integer=[0], feasible=lambda x: x[0] + x[1] <= 6)

    def simulate(x, rng):
        assert x[0] % 1 == 0
        assert x[0] + x[1] <= 6
        assert x[2] == 3
        return (x[0] - 4) ** 2 + 4 * (x[1] - 0.5) ** 2 + 0.2 * rng.normal()

    assert minimize(simulate, space, 150).x == pytest.approx([4, 0.5, 3], abs=0.15)


def test_a_deterministic_simulator_is_not_replicated():
    result = minimize(lambda x, rng: (x[0] - 1.5) ** 2, LINE, 400)
    assert result.stop_reason == "deterministic"
    assert result.observations.count.max() == 2
    assert result.replications < 250
    assert result.x[0] == pytest.approx(1.5, abs=0.005)
    assert result.interval == (result.mean, result.mean) == ((result.x[0] - 1.5) ** 2,) * 2


def test_a_rare_event_is_not_taken_for_determinism():
    result = maximize(lambda x, rng: rng.random() < 0.02 + 0.2 * x[0] ** 4, [(0, 1)], 600)
    assert (result.stop_reason, result.replications) == ("budget", 600)
    assert result.x[0] > 0.8
    assert result.interval[1] - result.interval[0] > 0.02


@pytest.mark.parametrize(
    ("space", "noise", "best"),
    [(Space([(2, 2)]), 1, 2), (Space([(0, 1)], True), 1, 0), (Space([(0, 4)], True), 0, 0)],
)
def test_tiny_spaces(space, noise, best):
    assert minimize(lambda x, rng: 3 * x[0] + noise * rng.normal(), space, 40).x == [best]


def test_constant_outputs():
    result = minimize(lambda x, rng: 3, LINE, 30)
    assert result.mean == pytest.approx(3)
    assert result.interval == pytest.approx((3, 3), abs=1e-2)


@pytest.mark.parametrize("wrap", [int, np.float32, np.int64, torch.tensor, np.array, np.atleast_1d])
def test_kinds_of_output(wrap):
    options = {"recommend": "sample"}
    result = minimize(
        lambda x, rng: wrap(x[0] - 2), Space([(0, 9)], True), 10, "random", 0, options
    )
    assert (result.x, result.mean) == ([0], -2.0)


def test_a_simulator_may_change_x():
    def careless(x, rng):
        value = bowl(x, rng)
        x[:] = 99
        return value

    assert minimize(careless, LINE, 30).x == minimize(bowl, LINE, 30).x


def test_a_failed_refit_in_a_run_keeps_the_last_good_fit():
    optimizer, rng = Optimizer(LINE, 200, maximize=False), np.random.default_rng(0)
    fits = []

    class FitsOnce(StochasticKrigingGP):
        def _loss(self, sample):
            return super()._loss(sample) * (torch.nan if fits else 1)

    surrogate = Surrogate(
        optimizer._study.run,
        lambda *a, **k: FitsOnce(*a, covar_module=ScaleKernel(RBFKernel()), **k),
    )
    for x in np.linspace(0, 5, 12):
        optimizer.tell(x, [bowl([x], rng) for _ in range(3)])
    fits.append(surrogate.advance())
    optimizer.tell(1.0, [bowl([1.0], rng) for _ in range(30)])
    with pytest.warns(OptimizationWarning, match="keeps its earlier parameters"):
        model = surrogate.advance()
    assert len(model.train_targets) == 13
    torch.testing.assert_close(model.state_dict(), fits[0].state_dict())


def test_results_may_come_late_out_of_order_and_in_parts():
    optimizer, rng = Optimizer(LINE, 300, maximize=False), np.random.default_rng(0)
    outstanding, asked, asked_ahead = [], 0, 0
    while not optimizer.done:
        ahead, requests = bool(optimizer.pending), optimizer.ask()
        asked += sum(request.replications for request in requests)
        asked_ahead += ahead and bool(requests)
        outstanding += [x for x, replications in requests for _ in range(replications)]
        assert sum(request.replications for request in optimizer.pending) == len(outstanding)
        rng.shuffle(outstanding)
        for _ in range(len(outstanding) * 2 // 3 or len(outstanding)):
            x = outstanding.pop()
            optimizer.tell(x.astype(np.float32), [bowl(x, rng)])
    assert asked == optimizer.result().replications == 300
    assert asked_ahead > 10
    assert optimizer.result().x[0] == pytest.approx(1.5, abs=0.3)
    assert optimizer.ask() == []


def test_asking_without_telling_never_exceeds_the_budget():
    optimizer = Optimizer(LINE, 30, maximize=False)
    assert sum(request.replications for _ in range(40) for request in optimizer.ask()) == 30
    assert not optimizer.done
    with pytest.raises(ValueError, match="Call `tell` first"):
        optimizer.result()


def test_points_never_asked_for_are_used_and_charged():
    optimizer = Optimizer(LINE, 130, maximize=False)
    optimizer.tell([4.0], np.random.default_rng(0).normal(-20, 1, 100))
    result = drive(optimizer, bowl)
    assert (result.x, result.replications) == ([4.0], 130)
    with pytest.raises(ValueError, match=r"`x` holds the point \[6.0\].*widen the space"):
        optimizer.tell([6.0], [1.0])


def test_looking_at_the_result_does_not_change_the_run():
    optimizer = Optimizer(LINE, 40, maximize=False)

    def curious(x, rng):
        if optimizer._study.run.spent % 8 == 7:
            optimizer.result()
        return bowl(x, rng)

    watched, plain = drive(optimizer, curious), drive(Optimizer(LINE, 40, maximize=False), bowl)
    assert (watched.x, watched.interval) == (plain.x, plain.interval)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 3}, "`budget` = 3 is too small.*at least 6.*Raise `budget`"),
        ({"budget": 10.5}, "`budget` must be a whole number"),
        ({"method": "bayes"}, "Unknown `method` 'bayes'.*'auto'.*'random'"),
        ({"options": {"sites": 3}}, "Unknown `option` 'sites'.*'design_size'.*'batch_size'"),
        (
            {"method": "tsso", "options": {"common_random_numbers": True}},
            "independent noise.*'random'",
        ),
        ({"space": Space([(0, 9)], True, lambda x: False)}, "no feasible point.*`feasible`"),
        ({"space": [(5, 0)]}, "reversed"),
        ({"x0": [9]}, "`x0` holds the point"),
        ({"space": [(0, np.inf)]}, "`bounds` must be finite unless `x0`"),
        ({"method": "random", "budget": 10**5, "options": {"replications": 1}}, "Raise `repl"),
        ({"design_size": 8}, "no argument `design_size`.*`options`.*workers"),
        ({"seed": -1}, "`seed`"),
        ({"workers": 0}, "`workers`"),
        ({"device": "meta"}, "`device`"),
        ({"on_error": "ignore"}, "`on_error`.*'skip'"),
        ({"max_seconds": 0}, "`max_seconds`"),
        ({"executor": object()}, "get_executor"),
        ({"simulate": 3}, "`simulate` must be a function"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_simulated(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"simulate": pytest.fail, "space": LINE, "budget": 50, **arguments})


def test_the_direction_must_be_spelled_out():
    with pytest.raises(TypeError, match="maximize"):
        Optimizer(LINE, 50)


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (True, True)])
def test_no_progress_bar_in_a_log(capsys, progress, shown):
    minimize(bowl, LINE, 10, "random", progress=progress)
    assert ("10/10" in capsys.readouterr().err) == shown
