"""`auto` under noisy constraints, beside FCSA, SimOpt's random search and stock BoTorch.

The peers' runs are kept in `stored/constrained_peers.jsonl`. It resumes, and needs the environment
of `make simulators`.
"""

import argparse
import time
import warnings
from functools import cache, partial
from pathlib import Path

import common
import limited
import numpy as np
import torch
from compare_peers import as_simopt_problem, run_solver
from compare_suite import FIRST_SEED, SimOptProblem
from scipy import special, stats

from botorch_ext import minimize

HERE = Path(__file__).parent
AS_OFTEN = 0.8  # the share of feasible answers from which a peer's gap counts


class FromSimOpt(limited.Limited):
    """One of SimOpt's problems. An answer is judged by `fresh` replications, the same for all."""

    objective, optimum = "objective", None

    def __init__(self, name, bounds, fresh):
        own = SimOptProblem(name, bounds)
        self.original, self._fresh, self.x0 = own.original, fresh, own.simulate.x0
        budget = self.original.factors["budget"]
        super().__init__(own.simulate, self._mean, own.space, own.simulate.subject_to, budget)

    def _mean(self, x):
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        solution = Solution(self.simulate.vector(x), self.original)
        count = self.original.model.n_rngs
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, i, 0]) for i in range(count)])
        self.original.simulate(solution, self._fresh)
        means = [solution.objectives_mean[0], *solution.stoch_constraints_mean]
        return dict(zip([self.objective, *self.subject_to], means, strict=True))


SIMOPT = {
    "CHESS-1": (None, 1500),
    "CONTAM-1": (None, 20_000),
    "CONTAM-2": (None, 20_000),
    "FACSIZE-1": ([(0, 500)] * 3, 20_000),
    "SAN-2": ([(0.01, 10)] * 13, 20_000),
}
SETS = {
    "Tuned on": limited.TUNED_ON,
    "Held out": limited.HELD_OUT,
    "SimOpt": {name: partial(FromSimOpt, name, *given) for name, given in SIMOPT.items()},
}
CASES = {name: cache(make) for cases in SETS.values() for name, make in cases.items()}


def _from_unit(case, u):
    space = case.space
    x = space.lower + np.clip(u, 1e-9, 1) * (space.upper - space.lower)
    return np.where(space.integer, x.round(), x)


def _numbers(case, x, rng):
    """One replication's objective, and then its excess over each limit."""
    outputs = case.simulate(x, rng)
    return np.array([outputs[case.objective], *case.excess(outputs)], dtype=float)


def auto(case, seed):
    aims = {"objective": case.objective, "subject_to": case.subject_to, "x0": case.x0}
    with warnings.catch_warnings(action="ignore"):  # that nothing is feasible is in the record
        return minimize(case.simulate, case.space, case.budget, seed=seed, **aims)


