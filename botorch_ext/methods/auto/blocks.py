"""Which sites of `auto` run on the same streams."""

import numpy as np

from botorch_ext.observations import BLOCK, site_key
from botorch_ext.run import Request, Run, SharedBatch, requests


class Blocks:
    """Hands out blocks of streams that the run has not used yet."""

    def __init__(self, run: Run) -> None:
        self._run, data = run, run.observations
        self._last = max((data.streams(x).max(initial=0) // BLOCK for x in data.X), default=0)
        self._last += sum(n for _, n in run.pending.values())  # each may have a block of its own
        self._sites: set[bytes] = set()

    def __contains__(self, x: np.ndarray) -> bool:
        """Whether `x` has been asked for since `begin`, so that it would give no news."""
        return site_key(x) in self._sites

    def begin(self) -> None:
        """Start the block that `shared` fills."""
        self._last, self._sites = self._last + 1, set()

    def shared(self, X: np.ndarray, replications: int) -> list[Request]:
        """Requests in the present block."""
        return self._requests(X, replications, np.full(len(X), self._last))

    def fresh(self, X: np.ndarray, replications: int, together: int) -> list[Request]:
        """Requests in new blocks of about so many sites `together`."""
        blocks = self._last + 1 + np.arange(len(X)) % max(1, len(X) // together)
        self._last = blocks.max(initial=self._last)
        return self._requests(X, replications, blocks)

    def _requests(self, X: np.ndarray, replications: int, blocks: np.ndarray) -> list[Request]:
        self._sites.update(map(site_key, X))
        batch = requests(X, replications)
        return SharedBatch(batch, blocks) if self._run.shares_blocks else batch
