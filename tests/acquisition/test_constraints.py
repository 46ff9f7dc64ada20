"""Every criterion under bounds on other outputs."""

import math
from functools import cache

import pytest
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from conformance import (
    BOUNDS,
    CRITERIA,
    MODELS,
    NEW,
    NODES,
    PROBES,
    SITES,
    draw,
    seeded_torch,  # noqa: F401
    surface,
    takes,
)
from helpers import close, fit, moments, tensor
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from botorch_ext import acquisition as acq
from botorch_ext.models import StochasticKrigingGP

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
X, HILL = draw()
# The second output is the first input plus noise, so a bound of 14.5 cuts off the top of the hill.
Y = torch.cat([HILL, X[:, :1] + (draw(seed=1)[1] - surface(X)) / 20], -1)
CUT = {1: (None, 14.5)}
LOGS = [kind for kind in CRITERIA if kind.__name__.startswith("Log")]
ON_ANY = [kind for kind in LOGS if takes(kind, "stochastic")]
each_criterion = pytest.mark.parametrize("kind", [*LOGS, acq.KrigingQuantile])
BETWEEN = (PROBES * 0.9 + 0.1 * BOUNDS.mean(0) + 0.013)[:, None]


@cache
def model_of(name):
    if name == "stock":
        return fit(SingleTaskGP(X, Y, input_transform=Normalize(2)))
    return fit(MODELS[name](X, Y))


def model_for(kind):
    return model_of("stochastic" if takes(kind, "stochastic") else "additive")


def log_chance(model, points, high=14.5):
    mean, covariance = moments(model.subset_output([1]), points)
    return tensor(stats.norm.logcdf(high, mean[:, 0], covariance[:, 0, 0].sqrt()))


@given(st.floats(5, 25), st.floats(0.01, 10), st.sampled_from(["low", "high", "both"]))
def test_a_fixed_target_gives_botorchs_constrained_ei(low, width, ends):
    pair = (None if ends == "high" else low, None if ends == "low" else low + width)
    model = model_of("stochastic")
    found = acq.LogPluginExpectedImprovement(model, 450.0, constraints={1: pair})(BETWEEN)
    stock = LogConstrainedExpectedImprovement(model, tensor(450), 0, {1: pair})
    for name, value in zip(("con_lower", "con_upper"), pair, strict=True):
        if value is not None and ends != "both":
            setattr(stock, name, tensor([value]))  # BoTorch rounds them to float32
    if ends == "both":
        stock.con_both = tensor([pair])
    close(found, stock(BETWEEN).detach(), 1e-6, 1e-6)


@pytest.mark.parametrize("kind", ON_ANY)
@pytest.mark.parametrize("name", ["stochastic", "stock"])
def test_the_value_is_that_over_the_feasible_baseline_times_the_chance(kind, name):
    model = model_of(name)
    means = model.posterior(SITES).mean.detach()
    feasible, first = SITES[means[:, 1] <= 14.5], model.subset_output([0])
    points = torch.cat([BETWEEN, tensor([[[14.45, 1.0]], [[14.6, 0.5]]])])
    expected, chance = kind(first, X_baseline=feasible)(points).detach(), log_chance(model, points)
    if kind is acq.LogApproximateKnowledgeGradient:
        lead = moments(first, points)[0][:, 0] - means[means[:, 1] <= 14.5, 0].max()
        expected = expected.logaddexp((lead.clamp_min(0) * -chance.expm1()).log())
    if kind._noise_free:  # their variance is that left by all sites, feasible or not
        best = means[means[:, 1] <= 14.5, 0]
        if kind is acq.LogModifiedExpectedImprovement:
            best = best[HILL.reshape(30, 3).mean(-1)[means[:, 1] <= 14.5].argmax(), None]
        mean, covariance = moments(first, torch.cat([SITES.expand(10, -1, -1), points], -2))
        sd = torch.linalg.cholesky(covariance + 1e-11 * torch.eye(31))[:, -1, -1]
        gain = mean[:, -1] - best.max()
        points, chance, gain, sd = (t[gain > 3 * sd] for t in (points, chance, gain, sd))
        assert len(gain) >= 2
        expected = gain.log()
    close(kind(model, constraints=CUT)(points), expected + chance, 1e-3, 1e-4)


