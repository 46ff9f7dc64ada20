"""How far the replications near a point bear out a model's noise there."""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ext.plots.canvas import Section, array

_BANDWIDTH = 0.07  # of the sites' weights, as a share of the length of the space's diagonal
_LONE, _STATED = 0.25, 50.0  # the degrees of freedom of an unrepeated site, and of a given variance


def noise_error(section: Section) -> np.ndarray:
    """On the section's grid, the likely error in the logarithm of the noise's standard deviation.

    It owes nothing to the model's smoothness, which is what draws a false trough. One part is the
    sampling error of the near sites' pooled variance, and the other is its distance from the model.
    """
    model, domain, (X, _, size, spread, known) = section.model, section.domain, section.all_sites
    modelled = array(model.noise_variance(model.rows.X.new_tensor(X)))[:, 0].clip(1e-300)
    is_learnt = np.isnan(known)
    dof = np.where(is_learnt, np.maximum(size - 1, _LONE), _STATED)
    seen = np.where(is_learnt & (size > 1), spread / modelled, dof)
    places, width = domain.embed(X), _BANDWIDTH * np.sqrt((domain.box[1] > domain.box[0]).sum())

    def error(points: Tensor) -> Tensor:
        squares = cdist(domain.embed(array(points[:, 0])), places, "sqeuclidean")
        weights = np.exp(-squares / (2 * width**2))
        near = weights @ dof + 1e-3
        misfit = np.log((weights @ seen + 1) / (near + 1)) / 2
        return torch.as_tensor(np.sqrt(1 / (2 * near) + misfit**2))

    return section.evaluate(error)
