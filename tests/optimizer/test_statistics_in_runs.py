"""Statistics as the objective and as limits."""

import pickle
import shutil

import numpy as np
import pytest
from helpers import DATA
from matplotlib import pyplot as plt
from scipy import stats

from botorch_ext import (
    CVaR,
    Estimate,
    JournalError,
    Mean,
    Optimizer,
    Quantile,
    Ratio,
    SimulationError,
    Space,
    StandardDeviation,
    compare,
    maximize,
    minimize,
    plots,
    read_journal,
)
from botorch_ext.methods import METHODS

LINE, TAIL = [(0, 1)], stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1


def risky(x, rng):
    """The mean is least at 0, and the mean of the highest tenth at 0.439."""
    return {"cost": 2 * x[0] ** 2 + (1.05 - x[0]) * rng.normal(), "size": rng.poisson(2)}


def cvar(x):
    return 2 * x[0] ** 2 + (1.05 - x[0]) * TAIL


def quick(simulate=risky, budget=3000, run=minimize, **settings):
    options = {"common_random_numbers": True, "replications": 300}
    return run(simulate, LINE, budget, "random", options=options, **settings)


def covers(measured, truth):
    return measured.interval[0] <= truth <= measured.interval[1]


@pytest.fixture(scope="module")
def result():
    return minimize(risky, LINE, 1500, objective=CVaR("cost", 0.9), x0=[0.0])


def test_the_answer_and_its_claims_are_of_the_statistic(result):
    assert cvar(result.x) - cvar([TAIL / 4]) < min(0.03, result.gap)
    assert covers(result, cvar(result.x))
    assert covers(result.improvement, cvar([0]) - cvar(result.x))
    assert covers(result.outputs["cost"], 2 * result.x[0] ** 2)
    assert result.outputs[CVaR("cost", 0.9)] == (result.mean, result.interval)
    assert "  CVaR(cost, 0.9)  1." in repr(result).replace("   ", "")
    assert result.observations.count.sum() == 1500
    assert np.median(result.observations.count) >= 30


def test_any_statistic_can_be_estimated_afterwards(result):
    result = pickle.loads(pickle.dumps(result))
    mean, sd = 2 * result.x[0] ** 2, 1.05 - result.x[0]
    assert covers(result.estimate(Mean("cost") + 2 * StandardDeviation("cost")), mean + 2 * sd)
    assert covers(result.estimate(CVaR("cost", 0.9, "low")), mean - TAIL * sd)
    assert covers(result.estimate(Ratio("cost", "size")), mean / 2)
    assert covers(result.estimate(Quantile("size", 0.5)), 2)
    assert result.estimate(Mean("size")) == result.outputs["size"]
    with pytest.raises(ValueError, match="at least 20,000 replications"):
        result.estimate(Quantile("cost", 0.9999))


def test_the_plots_and_the_models_name_the_statistic(result):
    assert "CVaR(cost, 0.9)" in plots.progress(result).get_ylabel()
    assert "CVaR(cost, 0.9)" in plots.effects(result)[0].get_ylabel()
    plt.close("all")
    x = result.model.rows.X.new_tensor([[0.5]])
    assert result.models[CVaR("cost", 0.9)].posterior(x).mean.item() == pytest.approx(
        cvar([0.5]), abs=0.3
    )
    assert result.models["cost"].posterior(x).mean.item() == pytest.approx(0.5, abs=0.2)


def test_the_worst_tail_follows_the_direction_and_a_lone_number_needs_no_name():
    low = quick(objective=CVaR("cost", 0.9))
    high = quick(lambda x, rng: -risky(x, rng)["cost"], run=maximize, objective=CVaR(None, 0.9))
    assert (high.x, -high.mean) == (low.x, pytest.approx(low.mean))
    assert 0.3 < low.x[0] < 0.6
    assert covers(high.estimate(Mean(None)), -2 * high.x[0] ** 2)


