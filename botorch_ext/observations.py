"""Simulation outputs, grouped by the site that they were drawn at."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from botorch_ext.checks import check_count
from botorch_ext.rounding import is_noise

_COLUMNS = _COUNT, _MEAN, _SPREAD, _FAILURES, _CUBES, _LOWEST, _HIGHEST = range(7)
NO_STREAM = -1
# A method's shared streams come in blocks: stream `i` of block `b` has the label `b * BLOCK + i`.
BLOCK = 2**32


def site_key(x: ArrayLike) -> bytes:
    """Identify a site by its exact coordinates, whatever their dtype or the sign of a zero."""
    return (np.asarray(x, dtype="<f8") + 0.0).tobytes()


class Observations:
    """Every replication so far, with running moments for each distinct site.

    Row `i` of `X`, `count`, `mean`, `variance` and `failures` describes one site; sites keep the
    order in which they were first added. `len` counts sites.

    Example:
        >>> observations = Observations(dim=2)
        >>> observations.add([0.5, 1.0], [3.1, 2.9])
        >>> observations.mean
        array([3.])
    """

    def __init__(self, dim: int) -> None:
        self.dim = check_count("dim", dim)
        self._X = np.empty((16, self.dim))
        self._moments = np.zeros((16, len(_COLUMNS)))
        self._values: list[list[float]] = []
        self._streams: dict[int, list[int]] = {}  # only for sites that have shared any
        self._index: dict[bytes, int] = {}
        self._replications = 0

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Observations: {self.replications} replications at {len(self)} sites>"

    def add(
        self, x: ArrayLike, values: ArrayLike, failures: int = 0, streams: ArrayLike | None = None
    ) -> None:
        """Record the outputs `values` at `x`, and `failures` replications that gave none.

        `streams` has a whole number for each output. Outputs with equal numbers, at any site,
        shared their random numbers, and one with a negative number shared them with no other.
        """
        point = read_point(x, self.dim)
        outputs = read_floats("values", values).reshape(-1)
        failures = check_count("failures", failures, minimum=0)
        if not np.isfinite(outputs).all():
            raise ValueError(
                f"`values` at x = {point.tolist()} hold NaN or infinity. Leave those "
                "replications out, and count them in `failures`."
            )
        labels = None if streams is None else read_floats("streams", streams).reshape(-1)
        if labels is not None and (len(labels) != len(outputs) or (labels % 1).any()):
            raise ValueError("`streams` must hold one whole number for each of `values`.")
        if not len(outputs) + failures:
            return
        site = self._site(point)
        row = self._moments[site]
        if len(outputs):
            _merge(row, outputs)
            if labels is not None and (labels >= 0).any():
                known = self._streams.setdefault(site, [])
                known += [NO_STREAM] * (len(self._values[site]) - len(known))
                known += labels.clip(NO_STREAM).astype(np.int64).tolist()
            self._values[site].extend(outputs.tolist())
        row[_FAILURES] += failures
        self._replications += len(outputs) + failures

    @property
    def replications(self) -> int:
        """The number of replications at all sites, failed ones included."""
        return self._replications

    @property
    def X(self) -> np.ndarray:
        """The `n x d` sites."""
        return self._X[: len(self)].copy()

    @property
    def count(self) -> np.ndarray:
        """The number of outputs at each site."""
        return self._moments[: len(self), _COUNT].astype(np.int64)

    @property
    def failures(self) -> np.ndarray:
        """The number of failed replications at each site."""
        return self._moments[: len(self), _FAILURES].astype(np.int64)

    @property
    def mean(self) -> np.ndarray:
        """The sample mean at each site; NaN where there is no output."""
        return np.where(self.count > 0, self._moments[: len(self), _MEAN], np.nan)

    @property
    def variance(self) -> np.ndarray:
        """The sample variance of one replication at each site; NaN below two outputs."""
        dof = self.count - 1
        return self._moments[: len(self), _SPREAD] / np.where(dof > 0, dof, np.nan)

    @property
    def noisy(self) -> np.ndarray:
        """Whether the outputs at each site differ by more than rounding."""
        return is_noise(np.sqrt(self.variance), self.mean)

    def shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each site's lowest and highest output, and its sum of cubed deviations from the mean."""
        lowest, highest, cubes = self._moments[: len(self), [_LOWEST, _HIGHEST, _CUBES]].T
        return lowest, highest, cubes

    def index(self, x: ArrayLike) -> int | None:
        """The row of the site `x`, or None if nothing was recorded there."""
        return self._index.get(site_key(x))

    def values(self, x: ArrayLike) -> np.ndarray:
        """The outputs at the site `x`, in the order in which they were added."""
        site = self.index(read_point(x, self.dim))
        return np.array([] if site is None else self._values[site])

    def streams(self, x: ArrayLike) -> np.ndarray:
        """The stream of each of `values(x)`, or -1 where it was shared with no other output."""
        site = self.index(read_point(x, self.dim))
        labels = np.full(0 if site is None else len(self._values[site]), NO_STREAM)
        known = [] if site is None else self._streams.get(site, [])
        labels[: len(known)] = known
        return labels

    def copy(self) -> "Observations":
        """An independent copy."""
        twin = copy.copy(self)
        twin._X, twin._moments = self._X.copy(), self._moments.copy()
        twin._values, twin._index = [list(v) for v in self._values], dict(self._index)
        twin._streams = {site: list(labels) for site, labels in self._streams.items()}
        return twin

    def attempts(self, x: ArrayLike) -> int:
        """The replications at the site `x`, failed ones included."""
        site = self.index(x)
        return 0 if site is None else int(self._moments[site, [_COUNT, _FAILURES]].sum())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_streams": {}, **state})
        if (stored := self._moments).shape[1] < len(_COLUMNS):  # by version 0.1.0
            self._moments = np.zeros((len(stored), len(_COLUMNS)))
            for row, values in zip(self._moments, self._values, strict=False):
                if values:
                    _merge(row, np.array(values))
            self._moments[:, : stored.shape[1]] = stored

    def _site(self, point: np.ndarray) -> int:
        site = self._index.setdefault(site_key(point), len(self))
        if site == len(self):
            if site == len(self._X):
                self._X = np.vstack([self._X, np.empty_like(self._X)])
                self._moments = np.vstack([self._moments, np.zeros_like(self._moments)])
            self._X[site] = point
            self._values.append([])
        return site


