"""A table with one row per transition, as CRAAM and MDPs.jl define it and as people type it."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp.errors import ModelError
from jaxmdp.io.cells import Cells, quoted
from jaxmdp.io.csv.headings import KEYS, Columns
from jaxmdp.io.csv.numbers import spreadsheet_numbers
from jaxmdp.io.listing import Listing, RewardModel, enumerate_names, group_rows
from jaxmdp.io.source import warn

FORMULA_START = r"'*[=+\-@\t\r]"
"""What makes a spreadsheet take text for a formula. Such names are written behind an apostrophe."""
_WHOLE = r"^['+]?(-?\d+)([.,]0{1,2}|\.0{4,})?$"


def read_table(columns: Columns, outcome: int | str | None, decimal: str | None) -> Listing:
    """Number the states and actions of a table's rows, and group the rows into pairs."""
    cells = one_outcome(columns.name, filled_rows(columns), outcome)
    origins, successors, n_states, state_names = _states(cells["state"], cells["next_state"])
    actions, action_names = _actions(cells["action"])
    roles = [role for role in ("probability", "reward", "cost") if role in cells]
    values = spreadsheet_numbers({role: cells[role] for role in roles}, decimal, columns.semicolons)
    states, actions, starts, order = group_rows(origins, actions)
    rows, place = cells["state"].rows[order], cells["state"].place
    return Listing(
        *(columns.name, columns.format, n_states, states, actions, starts, successors[order]),
        probabilities=values["probability"][order],
        place=lambda entry: place(int(rows[entry])),
        rewards={
            columns.headings[role]: RewardModel(entries=values[role][order]) for role in roles[1:]
        },
        state_names=state_names,
        action_names=action_names,
        costs=[columns.headings["cost"]] if "cost" in cells else [],
    )


def _is_text(cells: Cells) -> bool:
    return pa.types.is_large_string(cells.text.type)


def _trimmed(cells: Cells) -> Cells:
    if not _is_text(cells) or not len(cells):
        return cells
    data = np.frombuffer(cells.text.buffers()[2] or b"", np.int8)
    if data.min(initial=127) > ord(" "):
        return cells
    return cells.apply(pc.utf8_trim, " \t\n\xa0\u202f\u200b\u3000\ufeff")


def filled_rows(columns: Columns) -> dict[str, Cells]:
    """The rows that hold data. Empty rows, comments and repeated headers are left out."""
    cells = {role: _trimmed(column) for role, column in columns.cells.items()}
    texts = {role: column for role, column in cells.items() if _is_text(column)}
    empty = {role: column.lengths() == 0 for role, column in texts.items()}
    first = next(role for role in KEYS if role in cells)
    if len(texts) == len(cells):
        skipped = np.logical_and.reduce(list(empty.values()))
        number = next(role for role in ("probability", "reward", "cost") if role in cells)
        skipped |= np.isin(cells[first].initials(), list(b"#`")) & empty[number]
        skipped |= cells[number].test(pc.equal, columns.headings[number])
        if skipped.any():
            cells = {role: column[~skipped] for role, column in cells.items()}
            empty = {role: blank[~skipped] for role, blank in empty.items()}
    if not len(cells[first]):
        raise ModelError(f"{columns.name}: there are no rows below the header")
    cause = ", merged or an error" * (columns.format == "Excel")
    for role, blank in empty.items():
        heading = quoted(columns.headings[role])
        cells[role].refuse(
            blank, f"the column {heading} is empty{cause}; fill it or delete the row"
        )
        # R's packages for MDPs, which use these headings, let a star stand for every name.
        if role in KEYS and {"start.state", "end.state"} & set(columns.headings.values()):
            cells[role].refuse(
                cells[role].test(pc.equal, "*"),
                f"the column {heading} has the wildcard {{}}; write a row for each name",
            )
    return cells


def one_outcome(name: str, cells: dict[str, Cells], outcome: int | str | None) -> dict[str, Cells]:
    """The rows of one of the models that a column idoutcome tells apart."""
    if "outcome" not in cells:
        if outcome is not None:
            raise ModelError(f"{name}: there is no column idoutcome; leave out outcome=")
        return cells
    distinct, codes = _as_text(cells.pop("outcome")).distinct()
    found = distinct.text.to_pylist()
    if outcome is None and len(found) == 1:
        return cells
    if str(outcome) not in found:
        raise ModelError(
            f"{name}: the column idoutcome tells {len(found)} models apart; choose one with "
            f"outcome= from {enumerate_names(found)}"
        )
    return {role: column[codes == found.index(str(outcome))] for role, column in cells.items()}


def _as_text(cells: Cells) -> Cells:
    return cells.apply(pc.cast, pa.large_string())


