"""Numbers as spreadsheets write them: decimal commas, grouped digits, percentages, currency."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp.io.cells import Cells

_GROUPED = r"^[+-]?[1-9]\d{{0,2}}({separator}\d{{2,3}})*{separator}\d{{3}}({mark}\d*)?%?$"
_POINT_GROUPS = _GROUPED.format(separator=r"\.", mark=",")
_COMMA_GROUPS = _GROUPED.format(separator=",", mark=r"\.")
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}%?$"


def spreadsheet_numbers(
    columns: dict[str, Cells], decimal: str | None, semicolons: bool
) -> dict[str, np.ndarray]:
    """Convert columns together, since any of them may show which mark is the decimal one.

    1,234 and 1.234 can each be read in two ways. They follow `decimal`, or else the mark that
    the other numbers use. Failing that, 1.234 has a decimal point unless the file has
    semicolons, and otherwise they are refused.
    """
    if decimal == "." or (decimal is None and not semicolons):
        plain = {role: cells.attempt(np.float64) for role, cells in columns.items()}
        if all(values is not None for values in plain.values()):
            return plain  # type: ignore[return-value]
    typed = {
        role: cells.convert(np.float64, f"the {role} {{}} is too large")
        for role, cells in columns.items()
        if not pa.types.is_large_string(cells.text.type)
    }
    written = {role: cells.distinct() for role, cells in columns.items() if role not in typed}
    tidy = {role: _tidy(cells) for role, (cells, _) in written.items()}
    marks = {decimal} if decimal else set().union(*map(_decimal_marks, tidy.values()))
    for role, (cells, codes) in written.items():
        typed[role] = _convert(role, tidy[role], cells, marks, semicolons)[codes]
    return typed


def _tidy(cells: Cells) -> Cells:
    """Without currency signs and spaces between groups of digits, and with a plain minus."""
    if cells.matches(r"^[-+\d.,e]*\d$").all():
        return cells
    cells = cells.sub(r"^'|^=\"(.*)\"$", r"\1").sub("[\u2212\u2013]", "-")
    cells = cells.sub(r"[\s\pZ]*\p{Sc}[\s\pZ]*", "").sub(r"[\s\pZ]+%$", "%")
    cells = cells.sub(r"^\(([\d.,\s\pZ]+)\)$", r"-\1").sub(r"^([\d.,]+)-$", r"-\1")
    grouped = cells.matches("^[+-]?\\d{1,3}([\\pZ'\u2019]\\d{3})+([.,]\\d*)?$")
    joined = cells.sub("[\\pZ'\u2019]", "").text
    return cells.apply(lambda text: pc.if_else(grouped, joined, text))


def _clear_commas(cells: Cells) -> np.ndarray:
    """Which cells have a decimal comma, or points between groups, and cannot be read otherwise."""
    comma = cells.matches(r"^[+-]?\d*,\d+([eE][+-]?\d+)?%?$") | cells.matches(_POINT_GROUPS)
    return comma & ~cells.matches(_EITHER)


def _decimal_marks(cells: Cells) -> set[str]:
    point = cells.matches(r"^[+-]?\d*\.\d+([eE][+-]?\d+)?%?$") | cells.matches(_COMMA_GROUPS)
    found = {",": _clear_commas(cells), ".": point & ~cells.matches(_EITHER)}
    return {mark for mark, where in found.items() if where.any()}


def _convert(
    role: str, cells: Cells, written: Cells, marks: set[str], semicolons: bool
) -> np.ndarray:
    either = cells.matches(_EITHER)
    if len(marks) != 1:
        doubtful = bool(marks) or semicolons
        written.refuse(
            either & (doubtful | cells.test(pc.match_substring, ",")),
            f'the {role} {{}} may have a decimal mark or a thousands separator; pass decimal="," '
            'or decimal="."',
        )
    comma = _clear_commas(cells) | (either & (marks == {","}))
    from_comma = cells.apply(pc.replace_substring, ".", "").apply(pc.replace_substring, ",", ".")
    ungrouped = cells.apply(pc.replace_substring, ",", "").text
    grouped = cells.matches(_COMMA_GROUPS)
    cells = cells.apply(
        lambda text: pc.if_else(comma, from_comma.text, pc.if_else(grouped, ungrouped, text))
    )
    return cells.sub(r"^([+-]?[\d.]+)%$", r"\1e-2").numbers(role, written)
