"""The mean at an answer, and an interval that survives its having been chosen for looking best.

A model that is fitted to the data which chose a point is too hopeful and too sure there, and may be
wrong altogether. So its evidence is discounted, and the point's own replications can overrule it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from botorch_ext.estimate import Measured
from botorch_ext.observations import Observations
from botorch_ext.rounding import DOUBLE
from botorch_ext.search.method import Recommendation
from botorch_ext.search.penalties import LARGEST, penalised
from botorch_ext.search.run import Run

_MISS = 0.05
DISCOUNT = 4.0  # multiplies a model's variance: more covers more often, with wider intervals
MODEL_DOF = 4  # the weight of the model's noise against the fresh sample variance
_MODEL_WORTH = 1.5  # the most that a model counts for, in units of the fresh replications
_ENOUGH_ALONE = 10  # fresh replications whose own spread can overrule the model's noise
_NEIGHBOURS = 30  # the nearest replications, which speak for a site that has fewer of its own
_LIKELY = 0.75  # the confidence of the bound that their repeats put on the noise
_WITNESSES = 3  # the nearest sites that have varied, which say how far a tied one might jump
_STRAY = 10.0  # times the range of all other outputs, by which a few must stand apart
_NO_VARIATION = (
    "No repeat has differed, which does not prove that none will, so the interval has no limits. "
    'Raise `budget`, or pass `options={"deterministic": True}` if the simulator is.'
)


class Guess(NamedTuple):
    """A model's posterior mean and variance at a point, and its variance of one replication."""

    mean: float
    variance: float
    noise: float


def interval(mean: float, variance: float, dof: float) -> tuple[float, float]:
    """Student's 95% interval. With no degrees of freedom nothing is known of the error."""
    half = _quantile(dof) * math.sqrt(variance) if dof > 0 else math.inf
    return mean - half, mean + half


def ends(
    mean: float,
    variance: float,
    dof: float,
    n: float,
    jumps: Sequence[float],
    tests: Sequence[int] = (1, 1),
) -> tuple[float, float]:
    """The 95% interval of a mean of `n` outputs, by Bonferroni for each end's `tests`.

    A sample that has missed its long tail has both too mild a mean and too small a variance. So
    each side allows for more `jumps` than were seen, as Wilson (1927) does for 0/1 outputs.
    """
    sides = []
    for jump, count in zip(jumps, tests, strict=True):
        half = _quantile(dof, count) * math.sqrt(variance) if dof > 0 else math.inf
        sides.append(reach(half, jump, n, _quantile(math.inf, count)) + DOUBLE * abs(mean))
    return float(mean - sides[0]), float(mean + sides[1])


def reach(half: Any, jump: float, n: Any, z: Any) -> Any:
    """A normal interval's `half` width at `z` standard errors, widened towards unseen jumps."""
    pull = jump * z * z / (2 * n)
    return pull + np.hypot(half, pull)


def rarity(run: Run, x: np.ndarray) -> float:
    """The chance of an event that all the replications at `x` would miss in 5% of runs."""
    row = run.observations.index(x)
    count = 0 if row is None else run.observations.count[row]
    return 0.0 if run.is_deterministic else 1 - _MISS ** (1 / count) if count else 1.0


def by_sample(run: Run, row: int, rivals: int | None = None) -> Recommendation:
    """From the replications of a site that was the best of its `rivals`, by default all sites."""
    data = run.observations
    n, mean = int(data.count[row]), float(data.mean[row])
    variance, dof = own_noise(run, row)
    tests = (rivals or run.sites, 1)[:: -int(run.sign)]  # luck only ever flatters the best
    return by_estimate(run, row, mean, variance / n, dof, n, tests)


