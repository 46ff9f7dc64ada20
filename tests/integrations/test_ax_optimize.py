"""`optimize` on real Ax clients."""

import inspect
import math
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.core import (
    ChoiceParameter,
    Experiment,
    ParameterConstraint,
    ParameterType,
    RangeParameter,
    SearchSpace,
)
from ax.exceptions.core import AxWarning, DataRequiredError, UnsupportedError
from ax_helpers import (
    EVERY_KIND,
    PLANE,
    RULES,
    cost,
    database,
    mixed_cost,
    new_client,
    reloaded,
    simulate,
)
from helpers import DATA, docstring_examples
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_ext import CVaR, Integer, Quantile, Ratio, SimulationError, minimize, pareto
from botorch_ext.integrations.ax import optimize, trials
from botorch_ext.integrations.ax.problem import Problem

QUICK = {"method": "random"}  # where it is the bookkeeping that is tested
SPARE = [EVERY_KIND[1], EVERY_KIND[-1]]
POINT = {"a": 0.1, "n": 2, "spare": 8}
FEW = {"replications": 10, "design_size": 10}  # few sites, since each takes Ax its time


def counts(client):
    return [trials.notes(one).get("count") for one in client._experiment.trials.values()]


@pytest.fixture(scope="module")
def finished():
    client = new_client()
    return client, optimize(client, simulate, 200, seed=3, options=FEW)


def test_several_objectives_give_ax_the_front_of_pareto(tmp_path):
    client = new_client("-cost, load", ["cost <= 3", "load >= 0"])
    front = optimize(client, simulate, 200, size=4, options=FEW)
    assert front.objectives == {"cost": "min", "load": "max"}
    assert len(front.points) >= 3
    assert all(point.x["a"] > 0.2 and cost(point.x) < 3.5 for point in front.points)
    within = [point for point in front.points if point.outputs["cost"].mean <= 3]
    for own in (client, reloaded(client, tmp_path)):
        found = sorted(own.get_pareto_frontier(), key=lambda one: one[1]["cost"][0])
        assert [one[0] for one in found] == [point.x for point in within]
        assert [one[1]["load"][0] for one in found] == pytest.approx(
            [point.outputs["load"].mean for point in within]
        )
    assert client.get_pareto_frontier(use_model_predictions=False)
    assert client.predict([front.points[0].x])[0]["load"][0] == pytest.approx(
        front.points[0].x["a"], abs=0.05
    )
    with pytest.raises(UnsupportedError, match="Use `optimize`"):
        client.get_next_trials(1)


def test_a_front_needs_no_thresholds_and_ax_cannot_take_only_some():
    front = optimize(client := new_client("-cost, load"), simulate, 60, size=2)
    found = sorted(one[0]["a"] for one in client.get_pareto_frontier())
    assert found == sorted(point.x["a"] for point in front.points)
    with pytest.warns(AxWarning, match="Constrain each"), pytest.raises(SimulationError):
        optimize(new_client("-cost, load", ["cost <= 3"]), max, 40)


def test_it_is_the_run_of_minimize(finished):
    space = {"a": (0, 1), "b": Integer(1, 30)}
    own = minimize(simulate, space, 200, seed=3, options=FEW, objective="cost")
    assert (finished[1].x, finished[1].interval) == (own.x, own.interval)
    assert cost(own.x) < 0.1


@pytest.mark.filterwarnings("ignore:One or more sample")
def test_a_trial_is_a_site_with_its_replications(finished):
    client, result = finished
    data, frame = result.observations, client._experiment.lookup_data().df
    assert counts(client) == data.count.tolist()
    assert set(client.summarize()["trial_status"]) == {"COMPLETED"}
    for row in frame.itertuples():
        values = data.of(row.metric_name).values(
            client._experiment.arms_by_name[row.arm_name].parameters
        )
        assert (row.mean, row.sem) == pytest.approx((values.mean(), stats.sem(values)), nan_ok=True)
    assert len(frame) == 2 * len(data)  # `load` has become a tracking metric


def test_ax_gives_the_answer_and_predicts_after_saving(finished, tmp_path):
    client, result = reloaded(finished[0], tmp_path), finished[1]
    best, metrics, index, _ = client.get_best_parameterization()
    assert (best, metrics["cost"][0]) == (result.x, result.mean)
    assert 2 * 1.96 * metrics["cost"][1] ** 0.5 == pytest.approx(np.ptp(result.interval), rel=1e-3)
    assert client._experiment.trials[index].arm.parameters == best
    points = [best, {"a": 0.6, "b": 20}]
    for point, predicted in zip(points, client.predict(points), strict=True):
        assert predicted["cost"][0] == pytest.approx(cost(point), abs=0.25)
        assert predicted["load"][0] == pytest.approx(point["a"], abs=0.03)
    client.get_next_trials(1)  # a trial that is only running changes nothing
    assert client.get_best_parameterization()[0] == best


