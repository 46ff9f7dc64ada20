"""`auto` under constraints on the means of outputs."""

import warnings
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from botorch_ext import (
    Categorical,
    Estimate,
    Integer,
    Optimizer,
    SimulationError,
    Space,
    maximize,
    minimize,
)
from botorch_ext.inference.feasibility import Excess

SQUARE = [(0, 1)] * 2


def keyed(x, rng):
    return np.random.default_rng([zlib.crc32(repr(x).encode()), rng.integers(2**62)])


def far(x):
    return ((x - [0.6, 0.7]) ** 2).sum()


def disc(x, rng):
    """With `far` at most 0.1, the least cost is 1.3 - √0.2."""
    return {"cost": x.sum(), "far": far(x) + 0.1 * keyed(x, rng).normal()}


DISC = {"objective": "cost", "subject_to": {"far": (None, 0.1)}}


@pytest.mark.slow
def test_the_answer_is_just_inside_the_limit_from_an_infeasible_start():
    runs = [minimize(disc, SQUARE, 600, seed=seed, x0=[0.0, 0.0], **DISC) for seed in range(4)]
    for result in runs:
        assert result.feasibility >= 0.95
        assert result.x.sum() - (1.3 - 0.2**0.5) < 0.1
        assert len(result.observations.values(result.x)) >= 30  # checked on fresh replications
        assert not result.caveats
        assert result.improvement.mean < 0  # the cheaper start is no standard, as it is infeasible
    assert sum(far(result.x) <= 0.1 for result in runs) >= 3
    assert sum(result.x.sum() - (1.3 - 0.2**0.5) <= result.gap < 0.3 for result in runs) >= 3


@pytest.mark.slow
def test_a_chance_constraint_while_maximising():
    def stock(x, rng):
        return {"profit": -x[0], "served": rng.normal(50, 10) < x[0]}

    runs = [
        maximize(
            stock, [(0, 200)], 1500, seed=s, objective="profit", subject_to={"served": (0.9, None)}
        )
        for s in range(3)
    ]
    served = [stats.norm.cdf(result.x[0], 50, 10) for result in runs]
    assert 0.895 < min(served) <= max(served) < 0.96
    assert all(0.9 < result.outputs["served"].mean < 0.97 for result in runs)


def test_a_stricter_confidence_keeps_further_away():
    loose, strict = (minimize(disc, SQUARE, 400, confidence=c, **DISC) for c in (0.6, 0.999))
    assert 0.6 <= loose.feasibility < 0.999 <= strict.feasibility
    assert far(strict.x) < far(loose.x)


@pytest.mark.slow
def test_whole_numbers_and_categories():
    def desk(x, rng):
        wait = 8 / max(x["servers"] - 4.5, 0.05) * {"fifo": 1, "shortest": 0.5}[x["rule"]]
        return {
            "cost": x["servers"] + (x["rule"] == "shortest"),
            "wait": wait * rng.gamma(9, 1 / 9),
        }

    space = Space({"servers": Integer(1, 30), "rule": Categorical(["fifo", "shortest"])})
    result = minimize(desk, space, 600, objective="cost", subject_to={"wait": (None, 1.0)})
    assert result.x == {"servers": 9, "rule": "shortest"}  # its wait is 0.89, and with 8 is 1.14


def test_both_sides_of_a_range_and_a_limit_that_never_binds():
    def simulate(x, rng):
        own = keyed(x, rng)
        return {"cost": (x[0] - 0.1) ** 2, "heat": own.normal(x[0], 0.1), "size": own.normal()}

    limits = {"heat": (0.5, 0.7), "size": (-np.inf, 9)}
    result = minimize(simulate, [(0, 1)], 400, objective="cost", subject_to=limits)
    assert 0.495 < result.x[0] < 0.55
    assert "must be at least 0.5, must be at most 0.7" in repr(result)


@pytest.mark.slow
def test_with_nothing_feasible_it_says_so_and_gives_the_nearest_miss():
    with pytest.warns(
        UserWarning, match=r"No point was shown.*nearest miss, with far = .* far <= -0.2"
    ):
        result = minimize(
            disc, SQUARE, 400, objective="cost", subject_to={"far": (None, -0.2)}, tolerance=9
        )
    assert far(result.x) < 0.03
    assert (result.feasibility < 0.01, result.gap, result.stop_reason) == (True, np.inf, "budget")
    assert "nearest miss" in repr(result)


def test_a_deterministic_limit_is_met_exactly():
    def exact(x, rng):
        return {"cost": x.sum(), "far": far(x)}

    result = minimize(exact, SQUARE, 300, options={"deterministic": True}, **DISC)
    assert (result.feasibility, far(result.x) <= 0.1) == (1, True)
    assert result.mean == pytest.approx(1.3 - 0.2**0.5, abs=0.005)


def test_a_run_that_is_cut_short_says_that_its_answer_is_unchecked():
    optimizer = Optimizer(SQUARE, 5000, maximize=False, **DISC)
    for _ in range(8):
        for request in optimizer.ask():
            optimizer.tell(request.x, [disc(request.x, rng) for rng in request.generators()])
    result = optimizer.result()
    assert far(result.x) <= 0.1
    assert "not yet checked" in result.caveats[0]
    assert result.history[-1].feasibility == result.feasibility >= 0.95


