"""Small cases of what the heuristics of the parts are for. Each returns a loss for a seed."""

import numpy as np
import torch

from botorch_ext import Categorical, minimize
from botorch_ext.models import TrustRegionGP, UpperTailWarp
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region import TrustRegion


def cube(d):
    return TrustRegion([(0, 1)] * d)


def bowl(X, best=0.5):
    return 10 * np.square(X - best).sum(-1)


def fitted(X, Y, region, streams=None, **options):
    """A model of `n x d` sites and their `n x k` replications, with `n x k` streams."""
    rows = torch.tensor(np.repeat(X, Y.shape[-1], 0)), torch.tensor(Y).reshape(-1, 1)
    labels = None if streams is None else streams.reshape(-1, 1)
    model = TrustRegionGP(*rows, None, region, labels, maximize=False, **options)
    model.estimate()
    return model


def around(seed, d=2, n=80, sd=0.15, spread=1.0):
    """A generator, a region at the centre, and `n` sites that are `spread` times as wide."""
    rng = np.random.default_rng(seed)
    return rng, cube(d).around([0.5] * d, sd), 0.5 + spread * sd * rng.standard_normal((n, d))


def slope_error(model, mean, X):
    """The root mean square error of the differences between points."""
    return np.std(model.means(torch.tensor(X)) - mean(X))


def near_centre(rng, d=2, sd=0.05):
    return 0.5 + sd * rng.standard_normal((100, d))


def search(simulate, region, rounds, seed, count=2, sites=8):
    """A plain loop's regions. `simulate(X, z, own)` has a stream's draws and the sites' own."""
    rng, d, data, regions = np.random.default_rng(seed), region.dim, [], []
    for block in range(rounds):
        X = distinct_rows(region.sample(2 * sites if not block else sites, rng).numpy())
        streams = rng.standard_normal((count, 1, d))
        Y = np.stack([simulate(X, z, rng.standard_normal(len(X))) for z in streams], 1)
        data.append((X, Y, np.tile(count * block + np.arange(count), (len(X), 1))))
        X, Y, labels = map(np.vstack, zip(*data, strict=True))
        regions.append(region := region.update(fitted(X, Y, region, labels), False, seed=rng))
    return regions


def late(mean, regions, floor=1e-4):
    """The geometric mean of the regret at the last four centres."""
    return np.exp(np.log([mean(r.center.numpy()) + floor for r in regions[-4:]]).mean())


# The local model


def low_wall(seed):
    rng, region, X = around(seed)
    Y = (bowl(X) + 3 * (X[:, 0] > 0.68))[:, None] + 0.1 * rng.standard_normal((80, 2))
    return slope_error(fitted(X, Y, region), bowl, near_centre(rng))


def wall_for_another_model(seed):
    """A model that does not know the direction gives every cell its full weight."""
    rng, region, X = around(seed)
    Y = torch.tensor(bowl(X) + 1e6 * (X[:, 0] > 0.68) + 0.1 * rng.standard_normal(80))[:, None]
    model = TrustRegionGP(torch.tensor(X), UpperTailWarp()(Y)[0], region=region)
    model.estimate()
    return slope_error(model, bowl, near_centre(rng))


def rare_events(seed):
    rng, region, X = around(seed)
    Y = 0.1 * rng.standard_normal((80, 8)) + 100 * (rng.random((80, 8)) < 0.02)
    return abs(fitted(X, Y, region).means(torch.tensor(X)).mean() - Y.mean()) + 0.01


def rising_noise(seed):
    (rng, region, X), model = around(seed, n=120), None
    Y = bowl(X)[:, None] * rng.normal(1, 0.5, (120, 2)) + 0.01 * rng.standard_normal((120, 2))
    for _ in range(3):
        model = fitted(X, Y, region, previous=model)
    return slope_error(model, bowl, near_centre(rng, sd=0.04))


def noisy_bowl(seed):
    rng, region, X = around(seed, n=160)
    Y = bowl(X)[:, None] + rng.standard_normal((160, 2))
    return slope_error(fitted(X, Y, region), bowl, near_centre(rng))


def wall_under_shared_noise(seed):
    rng, region, X = around(seed)
    streams = np.arange(80)[:, None] // 8 * 2 + np.arange(2)
    Y = (bowl(X) + 8 * (X[:, 0] > 0.68))[:, None] + 30 * rng.standard_normal(20)[streams]
    model, Y = None, Y + 0.05 * rng.standard_normal((80, 2))
    for _ in range(3):
        model = fitted(X, Y, region, streams, previous=model)
    return slope_error(model, bowl, near_centre(rng))


def other_shape_far_away(seed):
    rng, region, X = around(seed, n=120, sd=0.05, spread=2.5)

    def mean(X):
        return np.tanh(5 * bowl(X)) + 0.5 * np.sin(60 * X[:, 0]) * (bowl(X) > 0.25)

    Y = mean(X)[:, None] + 0.05 * rng.standard_normal((120, 2))
    return slope_error(fitted(X, Y, region), mean, near_centre(rng, sd=0.03))


def ripples(seed):
    rng, region, X = around(seed, n=120)
    Y = (bowl(X) + 0.3 * rng.standard_normal(120))[:, None] + 0.01 * rng.standard_normal((120, 2))
    return slope_error(fitted(X, Y, region), bowl, near_centre(rng))


def leaving_a_plateau(seed):
    rng, region, X = around(seed, d=1, n=60)
    streams, model = np.arange(60)[:, None] // 6 * 4 + np.arange(4), None
    shifts = rng.standard_normal(40)[streams]
    for slope in (1, 0, 0, 0, 0, 1):
        model = fitted(X, slope * X + shifts, region, streams, previous=model)
    return np.exp(abs(np.log(sum(model.summary().noise[:4]) / shifts.var())))


