"""Our models and criteria under a real `ax.api.Client`."""

import json
import logging
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig, StorageConfig
from ax.core import Experiment, ParameterType, RangeParameter, SearchSpace
from ax.exceptions.core import (
    AxWarning,
    DataRequiredError,
    OptimizationShouldStop,
    UnsupportedError,
)
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from ax_helpers import reloaded
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement, qUpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from conformance import (
    BOUNDS,
    CRITERIA,
    MODELS,
    NODES,
    SITES,
    draw,
    each_model,
    noise_sd,
    surface,
    takes,
)
from helpers import DATA, close, docstring_examples, fit, tensor

from botorch_ext import acquisition, models
from botorch_ext.allocation import ocba
from botorch_ext.integrations.ax import (
    ToleranceStoppingStrategy,
    allocate_replications,
    generation_strategy,
)
from botorch_ext.integrations.ax.model import ExperimentGP
from botorch_ext.models import IntrinsicKrigingGP, LatticeGMRF, StochasticKrigingGP

logging.getLogger("ax").setLevel(logging.WARNING)
logging.getLogger("ax.api.client").setLevel(logging.WARNING)
FEW = SITES[:12]


def new_client(
    objective="y", kind="int", constraints=None, bounds=BOUNDS, storage=None, **experiment
):
    client = Client(storage, random_seed=0)
    ranges = zip("ab", bounds.T.tolist(), strict=True)
    parameters = [RangeParameterConfig(n, tuple(pair), kind) for n, pair in ranges]
    client.configure_experiment(parameters, **experiment)
    client.configure_optimization(objective, constraints)
    return client


def use(client, *classes, **settings):
    """Go straight to the model, with a short search where the space is not enumerated."""
    strategy = generation_strategy(*classes, initialization_budget=0, **settings)
    search = {"num_restarts": 2, "raw_samples": 64}
    spec = strategy.nodes_by_name["MBM"].generator_specs[0]
    spec.generator_gen_kwargs["model_gen_options"] = {"optimizer_kwargs": search}
    client.set_generation_strategy(strategy)
    return client


def arm(x, number=int):
    return dict(zip("ab", map(number, x.tolist()), strict=True))


def attach(client, X, number=int, **metrics):
    for i, x in enumerate(X):
        outputs = {name: values[i] for name, values in metrics.items()}
        client.complete_trial(client.attach_trial(arm(x, number)), outputs)
    return client


def points(trials):
    return tensor([[p["a"], p["b"]] for p in trials.values()])


def suggest(client, n=1):
    """The next `n` trials' points. The trials are then failed, so that they leave no trace."""
    trials = client.get_next_trials(n)
    for index in trials:
        client.mark_trial_failed(index)
    return points(trials)


def criterion_in(client):
    return client._generation_strategy.adapter.generator._acquisition.acqf


def floats(column):
    return column.flatten().tolist()


@pytest.fixture(scope="module")
def valley():
    """A client that minimises, with each of twelve arms run twice."""
    X, Y = draw(FEW, 2)
    return attach(new_client("-y"), X, y=floats(-Y))


@pytest.mark.parametrize(
    ("sign", "kind"), [(1, "int"), pytest.param(-1, "float", marks=pytest.mark.slow)]
)
def test_a_whole_experiment_in_the_users_units(sign, kind):
    client, rng = new_client("y" if sign > 0 else "-y", kind), np.random.default_rng(0)
    strategy = generation_strategy(initialization_budget=8, initialization_random_seed=0)
    client.set_generation_strategy(strategy)
    for _ in range(12):
        for index, p in client.get_next_trials(1).items():
            y = float(surface(points({index: p}))) + 5 * rng.normal()
            client.complete_trial(index, {"y": (sign * 1e4 * y, 5e4)})
    assert list(client.summarize()["generation_node"]).count("Sobol") == 7
    best, outcome, *_ = client.get_best_parameterization()
    truth = float(surface(points({0: best})))
    assert truth > 490
    mean, variance = outcome["y"]
    assert abs(mean - sign * 1e4 * truth) < 4 * variance**0.5 < 4e5


