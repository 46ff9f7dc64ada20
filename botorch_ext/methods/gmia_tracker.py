"""What `gmia` believes of every node, and how each compares with the best."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ext.acquisition.gaussian import log_expected_improvement
from botorch_ext.inference import estimates
from botorch_ext.inference.estimates import Guess
from botorch_ext.inference.penalties import penalised, tamed
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.linalg.lattice.node_moments import NodeMoments
from botorch_ext.linalg.lattice.nodes import Lattice
from botorch_ext.models.core.base import SimulationGP
from botorch_ext.models.lattice import LatticeGMRF
from botorch_ext.run import Run

_PIECE = 2**14  # nodes at a time, so that a formula's temporaries stay in the processor's cache


class Tracker:
    """The moments at all nodes under one fit, following a run; signed so that lower is better."""

    def __init__(self, run: Run, lattice: Lattice, model: SimulationGP) -> None:
        assert isinstance(model, LatticeGMRF)
        self.run, self.lattice = run, lattice
        reader = model.reader("gmia")
        self.shift, self.scale = float(reader.shift), float(reader.scale)
        self._reader = reader.standardised()
        self._noise = torch.zeros(0, dtype=torch.float64, device=run.device)
        self._nodes = self._noise.long()
        with torch.no_grad():
            self.moments = NodeMoments(model.prior(), *self._data())

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.moments = self.moments.copy()
        return twin

    def catch_up(self) -> None:
        self.moments.follow(*self._data())

    def noise(self, X: np.ndarray) -> Tensor:
        """The variance of one replication, in the model's units."""
        return self._reader.noise(self.run.tensor(X))

    def answer(self) -> tuple[int, int]:
        """Step 7: the simulated node with the best posterior mean, and its observations' row."""
        run, moments = self.run, self.moments
        count = run.observations.count
        sound = ~(run.failing | penalised(run))[count > 0]
        loss = moments.mean[moments.sites].cpu().numpy()
        best = int((np.where(sound, loss, np.inf) if sound.any() else loss).argmin())
        return int(moments.sites[best]), int(np.flatnonzero(count > 0)[best])

    def recommend(self, largest: float) -> Recommendation:
        run, moments, (node, row) = self.run, self.moments, self.answer()
        mean = self.shift + run.sign * self.scale * float(moments.mean[node])
        variances = (
            self.scale**2 * max(0.0, float(v)) for v in (moments.variance[node], self._noise[row])
        )
        answer = estimates.by_model(run, row, Guess(mean, *variances))
        return answer._replace(details={"largest_cei": largest})

    def _data(self) -> tuple[Tensor, Tensor, Tensor]:
        data, tensor = self.run.observations, self._noise.new_tensor
        if len(new := data.X[len(self._nodes) :]):
            self._nodes = torch.cat([self._nodes, self.lattice.nearest(tensor(new))])
            self._noise = torch.cat([self._noise, self.noise(new)])
        y, count = (
            tensor(self.run.sign * (tamed(self.run)[0] - self.shift) / self.scale),
            tensor(data.count),
        )
        seen = count > 0
        return self._nodes[seen], y[seen], (self._noise / count)[seen]


def log_improvements(
    moments: NodeMoments, allowed: Tensor | None = None, best: int | None = None, margin: float = 0
) -> tuple[int, Tensor]:
    """The `allowed` node with the lowest mean, and the log of equation (8) at every node.

    Only the part of an improvement that exceeds `margin` counts.
    """
    mean = moments.mean
    if best is None:
        best = int((mean if allowed is None else mean.where(allowed, math.inf)).argmin())
    gain, sd = _leads(moments, best, margin)
    scores = torch.cat([*map(log_expected_improvement, gain.split(_PIECE), sd.split(_PIECE))])
    scores[best] = -math.inf
    return best, scores if allowed is None else scores.where(allowed, -math.inf)


def risk(moments: NodeMoments, allowed: Tensor | None, node: int, margin: float) -> float:
    """Boole's bound on the probability that some `allowed` node beats `node` by over `margin`."""
    gain, sd = _leads(moments, node, margin)
    chances = torch.special.ndtr(gain / sd)
    return float((chances if allowed is None else chances[allowed]).sum())


def more_telling(moments: NodeMoments, rival: int, best: int, noise: Tensor) -> int:
    """0 if a visit to `rival` would shrink their difference's variance more, and 1 if to `best`.

    `noise` holds the variances of the two visits' means.
    """
    variance = moments.variance[[rival, best]]
    shrinkage = (variance - moments.covariance(best)[rival]).square() / (variance + noise)
    return int(shrinkage[1] > shrinkage[0])


def _leads(moments: NodeMoments, node: int, margin: float) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each node's lead over `node`, less `margin`."""
    mean, variance = moments.mean, moments.variance
    spread = variance[node] + variance - 2 * moments.covariance(node)
    return mean[node] - margin - mean, spread.clamp(1e-30).sqrt()