def test_cross_validation_holds_each_arm_out_of_the_whole_model(finished):
    adapter = finished[0]._generation_strategy.adapter
    folds = cross_validate(adapter, untransform=False)
    model = adapter.generator.surrogate.model.models[adapter.outcomes.index("load")]
    held = model.leave_one_out(whole_sites=True)
    expected = {tuple(x.tolist()): float(m) for x, m in zip(held.X, held.mean, strict=True)}
    assert 10 < len(folds) <= 30
    for observed, predicted in folds:
        x = tuple(observed.features.parameters[name] for name in "ab")
        assert predicted.means_dict["load"] == pytest.approx(expected[x])


@pytest.mark.slow
def test_every_analysis_gives_its_card():
    client = new_client(limits=["load >= 0.2"])
    client.attach_baseline({"a": 0.9, "b": 5})
    client.complete_trial(client.attach_trial({"a": 0.5, "b": 9}), {"cost": 0.6, "load": 0.5})
    optimize(
        client, lambda p, rng: simulate(p, rng) | {"more": rng.normal(p["b"])}, 150, options=FEW
    )
    cards = client.compute_analyses(display=False)[0].flatten()
    assert [card.subtitle for card in cards if "Error" in type(card).__name__] == []
    assert {"SensitivityAnalysisPlot", "ContourPlot", "CrossValidationPlot"} <= {
        c.name for c in cards
    }


def test_the_answer_is_not_the_luckiest_trial_where_no_model_fits():
    def noise(p, rng):
        return simulate(p, rng)["cost"] - cost(p)

    result = optimize(client := new_client(), noise, 80, options=FEW)
    assert client.get_best_parameterization()[0] == result.x
    assert client.get_best_parameterization(use_model_predictions=False)[0] != result.x


def test_every_kind_of_parameter_carries_over(tmp_path):
    client, seen = new_client(parameters=EVERY_KIND, parameter_constraints=RULES), []
    result = optimize(
        client,
        lambda p, rng: seen.append(p) or mixed_cost(p, rng),
        240,
        options={"replications": 12, "design_size": 24},
    )
    for parameters in seen:
        client._experiment.search_space.validate_membership(parameters)
    assert {p["policy"] for p in seen} == {"timer", "level"}
    assert 0.3 < np.mean([p["rate"] < 0.1 for p in seen[:48]]) < 0.7  # half of a log scale
    assert result.x["policy"] == "timer"
    assert pickle.loads(pickle.dumps(result)).observations.attempts(result.x) > 0  # with "spare"
    assert reloaded(client, tmp_path).get_best_parameterization()[0] == result.x


@settings(max_examples=15)
@given(
    st.integers(-20, 20), st.sampled_from([0.1, 0.25, 3.0]), st.integers(2, 9), st.integers(1, 4)
)
def test_the_space_holds_exactly_the_points_that_ax_accepts(low, step, steps, weight):
    values = [low + step * i for i in range(steps)]
    ranges = [RangeParameterConfig("n", (0, 5), "int")]
    client = new_client(parameters=ranges)
    space = client._experiment.search_space
    space.add_parameter(ChoiceParameter("v", ParameterType.FLOAT, values, True, sort_values=True))
    space.add_parameter_constraints([ParameterConstraint(f"{weight} * n + v <= {low + 6.01}")])
    problem = Problem(client._experiment)
    for point in ({"n": n, "v": v} for n in range(6) for v in values):
        assert problem.space.contains(row := problem.row(point)) == space.check_membership(point)
        assert problem.dialect.parameters(problem.space.decode(row)) == point


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["load <= 3"], {"load": (-math.inf, 3)}),
        (["load >= 1", "2 * load <= 8"], {"load": (1, 4)}),
        (["-2 * load <= 8"], {"load": (-4, math.inf)}),
        (["load <= 1.1 * baseline"], {"load": (-math.inf, 2.2)}),
        (["load - 2 * other <= 1"], {"1 * load -2 * other": (-math.inf, 1)}),
    ],
)
def test_outcome_constraints_become_limits(written, meant):
    client = new_client(limits=written)
    client.complete_trial(client.attach_baseline({"a": 0.5, "b": 2}), {"cost": 1, "load": 2})
    limits = Problem(client._experiment).subject_to
    assert limits == {name: pytest.approx(ends) for name, ends in meant.items()}


