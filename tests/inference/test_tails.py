"""What is made of the noise's tails, on samples whose law is known."""

import numpy as np
import pytest

from botorch_ext import Optimizer, Ratio, minimize
from botorch_ext.inference import feasibility, tails
from botorch_ext.inference.extremes import may_lack_variance

COUNTS = (46, 6, 6, 6, 5, 5, 4, 4, 3, 3, 3)  # the distinct streams of a run of 500 replications
# A draw, and the least and the most share of samples that may get the caveat.
LAWS = {
    "normal": (lambda rng, n: rng.normal(size=n), 0, 0.01),
    "exponential": (lambda rng, n: rng.exponential(size=n), 0, 0.06),
    "lognormal": (lambda rng, n: rng.lognormal(0, 0.5, n), 0, 0.03),
    "counts": (lambda rng, n: 1.0 * rng.poisson(1, n), 0, 0.01),
    "zero or one": (lambda rng, n: 1.0 * (rng.random(n) < 0.1), 0, 0),
    "pareto": (lambda rng, n: rng.pareto(1.5, n), 0.85, 1),
    "pareto downwards": (lambda rng, n: -rng.pareto(1.5, n), 0.85, 1),
    "cauchy": (lambda rng, n: rng.standard_cauchy(n), 0.75, 1),
}


def run_with(sites, streams=None, **aims):
    run = Optimizer([(0, len(sites))], 10**6, maximize=False, **aims)._study.run
    for i, values in enumerate(sites):
        run.observations.add([i], values, streams=streams)
    return run


@pytest.mark.parametrize(("draw", "least", "most"), LAWS.values(), ids=LAWS)
def test_a_tail_with_no_variance_is_told_from_others_whatever_the_sites_scales(draw, least, most):
    rng = np.random.default_rng(0)
    runs = (run_with([i + 10.0**i * draw(rng, n) for i, n in enumerate(COUNTS)]) for _ in range(50))
    assert least <= np.mean([may_lack_variance(run, 0) for run in runs]) <= most


def test_an_atom_at_zero_beside_the_median_is_no_long_tail():
    rng = np.random.default_rng(0)
    waits = [rng.exponential(size=1000) * (rng.random(1000) > 0.47) for _ in range(10)]
    assert not any(may_lack_variance(run_with([own]), 0) for own in waits)


@pytest.mark.parametrize(("law", "factor"), [("exponential", 1), ("pareto", 2)])
def test_a_ratios_jumps_are_lengthened_only_if_an_output_has_a_long_tail(law, factor):
    rng, ratio = np.random.default_rng(0), Ratio("short", "demand")
    demand = LAWS[law][0](rng, 1000) * (rng.random(1000) < 0.7)
    site = {"cost": 0 * demand, "short": (demand - 2.5).clip(0), "demand": demand}
    run = run_with([site], objective="cost", subject_to={ratio: (None, 0.1)})
    assert may_lack_variance(run.about(ratio), 0)
    assert feasibility.with_unseen(run, run.goal.limits[0], 0, 1.0) == factor


def test_a_shared_stream_is_evidence_only_once():
    sites = [i + np.array([0, 0.4, 1, 30]) for i in range(40)]
    assert may_lack_variance(run_with(sites), 0)
    assert not may_lack_variance(run_with([[0, 1, 2, 3], *sites], streams=range(4)), 0)


def test_the_result_names_the_output_whose_tail_is_long():
    def simulate(x, rng):
        return {"cost": rng.normal(x[0]), "claim": rng.pareto(1.0)}

    result = minimize(simulate, [(0, 1)], 400, objective="cost")
    (caveat,) = (text for text in result.caveats if "so long a tail" in text)
    assert "'claim'" in caveat


def test_a_very_skewed_output_on_its_limit_is_seldom_called_feasible():
    rng, aims = np.random.default_rng(0), {"objective": "cost", "subject_to": {"wait": (None, 1)}}
    waits = rng.lognormal(-1.125, 1.5, (400, 100))
    runs = (run_with([{"cost": 0 * own, "wait": own}], **aims) for own in waits)
    assert np.mean([feasibility.by_sample(run, 0) >= 0.95 for run in runs]) < 0.075


def test_a_lucky_site_borrows_a_loss_and_a_quiet_one_does_not():
    rng = np.random.default_rng(0)
    quiet, lucky, hit = rng.normal(size=(3, 500)) * [[0.01], [1], [1]]
    hit[:5] += 100
    variances, jumps = tails.borrowed([quiet, lucky, hit])
    assert variances[1] == pytest.approx(np.var([quiet, lucky, hit]), rel=0.3)
    assert jumps[1] == pytest.approx(100, rel=0.2)
    assert variances[0] < 1e-3 * variances[1]


def test_a_noisy_wall_is_not_taken_for_a_rare_loss():
    sites = list(np.random.default_rng(0).normal(size=(20, 30)))
    wall, loss = (tails.jumps(run_with([*sites, [low, 1e4]]), 0, 30)[1] for low in (2e3, 0.0))
    assert wall < 1
    assert loss > 100
