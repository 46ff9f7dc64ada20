"""One random stream for each replication, whoever runs it and whenever."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from botorch_ext.observations import site_key


class Streams(NamedTuple):
    """Keys streams by seed, site and replication index.

    Attributes:
        seed: The run's seed.
        given: The number of replications that the run started from. It is part of the key, so that
            a run started from another's observations never repeats that run's draws.
        common: Leave the site out of the key, which gives common random numbers.
    """

    seed: int
    given: int = 0
    common: bool = False

    def key(self, x: np.ndarray) -> int:
        """The part of the key that all replications at `x` share: 128 bits."""
        text = b"%d,%d," % (self.seed, self.given) + (b"" if self.common else site_key(x))
        return int.from_bytes(hashlib.blake2b(text, digest_size=16).digest(), "little")


def generator(key: int, index: int) -> np.random.Generator:
    """The stream of replication `index` under `key`."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(key, spawn_key=(index,))))


def position(rng: np.random.Generator) -> tuple[Any, int]:
    """What changes when `rng` is drawn from, or spawns another generator."""
    source: Any = rng.bit_generator
    return source.state["state"], source.seed_seq.n_children_spawned
