"""The global expected improvement, against equations (4.6) and (5.7) written out."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from helpers import close, noisy_rows, tensor, uniform
from scipy.stats import norm

from botorch_ext.acquisition.global_improvement import (
    GlobalExpectedImprovement,
    LogGlobalExpectedImprovement,
)
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.models.additive import AdditiveGlobalLocalGP

X, Y = noisy_rows(40)
CANDIDATES = uniform(12, 2, seed=3)


@pytest.fixture
def model():
    return AdditiveGlobalLocalGP(X, 5 + 3 * Y, num_regions=3, inducing_points=8)


def improvement(gain, sd):
    return gain * tensor(norm.cdf(gain / sd)) + sd * tensor(norm.pdf(gain / sd))


def neighbours(model):
    counts, width = torch.zeros(len(CANDIDATES)).double(), X.amax(0) - X.amin(0)
    for x in X[::3]:
        distance = ((CANDIDATES - x) / width).norm(dim=-1)
        distance[model.region(CANDIDATES) != model.region(x[None])] = torch.inf
        counts[distance.argmin()] += 1
    return counts


@pytest.mark.parametrize("sign", [1, -1])
def test_it_is_equation_4_6(model, sign):
    best = (sign * model.global_posterior(model.inducing_points).mean).max()
    posterior = model.global_posterior(CANDIDATES)
    plain = improvement(sign * posterior.mean - best, posterior.variance.sqrt())[:, 0]
    expected = plain / (1 + torch.exp(neighbours(model) / 0.7 - 5))
    arguments = {"candidates": CANDIDATES, "steepness": 0.7, "maximize": sign > 0}
    close(GlobalExpectedImprovement(model, **arguments)(CANDIDATES[:, None]), expected)
    logarithm = LogGlobalExpectedImprovement(model, **arguments)(CANDIDATES[:, None])
    close(logarithm, expected.log(), 1e-6)
    flipped = ScalarizedPosteriorTransform(tensor([float(sign)]))
    criterion = GlobalExpectedImprovement(model, CANDIDATES, 0.7, posterior_transform=flipped)
    close(criterion(CANDIDATES[:, None]), expected)


def test_a_pending_candidate_falls_just_behind_the_next_best(model):
    criterion = LogGlobalExpectedImprovement(model, CANDIDATES, steepness=50.0)
    first = int(criterion(CANDIDATES[:, None]).argmax())
    criterion.set_X_pending(CANDIDATES[[first]])
    value = criterion(CANDIDATES[:, None])
    assert value.argmax() != first
    assert value.max() - value[first] < 1 / 50  # one site fewer would not have been enough


def test_batches_are_distinct_and_sum_their_sequential_values(model):
    criterion = GlobalExpectedImprovement(model, CANDIDATES)
    batch, values = optimize_acqf_discrete(criterion, 4, CANDIDATES, unique=False)
    assert len(batch.unique(dim=0)) == 4
    close(criterion(batch[None])[0], values.sum())


def test_optimize_acqf_beats_random_points(model):
    criterion = LogGlobalExpectedImprovement(model, steepness=100.0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        _, value = optimize_acqf(
            criterion, tensor([[0, 0], [1, 1]]), 1, 4, 64, retry_on_optimization_warning=False
        )
    assert value > criterion(uniform(500, 1, 2)).quantile(0.99)
    points = uniform(3, 2, 2, seed=8).requires_grad_()
    with torch.device("meta"):
        criterion(points).sum().backward()
    assert points.grad.isfinite().all()


def test_it_follows_the_model_and_needs_no_candidate_in_every_region(model):
    criterion, points = GlobalExpectedImprovement(model, CANDIDATES[:1]), uniform(5, 1, 2)
    model.global_kernel.outputscale = 4.0
    close(criterion(points), GlobalExpectedImprovement(model, CANDIDATES[:1])(points))
    assert sorted(criterion._belief.counts.tolist()) == sorted(
        model.region(X[::3]).bincount().tolist()
    )


def test_bad_arguments_are_named(model):
    with pytest.raises(UnsupportedError, match="AdditiveGlobalLocalGP"):
        GlobalExpectedImprovement(StochasticKrigingGP(X, Y))
    with pytest.raises(ValueError, match="candidates"):
        GlobalExpectedImprovement(model, uniform(4, 3))
    with pytest.raises(ValueError, match="steepness"):
        GlobalExpectedImprovement(model, steepness=0)