@pytest.mark.parametrize("penalty", [1e6, 1e300])
def test_a_penalty_in_a_limited_output_marks_its_sites_as_bad(penalty):
    def queue(x, rng):  # the mean wait is 2 at 1.5
        return {"cost": x[0], "wait": penalty if x[0] <= 1 else rng.gamma(25, 0.04) / (x[0] - 1)}

    result = minimize(queue, [(0.5, 3)], 300, objective="cost", subject_to={"wait": (None, 2)})
    assert (result.feasibility >= 0.95, 1.49 < result.x[0] < 1.56) == (True, True)
    assert result.outputs["wait"].mean == pytest.approx(1 / (result.x[0] - 1), abs=0.15)
    assert "penalties" in result.caveats[0]


@pytest.mark.slow
def test_an_event_that_never_happens_is_waited_for_long_enough():
    def simulate(x, rng):
        return {"cost": (x[0] - 0.5) ** 2 + 0.1 * keyed(x, rng).normal(), "late": False}

    aims = {"objective": "cost", "subject_to": {"late": (None, 0.05)}}
    result = minimize(simulate, [(0, 1)], 400, **aims)
    assert result.feasibility >= 0.95
    assert 0.95 ** len(result.observations.values(result.x)) < 0.05
    with pytest.warns(UserWarning, match="x seems to, with late = 0 against late <= 0.05"):
        minimize(simulate, [(0, 1)], 40, **aims)


@pytest.mark.slow
def test_a_rare_event_is_not_claimed_to_be_rarer_than_it_is():
    def chance(x):
        return 0.2 * np.exp(-6 * x[0])

    def simulate(x, rng):
        return {"cost": x[0], "lost": rng.random() < chance(x)}

    aims = {"objective": "cost", "subject_to": {"lost": (None, 0.02)}}
    with warnings.catch_warnings(action="ignore"):
        runs = [minimize(simulate, [(0, 1)], 900, seed=seed, **aims) for seed in range(4)]
    claimed = [chance(result.x) for result in runs if result.feasibility >= 0.95]
    assert len(claimed) >= 2
    assert max(claimed) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_short_run_allows_for_a_limited_outputs_long_tail():
    def wait(x):
        return 0.3 + 2 * (1 - x[0]) ** 2 + (x[1] - 0.5) ** 2

    def simulate(x, rng):
        return {"cost": x[0] + 0.3 * x[1], "wait": wait(x) * keyed(x, rng).lognormal(-0.5, 1)}

    aims = {"objective": "cost", "subject_to": {"wait": (None, 1)}}
    runs = [minimize(simulate, SQUARE, 200, seed=seed, **aims) for seed in range(12)]
    claimed = np.array([wait(r.x) for r in runs if r.feasibility >= 0.95])
    assert len(claimed) >= 5
    assert (claimed > 1).sum() <= 1
    assert sum(wait(r.x) > r.outputs["wait"].interval[1] for r in runs) <= 1


def test_a_limited_output_that_has_never_varied_gets_a_caveat():
    def simulate(x, rng):
        return {"cost": rng.normal(x[0]), "queue": 2.0}

    result = minimize(simulate, [(0, 1)], 60, objective="cost", subject_to={"queue": (None, 2.1)})
    assert "'queue' has never varied" in result.caveats[-1]


@pytest.mark.parametrize("is_stated", [False, True])
def test_a_formula_is_met_closely_and_has_a_caveat_unless_it_says_that_it_is_one(is_stated):
    def simulate(x, rng):
        return {"cost": rng.normal(-x[0], 0.1), "size": Estimate(x[0], 0) if is_stated else x[0]}

    result = minimize(simulate, [(0, 1)], 150, objective="cost", subject_to={"size": (None, 0.5)})
    assert (result.feasibility, 0.49 < result.x[0] <= 0.5) == (1, True)
    scopes = [text for text in result.caveats if "'size'" in text]
    assert [f"up to {result.rarity:.2g} a" in text for text in scopes] == [True] * (not is_stated)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_site_that_has_missed_a_loss_does_not_set_the_level():
    def simulate(x, rng):  # the mean load is the sum plus 0.2
        return {"cost": -x.sum(), "load": rng.normal(x.sum(), 0.1) + 10 * (rng.random() < 0.02)}

    aims = {"objective": "cost", "subject_to": {"load": (None, 1)}}
    runs = [minimize(simulate, SQUARE, 400, seed=seed, **aims) for seed in range(10)]
    claimed = np.array([r.x.sum() for r in runs if r.feasibility >= 0.95])
    assert len(claimed) >= 7
    assert (claimed > 0.8).sum() <= 1


