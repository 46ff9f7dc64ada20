"""What every method must do."""

import numpy as np
import pytest

from botorch_ext import Space, maximize, minimize, read_journal
from botorch_ext.methods import METHODS

pytestmark = [
    pytest.mark.parametrize("method", METHODS),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

SPACE = Space([(-3, 4), (0, 5), (2, 2)], integer=True, feasible=lambda x: x[0] <= x[1])
BUDGETS = {"auto": 90, "ego": 26, "kn": 600, "noisy-ego": 40, "random": 90}


class Bowl:
    def __init__(self, sign=1, fails=lambda x, calls: False):
        self.sign, self.fails, self.calls = sign, fails, 0

    def __call__(self, x, rng):
        assert SPACE.contains(x)
        assert x.dtype == np.int64
        if self.fails(x, self.calls):
            self.calls += 1
            raise OverflowError
        self.calls += 1
        return self.sign * ((x[0] - 1) ** 2 + (x[1] - 3) ** 2 + 0.3 * rng.normal())


def contents(data):
    return [(x.tolist(), data.values(x).tolist()) for x in data.X]


@pytest.mark.slow
def test_directions_budget_and_resuming(method, tmp_path):
    budget, simulate, path = BUDGETS.get(method, 180), Bowl(), tmp_path / "run.jsonl"
    low = minimize(simulate, SPACE, budget, method)
    assert low.replications == simulate.calls <= budget
    assert np.abs(low.x - [1, 3, 2]).sum() <= 1
    assert low.interval[0] <= low.mean <= low.interval[1]

    cut = low.replications * 5 // 6
    with pytest.raises(RuntimeError, match="OverflowError"):
        maximize(Bowl(-1, lambda x, calls: calls == cut), SPACE, budget, method, journal=path)
    assert read_journal(path).replications == cut
    simulate = Bowl(-1)
    high = maximize(simulate, SPACE, budget, method, journal=path)
    assert simulate.calls == low.replications - cut
    assert [(x, [-v for v in values]) for x, values in contents(high.observations)] == contents(
        low.observations
    )
    assert (high.x.tolist(), high.mean) == (low.x.tolist(), pytest.approx(-low.mean))

    longer = maximize(simulate, SPACE, budget + 25, method, journal=path)
    assert cut + simulate.calls == longer.replications <= budget + 25


def test_failures_are_charged_and_never_recommended(method):
    simulate = Bowl(fails=lambda x, calls: x[0] >= 1 or calls % 17 == 16)
    result = minimize(simulate, SPACE, BUDGETS.get(method, 180), method, on_error="skip")
    assert result.replications == simulate.calls <= BUDGETS.get(method, 180)
    assert result.observations.failures.sum() > 0
    assert result.x[0] < 1


def test_a_budget_of_one_is_refused(method):
    with pytest.raises(ValueError, match="`budget`"):
        minimize(pytest.fail, SPACE, 1, method)
