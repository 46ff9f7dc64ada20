"""Tables with one row a replication, as pandas holds them and as spreadsheets leave them."""

import math
import numbers
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from botorch_ext.checks import read_stream
from botorch_ext.space.public import Space
from botorch_ext.space.variables import Choice, Integer, label

OUTPUT, ERROR, STREAM = "output", "standard_error", "random_stream"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NOTHING = ("", "nan")
_READ_AS_EMPTY = {
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "-nan",
    "null",
    "none",
}  # by pandas
# The words of headers that may mean an optional column, and may as well mean something else.
_LIKE_ERROR = re.compile(r"\b(st(andar)?d? ?err\w*|s ?e ?m?)\b")
_LIKE_STREAM = re.compile(r"\b(random|rng)?(stream|seed)s?(id)?\b")


class Table(NamedTuple):
    """`n x d` sites, `n x k` outputs and errors with NaN for none, and streams with -1 for none."""

    X: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    streams: list[int]


def columns_of(space: Space, outputs: Sequence[str]) -> tuple[list[str], list[str], list[str], str]:
    """The names of the columns: the variables', the outputs', their errors' and the stream's."""
    taken: set[str] = set()

    def own(name: str) -> str:
        while name in taken or (name in (OUTPUT, ERROR, STREAM) and name in map(_plain, taken)):
            name += "_"
        taken.add(name)
        return name

    variables = space.names or [f"x{i}" for i in range(space.dim)]
    taken.update(variables)
    errors = [f"{name}_{ERROR}" for name in outputs] or [ERROR]
    return [*variables], [*map(own, outputs or [OUTPUT])], [*map(own, errors)], own(STREAM)


