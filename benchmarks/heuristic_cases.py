"""For each heuristic of `auto`, a small case of what it is for. Each returns a loss for a seed."""

import numpy as np
import torch

from botorch_ext.models import TrustRegionGP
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


def search(simulate, region, rounds, seed, count=2, sites=8, fails=None):
    """A plain loop's regions. `simulate(X, z, own)` has a stream's draws and the sites' own."""
    rng, d, data, regions = np.random.default_rng(seed), region.dim, [], []
    for block in range(rounds):
        X = region.sample(2 * sites if not block else sites, rng).numpy()
        streams = rng.standard_normal((count, 1, d))
        Y = np.stack([simulate(X, z, rng.standard_normal(len(X))) for z in streams], 1)
        data.append((X, Y, np.tile(count * block + np.arange(count), (len(X), 1))))
        X, Y, labels = map(np.vstack, zip(*data, strict=True))
        bad = np.zeros(len(X), dtype=bool) if fails is None else fails(X)
        model = fitted(X[~bad], Y[~bad], region, labels[~bad])
        regions.append(region := region.update(model, False, failed=torch.tensor(X[bad]), seed=rng))
    return regions


def late(mean, regions, floor=1e-4):
    """The geometric mean of the regret at the last four centres."""
    return np.exp(np.log([mean(r.center.numpy()) + floor for r in regions[-4:]]).mean())


# The local model


def wall(seed, height=1e6):
    rng, region, X = around(seed)
    Y = (bowl(X) + height * (X[:, 0] > 0.68))[:, None] + 0.1 * rng.standard_normal((80, 2))
    return slope_error(fitted(X, Y, region), bowl, near_centre(rng))


def low_wall(seed):
    return wall(seed, 3.0)


def rare_events(seed):
    rng, region, X = around(seed)
    Y = 0.1 * rng.standard_normal((80, 8)) + 100 * (rng.random((80, 8)) < 0.02)
    return abs(fitted(X, Y, region).means(torch.tensor(X)).mean() - Y.mean()) + 0.01


def rising_noise(seed):
    rng, region, X = around(seed)
    Y = bowl(X)[:, None] * (1 + rng.standard_normal((80, 2))) + 0.01 * rng.standard_normal((80, 2))
    return slope_error(fitted(X, Y, region, previous=fitted(X, Y, region)), bowl, near_centre(rng))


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


def loud_far_away(seed):
    rng, region, X = around(seed, n=120, sd=0.05, spread=3)
    sd = np.where(np.linalg.norm(X - 0.5, axis=-1) > 0.22, 0.1, 0.02)
    Y = sd[:, None] * rng.standard_normal((120, 4))
    return np.exp(abs(np.log(fitted(X, Y, region).summary().noise.own / 0.02**2)))


def few_sites_of_a_well(seed):
    rng = np.random.default_rng(seed)
    X, points = cube(3).sample(25, rng).numpy(), rng.random((500, 3))

    def mean(X):
        return -np.exp(-bowl(X, 0.35)) - 0.7 * np.exp(-bowl(X, 0.75))

    model = fitted(X, mean(X)[:, None] + 0.1 * rng.standard_normal((25, 1)), cube(3))
    return mean(points[model.means(torch.tensor(points)).argmin()]) + 1.02


def events_on_shared_streams(seed):
    def mean(x):
        return 10 * x[0] + 60 * np.exp(-6 * x[0]) - 7.6392

    def simulate(X, z, own):
        from scipy.special import ndtr

        return 10 * X[:, 0] + 600 * (ndtr(z[0, 0]) < 0.1 * np.exp(-6 * X[:, 0]))

    return late(mean, search(simulate, cube(1).around([0.3]), 14, seed, count=20), 0.01)


# The trust region


def noisy_search(seed, d=3, sd=0.3, rounds=14):
    regions = search(
        lambda X, z, own: bowl(X, 0.4) + sd * own, cube(d).around([0.5] * d), rounds, seed
    )
    return late(lambda x: bowl(x, 0.4), regions)


def many_variables(seed):
    return noisy_search(seed, 10, 0.1, 8)


def narrow_start(seed):
    regions = search(
        lambda X, z, own: bowl(X, 0.4) + 0.3 * own, cube(2).around([0.5] * 2, 0.01), 14, seed
    )
    return late(lambda x: bowl(x, 0.4), regions)


def long_way(seed):
    def mean(X):
        return 300 * (X[..., 0] - X[..., 1]) ** 2 + (X.sum(-1) - 1.7) ** 2

    regions = search(
        lambda X, z, own: mean(X) + 0.001 * own, cube(2).around([0.1] * 2, 0.01), 12, seed
    )
    return late(mean, regions)


def shared_kinks(seed):
    from scipy.stats import norm

    def simulate(X, z, own):
        return np.maximum(X - 0.4 - 0.05 * z, 9 * (0.4 + 0.05 * z - X)).sum(-1)

    def mean(x):
        u = (x - 0.4) / 0.05
        return 0.05 * (u + 10 * (norm.pdf(u) - u * norm.sf(u)) - 10 * norm.pdf(norm.ppf(0.9))).sum()

    return late(mean, search(simulate, cube(3).around([0.5] * 3), 14, seed, count=4))


def wall_at_a_bound(seed):
    def mean(X):
        return (0.02 / (X + 1e-4) + 2 * X - 0.4).sum(-1)

    regions = search(lambda X, z, own: mean(X) + 0.05 * own, cube(3).around([0.2] * 3), 12, seed)
    return late(mean, regions, 1e-3)


def steep_walls(seed):
    def mean(X):
        return np.expm1(np.minimum(3 * bowl(X, 0.4) * 30, 50))

    regions = search(lambda X, z, own: mean(X) + 0.3 * own, cube(2).around([0.42] * 2), 12, seed)
    return late(mean, regions, 1e-3)


def along_an_edge(seed):
    def mean(X):
        return bowl(X, np.array([0.8, 0.6, 0.7])) - 1.2

    def fails(X):
        return X.sum(-1) > 1.5

    regions = search(
        lambda X, z, own: mean(X) + 0.01 * own,
        cube(3).around([0.2, 0.7, 0.5], 0.1),
        12,
        seed,
        fails=fails,
    )
    return late(lambda x: abs(mean(x)), regions, 1e-3)
