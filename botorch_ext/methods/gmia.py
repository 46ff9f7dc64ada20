"""The Gaussian Markov improvement algorithm of Salemi, Nelson and Staum (2014), section 3."""

import copy
import math
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_ext.acquisition.gaussian import log_expected_improvement
from botorch_ext.checks import check_count, check_flag, check_number
from botorch_ext.linalg.lattice.node_moments import NodeMoments
from botorch_ext.linalg.lattice.nodes import Lattice
from botorch_ext.models.base import SimulationGP
from botorch_ext.models.kriging import MAX_SITES
from botorch_ext.models.lattice import LatticeGMRF, read_lattice
from botorch_ext.search import estimates
from botorch_ext.search.design import (
    first_design,
    read_design_size,
)
from botorch_ext.search.estimates import Guess
from botorch_ext.search.method import Method, Plan, Recommendation, Trait
from botorch_ext.search.penalties import penalised, tamed
from botorch_ext.search.recommending import Recommender
from botorch_ext.search.run import Run, requests
from botorch_ext.search.surrogate import Surrogate

_ITERATIONS = 400  # that the default number of replications aims at
_MOST_REFITTED = 500  # sites; a fit is cubic in them, and by then θ hardly moves


class Gmia(Method):
    """Simulate the node with the largest complete expected improvement, until that is small.

    Args:
        run: The run.
        design_size: The paper's k, the number of sites in the first design.
        replications: The paper's r, the replications at each visit to a node.
        delta: The paper's δ. Stop once the largest CEI is below this, in the output's units, at
            `patience` iterations in a row. By default the whole budget is spent.
        patience: The paper's v; 10 by default.
        refit_growth: Refit when the replications have grown by this factor. None fits only once.
        replicate_best: Whether each iteration also simulates the current best node.
        candidates: The paper's c. Choose among this many nodes, drawn as in its section 3.4.
        random_candidates: The paper's s, how many of those are random; none by default.
        neighbourhood: As for `LatticeGMRF`.
    """

    refuses = frozenset(Trait)  # its model joins whole numbers that are one apart, and no others

    def __init__(
        self,
        run: Run,
        design_size: int | None = None,
        replications: int | None = None,
        delta: float | None = None,
        patience: int | None = None,
        refit_growth: float | None = 2.0,
        replicate_best: bool = False,
        candidates: int | None = None,
        random_candidates: int | None = None,
        neighbourhood: str = "axial",
    ) -> None:
        super().__init__(run)
        if delta is None and patience is not None:
            raise ValueError("`patience` applies only with `delta`. Set that, or omit `patience`.")
        self.delta = None if delta is None else check_number("delta", delta, low=0)
        self.patience = check_count("patience", 10 if patience is None else patience)
        self.growth = math.inf
        if refit_growth is not None:
            self.growth = check_number("refit_growth", refit_growth, low=1, closed=True)
        self.replicate_best = check_flag("replicate_best", replicate_best)
        self.candidates = None if candidates is None else check_count("candidates", candidates, 2)
        self.random_candidates = check_count("random_candidates", random_candidates or 0, minimum=0)
        if self.random_candidates > (self.candidates or 0):
            raise ValueError("`random_candidates` are among `candidates`. Set that to as many.")
        self.lattice = read_lattice(run.space, neighbourhood)

        total = run.total
        if replications is None:
            replications = max(2, total // _ITERATIONS)
        self.replications = check_count("replications", replications)
        design_size = read_design_size(run, design_size, total // (3 * self.replications))
        self.design_size = min(design_size, self.lattice.size)
        if max(self.design_size, len(run.observations)) > MAX_SITES:
            raise ValueError(
                f"The model is limited to {MAX_SITES:,} sites. Lower `design_size`, or start from "
                "fewer `observations`."
            )
        needed = (self.design_size + 1) * self.replications
        run.require_budget(needed, "for the first design and one iteration")
        build = partial(LatticeGMRF, space=self.lattice, neighbourhood=neighbourhood)
        self.surrogate = Surrogate(run, build, growth=1.0)
        self._tracker: _Tracker | None = None
        self._latest: Recommendation | None = None

    def batches(self) -> Plan:
        run, data = self.run, self.run.observations
        yield from first_design(run, self.design_size, self.replications)
        fitted, quiet = 0, 0
        while True:
            due = data.replications >= self.growth * fitted and len(data) <= _MOST_REFITTED
            if self._tracker is None or due:
                self._tracker = _Tracker(run, self.lattice, self.surrogate.advance())
                fitted = data.replications
            tracker = self._tracker
            tracker.catch_up()
            viable = self._viable()
            best, scores = log_improvements(tracker.moments, viable)
            if self.candidates is not None:
                viable = self._draw_candidates(tracker.moments.mean, best, viable)
                scores = scores.where(viable, -math.inf)
            largest = tracker.scale * float(scores.max().exp())
            self._latest = tracker.recommend(largest)
            quiet = quiet + 1 if self.delta is not None and largest < self.delta else 0
            if quiet >= self.patience:
                return f"converged: the largest CEI left is {largest:.3g}"
            yield requests(
                self.lattice.points(self._choose(tracker, best, scores)), self.replications
            )

    def recommend(self, final: bool) -> Recommendation:
        if not final:
            # As of the last iteration: taking in the newest batch would cost as much as another.
            unknown = {"largest_cei": math.inf}
            return self._latest or Recommender(self.run).recommend(final)._replace(details=unknown)
        model = self.surrogate.updated()
        tracker = self._tracker.copy() if self._tracker else _Tracker(self.run, self.lattice, model)
        tracker.catch_up()
        scores = log_improvements(tracker.moments, self._viable())[1]
        largest = tracker.scale * float(scores.max().exp())
        return tracker.recommend(largest)._replace(model=model)

    def _viable(self) -> Tensor | None:
        if not self.run.failing.any():
            return None
        return torch.as_tensor(self.run.viable(self.lattice.points()), device=self.run.device)

    def _choose(self, tracker: "_Tracker", best: int, scores: Tensor) -> list[int]:
        """The node with the largest CEI, and more if workers would be idle."""
        moments, wanted = tracker.moments, math.ceil(self.run.batch_size / self.replications)
        chosen, open_ = [best] if self.replicate_best else [], scores > -math.inf
        if len(moments.sites) + wanted + 1 > MAX_SITES:
            open_ &= torch.zeros_like(open_).index_fill_(0, moments.sites, True)
        while open_.any():
            node = int(scores.where(open_, -math.inf).argmax())
            chosen.append(node)
            if len(chosen) >= wanted:
                break
            # The next choice is made as if this one had returned its posterior mean.
            moments = moments.copy() if moments is tracker.moments else moments
            noise = tracker.noise(self.lattice.points([node]))[0] / self.replications
            moments.add(node, moments.mean[node], noise)
            scores = log_improvements(moments, best=best)[1]
        return chosen or [best]

    def _draw_candidates(self, mean: Tensor, best: int, viable: Tensor | None) -> Tensor:
        """Section 3.4: the best means, points far from the sites, and random points."""
        assert self.candidates is not None
        run, n, planned = self.run, self.lattice.size, self.candidates - self.random_candidates
        if self.candidates >= n:
            return torch.ones_like(mean, dtype=torch.bool) if viable is None else viable
        drawn = torch.zeros_like(mean, dtype=torch.bool)
        ranking = mean.clone() if viable is None else mean.where(viable, math.inf)
        ranking[best] = math.inf  # its CEI is 0
        drawn[ranking.topk(planned // 2, largest=False).indices] = True
        if far := planned - planned // 2:
            seeds = self.lattice.points(run.rng.choice(n, far, replace=False))
            vertices = voronoi_vertices(run.observations.X, seeds, len(self.lattice.shape) + 1)
            drawn[self.lattice.nearest(mean.new_tensor(vertices))] = True
        drawn[run.rng.choice(n, self.random_candidates, replace=False).tolist()] = True
        return drawn if viable is None else drawn & viable


class _Tracker:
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

    def copy(self) -> "_Tracker":
        twin = copy.copy(self)
        twin.moments = self.moments.copy()
        return twin

    def catch_up(self) -> None:
        self.moments.follow(*self._data())

    def noise(self, X: np.ndarray) -> Tensor:
        """The variance of one replication, in the model's units."""
        return self._reader.noise(self.run.tensor(X))

    def recommend(self, largest: float) -> Recommendation:
        """Step 7: the simulated node with the best posterior mean."""
        run, moments = self.run, self.moments
        count = run.observations.count
        sound = (count >= run.observations.failures)[count > 0]
        sound &= ~penalised(run)[count > 0]
        loss = moments.mean[moments.sites].cpu().numpy()
        best = int((np.where(sound, loss, np.inf) if sound.any() else loss).argmin())
        node, row = moments.sites[best], np.flatnonzero(count > 0)[best]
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
    moments: NodeMoments, allowed: Tensor | None = None, best: int | None = None
) -> tuple[int, Tensor]:
    """The `allowed` node with the lowest mean, and the log of equation (8) at every node."""
    mean, variance = moments.mean, moments.variance
    if best is None:
        best = int((mean if allowed is None else mean.where(allowed, math.inf)).argmin())
    columns = (mean, variance, moments.covariance(best))
    # In pieces, so that the formula's many temporaries stay in the processor's cache.
    scores = torch.cat(
        [
            log_expected_improvement(
                mean[best] - m, (variance[best] + v - 2 * c).clamp(1e-30).sqrt()
            )
            for m, v, c in zip(*(column.split(2**14) for column in columns), strict=True)
        ]
    )
    scores[best] = -math.inf
    return best, scores if allowed is None else scores.where(allowed, -math.inf)


def voronoi_vertices(sites: np.ndarray, seeds: np.ndarray, k: int) -> np.ndarray:
    """For each seed, the nearest point that is equally far from its `k` nearest sites."""
    nearest = sites[KDTree(sites).query(seeds, range(1, min(k, len(sites)) + 1))[1]]
    offsets = nearest - seeds[:, None]
    squares = np.square(offsets).sum(-1, keepdims=True)
    normals = 2 * (offsets - offsets[:, :1])
    return seeds + (np.linalg.pinv(normals, rtol=1e-9) @ (squares - squares[:, :1]))[..., 0]
