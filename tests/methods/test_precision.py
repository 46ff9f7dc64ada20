"""`fit_to_precision`, and the curves that it is tried on."""

import numpy as np
import pytest
import torch

from botorch_ext import SimulationError, Space, fit_to_precision
from botorch_ext.problems.tongarlak import relative_error_curve

CURVE = relative_error_curve()
GRID = torch.linspace(1, 2, 201, dtype=torch.float64)[:, None]
Z99 = 2.5758293


def moments(model, X=GRID):
    posterior = model.posterior(X)
    return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()


def contents(data):
    return [(x.tolist(), data.values(x).tolist()) for x in data.X]


def line(x, rng):
    return x[0] - 1.4 + 0.1 * rng.normal()


@pytest.fixture(scope="module")
def fitted():
    return fit_to_precision(CURVE.simulate, CURVE.space, 0.12)


@pytest.mark.parametrize(
    ("shape", "c1", "c3"),
    # Table 1. Its 0.88 for the cubic does not meet the paper's own definition, which gives 0.93.
    [
        ("monotone", 0.5, 0.86),
        ("concave", 0.66, 1.45),
        ("convex", 0.41, 0.59),
        ("cubic", 0.5, 0.93),
    ],
)
def test_curves_have_the_published_noise(shape, c1, c3):
    for form, constant, power in (
        ("constant", c1, 0),
        ("proportional", 0.25, 1),
        ("inverse", c3, -1),
    ):
        problem = relative_error_curve(shape, 0.25, form)
        values = problem.mean(GRID)
        assert (values.min(), values.max(), problem.optimal_value) == pytest.approx((1, 4, 1))
        draw = problem.simulate(GRID[60].numpy(), np.random.default_rng(0)) - values[60]
        sd = draw / np.random.default_rng(0).standard_normal()
        assert sd / values[60] ** power == pytest.approx(constant, abs=0.01)


def test_it_stops_by_equation_10_with_an_accurate_model(fitted):
    mean, sd = moments(fitted.model)
    ratios = Z99 * sd / mean / (0.12 / 1.12)
    assert (fitted.reached, fitted.stop_reason) == (True, "precision")
    assert 1 >= fitted.error_ratio == pytest.approx(ratios.max())
    assert fitted.x == pytest.approx(GRID[ratios.argmax()].numpy())
    assert np.abs(mean / CURVE.mean(GRID) - 1).max() < 0.12
    assert fitted.observations.X[:5, 0].tolist() == [1, 1.25, 1.5, 1.75, 2]
    # The noise is constant, so the effort belongs where the mean is small.
    assert fitted.observations.count.argmax() == 0
    assert "reached" in repr(fitted)


@pytest.mark.parametrize("method", ["largest-error", "fixed"])
def test_the_other_rules(method):
    result = fit_to_precision(CURVE.simulate, CURVE.space, 0.15, method=method)
    count = result.observations.count
    assert result.reached
    assert (len(count) == 9 and np.ptp(count) == 0) == (method == "fixed")


def test_the_budget_is_a_cap():
    with pytest.warns(UserWarning, match="not reached after 40 replications.*Raise `budget`"):
        result = fit_to_precision(CURVE.simulate, CURVE.space, 0.01, budget=40)
    assert (result.reached, result.stop_reason, result.replications) == (False, "budget", 40)
    assert result.error_ratio > 1


def test_a_journal_resumes_and_goes_on_to_a_tighter_precision(fitted, tmp_path):
    calls, path = [], tmp_path / "fit.jsonl"

    def simulate(x, rng):
        calls.append(x)
        if len(calls) == 20:
            raise OverflowError
        return CURVE.simulate(x, rng)

    with pytest.raises(SimulationError) as raised:
        fit_to_precision(simulate, CURVE.space, 0.3, journal=path)
    assert raised.value.result.replications == 19
    assert fit_to_precision(simulate, CURVE.space, 0.3, journal=path).replications == 30
    result = fit_to_precision(simulate, CURVE.space, 0.12, journal=path)
    assert contents(result.observations) == contents(fitted.observations)
    assert len(calls) == fitted.replications + 1 > 31
    assert fit_to_precision(pytest.fail, CURVE.space, 0.3, journal=path).reached


def test_a_surface_that_crosses_zero_needs_an_absolute_error(tmp_path):
    path = tmp_path / "fit.jsonl"
    with pytest.warns(UserWarning, match=r"crosses zero, probably near x = \[1\.[34].*absolute_er"):
        first = fit_to_precision(line, [(1, 2)], journal=path)
    assert (first.reached, first.stop_reason, first.replications) == (False, "crosses_zero", 30)
    second = fit_to_precision(line, [(1, 2)], 0.2, absolute_error=0.05, journal=path)
    mean, sd = moments(second.model)
    assert second.reached
    assert (Z99 * sd <= np.maximum(np.abs(mean) / 6, 0.05)).all()
    assert (Z99 * sd > 0.05).any()