def _merge(row: np.ndarray, outputs: np.ndarray) -> None:
    """Add outputs to a site's moments (Chan, Golub and LeVeque, 1983; Pébay, 2008).

    Working from the first output keeps large offsets harmless, and the spread of equal outputs
    exactly zero. Beside a penalty near the largest float, the spread overflows to infinity.
    """
    before, added = row[_COUNT], len(outputs)
    share, lowest, highest = added / (before + added), outputs.min(), outputs.max()
    with np.errstate(over="ignore", invalid="ignore"):
        deviations = outputs - outputs[0]
        deviations -= (centre := (deviations / added).sum())
        step, spread = outputs[0] - row[_MEAN] + centre, deviations @ deviations
        row[_CUBES] += (deviations**3).sum()
        if before:
            between = before * share * step * step
            row[_CUBES] += step * (
                between * (1 - 2 * share) + 3 * (spread - share * (spread + row[_SPREAD]))
            )
            spread += between
            lowest, highest = min(lowest, row[_LOWEST]), max(highest, row[_HIGHEST])
        row[_SPREAD] += spread
    row[_MEAN] += share * step
    row[_COUNT], row[_LOWEST], row[_HIGHEST] = before + added, lowest, highest


def read_point(x: Any, dim: int) -> np.ndarray:
    """Return `x` as a vector of `dim` finite floats."""
    point = np.atleast_1d(read_floats("x", x))
    if point.shape != (dim,) or not np.isfinite(point).all():
        raise ValueError(f"`x` must be one point of {dim} finite coordinates, not {x!r}.")
    return point + 0.0


def read_floats(name: str, given: Any) -> np.ndarray:
    """Return `given` as an array of floats with at most one dimension longer than 1."""
    if np.ma.is_masked(given):
        raise ValueError(f"`{name}` holds masked entries, which are no numbers. Leave them out.")
    array = np.asarray(given.tolist() if hasattr(given, "detach") else given)
    if array.dtype.kind not in "biuf" or sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"`{name}` must be a flat sequence of real numbers, not {given!r}.")
    return array.astype(float)