@pytest.mark.slow
def test_a_limit_binds_and_the_answer_is_measured_against_the_status_quo():
    client = new_client(limits=["load >= 0.5"])
    index = client.attach_baseline(start := {"a": 0.9, "b": 25})
    result = optimize(client, simulate, 200, options=FEW)
    assert 0.5 <= result.x["a"] < 0.65
    assert result.feasibility >= 0.95
    assert result.improvement.mean == pytest.approx(cost(start) - cost(result.x), abs=0.4)
    table = client.summarize()
    assert table[table["arm_name"] == "baseline"]["trial_index"].tolist() == [index]
    assert table["cost"][index] == pytest.approx(cost(start), abs=0.4)


def test_a_weighted_sum_is_maximised_and_ax_keeps_the_metrics():
    client = new_client("10 * load - cost")
    result = optimize(client, simulate, 80, **QUICK)
    data = result.observations
    assert result.maximize
    assert data.mean == pytest.approx(10 * data.of("load").mean - data.of("cost").mean)
    assert result.x["a"] > 0.55
    assert set(client._experiment.metrics) == {"cost", "load"}


def test_earlier_trials_are_used_and_not_written_again():
    client = new_client()
    reports = {0.1: {"cost": (-50.0, 0.1)}, 0.2: {"cost": 4.0}, 0.3: {"other": 1.0}}
    for a, report in reports.items():
        client.complete_trial(client.attach_trial({"a": a, "b": 3}), report)
    client.mark_trial_abandoned(client.attach_trial({"a": 0.4, "b": 3}))
    client.attach_data(client.attach_trial({"a": 0.5, "b": 3}), {"cost": -99.0})  # still running
    for a in (0.6, 0.7, 0.7):
        client.mark_trial_failed(client.attach_trial({"a": a, "b": 3}))
    data = optimize(client, simulate, 20, **QUICK).observations
    assert data.X[:3, 0].tolist() == [0.1, 0.2, 0.7]
    assert (data.count[:3].tolist(), data.failures[:3].tolist()) == ([1, 1, 0], [0, 0, 1])
    assert data.standard_errors(data.X[0]).tolist() == [0.1]
    assert sum(filter(None, counts(client))) == 20


def test_a_second_run_gets_every_replication_of_the_first_unless_its_data_were_replaced(tmp_path):
    first = optimize(client := new_client(), simulate, 30, **QUICK).observations
    client = reloaded(client, tmp_path)
    client.attach_data(0, {"cost": (7.0, 0.5)})
    second = optimize(client, simulate, 30, **QUICK).observations
    assert second.values(first.X[0]).tolist() == [7.0]
    for x in first.X[1:]:
        assert second.returned(x) == first.returned(x)
    assert len(second) == 2 * len(first)


def test_a_failure_leaves_the_trials_so_far_and_the_journal_resumes_them(tmp_path):
    calls, run = [], {"journal": tmp_path / "run.jsonl", "options": FEW}

    def fragile(p, rng):
        calls.append(p)
        return simulate(p, rng) if len(calls) != 32 else 1 / 0

    def begun():
        client = new_client()
        client.complete_trial(client.attach_trial({"a": 0.9, "b": 9}), {"cost": (11 / 3, 1 / 7)})
        return client

    with pytest.raises(SimulationError) as caught:
        optimize(client := begun(), fragile, 60, **run)
    assert sum(counts(client)[1:]) == caught.value.result.replications == 31
    client = reloaded(client, tmp_path)
    client.complete_trial(client.attach_trial({"a": 0.5, "b": 3}), {"cost": 9.0})
    with pytest.warns(AxWarning, match="came after the journal's run began"):
        result = optimize(client, fragile, 60, **run)
    assert len(calls) == 61
    assert [*filter(None, counts(client))] == result.observations.count[1:].tolist()
    assert result.x == optimize(begun(), simulate, 60, options=run["options"]).x


def test_sites_that_only_fail_become_failed_trials():
    def walled(p, rng):
        return simulate(p, rng) if p["a"] < 0.7 else {"cost": math.nan}

    optimize(client := new_client(), walled, 60, on_error="skip", **QUICK)
    table = client.summarize()
    assert (table["trial_status"] == "FAILED").tolist() == (table["a"] >= 0.7).tolist()
    assert (table["a"] >= 0.7).any()