def bystander(run: Run, row: int, chosen_after: int | None) -> Measured:
    """An output that has no model. It may share in the luck that chose the site, either way."""
    data = run.observations
    fresh = data.values(data.X[row])[chosen_after:]
    variance, dof = own_noise(run, row)
    if chosen_after is None or len(fresh) < _ENOUGH_ALONE:
        n, mean = int(data.count[row]), float(data.mean[row])
        found = by_estimate(run, row, mean, variance / n, dof, n, (run.sites, run.sites))
    else:
        n = len(fresh)
        found = by_estimate(run, row, fresh.mean(), variance / n, min(dof, n - 1), n)
    return Measured(found.mean, found.interval)


def by_model(run: Run, row: int, guess: Guess) -> Recommendation:
    """From a model, at a site that has had no replication since it was chosen."""
    data = run.observations
    n, total, own = data.count[row], data.count.sum(), float(data.mean[row])
    variance = DISCOUNT * guess.variance
    if data.stated[row] >= 0:
        guess = guess._replace(noise=own_noise(run, row)[0])
    noise = max(guess.noise, data.variance[row]) if n > 1 else guess.noise
    if n >= _ENOUGH_ALONE and not data.variance[row] / 9 < guess.noise < 9 * data.variance[row]:
        return by_sample(run, row)  # a model that is so wrong about the noise has no say
    # Where the two disagree beyond chance, it is the model that is wrong.
    variance = max(variance, guess.noise / total, _square(own - guess.mean) - noise / n)
    worth = np.clip(noise / variance, n, total) if variance else n
    return _by_modelled_noise(run, row, guess.mean, variance, total - 1, float(worth))


def by_fresh(run: Run, row: int, guess: Guess, fresh: np.ndarray) -> Recommendation:
    """From replications that had no part in the choice, and the model's `guess` before them."""
    n, dof = len(fresh), float(run.observations.count.sum() - 1)
    with np.errstate(over="ignore", invalid="ignore"):
        own, spread = float((fresh / n).sum()), float(n * (fresh - fresh[0]).var())
    noise = max((spread + MODEL_DOF * guess.noise) / (n - 1 + MODEL_DOF), guess.noise)
    if run.observations.stated[row] >= 0:
        noise, dof = own_noise(run, row)
    elif (n >= _ENOUGH_ALONE and guess.noise > 4 * spread / (n - 1)) or noise > 2 * guess.noise:
        noise, dof = spread / (n - 1), n - 1
    error = noise / n
    before = max(DISCOUNT * guess.variance, error / _MODEL_WORTH, _square(own - guess.mean) - error)
    weight = 1 / (1 + error / before) if 0 < before < math.inf else 1.0
    mean = weight * own + (1 - weight) * guess.mean
    return _by_modelled_noise(run, row, mean, weight * error, dof, n / weight)


def _by_modelled_noise(
    run: Run, row: int, mean: float, variance: float, dof: float, n: float
) -> Recommendation:
    """`by_estimate`, with a model's noise checked against the outputs around a little-tried site.

    Where most sites have one replication, a model takes noise for signal, and long jumps for walls.
    The nearest outputs' scatter is then the guide, up to what the nearest repeats leave likely.
    """
    data, order = run.observations, _nearest_first(run, row)
    order = order[~penalised(run)[order] | (order == row)]
    repeats = data.count - 1
    repeated = _holding(order, repeats, _NEIGHBOURS / 2)
    is_known = data.count[row] >= _NEIGHBOURS or data.stated[row] >= 0
    if is_known or not data.noisy[repeated[:1]].any():
        return by_estimate(run, row, mean, variance, dof, n)
    near = _holding(order, data.count, _NEIGHBOURS)
    outputs = np.concatenate([data.values(x) for x in data.X[near]]).clip(-LARGEST, LARGEST)
    scatter, freedom = outputs.var(ddof=1), repeats[repeated].sum()
    spread = data.variance[repeated].clip(max=LARGEST**2) @ repeats[repeated]
    noise = max(variance * n, min(scatter, spread / special.chdtri(freedom, _LIKELY)))
    jump = 0.0
    if len(outputs) > 2 and scatter > 0:  # the noise has its share of the scatter's skew
        jump = stats.kstat(outputs - outputs.mean(), 3) / scatter * min(1.0, noise / scatter)
    return by_estimate(run, row, mean, noise / n, min(dof, freedom), n, jump=jump)