@each_model
@pytest.mark.parametrize("errors", ["unknown", "known", "partly known"])
def test_predictions_are_those_of_the_model_itself(name, errors):
    kind, (X, Y) = MODELS[name].func, draw(FEW, 2)
    Y[0] += 1500  # which Ax's default transforms would clip
    sem = noise_sd(X)
    sem[{"unknown": slice(None), "known": slice(0), "partly known": slice(9)}[errors]] = torch.nan
    reports = [y if np.isnan(s) else (y, s) for y, s in zip(floats(Y), floats(sem), strict=True)]
    client = use(attach(new_client(), X, y=reports), kind)
    suggest(client)
    data = client._generation_strategy.adapter.generator.surrogate.training_data[0]
    close(data.Y, Y)
    assert (data.Yvar is None) == (errors == "unknown")
    if data.Yvar is not None:
        close(data.Yvar.nan_to_num(-1), sem.square().nan_to_num(-1))
    inputs = kind.construct_inputs(data)
    inputs["input_transform"] = Normalize(2, bounds=BOUNDS)
    posterior = fit(kind(**inputs)).posterior(SITES[8:16])
    predicted = tensor([p["y"] for p in client.predict([arm(x) for x in SITES[8:16]])])
    close(predicted, torch.cat([posterior.mean, posterior.variance.sqrt()], -1).detach(), rtol=1e-6)


@pytest.mark.parametrize("kind", CRITERIA, ids=lambda kind: kind.__name__)
def test_each_criterion_suggests_its_own_best_point_given_the_pending_ones(valley, kind):
    names = [name for name in MODELS if takes(kind, name)]
    name = names[CRITERIA.index(kind) % len(names)]
    first, second = suggest(use(valley, MODELS[name].func, kind), 2)
    model = criterion_in(valley).model
    for x, pending in ((first, None), (second, first[None])):
        own = kind(model, X_baseline=FEW, maximize=False, X_pending=pending)
        rivals = NODES if pending is None else NODES[(first != NODES).any(-1)]
        close(own(x[None, None])[0], own(rivals[:, None]).max().detach(), 1e-9, 1e-6)
    assert not torch.equal(first, second)


@each_model
def test_cross_validation_and_the_best_point(valley, name):
    use(valley, MODELS[name].func)
    assert surface(suggest(valley)) > 400
    folds = cross_validate(valley._generation_strategy.adapter)
    held = criterion_in(valley).model.leave_one_out(whole_sites=True)
    expected = {tuple(x.tolist()): float(m) for x, m in zip(held.X, held.mean, strict=True)}
    for observed, predicted in folds:
        x = tuple(observed.features.parameters[n] for n in "ab")
        assert predicted.means[0] == pytest.approx(expected[x], rel=1e-5)
    best, outcome, *_ = valley.get_best_parameterization()
    assert surface(points({0: best})) > surface(FEW).max() - 20
    assert outcome["y"][0] == pytest.approx(-float(surface(points({0: best}))), abs=25)


def test_options_reach_the_model_and_the_criterion_in_the_users_units(valley):
    options = {"noise_variance": 400.0, "alpha": 2.0, "constant_liar": "worst"}
    kind = acquisition.LogAugmentedExpectedImprovement
    use(
        valley,
        StochasticKrigingGP,
        kind,
        model_options={"trend": "linear"},
        criterion_options=options,
    )
    suggest(valley)
    built = criterion_in(valley)
    assert built.model.trend == "linear"
    own = kind(built.model, maximize=False, **options)
    close(built(NODES.reshape(-1, 2, 2)), own(NODES.reshape(-1, 2, 2)).detach(), 1e-6, 1e-6)
    assert built.model.posterior(FEW).mean.max() < -100


