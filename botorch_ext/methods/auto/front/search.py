"""Trust regions along a front, which share one model of each output."""

from functools import partial

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from botorch_ext.inference.evidence import Evidence
from botorch_ext.methods.auto.front.evolution import evolve
from botorch_ext.methods.auto.front.outlook import Candidates, Outlook
from botorch_ext.methods.auto.global_search import fit_whole, in_a_gap
from botorch_ext.methods.shared.candidates import along_axes, neighbours
from botorch_ext.objectives.hypervolume import choose
from botorch_ext.settings import SETTINGS
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region import TrustRegion
from botorch_ext.trust_region.ellipsoid import Ellipsoid
from botorch_ext.trust_region.merit import Merit


class FrontSearch:
    """Keeps an estimate of the front, and says where to simulate to improve it.

    As in MORBO (Daulton et al., 2022), several trust regions on shared data each serve a part of
    the front. Each is updated as for the best of one objective, with the others limited to what
    they are at its centre. The models are fitted in one ellipsoid that spans the regions, so that
    all parts of the front are on one footing. Models of the whole space look for other parts.

    Args:
        evidence: That of the first design.
        space: The region that is the whole space.

    Attributes:
        merit: The models of the last update.
        front: Many points of their front. `box` has the values that matter.
        leaders: Those of them that would be the answer.
        regions: The trust regions.
    """

    _leads: np.ndarray
    _rivals: np.ndarray

    def __init__(self, evidence: Evidence, space: TrustRegion) -> None:
        self._space, run = space, evidence.run
        self._pool = space.cube.encode(run.space.sample(SETTINGS.pool, run.rng))
        self.merit = self._whole = fit_whole(evidence, space)
        self._updated = self._looked = evidence.replications
        sites = self.merit.U[evidence.is_usable(self.merit)]
        self._read(Outlook(evidence, self.merit, sites), self._pool)
        self._local = space.around(space.cube.decode(self.leaders.U[0]))
        self.regions, self._turn = [self._local] * SETTINGS.front_regions, 0
        self._place_regions()
        self._look(evidence)

    def update(self, evidence: Evidence) -> None:
        """If there is news, refit the models, find their front, and at times update a region."""
        if evidence.replications == self._updated:
            return
        if evidence.replications >= SETTINGS.look_growth * self._looked:
            self._whole = fit_whole(evidence, self._space, self._whole)
            self._look(evidence)
        self.merit, self._updated = self.refitted(evidence), evidence.replications
        centers = [region.ellipsoid.center for region in self.regions]
        U = np.vstack([self.front.U, self._leads, *centers])
        outlook = Outlook(evidence, self.merit, self.leaders.U)
        self._read(outlook, U)
        self._place_regions()
        self._turn += 1
        if not self._turn % SETTINGS.rounds_an_update:
            i = self._turn // SETTINGS.rounds_an_update % len(self.regions)
            self.regions[i] = self._stepped(evidence, self.regions[i])

    def refitted(self, evidence: Evidence) -> Merit:
        """Models of the front's surroundings on all the `evidence`. Asking changes nothing."""
        if evidence.replications == self._updated:
            return self.merit
        U = np.vstack([self.leaders.U, self.front.U[self.front.F.argmin(0)], self._leads])
        center, shapes = U.mean(0), [region.ellipsoid.shape for region in self.regions]
        covariance = (U - center).T @ (U - center) / len(U)
        covariance += np.mean([shape @ shape.T for shape in shapes], axis=0)
        span = Ellipsoid(center, np.linalg.cholesky(covariance + 1e-12 * np.eye(len(center))))
        stretch = max(1.0, span.radius(U).max() / SETTINGS.span_radius)
        region = self._local.reshaped(Ellipsoid(center, stretch * span.shape))
        return evidence.fit(region, self.merit, self._whole, self.box.reference.tolist())

    def picks(self, evidence: Evidence, n: int, is_exact: bool) -> np.ndarray:
        """More than `n` points to simulate, the most wanted first.

        Some are rivals from elsewhere, fill gaps, or may extend the front. The others are drawn
        around the leaders. If outputs are exact, the leaders are among them too.
        """
        rng, shares = evidence.run.rng, (SETTINGS.rival_share, SETTINGS.hopeful_share)
        far, hopeful, _ = rng.multinomial(n, [*shares, 1 - sum(shares)])
        listed = rng.binomial(far, 1 - SETTINGS.blind_to_gaps)
        rivals, self._rivals = self._rivals[:listed], self._rivals[listed:]
        gaps = [in_a_gap(evidence, self._pool) for _ in range(far - len(rivals))]
        hopes, draws = self._hopes(evidence, hopeful), self._draws(evidence, 2 * n + 8)
        own = rng.permutation(self.leaders.U)
        exact = own[: is_exact * (n + 1) // 2]
        return distinct_rows(np.vstack([rivals, *gaps, hopes, exact, draws, own]))

    def _hopes(self, evidence: Evidence, n: int) -> np.ndarray:
        """Up to `n` points that would lengthen the front or add the most to it, with some luck."""
        if not n:
            return self.front.U[:0]
        outlook, box = Outlook(evidence, self.merit, self.leaders.U), self.box
        hoped = evolve(outlook, self.front.U, SETTINGS.hopeful_generations, -SETTINGS.front_hope)[0]
        reached = box.reaches(self.front.F, SETTINGS.survivors).max(0)
        rows = choose(box.reaches(hoped.F, SETTINGS.survivors), (n + 1) // 2, given=reached)
        return hoped.U[evidence.run.rng.permutation([*hoped.F.argmin(0), *rows])[:n]]

    def _draws(self, evidence: Evidence, n: int) -> np.ndarray:
        """About `n` points around the leaders, each with the shape of the nearest region.

        They lie at many distances. A wide region shows the slopes, but which points make the answer
        depends on the values on the front itself.
        """
        rng, cube, leaders = evidence.run.rng, self._space.cube, self.leaders.U
        order = np.resize(rng.permutation(len(leaders)), n)
        nearest = cdist(leaders, [region.ellipsoid.center for region in self.regions]).argmin(-1)
        lengths, U = SETTINGS.closest_draw ** rng.random(n), np.empty((n, cube.dim))
        for i in np.unique(order):
            ellipsoid, own = _moved(self.regions[nearest[i]], leaders[i]).ellipsoid, order == i
            U[own] = ellipsoid.place(rng.standard_normal(U[own].shape), cube, lengths[own])
        return U[self.merit.barrier(evidence.bad).clearance(U) > SETTINGS.least_clearance]

    def _read(self, outlook: Outlook, U: np.ndarray) -> None:
        """Find the front of the models, from the points `U` and their own sites."""
        merit, size = outlook.merit, outlook.evidence.run.goal.size
        U = np.vstack([U, merit.U[outlook.evidence.is_usable(merit)]])
        self.front, self.box = evolve(outlook, U, SETTINGS.generations, SETTINGS.front_caution)
        reaches = self.box.reaches(self.front.F, SETTINGS.survivors)
        self.leaders = self.front.take(choose(reaches, size) or [0])

    def _place_regions(self) -> None:
        """Centre the regions on leaders that are far apart. Each keeps the nearest old shape."""
        U, old = self.leaders.U, [region.ellipsoid.center for region in self.regions]
        chosen = [0]
        while len(chosen) < min(len(U), len(self.regions)):
            chosen.append(int(cdist(U, U[chosen]).min(-1).argmax()))
        group = cdist(U, U[chosen]).argmin(-1)
        middles = [U[group == i].mean(0) for i in np.unique(group)]
        centers = np.resize(U[cdist(middles, U).argmin(-1)], np.shape(old))
        places = optimize.linear_sum_assignment(cdist(old, centers))[1]
        self.regions = [*map(_moved, self.regions, centers[places])]

    def _stepped(self, evidence: Evidence, region: TrustRegion) -> TrustRegion:
        """Update a region for the objective that is best at its centre, as a share of the box."""
        run, merit, center = evidence.run, self.merit, region.ellipsoid.center[None]
        values = np.array([own.shift + own.scale * own.mean(center)[0] for own in merit.objectives])
        lead = int(self.box.heights(values).argmax())
        levels = [
            (own.model, None, value) if own.sign > 0 else (own.model, -value, None)
            for j, (own, value) in enumerate(zip(merit.objectives, values.tolist(), strict=True))
            if j != lead
        ]
        return region.update(
            merit.objectives[lead].model,
            merit.objectives[lead].sign < 0,
            constraints=[*levels, *merit.constraints],
            failed=run.tensor(run.observations.X[evidence.is_bad]),
            pace=1.0,
            seed=run.rng,
        )

    def _look(self, evidence: Evidence) -> None:
        """List the points that may add to the front, by the models of the whole space."""
        run, cube, whole, leaders = evidence.run, evidence.cube, self._whole, self.leaders.U
        self._looked, outlook = evidence.replications, Outlook(evidence, whole, leaders)
        gainers = partial(self._gainers, outlook(self.front.U).front())
        sites = whole.U[evidence.is_usable(whole)]
        self._leads = gainers(outlook(sites, SETTINGS.lead_needed), SETTINGS.front_leads)
        across = [
            cube.encode(along_axes(run, x, SETTINGS.axis_points // 4))
            for x in cube.decode(leaders[run.rng.integers(len(leaders), size=4)])
        ]
        U = np.vstack([sites, run.rng.permutation(self._pool)[: SETTINGS.spread_points], *across])
        barrier, self._rivals = whole.barrier(evidence.bad), U[:0]
        for _ in range(2):
            U = np.vstack([leaders[:1], U[barrier.clearance(U) > SETTINGS.least_clearance]])
            self._rivals = gainers(outlook(U, -SETTINGS.rival_beta), SETTINGS.shortlist // 2)
            parents = cube.decode(np.vstack([self._rivals, leaders[:1]]))
            near = cube.encode(neighbours(run, parents, SETTINGS.neighbour_step))
            U = np.vstack([self._rivals, near])

    def _gainers(self, known: Candidates, others: Candidates, count: int) -> np.ndarray:
        """Up to `count` of the `others` that add the most to a `known` front.

        Those that lengthen it come first, since the box gives them no credit until it has grown.
        """
        box, is_met = self.box, known.violation[0] <= 0
        if not (others.violation <= 0).any():
            order = np.argsort(others.violation, kind="stable")[:count]
            return others.U[order[others.violation[order] < known.violation[0]]]
        others = others.take(others.violation <= 0)
        heights, reached = box.heights(others.F), box.reaches(known.F, SETTINGS.survivors).max(0)
        is_longer = heights.max(0) > box.heights(known.F).max(0) + SETTINGS.slight_gain
        rows = choose(box.reaches(others.F, SETTINGS.survivors), count, given=reached * is_met)
        return distinct_rows(others.U[[*heights.argmax(0)[is_longer], *rows]])[:count]


def _moved(region: TrustRegion, u: np.ndarray) -> TrustRegion:
    """The region at another point of the cube, where it reaches other integers and categories."""
    shape = region.ellipsoid.shape
    return region.reshaped(Ellipsoid.widened(u, shape @ shape.T, region.cube))