def precise_cells(seed):
    rng, region, X = around(seed, n=60, spread=1.5)
    X = np.vstack([np.repeat(X, 16, 0), 0.5 + 0.1 * rng.standard_normal((200, 2))])
    Y = (bowl(X) + rng.standard_normal(len(X)))[:, None]
    return slope_error(fitted(X, Y, region, max_cells=80), bowl, near_centre(rng, sd=0.1))


def few_sites(seed):
    rng = np.random.default_rng(seed)
    X, points = cube(3).sample(25, rng).numpy(), rng.random((500, 3))

    def mean(X):
        return -np.exp(-bowl(X, 0.35)) - 0.7 * np.exp(-bowl(X, 0.75))

    model = fitted(X, mean(X)[:, None] + 0.1 * rng.standard_normal((25, 1)), cube(3))
    return slope_error(model, mean, points)


def events_on_shared_streams(seed):
    """How sure the model is of a chance's slope, if no event has fallen between its sites."""
    rng, region, X = around(seed, d=1, n=48, sd=0.05)
    streams = np.arange(48)[:, None] // 6 * 12 + np.arange(12)
    whole = fitted(X, 100.0 * (rng.random((48, 12)) < 0.03) + X, cube(1))
    model = fitted(X, 100.0 * (rng.random(96) < 0.03)[streams] + X, region, streams, whole=whole)
    covariance = model.posterior(
        torch.tensor([[0.45], [0.55]]).double()
    ).distribution.covariance_matrix
    return (2 * covariance.trace() - covariance.sum()).item() ** -0.5


# The trust region


def noisy_search(seed):
    start = cube(3).around([0.5] * 3)
    regions = search(lambda X, z, own: bowl(X, 0.4) + 0.3 * own, start, 14, seed)
    return late(lambda x: bowl(x, 0.4), regions)


def slopes_from_one_round(seed):
    """The error of a plane through the centre and `d + 4` draws, for unit noise."""
    region = cube(10).around([0.5] * 10, 0.05)
    X = np.c_[np.ones(15), np.vstack([np.zeros(10), region.sample(14, seed).numpy() - 0.5])]
    return np.linalg.inv(X.T @ X)[1:, 1:].trace() ** 0.5


def draws_beside_a_bound(seed):
    """The mean cost of draws, where that has a pole just beyond a bound, as a queue's does."""
    X = cube(3).around([0.1] * 3, 0.1).sample(40, seed).numpy()
    return (0.02 / (X + 1e-4) + 2 * X).mean()


def steps_on_noise(seed):
    """How far above the optimum an update moves a centre that was on it."""
    rng, region, X = around(seed, d=4, n=30)
    model = fitted(X, bowl(X)[:, None] + rng.standard_normal((30, 2)), region)
    return bowl(region.update(model, False).center.numpy()) + 0.01


def drift_at_rest(seed):
    """The drift that noise alone gives a centre that has arrived."""
    regions = search(lambda X, z, own: bowl(X) + own, cube(3).around([0.5] * 3), 8, seed)
    return np.mean([region.progress.drift for region in regions])


def shared_slopes(seed):
    """The width of a region whose only noise is a tilt that its sites share."""
    regions = search(
        lambda X, z, own: bowl(X) + (X * z).sum(-1) + 1e-3 * own, cube(2).around([0.5] * 2), 8, seed
    )
    return regions[-1].width


def long_way(seed):
    def mean(X):
        return 300 * (X[..., 0] - X[..., 1]) ** 2 + (X.sum(-1) - 1.7) ** 2

    regions = search(
        lambda X, z, own: mean(X) + 0.001 * own, cube(2).around([0.1] * 2, 0.01), 12, seed
    )
    return late(mean, regions)


def shared_kinks(seed):
    def mean(X):
        return np.maximum(X - 0.5, 3 * (0.5 - X)).sum(-1)

    def simulate(X, z, own):
        return mean(X) + 0.05 * (z * X).sum(-1)

    rng, start = np.random.default_rng(seed), cube(3).around([0.5] * 3)
    region = search(simulate, start, 1, seed, count=4)[0].reshaped(start.ellipsoid)
    X = distinct_rows(region.sample(60, rng).numpy())
    Y = np.stack([simulate(X, z, None) for z in rng.standard_normal((8, 1, 3))], 1)
    model = fitted(X, Y, region, np.tile(np.arange(8), (len(X), 1)))
    return slope_error(model, mean, near_centre(rng, 3, 0.03))


def many_categories(seed):
    rng, space = np.random.default_rng(seed), {name: Categorical(range(4)) for name in "abcdef"}
    costs, whole = rng.permuted(np.tile(np.arange(4.0), (6, 1)), axis=1), TrustRegion(space)

    def mean(X):
        return costs[np.arange(6), X.astype(int)].sum(-1)

    region = whole.around(costs.argmax(-1))
    X = distinct_rows(region.sample(80, rng).numpy())
    model = fitted(X, mean(X)[:, None] + 0.1 * rng.standard_normal((len(X), 2)), region)
    return 1 + mean(region.update(model, False, seed=rng).center.numpy())


def rippled_bowl(seed):
    def mean(x):
        return (10 + (x - 0.7) ** 2 - 10 * np.cos(2 * np.pi * (x - 0.7))).sum()

    options = {"common_random_numbers": False}
    found = minimize(
        lambda x, rng: mean(x) + rng.normal(), [(-5, 5)] * 4, 1800, "auto", seed, options
    )
    return 0.1 + mean(found.x)