def _whole_numbers(cells: Cells) -> np.ndarray | None:
    """The cells as integers, also where they are written 3.0; None if they are names."""
    if (values := cells.attempt(np.int64)) is not None or not _is_text(cells):
        return values
    distinct, codes = cells.distinct()
    values = distinct.sub(_WHOLE, r"\1").attempt(np.int64)
    return None if values is None else values[codes]


def _names(cells: Cells) -> tuple[tuple[str, ...], np.ndarray]:
    distinct, codes = _as_text(cells).distinct()
    distinct = distinct.sub(f"^'({FORMULA_START})", r"\1")
    composed = [unicodedata.normalize("NFC", name) for name in distinct.text.to_pylist()]
    distinct, merged = distinct.apply(lambda text: pa.array(composed, text.type)).distinct()
    return tuple(distinct.text.to_pylist()), merged[codes]


def look_up(cells: Cells, names: Sequence[str] | None, limit: int) -> np.ndarray:
    """The number of the state or action in each cell, or -1. Without names, it is below `limit`."""
    texts, codes = _names(cells)
    known = {name: number for number, name in enumerate(names or ())}
    plain = Cells(pa.array(texts, pa.large_string()), np.arange(len(texts)), str).sub(_WHOLE, r"\1")

    def number(text: str, digits: str) -> int:
        whole = int(digits) if re.fullmatch("-?[0-9]{1,18}", digits) else None
        if names is None:
            return whole if whole is not None and 0 <= whole < limit else -1
        return known.get(text, -1 if whole is None else known.get(str(whole), -1))

    return np.array(list(map(number, texts, plain.text.to_pylist())), np.int64)[codes]


def _actions(cells: Cells) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Numbers from 0 upwards are kept. Anything else is a name, numbered by first appearance."""
    numbers = _whole_numbers(cells)
    if numbers is not None and numbers.min() >= 0 and numbers.max() < 2**31 - 1:
        return numbers, None
    names, codes = _names(cells)
    return codes, names


def _states(
    sources: Cells, targets: Cells
) -> tuple[np.ndarray, np.ndarray, int, tuple[str, ...] | None]:
    """Numbered states go in ascending order, and named ones by their first row."""
    names: tuple[str, ...] | None = None
    origins, successors = _whole_numbers(sources), _whole_numbers(targets)
    if origins is None or successors is None:
        texts = pa.concat_arrays([_as_text(sources).text, _as_text(targets).text])
        names, codes = _names(Cells(texts, np.tile(sources.rows, 2), sources.place))
        origins, successors = np.split(codes, 2)
        n_states = len(names)
    else:
        low = int(min(origins.min(), successors.min()))
        n_states = int(max(origins.max(), successors.max())) - low + 1
        if low:
            origins, successors = origins - low, successors - low
        if not _without_gaps(origins, successors, n_states):
            return _scattered_states(origins + low, successors + low, targets)
        names = tuple(map(str, range(low, low + n_states))) if low else None
    _check_endings(origins, successors, n_states, names, targets)
    return origins, successors, n_states, names


def _without_gaps(origins: np.ndarray, successors: np.ndarray, n_states: int) -> bool:
    if n_states > 2 * len(origins):
        return False
    seen = np.zeros(n_states, bool)
    seen[origins] = True
    if not seen.all():
        seen[successors] = True
    return bool(seen.all())


def _scattered_states(
    origins: np.ndarray, successors: np.ndarray, targets: Cells
) -> tuple[np.ndarray, np.ndarray, int, tuple[str, ...]]:
    """States such as 0, 10, 20, whose numbers serve as names."""
    numbers, origins = np.unique(origins, return_inverse=True)
    positions = np.searchsorted(numbers, successors).clip(max=len(numbers) - 1)
    targets.refuse(
        numbers[positions] != successors,
        "the next state {} has no rows, and the states' numbers have gaps; correct the number or "
        "add its rows",
    )
    return origins, positions, len(numbers), tuple(map(str, numbers.tolist()))


def _check_endings(
    origins: np.ndarray,
    successors: np.ndarray,
    n_states: int,
    names: tuple[str, ...] | None,
    targets: Cells,
) -> None:
    """A state without rows is taken as final, unless it looks like another one misspelt."""
    final = np.bincount(origins, minlength=n_states) == 0
    if not final.any():
        return
    if names is not None:
        folded = Cells(pa.array(names), np.arange(n_states), str).apply(pc.utf8_lower)
        codes = folded.sub(r"[\s\pZ_]+", "").distinct()[1]
        targets.refuse(
            (final & np.isin(codes, codes[~final]))[successors],
            "the next state {} has no rows, but differs from a state that has only in case or "
            "spaces; spell them alike",
        )
    row = int(np.argmax(final[successors]))
    others = int(final.sum()) - 1
    warn(
        f"{targets.where(row)}: the state {quoted(targets.at(row))} has no rows, so it is taken "
        "as final, with no further reward" + f" ({others} more like it)" * (others > 0)
    )
