"""Every tensor follows the data's device and dtype.

The tests that take `device` run on a stand-in for a GPU, and on CUDA where there is one.
"""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import get_matheron_path_model
from conformance import (
    BOUNDS,
    CRITERIA,
    MODELS,
    NEW,
    PROBES,
    SITES,
    draw,
    each_model,
    fitted,
    mll_of,
    noise_sd,
    surface,
    takes,
)
from helpers import close, fit, tensor
from second_device import host_reads, operations_on, second_device

from botorch_ext import Space, maximize
from botorch_ext.acquisition import LogApproximateKnowledgeGradient, LogCompleteExpectedImprovement
from botorch_ext.methods import METHODS
from botorch_ext.models import LatticeGMRF

no_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(
    params=[pytest.param("stand-in", marks=pytest.mark.slow), pytest.param("cuda", marks=no_gpu)]
)
def device(request):
    if request.param == "cuda":
        yield torch.device("cuda", torch.cuda.current_device())
    else:
        with second_device() as stand_in:
            yield stand_in


def outputs(model, criteria=CRITERIA, **where):
    """What a model and the criteria on it compute, gradients included."""
    X, new, Y = ((t.to(**where)) for t in (PROBES * 0.99 + 0.11, NEW, surface(NEW)))
    X.requires_grad_()
    values = [model.noise_variance(X), *model.leave_one_out()]
    for given in (
        model,
        model.condition_on_observations(new, Y),
        model.condition_on_observations(new, torch.stack([Y, Y + 1])),
    ):
        posterior = given.posterior(X, observation_noise=True)
        values += [posterior.mean, posterior.distribution.covariance_matrix]
    for kind in criteria:
        if not takes(kind, next(n for n in MODELS if type(model) is MODELS[n].func)):
            continue
        value = kind(model, X_pending=new[:1], constant_liar="mean")(X.reshape(4, 2, 2))
        values += [value, *torch.autograd.grad(value.sum(), X)]
    return values


SOME = [kind for kind in CRITERIA if kind.__name__.startswith(("Log", "Kriging"))]


@each_model
@pytest.mark.parametrize("known", [False, True], ids=["learnt", "known"])
def test_nothing_is_made_on_the_default_device(name, known):
    model, reference = fitted(name, known), outputs(fitted(name, known), SOME)
    with torch.device("meta"):
        values = outputs(model, SOME)
    for value, expected in zip(values, reference, strict=True):
        close(value, expected.detach())


@each_model
def test_a_model_moves_with_to(name, device):
    model = fitted(name)
    reference = outputs(model, SOME)
    model.to(device)
    assert {t.device for t in (*model.state_dict().values(), *model.train_inputs)} == {device}
    for value, expected in zip(outputs(model, SOME, device=device), reference, strict=True):
        assert value.device == device
        close(value.cpu(), expected.detach(), 1e-6, 1e-4)
    close(model.cpu().noise_variance(PROBES), fitted(name).noise_variance(PROBES))


@each_model
@pytest.mark.parametrize("known", [False, True], ids=["learnt", "known"])
def test_building_and_fitting_on_a_device(name, known, device):
    X, Y = (t.to(device) for t in draw())
    model = fit(MODELS[name](X, Y, noise_sd(X) ** 2 if known else None))
    assert {t.device for t in model.state_dict().values()} == {device}
    expected = fitted(name, known).posterior(PROBES).mean.detach()
    close(model.posterior(PROBES.to(device)).mean.cpu(), expected, 0.1)


@each_model
def test_several_outputs_paths_and_training_loops_on_a_device(name, device):
    def results(where):
        X, Y = (t.to(where) for t in draw())
        model, points = MODELS[name](X, torch.cat([Y, X[:, :1]], -1)), PROBES.to(where)
        loss = mll_of(model.train())(model(*model.train_inputs), model.train_targets)
        criterion = LogApproximateKnowledgeGradient(model, constraints={1: (11.5, 14.5)})
        draws = get_matheron_path_model(model, torch.Size([2]))(points)
        assert draws.device == X.device
        return loss, model.posterior(points).variance, criterion(points.reshape(4, 2, 2)).exp()

    for value, expected in zip(results(device), results("cpu"), strict=True):
        close(value.cpu(), expected.detach(), 1e-6, 1e-3)