def test_a_mean_with_its_error_is_an_estimate():
    client = new_client()
    result = optimize(client, lambda p, rng: {"cost": (simulate(p, rng)["cost"], 0.2)}, 20, **QUICK)
    assert result.observations.stated == pytest.approx(0.04)
    errors = client._experiment.lookup_data().df["sem"].to_numpy()
    assert errors == pytest.approx(0.2 / np.sqrt(result.observations.count))


@pytest.mark.parametrize("count", [20, pytest.param(12_000, marks=pytest.mark.slow)])
def test_a_vectorised_simulator_gets_columns_and_its_trials_have_exact_moments(count):
    def paths(p, rng, n):
        assert (p["spare"] == 10 - p["n"]).all()
        assert p["spare"].dtype == np.int64
        load = p["spare"][:, None] + rng.normal(size=(len(p["n"]), n))
        return {"cost": (p["n"][:, None] - 4.0) ** 2 + rng.normal(size=load.shape), "load": load}

    client = new_client("-cost - 2 * load", parameters=SPARE)
    result = optimize(
        client, paths, 9 * count, vectorized=True, **QUICK, options={"replications": count}
    )
    data, frame = result.observations.of("cost"), client._experiment.lookup_data().df
    assert result.x == client.get_best_parameterization()[0] == {"n": 5, "spare": 5}
    assert counts(client) == data.count.tolist()
    own = frame[frame["metric_name"] == "cost"]
    assert own["mean"].to_numpy() == pytest.approx(data.mean)
    assert own["sem"].to_numpy() == pytest.approx(np.sqrt(data.variance / data.count))


def risky(p, rng, n):
    """The mean is least at a = 0, and the mean of the highest tenth at 0.439."""
    a, noise = p["a"][:, None], rng.normal(size=(2, n))
    return {"cost": 2 * a**2 + (1.05 - a) * noise[0], "load": a + 0.1 * noise[1]}


@pytest.mark.parametrize("count", [200, pytest.param(60_000, marks=pytest.mark.slow)])
def test_a_statistic_is_optimised_and_becomes_a_tracking_metric(count, tmp_path):
    client, aim = new_client(parameters=[*PLANE[:1], *SPARE]), CVaR("cost", 0.9)
    client.complete_trial(client.attach_trial(POINT), {"cost": (-9.0, 0.1), "load": (0.1, 0.1)})
    run = {"objective": aim, "vectorized": True, "options": {"replications": count}, **QUICK}
    with pytest.warns(AxWarning, match="1 earlier trials have only their means"):
        result = optimize(client, risky, 12 * count, **run)
    assert 0.25 < result.x["a"] < 0.65
    median = result.estimate(Quantile("cost", 0.5))
    assert abs(median.mean - 2 * result.x["a"] ** 2) < np.ptp(median.interval)
    client = reloaded(client, tmp_path)
    best, metrics, _, _ = client.get_best_parameterization()
    assert (best, metrics[str(aim)][0]) == (result.x, result.mean)
    assert client.summarize()[str(aim)][1:].to_numpy() == pytest.approx(
        result.observations.of(CVaR("cost", 0.9, "high")).mean
    )
    assert client.predict([best])[0][str(aim)][0] == pytest.approx(result.mean, abs=0.2)
    # A later run gets the replications or else their means, and takes no statistic for an output.
    data = optimize(client, risky, 2, vectorized=True, **QUICK).observations
    assert data.outputs == ("cost", "load")
    assert data.replications == 1 + 12 * (count if count == 200 else 1) + 2


@pytest.mark.slow
def test_a_statistic_is_limited_and_a_trial_without_its_output_is_passed_over():
    client, limit = new_client(parameters=PLANE[:1]), Quantile("load", 0.1)
    client.complete_trial(client.attach_trial({"a": 0.1}), {"cost": 4.0})
    result = optimize(client, risky, 1500, subject_to={limit: (0.4, None)}, vectorized=True)
    assert 0.4 < result.x["a"] + 0.1 * stats.norm.ppf(0.1) < 0.5
    assert result.observations.replications == 1500
    assert client.get_best_parameterization()[1][str(limit)][0] == result.outputs[limit].mean


