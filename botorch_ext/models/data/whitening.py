"""The input transform in whose coordinates a trust region is round."""

import math

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from botorch_ext.space.cube import CHOSEN, Cube

UNIFORM_SD = 12**-0.5  # of a variable that is spread evenly from 0 to 1


class Whitening(InputTransform, torch.nn.Module):
    """Maps a normal distribution to one with the mean and covariance of the unit cube.

    So kernels and priors that were made for the unit cube suit a region of any size and shape. A
    variable on a log scale is whitened on that scale, a fixed one is left out, and a categorical
    one gets a column for each choice. `TrustRegion.whitening()` makes one.

    Args:
        cube: The space.
        center: The distribution's mean, in the cube.
        shape: A square root of its covariance there.

    Attributes:
        axes: Takes whitened deviations to those along each variable, in its standard deviations.

    Example:
        >>> model = SingleTaskGP(train_X, train_Y, input_transform=TrustRegion(bounds).whitening())
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True
    variable: Tensor
    choice: Tensor
    is_log: Tensor
    center: Tensor
    matrix: Tensor
    axes: Tensor

    def __init__(self, cube: Cube, center: np.ndarray, shape: np.ndarray) -> None:
        super().__init__()
        self._is_plain = cube.is_plain
        buffers = {
            "variable": cube.variable,
            "choice": cube.choice,
            "is_log": cube.is_log,
            "center": cube.origin + cube.width * center,
            "matrix": UNIFORM_SD * np.linalg.inv(shape).T / cube.width[:, None],
            "axes": shape.T / np.linalg.norm(shape, axis=-1),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.tensor(values, device="cpu"))

    def transform(self, X: Tensor) -> Tensor:
        """The `... x n x k` coordinates of `... x n x d` points."""
        if not self._is_plain:
            X = X.index_select(-1, self.variable)
            X = X.where(self.is_log, 1.0).log().where(self.is_log, X)
            X = X.where(self.choice < 0, CHOSEN * (X.round() == self.choice).to(X))
        return (X - self.center) @ self.matrix + 0.5


def mahalanobis_radius(whitened: np.ndarray) -> np.ndarray:
    """How far whitened points are from the centre. About nine draws in ten are within 1."""
    return np.linalg.norm(whitened - 0.5, axis=-1) / UNIFORM_SD / unit_radius(whitened.shape[-1])


def unit_radius(d: int) -> float:
    """The length that about nine standard normal draws in ten stay within, in `d` dimensions."""
    return math.sqrt(d) + 1
