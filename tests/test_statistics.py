"""Statistics of one site's replications, against known distributions."""

import pickle

import numpy as np
import pytest
import torch
from helpers import fit
from scipy import stats

from botorch_ext import CVaR, Estimate, Mean, Observations, Quantile, Ratio, StandardDeviation
from botorch_ext.models import StochasticKrigingGP
from botorch_ext.running.reduction import summarise


def tail_mean(law, level):
    return law.expect(lambda y: y, lb=law.ppf(level)) / (1 - level)


def waits(rng, n):
    return rng.exponential(size=n) * (rng.random(n) < 0.3)


def orders(rng, n):
    arrived = rng.poisson(3, n) * (rng.random(n) < 0.2)
    return {"y": np.minimum(arrived, 3), "z": arrived}


LOGNORMAL, POISSON = stats.lognorm(1), stats.poisson(3)
# A statistic, a draw, and the truth.
CASES = {
    "quantile": (Quantile("y", 0.9), lambda rng, n: rng.normal(size=n), stats.norm.ppf(0.9)),
    "low quantile": (Quantile("y", 0.07), lambda rng, n: -rng.exponential(size=n), np.log(0.07)),
    "atom": (Quantile("y", 0.9), waits, np.log(3)),
    "no variance": (Quantile("y", 0.9), lambda rng, n: rng.pareto(1.5, n), 10 ** (2 / 3) - 1),
    "cvar": (CVaR("y", 0.9, "high"), lambda rng, n: rng.exponential(size=n), 1 + np.log(10)),
    "low cvar": (
        CVaR("y", 0.93, "low"),
        lambda rng, n: rng.normal(size=n),
        -tail_mean(stats.norm, 0.93),
    ),
    "skewed cvar": (
        CVaR("y", 0.9, "high"),
        lambda rng, n: rng.lognormal(size=n),
        tail_mean(LOGNORMAL, 0.9),
    ),
    "ratio": (Ratio("y", "z"), orders, POISSON.expect(lambda k: np.minimum(k, 3)) / 3),
    "sum": (Mean("y") - 2 * StandardDeviation("y"), lambda rng, n: rng.gamma(4, size=n), 0.0),
}
each_case = pytest.mark.parametrize(("statistic", "draw", "truth"), CASES.values(), ids=CASES)


def named(outputs):
    return outputs if isinstance(outputs, dict) else {"y": outputs}


def reduced(statistic, draw, n, sites):
    X = torch.arange(sites, dtype=torch.float64).repeat(n)[:, None]
    _, Y, variance = statistic.reduce(X, named(draw(np.random.default_rng(0), n * sites)))
    return Y.numpy()[:, 0], variance.numpy()[:, 0]


@each_case
def test_few_replications_have_little_bias(statistic, draw, truth):
    """The plain estimate of the exponential's CVaR from 50 is a sixth of its error too low."""
    estimates, _ = reduced(statistic, draw, 50, 1500)
    # Estimates from a tail with no variance are so skewed that only their median is near the truth.
    middle = np.median if draw is CASES["no variance"][1] else np.mean
    assert abs(middle(estimates) - truth) < 0.1 * estimates.std()


@each_case
def test_the_variance_is_that_of_the_estimates(statistic, draw, truth):
    estimates, variances = reduced(statistic, draw, 800, 400)
    assert variances.mean() == pytest.approx(estimates.var(), rel=0.25)
    assert np.mean(abs(estimates - truth) < 1.96 * np.sqrt(variances)) > 0.9


@pytest.mark.parametrize("level", [0.6, 0.81, 0.82, 0.915, 0.92])
def test_the_quantile_of_counts_is_covered_on_either_side_of_a_jump(level):
    estimates, variances = reduced(Quantile("y", level), lambda rng, n: rng.poisson(3, n), 400, 300)
    assert np.mean(abs(estimates - POISSON.ppf(level)) <= 1.96 * np.sqrt(variances) + 1e-9) > 0.94


def test_a_quantile_within_an_atom_is_exact():
    assert not np.any(reduced(Quantile("y", 0.4), waits, 300, 20))


def summarised(outputs, levels):
    rows = {name: own[None].astype(float) for name, own in outputs.items()}
    return summarise(rows, 8, [*rows], levels)[0][1]


@each_case
@pytest.mark.parametrize(("n", "is_known"), [(500, False), (60_000, False), (60_000, True)])
def test_summaries_give_what_the_rows_would(statistic, draw, truth, n, is_known):
    rng, rows, kept = np.random.default_rng(1), Observations(1), Observations(1)
    for size in (3, n, n):
        outputs = named(draw(rng, size))
        rows.add([0], outputs)
        kept.add([0], outputs if size == 3 else summarised(outputs, statistic.levels * is_known))
    rows, kept = rows.of(statistic), kept.of(statistic)
    assert kept.count == rows.count == 2 * n + 3
    assert abs(kept.mean - rows.mean) < 0.6 * np.sqrt(rows.variance / rows.count)
    assert 0.4 < kept.variance / rows.variance < 2.6


