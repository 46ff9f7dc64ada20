"""The regret of posterior draws, against closed forms and against draws on a fine grid."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from botorch_ext.linalg import paths
from botorch_ext.linalg.process import Prediction


class TiltedBowl:
    """`curvature |x|² + offset + (tilt + sd g)·x`, for a standard normal vector `g`."""

    def __init__(self, sd, curvature=1.0, tilt=0.0, offset=0.0):
        self.sd, self.curvature, self.tilt, self.offset = sd, curvature, tilt, offset

    def predict(self, X):
        squares = X.square().sum(-1)
        mean = self.curvature * squares + self.tilt * X[..., 0] + self.offset
        return Prediction(mean, self.sd**2 * squares, X)

    def covariance(self, a, b):
        return self.sd**2 * a.factors @ b.factors.mT


def regrets(d, objective, limits=(), first=None, box=9.0):
    rng, widths = np.random.default_rng(0), torch.ones(2000, dtype=torch.float64)
    anchors = torch.as_tensor(np.vstack([first or np.zeros(d), rng.uniform(-1, 1, (3 * d, d))]))
    bounds = torch.tensor([[-box], [box]], dtype=torch.float64).expand(2, d)
    anchors = anchors.clamp(*bounds)
    ground = paths.Ground(torch.eye(d).double(), bounds, lambda X: (X.clamp(*bounds), X[:, 0] < 99))
    problem = [objective, *limits], [30.0] * len(limits), anchors[0], anchors[1:]
    return paths.regrets(*problem, widths, ground, len(anchors), rng)[0].numpy()


@pytest.mark.parametrize("d", [1, 4, 20])
@pytest.mark.parametrize("sd", [1e-3, 0.3])
def test_in_a_bowl_the_regret_is_chi_squared_at_any_scale(d, sd):
    expected = sd**2 / 4 * stats.chi2.ppf(0.95, d)
    assert paths.bound(regrets(d, TiltedBowl(sd)), 0.05) == pytest.approx(expected, rel=0.1)


def test_a_draw_stops_at_the_bounds():
    found = regrets(3, TiltedBowl(1.0, curvature=0), box=0.5)
    assert found.mean() == pytest.approx(3 * 0.5 * np.sqrt(2 / np.pi), rel=0.05)


def test_a_draw_slides_along_a_curved_limit():
    """On the unit ball, the least of `c·x` is `-|c|`."""
    ball = TiltedBowl(1e-9, offset=-1.0)
    found = regrets(4, TiltedBowl(0.2, curvature=0, tilt=1.0), [ball], first=[-1.0, 0, 0, 0])
    c = 0.2 * np.random.default_rng(1).standard_normal((100_000, 4)) + [1, 0, 0, 0]
    expected = np.quantile(np.linalg.norm(c, axis=-1) - c[:, 0], 0.95)
    assert paths.bound(found, 0.05) == pytest.approx(expected, rel=0.12)


@given(st.floats(0.5, 0.9999))
def test_all_looks_together_keep_the_confidence(confidence):
    total = sum(paths.risk_of_look(k, confidence) for k in range(1, 1000))
    assert 0.99 * (1 - confidence) < total <= 1 - confidence


@pytest.mark.parametrize("risk", [0.3, 0.05, 0.002])
def test_widened_draws_give_students_quantile(risk):
    rng = np.random.default_rng(0)
    draws = paths.widths_for(200_000, risk, 7, rng) * rng.standard_normal(200_000)
    assert paths.bound(draws, risk) == pytest.approx(stats.t.isf(risk, 7), rel=0.02)
