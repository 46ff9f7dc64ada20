"""`pareto` and its peers: the hypervolume of the true means at the 20 points that each returns.

The peers are told the reference point or the front's scale, and `pareto` is told neither.
"""

import numpy as np

from benchmarks import peers, tables
from benchmarks.measures import timed
from benchmarks.problems.fronts import CASES, SETS
from benchmarks.runner import Runs, Study, complete
from botorch_ext import pareto


def ours(case, seed):
    objectives = dict.fromkeys(case.names, "min")
    front = pareto(case.simulate, case.space, case.budget, objectives=objectives, seed=seed)
    X = np.array([point.x for point in front.points])
    found = np.array(
        [[[m, *ends] for m, ends in map(p.outputs.get, case.names)] for p in front.points]
    )
    mean, low, high = found.transpose(2, 0, 1)
    truth, is_noisy = case.mean(X.astype(float)), low < high
    return X, {
        "intervals": int(is_noisy.sum()),
        "covered": int(((low <= truth) & (truth <= high))[is_noisy].sum()),
        "bias": float((2 * (mean - truth)[is_noisy] / (high - low)[is_noisy]).mean()),
    }


def run(name, method, seed):
    case, claims = CASES[name](), {}
    assert case.names  # so that finding the true front is not timed
    if method == "auto":
        seconds, (X, claims) = timed(ours, case, seed)
    else:
        seconds, X = timed(peers.FRONTS[method], case, seed)
    if X is None:
        return None
    return {"seconds": round(seconds, 2), "shortfall": case.shortfall(X), "points": len(X)} | claims


def report(title, runs):
    titles = ("`pareto`, %", "Points", "Best peer", "Its %", "Ratio", "CPU s", "qLogNEHVI's")
    tables.header(title, *titles)
    ratios, times, kept = [], [], Runs()
    for name in [name for name in SETS[title] if runs.of(name, "auto")]:
        own, mean = (
            runs.of(name, "auto"),
            {m: runs.of(name, m).mean("shortfall") for m in peers.FRONTS},
        )
        peer, slow = min(mean, key=mean.get), min((m for m in mean if "qLog" in m), key=mean.get)
        seconds = own.mean("seconds"), runs.of(name, slow).mean("seconds")
        ratios.append(own.mean("shortfall") / mean[peer])
        times.append(seconds[0] / seconds[1])
        kept += own
        figures = tables.mean_and_error(100 * own.values("shortfall")), own.mean("points")
        theirs = f"{peer} ({len(runs.of(name, peer))} seeds)", 100 * mean[peer]
        tables.row(name, *figures, *theirs, f"{ratios[-1]:.2f}", *seconds)
    if kept:
        covered, total = (kept.values(key).sum() for key in ("covered", "intervals"))
        print(
            f"\nOver the best peer: {tables.geometric_mean(ratios)}. CPU time over qLogNEHVI's: "
            f"{tables.geometric_mean(times)}. {covered} of {total} intervals cover, with a mean "
            f"bias of {kept.mean('bias'):.3f} half-widths."
        )


def shortfall(arguments):
    runs = complete(arguments, run)
    for title in SETS:
        report(title, runs)


STUDY = Study(
    [shortfall],
    seeds=5,
    first_seed=8000,
    problems=SETS,
    methods=["auto", *peers.FRONTS],
    stored="fronts_peers.jsonl",
)
