"""Simulation outputs, grouped by the site that they were drawn at."""

import math
import warnings
from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from botorch_ext.checks import check_choice, check_count, read_point, read_stream
from botorch_ext.derived import derive
from botorch_ext.estimate import Estimate
from botorch_ext.extras import needs
from botorch_ext.objectives.statistics import Statistic, read_aim
from botorch_ext.outputs import STATED, Column, Numbers, as_values, extend, mismatch, read_outputs
from botorch_ext.rounding import is_noise
from botorch_ext.space import Space, as_space
from botorch_ext.space.frames import Table, read_table, write_table
from botorch_ext.space.pickling import pack_rule, unpack_rule
from botorch_ext.summary import (
    COUNT,
    CUBES,
    HIGHEST,
    LOWEST,
    MEAN,
    MOST_ROWS,
    SPREAD,
    Parts,
    Summary,
)

NO_STREAM = -1
# A method's shared streams come in blocks: stream `i` of block `b` has the label `b * BLOCK + i`.
BLOCK = 2**32


def site_key(x: ArrayLike) -> bytes:
    """Identify a site by its exact coordinates, whatever their dtype or the sign of a zero."""
    return (np.asarray(x, dtype="<f8") + 0.0).tobytes()


def read_streams(streams: Any, count: int) -> list[int]:
    """The exact labels of the streams of `count` replications."""
    streams = streams.detach().cpu().numpy() if hasattr(streams, "detach") else streams
    # NumPy would make floats of a list whose integers fit no one type.
    labels = np.asarray(streams, dtype=None if hasattr(streams, "dtype") else object).reshape(-1)
    if len(labels) != count or np.ma.is_masked(streams):
        raise ValueError("`streams` must hold one whole number for each of `values`.")
    if {*map(type, whole := labels.tolist())} == {int} and -1 <= min(whole) <= max(whole) < 2**63:
        return whole
    try:
        return [read_stream(one.item() if hasattr(one, "detach") else one) for one in labels]
    except ValueError as reason:
        raise ValueError(f"In `streams`, {reason}") from None


