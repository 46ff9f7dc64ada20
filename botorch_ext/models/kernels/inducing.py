"""Inducing points from contour bands: Meng (2017), section 3.2.4.2."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from botorch_ext.models.kernels.regions import k_means

BANDS = 5


def contour_lines(y: np.ndarray, bands: int) -> np.ndarray:
    """The levels that cut the range of `y` into `bands` equal parts."""
    return np.linspace(y.min(), y.max(), bands + 1)[1:-1]


def contour_clusters(
    X: np.ndarray, y: np.ndarray, region: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """Number the groups of sites that share a region and a band, with no other site between."""
    n, d = X.shape
    cell = region * (len(lines) + 1) + np.searchsorted(lines, y)
    tree, k = KDTree(X), min(n, 2 * d + 3, 9)
    a, b = np.repeat(np.arange(n), k), np.ravel(tree.query(X, k)[1])
    alike = (cell[a] == cell[b]) & (a != b)
    a, b = a[alike], b[alike]
    clear = cell[tree.query((X[a] + X[b]) / 2)[1]] == cell[a]
    links = coo_array((np.ones(clear.sum()), (a[clear], b[clear])), shape=(n, n))
    return connected_components(links, directed=False)[1]


def choose_inducing_points(
    X: np.ndarray, y: np.ndarray, region: np.ndarray, bands: int, most: int
) -> np.ndarray:
    """The clusters' centroids. Noise splinters the bands, so k-means merges them down to `most`."""
    cluster = contour_clusters(X, y, region, contour_lines(y, bands))
    totals = np.column_stack([np.bincount(cluster, weights=column) for column in X.T])
    centroids = np.unique(totals / np.bincount(cluster)[:, None], axis=0)
    return centroids if len(centroids) <= most else k_means(centroids, most)