def stock(X, rng, n):
    arrived = rng.exponential(size=n) * (rng.random(n) < 0.3)
    served = np.minimum(arrived, 4 * X)
    return {
        "cost": X + 0 * arrived,
        "served": served,
        "arrived": arrived + 0 * X,
        "short": arrived - served,
    }


@pytest.mark.slow
@pytest.mark.parametrize("budget", [4000, 10**6])
def test_limits_on_a_ratio_and_on_a_quantile_are_met_closely(budget):
    limits = {Ratio("served", "arrived"): (0.8, None), Quantile("short", 0.9): (None, 0.5)}
    settings = {"objective": "cost", "subject_to": limits, "vectorized": True, "scope": "local"}
    results = [minimize(stock, LINE, budget, seed=seed, **settings) for seed in range(3)]
    fills = [1 - np.exp(-4 * result.x[0]) for result in results]
    # An answer lies as close to the limit as 95% allows, so any one run may be just beyond it.
    assert 0.8 <= np.median(fills) < 0.8 + 6 / np.sqrt(budget)
    assert sum(map(covers, (r.outputs[Ratio("served", "arrived")] for r in results), fills)) >= 2
    assert min(result.feasibility for result in results) >= 0.95  # though the quantile never varies
    assert "must be at least 0.8" in repr(results[0])


@pytest.mark.slow
def test_a_limit_is_on_the_ratio_of_means_and_not_on_the_mean_of_ratios():
    def simulate(x, rng):
        arrived = 1 + 9 * (rng.random() < 0.2)
        return {"cost": x[0], "served": min(arrived, 10 * x[0]), "arrived": arrived}

    result = minimize(
        simulate, LINE, 500, objective="cost", subject_to={Ratio("served", "arrived"): (0.7, None)}
    )
    assert 0.7 <= (0.8 + 2 * result.x[0]) / 2.8 < 0.8  # a mean of ratios would allow x = 0.1


def test_scenarios_are_compared_on_a_statistic():
    scenarios, aim = {"bold": [0.0], "wise": [0.44], "timid": [1.0]}, CVaR("cost", 0.9)
    table = compare(risky, scenarios, 1500, objective=aim)
    assert table.best == "wise"
    assert covers(table.differences["timid"][aim], cvar([1]) - cvar([0]))
    assert "CVaR(cost, 0.9)" in repr(table)


def test_a_journal_records_the_statistic_and_goes_on_with_another(tmp_path):
    path, calls = tmp_path / "run", []

    def counted(x, rng):
        calls.append(x)
        return risky(x, rng)

    first = quick(objective="cost", journal=path)
    second = quick(counted, objective=CVaR("cost", 0.9), journal=path)
    assert (calls, first.x[0] < 0.2 < 0.3 < second.x[0]) == ([], True)
    assert '"objective":"CVaR(cost, 0.9, high)"' in path.read_text()
    third = quick(counted, 3600, objective=Quantile("cost", 0.9), journal=path)
    again = quick(counted, 3600, objective=Quantile("cost", 0.9), journal=path)
    assert (len(calls), again.interval, again.caveats) == (600, third.interval, third.caveats)
    assert quick(counted, 3600, objective="cost", journal=path).x[0] < 0.2
    assert read_journal(path).replications == 3600
    with pytest.raises(JournalError, match="without the output 'wait'"):
        quick(budget=3600, objective=Quantile("wait", 0.9), journal=path)


def test_a_stored_journal_of_statistics_gives_its_answer(tmp_path):
    path = shutil.copy(DATA / "journal-v4-statistics.jsonl", tmp_path)
    result = quick(lambda x, rng: 1 / 0, 600, objective=Quantile("cost", 0.8), journal=path)
    assert f'"mean":{result.mean!r},' in (DATA / "journal-v4-statistics.jsonl").read_text()


