"""Simulators that return no number, or that do not use the generator they are given."""

import warnings

import numpy as np
import pytest

from botorch_ext import Observations, SimulationError, minimize


def test_a_masked_value_is_a_failure_and_not_zero():
    with pytest.raises(SimulationError, match="returned masked"):
        minimize(lambda x, rng: np.ma.masked, [(0, 1)], 20)
    with pytest.raises(ValueError, match="masked entries"):
        Observations(1).add([0], np.ma.array([1.0, 2.0], mask=[False, True]))


def test_a_generator_that_workers_copy_is_warned_of_once():
    own = np.random.default_rng(3)
    with pytest.warns(UserWarning, match="never drew from `rng`") as caught:
        minimize(
            lambda x, rng: own.normal(),
            [(0, 1)],
            300,
            "random",
            options={"replications": 10},
            workers=2,
        )
    assert sum("never drew" in str(w.message) for w in caught) == 1


def test_a_constant_seed_is_warned_of_also_when_resumed(tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match="seeding itself with a constant.*from `rng`"):
            result = minimize(
                lambda x, rng: np.random.default_rng(0).normal(x[0]),
                [(0, 1)],
                30,
                journal=tmp_path / "j",
            )
        assert np.ptp(result.interval) == 0


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (lambda x, rng: rng.spawn(1)[0].normal(), {}),
        (lambda x, rng: x[0], {"deterministic": True}),
    ],
)
def test_no_warning_without_cause(simulate, options):
    with warnings.catch_warnings(action="error"):
        minimize(simulate, [(0, 1)], 20, options=options)