def write_table(table: Table, space: Space, outputs: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of a frame, by name. Errors and streams are there only if any is known."""
    names, values, errors, stream = columns_of(space, outputs)
    columns, active = {}, space.domain.is_active(table.X).T
    for name, variable, numbers_, own in zip(
        names, space.variables, table.X.T, active, strict=True
    ):
        if isinstance(variable, Choice):
            columns[name] = np.fromiter(variable.choices, dtype=object)[numbers_.astype(int)]
        else:
            is_whole = isinstance(variable, Integer) and not (numbers_ % 1).any()
            columns[name] = numbers_.astype(np.int64 if is_whole else float)
        if not own.all():
            columns[name] = np.where(own, columns[name], math.nan)
    columns |= zip(values, table.values.T, strict=True)
    columns |= {n: own for n, own in zip(errors, table.errors.T, strict=True) if (own >= 0).any()}
    if max(table.streams, default=-1) >= 0:
        columns[stream] = np.array(table.streams, dtype=np.int64)
    return columns


def read_table(frame: Any, space: Space, outputs: Sequence[str]) -> Table:
    """The replications in a pandas frame. See `Observations.from_frame`."""
    if not hasattr(frame, "isna") or not hasattr(frame, "columns"):
        raise TypeError(f"`frame` must be a pandas DataFrame, not {type(frame).__name__}.")
    if len({*outputs}) < len(outputs) or not all(isinstance(name, str) for name in outputs):
        raise ValueError(f"`outputs` must be distinct names of columns, not {outputs}.")
    names, values, errors, stream = columns_of(space, outputs)
    headers, needed = [*frame.columns], [*names, *values]
    if len(errors) == 1:  # a lone output's may be named after it or not
        spellings = [errors[0], columns_of(space, ())[2][0], f"{values[0]}_{ERROR}"]
        errors = [name for name in spellings if _matches(name, headers, needed)][:1] or errors
    known = [*needed, *errors, stream]
    place = {name: _place(name, headers, known, name in needed) for name in known}
    _check_alignment(frame, last_is_needed=len(headers) - 1 in map(place.get, needed))
    spare = [header for j, header in enumerate(headers) if j not in place.values()]
    _warn_of_lookalikes([name for name in errors if place[name] is None], spare, _LIKE_ERROR)
    _warn_of_lookalikes([stream] * (place[stream] is None), spare, _LIKE_STREAM)

    rows, is_empty = frame.index.tolist(), frame.isna().to_numpy()
    cells: Any = np.where(is_empty, None, frame.to_numpy(dtype=object))
    given = {
        name: [None] * len(rows) if j is None else [*map(_clean, cells[:, j])]
        for name, j in place.items()
    }
    kept = [i for i in range(len(rows)) if any(given[name][i] is not None for name in needed)]

    def read(
        name: str, read_cell: Callable[[Any], Any] = _read_cell, chosen: Sequence[int] = kept
    ) -> list[Any]:
        values = []
        for i in chosen:
            try:
                values.append(read_cell(given[name][i]))
            except ValueError as reason:
                raise ValueError(f"Column {name!r}, row {rows[i]!r}: {reason}") from None
        return values

    conditions = space.domain.conditions
    X = np.zeros((len(kept), space.dim)) + (0.0 if conditions is None else conditions.idle)
    for j in range(space.dim) if conditions is None else conditions.order:
        name, variable = names[j], space.variables[j]
        is_read = space.domain.is_active(X)[:, j]
        for k in np.flatnonzero(~is_read):
            is_read[k] = _plain(given[name][kept[k]]) not in _READ_AS_EMPTY
        chosen = [*compress(kept, is_read)]
        if isinstance(variable, Choice):
            _check_labels(name, frame.iloc[chosen, place[name]], variable)
        X[is_read, j] = read(name, partial(_read_cell, variable=variable), chosen)
    Y, sd = (np.array([*map(read, own)], dtype=float).T for own in (values, errors))
    return Table(space.domain.tidy(X), Y, sd, read(stream, _read_stream))


def _matches(name: str, headers: list[Any], known: Collection[str]) -> list[int]:
    """The columns that spell `name` most closely, of those that are not exactly another's."""
    free = [(j, own) for j, own in enumerate(headers) if own == name or own not in known]
    for form in (str, _plain, lambda text: _words(text).replace(" ", "")):
        if found := [j for j, own in free if form(own) == form(name)]:
            repeat = f"{headers[found[0]]}.1"  # as pandas renames a header that comes twice
            return found + [j for j, own in free if own == repeat]
    return []


def _place(name: str, headers: list[Any], known: Collection[str], is_needed: bool) -> int | None:
    found = _matches(name, headers, known)
    if len(found) > 1 or (is_needed and not found):
        raise ValueError(
            f"`frame` needs one column named {name!r}, and has {len(found)} among {headers}. "
            "Rename them, name the outputs in `outputs`, or check the separator and the header "
            "row with which the file was read."
        )
    return found[0] if found else None


def _warn_of_lookalikes(missing: list[str], spare: list[Any], like: re.Pattern[str]) -> None:
    if missing and (similar := [header for header in spare if like.search(_words(header))]):
        warnings.warn(
            f"The columns {similar} are passed over. If one is meant as "
            f"{' or '.join(map(repr, missing))}, give it that name. If not, drop them.",
            stacklevel=4,
        )


def _check_alignment(frame: Any, last_is_needed: bool) -> None:
    """Notice rows that ended in a separator, whose first cells pandas has taken for an index."""
    index = frame.index
    if not len(frame) or any(index.names) or frame.iloc[:, -1].notna().any():
        return
    is_counting = index.tolist() == [*range(len(frame))]
    text = (
        f"The last column, {frame.columns[-1]!r}, is empty. If the file's rows end in a separator "
        "and its header does not, pandas has shifted every column: read it with "
        "`index_col=False`. If the columns are right, "
    )
    if is_counting and last_is_needed:
        warnings.warn(text + "ignore this.", stacklevel=4)
    elif not is_counting:
        text += "pass `frame.reset_index(drop=True)`."
        if last_is_needed or index.dtype.kind == "f":
            raise ValueError(text)
        warnings.warn(text, stacklevel=4)  # a selection of rows looks the same


def _check_labels(name: str, column: Any, variable: Choice) -> None:
    """Refuse a cell that pandas may have made from the text of more than one choice."""
    texts = [str(label(choice)) for choice in variable.choices]
    is_parsed = column.dtype.kind in "biuf"
    for row, cell in column.items():
        is_guess = isinstance(cell, numbers.Real) and (is_parsed or math.isnan(cell))
        if is_guess and len(alike := [text for text in texts if _is_read_as(text, cell)]) > 1:
            raise ValueError(
                f"Column {name!r}, row {row!r}: pandas reads all of {alike} as {cell!r}. Read the "
                f"file with `dtype={{{name!r}: str}}` and `keep_default_na=False`."
            )


def _is_read_as(text: str, cell: Any) -> bool:
    if math.isnan(cell):
        return _plain(text) in _READ_AS_EMPTY
    if isinstance(cell, bool) or not _NUMBER.fullmatch(text.strip()):
        return _plain(text) == _plain(cell)
    return (Decimal if isinstance(cell, int) else float)(text) == cell


def _words(text: Any) -> str:
    """A header with spaces for whatever joins its words. A point or dash before a digit stays."""
    return " ".join(re.sub(r"_|[-.](?!\d)", " ", _plain(text)).split())


def _plain(text: Any) -> str:
    """`text` without stray spaces, a byte-order mark or capitals, and with accents composed."""
    composed = unicodedata.normalize("NFC", str(text))
    return " ".join(composed.replace("\ufeff", " ").split()).casefold()


def _clean(cell: Any) -> Any:
    return None if isinstance(cell, str) and not _plain(cell) else cell


def _read_stream(cell: Any) -> int:
    if isinstance(cell, str) and (digits := re.fullmatch(r"(\+?\d+)(\.0*)?", _plain(cell))):
        cell = int(digits[1])
    if isinstance(cell, numbers.Integral):
        return read_stream(cell)
    return -1 if math.isnan(number := _read_cell(cell)) else read_stream(number)


def _read_cell(cell: Any, variable: Any = None) -> float:
    """A variable's number, or with None that of a column which may be empty."""
    if isinstance(variable, Choice):
        return _read_choice(cell, variable)
    number = _read_number(cell)
    if number is None:
        raise ValueError(
            f"{cell!r} is text, and not a plain number. Correct it, or read the file with the "
            "right `decimal=` and `thousands=`."
        )
    if math.isinf(number) or (variable is not None and math.isnan(number)):
        raise ValueError("the cell is empty or infinite. Fill it in, or drop the row.")
    if isinstance(variable, Integer) and abs(number - round(number)) > 1e-9:
        raise ValueError(
            f"{cell!r} is not a whole number. Correct it, or make the variable `Real`."
        )
    return round(number) if isinstance(variable, Integer) else number


def _read_number(cell: Any) -> float | None:
    if cell is None or isinstance(cell, numbers.Real | np.bool_ | Decimal):
        return math.nan if cell is None else float(cell)
    text = _plain(cell).replace("−", "-")
    if text in (*_NOTHING, "true", "false"):
        return {"true": 1.0, "false": 0.0}.get(text, math.nan)
    return float(text) if isinstance(cell, str) and _NUMBER.fullmatch(text) else None


def _read_choice(cell: Any, variable: Choice) -> float:
    if (index := variable.index(cell)) is not None:
        return index
    labels, number = [label(choice) for choice in variable.choices], _read_number(cell)
    alike = [i for i, own in enumerate(labels) if str(own).strip() == str(cell).strip()]
    alike = alike or [i for i, own in enumerate(labels) if _plain(own) == _plain(cell)]
    alike = alike or [
        i for i, own in enumerate(labels) if number is not None and _read_number(own) == number
    ]
    if len(alike) == 1:
        return alike[0]
    problem = "could be any of" if alike else "is none of"
    raise ValueError(
        f"{'the empty cell' if cell is None else repr(cell)} {problem} "
        f"{[variable.choices[i] for i in alike or range(len(labels))]}. Correct or drop the row."
        + (
            " pandas reads 'NA' and its like as empty unless `keep_default_na=False`."
            * (cell is None)
        )
    )
