"""A run and its caller's global state leave each other alone."""

# ruff: noqa: NPY002

import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from botorch_ext import Optimizer, Space, fit_to_precision, methods, minimize
from botorch_ext.methods.random_search import RandomSearch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRID = Space([(0, 3), (0, 3)], integer=True)


def bowl(x, rng):
    return ((x - 1.2) ** 2).sum() + 0.3 * rng.normal()


@contextmanager
def double():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def everything():
    with double(), torch.device("meta"), torch.inference_mode():
        yield


def state():
    modes = torch.get_default_dtype(), torch.get_default_device()
    modes += torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    generators = torch.get_rng_state().tolist(), np.random.get_state(), random.getstate()
    return modes, pickle.dumps(generators)


def seed_all(seed):
    torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
    np.random.normal()  # which leaves its second number in the state


def answer(result):
    data = result.observations
    return result.x.tolist(), result.interval, data.X.tolist(), data.mean.tolist()


@pytest.mark.parametrize("method", [*methods.METHODS, "precision"])
def test_every_method_gives_one_answer_and_leaves_the_state(method):
    def run(simulate, **settings):
        if method == "precision":
            return fit_to_precision(simulate, [(0, 3)], 0.1, budget=100, **settings)
        budget = {"ego": 12, "noisy-ego": 30, "kn": 100}.get(method, 60)
        return minimize(simulate, GRID, budget, method, **settings)

    def look(result):
        seen.add(state())

    def simulate(x, rng):
        seen.add(state())
        return bowl(x, rng)

    expected, seen = answer(run(bowl)), set()
    seed_all(5)
    with everything():
        before = state()
        result = run(simulate, callback=look)
        assert seen == {before} == {state()}
    assert answer(result) == expected


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, double, everything])
def test_an_optimizer_goes_on_in_any_state_and_its_model_has_gradients(mode):
    def step(optimizer):
        for request in optimizer.ask():
            optimizer.tell(request.x, [bowl(request.x, rng) for rng in request.generators()])
        return optimizer

    plain = step(step(step(Optimizer([(0, 3)], 60, maximize=False))))
    with mode():
        before = state()
        stored = pickle.dumps(step(step(Optimizer([(0, 3)], 60, maximize=False))))
        result = step(pickle.loads(stored)).result()
        assert state() == before
    assert answer(result) == answer(plain.result())
    X = torch.tensor([[2.0]], dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        result.model.posterior(X)  # which must leave nothing behind that has no gradient
    result.model.posterior(X).mean.backward()
    assert X.grad > 0


@pytest.mark.parametrize("method", ["ego", "noisy-ego", "pglo"])
def test_a_callback_may_use_the_model_in_inference_mode(method):
    def look(result):
        if result.model is not None:
            seen.append(result.model.posterior(torch.ones(1, 2, dtype=torch.float64)).variance)

    space, seen = [(0, 3)] * 2, []
    budget = {"ego": 12, "noisy-ego": 30}.get(method, 60)
    with torch.inference_mode():
        result = minimize(bowl, space, budget, method, callback=look)
    assert seen
    assert answer(result) == answer(minimize(bowl, space, budget, method))


def test_a_rule_runs_in_its_callers_modes():
    with double(), torch.no_grad():
        layer = torch.nn.Linear(1, 1)
        layer.weight.fill_(1), layer.bias.fill_(-2)
        space = Space([(0, 3)], feasible=lambda x: layer(torch.tensor(x.tolist())).numpy()[0] > 0)
        assert minimize(bowl, space, 40).observations.X.min() > 2


class Careless(RandomSearch):
    """Draws from every global generator, as BoTorch's optimisers do from torch's."""

    def batches(self):
        while True:
            yield [(np.array([torch.rand(()).item(), np.random.rand(), random.random()]), 1)]

    def recommend(self, final):
        torch.rand(3), np.random.rand(), random.random()
        return super().recommend(final)


@pytest.fixture
def careless(monkeypatch):
    monkeypatch.setattr(methods, "find_method", lambda name: Careless)
    options = {"recommend": "sample"}
    return lambda seed: Optimizer([(0, 1)] * 3, 50, maximize=False, seed=seed, options=options)


def draws(optimizer, between=lambda optimizer: optimizer):
    points = []
    for _ in range(5):
        points += [optimizer.ask()[0].x, optimizer.ask()[0].x]
        optimizer.tell(points[-1], [1.0])
        optimizer = between(optimizer)
    return np.ravel(points).tolist()


def test_global_draws_follow_the_seed_whatever_happens_between_steps(careless):
    def meddle(optimizer):
        optimizer.result(), seed_all(1)
        return pickle.loads(pickle.dumps(optimizer))

    expected = draws(careless(0))
    assert draws(careless(0), meddle) == expected
    assert len({*expected, *draws(careless(1))}) == 60


def test_runs_in_threads_do_not_disturb_each_other(careless):
    expected = [draws(careless(seed)) for seed in range(8)]
    with double(), ThreadPoolExecutor(4) as pool:
        before = state()
        assert [*pool.map(lambda seed: draws(careless(seed)), range(8))] == expected
        assert state() == before