@each_model
def test_arms_are_suggested_again_once_all_have_been_run(name):
    X, Y = draw(tensor([[a, b] for a in (16, 17, 18) for b in (0, 1)]), 2)
    client = attach(new_client(bounds=tensor([[16, 0], [18, 1]])), X, y=floats(Y))
    again = suggest(use(client, MODELS[name].func), 3)
    assert len(again.unique(dim=0)) == 3
    assert client.summarize()["arm_name"].nunique() == 6


def test_a_lattice_with_more_nodes_than_ax_enumerates():
    bounds, rng = tensor([[0, -100], [200, 100]]), np.random.default_rng(0)
    X = tensor(rng.integers(bounds[0], bounds[1], (12, 2)))
    client = attach(
        new_client("-y", bounds=bounds), X, y=[(y, 1.0) for y in floats(X.norm(dim=-1))]
    )
    x = suggest(use(client, LatticeGMRF, acquisition.LogCompleteExpectedImprovement))
    criterion = criterion_in(client)
    assert len(criterion.model.nodes) == 201**2
    rivals = criterion(tensor(rng.integers(bounds[0], bounds[1], (200, 1, 2))))
    assert criterion(x[None]) >= rivals.quantile(0.95)


def test_a_lattice_refuses_continuous_parameters():
    client = attach(new_client(kind="float"), FEW[:3], float, y=[1.0, 2.0, 3.0])
    with pytest.raises(UnsupportedError, match=r"'a' is not one\. Use `StochasticKrigingGP`"):
        use(client, LatticeGMRF).get_next_trials(1)


def test_every_pending_trial_of_an_arm_counts():
    X, Y = draw(FEW, 1)
    client = use(attach(new_client(kind="float"), X, float, y=floats(Y)))
    for x in (FEW[0], FEW[1], FEW[0]):
        client.attach_trial(arm(x, float))
    suggest(client)
    pending, counts = criterion_in(client).X_pending.unique(dim=0, return_counts=True)
    assert sorted(counts.tolist()) == [1, 2]
    close(pending[counts.argmax()], FEW[0])


def test_parameter_constraints_and_tracking_metrics():
    X, Y = draw(SITES[SITES.sum(-1) <= 15], 1)
    client = new_client(parameter_constraints=["a + b <= 15"])
    chosen = suggest(use(attach(client, X, y=floats(Y), other=floats(-Y))), 2)
    assert (chosen.sum(-1) <= 15).all()
    assert surface(chosen).max() > 450


def test_log_scales_and_categories():
    client, rng = Client(random_seed=0), np.random.default_rng(0)
    rate = RangeParameterConfig("rate", (1e-4, 1.0), "float", scaling="log")
    rule = ChoiceParameterConfig("rule", ["fifo", "lifo", "random"], "str", is_ordered=False)
    client.configure_experiment([rate, rule])
    client.configure_optimization("-cost")
    for value in np.geomspace(1e-4, 1, 4).tolist():
        for choice in ("fifo", "lifo", "random"):
            cost = (np.log10(value) + 2) ** 2 + 3 * (choice != "lifo") + 0.05 * rng.normal()
            index = client.attach_trial({"rate": value, "rule": choice})
            client.complete_trial(index, {"cost": (cost, 0.05)})
    use(client, criterion=acquisition.LogAugmentedExpectedImprovement)
    (chosen,) = client.get_next_trials(1).values()
    assert 1e-3 < chosen["rate"] < 1e-1
    costs = client.predict([{"rate": 1e-2, "rule": choice} for choice in ("fifo", "lifo")])
    assert [c["cost"][0] for c in costs] == pytest.approx([3, 0], abs=0.4)


def test_a_fidelity_parameter_is_refused():
    steps = RangeParameter("b", ParameterType.INT, -5, 4, is_fidelity=True, target_value=4)
    client = Client()
    client.set_experiment(
        Experiment(SearchSpace([RangeParameter("a", ParameterType.INT, 10, 21), steps]))
    )
    client.configure_optimization("y")
    with pytest.raises(UnsupportedError, match="fidelity"):
        use(attach(client, FEW[:3], y=[1.0, 2.0, 3.0])).get_next_trials(1)