def _nearest_first(run: Run, row: int) -> np.ndarray:
    return np.argsort(np.square(run.places - run.places[row]).sum(-1), kind="stable")


def _holding(order: np.ndarray, counts: np.ndarray, total: float) -> np.ndarray:
    """The fewest sites from the start of `order` whose positive `counts` reach `total`."""
    order = order[counts[order] > 0]
    return order[: 1 + np.searchsorted(counts[order].cumsum(), total)]


def by_estimate(
    run: Run,
    row: int,
    mean: float,
    variance: float,
    dof: float,
    n: float,
    tests: Sequence[int] = (1, 1),
    jump: float = 0.0,
) -> Recommendation:
    """The answer, for an estimate as good as `n` replications, with at least this signed `jump`."""
    data = run.observations
    x, own = data.X[row], float(data.mean[row])
    if run.is_deterministic or is_exact(run):
        return Recommendation(x, own, (own, own))
    if (steps := jumps(run, row, n)) is None:
        caveats = (_NO_VARIATION,) if data.count.max() > 1 else ()
        return Recommendation(x, own, (-math.inf, math.inf), caveats=caveats)
    if data.count[row] >= _ENOUGH_ALONE and not data.noisy[row]:
        mean, variance, n = own, 0.0, data.count[row]
    low, high = ends(mean, variance, dof, n, (max(steps[0], -jump), max(steps[1], jump)), tests)
    if _is_zero_or_one(run):
        mean, low, high = np.clip([mean, low, high], 0, 1).tolist()
    return Recommendation(x, float(mean), (low, high))


def is_exact(run: Run) -> bool:
    """Whether the output is a formula of `x`, such as a price, beside others that are random.

    It must change from site to site, and never between repeats. One that does neither, or is only
    ever 0 or 1, looks more like an event that has not happened yet.
    """
    data = run.observations
    if len(data.outputs) < 2 or data.noisy.any() or not run.is_noisy:
        return False
    means = set(data.mean[data.count > 0].tolist())
    return (
        len(means) > 1 and not means <= {0, 1} and (data.count - 1).clip(0).sum() >= _ENOUGH_ALONE
    )


def own_noise(run: Run, row: int) -> tuple[float, float]:
    """A site's variance of one replication and its degrees of freedom.

    Standard errors that the outputs state are believed, unless the outputs' scatter is beyond them.
    """
    data = run.observations
    stated, variance, dof = data.stated[row], data.variance[row], data.count[row] - 1
    if stated >= 0 and not (dof and variance > stated * special.chdtri(dof, _MISS / 5) / dof):
        return stated, math.inf
    return variance, dof


def jumps(run: Run, row: int, worth: float, chance: float = 1.0) -> tuple[float, float] | None:
    """The size of the noise's long steps down and up, or None if nothing has varied.

    It is the third moment over the second: 0 for normal noise, and the loss itself for a rare loss.
    It is reduced by so many of the standard errors that normal noise would show by `chance`, and is
    for an estimate that is `worth` so many replications.
    """
    data = run.observations
    count, noisy, (lowest, highest, _) = data.count, data.noisy, data.shape()
    seen = count > 0
    if data.stated[row] >= 0:
        return 0.0, 0.0  # an output that states its error is a mean already
    if not noisy.any() and count.max() < 2 and len(set(data.mean[seen])) > 2:
        return 0.0, 0.0  # with no repeat to go by, a model may yet tell noise from signal
    if not noisy.any():
        return (float(lowest[row]), 1 - float(highest[row])) if _is_zero_or_one(run) else None
    order = _nearest_first(run, row)
    if not noisy[row] and (count[row] > 1 or (~noisy & (count > 1)).any()):
        longest = float((highest - lowest)[order[noisy[order]][:_WITNESSES]].max())
        below, above = lowest[noisy].min() < lowest[row], highest[noisy].max() > highest[row]
        return longest if below else 0.0, longest if above or not below else 0.0
    down, up = _jumps_nearby(data, row, order, chance)
    below, above = (
        _strays(count, *ends, order, worth) for ends in ((-highest, -lowest), (lowest, highest))
    )
    return max(down, below), max(up, above)


