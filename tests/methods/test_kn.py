import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_ext import Optimizer, Space, maximize, minimize
from botorch_ext.methods.kn import h_squared

FIVE = Space([(-2, 2)], integer=True)


def slippage(x, rng):
    """Solution 1 leads by 1, and variances differ."""
    return (x[0] != 1) + (1.2 + 0.2 * x[0]) * rng.normal()


def on_table(table, **options):
    """Run the method on outputs that were drawn in advance, a row for each solution."""
    space = Space([(0, len(table) - 1)], integer=True)
    optimizer = Optimizer(space, table.size, maximize=False, method="kn", options=options)
    used = np.zeros(len(table), int)
    while not optimizer.done:
        for (i,), n in optimizer.ask():
            optimizer.tell([i], table[i, used[i] : used[i] + n])
            used[i] += n
    return optimizer.result(), used


def textbook(table, n0, delta, alpha):
    """The procedure pair by pair: the solution selected, and the replications of each."""
    k = len(table)
    eta = ((2 * alpha / (k - 1)) ** (-2 / (n0 - 1)) - 1) / 2
    alive, used = list(range(k)), np.zeros(k, int)

    def survives(i, j, r):
        variance = np.var(table[i, :n0] - table[j, :n0], ddof=1)
        allowance = max(0, delta / (2 * r) * (2 * eta * (n0 - 1) * variance / delta**2 - r))
        return table[i, :r].mean() <= table[j, :r].mean() + allowance

    r = n0
    while len(alive) > 1:
        used[alive] = r
        alive, r = [i for i in alive if all(survives(i, j, r) for j in alive)], r + 1
    return alive[0], used