def loaded(constraints, objective="y", unit=1.0):
    """A client whose `load` is the first input, which cuts off the top of the hill at 17."""
    X, Y = draw(SITES[:20], 1)
    y, load = [(unit * y, unit * 8.0) for y in floats(Y)], [(a, 0.1) for a in floats(X[:, 0])]
    other = [(b, 0.1) for b in floats(X[:, 1])]
    return attach(new_client(objective, constraints=constraints), X, y=y, load=load, other=other)


@each_model
@pytest.mark.parametrize("criterion", [acquisition.LogAugmentedExpectedImprovement, None])
def test_an_outcome_constraint_is_honoured(name, criterion):
    x = suggest(use(loaded(["load <= 14.5"]), MODELS[name].func, criterion))
    assert x[0, 0] <= 14
    assert surface(x) > 420


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["load >= 18.5"], (18.5, None)),
        (["load >= 12.5", "load <= 14.5"], (12.5, 14.5)),
        (["2 * load <= 29"], (None, 14.5)),
    ],
)
def test_outcome_constraints_reach_the_default_criterion(written, meant):
    client = use(loaded(written))
    x, built = suggest(client), criterion_in(client)
    own = type(built)(built.model, constraints={0: meant})  # Ax sorts the metrics by name
    value = own(NODES[:, None]).detach()
    close(built(NODES[:, None]), value, 1e-6, 1e-6)
    close(x[0], NODES[value.argmax()])


@pytest.mark.parametrize("settings", [{}, {"criterion": None}])
def test_a_constraint_on_a_sum_is_refused_because_ax_would_drop_its_weights(settings):
    with pytest.raises(UnsupportedError, match="a metric of its own"):
        suggest(use(loaded(["2 * load + other <= 30"]), **settings))


def test_several_objectives_get_a_criterion_that_takes_them_whatever_their_units():
    chosen = []
    for unit, settings in ((1.0, {"criterion": None}), (1e-6, {})):
        client = use(loaded(None, "y, -load", unit), **settings)
        chosen.append(suggest(client))
        assert "Hypervolume" in type(criterion_in(client)).__name__
        assert client.predict([arm(FEW[0])])[0]["y"][0] / unit == pytest.approx(
            surface(FEW[0]).item(), abs=25
        )
    close(*chosen)
    with pytest.warns(AxWarning, match="takes one objective, so qLog.*replaces it"):
        suggest(use(client, criterion=acquisition.KrigingQuantile))


def with_choices(arms):
    client = Client(random_seed=0)
    rule = ChoiceParameterConfig("rule", ["a", "b", "c"], "str", is_ordered=False)
    switch = ChoiceParameterConfig("on", [False, True], "bool", is_ordered=True)
    client.configure_experiment([RangeParameterConfig("x", (0, 9), "int"), rule, switch])
    client.configure_optimization("-cost")
    for i in range(arms):
        p = {"x": 7 * i % 9, "rule": "abc"[i // 2 % 3], "on": i % 2 == 1}
        cost = p["x"] + 5 * "abc".index(p["rule"]) + 2 * p["on"]
        client.complete_trial(client.attach_trial(p), {"cost": (cost, 0.01)})
    return client


@pytest.mark.filterwarnings("error::ax.exceptions.core.AxWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stochastic", {"trend": "linear"}),
        ("stochastic", {"trend": "quadratic"}),
        ("intrinsic", {"order": 1}),
    ],
)
def test_a_trend_with_choices(name, options):
    client = use(with_choices(18), MODELS[name].func, model_options=options)
    client.get_next_trials(1)
    costs = client.predict([{"x": 9, "rule": rule, "on": True} for rule in "abc"])
    assert [c["cost"][0] for c in costs] == pytest.approx([11, 16, 21], abs=0.01)


@pytest.mark.parametrize(
    ("name", "options", "used"),
    [
        ("stochastic", {"trend": "quadratic"}, "trend='linear'"),
        ("intrinsic", {"order": 2}, "order=.1"),
    ],
)
def test_a_trend_waits_for_enough_arms(name, options, used):
    client = use(with_choices(7), MODELS[name].func, model_options=options)
    with pytest.warns(AxWarning, match=f"so the model has `{used}"):
        assert len(client.get_next_trials(1)) == 1


