"""Problems as users state them: names, categories, scales, linear constraints and a start."""

import math
import pickle
import shutil
from fractions import Fraction

import numpy as np
import pytest
from helpers import ROOT
from scipy.optimize import LinearConstraint

import botorch_ext as be
from botorch_ext import Categorical, Estimate, Integer, Linear, Optimizer, Real, Space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHOP = {
    "servers": Integer(1, 20),
    "rule": Categorical(["fifo", "lifo", None]),
    "rate": Real(1e-3, 10, log=True),
}


def shop(x, rng):
    cost = {"fifo": 2, "lifo": 0, None: 4}[x["rule"]]
    return cost + (x["servers"] - 7) ** 2 / 10 + math.log10(x["rate"] / 0.1) ** 2 + rng.normal() / 3


def bowl(x, rng):
    return ((x - 3) ** 2).sum() + rng.normal() / 3


def never(x, rng):
    raise AssertionError("simulated")


def shares(n, total=1, **kind):
    return Space(
        [(0, total)] * n, constraints=[Linear(dict.fromkeys(range(n), 1), total, total)], **kind
    )


def random_space(rng):
    """Some variables of each kind, and constraints that a point of theirs meets."""
    kinds = [
        lambda low: Real(low, low + rng.uniform(0.5, 9)),
        lambda low: Real(10.0 ** (low - 3), 10.0**low, log=True),
        lambda low: Real(low, low + 2, step=0.25),
        lambda low: Integer(low, low + int(rng.integers(1, 30))),
        lambda low: Integer(low, low + 30, step=5),
        lambda low: Integer(1, 1000, log=True),
        lambda low: Categorical(["a", None, 3, (1, 2), 0.5][: rng.integers(2, 6)]),
    ]
    bounds = {
        f"v{i}": kinds[rng.integers(7)](int(rng.integers(-3, 3))) for i in range(rng.integers(3, 7))
    }
    point = Space(bounds).sample(3, rng)[0]
    sized = [name for name, variable in bounds.items() if not isinstance(variable, Categorical)]
    constraints = []
    for is_equality in [True, False][rng.integers(3) :] if len(sized) > 2 else []:
        weights = {name: int(rng.integers(1, 4)) for name in sized}
        level = sum(weight * point[name] for name, weight in weights.items())
        if not is_equality:
            weights[sized[0]] *= -1
            level = sum(weight * point[name] for name, weight in weights.items()) + 1
        constraints.append(Linear(weights, level if is_equality else None, level))
    return Space(bounds, constraints=constraints)


def is_in(space, x):
    """Membership by the definitions, without the space's own code."""
    for name, variable in zip(space.names, space.variables, strict=True):
        if isinstance(variable, Categorical):
            assert x[name] in variable.choices
            continue
        assert variable.low <= x[name] <= variable.high
        assert type(x[name]) is (int if isinstance(variable, Integer) else float)
        if variable.step:
            assert (Fraction(x[name]) - Fraction(variable.low)) % Fraction(variable.step) == 0
    for one in space.constraints:
        total = sum(weight * x[name] for name, weight in one.coefficients.items())
        assert (-math.inf if one.low is None else one.low) - 1e-8 <= total <= one.high + 1e-8
    return True


@pytest.mark.parametrize("seed", range(25))
def test_decoding_an_encoded_point_returns_it(seed):
    space = random_space(np.random.default_rng(seed))
    points = space.sample(12, seed)
    assert points
    for x in points:
        assert is_in(space, x)
        assert space.decode(space.encode(x)) == x


@pytest.mark.parametrize("method", ["auto", "random"])
@pytest.mark.parametrize("seed", range(8))
def test_every_point_asked_for_is_in_the_space(seed, method):
    space = random_space(np.random.default_rng(100 + seed))
    asked = []

    def simulate(x, rng):
        asked.append(x)
        return np.cos(space.encode(x)).sum() + rng.normal()

    result = be.minimize(simulate, space, 70, method=method, seed=seed)
    assert len(asked) == 70
    assert all(is_in(space, x) for x in [*asked, result.x])


def test_the_answer_is_in_the_users_names_and_values():
    result = be.minimize(shop, SHOP, 300, seed=0)
    assert result.x["rule"] == "lifo"
    assert abs(result.x["servers"] - 7) <= 1
    assert 0.04 < result.x["rate"] < 0.25
    assert "lifo" in str(result)
    assert pickle.loads(pickle.dumps(result)).x == result.x


def test_categories_have_no_order():
    """The best choice lies between the two worst, where a rounded number would not look."""
    cost = dict(zip("abcdefg", [1, 1, 9, 0, 9, 1, 1], strict=True))
    space = {"kind": Categorical([*cost]), "size": (0, 1)}
    result = be.minimize(
        lambda x, rng: cost[x["kind"]] + x["size"] + rng.normal() / 5, space, 200, seed=0
    )
    assert result.x["kind"] == "d"