def _jumps_nearby(
    data: Observations, row: int, order: np.ndarray, chance: float
) -> tuple[float, float]:
    """From the nearest quarter of the other replications, as noise varies from place to place."""
    count, noisy, (lowest, highest, cubes) = data.count, data.noisy, data.shape()
    near = _holding(order, count, (count.sum() + 3 * count[row]) / 4)
    near = near[
        noisy[near]
        & (data.variance[near] > 0)
        & (count[near] > 2)
        & (lowest[near] <= highest[row])
        & (highest[near] >= lowest[row])
    ]
    if not len(near):
        return 0.0, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        size, spread = count[near], (data.variance * (count - 1))[near].sum()
        jump = (cubes[near] * size / (size - 2)).sum() / spread
        jump -= np.clip(
            jump, *(chance * np.sqrt(6 * spread) / (size - 1).sum() * np.array([-1, 1]))
        )
    return (max(0.0, -jump), max(0.0, jump)) if np.isfinite(jump) else (math.inf, math.inf)


def _strays(
    count: np.ndarray, lowest: np.ndarray, highest: np.ndarray, order: np.ndarray, worth: float
) -> float:
    """The upward jump at the first site of `order` that allows for a few huge outputs elsewhere.

    They may be as likely here as both the whole run and the nearer replications, which have had
    none, allow. That is unless a site has only such outputs, as on a wall.
    """
    count, lowest, highest = (own[order[count[order] > 0]] for own in (count, lowest, highest))
    lowest, highest = lowest.clip(-LARGEST, LARGEST), highest.clip(-LARGEST, LARGEST)
    tops = np.sort(highest - lowest.min())[len(count) // 2 :]
    if not len(gaps := np.flatnonzero(np.diff(tops) > _STRAY * tops[:-1])):
        return 0.0
    edge = lowest.min() + tops[gaps[0] : gaps[0] + 2].mean()
    is_stray, repeated = highest > edge, count > 1
    if (lowest > edge)[repeated].any() or not is_stray[repeated].any():
        return 0.0
    # So many replications with none would bound their rate as closely, at the interval's risk.
    events = special.gammaincinv([1, is_stray.sum() + 1], 1 - _MISS / 2)
    clean = max(count.sum() * events[0] / events[1], count[: is_stray.argmax()].sum())
    return float(min(1.0, worth / clean) * np.mean(highest[is_stray] - lowest.min()))


def _is_zero_or_one(run: Run) -> bool:
    """Whether both 0 and 1 have been seen, and no other output.

    Beside other outputs that vary, one of the two is enough.
    """
    data = run.observations
    seen = data.count > 0
    lowest, highest, _ = (column[seen] for column in data.shape())
    extremes = {lowest.min(), highest.max()}
    if extremes != {0, 1} and not (extremes < {0, 1} and run.is_noisy):
        return False
    # Only outputs at the two ends give the largest spread that a mean in [0, 1] allows.
    count, mean = data.count[seen], data.mean[seen]
    spread = np.nan_to_num(data.variance[seen]) * (count - 1)
    return bool(np.allclose(spread, count * mean * (1 - mean), rtol=1e-9, atol=1e-12))


def _quantile(dof: float, tests: int = 1) -> float:
    return -float(special.stdtrit(dof, _MISS / 2 / tests))


def _square(value: float) -> float:
    return value * value  # overflows to infinity, where `**` would raise