@each_criterion
def test_a_bound_that_is_never_near_changes_nothing(kind):
    model, batches = model_for(kind), BETWEEN.reshape(4, 2, 2)
    expected = kind(model.subset_output([0]), X_pending=NEW[:1])(batches).detach()
    close(kind(model, constraints={1: (-1e3, 1e3)}, X_pending=NEW[:1])(batches), expected, 1e-9)
    close(kind(model, objective_index=0, X_pending=NEW[:1])(batches), expected, 1e-9)


@each_criterion
def test_with_no_feasible_point_the_search_is_for_one(kind):
    model = model_for(kind)
    value, chance = (
        kind(model, constraints={1: (None, 8.0)})(BETWEEN),
        log_chance(model, BETWEEN, 8),
    )
    assert value.argsort().tolist() == chance.argsort().tolist()
    if kind is not acq.KrigingQuantile:
        close(value, chance, 1e-9, 1e-9)


@cache
def infeasible_start(unit):
    """A model whose sites all break a bound of 4 on its second output, which is `10 x`."""
    sites = torch.linspace(0.5, 1, 8, dtype=torch.float64).repeat(3)[:, None]
    noise = tensor(stats.norm.rvs(size=(24, 2), random_state=0)) * tensor([0.01, 0.2])
    outputs = torch.cat([(sites - 0.4).square(), 10 * sites], -1) + noise
    return fit(StochasticKrigingGP(sites, outputs * tensor([unit, 1]))), sites[:8]


@pytest.mark.parametrize("kind", [*ON_ANY, acq.KrigingQuantile])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_batch_from_an_infeasible_start_is_worth_its_chances_in_any_units(kind, unit):
    def believe(model, x):
        return model.condition_on_observations(x, model.posterior(x).mean.detach())

    (model, sites), pending = infeasible_start(unit), tensor([[0.47]])
    batch = tensor([[0.25], [0.1]])
    means = model.posterior(torch.cat([pending, batch])).mean[:, 1]
    assert (means <= 4).tolist() == [False, True, True]
    before = believe(model, pending)
    after = believe(before, batch[:1])
    left, whole = (own.posterior(batch[1:]).variance[0, 1].detach() for own in (after, before))
    first, second = log_chance(before, batch[None, :1], 4), log_chance(after, batch[None, 1:], 4)
    terms = torch.cat([first, second + (left / whole).log()])
    expected = terms.logsumexp(0)
    if kind is acq.KrigingQuantile:
        mean, covariance = moments(model.subset_output([0]), sites)
        sd = (mean.var(correction=0) + covariance.diagonal().max()).sqrt()
        expected = (mean.min() - sd + sd * terms).sum()
    criterion = kind(model, constraints={1: (None, 4)}, X_pending=pending)
    close(criterion(batch[None])[0], expected, 0, 1e-6)


def test_a_batch_from_an_infeasible_start_is_spread_over_likely_points():
    model, grid = infeasible_start(1e3)[0], torch.linspace(0, 1, 41, dtype=torch.float64)
    pairs = torch.cartesian_prod(grid, grid)[..., None]
    values = acq.LogAugmentedExpectedImprovement(model, constraints={1: (None, 4)})(pairs)
    best = pairs[values.argmax()]
    assert (best[0] - best[1]).abs() > 0.1
    assert log_chance(model, best[:, None], 4).exp().min() > 0.5


@each_criterion
def test_gradients(kind):
    criterion = kind(model_for(kind), constraints={1: (11.2, 14.5)}, X_pending=NEW[:1])
    points = tensor([[[14.4, 1.1], [14.6, 0.3]], [[12.3, 0.2], [13.9, 2.2]]]).requires_grad_()
    assert torch.autograd.gradcheck(criterion, points, eps=1e-4, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    "kind", [acq.LogAugmentedExpectedImprovement, acq.LogApproximateKnowledgeGradient]
)
def test_pending_points_act_as_observations_of_every_output(kind):
    model, pending = model_of("stochastic"), tensor([[14.3, 1.0], [15.5, 1.0]])
    believed = model.condition_on_observations(pending, model.posterior(pending).mean.detach())
    expected = kind(believed, constraints=CUT)(BETWEEN).detach()
    close(kind(model, constraints=CUT, X_pending=pending)(BETWEEN), expected, 1e-6, 1e-6)


