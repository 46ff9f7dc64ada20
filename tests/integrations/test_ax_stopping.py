"""`ToleranceStoppingStrategy` on real Ax experiments."""

import re

import numpy as np
import pytest
from ax.core.parameter_constraint import ParameterConstraint
from ax.exceptions.core import OptimizationShouldStop, UnsupportedError
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json

from botorch_ext.integrations.ax import ToleranceStoppingStrategy

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
RATE = {"name": "rate", "type": "range", "bounds": [0.01, 100.0], "log_scale": True}
RULE = {
    "name": "rule",
    "type": "choice",
    "values": ["a", "b"],
    "is_ordered": False,
    "sort_values": False,
}


def client_with(
    points, outputs, strategy=None, parameters=(RATE,), minimize=True, sem=0.02, **config
):
    client, rng = (
        AxClient(global_stopping_strategy=strategy, verbose_logging=False),
        np.random.default_rng(0),
    )
    objectives = config.pop("objectives", {"cost": ObjectiveProperties(minimize=minimize)})
    client.create_experiment([*parameters], objectives=objectives, **config)
    for point in points:
        drawn = {name: (rng.normal(mean, 0.02), sem) for name, mean in outputs(point).items()}
        client.complete_trial(client.attach_trial(point)[1], drawn)
    return client


def rates(count, **more):
    return [{"rate": float(rate), **more} for rate in np.geomspace(0.01, 100, count)]


def bowl(point):
    return {"cost": (np.log10(point["rate"]) - 0.5) ** 2 + (point.get("rule") == "a")}


def stops(client, tolerance):
    return ToleranceStoppingStrategy(tolerance).should_stop_optimization(client.experiment)


@pytest.mark.parametrize("sem", [0.02, None])
@pytest.mark.parametrize("sign", [1, -1])
def test_it_stops_within_a_fair_tolerance_and_names_the_arm(sign, sem):
    client = client_with(
        rates(17), lambda p: {"cost": sign * bowl(p)["cost"]}, minimize=sign > 0, sem=sem
    )
    is_over, message = stops(client, 0.2)
    assert (is_over, "arm 10_0" in message) == (True, True)  # at 10 ** 0.5
    assert not stops(client, 1e-4)[0]


def test_it_goes_on_while_part_of_the_space_is_unknown():
    assert stops(client_with(rates(4), bowl), 100) == (
        False,
        "There are too few distinct arms to bound the gap.",
    )
    assert not stops(client_with(rates(40)[:15], bowl), 0.2)[0]
    one_rule = client_with(rates(20, rule="a"), bowl, parameters=(RATE, RULE))
    assert not stops(one_rule, 0.2)[0]
    both = client_with(rates(17, rule="a") + rates(17, rule="b"), bowl, parameters=(RATE, RULE))
    assert stops(both, 0.2)[0]


def test_the_gap_is_among_the_feasible_points():
    def outputs(point):
        return {**bowl(point), "wait": np.log10(point["rate"])}

    is_over, message = stops(
        client_with(rates(17), outputs, outcome_constraints=["wait <= -0.4"]), 0.5
    )
    assert (is_over, "arm 6_0" in message) == (True, True)  # its cost is 1, and the best is 0.81
    assert not stops(client_with(rates(17), outputs, outcome_constraints=["wait <= -0.4"]), 0.15)[0]
    assert (
        "No arm" in stops(client_with(rates(17), outputs, outcome_constraints=["wait >= 5"]), 9)[1]
    )


def ordered(name, values, **more):
    return {"name": name, "type": "choice", "values": values, "is_ordered": True, **more}


def gap(client):
    return float(re.search(r"more than (\S+),", stops(client, 1)[1])[1])


@pytest.mark.parametrize(
    ("values", "log_scale", "rise"),
    [
        ([i / 20 for i in range(21)], False, 0.5),
        ([i / 20 for i in (*range(19), 20)], False, 1.0),
        ([2**i for i in range(21)], True, 0.5),
        ([*"zyxwvutsrqponmlkjihgf"], False, 0.5),
    ],
)
def test_an_ordered_choice_is_one_variable(values, log_scale, rise):
    def outputs(point):
        return {"cost": -0.5 * values.index(point["x"])}

    choice = ordered("x", values, log_scale=log_scale, sort_values=not isinstance(values[0], str))
    client = client_with([{"x": x} for x in values[:-1]] * 2, outputs, parameters=[choice])
    assert rise - 0.05 < gap(client) < 1.3 * rise  # what the untried last value gains


@pytest.mark.parametrize("values", [[2, 4, 6, 8, 10], [2, 4, 5, 9, 10]])
def test_a_parameter_constraint_weighs_the_values_of_a_choice(values):
    def outputs(point):
        return {"cost": -10 * (point["x"] + point["y"])}

    parameters = [
        {**RULE, "values": ["a", "b", "c"]},
        ordered("y", values, log_scale=False),
        {"name": "x", "type": "range", "bounds": [0.0, 1.0]},
    ]
    points = [{"x": x / 5, "y": y, "rule": r} for x in range(6) for y in (2, 4) for r in "abc"]
    points += [{"x": x, "y": values[2], "rule": r} for x in (0.0, 0.2) for r in "abc"]
    limit = [f"x + y <= {values[2] + 0.7}"]
    client = client_with(points, outputs, parameters=parameters, parameter_constraints=limit)
    assert gap(client) == pytest.approx(5, rel=0.1)  # x can rise from 0.2 to 0.7


def test_an_equality_is_not_taken_for_a_bound():
    parameters = [{"name": name, "type": "range", "bounds": [0.0, 1.0]} for name in "xy"]
    points = [{"x": i / 16, "y": 1 - i / 16} for i in range(17)]
    client = client_with(points, lambda p: {"cost": 3 * p["x"]}, parameters=parameters)
    assert gap(client) > 0.1
    equality = ParameterConstraint(equality="x + y == 1")
    client.experiment.search_space.set_parameter_constraints([equality])
    assert gap(client) < 0.01


def test_the_client_asks_it_and_can_store_it():
    strategy = ToleranceStoppingStrategy(0.2, 0.9, min_trials=5)
    with pytest.raises(OptimizationShouldStop, match="no feasible point beats"):
        client_with(rates(17), bowl, strategy).get_next_trial()
    assert vars(object_from_json(object_to_json(strategy))) == vars(strategy)


def test_several_objectives_are_refused():
    objectives = {name: ObjectiveProperties(minimize=True) for name in ("cost", "wait")}
    client = client_with(rates(3), lambda point: {"cost": 1, "wait": 1}, objectives=objectives)
    with pytest.raises(UnsupportedError, match="objective of one metric"):
        stops(client, 1)
