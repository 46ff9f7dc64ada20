"""A `feasible` rule that random draws never meet, searched from points that do."""

import math
import pickle

import numpy as np
import pytest

from botorch_ext import Observations, Optimizer, Space, minimize

NORMAL = np.array([1.0, -2.0, 3.0])
BALL = Space([(0, 1)] * 3, feasible=lambda x: math.dist(x, [0.4] * 3) <= 1e-3)
SLAB = Space([(0, 1)] * 3, feasible=lambda x: abs(NORMAL @ x - 1) <= 1e-8)
SHELL = Space([(0, 1)] * 2, feasible=lambda x: abs(math.hypot(*x) - 0.9) <= 1e-8)


def test_a_walk_from_a_corner_fills_a_simplex_evenly():
    space = Space([(0, 1)] * 3, feasible=lambda x: abs(sum(x) - 1) <= 1e-8)
    X = space.domain.ready(np.array([[1.0, 0, 0]])).sample(1000, 0)
    assert len(np.unique(X, axis=0)) == 1000
    assert space.contains(X).all()
    # Those of a flat Dirichlet distribution.
    np.testing.assert_allclose(X.mean(0), 1 / 3, atol=0.04)
    np.testing.assert_allclose(X.std(0), 18**-0.5, rtol=0.12)


def test_the_best_point_of_a_slanted_slab_is_found():
    target = np.array([0.1, 0.8, 0.7])
    best = target - NORMAL * (NORMAL @ target - 1) / (NORMAL @ NORMAL)

    def simulate(x, rng):
        assert SLAB.feasible(x)
        return ((x - target) ** 2).sum() + rng.normal(0, 0.01)

    result = minimize(simulate, SLAB, 150, x0=[0.5, 0.5, 0.5], seed=0)
    assert math.dist(result.x, best) < 0.02
    assert any("walk from the known feasible points" in text for text in result.caveats)
    assert pickle.loads(pickle.dumps(result)).trust_region.sample(2, 0).shape == (2, 3)


def test_earlier_observations_serve_as_known_points():
    earlier = Observations(BALL)
    earlier.add([0.9, 0.9, 0.9], [1.0])
    with pytest.raises(ValueError, match="give the run a point of it as `x0`"):
        Optimizer(BALL, 100, maximize=False, observations=earlier)
    earlier.add([0.4, 0.4, 0.4005], [1.0])
    X = np.array([r.x for r in Optimizer(BALL, 100, maximize=False, observations=earlier).ask()])
    assert BALL.contains(X).all()
    assert (np.ptp(X, axis=0) > 8e-4).all()


def test_whole_numbers_move_together():
    space = Space([(0, 10**4)] * 3, integer=True, feasible=lambda x: x @ [3, 5, 7] == 3000)
    result = minimize(lambda x, rng: x[0], space, 60, method="random", x0=[1000, 0, 0])
    assert space.contains(result.observations.X).all()
    assert result.x[0] < 200


@pytest.mark.slow
def test_a_curved_shell_supports_no_gap():
    result = minimize(lambda x, rng: rng.normal(x[0]), SHELL, 200, x0=[0.9, 0], seed=0)
    assert result.gap == math.inf
    assert any("too curved" in text for text in result.caveats)
    with pytest.raises(ValueError, match="leave `tolerance` out"):
        Optimizer(SHELL, 100, maximize=False, x0=[0.9, 0], tolerance=0.1)


@pytest.mark.slow
def test_an_exact_equality_is_explained_at_once():
    space = Space([(0, 1)] * 3, feasible=lambda x: x[0] + x[1] == 1)
    with pytest.raises(ValueError, match=r"rejects every change.*`Linear`"):
        Optimizer(space, 100, maximize=False, x0=[0.5, 0.5, 0.5])
