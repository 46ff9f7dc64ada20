"""The headline's problems, which others wrote and which no tuning or diagnosis has touched.

The list, the boxes, the budgets and the seeds were fixed before any run. Run `auto` on them only to
report the result: a problem whose runs have been studied is no longer unseen.

The simulators and their rewards are as their packages have them. Where one leaves its decisions to
a policy, the docstring gives the policy's form. The functions' noise is independent between sites.
"""

import itertools
import random
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
import torch
from botorch import test_functions

from benchmarks.problems.case import Case
from botorch_ext import Space
from botorch_ext.problems import Problem

SEEDS = range(20_000, 20_005)


@dataclass
class Simulator:
    """A problem whose true mean is unknown."""

    simulate: Callable
    space: Space
    maximize: bool = True
    exact = False


def _episodes(env, policy, space):
    """The total reward of an episode, in which `policy(x, state, step)` gives each action."""

    def simulate(x, rng):
        state, total = env.reset(seed=int(rng.integers(2**62)))[0], 0.0
        for step in itertools.count():
            state, reward, is_over, is_cut, _ = env.step(policy(x, state, step))
            total += reward
            if is_over or is_cut:
                return total

    return Simulator(simulate, space)


def supply_chain():
    """OR-Gym's three echelons with backlogs, under its own base-stock policy."""
    from or_gymnasium import InvManagementBacklogEnv

    env, space = InvManagementBacklogEnv(), Space([(0, 200), (0, 400), (0, 600)], integer=True)

    def policy(x, state, step):  # its `base_stock_action` raises a TypeError in version 0.1.0
        position = np.cumsum(env.I[step] + env.T[step] - (env.B[step - 1, :-1] if step else 0))
        return (x - position).clip(0, np.minimum(env.supply_capacity, [*env.I[step, 1:], np.inf]))

    return _episodes(env, policy, space)


def portfolio():
    """OR-Gym's three assets over ten periods. The variables are all the trades, in its own box."""
    from or_gymnasium import PortfolioOptEnv

    def policy(x, state, step):
        return np.array(x[3 * step : 3 * step + 3], dtype=np.float32)

    return _episodes(PortfolioOptEnv(), policy, Space([(-2000, 2000)] * 30))


def perishables():
    """OR-Gym's newsvendor with lead times. An order is linear in the mean demand and its root."""
    from or_gymnasium import NewsvendorEnv

    def policy(x, state, step):
        price, cost, _, _, demand = state[:5].tolist()
        return x[0] * demand + (x[1] + x[2] * cost / price) * demand**0.5

    return _episodes(NewsvendorEnv(), policy, Space([(0, 2), (-5, 5), (-5, 5)]))


def knapsack():
    """OR-Gym's online knapsack. It takes items above a value a weight, linear in load and time."""
    from or_gymnasium import OnlineKnapsackEnv

    env = OnlineKnapsackEnv()
    env.np_random = np.random.default_rng(0)
    env.__init__()  # which draws the items, and takes no seed

    def policy(x, state, step):
        used, _, weight, value = state["state"].tolist()
        least = x[0] + x[1] * used / env.max_weight + x[2] * step / env.step_limit
        return int(used + weight <= env.max_weight and value > least * weight)

    return _episodes(env, policy, Space([(0, 10), (-5, 5), (-10, 0)]))


def bins():
    """OR-Gym's online bin packing. An item goes to the level of highest priority that it fits."""
    from or_gymnasium import BinPackingEnv

    env = BinPackingEnv()

    def policy(x, state, step):
        *counts, size = state.tolist()
        levels = [0, *(i for i in range(2, env.bin_capacity - size + 1) if counts[i])]
        return max(levels, key=lambda level: x[6 * (size - 2) + level - 2] if level else 0)

    # Sizes 2 and 3 fit the levels from 2 to 7 and to 6. A new bin has the priority 0.
    return _episodes(env, policy, Space([(-1, 1)] * 11))


def cart_pole():
    """Gymnasium's CartPole-v1, which is pushed by the sign of a linear function of its state."""
    import gymnasium

    env = gymnasium.make("CartPole-v1", disable_env_checker=True)
    return _episodes(env, lambda x, state, step: int(x @ state > 0), Space([(-1, 1)] * 4))


def buses():
    """PyMOSO's nine departure times, for the least total wait."""
    from pymoso.problems.bsprob import BSProb

    oracle = BSProb(random.Random())

    def simulate(x, rng):
        return oracle.g(tuple(map(int, x)), random.Random(int(rng.integers(2**62))))[1][1]

    return Simulator(simulate, Space([(0, 100)] * 9, integer=True), maximize=False)


@contextmanager
def _global_generator(rng):
    """BBOB draws from NumPy's global generator, which CMA-ES must get back as it was."""
    before = np.random.get_bit_generator()
    np.random.set_bit_generator(rng.bit_generator)
    try:
        yield
    finally:
        np.random.set_bit_generator(before)


def bbob(number, d):
    """A noisy BBOB function, less its optimum. Its noise is a lognormal factor."""
    from cma import bbobbenchmarks

    function, least = bbobbenchmarks.instantiate(number, iinstance=1)
    exact = bbobbenchmarks.instantiate(number, iinstance=1)[0]
    exact.noise = lambda value: value
    exact(np.zeros(d))  # which places the optimum

    def simulate(x, rng):
        with _global_generator(rng):
            return float(function(np.array(x))) - least

    def mean(x):
        return (float(exact(np.array(x))) - least) * np.exp(function.gaussbeta**2 / 2)

    return Problem("", simulate, Space([(-5, 5)] * d), False, mean, exact.xopt, "BBOB")


def of_botorch(function):
    """One of BoTorch's functions on its own box, with standard normal noise."""
    at = lru_cache(64)(lambda x: function.evaluate_true(torch.tensor(x).double()).item())

    def mean(x):
        return at(tuple(np.asarray(x, dtype=float)))

    space, best = Space(function.bounds.T.tolist()), function.optimizers[0].numpy()
    return Problem("", lambda x, rng: mean(x) + rng.normal(), space, False, mean, best, "BoTorch")


# Each one's budget, and the fresh replications that judge an answer.
SIMULATORS = {
    "supply chain": (supply_chain, 300, 100),
    "portfolio": (portfolio, 1500, 1000),
    "perishables": (perishables, 600, 600),
    "knapsack": (knapsack, 600, 600),
    "bins": (bins, 400, 200),
    "cart-pole": (cart_pole, 300, 100),
    "buses": (buses, 2000, 500),
}
FUNCTIONS = {
    "step ellipsoid-5": (partial(bbob, 113, 5), 3000),
    "ellipsoid-3": (partial(bbob, 116, 3), 2000),
    "different powers-8": (partial(bbob, 119, 8), 3000),
    "Beale-2": (lambda: of_botorch(test_functions.Beale()), 1000),
    "Bukin-2": (lambda: of_botorch(test_functions.Bukin()), 1000),
    "Dixon-Price-6": (lambda: of_botorch(test_functions.DixonPrice(6)), 3000),
}


def _case(make, budget, fresh=0, *, independent):
    return Case(make(), budget, independent=independent, fresh=fresh)


def _cases(problems, independent, suffix=""):
    own = partial(_case, independent=independent)
    return {name + suffix: cache(partial(own, *given)) for name, given in problems.items()}


SETS = {
    "simulators": _cases(SIMULATORS, False),
    "independent": _cases(SIMULATORS, True, ", independent"),
    "functions": _cases(FUNCTIONS, True),
}