def botorch(points, case, seed):
    """Constrained qLogNEI on `SingleTaskGP`, which answers its best site that is 95% feasible."""
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.acquisition.objective import GenericMCObjective
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler

    torch.manual_seed(seed)
    rng, count, space = np.random.default_rng(seed), case.budget // points, case.space
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, space.dim)

    def observe(x):
        values = np.array([_numbers(case, x, rng) for _ in range(count)])
        return (
            (x - space.lower) / (space.upper - space.lower),
            values.mean(0),
            values.var(0, ddof=1),
        )

    starts = [] if case.x0 is None else [case.x0]
    data = [observe(x) for x in [*starts, *space.sample(points // 3, rng)]]
    while True:
        X, Y, noise = (torch.as_tensor(np.array(column)) for column in zip(*data, strict=True))
        # A site whose outputs all tie is not exact, if those at other sites differ.
        least = noise.amax(0).minimum(noise.where(noise > 0, torch.inf).amin(0)) + 1e-9 * Y.var(0)
        model = common.fit(SingleTaskGP(X, Y, noise.maximum(least) / count))
        if len(data) >= points:
            break
        limits = [lambda Z, j=j: Z[..., j] for j in range(1, Y.shape[-1])]
        criterion = qLogNoisyExpectedImprovement(
            model,
            X,
            SobolQMCNormalSampler(torch.Size([64])),
            GenericMCObjective(lambda Z, X=None: -Z[..., 0]),
            constraints=limits,
        )
        options = {"maxiter": 40}
        u = optimize_acqf(criterion, box, 1, 4, 256, options, retry_on_optimization_warning=False)
        data.append(observe(_from_unit(case, u[0][0].numpy())))
    posterior = model.posterior(X)
    mean, sd = posterior.mean.detach().numpy(), posterior.variance.sqrt().detach().numpy()
    chance = special.ndtr(-mean[:, 1:] / sd[:, 1:]).prod(-1)
    return _from_unit(
        case, X[np.where(chance >= min(0.95, chance.max()), mean[:, 0], np.inf).argmin()].numpy()
    )


def simopt(solver, factors, case, seed):
    """One of SimOpt's solvers: as it is on SimOpt's problems, and on ours in the unit cube."""
    from simopt.directory import solver_directory

    if solver == "FCSA" and case.space.integer.any():
        return None
    made = solver_directory[solver](fixed_factors=factors)
    if isinstance(case, FromSimOpt):
        return run_solver(made, case.original, seed)
    d = case.space.dim
    problem = as_simopt_problem(
        lambda u, rng: _numbers(case, _from_unit(case, u), rng),
        [0.5] * d,
        ([0.0] * d, [1.0] * d),
        case.budget,
        lambda u: u,
        limits=len(case.excess(case.mean(case.space.upper))),
    )
    return _from_unit(case, run_solver(made, problem, seed))


PEERS = {
    "FCSA": partial(simopt, "FCSA", {}),
    "FCSA, strict": partial(simopt, "FCSA", {"tolerance": 0.0, "step_mult": 0.03}),
    "Random search, 10": partial(simopt, "RNDSRCH", {}),
    "Random search, 50": partial(simopt, "RNDSRCH", {"sample_size": 50}),
    "BoTorch, 25": partial(botorch, 25),
    "BoTorch, 50": partial(botorch, 50),
}


@cache
def truth(name, x):
    case = CASES[name]()
    means = case.mean(np.array(x))
    return float(means[case.objective]), bool((case.excess(means) <= 1e-12).all())


def run(name, method, seed):
    case, record = CASES[name](), {"problem": name, "method": method, "seed": seed}
    start = time.process_time()
    if method == "auto":
        result = auto(case, seed)
        x, record["feasibility"], record["bound"] = result.x, result.feasibility, result.gap
    else:
        try:
            with warnings.catch_warnings(action="ignore"):
                x = PEERS[method](case, seed)
        except Exception as error:
            return {**record, "error": repr(error)[:100]}
    if x is not None:
        record["seconds"] = round(time.process_time() - start, 2)
        record["truth"], record["feasible"] = truth(name, tuple(x.tolist()))
    return record


def report(title, runs):
    common.header(title, "Budget", "Feasible", "Gap", "Best peer", "Feasible", "Gap", "Ratio")
    ratios, ours = [], []
    for name in SETS[title]:
        case, own = CASES[name](), [r for r in runs if r["problem"] == name and "truth" in r]
        if not (mine := [r for r in own if r["method"] == "auto"]):
            continue
        best = case.optimum or min(r["truth"] for r in own if r["feasible"])
        found = {}
        for method in {r["method"] for r in own}:
            its = [r for r in own if r["method"] == method]
            gaps = [r["truth"] - best + abs(best) / 1000 for r in its if r["feasible"]]
            found[method] = np.mean(gaps or np.inf), len(gaps), len(its)
        (gap, met, count), ours = found.pop("auto"), [*ours, *mine]
        row = [name, f"{case.budget:,}", f"{met}/{count}", gap]
        if peers := [(*its, m) for m, its in found.items() if its[1] >= AS_OFTEN * its[2]]:
            theirs, met, count, peer = min(peers)
            ratios.append(gap / theirs)
            row += [peer, f"{met}/{count}", theirs, f"{ratios[-1]:.2f}"]
        common.row(*row, *["none", "", "", ""] * (not peers))
    claimed = [r["feasible"] for r in ours if r["feasibility"] >= 0.95]
    print(
        f"\nFeasible in {sum(r['feasible'] for r in ours)} of {len(ours)} runs, and in "
        f"{sum(claimed)} of the {len(claimed)} that claim it. Geometric mean of the ratios: "
        f"{stats.gmean(ratios) if ratios else np.nan:.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="*", choices=["auto", *PEERS], default=["auto"])
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--results", type=Path, default=HERE / "results/constraints.jsonl")
    parser.add_argument("--peers", type=Path, default=HERE / "stored/constrained_peers.jsonl")
    arguments = parser.parse_args()
    runs = common.complete_runs(arguments, arguments.problems, run)
    for title in SETS:
        report(title, runs)


if __name__ == "__main__":
    main()