def test_feature_importances_and_botorchs_leave_one_out():
    X, Y = draw(FEW, 1)
    client = use(attach(new_client(), X, y=[(y, 9.0) for y in floats(Y)]), StochasticKrigingGP)
    suggest(client)
    adapter, model = client._generation_strategy.adapter, criterion_in(client).model
    rates = 1 / model.covar_module.lengthscale.detach()
    close(adapter.generator.feature_importances()[0], rates / rates.sum())
    held, folds = model.leave_one_out(), cross_validate(adapter)
    close([fold.predicted.means[0] for fold in folds], held.mean[:, 0], 0.01)
    close([fold.predicted.covariance[0, 0] for fold in folds], held.variance[:, 0], rtol=1e-3)


def test_the_default_model_keeps_every_arm_and_ranks_the_parameters():
    X = tensor([[a, b] for a in range(3, 18) for b in range(3, 18)])
    y = 3 * X[:, 0] + X[:, 1]
    model = ExperimentGP(X, y[:, None], torch.full_like(y, 0.01)[:, None])
    assert len(model.sites().X) == 225
    client = use(attach(new_client(), X[::14], y=[(one, 0.1) for one in floats(y[::14])]))
    suggest(client)
    shares = client._generation_strategy.adapter.generator.feature_importances()
    widths = X[::14].amax(0) - X[::14].amin(0)
    close(shares[0, 0], tensor([3, 1]) * widths / (tensor([3, 1]) @ widths), 0.01)


@pytest.mark.slow
def test_sqlite_storage(tmp_path):
    from ax.storage.sqa_store import db

    storage = StorageConfig(url=f"sqlite:///{tmp_path / 'ax.db'}")
    db.init_engine_and_session_factory(url=storage.url, force_init=True)
    db.create_all_tables(db.get_engine())
    client, (X, Y) = new_client(storage=storage, name="stored"), draw(FEW, 2)
    kind = acquisition.LogExpectedQuantileImprovement
    options = {"model_options": {"trend": "linear"}, "criterion_options": {"beta": 0.7}}
    use(attach(client, X, y=floats(Y)), StochasticKrigingGP, kind, **options).get_next_trials(1)
    again = Client.load_from_database("stored", storage)
    assert len(again.summarize()) == 25
    close(suggest(again), suggest(client))
    built = criterion_in(again)
    assert (type(built), built.beta, built.model.trend) == (kind, 0.7, "linear")


def test_a_weighted_sum_of_metrics():
    X, Y = draw(FEW, 2)
    client = attach(new_client("y - 30 * load"), X, y=floats(Y), load=floats(X[:, 0]))
    x = suggest(use(client, criterion=acquisition.KrigingQuantile, criterion_options={"beta": 0.5}))
    assert 11 <= x[0, 0] <= 13  # the best is at 12, and at 17 without the second term


RESUME = """
import json, sys
from ax.api.client import Client
import botorch_ext.integrations.ax

clients, top = [Client.load_from_json_file(path) for path in sys.argv[1:]], [{"a": 17, "b": 1}]
print(json.dumps([[*c.get_next_trials(1).values(), c.predict(top)] for c in clients]))
"""


