import numpy as np
import pytest
from helpers import DATA
from scipy import optimize, stats

from botorch_ext import problems

# Each optimum as its source prints it, and the noise's standard deviation there.
PUBLISHED = [
    (problems.peaks, 20.0, 3**0.5 * 1.9**2),
    (problems.gramacy_lee, -0.869, 1.869),
    (problems.camel_back, -1.0316, 2.0316),
    (problems.hartmann3, -3.86278, 4.86278),
    (problems.ackley5, 0.0, 1.0),
]


@pytest.mark.parametrize(("make", "optimum", "sd"), PUBLISHED)
def test_optimum_and_noise_are_as_published(make, optimum, sd):
    problem, rng = make(), np.random.default_rng(0)
    assert problem.optimal_value == pytest.approx(optimum, abs=5e-5)
    bounds = list(zip(problem.space.lower, problem.space.upper, strict=True))
    starts = [problem.optimal_x, *sorted(problem.space.sample(500, rng), key=problem.regret)[:5]]
    assert min(optimize.minimize(problem.regret, x, bounds=bounds).fun for x in starts) > -1e-9
    draws = [problem.simulate(problem.optimal_x, rng) for _ in range(3000)]
    assert abs(np.mean(draws) - optimum) < 4 * stats.sem(draws)
    assert np.std(draws) == pytest.approx(sd, rel=0.06)
    assert make(noise=0).simulate(problem.optimal_x, rng) == problem.optimal_value


def test_second_best_peak():
    assert problems.peaks().mean([70, 90]) == pytest.approx(18.95, abs=0.005)


def test_inventory_agrees_with_the_exact_costs():
    problem, rng = problems.inventory(), np.random.default_rng(0)
    table = np.loadtxt(DATA / "inventory_costs.csv", delimiter=",", skiprows=1)
    assert sorted(problem.space.sample(6000, rng).tolist()) == table[:, :2].tolist()
    assert problem.optimal_x.tolist() == table[table[:, 2].argmin(), :2].tolist()
    assert problem.mean(table[::17, :2]) == pytest.approx(table[::17, 2], abs=1e-6)
    for *x, cost in table[[0, 98, table[:, 2].argmin(), 3000, -1]]:
        draws = [problem.simulate(x, rng) for _ in range(4000)]
        assert abs(np.mean(draws) - cost) < 4 * stats.sem(draws)