@pytest.mark.slow
def test_a_few_more_replications_go_on_with_the_check(tmp_path):
    settings = {"journal": tmp_path / "run.jsonl", **DISC}
    first = minimize(disc, SQUARE, 500, **settings)
    judged = minimize(pytest.fail, SQUARE, 500, tolerance=1, **settings)
    assert (judged.x.tolist(), judged.gap) == (first.x.tolist(), first.gap)
    more = minimize(disc, SQUARE, 510, **settings)
    assert len(more.observations) == len(first.observations)
    assert (more.feasibility >= 0.95, more.x.sum() < first.x.sum() + 0.02) == (True, True)
    assert repr(minimize(pytest.fail, SQUARE, 510, **settings)) == repr(more)


def test_a_misspelt_name_does_not_use_up_a_budget_when_failures_are_skipped():
    aims = {"objective": "cost", "subject_to": {"Far": (None, 0.1)}}
    with pytest.raises(SimulationError, match=r"No replication has the output 'Far'.* have 'far'"):
        minimize(disc, SQUARE, 1000, on_error="skip", **aims)


def test_a_limit_is_printed_in_full():
    def simulate(x, rng):
        return {"cost": x[0], "size": 1e9 + rng.normal(0, 0.01)}

    aims = {"objective": "cost", "subject_to": {"size": (None, 1e9 + 0.5)}}
    assert "at most 1000000000.5" in repr(minimize(simulate, [(0, 1)], 60, **aims))


@pytest.mark.parametrize(
    ("aims", "text"),
    [
        ({"subject_to": {"far": (None, 1)}}, "name the output to optimise"),
        ({"objective": "cost", "subject_to": {"far": 5}}, r"\(low, high\)"),
        ({"objective": "cost", "subject_to": {"far": (None, None)}}, "at least one side"),
        ({"objective": "cost", "subject_to": {"far": (1, 1)}}, "give it a range"),
        ({"objective": "cost", "subject_to": {"far": (None, np.nan)}}, "finite number"),
        ({"objective": "cost", "subject_to": [("far", 5)]}, "must be a dict"),
        ({"objective": ["cost"]}, "name of one output"),
        ({**DISC, "confidence": 95}, "`confidence` must be"),
        ({**DISC, "method": "tsso"}, r"cannot take `subject_to`.*\['auto'\]"),
        ({"tolerance": 1, "method": "random"}, "cannot take `tolerance`"),
        ({"confidence": 0.9, "method": "random"}, "cannot take `confidence`"),
        ({"tolerance": 0}, "`tolerance` must be"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_simulating(aims, text):
    with pytest.raises((ValueError, TypeError), match=text):
        minimize(pytest.fail, SQUARE, 100, **aims)


@given(st.integers(20, 2000), st.floats(0.01, 0.3), st.floats(0.2, 0.99))
def test_the_chance_for_events_is_that_of_the_score_test(n, limit, share):
    rate = share * limit
    # The variance at the limit is that at the rate, plus the jump times the difference.
    excess = Excess(np.array([rate - limit]), rate * (1 - rate) / n, n, np.inf, 1 - rate - limit)
    score = stats.norm.cdf((limit - rate) / np.sqrt(limit * (1 - limit) / n))
    assert excess.chance().item() == pytest.approx(score)
    at_the_edge = excess._replace(mean=-np.atleast_1d(excess.needed(0.9)))
    assert at_the_edge.chance().item() == pytest.approx(0.9)


@pytest.mark.parametrize("never", [1e4, 1e9])
def test_huge_values_of_a_limited_output_hide_no_optimum(never):
    def simulate(x, rng):  # below 0.3 the machine never wears out, and the optimum is 0.6
        life = never if x[0] < 0.3 else 8 - 5 * x[0] + keyed(x, rng).normal(0, 0.2)
        return {"cost": 1 - x[0], "life": life}

    aims = {"objective": "cost", "subject_to": {"life": (5, None)}}
    result = minimize(simulate, [(0, 1)], 400, **aims)
    assert result.feasibility >= 0.95
    assert 0.57 < result.x[0] <= 0.6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_several_chance_constraints_are_all_approached(seed):
    """With so many events, one of them is likely in the few replications at the search's centre."""

    def stock(x, rng):
        return {"cost": x.sum(), **dict(zip("abc", rng.normal(0.5, 0.1, 3) > x, strict=True))}

    limits = dict.fromkeys("abc", (None, 0.2))
    result = minimize(stock, [(0, 1)] * 3, 2500, seed=seed, objective="cost", subject_to=limits)
    assert result.x == pytest.approx(stats.norm.ppf(0.8, 0.5, 0.1), abs=0.06)


def test_a_site_whose_stated_error_shows_it_feasible_need_not_wait_for_the_model():
    optimizer = Optimizer(
        [(0, 1)], 100, maximize=False, objective="cost", subject_to={"load": (None, 2)}
    )
    for x in np.linspace(0, 1, 9):
        optimizer.tell([x], {"cost": Estimate(x, 0.01), "load": Estimate(3 - 2.8 * x, 0.125)})
    result = optimizer.result()
    # The load there is 3.2 standard errors inside the limit, which Bonferroni's rule accepts.
    assert result.x[0] == 0.5
    assert 0.95 < result.feasibility < 1 - 9 * stats.norm.sf(3.2)