class _Store:
    """What the views of all outputs share. Its arrays have spare rows."""

    def __init__(self, dim: int) -> None:
        self.X, self.failures = np.empty((16, dim)), np.zeros(16, dtype=np.int64)
        self.index: dict[bytes, int] = {}
        self.streams: dict[int, array[int]] = {}  # only for sites that have shared any
        self.columns: dict[str | None, Column] = {None: Column()}
        self.replications = 0
        self.merged: dict[int, int] = {}  # by site, the replications in summaries less their number
        # The columns that statistics have made, each with the sites that have changed since.
        self.derived: dict[tuple[Any, ...], tuple[Column, set[int]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "derived": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"merged": {}, "derived": {}} | state)  # release 0.2.0 had neither

    def site(self, point: np.ndarray) -> int:
        """The row of `point`, which is added if it is new."""
        key = site_key(point)
        if key not in self.index:
            site = self.index[key] = len(self.index)
            if site == len(self.X):
                self.X = np.vstack([self.X, np.empty_like(self.X)])
                self.failures = np.pad(self.failures, (0, site))
            self.X[site] = point
            for column in (*self.columns.values(), *(own for own, _ in self.derived.values())):
                column.add_site()
        return self.index[key]

    @property
    def has_output(self) -> bool:
        return self.replications > self.failures.sum()

    @property
    def first(self) -> Column:
        """Any column will do to count a site's replications that did not fail."""
        return next(iter(self.columns.values()))

    def extend(self, site: int, outputs: Mapping[str | None, Numbers], count: int) -> None:
        """Add `count` entries to every column, whether they have that output or not."""
        if self.columns.keys() != outputs.keys() and not self.has_output:
            self.columns = {name: Column([0] * len(self.index)) for name in outputs}
        if None in outputs or None in self.columns:  # a lone output needs no name
            outputs = dict(zip(self.columns, outputs.values(), strict=True))
        for name in outputs:
            if name not in self.columns:
                self.columns[name] = Column([*map(len, self.first.values)])
        for name, column in self.columns.items():
            column.add(site, outputs.get(name) or Numbers(np.full(count, math.nan), None))
        for _, changed in self.derived.values():
            changed.add(site)
        sizes = {i: one.size for own in outputs.values() for i, one in own.summaries.items()}
        if merged := sum(sizes.values()) - len(sizes):
            self.merged[site] = self.merged.get(site, 0) + merged
        self.replications += count + merged

    def numbers(self, site: int | None) -> dict[str | None, Numbers]:
        """Each output of the replications at a `site` that did not fail, or NaN for none."""
        if site is None:
            return dict.fromkeys(self.columns, Numbers(np.zeros(0), np.zeros(0)))
        found = {}
        for name, column in self.columns.items():
            values, known = np.array(column.values[site]), column.errors.get(site, ())
            errors = np.r_[known, np.full(len(values) - len(known), math.nan)]
            found[name] = Numbers(values, errors, column.summaries.get(site, {}))
        return found

    def column(self, shown: Statistic | str | None, needs: tuple[Statistic, ...]) -> Column:
        """That of an output, or else one that `derive` makes, brought up to date."""
        if not needs and not isinstance(shown, Statistic):
            return self.columns.get(shown) or self.first
        key = (getattr(shown, "key", shown), *(one.key for one in needs))
        if key not in self.derived:
            self.derived[key] = Column([0] * len(self.index)), {*self.index.values()}
        column, changed = self.derived[key]
        for site in sorted(changed):
            column.clear(site)
            column.add(site, derive(shown, needs, self.numbers(site)))
            changed.remove(site)
        return column

    def copy(self) -> "_Store":
        twin = _Store(0)
        twin.X, twin.failures, twin.index = self.X.copy(), self.failures.copy(), dict(self.index)
        twin.streams = {site: labels[:] for site, labels in self.streams.items()}
        twin.columns = {name: column.copy() for name, column in self.columns.items()}
        twin.replications, twin.merged = self.replications, dict(self.merged)
        return twin


