"""The bridge to SimOpt. `make test-simopt` runs this file, in an environment that has SimOpt."""

import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from botorch_ext import maximize, minimize
from botorch_ext.methods import METHODS

pytest.importorskip("simopt", reason="`make test-simopt` runs these")

from helpers import ROOT, docstring_examples
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory
from simopt.experiment.run_solver import run_solver
from simopt.models.cntnv import CntNVMaxProfit

from botorch_ext.integrations.simopt import BotorchExtSolver, SimOptSimulator

# The newsvendor's best order is the median of its Burr demand: (9 - 5) / (9 - 1) = 1 / 2.
BEST_ORDER = (2 ** (1 / 20) - 1) ** 0.5


def problem(name, **factors):
    return problem_directory[name](fixed_factors=factors)


class Recorded(CntNVMaxProfit):
    """The newsvendor, with a log of its replications that survives SimOpt's copying."""

    log = []  # noqa: RUF012

    def replicate(self, x):
        state = self.model.demand_model.rng.get_current_state()
        self.log.append((x, state))
        return super().replicate(x)


def solve(task, macroreplications=1, **factors):
    Recorded.log.clear()
    return run_solver(BotorchExtSolver(fixed_factors=factors), task, macroreplications, 1)[0]


def test_the_simulator_has_the_problems_distribution():
    task, rng, n = problem("CNTNEWS-1"), np.random.default_rng(0), 2000
    simulate = SimOptSimulator(task, [(0, 1)])
    ours = np.array([simulate(np.array([0.3]), rng) for _ in range(n)])
    solution = Solution((0.3,), task)
    solution.attach_rngs([MRG32k3a()])
    task.simulate(solution, n)
    theirs = solution.objectives[:, 0]
    assert abs(ours.mean() - theirs.mean()) < 4 * theirs.std() * (2 / n) ** 0.5
    assert ours.std() == pytest.approx(theirs.std(), rel=0.1)


@pytest.mark.parametrize("name", sorted(problem_directory))
def test_every_problem_runs_reproducibly(name):
    if name == "ERM-EXAMPLE-1":
        pytest.skip("reads a data file that SimOpt does not ship")
    task = problem(name)
    x = np.array(task.factors["initial_solution"], dtype=float)
    bounds, integer = [(v, v) for v in x], [1] if name == "IRONORE-1" else None
    simulate = SimOptSimulator(task, bounds, integer)
    first, again = (simulate(x, np.random.default_rng(0)) for _ in range(2))
    assert first == again
    outputs = [*first.values()] if task.n_stochastic_constraints else [first]
    assert np.isfinite(outputs).sum() == 1 + task.n_stochastic_constraints
    assert simulate.maximize == (task.minmax == (1,))


CONSTRAINED = ["CHESS-1", "CONTAM-1", "CONTAM-2", "FACSIZE-1", "SAN-2"]


@pytest.mark.filterwarnings("ignore:No point was shown")
@pytest.mark.parametrize("name", CONSTRAINED)
def test_stochastic_constraints_cross_the_bridge_both_ways(name):
    task = problem(name, budget=100)
    simulate = SimOptSimulator(task)
    aims = {"objective": simulate.objective, "subject_to": simulate.subject_to, "x0": simulate.x0}
    result = minimize(simulate, simulate.space, 100, on_error="skip", **aims)
    assert len(result.outputs) == 1 + task.n_stochastic_constraints
    solved = solve(task)
    assert solved["budget"].max() == 100
    assert simulate.space.contains(solved["solution"].iloc[-1])


def test_the_solver_ends_just_inside_a_chance_constraint():
    task = problem("FACSIZE-1", budget=3000)
    x = np.array(solve(task, bounds=[(0, 500)] * 3)["solution"].iloc[-1])
    simulate, rng = SimOptSimulator(task), np.random.default_rng(0)
    assert -0.035 < np.mean([simulate(x, rng)["constraint_1"] for _ in range(10_000)]) < 0.003


def test_maximize_finds_the_newsvendors_order():
    simulate = SimOptSimulator(problem("CNTNEWS-1"), [(0, 1)])
    result = maximize(simulate, simulate.space, budget=1000)
    assert result.x[0] == pytest.approx(BEST_ORDER, abs=0.05)


def test_workers_and_threads_give_the_same_outputs():
    simulate = SimOptSimulator(problem("MM1-1"), [(2, 6)])
    plan = {"budget": 60, "method": "random", "options": {"recommend": "sample", "batch_size": 4}}
    alone = minimize(simulate, simulate.space, **plan).observations
    with ThreadPoolExecutor(4) as threads:
        for settings in ({"workers": 2}, {"workers": 4, "executor": threads}):
            shared = minimize(simulate, simulate.space, **plan, **settings).observations
            np.testing.assert_array_equal(shared.mean, alone.mean)