CELLS = [(kind, name) for kind in [*LOGS, acq.KrigingQuantile] for name in (*MODELS, "stock")]


@pytest.mark.parametrize(("kind", "name"), [cell for cell in CELLS if takes(*cell)])
def test_the_best_node_is_near_the_constrained_optimum(kind, name):
    with torch.no_grad():
        x = NODES[kind(model_of(name), constraints=CUT)(NODES[:, None]).argmax()]
    assert x[0] <= 15
    assert surface(x) > 420


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize(
    "kind", [acq.LogAugmentedExpectedImprovement, acq.LogApproximateKnowledgeGradient]
)
def test_a_loop_from_an_infeasible_start_ends_on_the_constraint(kind):
    def simulate(x):
        return torch.cat([x, 1 - x], -1) + 0.02 * torch.randn(len(x), 2, dtype=x.dtype)

    inputs, bounds = tensor([[0.0], [0.1], [0.2], [0.3]]).repeat(2, 1), tensor([[0], [1]])
    outputs = simulate(inputs)
    for _ in range(8):
        model = fit(StochasticKrigingGP(inputs, outputs))
        criterion = kind(model, maximize=False, constraints={1: (None, 0.4)})
        x, _ = optimize_acqf(criterion, bounds, 1, 2, 64, options={"maxiter": 15})
        inputs, outputs = torch.cat([inputs, x]), torch.cat([outputs, simulate(x)])
    assert (inputs[-3:] - 0.6).abs().median() < 0.04


def test_lists_sums_streams_and_refits():
    kind, model = acq.LogApproximateKnowledgeGradient, fit(StochasticKrigingGP(X, Y))
    criterion = kind(model, constraints=CUT)
    expected, turned = criterion(BETWEEN).detach(), ModelListGP(*model.members[::-1])
    close(kind(turned, constraints={0: (None, 14.5)})(BETWEEN), expected)
    second = ScalarizedPosteriorTransform(tensor([0, 1]))
    summed = kind(turned, posterior_transform=second, constraints={(-2, 0): (-29, math.inf)})
    close(summed(BETWEEN), expected, 1e-9, 1e-9)
    model.members[1].covar_module.lengthscale = 0.1
    close(criterion(BETWEEN), kind(model, constraints=CUT)(BETWEEN).detach())
    assert not torch.allclose(criterion(BETWEEN), expected)
    shared = StochasticKrigingGP(X, Y, train_stream=torch.arange(3).repeat(30)[:, None])
    expected = kind(shared, constraints=CUT)(BETWEEN).detach()
    close(kind(shared, constraints=CUT, stream=7)(BETWEEN), expected, 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": [lambda samples: samples[..., 1]]}, r"as in `\{1: \(None, 5\.0\)\}`"),
        ({"constraints": {2: (None, 1)}}, "is 2, but the model has 2 output"),
        ({"constraints": {1: 5.0}}, "must be a pair"),
        ({"constraints": {1: (None, None)}}, "needs a bound"),
        ({"constraints": {1: (3, 2)}}, "`low` below `high`"),
        ({"constraints": {1: (math.nan, 2)}}, r"constraints\[1\]"),
        ({"constraints": {(1, 2, 3): (0, 1)}}, "must weigh the model's 2 outputs"),
        ({"constraints": {0: (0, 1), 1: (0, 1)}}, "with `objective_index`"),
        ({"objective_index": 2}, "`objective_index` is 2"),
        (
            {"objective_index": 0, "posterior_transform": ScalarizedPosteriorTransform(Y[0])},
            "omit `objective_index`",
        ),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        acq.LogAugmentedExpectedImprovement(model_of("stochastic"), **arguments)