@pytest.mark.slow
def test_saving_and_loading_in_a_new_process(tmp_path):
    X, Y = draw(FEW, 2)
    reports = [(y, 9.0) if i % 2 else y for i, y in enumerate(floats(Y))]
    paths, expected = [str(tmp_path / f"{name}.json") for name in MODELS], []
    for build, path in zip(MODELS.values(), paths, strict=True):
        client = attach(new_client(), X, y=reports)
        kind = acquisition.LogExpectedQuantileImprovement
        use(client, build.func, kind, criterion_options={"beta": 0.7}).get_next_trials(1)
        client.save_to_json_file(path)
        expected.append([*client.get_next_trials(1).values(), client.predict([{"a": 17, "b": 1}])])
    done = subprocess.run([sys.executable, "-c", RESUME, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for (x, at_top), (own_x, own) in zip(json.loads(done.stdout), expected, strict=True):
        assert x == own_x
        assert at_top[0]["y"] == pytest.approx(own[0]["y"], rel=1e-6)


def test_an_experiment_that_the_first_release_stored_goes_on():
    client = Client.load_from_json_file(str(DATA / "ax-v1.json"))
    assert len(client.summarize()) == 5
    x, criterion = suggest(client), criterion_in(client)
    close(criterion.X_pending, [[14, 4]])
    close(x[0], NODES[criterion(NODES[:, None]).argmax()])
    assert (type(criterion), criterion.beta) == (acquisition.LogExpectedQuantileImprovement, 0.7)
    assert (type(criterion.model), criterion.model.trend) == (StochasticKrigingGP, "linear")


def test_an_experiment_and_a_stopping_strategy_that_the_second_release_stored_go_on():
    client = Client.load_from_json_file(str(DATA / "ax-0.2.0.json"))
    assert len(client.summarize()) == 7
    x, criterion = suggest(client), criterion_in(client)
    close(criterion.X_pending, [[21, 0]])
    close(x[0], NODES[criterion(NODES[:, None]).argmax()])
    assert type(criterion) is acquisition.LogAugmentedExpectedImprovement
    assert (type(criterion.model), criterion.model.order) == (IntrinsicKrigingGP, (0, 0))
    rule = object_from_json(json.loads((DATA / "ax-stopping-0.2.0.json").read_text()))
    assert (rule.tolerance, rule.confidence, rule.min_trials) == (0.5, 0.9, 4)
    assert not rule.inactive_when_pending_trials


def test_a_stored_experiment_with_a_constraint_goes_on():
    client = Client.load_from_json_file(str(DATA / "ax-v2.json"))
    x, criterion = suggest(client), criterion_in(client)
    own = type(criterion)(criterion.model, constraints={0: (None, 14.5)})
    close(x[0], NODES[own(NODES[:, None]).argmax()])
    assert criterion.model.posterior(x).mean[0, 1] > 300  # in the user's units


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": SingleTaskGP}, "Choose from: .*StochasticKrigingGP"),
        ({"model": "stochastic"}, "a class from `botorch_ext.models`"),
        ({"criterion": SingleTaskGP}, "None or a `botorch_ext.acquisition` class"),
        ({"criterion": AcquisitionFunction}, "acqf_input_constructor"),
        ({"tolerance": -1}, "`tolerance` must be"),
        ({"model_options": {"trand": "linear"}}, "Choose from: .*'trend'"),
        ({"criterion_options": {"maximize": False}}, "Choose from: 'noise_variance'"),
        ({"criterion": None, "criterion_options": {"beta": 0.5}}, "need a `criterion`"),
        ({"initialization_budget": -1}, "`initialization_budget` must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        generation_strategy(**arguments)


@pytest.mark.parametrize("objective", ["y", "-y"])
def test_allocation_is_ocba_on_the_replications_behind_the_trials(objective):
    rng = np.random.default_rng(0)
    outputs = rng.normal([[1.0], [1.2], [1.5], [3.0]], [[1.0], [2.0], [0.5], [1.0]], (4, 6))
    mean, variance = outputs.mean(1), outputs.var(1, ddof=1)
    expected = ocba(mean, variance, [6] * 4, 200, maximize=objective == "y").tolist()

    singly = attach(new_client(objective), SITES[:4].repeat_interleave(6, 0), y=outputs.ravel())
    singly.attach_data(singly.attach_trial(arm(SITES[5])), {"y": 1.1})  # still running
    batched = attach(
        new_client(objective), SITES[:4], y=[*zip(mean, (variance / 6) ** 0.5, strict=True)]
    )
    for plan in (
        allocate_replications(singly, 200),
        allocate_replications(batched, 200, replications_per_trial=6),
        allocate_replications(batched, 200, dict.fromkeys(range(4), 6)),
    ):
        assert [request.replications for request in plan.values()] == expected
        assert [request.parameters for request in plan.values()] == [arm(x) for x in SITES[:4]]
    with pytest.raises(ValueError, match="no entry for trial 1"):
        allocate_replications(batched, 200, {0: 6})


def test_an_arm_of_unknown_variance_gets_the_average():
    client = attach(new_client("-y"), SITES[:3], y=[(1.0, 1.0), (2.0, 3.0), 2.5])
    plan = [request.replications for request in allocate_replications(client, 50).values()]
    assert plan == ocba([1, 2, 2.5], [1, 9, 5], [1, 1, 1], 50, maximize=False).tolist()


def test_allocations_that_cannot_be_made():
    with pytest.raises(DataRequiredError, match="No completed trial"):
        allocate_replications(new_client(), 10)
    with pytest.raises(DataRequiredError, match=r"Report `\(mean, sem\)`"):
        allocate_replications(attach(new_client(), SITES[:2], y=[1.0, 2.0]), 10)
    for client in (new_client("y, z"), new_client("y + z"), new_client(constraints=["z <= 1"])):
        with pytest.raises(UnsupportedError, match="one metric"):
            allocate_replications(client, 10)


@pytest.mark.parametrize("module", ["strategy", "replications", "stopping"])
def test_docstring_examples_run(module):
    client = Client.load_from_json_file(str(DATA / "ax-v1.json"))
    assert docstring_examples(f"botorch_ext.integrations.ax.{module}", {"client": client}) > 0


class OwnModel(StochasticKrigingGP):
    def __init__(self, train_X, train_Y, input_transform=None, outcome_transform=None, **rest):
        transforms = {"input_transform": input_transform, "outcome_transform": outcome_transform}
        super().__init__(train_X, train_Y, **transforms, **rest)


class OwnCriterion(acquisition.LogAugmentedExpectedImprovement):
    pass


def test_subclasses_run_with_their_parents_options_and_are_stored(tmp_path):
    X, Y = draw(FEW, 1)
    client = attach(new_client(), X, y=[(y, 9.0) for y in floats(Y)])
    options = {"model_options": {"trend": "linear"}, "criterion_options": {"alpha": 2.0}}
    client = reloaded(use(client, OwnModel, OwnCriterion, **options), tmp_path)
    assert surface(suggest(client)) > 400
    built = criterion_in(client)
    assert (type(built), type(built.model), built.model.trend) == (OwnCriterion, OwnModel, "linear")


@pytest.mark.parametrize("kind", [LogExpectedImprovement, qUpperConfidenceBound])
def test_stock_criteria_see_standardised_outputs_and_keep_the_direction(kind, tmp_path):
    X, Y = draw(FEW, 1)
    client = attach(new_client("-y"), X, y=[(-1e-5 * y, 9e-5) for y in floats(Y)])
    client = reloaded(use(client, criterion=kind), tmp_path)
    assert surface(suggest(client)) > 450
    assert type(criterion_in(client)) is kind
    assert criterion_in(client).model.posterior(X).mean.std() > 0.5


def test_a_stock_criterion_that_would_drop_a_constraint_is_refused():
    with pytest.raises(UnsupportedError, match="pass over the outcome constraints"):
        suggest(use(loaded(["load <= 14.5"]), criterion=LogExpectedImprovement))


KERNELS = {
    "MultiScaleKernel": lambda: models.MultiScaleKernel(2),
    "IntegratedBrownianKernel": lambda: models.IntegratedBrownianKernel([0, 1], active_dims=[1, 0]),
}


@pytest.mark.parametrize("name", [name for name in models.__all__ if name.endswith("Kernel")])
def test_every_public_kernel_is_stored_with_its_parameters(name, tmp_path):
    kernel, (X, Y) = KERNELS[name](), draw(FEW, 1)
    for parameter in kernel.parameters():
        parameter.data += torch.linspace(0, 1, parameter.numel()).reshape(parameter.shape)
    U = (X - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])
    before = kernel(U).to_dense().detach()
    client = attach(new_client(), X, y=floats(Y), other=floats(X[:, 0]))
    x = suggest(use(client, model_options={"covar_module": kernel}))
    fitted = [own.covar_module for own in client._generation_strategy.adapter.botorch_model.models]
    assert fitted[0] is not fitted[1]
    close(kernel(U).to_dense().detach(), before)
    close(suggest(reloaded(client, tmp_path)), x)
    stored = json.loads(json.dumps(object_to_json([kernel, type(kernel)])))
    twin, kind = object_from_json(stored)
    assert kind is type(twin) is type(kernel)
    close(twin(U).to_dense().detach(), before)


def walled(objective="-y", constraints=None):
    """A bowl whose last arms are on a wall. Its best arm has had one rare loss in eight trials."""
    client, sign = new_client(objective, constraints=constraints), -1 if objective == "y" else 1
    X = torch.cat([FEW, SITES[12:15], tensor([[17, 1]] * 8)])
    y = torch.cat(
        [(FEW - tensor([17, 1])).square().sum(-1) + 20, tensor([3e4, 5e4, 9e4] + [0] * 8)]
    )
    y[-1] = 120
    reports = [
        (sign * own, 1 + own / 5 * (own > 1e3) + 40 * (i > 14)) for i, own in enumerate(floats(y))
    ]
    return attach(client, X, y=reports, load=[(0.0, 0.1)] * len(X))


@pytest.mark.parametrize("objective", ["y", "-y"])
def test_a_wall_is_compressed_and_the_other_arms_keep_their_means(objective):
    client = use(walled(objective))
    suggest(client)
    adapter = client._generation_strategy.adapter
    seen = adapter.generator.surrogate.training_data[adapter.outcomes.index("y")].Y.abs().flatten()
    assert seen[12] < seen[13] < seen[14] < 500
    close(seen[15:], [0] * 7 + [120])
    wall, near = (own["y"][0] for own in client.predict([arm(SITES[13]), arm(FEW[0])]))
    assert abs(wall) > 1000
    assert abs(near) == pytest.approx(math.dist(FEW[0], [17, 1]) ** 2 + 20, rel=0.1)


def test_no_wall_is_compressed_under_a_constraint():
    suggest(client := use(walled(constraints=["load <= 1"])))
    data = client._generation_strategy.adapter.generator.surrogate.training_data
    assert max(float(own.Y.max()) for own in data) == 9e4


def test_a_tolerance_ends_a_clients_loop_also_after_saving(tmp_path):
    X = SITES[:40][surface(SITES[:40])[:, 0] < 490]  # the best of these is 23 short of the summit
    client = attach(new_client(), X, y=[(y, 0.5) for y in floats(surface(X))])
    assert len(suggest(use(client, tolerance=20))) == 1
    assert ToleranceStoppingStrategy(100).should_stop_optimization(client)[0]
    with pytest.raises(OptimizationShouldStop, match="no feasible point beats arm"):
        reloaded(use(client, tolerance=100), tmp_path).get_next_trials(1)


def test_a_stored_default_strategy_goes_on():
    client = Client.load_from_json_file(str(DATA / "ax-v4.json"))
    x, criterion = suggest(client), criterion_in(client)
    close(x[0], NODES[criterion(NODES[:, None]).argmax()])
    assert type(criterion) is acquisition.LogAugmentedExpectedImprovement
    assert type(criterion.model) is ExperimentGP


def test_a_stored_strategy_with_a_kernel_and_a_tolerance_goes_on():
    client = Client.load_from_json_file(str(DATA / "ax-v3.json"))
    x, criterion = suggest(client), criterion_in(client)
    close(x[0], NODES[criterion(NODES[:, None]).argmax()])
    assert type(criterion.model.covar_module) is models.MultiScaleKernel
    assert criterion.model.posterior(SITES[12:15]).mean.max() < 1000  # its walls are at 30,000
    assert client._generation_strategy.current_node.pausing_criteria[0].rule.tolerance == 0.01