class Observations:
    """Every replication so far, with running moments for each distinct site.

    Row `i` of `X`, `count`, `mean`, `variance` and `failures` describes one site; sites keep the
    order in which they were first added. `len` counts sites. `X` holds points as `Space.encode`
    gives them, and the methods take either those or the points themselves. Of several outputs, the
    moments and values are those of the run's objective, or else of the first; `of` gives another's.

    A large vectorised run keeps summaries in place of most replications. The moments are still
    exact, but `values`, `streams`, `standard_errors` and `to_frame` then raise a `ValueError`.

    Args:
        dim: The number of variables, or their `Space`.

    Example:
        >>> observations = Observations(dim=2)
        >>> observations.add([0.5, 1.0], [3.1, 2.9])
        >>> observations.mean
        array([3.])
    """

    _needs: tuple[Statistic, ...] = ()

    def __init__(self, dim: int | Space) -> None:
        self.space = dim if isinstance(dim, Space) else None
        self.dim = dim.dim if isinstance(dim, Space) else check_count("dim", dim)
        self._store = _Store(self.dim)
        self._shown: Statistic | str | None = None

    def __len__(self) -> int:
        return len(self._store.index)

    def __repr__(self) -> str:
        return f"<Observations: {self.replications} replications at {len(self)} sites>"

    def add(self, x: Any, values: Any, failures: int = 0, streams: ArrayLike | None = None) -> None:
        """Record some replications at one point.

        Args:
            x: The point.
            values: Their outputs. Each is a number or an `Estimate`, or a mapping from names to
                those, in which some names may be missing, None or NaN.
            failures: The further replications that gave none.
            streams: A whole number for each of `values`. Those with equal numbers, at any site,
                shared their random numbers, unless the number is negative.

        Example:
            >>> observations = Observations(dim=1)
            >>> observations.add([0.5], {"cost": [3.1, 2.9], "wait": [1.0, 4.0]}, failures=1)
            >>> observations.replications
            3
        """
        point, outputs, store = self._read(x), read_outputs(values), self._store
        failures = check_count("failures", failures, minimum=0)
        count = self._check(point, outputs)
        labels = [] if streams is None else read_streams(streams, count)
        if not count + failures:
            return
        site = store.site(point)
        if max(labels, default=NO_STREAM) >= 0:
            own, done = store.streams.setdefault(site, array("q")), store.first.values[site]
            extend(own, len(done), NO_STREAM, labels)
        if count:
            store.extend(site, outputs, count)
        store.failures[site] += failures
        store.replications += failures

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names. There are none if the replications gave plain numbers."""
        return tuple(name for name in self._store.columns if name is not None)

    def of(self, output: str | Statistic | None) -> "Observations":
        """The same replications, not a copy, with the moments and values of the named `output`.

        Its `count`, `values` and `streams` leave out the replications that did not return it. Of a
        statistic, `mean` is each site's estimate and `variance / count` the variance of that, and
        the values are pseudo-observations. A site that is too thin for it has a `count` of 0.

        Args:
            output: An output's name, or a statistic.

        Returns:
            A view, which follows any replications that are added later.

        Example:
            >>> observations = Observations(dim=1)
            >>> observations.add([0.5], {"cost": [3.1, 2.9], "wait": [1.0, 4.0]})
            >>> observations.of("wait").mean
            array([2.5])
        """
        output, twin = read_aim(output, 0), self._with(self._store)
        for name in output.outputs if isinstance(output, Statistic) else [output]:
            if self._store.has_output and (name is not None or len(self.outputs) > 1):
                check_choice("output", name, self.outputs)
        twin._shown = output
        return twin

    def needing(self, statistics: Sequence[Statistic]) -> "Observations":
        """The same view, in which only the sites that can estimate all of `statistics` count."""
        twin = self._with(self._store)
        twin._needs = tuple(statistics)
        return twin

    @property
    def plain(self) -> "Observations":
        """The view of what the simulator returned: of a statistic, its first output."""
        if not self._needs and not isinstance(self._shown, Statistic):
            return self
        twin = self.needing(())
        twin._shown = self._shown.outputs[0] if isinstance(self._shown, Statistic) else self._shown
        return twin

    @property
    def replications(self) -> int:
        """The number of replications at all sites, failed ones included."""
        return self._store.replications

    @property
    def X(self) -> np.ndarray:
        """The `n x d` sites."""
        return self._store.X[: len(self)].copy()

    @property
    def count(self) -> np.ndarray:
        """The number of outputs at each site."""
        return self._moments[COUNT].astype(np.int64)

    @property
    def failures(self) -> np.ndarray:
        """The number of failed replications at each site."""
        return self._store.failures[: len(self)].copy()

    @property
    def mean(self) -> np.ndarray:
        """The sample mean at each site; NaN where there is no output."""
        return np.where(self.count > 0, self._moments[MEAN], np.nan)

    @property
    def variance(self) -> np.ndarray:
        """The sample variance of one replication at each site; NaN below two outputs."""
        dof = self.count - 1
        return self._moments[SPREAD] / np.where(dof > 0, dof, np.nan)

    @property
    def noisy(self) -> np.ndarray:
        """Whether the outputs at each site differ by more than rounding, or say that they would."""
        return is_noise(np.sqrt(self.variance), self.mean) | (self.stated > 0)

    @property
    def stated(self) -> np.ndarray:
        """Each site's mean squared standard error, or NaN unless every output is an `Estimate`."""
        return self._moments[STATED] / np.where(self.count > 0, self.count, np.nan)

    def shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each site's lowest and highest output, and its sum of cubed deviations from the mean."""
        lowest, highest, cubes = self._moments[[LOWEST, HIGHEST, CUBES]]
        return lowest, highest, cubes

    def index(self, x: Any) -> int | None:
        """The row of the site `x`, or None if nothing was recorded there."""
        return self._store.index.get(site_key(x if _is_numbers(x) else self._read(x)))

    def rows(self, X: Any) -> np.ndarray:
        """The `index` of each of several sites, with -1 for None."""
        return np.array([-1 if (row := self.index(x)) is None else row for x in X], dtype=int)

    def values(self, x: Any) -> np.ndarray:
        """The outputs at the site `x`, in the order in which they were added."""
        self._require_rows(x)
        return self.entries(x)[0]

    def streams(self, x: Any) -> np.ndarray:
        """The stream of each of `values(x)`, or -1 where it was shared with no other output."""
        self._require_rows(x)
        return self.entries(x)[1]

    def standard_errors(self, x: Any) -> np.ndarray:
        """That of each of `values(x)`, or NaN where it was no `Estimate`."""
        self._require_rows(x)
        return self._beside(x, self._column.errors, math.nan)[self._has_it(x)]

    def entries(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The `values` and `streams` at `x`, with a mean and a first stream for each summary."""
        values = self._padded(x, self._column)
        has_it = ~np.isnan(values)
        return values[has_it], self._beside(x, self._store.streams, NO_STREAM)[has_it]

    def parts(self, x: Any, after: int = 0) -> Parts:
        """The outputs at `x` beyond the first so many, whether they are summarised or not."""
        values, streams = self.entries(x)
        parts = Parts.of(values, self._summaries(x), streams)
        return parts[parts.size.cumsum() > after] if after else parts

    def sample(self, x: Any, after: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The `values` and `streams` at `x` beyond the first so many, or stand-ins for them.

        Each summary gives up to 1,000 numbers that are spread as its outputs were. They show the
        shape of the noise, but are no replications, and cannot be paired between sites.

        Args:
            x: The site.
            after: How many of its first replications to leave out.

        Returns:
            The outputs, and the stream of each.
        """
        values, streams = self.entries(x)
        if not (summaries := self._summaries(x)):
            return values[after:], streams[after:]
        found = [(values[:0], streams[:0])]
        for i in np.unique(self.parts(x, after).entry).tolist():
            own = summaries[i].sample(MOST_ROWS) if i in summaries else values[[i]]
            found.append((own, streams[i] + np.arange(len(own)) * (streams[i] >= 0)))
        values, streams = map(np.concatenate, zip(*found, strict=True))
        return values, streams

    def returned(self, x: Any) -> list[Any]:
        """What each replication at `x` returned, or a summary of many, as `add` takes them."""
        return as_values(self._numbers(x))

    def returned_streams(self, x: Any) -> list[int]:
        """The stream of each of `returned(x)`."""
        return self._beside(x, self._store.streams, NO_STREAM).tolist()

    def attempts(self, x: ArrayLike) -> int:
        """The replications at the site `x`, failed ones included."""
        site, store = self.index(x), self._store
        if site is None:
            return 0
        return len(store.first.values[site]) + store.merged.get(site, 0) + int(store.failures[site])

    def to_frame(self) -> Any:
        """A pandas frame with a row for each replication, which `from_frame` reads back whole.

        Returns:
            A column for each variable and each output, which is NaN where there is none. An output
            with no name is "output". Standard errors and "random_stream" are there if known. An
            inactive variable's cell is missing.

        Example:
            >>> observations = Observations(dim=1)
            >>> observations.add([0.5], [3.1, 2.9])
            >>> observations.to_frame()["output"].tolist()
            [3.1, 2.9]
        """
        with needs("pandas"):
            import pandas as pd

        k = len(self._store.columns)
        parts, streams = [np.empty((0, self.dim + 2 * k))], []
        for x, failures in zip(self.X, self.failures, strict=True):
            self._require_rows(x)
            streams += self.returned_streams(x) + [NO_STREAM] * failures
            values, errors, _ = zip(*self._numbers(x).values(), strict=True)
            own = np.vstack(
                [np.column_stack([*values, *errors]), np.full((failures, 2 * k), np.nan)]
            )
            parts.append(np.hstack([np.tile(x, (len(own), 1)), own]))
        X, values, errors = np.hsplit(np.vstack(parts), [self.dim, self.dim + k])
        space = self.space or Space([(-math.inf, math.inf)] * self.dim)
        columns = write_table(Table(X, values, errors, streams), space, self.outputs)
        return pd.DataFrame(
            {name: pd.Series(own, dtype=own.dtype) for name, own in columns.items()}
        )

    @classmethod
    def from_frame(
        cls, frame: Any, space: Any, outputs: Sequence[str] | None = None
    ) -> "Observations":
        """Read a pandas frame with a row for each replication. A row with no output is a failure.

        Columns may come in any order, and others are passed over, as are empty rows. Stray spaces
        and letter case do not matter, nor does what joins the words of a header. Points may lie
        beyond the bounds.

        Args:
            frame: Has a column for each variable: by its name, or else "x0", "x1" and so on.
            space: The `Space`.
            outputs: The outputs' names, which are those of their columns. By default there is one
                output with no name, in the column "output".

        Returns:
            The replications, grouped by site.

        Example:
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"stock": [5, 5, 8], "cost": [3.0, 4.0, 2.0]})
            >>> Observations.from_frame(frame, {"stock": (0, 10)}, ["cost"]).mean
            array([3.5, 2. ])
        """
        observations = cls((space := as_space(space)).dim)
        names = [outputs] if isinstance(outputs, str) else [*(() if outputs is None else outputs)]
        keys: list[str | None] = [*names] or [None]
        table = read_table(frame, space, names)
        observations._store.columns = {key: Column() for key in keys}  # even if no row has any
        for x, values, errors, stream in zip(*table, strict=True):
            if np.isnan(values).all():
                observations.add(x, [], failures=1)
                continue
            own = [
                value if math.isnan(value + error) else Estimate(value, error)
                for value, error in zip(values.tolist(), errors.tolist(), strict=True)
            ]
            returned = dict(zip(names, own, strict=True)) if names else own
            observations.add(x, returned, streams=[stream])
        return observations.within(space)

    def within(self, space: Space) -> "Observations":
        """A copy for a space whose variables have the same names, or else the same order.

        Sites that differ only in variables that are inactive there become one.

        Args:
            space: The other space.

        Returns:
            The same replications, with their points as `space` encodes them.
        """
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
            rows = [space.codec.encode(x, "observations", keeps_inactive=True) for x in points]
            twin._store.X[: len(self)] = np.reshape(rows, (-1, self.dim))
            twin._store.index = {site_key(x): site for site, x in enumerate(twin.X)}
        return twin if space.domain.conditions is None else self._merged(twin._store.X, space)

    def copy(self) -> "Observations":
        """An independent copy."""
        return self._with(self._store.copy())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Observations":
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        if self.space is None or self.space.feasible is None:
            return vars(self)
        bare = Space(self.space.codec.bounds, constraints=self.space.constraints)
        bare.codec = self.space.codec
        return {**vars(self), "space": bare, "rule": pack_rule(self.space.feasible)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_store" in state:
            vars(self).update(state)
            if packed := vars(self).pop("rule", None):
                bare, rule = state["space"], unpack_rule(packed)
                self.space = Space(bare.codec.bounds, feasible=rule, constraints=bare.constraints)
                self.space.codec = bare.codec
            return
        # Version 0.1.0 stored each site's count, mean, spread and failures.
        vars(self).update(vars(Observations(state["dim"])))
        for x, values, row in zip(state["_X"], state["_values"], state["_moments"], strict=False):
            self.add(x, values, int(row[3]))
            self._column.moments[len(self) - 1, [MEAN, SPREAD]] = row[1:3]

    @property
    def _column(self) -> Column:
        return self._store.column(self._shown, self._needs)

    @property
    def _moments(self) -> np.ndarray:
        return self._column.moments[: len(self)].T

    def _with(self, store: _Store) -> "Observations":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _store=store)
        return twin

    def _merged(self, X: np.ndarray, space: Space) -> "Observations":
        """A copy whose sites are the rows of `X`, without the values of inactive variables."""
        X, twin = X[: len(self)], self._with(_Store(self.dim))
        twin.space, sites = space, space.domain.canonical(X)
        twin._store.columns = {name: Column() for name in self._store.columns}
        if names := np.array(space.names)[(sites != X).any(0)].tolist():
            warnings.warn(
                f"The observations have values of {names} where `when` makes them inactive. Those "
                "values are passed over. If they did affect the outputs, correct `when`.",
                stacklevel=3,
            )
        for x, site, failures in zip(self.X, sites, self.failures.tolist(), strict=True):
            # On one stream, the sites that are merged have run the very same replication.
            seen = {*twin.returned_streams(site)} - {NO_STREAM}
            values, streams = self.returned(x), self.returned_streams(x)
            new = [i for i, label in enumerate(streams) if label not in seen]
            twin.add(site, [values[i] for i in new], failures, [streams[i] for i in new])
        return twin

    def _padded(self, x: Any, column: Column) -> np.ndarray:
        """An output of each replication at `x` that did not fail, or NaN if it lacks that one."""
        site = self.index(self._read(x))
        return np.array([] if site is None else column.values[site])

    def _has_it(self, x: Any) -> np.ndarray:
        return ~np.isnan(self._padded(x, self._column))

    def _numbers(self, x: Any) -> dict[str | None, Numbers]:
        return self._store.numbers(self.index(self._read(x)))

    def _summaries(self, x: Any) -> dict[int, Summary]:
        """Those at `x`, by their position among its `entries`."""
        if not self._column.summaries or (site := self.index(self._read(x))) is None:
            return {}
        position = self._has_it(x).cumsum() - 1
        return {int(position[i]): one for i, one in self._column.summaries.get(site, {}).items()}

    def _require_rows(self, x: Any) -> None:
        if self._store.merged and self.index(self._read(x)) in self._store.merged:
            raise ValueError(
                f"The replications at x = {self._place(self._read(x))} were too many to keep one "
                "by one. `count`, `mean` and `variance` are exact for each row of `X`, and "
                "`sample(x)` shows how the outputs are spread."
            )

    def _check(self, point: np.ndarray, outputs: Mapping[str | None, Numbers]) -> int:
        """The number of entries in `outputs`, if they can be added."""
        is_empty = np.isnan([own.values for own in outputs.values()]).all(0)
        for name, (values, *_) in outputs.items():
            if is_empty.any() or np.isinf(values).any():
                raise ValueError(
                    f"`values` at x = {self._place(point)} hold NaN or infinity"
                    f"{'' if name is None else f' in the output {name!r}'}. Leave those "
                    "replications out, and count them in `failures`."
                )
        names = [name for name in outputs if name is not None]
        reason = None if names and self.outputs else mismatch(names, self.outputs)
        if len(values) and reason and self._store.has_output:
            raise ValueError(f"`values` {reason}. Name the outputs of every replication.")
        return len(values)

    def _read(self, x: Any) -> np.ndarray:
        if self.space is None or self.space.codec.is_plain:
            return read_point(x, self.dim)
        if _is_numbers(x):
            return self.space.domain.canonical(read_point(x, self.dim))
        return self.space.encode(x)

    def _place(self, point: np.ndarray) -> Any:
        return point.tolist() if self.space is None else self.space.codec.to_json(point)

    def _beside(self, x: Any, marks: Mapping[int, Sequence[Any]], blank: Any) -> np.ndarray:
        site = self.index(self._read(x))
        found = np.full(0 if site is None else len(self._store.first.values[site]), blank)
        known = [] if site is None else marks.get(site, [])
        found[: len(known)] = known
        return found


def _is_numbers(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.kind in "iuf"
