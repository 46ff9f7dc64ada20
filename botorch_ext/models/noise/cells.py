"""What a local model takes to lie between its smooth response and its cells' means."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext.linalg.components import SMALLEST, Prior
from botorch_ext.linalg.multiscale import IS_FINE, IS_POLYNOMIAL, TERMS, shared_terms
from botorch_ext.models.data.neighborhood import Allowances, NoiseParts
from botorch_ext.models.noise.streams import Blocks
from botorch_ext.settings import SETTINGS

# The first six are noise, which repeats measure: what a stream does to all its sites, noise that
# rises with the response, stated errors, and a site's own. The others are misfit.
SHIFT, TILT, BEND, RISING, STATED, OWN, ROUGH, FAR, HIGH = range(9)


class CellNoise:
    """Nine covariances of the cells' means, each of which the fit gives a variance.

    Args:
        blocks: The cells, standardised.
        allowances: For each row that the model was built with, in the user's units.
        scale: The user's units in a standardised one.
        is_search: Whether the model knows its direction, and so allows for misfit.

    Attributes:
        is_shared: Whether any two cells share a stream.
        is_free: Whether the data can show each variance.
    """

    def __init__(
        self, blocks: Blocks, allowances: Allowances, scale: float, is_search: bool
    ) -> None:
        # Rows that conditioning has added come last, and have no allowance.
        first = blocks.first_row.clip(max=len(allowances.far))
        padded = zip(allowances, Allowances.none(1), strict=True)
        height, far, high, self.is_near = (np.concatenate(pair)[first] for pair in padded)
        self.blocks, self.is_high = blocks, high > 0
        self.is_shared = len(np.unique(blocks.block)) < len(first)
        self._size, known = blocks.cells.size.cpu().numpy(), blocks.cells.known.cpu().numpy()
        self._stated, learnt = np.nan_to_num(known), blocks.is_learnt / self._size
        diagonals = [(height / scale) ** 2 * learnt, self._stated, learnt]
        diagonals += [0 * far + (is_search and SETTINGS.has_roughness), far**2, (high / scale) ** 2]
        self.is_free = np.array([*[self.is_shared] * 3, *(own.any() for own in diagonals)])
        self.is_free[STATED] &= self.is_shared  # they are exact, unless sites may share a part
        self._diagonals = blocks.cells.mean.new_tensor(np.array(diagonals))

    def weights(self, variances: Tensor) -> Tensor:
        """The nine `variances`, with those that are not free at 0, or for stated errors at 1."""
        fixed = (np.arange(9) == STATED) & ~self.is_free
        return variances * variances.new_tensor(self.is_free) + variances.new_tensor(fixed)

    def terms(self, z: Tensor, curve: Tensor) -> tuple[Tensor, Tensor]:
        """The three `n x n` shared terms at the placed sites `z`, and the others' diagonals."""
        diagonals = self._diagonals.clone()
        diagonals[OWN - RISING] *= curve
        if not self.is_shared:
            return z.new_zeros(()).expand(3, len(z), len(z)), diagonals
        return torch.stack(shared_terms(z, z)) * self.blocks.overlap(), diagonals

    def parts(self, weights: np.ndarray) -> NoiseParts:
        """The noise of one replication near the region."""
        stated, is_learnt = (
            own[self.is_near] for own in (self._stated * self._size, self.blocks.is_learnt)
        )
        own = weights[OWN] * is_learnt.mean() + weights[STATED] * stated.mean()
        return NoiseParts(*map(float, (*weights[:RISING], own, weights[ROUGH])))

    def prior(self, unit: float, least: np.ndarray, is_local: bool, is_scarce: bool) -> Prior:
        """What is expected of the kernel's variances and then of these.

        Args:
            unit: The variance of the cells' means near the region.
            least: A floor for each of the nine.
            is_local: Whether the region is only a part of the space.
            is_scarce: Whether the data are few for the number of inputs.
        """
        mean, near = self.blocks.cells.mean, self.is_near
        typical, weight = (
            unit * np.array(SETTINGS.typical_variances),
            np.array(SETTINGS.prior_weights),
        )
        typical[TERMS:][[SHIFT, TILT, BEND, OWN]] *= self._size[near].mean()
        # The scale leaves the block effects out.
        typical[TERMS + SHIFT] *= max(1.0, mean.cpu().numpy()[near].var() / unit)
        typical[TERMS + STATED] = 1.0
        weight[TERMS + STATED] *= 1 if self.is_free[STATED] else 1e12
        # Under noise, fine detail that is not really there moves the minimum more than all else.
        is_fine = np.r_[IS_FINE, np.arange(9) == ROUGH]
        evidence = SETTINGS.detail_evidence ** (is_fine * is_local)
        weight[is_fine == 1] *= min(1, len(near) / SETTINGS.enough_cells) ** 2
        if is_scarce and not is_local:  # polynomials would draw such a search to the corners
            weight[:TERMS] *= SETTINGS.scarce_polynomials ** np.where(IS_POLYNOMIAL, 1, -1)
            weight[TERMS + RISING] *= SETTINGS.scarce_polynomials**2
        least = SMALLEST * unit + np.r_[np.zeros(TERMS), least]
        least[TERMS + STATED] = SMALLEST
        return Prior(*map(mean.new_tensor, (typical, weight, evidence, least)))
