"""What is special to EGO, noisy EGO, TSSO and SEGO, and the problems that they are tried on."""

import warnings
from statistics import NormalDist

import numpy as np
import pytest
import torch
from scipy import optimize

from botorch_ext import Observations, Optimizer, Space, acquisition, maximize, minimize
from botorch_ext.allocation import ocba
from botorch_ext.problems import picheny

LINE = [(0.0, 1.0)]
FINE = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None, None]


def wave(x, rng=None):
    return np.sin(9 * x[0]) + x[0]


def noisy_wave(x, rng):
    return wave(x) + 0.3 * rng.normal()


def earlier(function=noisy_wave, counts=(1, 8, 1, 2, 1, 12, 1, 1)):
    data, rng = Observations(1), np.random.default_rng(0)
    for x, count in zip(np.linspace(0, 1, len(counts)), counts, strict=True):
        data.add([x], [function([x], rng) for _ in range(count)])
    return data


def steps(optimizer, simulate=noisy_wave):
    """Run to the end, and yield each batch before it is told."""
    rng = np.random.default_rng(0)
    while batch := optimizer.ask():
        yield batch
        for x, n in batch:
            optimizer.tell(x, [simulate(x, rng) for _ in range(n)])


@pytest.mark.parametrize(
    ("make", "optimum"),
    [
        (picheny.branin, -1.047394),
        (picheny.goldstein_price, -3.129126),
        (picheny.rosenbrock4, -1.019174),
        (picheny.hartman4, -3.134494),
        (picheny.hartman6, -1.948803),
        (picheny.sphere6, -1.941046),
    ],
)
def test_pichenys_problems_are_standardised(make, optimum):
    problem, rng = make(noise=0.5), np.random.default_rng(0)
    values = problem.mean(rng.random((20_000, problem.space.dim)))
    assert (values.mean(), values.std()) == pytest.approx((0, 1), abs=0.07)
    assert values.min() > problem.optimal_value == pytest.approx(optimum, abs=1e-6)
    assert optimize.minimize(problem.regret, problem.optimal_x).fun > -1e-9
    draws = [problem.simulate(problem.optimal_x, rng) for _ in range(1000)]
    assert np.std(draws) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"model": "intrinsic", "order": 1}])
