"""Problems on whole numbers, with known truth."""

import numpy as np

from botorch_ext import Space, problems
from botorch_ext.problems import Problem


def on_integers(name, surface, sd, side, d):
    """A formula on the unit cube, at `side` points along each axis, with normal noise."""
    space = Space([(0, side - 1)] * d, integer=True)

    def mean(x):
        return surface(np.asarray(x) / (side - 1))

    best = space.domain.points[mean(space.domain.points).argmin()]
    return Problem(name, lambda x, rng: mean(x) + sd * rng.normal(), space, False, mean, best, "")


def integer_problems():
    hartmann = problems.hartmann3().mean
    bumps = np.random.default_rng(0).normal(size=(20, 20))

    def rough(u):
        steps = np.rint(19 * u).astype(int)
        return 8 * np.square(u - 0.4).sum(-1) + bumps[steps[..., 0], steps[..., 1]]

    peaks = problems.peaks().mean
    return [
        problems.inventory(),
        on_integers("25 peaks, 101²", lambda u: -peaks(100 * u), 2.0, 101, 2),
        on_integers("Hartmann, 30³", hartmann, 0.5, 30, 3),
        on_integers("rough bowl, 20²", rough, 1.0, 20, 2),
    ]


def stopping_problems():
    """Problems, none of which the defaults were chosen on, each with its δ."""

    def two_basins(u):
        wide, narrow = np.square(u - [0.65, 0.3]).sum(-1), np.square(u - [0.15, 0.85]).sum(-1)
        return -6 * np.exp(-wide / 0.1) - 8 * np.exp(-narrow / 0.015)

    def face(u):
        return 6 * (1 - u[..., 2]) + 15 * np.square(u[..., :2] - [0.3, 0.55]).sum(-1)

    def valley(u):
        return 10 * np.abs(u - [0.8, 0.1, 0.4, 0.6]).sum(-1) + 8 * (u[..., 0] - u[..., 3]) ** 2

    _, peaks, hartmann, rough = integer_problems()
    return [
        (on_integers("plane, 40², corner", lambda u: 19.5 * u.sum(-1), 1.0, 40, 2), 0.5),
        (on_integers("bowl, 20³, face", face, 1.0, 20, 3), 0.3),
        (on_integers("kinked valley, 11⁴", valley, 1.0, 11, 4), 0.5),
        (on_integers("two basins, 60²", two_basins, 1.0, 60, 2), 0.5),
        (peaks, 1.0),
        (hartmann, 0.2),
        (rough, 0.3),
    ]
