"""Simulation outputs, grouped by the site that they were drawn at."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from botorch_ext.checks import check_count, read_floats, read_point
from botorch_ext.estimate import Estimate
from botorch_ext.extras import needs
from botorch_ext.rounding import is_noise
from botorch_ext.space import Space, as_space
from botorch_ext.space.frames import Table, read_table, write_table

_COLUMNS = _COUNT, _MEAN, _SPREAD, _FAILURES, _CUBES, _LOWEST, _HIGHEST, _STATED = range(8)
NO_STREAM = -1
# A method's shared streams come in blocks: stream `i` of block `b` has the label `b * BLOCK + i`.
BLOCK = 2**32


def site_key(x: ArrayLike) -> bytes:
    """Identify a site by its exact coordinates, whatever their dtype or the sign of a zero."""
    return (np.asarray(x, dtype="<f8") + 0.0).tobytes()


class Observations:
    """Every replication so far, with running moments for each distinct site.

    Row `i` of `X`, `count`, `mean`, `variance` and `failures` describes one site; sites keep the
    order in which they were first added. `len` counts sites. `X` holds points as `Space.encode`
    gives them, and the methods take either those or the points themselves.

    Args:
        dim: The number of variables, or their `Space`.

    Example:
        >>> observations = Observations(dim=2)
        >>> observations.add([0.5, 1.0], [3.1, 2.9])
        >>> observations.mean
        array([3.])
    """

    def __init__(self, dim: int | Space) -> None:
        self.space = dim if isinstance(dim, Space) else None
        self.dim = dim.dim if isinstance(dim, Space) else check_count("dim", dim)
        self._X = np.empty((16, self.dim))
        self._moments = np.zeros((16, len(_COLUMNS)))
        self._values: list[list[float]] = []
        self._streams: dict[int, list[int]] = {}  # only for sites that have shared any
        self._errors: dict[int, list[float]] = {}  # only for sites that have had an `Estimate`
        self._index: dict[bytes, int] = {}
        self._replications = 0

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Observations: {self.replications} replications at {len(self)} sites>"

    def add(self, x: Any, values: Any, failures: int = 0, streams: ArrayLike | None = None) -> None:
        """Record the outputs `values` at `x`, and `failures` replications that gave none.

        An output is a number or an `Estimate`. `streams` has a whole number for each. Outputs with
        equal numbers, at any site, shared their random numbers, unless the number is negative.
        """
        point, (outputs, errors) = self._read(x), read_outputs(values)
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
            done = len(self._values[site])
            if labels is not None and (labels >= 0).any():
                shared = labels.clip(NO_STREAM).astype(np.int64).tolist()
                _extend(self._streams.setdefault(site, []), done, NO_STREAM, shared)
            if errors is not None:
                _extend(self._errors.setdefault(site, []), done, math.nan, errors.tolist())
            row[_STATED] += math.nan if errors is None else errors @ errors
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
        """Whether the outputs at each site differ by more than rounding, or say that they would."""
        return is_noise(np.sqrt(self.variance), self.mean) | (self.stated > 0)

    @property
    def stated(self) -> np.ndarray:
        """Each site's mean squared standard error, or NaN unless every output is an `Estimate`."""
        return self._moments[: len(self), _STATED] / np.where(self.count > 0, self.count, np.nan)

    def shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each site's lowest and highest output, and its sum of cubed deviations from the mean."""
        lowest, highest, cubes = self._moments[: len(self), [_LOWEST, _HIGHEST, _CUBES]].T
        return lowest, highest, cubes

    def index(self, x: Any) -> int | None:
        """The row of the site `x`, or None if nothing was recorded there."""
        return self._index.get(site_key(x if _is_numbers(x) else self._read(x)))

    def values(self, x: Any) -> np.ndarray:
        """The outputs at the site `x`, in the order in which they were added."""
        site = self.index(self._read(x))
        return np.array([] if site is None else self._values[site])

    def streams(self, x: Any) -> np.ndarray:
        """The stream of each of `values(x)`, or -1 where it was shared with no other output."""
        return self._beside(x, self._streams, NO_STREAM)

    def standard_errors(self, x: Any) -> np.ndarray:
        """That of each of `values(x)`, or NaN where it was no `Estimate`."""
        return self._beside(x, self._errors, math.nan)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each replication, which `from_frame` reads back whole.

        There is a column for each variable and one named "output", which is NaN for a failure. The
        columns "standard_error" and "random_stream" are there if any output has one.
        """
        with needs("pandas"):
            import pandas as pd

        parts = [np.empty((0, self.dim + 3))]
        for x, failures in zip(self.X, self.failures, strict=True):
            streams = np.where(self.streams(x) < 0, np.nan, self.streams(x))
            own = np.column_stack([self.values(x), self.standard_errors(x), streams])
            own = np.vstack([own, np.full((failures, 3), np.nan)])
            parts.append(np.hstack([np.tile(x, (len(own), 1)), own]))
        rows = np.vstack(parts)
        space = self.space or Space([(-math.inf, math.inf)] * self.dim)
        columns = write_table(Table(rows[:, :-3], *rows[:, -3:].T), space)
        return pd.DataFrame(
            {name: pd.Series(own, dtype=own.dtype) for name, own in columns.items()}
        )

    @classmethod
    def from_frame(
        cls, frame: Any, space: Any, outputs: Sequence[str] | None = None
    ) -> "Observations":
        """Read a pandas frame with a row for each replication. An empty output is a failure.

        Columns may come in any order, and others are passed over, as are empty rows. Stray spaces
        and the letter case of names and categories do not matter. Points may lie beyond the bounds.

        Args:
            frame: Has a column for each variable: by its name, or else "x0", "x1" and so on.
            space: The `Space`.
            outputs: A list with the name of the output's column, if that is not "output".
        """
        observations = cls(space := as_space(space))
        table = read_table(frame, space, outputs)
        for x, value, error, stream in zip(*table, strict=True):
            output = value if math.isnan(error) else Estimate(value, error)
            if math.isnan(value):
                observations.add(x, [], failures=1)
            else:
                observations.add(x, [output], streams=None if math.isnan(stream) else [stream])
        return observations

    def within(self, space: Space) -> "Observations":
        """A copy for a space whose variables have the same names, or else the same order."""
        own, twin = self.space, self.copy()
        if space.dim != self.dim or (
            own and own.names and space.names and {*own.names} != {*space.names}
        ):
            raise ValueError(
                f"`observations` are of {own or f'{self.dim} variables'}, which does not match "
                f"{space}. Go through `to_frame` and `from_frame` to rename, add or drop variables."
            )
        twin.space = space
        if own is not None and not (own.codec.is_plain and space.codec.is_plain):
            points = [own.decode(x) for x in self.X]
            points = [[*x.values()] if own.names and not space.names else x for x in points]
            points = [
                dict(zip(space.names, x, strict=True)) if space.names and not own.names else x
                for x in points
            ]
            twin._X[: len(self)] = np.reshape(
                [space.codec.encode(x, "observations") for x in points], (-1, self.dim)
            )
            twin._index = {site_key(x): site for site, x in enumerate(twin.X)}
        return twin

    def copy(self) -> "Observations":
        """An independent copy."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._X, twin._moments = self._X.copy(), self._moments.copy()
        twin._values, twin._index = [list(v) for v in self._values], dict(self._index)
        twin._streams = {site: list(labels) for site, labels in self._streams.items()}
        twin._errors = {site: list(errors) for site, errors in self._errors.items()}
        return twin

    def attempts(self, x: ArrayLike) -> int:
        """The replications at the site `x`, failed ones included."""
        site = self.index(x)
        return 0 if site is None else int(self._moments[site, [_COUNT, _FAILURES]].sum())

    def __getstate__(self) -> dict[str, Any]:
        # A rule may be a lambda, which would keep a result from being pickled.
        space = self.space and Space(self.space.codec.bounds)
        return {**vars(self), "space": space}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"space": None, "_streams": {}, "_errors": {}, **state})
        if (stored := self._moments).shape[1] < len(_COLUMNS):  # by version 0.1.0
            self._moments = np.zeros((len(stored), len(_COLUMNS)))
            for row, values in zip(self._moments, self._values, strict=False):
                if values:
                    _merge(row, np.array(values))
            self._moments[:, : stored.shape[1]] = stored
            self._moments[stored[:, _COUNT] > 0, _STATED] = math.nan

    def _read(self, x: Any) -> np.ndarray:
        is_encoded = self.space is None or self.space.codec.is_plain or _is_numbers(x)
        return read_point(x, self.dim) if self.space is None or is_encoded else self.space.encode(x)

    def _beside(self, x: Any, marks: dict[int, list[Any]], blank: Any) -> np.ndarray:
        site = self.index(self._read(x))
        found = np.full(0 if site is None else len(self._values[site]), blank)
        known = [] if site is None else marks.get(site, [])
        found[: len(known)] = known
        return found

    def _site(self, point: np.ndarray) -> int:
        site = self._index.setdefault(site_key(point), len(self))
        if site == len(self):
            if site == len(self._X):
                self._X = np.vstack([self._X, np.empty_like(self._X)])
                self._moments = np.vstack([self._moments, np.zeros_like(self._moments)])
            self._X[site] = point
            self._values.append([])
        return site


def read_outputs(values: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Some outputs as numbers, and their standard errors, with NaN for none, if any has one."""
    given = [values] if isinstance(values, Estimate) else values
    if not isinstance(given, list | tuple) or not any(isinstance(v, Estimate) for v in given):
        return read_floats("values", given).reshape(-1), None
    pairs = [
        (v.mean, v.standard_error) if isinstance(v, Estimate) else (v, math.nan) for v in given
    ]
    means, errors = (read_floats("values", [*column]) for column in zip(*pairs, strict=True))
    return means, errors


def _is_numbers(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.kind in "iuf"


def _extend(marks: list[Any], done: int, blank: Any, more: list[Any]) -> None:
    marks += [blank] * (done - len(marks)) + more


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