def test_a_small_rate_is_found_on_a_log_scale():
    def simulate(x, rng):
        return (math.log10(x["rate"]) + 4) ** 2 + rng.normal() / 3

    result = be.minimize(simulate, {"rate": Real(1e-6, 100, log=True)}, 150, seed=0)
    assert 5e-5 < result.x["rate"] < 2e-4


@pytest.mark.parametrize("n", [11, 50])
@pytest.mark.slow
def test_shares_sum_to_one(n):
    best, asked = np.arange(1, n + 1) / (n * (n + 1) / 2), []

    def simulate(x, rng):
        asked.append(x)
        return n * ((x - best) ** 2).sum() + rng.normal() / 100

    result = be.minimize(simulate, shares(n), 40 * n, seed=0)
    assert np.abs(np.sum(asked, 1) - 1).max() < 1e-9
    assert np.min(asked) >= 0
    assert ((result.x - best) ** 2).sum() < ((1 / n - best) ** 2).sum() / 2


def test_whole_numbers_keep_a_fixed_sum():
    best, asked = np.array([1, 9, 4, 12, 0, 4]), []

    def simulate(x, rng):
        asked.append(x)
        return ((x - best) ** 2).sum() + rng.normal()

    result = be.minimize(simulate, shares(6, 30, integer=True), 400, seed=0)
    assert (np.sum(asked, 1) == 30).all()
    assert ((result.x - best) ** 2).sum() <= 2


def test_scipys_constraints_are_taken():
    space = Space([(0, 5)] * 2, constraints=LinearConstraint([[1, 1]], ub=4))
    assert be.minimize(bowl, space, 200, seed=0).x == pytest.approx([2, 2], abs=0.3)


def test_an_empty_set_is_refused_with_the_constraints_in_conflict():
    constraints = [
        Linear({"a": 1, "b": 1}, high=3),
        Linear({"c": 1}, high=4),
        Linear({"a": 1}, low=4),
    ]
    with pytest.raises(ValueError, match="No point") as error:
        Space(dict.fromkeys("abc", (0, 5)), constraints=constraints)
    assert [repr(one) in str(error.value) for one in constraints] == [True, False, True]
    with pytest.raises(ValueError, match="No point"):
        Space([(0, 5)] * 2, integer=True, constraints=[Linear({0: 2, 1: 2}, 5, 5)])


@pytest.mark.parametrize("method", ["auto", "random", "tsso", "cglo"])
def test_the_start_is_simulated_first_and_improved_on(method):
    asked = []

    def simulate(x, rng):
        asked.append(x)
        return bowl(x, rng)

    result = be.minimize(simulate, [(0, 5)] * 2, 300, x0=[0.5, 1], method=method, seed=0)
    assert asked[0].tolist() == [0.5, 1]
    low, high = result.improvement.interval
    assert 0 < low <= 10.25 - ((result.x - 3) ** 2).sum() <= high


PLANS = {"today": 10.0, "new": 8.0, "other": 12.0}


def day(x, rng):
    """The days differ by 20 and the plans by 2."""
    z = rng.normal(size=4)
    return PLANS[x["plan"]] + 20 * z[0] + z[1 + [*PLANS].index(x["plan"])]


@pytest.mark.parametrize("method", ["auto", "kn", "random"])
@pytest.mark.slow
def test_the_improvement_uses_shared_streams(method, tmp_path):
    def run(**settings):
        options = {"common_random_numbers": True} | ({"delta": 0.5} if method == "kn" else {})
        space, start = {"plan": be.Categorical([*PLANS])}, {"plan": "today"}
        return be.minimize(day, space, 600, method, x0=start, options=options, **settings)

    first = run(journal=tmp_path / "run.jsonl")
    later = run(observations=be.read_journal(tmp_path / "run.jsonl"))
    for gain, (low, high) in (first.improvement, later.improvement):
        assert abs(gain - 2) < high - low < 4
    labels = later.observations.streams({"plan": "new"})
    assert len({*labels}) == len(labels)


@pytest.mark.parametrize("pairs", [4, 10])
def test_a_paired_improvement_allows_for_the_choice_among_equals(pairs):
    rng, covered = np.random.default_rng(0), 0
    options = {"common_random_numbers": True}
    for _ in range(100):
        optimizer = be.Optimizer(
            [(0, 20)], 999, maximize=False, method="random", options=options, x0=[0]
        )
        days = 20 * rng.normal(size=pairs)
        for x in range(20):
            optimizer.tell([x], days + rng.exponential(size=pairs), streams=range(pairs))
        low, high = optimizer.result().improvement.interval
        covered += low <= 0 <= high
    assert covered >= 93


def test_a_start_that_nothing_beats_is_the_answer():
    def needle(x, rng):
        return -5.0 * (np.abs(x - 0.3).max() < 1e-9) + rng.normal()

    result = be.minimize(needle, [(0, 1)] * 3, 200, x0=[0.3] * 3, seed=0)
    assert result.x.tolist() == [0.3] * 3
    assert result.improvement.mean == 0