def test_a_purely_absolute_error():
    result = fit_to_precision(line, [(1, 2)], 0, absolute_error=0.085)
    assert 1 >= result.error_ratio == pytest.approx(Z99 * moments(result.model)[1].max() / 0.085)


def test_a_lattice_may_change_sign_and_is_respected():
    space = Space([(-2, 2), (0, 2)], integer=True, feasible=lambda x: x[0] != 0)
    result = fit_to_precision(lambda x, rng: x[0] + 0.05 * rng.normal(), space)
    assert result.reached
    assert space.contains(result.observations.X).all()


def test_the_worst_point_becomes_a_candidate_unless_they_are_given():
    def bump(x, rng):
        return 2 + np.sin(14 * x[0]) + 1e-3 * rng.normal()

    free = fit_to_precision(bump, [(0, 1)], budget=200, options={"replications": 2})
    assert free.reached
    assert len(free.observations) > 9
    options = {"replications": 2, "design": [0, 0.3, 0.6, 1], "candidates": [0.1]}
    with pytest.warns(UserWarning, match="not reached"):
        bound = fit_to_precision(bump, [(0, 1)], budget=14, options=options)
    assert set(bound.observations.X[:, 0]) <= {0, 0.1, 0.3, 0.6, 1}


def test_a_failing_region_is_left_out_and_the_message_says_so():
    def simulate(x, rng):
        return np.nan if x[0] < 1.1 else CURVE.simulate(x, rng)

    result = fit_to_precision(simulate, CURVE.space, 0.3, on_error="skip")
    assert result.reached
    assert "Left out" in result.message


def test_a_batch_size_is_met():
    result = fit_to_precision(CURVE.simulate, CURVE.space, 0.07, options={"batch_size": 40})
    spent = [step.replications for step in result.history]
    assert set(np.diff(spent)) == {42}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"relative_error": 10}, "`relative_error`"),
        ({"relative_error": 0}, "`absolute_error`"),
        ({"confidence": 99}, "`confidence`"),
        ({"method": "auto"}, "'minimax'"),
        ({"budget": 29}, "at least 30"),
        ({"options": {"grid": [[3.0]]}}, "`grid`"),
        ({"options": {"design": 1}}, "`design`"),
        ({"options": {"sites": 1}}, "'candidates'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_to_precision(pytest.fail, CURVE.space, **arguments)


def test_outputs_that_never_varied_are_no_evidence_of_precision():
    with pytest.warns(UserWarning, match="not claimed: no repeat has differed"):
        result = fit_to_precision(
            lambda x, rng: 10 + 200 * (rng.random() < 1e-9), [(0, 1)], budget=200
        )
    assert (result.reached, result.replications) == (False, 200)
    assert fit_to_precision(
        lambda x, rng: 10 + x[0], [(0, 1)], options={"deterministic": True}
    ).reached


def test_a_bump_between_the_first_sites_is_found_before_precision_is_claimed():
    def mean(x):
        return 10 + 5 * np.exp(-((x - [0.5, 0.5]) ** 2).sum(-1) / 0.01)

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2), -1).reshape(-1, 2)
    options = {"design": grid[mean(grid) < 11]}
    result = fit_to_precision(
        lambda x, rng: rng.normal(mean(x), 0.5), [(0, 1)] * 2, options=options
    )
    assert result.reached
    centre = result.model.posterior(torch.tensor([[0.5, 0.5]], dtype=torch.float64)).mean
    assert centre.item() == pytest.approx(15, rel=0.1)


def test_points_can_be_given_by_name():
    def simulate(x, rng):
        return x["rate"] + 0.01 * rng.normal()

    design = [{"rate": 1.0}, {"rate": 1.3}, {"rate": 2.0}]
    result = fit_to_precision(simulate, {"rate": (1, 2)}, options={"design": design})
    assert result.observations.X[:3, 0].tolist() == [1.0, 1.3, 2.0]


def test_errors_offer_only_what_it_takes():
    with pytest.raises(SimulationError, match="takes one number"):
        fit_to_precision(lambda x, rng: {"a": 1, "b": 2}, [(1, 2)])
    with pytest.raises(ValueError, match="Leave that out"):
        fit_to_precision(line, [(1, 2)], workers=2, asynchronous=True)
