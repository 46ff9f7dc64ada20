"""Statistics as objectives and limits, beside the workarounds that estimate them from batches."""

import numpy as np

from benchmarks import tables
from benchmarks.measures import timed
from benchmarks.peers.direct import cma_strategy
from benchmarks.problems.statistics import BUDGET, CASES, HELD_OUT, optimum
from benchmarks.runner import Study, complete
from botorch_ext import minimize

SIZES = (40, 100, 250)
METHODS = ["statistic", "mean", *(f"{kind}-{n}" for kind in ("batch", "cma") for n in SIZES)]


def aims(case, aim):
    if case.cost is None:
        return {"objective": aim}
    return {"objective": "cost", "subject_to": {aim: (None, case.limit)}}


def by_statistic(case, seed, aim):
    box = [(0, 1)] * case.d
    return minimize(case.simulate, box, BUDGET, seed=seed, vectorized=True, **aims(case, aim))


def by_batches(case, seed, size):
    """A replication is one batch's estimate. The points of a call share streams as ours do."""

    def simulate(X, rng, n):
        outputs = case.simulate(X, rng, n * size)
        batches = {name: own.reshape(-1, size) for name, own in outputs.items()}
        found = {"y": case.plain(batches).reshape(len(X), n)}
        return found | ({"cost": outputs["cost"][:, :n]} if case.cost else {})

    box = [(0, 1)] * case.d
    return minimize(simulate, box, BUDGET // size, seed=seed, vectorized=True, **aims(case, "y"))


def by_cma(case, seed, size):
    """Each generation shares its streams. A limit is an exact penalty, and the answer the mean."""
    search, rng = cma_strategy([0.5] * case.d, seed + 1), np.random.default_rng(seed)
    for _ in range(BUDGET // (size * search.popsize)):
        X = np.array(points := search.ask())
        values = case.plain(case.simulate(X, rng, size))
        if case.cost:
            values = case.cost(X.T) + 3 * (values / case.limit - 1).clip(0)
        search.tell(points, values.tolist())
    return search.result.xfavorite


def run(name, method, seed):
    case, (kind, _, size) = CASES[name], method.partition("-")
    record = {}
    if kind == "cma":
        x = by_cma(case, seed, int(size))
    else:
        aim = {"statistic": case.statistic, "mean": "y"}.get(kind)
        seconds, result = (
            timed(by_statistic, case, seed, aim)
            if aim
            else timed(by_batches, case, seed, int(size))
        )
        x, (estimate, interval) = result.x, result.outputs[aim or "y"]
        record |= {"seconds": seconds, "estimate": estimate, "interval": interval}
        record |= {"is_claimed": result.feasibility >= 0.95, "gap": min(result.gap, 1e300)}
    return record | {"loss": case.loss(x), "truth": float(case.truth(np.asarray(x)))}


def regret(record):
    """A broken limit costs what it has saved, twice over, on top of what it would have cost."""
    case, excess = CASES[record["problem"]], record["loss"] - optimum(record["problem"])
    is_broken = case.cost and record["truth"] > case.limit
    return abs(excess) + 2 * (record["truth"] / case.limit - 1) if is_broken else excess


def report(arguments):
    runs = complete(arguments, run)
    of = runs.of
    tables.header("Problem", "Regret", "Best batches", "Best CMA-ES", "Ratio", "Time over a mean's")
    ratios = {}
    for name in [name for name in CASES if of(name, "statistic")]:
        means = {m: np.mean([*map(regret, own)]) for m in METHODS if (own := of(name, m))}
        best = [min((v, m) for m, v in means.items() if kind in m) for kind in ("batch", "cma")]
        ratios[name] = means["statistic"] / min(best)[0]
        times = [of(name, m).mean("seconds") for m in METHODS[:2]]
        peers = (f"{value:.3g} at {method.partition('-')[2]}" for value, method in best)
        title = name + " (set aside)" * (name in HELD_OUT)
        tables.row(title, means["statistic"], *peers, ratios[name], times[0] / times[1] or "")
    print("\nGeometric mean:", tables.geometric_mean([*ratios.values()]))
    print("Set aside:", tables.geometric_mean([ratios[n] for n in HELD_OUT if n in ratios]))

    tables.header("Statistic", "Method", "Covered", "Bias over half-width", "Claims that hold")
    for kind in ("CVaR", "Quantile", "Ratio", "StandardDeviation"):
        for method in ("statistic", f"batch-{SIZES[1]}"):
            own = [r for n, c in CASES.items() if kind in str(c.statistic) for r in of(n, method)]
            if not own:
                continue
            low, high = np.transpose([r["interval"] for r in own])
            truth, estimate = ([r[key] for r in own] for key in ("truth", "estimate"))
            covered = f"{((low <= truth) & (truth <= high)).sum()} of {len(own)}"
            bias = np.mean(np.subtract(estimate, truth) / ((high - low) / 2))
            holds = [
                r["truth"] <= case.limit if case.cost else regret(r) <= r["gap"]
                for r in own
                for case in [CASES[r["problem"]]]
                if r["is_claimed"] and (case.cost or r["gap"] < 1e300)
            ]
            tables.row(kind, method, covered, f"{bias:+.2f}", f"{sum(holds)} of {len(holds)}")


STUDY = Study(
    [report],
    seeds=10,
    first_seed=0,
    problems={"all": CASES},
    methods=METHODS,
    ours=METHODS[:2],
    stored="statistics_peers.jsonl",
)
