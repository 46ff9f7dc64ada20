"""The problems of Meng (2017), and the vessel simulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_ext.problems import meng
from botorch_ext.problems.vessel import _DUE, _PLACE, _VELOCITY, _closest_approach, vessel

FORMULAS = ["ripples", "modulated_wave", "xiong", "griewank2", "ackley2", "levy2", "schwefel2"]


@pytest.mark.parametrize("name", FORMULAS)
def test_no_point_of_a_grid_beats_the_optimum(name):
    problem = getattr(meng, name)()
    space = problem.space
    axes = np.linspace(space.lower, space.upper, 20_001 if space.dim == 1 else 401).T
    values = problem.mean(np.stack(np.meshgrid(*axes), -1))
    assert problem.exact
    assert 0 <= values.min() - problem.optimal_value + 1e-9 < 1e-3 * np.ptp(values)
    if space.dim == 2:
        assert problem.optimal_value == pytest.approx(0, abs=1e-6)
        assert problem.simulate.sd(problem.optimal_x) ** 2 == pytest.approx(
            np.ptp(values) / 100, 0.01
        )


def test_ripples_has_the_published_minima_and_noise():
    problem, rng = meng.ripples(), np.random.default_rng(0)
    assert problem.mean([[0.9865], [0.4826]]) == pytest.approx([-10.1316, -9.5799], abs=1e-3)
    outputs = [problem.simulate(np.array([np.pi / 20]), rng) for _ in range(4000)]
    assert np.var(outputs) == pytest.approx(0.3, rel=0.1)


@settings(max_examples=10)
@given(
    st.floats(1, 60), st.floats(1, 60), st.sampled_from([-1, 1]), st.floats(4, 15), st.floats(4, 15)
)
def test_the_closest_approach_is_that_of_stepping_through_time(a, b, side, first, second):
    # C is where the rays from A = 0 and B = 2 meet.
    rays = np.exp(1j * side * np.radians([a, 180 - b]))
    legs = np.linalg.solve([[rays[0].real, -rays[1].real], [rays[0].imag, -rays[1].imag]], [2, 0])
    times = np.cumsum([0, legs[0] / first, legs[1] / second])
    t = np.linspace(0, times[-1], 5000)[:, None]
    own = np.interp(t, times, [0, legs[0] * rays[0], 2])
    stepped = np.abs(_PLACE + _VELOCITY * (t - _DUE) - own).min()
    x = np.array([side * a, side * b, first, second])
    assert _closest_approach(x, _PLACE[None], _VELOCITY[None])[0] == pytest.approx(
        stepped, abs=4e-3
    )


def test_the_vessel_problem_has_one_sign_and_an_estimated_truth():
    problem, rng = vessel(), np.random.default_rng(1)
    assert not problem.exact
    routes = [[10, 20, 5, 5], [-10, -20, 5, 5], [0, 0, 5, 5], [10, -20, 5, 5]]
    assert problem.space.contains(routes).tolist() == [True, True, True, False]
    with pytest.raises(ValueError, match="one sign"):
        problem.simulate(np.array(routes[3]), rng)
    outputs = [problem.simulate(problem.optimal_x, rng) for _ in range(200)]
    assert np.mean(outputs) == pytest.approx(problem.optimal_value, abs=0.2)
    assert problem.regret([0, 0, 10, 10]) > 4
