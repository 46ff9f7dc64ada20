"""The model on `auto`'s results: of the whole space, in the user's units, with nothing squashed."""

from typing import Any

import numpy as np

from botorch_ext.methods.auto.cells import PARTS
from botorch_ext.methods.auto.evidence import Evidence
from botorch_ext.methods.auto.survey import thin
from botorch_ext.methods.shared.inputs import input_transform
from botorch_ext.models import MultiScaleKernel, StochasticKrigingGP
from botorch_ext.models.data import Summary
from botorch_ext.run import Run

_MOST_CELLS = 400


def final_model(run: Run, evidence: Evidence) -> StochasticKrigingGP:
    """A model of the cells, or of those that tell the most if there are too many."""
    cells, space = evidence.cells, run.space
    cells = cells.take(thin(evidence.U, cells.size, _MOST_CELLS))
    cell, part = np.nonzero(cells.sizes)
    X, size = run.observations.X[cells.row[cell]], cells.sizes[cell, part]
    # Sites that are left in a block still share its streams, part for part.
    labels = np.where(cells.block[cell] < 0, -1, cells.block[cell] * PARTS + part)
    box = np.where(
        np.isinf([space.lower, space.upper]),
        [np.minimum(X.min(0), space.box[0]), np.maximum(X.max(0), space.box[1])],
        space.box,
    )
    summary: Any = Summary(
        *map(run.tensor, (run.sign * cells.parts[cell, part], cells.variances[cell, part], size))
    )
    stated = run.tensor(cells.stated[cell] / size)[:, None]
    is_stated = not stated.isnan().any()
    model = StochasticKrigingGP(
        run.tensor(X),
        summary.mean[:, None] if is_stated else summary,
        stated if is_stated else None,
        covar_module=MultiScaleKernel(space.embed(X[:1]).shape[-1]),
        input_transform=input_transform(run, box),
        train_stream=None if is_stated else run.tensor(labels)[:, None],
    )
    model.estimate()
    return model.eval()
