"""Bringing walls down to the scale of the floor between them, without moving the floor."""

from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext.checks import check_flag
from botorch_ext.rounding import DOUBLE
from botorch_ext.settings import SETTINGS


class UpperTailWarp(OutcomeTransform):
    """Puts outputs that are far worse than most on a log scale, and leaves the others as they are.

    With `z = (y - median) / spread`, an output beyond the fence `z = 10` moves to
    `z = 10 + 10/3 log(1 + 3 (z/10 - 1))`. The spread is a robust one, of the better half. Apply the
    warp to means and not to single replications, whose rare large values are part of the mean.

    It leaves a posterior as it is. That stays Gaussian and is right below the fence, where an
    optimum lies, and it understates how bad the walls are.

    Args:
        maximize: Whether higher outputs are better, so that it is the lower tail that is warped.

    Attributes:
        median: Of the outputs that it was trained on.
        spread: Their robust standard deviation.

    Example:
        >>> warped_Y, _ = UpperTailWarp()(train_Y)
    """

    median, spread = 0.0, 1.0

    def __init__(self, maximize: bool = False) -> None:
        super().__init__()
        self.sign = -1.0 if check_flag("maximize", maximize) else 1.0

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Warp `n x 1` outputs and their variances. In train mode, learn the fence from them."""
        if self.training:
            if Y.ndim != 2 or Y.shape[-1] != 1:
                raise ValueError(
                    f"`Y` must be n x 1, not {tuple(Y.shape)}. Warp each output alone."
                )
            self.learn(Y.detach()[:, 0].double().cpu().numpy())
        z, fence = self.score(Y), SETTINGS.warp_fence
        is_beyond = z > fence
        slope = (lowered(z, fence) / z).where(is_beyond, 1.0)
        warped = (self.median + self.sign * self.spread * lowered(z, fence)).where(is_beyond, Y)
        return warped, None if Yvar is None else Yvar * slope**2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The inverse of `forward`."""
        z, fence = self.score(Y), SETTINGS.warp_fence
        raised = fence + fence / 3 * torch.expm1(3 * (z / fence - 1))
        outputs = (self.median + self.sign * self.spread * raised).where(z > fence, Y)
        return outputs, None if Yvar is None else Yvar * (raised / z).where(z > fence, 1.0) ** 2

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        """`posterior` itself."""
        return posterior

    def learn(self, means: np.ndarray, if_tied: float = 0.0, rounding: float = 0.0) -> None:
        """Set `median` and `spread`, which is `if_tied` if most `means` agree to `rounding`."""
        least, low, middle, high = np.quantile(self.sign * means, [0, 0.1, 0.5, 0.7])
        below, rounding = (
            max(middle - low, (middle - least) / 2),
            max(rounding, DOUBLE * abs(middle)),
        )
        if (spread := np.clip(high - middle, below, 3 * below)) <= rounding:
            spread = if_tied or means.std()
        self.median, self.spread = float(self.sign * middle), float(max(spread, rounding)) or 1.0

    def score(self, Y: Any) -> Any:
        """By how many spreads outputs are worse than the median."""
        return self.sign * (Y - self.median) / self.spread


def lowered(z: Tensor, fence: float) -> Tensor:
    """`z`, on a log scale from `fence` on."""
    return z.minimum(fence + fence / 3 * torch.log1p(3 * (z.clamp_min(fence) / fence - 1)))


class Jumps(NamedTuple):
    """Rare large outputs: the largest one's size, and their variance in one replication."""

    size: float = 0.0
    variance: float = 0.0


def find_jumps(
    warp: UpperTailWarp, parts: np.ndarray, sizes: np.ndarray, near: np.ndarray, known: Jumps
) -> tuple[np.ndarray, Jumps]:
    """Which `near` cells are high because of rare large outputs, which are part of the mean.

    Such a cell's median is ordinary. So may one be on a noisy wall, but not those of its like.

    Args:
        warp: Says what is ordinary.
        parts: The `n x k` means of each cell's rows.
        sizes: Their numbers of replications, with 0 as padding.
        near: Whether each cell is near the region.
        known: Jumps that have been seen elsewhere. A single one of that size is believed.
    """
    size, fence = sizes.sum(-1), SETTINGS.high_fence
    scores = warp.score(parts)
    mean, is_repeated = (scores * sizes).sum(-1) / size, size > 1
    ordered = np.sort(np.where(sizes > 0, scores, np.inf))
    median = ordered[np.arange(len(near)), ((sizes > 0).sum(-1) - 1) // 2]
    is_high = mean > 2 * fence
    is_jump = is_high & (median < fence / 2)
    # A lone jump may be a wall's noise, unless it stands out of outputs that otherwise tie.
    is_tied = ((parts == parts[:, :1]) | (sizes == 0)).all(-1)
    fewest = 1 if is_tied[is_repeated].sum() > is_repeated.sum() / 2 else 2
    ratios = mean[is_jump, None] / mean[is_high & is_repeated]
    alike = np.abs(np.log(ratios)) < np.log(SETTINGS.jumps_alike)
    agreeing = (alike & is_jump[is_high & is_repeated]).sum(-1)
    is_familiar = warp.spread * mean * size < SETTINGS.jumps_alike * known.size
    believed = is_high & is_familiar & (is_jump | ~is_repeated)
    believed[is_jump] |= agreeing >= np.maximum(fewest, SETTINGS.jumps_agreeing * alike.sum(-1))
    believed &= near
    lengths = (warp.spread * (mean - median) * size)[believed & is_repeated]
    if len(lengths) < fewest:
        return believed, Jumps()
    return believed, Jumps(lengths.max(), np.square(lengths).sum() / size[near].sum())
