"""One trust region of a run, with the models that move it."""

import numpy as np

from botorch_ext.inference.estimates import Guess
from botorch_ext.inference.evidence import Evidence, guess_at
from botorch_ext.trust_region import TrustRegion
from botorch_ext.trust_region.merit import Merit


class Track:
    """Follows one basin. Any number of tracks can read the same evidence.

    Args:
        region: Where it starts.
        previous: The models from which its first fit starts. Later they are its last update's.
    """

    def __init__(self, region: TrustRegion, previous: Merit | None = None) -> None:
        self.region, self.previous = region, previous
        self._updated_at = 0
        self._latest: tuple[int, TrustRegion, Merit] | None = None

    @property
    def center(self) -> np.ndarray:
        """In the unit cube."""
        return self.region.ellipsoid.center

    @property
    def variation(self) -> float:
        """The response's standard deviation over the region, in the user's units."""
        progress = self.region.progress
        return float(progress.scale * np.sqrt(progress.signal + progress.variance))

    def merit(self, evidence: Evidence, whole: Merit) -> Merit:
        """The models of the region, on all the `evidence`. Asking changes nothing."""
        if self._latest is None or self._latest[:2] != (evidence.replications, self.region):
            merit = evidence.fit(self.region, self.previous, whole)
            self._latest = evidence.replications, self.region, merit
        return self._latest[2]

    def has_news(self, evidence: Evidence) -> bool:
        """Whether outputs have come since the last update."""
        return self._updated_at != evidence.replications

    def forget_fit(self) -> None:
        """Make `merit` fit afresh, because the same outputs now read otherwise."""
        self._latest = None

    def update(self, evidence: Evidence, whole: Merit, pace: float) -> Merit:
        """Update the region if there is news, and return the models that it was updated with."""
        run = evidence.run
        if self.previous is None or self.has_news(evidence):
            merit = self.previous = self.merit(evidence, whole)
            self._updated_at = evidence.replications
            self.region = self.region.update(
                merit.objective.model,
                run.maximize,
                constraints=merit.constraints,
                failed=run.tensor(run.observations.X[evidence.is_bad]),
                pace=pace,
                seed=run.rng,
            )
        return self.previous

    def guess(self) -> Guess:
        """The objective at the centre, by the last update's model."""
        assert self.previous is not None
        return guess_at(self.previous.objective, self.center)