def test_ego_stops_at_the_optimum_whatever_the_offset(options):
    best = optimize.minimize_scalar(lambda x: wave([x]), bounds=(0.3, 0.7)).fun
    options = {"design_size": 4, "tolerance": 1e-3, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = maximize(lambda x, rng: 1000 - wave(x), LINE, 40, "ego", options=options)
    assert (result.stop_reason, result.interval) == ("converged", (result.mean, result.mean))
    assert result.mean == 1000 - wave(result.x) == pytest.approx(1000 - best, abs=5e-3)
    assert result.replications == len(result.observations) + 1 < 25


def test_ego_notices_noise():
    with pytest.warns(UserWarning, match="noisy-ego"):
        result = minimize(noisy_wave, LINE, 10, "ego", options={"design_size": 8})
    assert result.interval[1] - result.interval[0] > 0.1


def test_ego_ends_when_a_finite_space_is_used_up():
    space, options = Space([(0, 5)], integer=True), {"design_size": 3, "tolerance": 0}
    result = minimize(lambda x, rng: (x[0] - 4) ** 2, space, 50, "ego", options=options)
    assert (result.stop_reason, result.replications, result.x[0]) == ("exhausted", 7, 4)


Z90 = NormalDist().inv_cdf(0.9)


@pytest.mark.parametrize(
    ("options", "kind", "own", "caution"),
    [
        ({}, "ApproximateKnowledgeGradient", {"noise_variance": 0.09}, 0),
        ({"criterion": "aei", "alpha": 9}, "AugmentedExpectedImprovement", {"alpha": 9}, 9),
        ({"criterion": "eqi"}, "ExpectedQuantileImprovement", {"noise_variance": 0.09 / 30}, Z90),
        ({"criterion": "pi"}, "PluginExpectedImprovement", {}, 0),
        ({"criterion": "pi", "plugin": "quantile"}, "PluginExpectedImprovement", None, Z90),
        ({"criterion": "pi", "plugin": "observed"}, "PluginExpectedImprovement", None, None),
        ({"criterion": "ri", "kernel": "matern32"}, "ReinterpolatedExpectedImprovement", {}, 0),
        ({"criterion": "mq", "kernel": "gaussian"}, "KrigingQuantile", {}, 0),
    ],
)
def test_noisy_ego_maximises_its_criterion_and_names_its_own_best(options, kind, own, caution):
    data = earlier()
    data.add([0.47], [-0.75])
    data.add([0.85], [2.0])
    options = {"noise_variance": 0.09, "design_size": 8, **options}
    optimizer = Optimizer(
        LINE, 30, maximize=False, method="noisy-ego", options=options, observations=data
    )
    ((x, replications),), result = optimizer.ask(), optimizer.result()
    model, own = result.model, {"plugin": options["plugin"]} if own is None else own
    assert model.noise_variance(FINE[::500]).flatten().tolist() == pytest.approx([0.09] * 5)
    criterion = getattr(acquisition, kind)(model, maximize=False, **own)
    assert replications == 1
    assert criterion(torch.tensor(x)[None]) > 0.999 * criterion(FINE).max() > 0

    posterior = model.posterior(torch.tensor(data.X))
    quantile = posterior.mean + (caution or 0) * posterior.variance.sqrt()
    assert result.x == data.X[(data.mean if caution is None else quantile).argmin()]


@pytest.mark.parametrize("method", ["ego", "noisy-ego"])
def test_a_batch_holds_different_points(method):
    data, options = earlier(wave, [2] * 5), {"batch_size": 3, "design_size": 5}
    options |= {"tolerance": 0} if method == "ego" else {"noise_variance": 0.01}
    optimizer = Optimizer(LINE, 9, maximize=True, method=method, options=options, observations=data)
    points = sorted(x[0] for x, _ in optimizer.ask())
    assert len(points) == 3
    assert np.diff(points).min() > 1e-3


@pytest.mark.filterwarnings("ignore:The first model")
@pytest.mark.parametrize("method", ["tsso", "sego"])
def test_two_stage_methods_follow_the_published_schedule(method):
    options = {"design_size": 4, "replications": 40, "min_replications": 10, "recommend": "sample"}
    optimizer = Optimizer(LINE, 320, maximize=False, method=method, options=options)
    batches, seen = list(steps(optimizer)), set()
    # Four iterations, so the allocation stage grows by ⌊(40 - 10) / 4⌋ = 7.
    assert [sum(n for _, n in batch) for batch in batches] == [160, 33, 7, 26, 14, 19, 21, 12, 28]
    for i, batch in enumerate(batches):
        new = {x[0] for x, _ in batch} - seen
        assert len(new) == (i % 2 if i else 4)
        seen |= new
    result = optimizer.result()
    assert result.x == result.observations.X[result.observations.mean.argmin()]


@pytest.mark.parametrize("method", ["tsso", "sego"])
def test_the_default_allocation_is_ocba(method):
    options = {"design_size": 8, "replications": 40}
    optimizer = Optimizer(
        LINE,
        80,
        maximize=True,
        method=method,
        options=options,
        observations=earlier(counts=[40] * 8),
    )
    run = steps(optimizer)
    next(run)
    asked, result = {x[0]: n for x, n in next(run)}, optimizer._study.result(final=False)
    data = result.observations
    noise = result.model.noise_variance(torch.tensor(data.X))
    expected = ocba(data.mean, noise, data.count, 15, maximize=True)
    assert [asked.get(x[0], 0) for x in data.X] == expected.tolist()


def test_sego_s_published_allocation_fills_in_where_ocba_backs_the_best():
    def share_of_the_worse_half(allocation):
        data = earlier(lambda x, rng: 10 * x[0] + rng.normal(), [70] * 4 + [10] * 4)
        options = {"design_size": 8, "replications": 40, "allocation": allocation}
        run = steps(
            Optimizer(LINE, 80, maximize=False, method="sego", options=options, observations=data),
            lambda x, rng: 10 * x[0] + rng.normal(),
        )
        next(run)
        return sum(n for x, n in next(run) if x[0] > 0.5) / 15

    assert share_of_the_worse_half("ocba") == 0
    assert share_of_the_worse_half("imspe") > 0.5


@pytest.mark.parametrize("method", ["tsso", "sego"])
def test_validation_warns_of_a_spike_and_not_of_a_smooth_curve(method):
    def ask(spike):
        data = earlier(lambda x, rng: noisy_wave(x, rng) + spike * (x[0] == 0.5), [4] * 25)
        Optimizer(LINE, 20, maximize=False, method=method, observations=data).ask()

    with pytest.warns(UserWarning, match=r"leave-one-out.*x = \[0.5\].*design_size"):
        ask(30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ask(0)


def test_a_result_is_available_before_the_design_determines_the_drift():
    optimizer = Optimizer(LINE, 200, maximize=False, method="sego", options={"order": 2})
    x, _ = optimizer.ask()[0]
    optimizer.tell(x, [1.0, 2.0])
    assert optimizer.result().mean == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("ego", {"order": 1}, "`order` for"),
        ("ego", {"model": "intrinsic", "kernel": "gaussian"}, "`kernel` is for"),
        ("ego", {"kernel": "rbf"}, "'gaussian'"),
        ("ego", {"design_size": 200}, "at least 202"),
        ("noisy-ego", {"criterion": "ucb"}, "'akg'"),
        ("noisy-ego", {"beta": 0.9}, "`beta` does not apply"),
        ("noisy-ego", {"criterion": "eqi", "beta": 0.1}, "`beta` must"),
        ("noisy-ego", {"noise_variance": -1}, "`noise_variance`"),
        ("tsso", {"replications": 10, "min_replications": 10}, "allocation stage"),
        ("tsso", {"replications": 40, "design_size": 5}, "at least 240"),
        ("sego", {"allocation": "equal"}, "'ocba', 'imspe'"),
        ("sego", {"order": 3, "design_size": 3}, "4 terms"),
    ],
)
def test_bad_options_are_refused_before_any_simulation(method, options, message):
    with pytest.raises(ValueError, match=message):
        minimize(pytest.fail, LINE, 200, method, options=options)


@pytest.mark.parametrize(("batch_size", "each"), [(1, 20), (40, 40), (1000, 50)])
def test_two_stage_steps_grow_to_the_batch_size_as_far_as_the_budget_allows(batch_size, each):
    options = {"design_size": 5, "batch_size": batch_size}
    optimizer = Optimizer(LINE, 300, maximize=False, method="tsso", options=options)
    assert [n for _, n in optimizer.ask()] == [each] * 5
