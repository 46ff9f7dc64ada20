"""Choosing the answer from a model, and checking it on replications that had no part in that."""

from typing import Protocol

import numpy as np

from botorch_ext.inference import estimates
from botorch_ext.inference.confirmation import Choice
from botorch_ext.inference.estimates import Guess
from botorch_ext.inference.evidence import Evidence, guess_at
from botorch_ext.inference.recommendation import Recommendation
from botorch_ext.run import Run
from botorch_ext.settings import SETTINGS
from botorch_ext.space import distinct_rows
from botorch_ext.trust_region.merit import Merit


class Check(Protocol):
    """Spends some replications on the answer. Until it is asked to, it goes by the model."""

    # How many steps to take, each of which can respond to those before.
    parts: int
    # Whether the fresh outputs have left no candidate with a fair chance of being the answer.
    is_lost: bool

    def next_sites(self, evidence: Evidence, merit: Merit, part: int, left: int) -> np.ndarray:
        """Where to spend the next `part` of the replications that are `left`."""

    def answer(self, evidence: Evidence, merit: Merit) -> Recommendation:
        """The best site so far. This changes nothing."""

    def chosen_by(self, evidence: Evidence) -> Merit | None:
        """The models that chose it, unless those are the newest."""


def nearby(evidence: Evidence, merit: Merit) -> np.ndarray:
    """Whether the models know each of their cells well enough to make it the answer."""
    radius = np.where(
        evidence.is_usable(merit), merit.ellipsoid.radius(merit.U) * merit.is_local, np.inf
    )
    return np.isfinite(radius) & (radius <= max(SETTINGS.answer_radius, radius.min()))


class BestCheck:
    """With no limits: fixes the best site, and replaces it only if it disappoints."""

    parts, is_lost = 3, False

    def __init__(self, run: Run) -> None:
        self._run = run
        self._choice: Choice | None = None
        self._merit: Merit | None = None

    def next_sites(self, evidence: Evidence, merit: Merit, part: int, left: int) -> np.ndarray:
        run = self._run
        if self._choice is None or self._choice.disappoints(run):
            row, guess = self._best_site(evidence, merit)
            self._choice = Choice(run.observations.X[row], guess, run.observations.count[row])
            self._merit = merit
        X = self._choice.x[None]
        if not len(self._choice.fresh(run)) and left >= 2.5 * part > 2.5 * SETTINGS.fewest_own:
            # On the same streams as the start, so that the improvement is measured closely.
            X = distinct_rows(np.vstack([X, run.starts[:1]]))
        return X

    def answer(self, evidence: Evidence, merit: Merit) -> Recommendation:
        run, choice = self._run, self._choice
        if choice is None or self.chosen_by(evidence) is None:
            return estimates.by_model(run, *self._best_site(evidence, merit))
        return choice.estimate(run)

    def chosen_by(self, evidence: Evidence) -> Merit | None:
        run, choice = self._run, self._choice
        holds = choice is not None and len(choice.fresh(run)) and not choice.disappoints(run)
        return self._merit if holds else None

    def _best_site(self, evidence: Evidence, merit: Merit) -> tuple[int, Guess]:
        """The best site by the model, unless another's own outputs are clearly better."""
        run, surface, choice = self._run, merit.objective, self._choice
        rows = evidence.rows_of(merit)
        if not (is_near := nearby(evidence, merit)).any():
            return self._by_own_outputs(run.best_observed(), guess_at(surface, merit.U[0]).noise)
        mean = np.where(is_near, surface.mean(merit.U), np.inf)
        if choice is not None and choice.disappoints(run) and len(set(mean)) > 2:
            mean[rows == run.observations.index(choice.x)] = np.inf
        guess = guess_at(surface, merit.U[mean.argmin()])
        if (row := self._clearly_better(evidence, guess)) is not None:
            return self._by_own_outputs(row, guess.noise)
        return rows[mean.argmin()], guess

    def _clearly_better(self, evidence: Evidence, guess: Guess) -> int | None:
        run, data = self._run, self._run.observations
        error = np.fmax(data.variance, guess.noise) / data.count.clip(1)
        lead = run.sign * (guess.mean - data.mean) - SETTINGS.overruling_errors * np.sqrt(
            error + guess.variance
        )
        lead = np.where(evidence.is_bad | ~run.inside | (data.count < SETTINGS.fewest_own), 0, lead)
        return int(lead.argmax()) if lead.max() > 0 else None

    def _by_own_outputs(self, row: int, least_noise: float) -> tuple[int, Guess]:
        data = self._run.observations
        noise = float(np.fmax(data.variance[row], least_noise))
        return row, Guess(data.mean[row], noise / data.count[row], noise)
