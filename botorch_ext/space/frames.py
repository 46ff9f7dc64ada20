"""Tables with one row a replication, as pandas holds them and as spreadsheets leave them."""

import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from botorch_ext.space.public import Space
from botorch_ext.space.variables import Categorical, Integer, label

OUTPUT, ERROR, STREAM = "output", "standard_error", "random_stream"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NOTHING = ("", "nan")


class Table(NamedTuple):
    """`n` replications: `n x d` sites, `n x k` outputs and errors, and streams. NaN is none."""

    X: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    streams: np.ndarray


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
    columns = {}
    for name, variable, numbers_ in zip(names, space.variables, table.X.T, strict=True):
        if isinstance(variable, Categorical):
            columns[name] = np.fromiter(variable.choices, dtype=object)[numbers_.astype(int)]
        else:
            is_whole = isinstance(variable, Integer) and not (numbers_ % 1).any()
            columns[name] = numbers_.astype(np.int64 if is_whole else float)
    columns |= zip(values, table.values.T, strict=True)
    columns |= {n: own for n, own in zip(errors, table.errors.T, strict=True) if (own >= 0).any()}
    if not np.isnan(table.streams).all():
        columns[stream] = np.nan_to_num(table.streams, nan=-1).astype(np.int64)
    return columns


def read_table(frame: Any, space: Space, outputs: Sequence[str]) -> Table:
    """The replications in a pandas frame. See `Observations.from_frame`."""
    if not hasattr(frame, "isna") or not hasattr(frame, "columns"):
        raise TypeError(f"`frame` must be a pandas DataFrame, not {type(frame).__name__}.")
    if len({*outputs}) < len(outputs) or not all(isinstance(name, str) for name in outputs):
        raise ValueError(f"`outputs` must be distinct names of columns, not {outputs}.")
    names, values, errors, stream = columns_of(space, outputs)
    if len(errors) == 1 and _plain(errors[0]) not in map(_plain, frame.columns):
        errors = columns_of(space, ())[2]  # a lone output's need not be named after it
    cells: Any = np.where(frame.isna().to_numpy(), None, frame.to_numpy(dtype=object))
    rows = frame.index.tolist()

    def column(name: str, is_needed: bool = True) -> list[Any]:
        exact = [j for j, own in enumerate(frame.columns) if own == name]
        found = exact or [j for j, own in enumerate(frame.columns) if _plain(own) == _plain(name)]
        found += [
            j
            for j, own in enumerate(frame.columns)
            if found and own == f"{name}.1" and own not in names
        ]
        if len(found) > 1 or (is_needed and not found):
            raise ValueError(
                f"`frame` needs one column named {name!r}, and has {len(found)} among "
                f"{[*frame.columns]}. Rename them, name the outputs in `outputs`, or check the "
                "separator and the header row with which the file was read."
            )
        return [_clean(cell) for cell in cells[:, found[0]]] if found else [None] * len(rows)

    given = {name: column(name) for name in (*names, *values)}
    kept = [i for i in range(len(rows)) if any(own[i] is not None for own in given.values())]
    given |= {name: column(name, is_needed=False) for name in (*errors, stream)}

    def read(name: str, variable: Any = None) -> np.ndarray:
        values = []
        for i in kept:
            try:
                values.append(_read_cell(given[name][i], variable))
            except ValueError as reason:
                raise ValueError(f"Column {name!r}, row {rows[i]!r}: {reason}") from None
        return np.array(values, dtype=float)

    X = np.column_stack([read(*pair) for pair in zip(names, space.variables, strict=True)])
    Y, sd = (np.column_stack([*map(read, own)]) for own in (values, errors))
    return Table(space.domain.tidy(X), Y, sd, read(stream))


def _plain(text: Any) -> str:
    """`text` without stray spaces, a byte-order mark or capitals, and with accents composed."""
    composed = unicodedata.normalize("NFC", str(text))
    return " ".join(composed.replace("\ufeff", " ").split()).casefold()


def _clean(cell: Any) -> Any:
    return None if isinstance(cell, str) and not _plain(cell) else cell


def _read_cell(cell: Any, variable: Any) -> float:
    """A variable's number, or with None that of a column which may be empty."""
    if isinstance(variable, Categorical):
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


def _read_choice(cell: Any, variable: Categorical) -> float:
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