def test_integers_and_deterministic_constraints():
    space = SimOptSimulator(problem("RMITD-1"), [(0, 200)] * 3).space
    assert space.contains([[100, 50, 30], [50, 100, 30], [100, 50, 30.5]]).tolist() == [1, 0, 0]
    steps = solve(problem("RMITD-1", budget=60), bounds=[(0, 200)] * 3)
    for x in steps["solution"]:
        assert all(type(value) is int for value in x)
        assert x[0] >= x[1] >= x[2]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("CNTNEWS-1", {"bounds": [(-1, 1)]}, "must lie inside"),
        ("CNTNEWS-1", {"bounds": [(0, 1)] * 2}, "need 1 pairs"),
    ],
)
def test_bad_arguments(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        SimOptSimulator(problem(name), **arguments)
    with pytest.raises(ValueError, match=message):
        solve(problem(name), **arguments)


def test_the_solver_keeps_simopts_rules():
    factors = {"bounds": [(0, 1)], "crn_across_solns": False}
    steps = solve(Recorded(fixed_factors={"budget": 400}), 2, **factors)
    assert len(Recorded.log) == len({state for _, state in Recorded.log}) == 800
    for _, run in steps.groupby("mrep"):
        assert (run["budget"].iloc[0], run["solution"].iloc[0]) == (0, (0,))
        assert run["budget"].is_monotonic_increasing
        assert run["budget"].iloc[-1] == 400
        assert run["solution"].iloc[-1][0] == pytest.approx(BEST_ORDER, abs=0.08)
    first, second = (list(run["solution"]) for _, run in steps.groupby("mrep"))
    assert first != second
    assert list(solve(problem("CNTNEWS-1", budget=400), **factors)["solution"]) == first


@pytest.mark.filterwarnings("ignore")  # some methods warn of so small a budget
@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_a_solver(method):
    """Minimise a noisy bowl in four integer variables, two of which are fixed."""
    task = problem("EXAMPLE-2", budget=300)
    best = task.optimal_solution
    bounds = [(-4, 4), (0, 4), *((value, value) for value in best[2:])]
    found = solve(task, method=method, bounds=bounds)["solution"].iloc[-1]
    assert np.abs(np.subtract(found, best)).max() <= 1


def test_common_random_numbers():
    task, factors = Recorded(fixed_factors={"budget": 30}), {"bounds": [(0, 1)]}
    solve(task, method="random", options={"replications": 3}, crn_across_solns=True, **factors)
    assert len(set(Recorded.log)) == 30
    assert len({state for _, state in Recorded.log}) == 3
    with pytest.raises(ValueError, match="independent noise"):
        solve(task, method="tsso", crn_across_solns=True, **factors)
    with pytest.raises(ValueError, match="Set the factor `crn_across_solns`"):
        solve(task, options={"common_random_numbers": True}, **factors)


def test_an_equality_is_found_and_kept():
    for x in solve(problem("NETWORK-1", budget=40))["solution"]:
        assert sum(x) == pytest.approx(1, abs=1e-10)


def test_the_integers_of_a_mixed_problem_are_found():
    assert SimOptSimulator(problem("IRONORE-1")).space.integer.tolist() == [0, 1, 0, 0]


def test_the_solver_needs_no_factors_and_starts_where_simopt_does():
    for start in (0.7, 0):  # the default, 0, breaks the problem's own constraint
        steps = solve(Recorded(fixed_factors={"budget": 400, "initial_solution": (start,)}))
        assert (Recorded.log[0][0] == (start,)) == (start > 0)
        assert steps["solution"].iloc[-1][0] == pytest.approx(BEST_ORDER, abs=0.08)


def test_the_solver_can_be_described_hashed_and_pickled():
    solver = BotorchExtSolver(fixed_factors={"options": {"design_size": 9}, "bounds": [(0, 1)]})
    assert solver.compatibility == "SSMN"
    assert set(solver.specifications) == set(solver.factors)
    assert pickle.loads(pickle.dumps(solver)) in {solver}
    with pytest.raises(ValueError, match="mehtod"):
        BotorchExtSolver(fixed_factors={"mehtod": "random"})


def test_the_examples_in_the_docs(tmp_path):
    page = (ROOT / "docs" / "simopt.md").read_text(encoding="utf-8")
    checks = "assert experiment.progress_curves[0].y_vals[-1] < 0.5\n"
    script = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)) + checks
    # In a process of its own, because SimOpt chooses its output folder when it is imported.
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_docstring_examples_run(tmp_path, monkeypatch):
    from simopt.experiment_base import ProblemSolver
    from simopt.models.sscont import SSContMinCost

    monkeypatch.chdir(tmp_path)
    given = {"minimize": minimize, "ProblemSolver": ProblemSolver, "SSContMinCost": SSContMinCost}
    assert docstring_examples("botorch_ext.integrations.simopt", given) > 0
