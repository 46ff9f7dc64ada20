"""The training data as a solver sees them."""

from typing import NamedTuple

from torch import Tensor


class Sample(NamedTuple):
    """The sites as a solver sees them: transformed, in float64, with the noise level left open.

    Attributes:
        X: The `n x d` sites.
        y: Their means.
        known: The variance of each mean where it was given, and 0 elsewhere.
        unit: The variance of each mean at a noise level of 1 where it is learnt, and 0 elsewhere.
        dof: The degrees of freedom within all sites whose noise is learnt.
        spread: Their squared deviations, each divided by the noise curve, summed.
    """

    X: Tensor
    y: Tensor
    known: Tensor
    unit: Tensor
    dof: Tensor
    spread: Tensor

    def noise(self, level: Tensor) -> Tensor:
        """The variance of each site's mean."""
        return self.known + level * self.unit

    def of_sites(self, rows: Tensor) -> "Sample":
        """Those sites, with all that the replications anywhere say of the noise level."""
        X, y, known, unit = (column[rows] for column in self[:4])
        return self._replace(X=X, y=y, known=known, unit=unit)

    def replication_loss(self, level: Tensor) -> Tensor:
        """What the deviations within sites add to the means' negative log likelihood."""
        return (self.dof * level.log() + self.spread / level).sum() / 2