@pytest.mark.slow
def test_workers_give_the_same_run_and_never_import_ax():
    client = new_client(parameters=EVERY_KIND)
    simulator = Problem(client._experiment).dialect.simulator(lambda p, rng: p["spare"], False)
    program = (
        "import pickle, sys; print(pickle.load(sys.stdin.buffer)({'n': 3}, 0), 'ax' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input=cloudpickle.dumps(simulator), capture_output=True
    )
    assert done.stdout.strip() == b"{'cost': 7} False", done.stderr

    def bowl(p, rng):
        return p["a"] ** 2 + rng.normal()

    run = {"options": {"batch_size": 2}, **QUICK}
    runs = [optimize(new_client(), bowl, 20, workers=k, **run) for k in (1, 2)]
    assert runs[0].observations.mean.tolist() == runs[1].observations.mean.tolist()


@pytest.mark.slow
def test_a_database_gets_the_trials_and_the_answer(tmp_path):
    client = new_client(storage=(storage := database(tmp_path)), name="stored")
    client.attach_baseline({"a": 0.9, "b": 5})
    result = optimize(client, simulate, 40, **QUICK)
    again = Client.load_from_database("stored", storage)
    assert counts(again) == counts(client)
    assert again.get_best_parameterization()[0] == result.x
    assert len(again.get_next_trials(2)) == 2


def test_a_stored_run_keeps_its_answer_and_its_replications():
    client = Client.load_from_json_file(str(DATA / "ax-optimize-v1.json"))
    stored = client._generation_strategy.current_node.answer
    _, metrics, _, arm = client.get_best_parameterization()
    assert (arm, [*metrics["cost"]]) == (stored["arm"], stored["metrics"]["cost"])
    assert optimize(client, simulate, 4, **QUICK).observations.replications == 16 + 4


def with_parameter(**traits):
    client = Client()
    odd = RangeParameter("odd", ParameterType.FLOAT, 0.1, 0.9, **traits)
    client.set_experiment(Experiment(SearchSpace([odd])))
    client.configure_optimization("cost")
    return client


@pytest.mark.parametrize(
    ("make", "keywords", "error", "message"),
    [
        (lambda: new_client("cost, load"), {"objective": "cost"}, TypeError, "Several objectives"),
        (lambda: with_parameter(logit_scale=True), {}, UnsupportedError, "'odd' is on a logit"),
        (lambda: with_parameter(digits=2), {}, UnsupportedError, "'odd' is rounded"),
        (
            lambda: with_parameter(is_fidelity=True, target_value=0.9),
            {},
            UnsupportedError,
            "'odd' is a fidelity",
        ),
        (
            lambda: new_client(parameters=EVERY_KIND, parameter_constraints=["n + period <= 9"]),
            {},
            UnsupportedError,
            "dependent parameter 'period'",
        ),
        (
            lambda: new_client(limits=["load <= 1.1 * baseline"]),
            {},
            DataRequiredError,
            "status quo",
        ),
        (Client, {}, UnsupportedError, "configure_experiment"),
        (dict, {}, TypeError, "must be an `ax.api.Client`"),
        (new_client, {"objective": "load"}, ValueError, "configure_optimization"),
        (new_client, {"objective": CVaR("load", 0.5)}, ValueError, "minimises 'cost'"),
        (new_client, {"objective": -CVaR("cost", 0.5)}, ValueError, "no minus sign"),
        (new_client, {"objective": Ratio("load", "cost")}, ValueError, "sets the direction"),
        (new_client, {"observations": None}, TypeError, "as trials"),
        (new_client, {"worker": 2}, TypeError, "no argument `worker`"),
        (
            lambda: new_client(limits=["load <= 1"]),
            {"subject_to": {"load": (0, 2)}},
            ValueError,
            "Drop one",
        ),
        (lambda: new_client("-price"), {}, SimulationError, "not the output 'price'"),
    ],
)
def test_what_does_not_carry_over_is_refused_by_name(make, keywords, error, message):
    with pytest.raises(error, match=message):
        optimize(make(), simulate, 50, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("module", ["running", "node"])
def test_docstring_examples_run(module):
    client = new_client(parameters=[RangeParameterConfig("servers", (1, 30), "int")])
    assert docstring_examples(f"botorch_ext.integrations.ax.{module}", {"client": client}) > 0


def test_the_signature_has_every_keyword_of_minimize_and_pareto_with_its_default():
    def defaults(function):
        return {name: one.default for name, one in inspect.signature(function).parameters.items()}

    expected = defaults(pareto) | defaults(minimize) | {"size": None}
    for name in ("space", "objectives", "observations"):  # the experiment has these
        expected.pop(name)
    assert defaults(optimize) == expected | {"client": inspect.Parameter.empty}
