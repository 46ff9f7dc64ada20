"""What the answer may lose to kinks in the response, which a smooth model has rounded off.

Such a model puts its minimum on the gentle side of a kink, and takes the loss to be of second order
in the distance. It is of first order, and no budget cures that, since a kink looks the same at
every scale. So the model is given terms `k |t - knot|`, and the data say where those may lie.
"""

import math

import numpy as np
import torch
from scipy import special

from botorch_ext.inference import detail
from botorch_ext.linalg.kriging import KrigingProcess
from botorch_ext.settings import SETTINGS
from botorch_ext.trust_region.merit import Merit

# From the answer, in the region's standard deviations. They are closest near the answer.
_KNOTS = np.sinh(np.linspace(-2.5, 2.5, 21)) / 6
_CHANCES = np.gradient(_KNOTS) / np.gradient(_KNOTS).sum()
_SWEEPS = 3
_NEAR = 0.7  # of the region's width, over which slopes are compared
_PLAUSIBLE = 3.0  # the log likelihood by which a model may be behind the best, and still count


@torch.no_grad()
def kink_loss(merit: Merit, u: np.ndarray, risk: float) -> float:
    """What the point `u` loses beyond the model's own estimate, but for a chance of `risk`.

    The loss is in the user's units. Kinks may lie across the variables, or across the main
    directions of the slopes. They may come on top of the model's detail, or be most of it.
    """
    cube, surface = merit.cube, merit.objective
    variables = np.eye(cube.dim)[cube.is_ordered & cube.is_active(u)]
    if not 0 < len(variables) <= SETTINGS.kinked_variables:
        return 0.0
    processes = surface.model.process(), detail.fainter(surface, SETTINGS.kinked_detail)
    frames = variables, _main_directions(merit, u, variables)
    models = [_Kinked(merit, process, u, normals) for process in processes for normals in frames]
    best = max(model.log_likelihood for model in models)
    return merit.scale * max(m.loss(risk) for m in models if m.log_likelihood >= best - _PLAUSIBLE)


def _main_directions(merit: Merit, u: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """The principal components of the slopes around `u`. Across a kink they change the most."""
    z = np.random.default_rng(0).standard_normal((2 * SETTINGS.update_draws, len(u)))
    slopes = merit.objective.slopes(u + _NEAR * z @ merit.ellipsoid.shape.T) @ variables.T
    return np.linalg.svd(slopes - slopes.mean(0), full_matrices=False)[2] @ variables


class _Kinked:
    """A posterior with at most one convex kink across each of the `normals`.

    The kinks' sizes have normal priors, so this is a regression on what `process` leaves of them.

    Attributes:
        log_likelihood: That of the data, with the likeliest kinks.
    """

    def __init__(
        self, merit: Merit, process: KrigingProcess, u: np.ndarray, normals: np.ndarray
    ) -> None:
        surface, shape, system = merit.objective, merit.ellipsoid.shape, process.system
        normals = normals / np.linalg.norm(normals @ shape, axis=-1, keepdims=True)
        moves = merit.cube.tangent(normals @ shape @ shape.T)[:, None] * _KNOTS[:, None]
        lines = merit.cube.admit((u + moves).reshape(-1, len(u)), u)
        at_cells, at_lines = (
            np.abs(((U - u) @ normals.T)[..., None] - _KNOTS).reshape(len(U), -1)
            for U in (merit.U, lines)
        )
        reader = surface.with_process(process)
        found, scale = reader.predict(surface.tensor(lines)), float(reader.scale)
        weights, precision, alpha, mean = (
            own.cpu().numpy()
            for own in (
                process.weights(found.factors),
                system.precision(),
                system.weights(),
                found.mean,
            )
        )
        self._prior = SETTINGS.kink_size**2 / len(normals)
        self._gram = at_cells.T @ precision @ at_cells / scale**2
        self._score = alpha @ at_cells / scale
        self._mean = mean + merit.excess(lines).clip(0) @ merit.penalties
        self._missed = at_lines - weights @ at_cells
        self._lines = np.arange(len(lines)).reshape(len(normals), -1)
        self._smooth = merit.mean(lines)

        self._chosen: list[int] = []
        for line in [*self._lines] * _SWEEPS:
            self._chosen = [knot for knot in self._chosen if knot not in line]
            if (chances := self._along(line)[0])[0] < 0.5:
                self._chosen.append(line[(chances[1:] / _CHANCES).argmax()])
        precision, score = self._precision(self._chosen), self._score[self._chosen]
        gain = score @ np.linalg.solve(precision, score)
        gain -= np.linalg.slogdet(self._prior * precision)[1]
        self.log_likelihood = gain / 2 - float(system.negative_log_likelihood(True))
        self.log_likelihood -= len(self._chosen) * math.log(len(_KNOTS))

    def loss(self, risk: float) -> float:
        """The sum of the standardised losses along the lines, which are taken to be independent."""
        mean, most = np.transpose(
            [
                (chances @ own, np.quantile(own, 1 - risk, weights=chances, method="inverted_cdf"))
                for chances, own in map(self._along, self._lines)
            ]
        )
        return float(mean.sum() + np.linalg.norm((most - mean).clip(0)))

    def _precision(self, knots: list[int]) -> np.ndarray:
        return self._gram[np.ix_(knots, knots)] + np.eye(len(knots)) / self._prior

    def _along(self, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of no kink and of one at each knot, given the others, and the losses."""
        others = [knot for knot in self._chosen if knot not in line]
        cross, missed = self._gram[np.ix_(np.array(others, int), line)], self._missed[line]
        solved = np.linalg.solve(self._precision(others), np.c_[self._score[others], cross])
        sizes, shares = solved[:, 0], solved[:, 1:]
        precision = (self._gram[line, line] - (cross * shares).sum(0)).clip(0) + 1 / self._prior
        z = (self._score[line] - sizes @ cross) / np.sqrt(precision)
        log_odds = z**2 / 2 - np.log(self._prior * precision) / 2 + special.log_ndtr(z)
        chances = special.softmax(np.r_[0, log_odds + np.log(2 * SETTINGS.kink_odds * _CHANCES)])
        size = (z.clip(0) + SETTINGS.kink_caution) / np.sqrt(precision)
        mean = self._mean[line] + missed[:, others] @ sizes
        curves = mean[:, None] + size * (missed[:, line] - missed[:, others] @ shares)
        losses, counted = (own[len(line) // 2] - own.min(0) for own in (curves, self._smooth[line]))
        return chances, np.r_[0, losses - counted].clip(0)