@each_model
def test_building_and_fitting_avoid_atomic_sums(name, device):
    X, Y = (t.to(device) for t in draw())
    with operations_on(device) as names:
        fit(MODELS[name](X, Y), optimizer_kwargs={"options": {"maxiter": 1}}).leave_one_out()
    assert "index_put_" in names
    assert not names & {"index_add_", "index_add", "scatter_add_", "scatter_add", "put_", "put"}


@each_model
@pytest.mark.parametrize("known", [False, True], ids=["learnt", "known"])
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_an_evaluation_waits_for_the_device_no_more_often_than_on_the_stock_model(name, known):
    def count(criterion):
        X = (PROBES[:, None] * 0.99 + 0.11).requires_grad_()
        criterion(X)  # the first call fills the caches
        with host_reads() as reads:
            criterion(X).sum().backward()
        assert not {"numpy", "__array__"} & set(reads)
        return len(reads)

    model, stock = fitted(name, known), SingleTaskGP(*draw())
    usual = count(LogExpectedImprovement(stock, 400.0))
    assert 0 < count(LogExpectedImprovement(model, 400.0)) <= usual
    for kind in SOME:
        assert not takes(kind, name) or count(kind(model)) <= usual, kind
    sampled = [count(qLogNoisyExpectedImprovement(m, SITES[:5])) for m in (model, stock)]
    assert sampled[0] <= sampled[1]


def test_every_kind_of_wait_is_counted():
    x = torch.ones(3)
    with host_reads() as reads:
        _ = x.sum().item(), bool(x.any()), x.tolist(), x.numpy(), x[x > 0], x.equal(x), x + x
    assert len(reads) == 6


def test_a_lattice_that_is_not_a_full_box(device):
    """Its sparse factor stays on the CPU, and all that it returns must come back."""
    space = Space(BOUNDS, integer=True, feasible=lambda x: x.sum() >= 8)
    X, Y = draw(SITES[SITES.sum(-1) >= 8])
    criteria = [LogCompleteExpectedImprovement]
    expected = outputs(fit(LatticeGMRF(X, Y, space=space)), criteria)
    values = outputs(
        fit(LatticeGMRF(X.to(device), Y.to(device), space=space)), criteria, device=device
    )
    for value, reference in zip(values, expected, strict=True):
        assert value.device == device
        close(value.cpu(), reference.detach(), 1e-3, 1e-3)


@each_model
def test_single_precision(name):
    X, Y = draw()
    model = fit(MODELS[name](X.float(), Y.float()))
    close(model.posterior(PROBES.float()).mean, fitted(name).posterior(PROBES).mean.detach(), 3.0)
    values = outputs(model, SOME, dtype=torch.float32)
    assert {value.dtype for value in values} == {torch.float32}
    assert all(value.isfinite().all() for value in values)
    for value, expected in zip(values, outputs(model.double(), []), strict=False):
        assert expected.dtype == torch.float64
        close(value, expected.detach(), 1e-4 * float(expected.detach().abs().max()))


@pytest.mark.filterwarnings("ignore")  # some methods warn of so small a budget
@pytest.mark.parametrize("method", METHODS)
def test_a_run_on_a_device(method, device):
    def simulate(x, rng):
        return float(surface(tensor(x))) + rng.normal()

    def stop(result):
        return len(result.history) > 3

    space = Space([(12, 21), (-3, 4)], integer=True)
    result = maximize(simulate, space, 2000, method, device=device, callback=stop)
    assert np.abs(result.x - [17, 1]).max() <= 2
    if result.model is not None:
        assert result.model.train_inputs[0].device == device


def test_the_stand_in_refuses_what_a_gpu_would():
    with second_device() as device:
        there = torch.ones(2, device=device)
        assert (there * torch.tensor(3.0))[torch.tensor([1])].tolist() == [3]
        for mistake in (
            lambda: there + torch.ones(2),
            lambda: torch.ones(2)[there > 0],
            lambda: np.asarray(there),
        ):
            with pytest.raises((RuntimeError, TypeError), match=r"two devices|numpy"):
                mistake()