def test_a_start_in_a_poor_basin_is_no_trap():
    def basins(x, rng):
        return min(((x - 1) ** 2).sum(), ((x - 8) ** 2).sum() - 4) + rng.normal() / 3

    result = be.minimize(basins, [(0, 10)] * 2, 500, x0=[1, 1], seed=0)
    assert result.x == pytest.approx([8, 8], abs=0.5)


def test_bounds_may_be_infinite_with_a_start():
    def far(x, rng):
        return ((x - [40, -25]) ** 2).sum() / 100 + rng.normal() / 10

    bounds = [(0, math.inf), (-math.inf, math.inf)]
    assert be.minimize(far, bounds, 600, x0=[2, 1], seed=0).x == pytest.approx([40, -25], abs=3)
    with pytest.raises(ValueError, match="x0"):
        be.minimize(never, bounds, 100)


@pytest.mark.parametrize(
    ("space", "method", "x0"),
    [
        (SHOP, "gmia", None),
        (SHOP, "pglo", None),
        (shares(3), "cglo", None),
        ([(0, math.inf)], "tsso", [1]),
        ([(0, 1)], "auto", [2]),
        (SHOP, "auto", {"servers": 3, "rule": "priority", "rate": 1}),
    ],
)
def test_what_cannot_be_done_is_refused_before_simulating(space, method, x0):
    with pytest.raises(ValueError, match=f"{method}|x0"):
        be.minimize(never, space, 500, method=method, x0=x0)


@pytest.mark.parametrize("method", ["tsso", "random"])
def test_other_methods_take_categories(method):
    assert be.minimize(shop, SHOP, 400, method=method, seed=0).x["rule"] == "lifo"


def test_data_outside_narrowed_bounds_are_kept_and_never_recommended():
    wide = be.minimize(bowl, [(0, 5)] * 2, 150, seed=0)
    result = be.minimize(bowl, [(0, 2)] * 2, 100, observations=wide.observations, seed=1)
    assert result.x == pytest.approx([2, 2], abs=0.3)
    assert result.x.max() <= 2
    assert result.observations.count.sum() == 250


def test_an_estimate_brings_its_own_error():
    optimizer = Optimizer([(0, 1)], 50, maximize=False, seed=0)
    optimizer.tell([0.2], Estimate(3.0, 0.1))
    optimizer.tell([0.8], (3.0, 0.1))
    data = optimizer.result().observations
    assert (data.values([0.2]).tolist(), data.standard_errors([0.2]).tolist()) == ([3.0], [0.1])
    assert data.values([0.8]).tolist() == [3.0, 0.1]


def test_a_simulator_may_return_estimates():
    result = be.minimize(lambda x, rng: Estimate(bowl(x, rng), 1 / 3), [(0, 5)] * 2, 80, seed=0)
    assert result.x == pytest.approx([3, 3], abs=0.5)
    assert result.interval[0] < ((result.x - 3) ** 2).sum() < result.interval[1]


def test_a_journal_speaks_in_names_and_resumes(tmp_path):
    path, calls = tmp_path / "run.jsonl", []
    settings = {"seed": 0, "x0": {"servers": 2, "rule": None, "rate": 1.0}}

    def simulate(x, rng):
        calls.append(x)
        if len(calls) == 40:
            raise KeyboardInterrupt
        return Estimate(shop(x, rng), 1 / 3)

    with pytest.raises(KeyboardInterrupt):
        be.minimize(simulate, SHOP, 80, journal=path, **settings)
    assert '"rule": "lifo"' in path.read_text().replace('":"', '": "')
    resumed = be.minimize(simulate, SHOP, 80, journal=path, **settings)
    assert len(calls) == 81
    assert resumed.x == be.minimize(simulate, SHOP, 80, **settings).x


def stored_run(path, budget):
    """The run whose first 30 replications are in `journal-v2.jsonl`."""

    def simulate(x, rng):
        return Estimate(math.nan if x["servers"] > 14 else shop(x, rng), 0.3)

    space = Space(SHOP, constraints=[Linear({"servers": 1, "rate": 1}, high=22)])
    x0 = {"servers": 2, "rule": None, "rate": 1.0}
    return be.minimize(simulate, space, budget, x0=x0, seed=5, on_error="skip", journal=path)


def test_a_version_2_journal_opens_whole_and_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data/journal-v2.jsonl", tmp_path)
    stored = be.read_journal(path)
    assert stored.replications == 30
    assert stored.failures.any()
    resumed = stored_run(path, 45).observations
    assert resumed.replications == 45
    for x in stored.X:
        assert resumed.values(x)[: len(stored.values(x))].tolist() == stored.values(x).tolist()
        assert (resumed.standard_errors(x) == 0.3).all()
