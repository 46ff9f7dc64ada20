"""The input transform with which a model takes a space's points as they are encoded."""

from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.transforms import ChainedInputTransform, Normalize
from botorch.models.transforms.input import InputTransform, Log10, NumericToCategoricalEncoding
from torch import Tensor

from botorch_ext.run import Run


def input_transform(run: Run, box: np.ndarray | None = None) -> InputTransform:
    """Logarithms, then `box` as the unit cube, and then a column for each category."""
    space = run.space
    low, high = space.box if box is None else box
    low, high = (
        np.where(space.log, np.log10(np.where(space.log, end, 1.0)), end) for end in (low, high)
    )
    is_unordered = space.categories > 1
    bounds = np.where(is_unordered, [[0.0], [1.0]], [low, np.where(high > low, high, low + 1)])
    steps: dict[str, Any] = (
        {"log": Log10(np.flatnonzero(space.log).tolist())} if space.log.any() else {}
    )
    steps["unit"] = Normalize(space.dim, bounds=run.tensor(bounds))
    if counts := {int(j): int(space.categories[j]) for j in np.flatnonzero(is_unordered)}:
        encoders: Any = {j: partial(one_hot, count) for j, count in counts.items()}
        steps["categories"] = NumericToCategoricalEncoding(space.dim, counts, encoders)
    return steps["unit"] if len(steps) == 1 else ChainedInputTransform(**steps)


def one_hot(count: int, index: Tensor) -> Tensor:
    """The `... x count` columns of a category, half a unit apart as in `Domain.embed`."""
    return torch.nn.functional.one_hot(index.long(), count) / 2
