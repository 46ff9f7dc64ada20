"""Dividing the inputs into regions: Meng (2017), section 3.2.4.1."""

import math
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from scipy.spatial import KDTree
from threadpoolctl import ThreadpoolController
from torch import Tensor

from botorch_ext.models.data import input_scale

BLOCK_SIZE = 128  # sites in an average region, unless the number of regions is given
_LARGEST_BLOCK = 3 * BLOCK_SIZE
_MOST_SPLITS = 30
_RIVALS = 6  # the nearest regions, with which each has a border of largest margin
_SUPPORT = 48  # the sites on each side of a border that are offered to the SVM
_MANY = 256  # regions, beyond which they are found in two steps and looked up in a tree
_COARSE = 64  # cells of the first step
_NEAREST = 8  # centres that a tree offers, so that ties are broken as they are without it
_ENTRIES = 2**21  # of a points-by-regions matrix held at once


class SizedByState(Module):
    """A module that takes the shapes of a loaded state, since the data decide its own."""

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *args: Any) -> None:
        own = [*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)]
        for name, tensor in own:
            given = state.get(prefix + name)
            if given is not None and given.shape != tensor.shape:
                tensor.data = tensor.new_empty(given.shape)
                tensor.grad = None
        super()._load_from_state_dict(state, prefix, *args)


class Regions(SizedByState):
    """Cells around k-means centres, whose borders a linear SVM may move into the widest gap.

    A point belongs to its nearest centre, unless it is beyond that centre's border with a rival.
    It then belongs to the rival whose border it is furthest beyond.

    Args:
        X: The `n x d` sites.
        count: The number of regions. With None it follows from a block size.
        svm: Whether to move the borders. If not, the regions are Voronoi cells.
    """

    origin: Tensor
    width: Tensor
    centres: Tensor
    rivals: Tensor
    borders: Tensor

    def __init__(self, X: Tensor, count: int | None, svm: bool) -> None:
        super().__init__()
        self.register_buffer("origin", X.amin(0))
        self.register_buffer("width", input_scale(X))
        points = self.to_unit(X).cpu().numpy()
        centres = _balanced_centres(points) if count is None else k_means(points, count)
        centres = centres[np.lexsort(centres.T[::-1])]
        rivals, borders = _borders(points, centres, min(_RIVALS, len(centres) - 1) if svm else 0)
        self.register_buffer("centres", X.new_tensor(centres))
        self.register_buffer("rivals", torch.as_tensor(rivals, device=X.device))
        self.register_buffer("borders", X.new_tensor(borders))

    def __len__(self) -> int:
        return len(self.centres)

    def to_unit(self, X: Tensor) -> Tensor:
        """`X` in the coordinates in which distances are measured."""
        return (X - self.origin) / self.width

    def forward(self, X: Tensor) -> Tensor:
        """The region of each of the `n x d` points `X`."""
        points = self.to_unit(X)
        centres, borders = self.centres.to(points), self.borders.to(points)
        home = _nearest(points, centres)
        if not self.rivals.numel():
            return home
        planes, offset = borders[home], (points - centres[home]).unsqueeze(-2)
        beyond, rival = ((planes[..., :-1] * offset).sum(-1) + planes[..., -1]).max(-1)
        return torch.where(beyond > 0, self.rivals[home, rival], home)


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Euclidean distances that stay accurate within a tight cluster."""
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    if len(centres) <= _MANY or len(points) * len(centres) <= _ENTRIES:
        parts = points.split(max(1, _ENTRIES // len(centres)))
        return torch.cat([distances(part, centres).argmin(-1) for part in parts])
    near = KDTree(centres.cpu().numpy()).query(points.cpu().numpy(), _NEAREST)[1]
    near = torch.as_tensor(np.sort(near), device=points.device)
    return near.gather(-1, distances(points.unsqueeze(-2), centres[near]).argmin(-1))[:, 0]


def k_means(points: np.ndarray, count: int) -> np.ndarray:
    """`count` centres, the same on every call."""
    from sklearn.cluster import KMeans  # slow to import, and only this model needs it
    from sklearn.exceptions import ConvergenceWarning

    if count == 1:
        return points.mean(0, keepdims=True)
    # Threads would add up the centres in varying order, and a journal could not be replayed.
    with warnings.catch_warnings(), _openmp().limit(limits=1):
        # Sites that differ only by rounding leave a cluster empty, which does no harm.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return KMeans(count, n_init=1, max_iter=30, random_state=0).fit(points).cluster_centers_


@cache
def _openmp() -> ThreadpoolController:
    """Call this after importing scikit-learn, which brings its own runtime."""
    return ThreadpoolController().select(user_api="openmp")


def _balanced_centres(points: np.ndarray) -> np.ndarray:
    """k-means, with crowded cells split again: alone, it leaves a tight cluster in one piece."""
    count = math.ceil(len(points) / BLOCK_SIZE)
    centres = k_means(points, count if count <= _MANY else _COARSE)
    for _ in range(_MOST_SPLITS):
        labels = KDTree(centres).query(points)[1]
        sizes = np.bincount(labels, minlength=len(centres))
        crowded = np.flatnonzero(sizes > _LARGEST_BLOCK)
        if not len(crowded):
            break
        parts = [k_means(points[labels == k], sizes[k] // BLOCK_SIZE) for k in crowded]
        centres = np.vstack([centres[(sizes > 0) & (sizes <= _LARGEST_BLOCK)], *parts])
    return centres


def _borders(points: np.ndarray, centres: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each centre's `count` rivals, and the planes `[normal, offset]` that face them from it."""
    rivals = np.zeros((len(centres), count), dtype=np.int64)
    borders = np.zeros((len(centres), count, points.shape[1] + 1))
    if not count:
        return rivals, borders
    tree = KDTree(centres)
    labels = tree.query(points)[1]
    ends = np.bincount(labels, minlength=len(centres)).cumsum()
    members = np.split(points[labels.argsort(kind="stable")], ends[:-1])
    rivals[:] = tree.query(centres, count + 1)[1][:, 1:]
    planes: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
    for (k, j), rival in np.ndenumerate(rivals):
        a, b = sorted((k, int(rival)))
        if (a, b) not in planes:
            planes[a, b] = _widest_gap(members[a], members[b], centres[a], centres[b])
        normal, through = planes[a, b]
        borders[k, j] = np.append(normal, normal @ (centres[k] - through)) * (1 if k == a else -1)
    return rivals, borders


def _widest_gap(
    a: np.ndarray, b: np.ndarray, centre_a: np.ndarray, centre_b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The unit normal, towards `b`, and a point of the plane that best separates two clusters."""
    from sklearn.svm import SVC

    middle, axis = (centre_a + centre_b) / 2, centre_b - centre_a
    length = float(np.linalg.norm(axis)) or 1.0
    if not len(a) or not len(b) or not axis.any():
        return axis / length, middle
    # Only sites near the border can be support vectors, and the SVM's cost is quadratic.
    a, b = a[(-a @ axis).argsort()[:_SUPPORT]], b[(b @ axis).argsort()[:_SUPPORT]]
    side = np.repeat([0, 1], [len(a), len(b)])
    machine = SVC(kernel="linear", C=1e3, random_state=0)
    machine.fit((np.vstack([a, b]) - middle) / length, side)
    size = np.linalg.norm(machine.coef_)
    normal = machine.coef_[0] / size
    return normal, middle - normal * length * machine.intercept_[0] / size
