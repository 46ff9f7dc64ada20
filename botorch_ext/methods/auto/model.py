"""The model on `auto`'s results: of the whole space, in the user's units, with nothing squashed."""

import numpy as np
from botorch.models.transforms import Normalize

from botorch_ext.methods.auto.evidence import Evidence
from botorch_ext.methods.auto.survey import thin
from botorch_ext.models import MultiScaleKernel, StochasticKrigingGP
from botorch_ext.search.cells import PARTS
from botorch_ext.search.run import Run

_MOST_CELLS = 500


def final_model(run: Run, evidence: Evidence) -> StochasticKrigingGP:
    """A model of the cells, or of those that tell the most if there are too many."""
    cells, space = evidence.cells, run.space
    cells = cells.take(thin(evidence.U, cells.size, _MOST_CELLS))
    cell, part = np.nonzero(cells.sizes)
    X, size = run.observations.X[cells.row[cell]], cells.sizes[cell, part]
    # Sites that are left in a block still share its streams, part for part.
    labels = np.where(cells.block[cell] < 0, -1, cells.block[cell] * PARTS + part)
    bounds = run.tensor(np.stack([space.lower, space.lower + space.width]))
    model = StochasticKrigingGP.from_summary(
        *map(
            run.tensor, (X, run.sign * cells.parts[cell, part], cells.variances[cell, part], size)
        ),
        covar_module=MultiScaleKernel(space.dim),
        input_transform=Normalize(space.dim, bounds=bounds),
        train_stream=labels[:, None],
    )
    model.estimate()
    return model.eval()
