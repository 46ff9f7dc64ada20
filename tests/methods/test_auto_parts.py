"""`auto` runs on the public parts, takes a user's own, and returns those that gave the answer."""

import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from gpytorch.kernels import MaternKernel, ScaleKernel
from helpers import calls, close, tensor

from botorch_ext import Categorical, Integer, Space, acquisition, maximize, minimize
from botorch_ext.acquisition import RegionKnowledgeGradient
from botorch_ext.allocation import region_replications
from botorch_ext.models import TrustRegionGP
from botorch_ext.trust_region import TrustRegion

SQUARE = [(0, 10), (0, 10)]
OWN = [name for name in acquisition.__all__ if name[0].isupper() and name[:6] != "Region"]


def bowl(x, rng):
    return ((x - 3) ** 2).sum() / 10 + rng.normal(0, 0.05 + 0.01 * x[0])


def short_run(space=SQUARE, simulate=bowl, rounds=3, **arguments):
    def stop(result):
        return len(result.history) > rounds

    return minimize(simulate, space, 600, callback=stop, **arguments)


def test_minimize_calls_each_part():
    parts = [
        TrustRegion.update,
        TrustRegion.sample,
        TrustRegionGP.__init__,
        RegionKnowledgeGradient.__init__,
        region_replications,
    ]
    assert min(calls(parts, lambda: minimize(bowl, SQUARE, 30))) >= 2


def signed(maximize):
    return ScalarizedPosteriorTransform(tensor([1.0 if maximize else -1.0]))


CRITERIA = {
    name: lambda model, region, maximize, name=name: getattr(acquisition, name)(
        model, maximize=maximize
    )
    for name in OWN
} | {
    "RegionKnowledgeGradient": RegionKnowledgeGradient,
    "UCB": lambda model, region, maximize: UpperConfidenceBound(model, 2.0, maximize=maximize),
    "qLogNEI": lambda model, region, maximize: qLogNoisyExpectedImprovement(
        model, region.sample(8), posterior_transform=signed(maximize)
    ),
    "qKG": lambda model, region, maximize: qKnowledgeGradient(
        model, 2, posterior_transform=signed(maximize)
    ),
}
QUICK = {"RegionKnowledgeGradient", "UCB", "qLogNEI", "GlobalExpectedImprovement"}


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CRITERIA]
)
def test_a_criterion_goes_through_botorchs_optimiser(name):
    results = []

    def run():
        results.append(short_run(rounds=2, options={"criterion": CRITERIA[name]}))

    assert calls([optimize_acqf], run)[0] >= 2
    close(results[0].x, [3, 3], 1.5)


def test_the_criterion_decides_where_to_simulate():
    class Eastward(UpperConfidenceBound):
        def forward(self, X):
            return X[..., 0, 0]

    centres = []

    def make(model, region, maximize):
        centres.append(region.center)
        return Eastward(model, 1.0)

    data = short_run(rounds=1, options={"criterion": make, "design_size": 20}).observations
    assert (data.X[20:, 0] >= centres[0][0].item()).sum() >= 4


def test_a_criterion_among_categories_and_under_a_limit():
    def simulate(x, rng):
        cost = (x["n"] - 3) ** 2 / 10 + (x["rule"] == "b")
        return {"cost": cost + 0.05 * rng.normal(), "wait": 6 - x["n"] + 0.05 * rng.normal()}

    space = Space({"n": Integer(0, 30), "rule": Categorical(["a", "b"])})
    aims, results = {"objective": "cost", "subject_to": {"wait": (None, 0.5)}}, []

    def run():
        options = {"criterion": RegionKnowledgeGradient}
        results.append(short_run(space, simulate, 8, options=options, **aims))

    assert calls([optimize_acqf_discrete], run)[0] >= 8
    assert results[0].x == {"n": 6, "rule": "a"}


def test_a_kernel_is_that_of_the_local_model():
    options = {"covar_module": lambda d: ScaleKernel(MaternKernel(1.5, ard_num_dims=d))}
    result = short_run(options=options)
    kernel = result.local_model.covar_module.base_kernel
    assert kernel.nu == 1.5
    assert (kernel.lengthscale != MaternKernel().lengthscale).all()
    close(result.x, [3, 3], 1.0)


@pytest.mark.parametrize(
    "options",
    [{"criterion": "ei"}, {"criterion": lambda model: None}, {"covar_module": MaternKernel()}],
)
def test_a_part_of_the_wrong_kind_is_refused_before_anything_is_simulated(options):
    with pytest.raises(TypeError, match="must be a function"):
        minimize(lambda x, rng: pytest.fail("It simulated."), SQUARE, 100, options=options)


def test_the_result_has_the_parts_that_gave_the_answer_and_a_model_of_each_output():
    def simulate(x, rng):
        return {"profit": 5 - bowl(x, rng), "stock": x.sum() + rng.normal(0, 0.1)}

    found = maximize(simulate, SQUARE, 200, objective="profit")
    for result in (found, pickle.loads(pickle.dumps(found))):
        model, region, x = result.local_model, result.trust_region, tensor(result.x)[None]
        assert isinstance(model, TrustRegionGP)
        assert region.maximize
        with torch.no_grad():
            means = model.posterior(model.cells.X).mean
            close(model.cells.X[means.argmax()], result.x)
            close(region.center, [3, 3], 0.3)
            assert list(result.models) == ["profit", "stock"]
            assert result.models["profit"] is result.model
            close(result.models["stock"].posterior(x).mean, [[np.sum(result.x)]], 0.1)