@pytest.mark.parametrize("seed", range(4))
def test_it_takes_the_textbook_s_steps(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(rng.random((7, 1)), 0.5 + rng.random((7, 1)), (7, 2000)) + rng.normal(
        size=2000
    )
    best, counts = textbook(table, 6, 0.6, 0.1)
    options = {"first_stage": 6, "delta": 0.6, "confidence": 0.9}
    result, used = on_table(table, **options)
    assert (result.x[0], result.stop_reason) == (best, "selected")
    assert used.tolist() == counts.tolist()
    assert result.details == {"survivors": 1, "delta": 0.6, "guaranteed": True}
    ahead, used = on_table(table, batch_size=16, **options)
    assert ahead.x[0] == best
    assert (used >= counts).all()


def test_h_squared_spends_alpha_over_the_rivals():
    # A rival wins with probability at most E[exp(-h² S² / 2σ²)] / 2, and S² is a scaled χ².
    h2 = h_squared(k=8, n0=10, alpha=0.05)
    assert 7 * stats.chi2(9).expect(lambda q: np.exp(-h2 * q / 18) / 2) == pytest.approx(0.05)


@pytest.mark.parametrize("shared", [0, 3], ids=["independent", "correlated"])
@pytest.mark.slow
def test_correct_selection_meets_its_promise_under_slippage(shared):
    rng, runs = np.random.default_rng(0), 150
    means, sd = np.array([[1], [1], [0], [1]]), np.array([[1], [2], [1.5], [1]])
    correct = first_stage_correct = 0
    for _ in range(runs):
        table = rng.normal(means, sd, (4, 500)) + shared * rng.normal(size=500)
        correct += on_table(table, delta=1, confidence=0.9, first_stage=5)[0].x[0] == 2
        first_stage_correct += table[:, :5].mean(-1).argmin() == 2
    assert correct >= 0.9 * runs > first_stage_correct


def test_common_random_numbers_cancel_shared_noise():
    def shared(x, rng):
        return abs(x[0]) + 4 * rng.normal()

    options = {"delta": 1, "common_random_numbers": True}
    result = minimize(shared, FIVE, 5000, "kn", options=options)
    assert (result.x[0], result.replications) == (0, 50)
    assert minimize(shared, FIVE, 5000, "kn", options={"delta": 1}).replications > 200


@pytest.mark.parametrize("budget", [15, 60, 2000])
def test_the_default_delta_ends_within_the_budget(budget):
    result = maximize(lambda x, rng: rng.normal(), FIVE, budget, "kn")
    assert result.stop_reason == "selected"
    assert result.details["guaranteed"]


@given(st.integers(2, 8), st.integers(4, 25), st.sampled_from([7, 32, 200]), st.integers(0, 99))
@settings(max_examples=30)
def test_simulating_ahead_changes_neither_the_default_delta_nor_the_end(k, each, batch_size, seed):
    space = Space([(1, k)], integer=True)
    alone, ahead = (
        maximize(lambda x, rng: rng.normal(), space, k * each, "kn", seed, {"batch_size": size})
        for size in (1, batch_size)
    )
    assert ahead.stop_reason == "selected"
    assert (ahead.x[0], ahead.details["delta"]) == (alone.x[0], alone.details["delta"])


def test_a_spent_budget_gives_the_best_survivor_and_no_guarantee():
    result = maximize(lambda x, rng: -slippage(x, rng), FIVE, 200, "kn", options={"delta": 0.01})
    assert (result.x[0], result.replications, result.stop_reason) == (1, 200, "budget")
    assert result.details == {"survivors": 5, "delta": 0.01, "guaranteed": False}


@pytest.mark.parametrize("options", [{}, {"delta": 0.1}])
def test_exact_ties_end_after_the_first_stage(options):
    result = minimize(lambda x, rng: 0.1 * max(1, abs(x[0])), FIVE, 500, "kn", options=options)
    assert (result.mean, result.replications, result.stop_reason) == (0.1, 50, "selected")


def test_failures_are_made_up_or_drop_their_solution():
    def fragile(x, rng):
        return np.nan if x[0] == -2 or rng.random() < 0.1 else slippage(x, rng)

    result = minimize(fragile, FIVE, 3000, "kn", options={"delta": 1}, on_error="skip")
    assert (result.x[0], result.stop_reason, result.details["guaranteed"]) == (1, "selected", False)
    assert result.observations.failures[0] == 10
    assert result.observations.count[1:].min() >= 10


def test_a_larger_budget_carries_on_from_the_journal(tmp_path):
    settings = {"options": {"delta": 0.5}, "journal": tmp_path / "run"}
    assert minimize(slippage, FIVE, 100, "kn", **settings).stop_reason == "budget"
    extended = minimize(slippage, FIVE, 3000, "kn", **settings)
    whole = minimize(slippage, FIVE, 3000, "kn", options=settings["options"])
    assert (extended.x, extended.replications) == (whole.x, whole.replications)


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        ([(0, 1)], {}, "discrete variables.*auto"),
        (Space([(1, 100)] * 10, integer=True), {}, "20,000.*gmia"),
        (Space([(1, 50)], integer=True), {}, "at least 150"),
        (FIVE, {"first_stage": 1}, "`first_stage`"),
        (FIVE, {"confidence": 1.0}, "`confidence`"),
        (FIVE, {"delta": -1}, "`delta`"),
    ],
)
def test_bad_arguments(space, options, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(space, 100, maximize=False, method="kn", options=options)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: 1000 * (rng.random() < 0.02),
        lambda rng: rng.lognormal(0, 2),
        lambda rng: (rng.random() < 0.2) * rng.exponential(20),
    ],
    ids=["rare", "heavy", "zero-inflated"],
)
def test_the_guarantee_is_withheld_from_outputs_that_are_far_from_normal(draw):
    result = minimize(lambda x, rng: 30 * x[0] + draw(rng), FIVE, 9000, "kn", options={"delta": 25})
    assert (result.stop_reason, result.details["guaranteed"]) == ("selected", False)
    assert "No guarantee: the outputs are far from normal" in repr(result)


def test_ties_lengthen_the_first_stage_until_a_rare_loss_shows():
    def cost(x, rng):
        return [1000 * (rng.random() < 0.02), 5.0, 6.0][x[0]]

    space = Space([(0, 2)], integer=True)
    assert all(minimize(cost, space, 5000, "kn", s, {"delta": 5}).x[0] != 0 for s in range(3))