def test_earlier_sites_that_are_too_thin_for_the_level_are_never_the_answer():
    options = {"recommend": "sample", "replications": 2}
    earlier = minimize(risky, LINE, 200, "random", options=options, objective="cost").observations
    result = quick(objective=CVaR("cost", 0.9), observations=earlier, seed=1)
    assert result.observations.attempts(result.x) >= 300
    assert covers(result, cvar(result.x))


def test_ask_and_tell_asks_for_enough_and_says_when_it_has_too_few():
    optimizer = Optimizer(LINE, 10_000, maximize=False, objective=Quantile("cost", 0.99))
    requests = optimizer.ask()
    assert min(request.replications for request in requests) >= 300
    values = [risky(requests[0].x, rng) for rng in requests[0].generators()]
    optimizer.tell(requests[0].x, values[:50])
    with pytest.raises(ValueError, match="at least 200 replications"):
        optimizer.result()
    with pytest.raises(ValueError, match="needs single replications"):
        optimizer.tell(requests[0].x, {"cost": Estimate(1, 0.1)})
    optimizer = pickle.loads(pickle.dumps(optimizer))
    optimizer.tell(requests[0].x, values[50:])
    assert optimizer.result().objective == Quantile("cost", 0.99)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": Quantile("cost", 0.99)}, "Raise it to 3,000 or far more"),
        ({"objective": "cost", "subject_to": {CVaR("cost", 0.9): (0, 1)}}, "Give `tail="),
        ({"objective": CVaR("cost", 0.9), "subject_to": {CVaR("cost", 0.9): (0, None)}}, "both of"),
        ({"objective": CVaR("cost", 0.9), "options": {"deterministic": True}}, "cannot be"),
        ({"objective": CVaR("cost", 0.9), "method": "ego"}, "cannot take a statistic.*'auto'"),
        ({"objective": CVaR("cost", 0.9), "method": "kn"}, "cannot take a statistic"),
        ({"objective": CVaR("price", 0.9)}, "not the output 'price' that `objective` names"),
        ({"objective": CVaR(None, 0.9)}, "does not say which"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_cure(settings, message):
    with pytest.raises((ValueError, SimulationError), match=message):
        minimize(risky, LINE, 1000, **settings)


def test_an_estimate_and_a_denominator_that_is_always_zero_are_errors():
    with pytest.raises(SimulationError, match="needs single replications"):
        quick(lambda x, rng: Estimate(rng.normal(), 1), objective=Quantile(None, 0.5))
    with pytest.raises(SimulationError, match="denominator whose mean is not zero"):
        minimize(lambda x, rng: {"a": rng.random(), "b": 0}, LINE, 200, objective=Ratio("a", "b"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The first model fails")
@pytest.mark.parametrize("method", sorted({*METHODS} - {"auto", "ego", "kn"}))
def test_the_papers_methods_take_a_statistic(method):
    space = Space([(0, 10)], integer=method == "gmia")
    # Random search never returns to a site, so it must measure each well the first time.
    options = {"replications": 200} if method == "random" else {}
    aim = CVaR("cost", 0.9)
    result = minimize(
        lambda x, rng: risky(x / 10, rng), space, 2000, method, 0, options, objective=aim
    )
    assert cvar(result.x / 10) < cvar([0]) - 0.1
    assert abs(result.mean - cvar(result.x / 10)) < np.ptp(result.interval)


def test_failures_at_the_answer_put_a_caveat_on_a_tail_statistic_alone():
    def simulate(x, rng):
        return np.nan if (y := rng.normal()) > 1.8 else y + x[0]

    for objective, count in ((CVaR(None, 0.8), 1), (None, 0)):
        result = minimize(simulate, LINE, 900, objective=objective, on_error="skip", scope="local")
        assert sum("far too mild" in text for text in result.caveats) == count


def test_a_cvar_level_that_is_probably_the_tails_share_gets_a_warning():
    with pytest.warns(UserWarning, match="worst 95% .* For the worst 5%, give 0.95"):
        CVaR("cost", 0.05)
