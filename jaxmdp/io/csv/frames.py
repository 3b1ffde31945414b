"""Taking a table's columns from a DataFrame, whose header may lie among its first rows."""

import decimal
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxmdp.io.cells import Cells
from jaxmdp.io.csv.headings import HEADER_LINES, KEYS, Columns, Wanted


class Header(NamedTuple):
    """The row of a frame that is most like a header. The frame's own labels are row -1."""

    likeness: float
    row: int
    headings: list[str]


def find_header(frame: Any, wanted: Wanted) -> Header:
    """Look below any title."""
    headings = list(map(str, frame.columns))
    best = Header(wanted.likeness(headings), -1, headings)
    if best.likeness < 1:
        for row, cells in enumerate(frame.iloc[:HEADER_LINES].to_numpy(object)):
            headings = [cell if isinstance(cell, str) else "" for cell in cells]
            if (likeness := wanted.likeness(headings)) > best.likeness:
                best = Header(likeness, row, headings)
            if likeness == 1:
                break
    return best


def frame_columns(frame: Any, wanted: Wanted, name: str, format: str = "CSV") -> Columns:
    """The columns of a pandas DataFrame. Numbers stay numbers, and rows go by their labels."""
    labels = frame.index
    if any(level is not None and level not in frame.columns for level in labels.names):
        frame = frame.reset_index(allow_duplicates=True)

    def place(row: int) -> str:
        return f"{name}, row {labels[row]}"

    _, row, headings = find_header(frame, wanted)
    roles = wanted.roles(name if row < 0 else place(row), headings)
    rows = np.arange(row + 1, len(frame))
    cells = {
        role: Cells(_values(frame.iloc[row + 1 :, index], role), rows, place)
        for role, index in roles.items()
    }
    names = {role: headings[index].strip() for role, index in roles.items()}
    return Columns(name, cells, names, format=format)


def _values(series: Any, role: str) -> Any:
    if series.dtype.kind in "iuf" and not series.isna().any():
        return pa.array(series.to_numpy(np.float64 if series.dtype.kind == "f" else None))
    text: Callable[[Any], str] = str if role in (*KEYS, "outcome") else _without_mark
    present = series.notna().to_numpy()
    texts = [text(cell) if given else "" for cell, given in zip(series, present, strict=True)]
    return pa.array(texts, pa.large_string())


def _without_mark(cell: Any) -> str:
    """A number as 1234e-3, which the decimal marks of text cells beside it cannot affect."""
    if isinstance(cell, float | np.floating):
        cell = decimal.Decimal(repr(float(cell)))
    if not isinstance(cell, decimal.Decimal) or not cell.is_finite():
        return str(cell)
    sign, digits, exponent = cell.as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