@pytest.mark.parametrize(
    ("level", "law"),
    [(0.998, stats.norm), (0.82, POISSON), (0.812, POISSON)],
    ids=["most parts have no tail", "above a jump", "below a jump"],
)
def test_short_summaries_cover_a_quantile(level, law):
    rng, data = np.random.default_rng(0), Observations(1)
    for _ in range(3):
        outputs = {"y": law.rvs(size=(40, 1200), random_state=rng).astype(float)}
        for site, (_, summaries) in enumerate(summarise(outputs, 8, ["y"], (level,))):
            data.add([site], summaries)
    data = data.of(Quantile("y", level))
    reach = 1.96 * np.sqrt(data.variance / data.count) + 1e-9
    assert np.mean(abs(data.mean - law.ppf(level)) <= reach) >= 0.85


def test_a_view_follows_new_replications_and_agrees_with_reduce():
    rng, data, statistic = np.random.default_rng(2), Observations(1), Quantile("y", 0.9)
    view, Y = data.of(statistic), rng.normal(size=60)
    data.add([1], {"y": Y[:19]})
    assert (view.count[0], np.isnan(view.mean[0])) == (0, True)
    data.add([1], {"y": Y[19:]})
    _, mean, variance = statistic.reduce(torch.ones(60, 1).double(), torch.tensor(Y)[:, None])
    for own in (view, pickle.loads(pickle.dumps(view))):
        assert (own.mean[0], own.variance[0] / 60) == pytest.approx((mean.item(), variance.item()))
    assert data.values([1]).tolist() == Y.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_statistics_follow_a_change_of_units_and_of_sign(seed):
    rng = np.random.default_rng(seed)
    X, Y = torch.zeros(90, 1).double(), torch.tensor(rng.gamma(2, size=(90, 1)))
    level, scale, shift = rng.uniform(0.6, 0.95), rng.uniform(0.1, 1e4), rng.normal(0, 1e3)
    for high, low in [
        (Quantile("y", level), Quantile("y", 1 - level)),
        (CVaR("y", level, "high"), CVaR("y", level, "low")),
    ]:
        (_, mean, variance), flipped = high.reduce(X, Y), low.reduce(X, shift - scale * Y)
        assert flipped.train_Y.item() == pytest.approx(shift - scale * mean.item())
        assert flipped.train_Yvar.item() == pytest.approx(scale**2 * variance.item())


def test_stochastic_kriging_takes_what_reduce_gives():
    torch.manual_seed(0)
    X = torch.linspace(1, 2, 8).double().flip(0).repeat(400)[:, None]
    data = Quantile("y", 0.9).reduce(X, X * torch.randn_like(X))
    assert torch.equal(data.train_X, X[:8])
    mean = fit(StochasticKrigingGP(*data)).posterior(torch.tensor([[1.5]]).double()).mean
    assert mean.item() == pytest.approx(1.5 * stats.norm.ppf(0.9), abs=0.15)


def test_names_and_sums():
    total = sum([Mean("a"), CVaR("a", 0.9) / 2]) - Ratio("b", "c") * np.float64(3)
    assert total == "a + 0.5 * CVaR(a, 0.9) - 3 * Ratio(b, c)" == pickle.loads(pickle.dumps(total))
    assert total.outputs == ("a", "b", "c")
    assert {Quantile("a", 0.5): 1}[Quantile("a", np.float32(0.5))] == 1
    assert (-CVaR("a", 0.9)).facing(1).key == "- CVaR(a, 0.9, low)"


def with_estimates():
    data = Observations(1)
    data.add([0], {"y": [Estimate(1.0, 0.1)] * 30})
    return data


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Quantile("y", 95), "For 95%, give 0.95"),
        (lambda: CVaR("y", 1), r"in \(0, 1\)"),
        (lambda: Quantile("y", -0.1), r"in \(0, 1\)"),
        (lambda: Quantile(0.9, 0.9), "name of an output first"),
        (lambda: CVaR("y", 0.9, "upper"), "Unknown `tail`"),
        (lambda: Mean("a") / Mean("b"), "See also `Ratio`"),
        (lambda: CVaR("y", 0.9).reduce(torch.ones(50, 1), torch.ones(50, 1)), "Give `tail="),
        (lambda: Quantile("y", 0.99).reduce(torch.ones(50, 1), torch.ones(50, 1)), "at least 200"),
        (lambda: Ratio("y", "z").reduce(torch.ones(9, 1), torch.zeros(9, 2)), "not zero"),
        (lambda: Ratio("y", "z").reduce(torch.ones(9, 1), torch.ones(9, 1)), "n x 2"),
        (lambda: with_estimates().of(Quantile("y", 0.5)).mean, "needs single replications"),
        (lambda: with_estimates().of(Quantile("z", 0.5)), "Unknown `output`"),
    ],
)
def test_a_mistake_is_told_its_cure(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_the_two_tails_have_keys_of_their_own_even_if_the_key_was_read_before():
    either = CVaR("y", 0.9)
    assert len({either.key, either.facing(1).key, either.facing(-1).key}) == 3
