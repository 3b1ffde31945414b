"""Finding the header of a transition table, and taking its columns from text or a DataFrame."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxmdp.errors import ModelError
from jaxmdp.io.cells import DECIMAL, Cells, quoted
from jaxmdp.io.listing import enumerate_names
from jaxmdp.io.source import Source

# Earlier spellings win, so "idstatefrom" is preferred to a stray column "s".
_SPELLINGS = {
    "state": "idstatefrom state statefrom fromstate currentstate sourcestate stateid from source s",
    "action": "idaction action actionid decision choice control act a",
    "next_state": (
        "idstateto nextstate stateto tostate statenext newstate targetstate nextstateid successor "
        "state' next to target destination s' sprime snext nexts sp s2"
    ),
    "probability": "probability transitionprobability probabilities prob proba pr p",
    "reward": "reward rewards immediatereward expectedreward payoff profit r",
    "cost": "cost costs immediatecost expectedcost c",
    "outcome": "idoutcome",
}
REQUIRED = ("state", "action", "next_state", "probability")
_DELIMITERS = ",;\t| "
_HEADER_LINES = 100


class Columns(NamedTuple):
    """A table's columns by role, with the headings they had.

    `semicolons` hints at a locale that writes decimal commas.
    """

    name: str
    cells: dict[str, Cells]
    headings: dict[str, str]
    semicolons: bool = False


def _key(heading: object) -> str:
    """A heading without case, punctuation, or a unit in brackets."""
    text = re.sub(r"\s*[(\[].*[)\]]\s*$", "", str(heading)).casefold().replace("\u2019", "'")
    return re.sub(r"[^\w']|_", "", text).lstrip("'")


def _candidates(headings: Sequence[str]) -> dict[str, list[int]]:
    keys, found = list(map(_key, headings)), {}
    for role, spellings in _SPELLINGS.items():
        if spelling := next((word for word in spellings.split() if word in keys), None):
            found[role] = [index for index, key in enumerate(keys) if key == spelling]
    return found


def _roles(place: str, headings: Sequence[str], reward: str | None) -> dict[str, int]:
    """The column of each role. `reward` may name any column."""
    found = _candidates(headings)
    if missing := [role for role in REQUIRED if role not in found]:
        raise ModelError(
            f"{place}: no column for {' or '.join(missing)} among {enumerate_names(headings)}; the "
            "header must name state, action, next_state, probability, and reward or cost"
        )
    if reward is not None:
        chosen = [index for index, name in enumerate(headings) if name.strip() == reward]
        chosen = chosen or [i for i, name in enumerate(headings) if _key(name) == _key(reward)]
        if not chosen:
            raise ModelError(f"{place}: no column {reward!r} among {enumerate_names(headings)}")
        if any(chosen[0] in found[role] for role in REQUIRED):
            raise ModelError(
                f"{place}: the column {reward!r} describes the transitions, not rewards"
            )
        role = "cost" if _key(reward) in _SPELLINGS["cost"].split() else "reward"
        found = {key: found[key] for key in found.keys() - {"reward", "cost"}} | {role: chosen}
    elif "reward" in found and "cost" in found:
        both = enumerate_names(headings[found[role][0]] for role in ("reward", "cost"))
        raise ModelError(
            f"{place}: there are two columns of rewards, {both}; choose one with reward="
        )
    elif "reward" not in found and "cost" not in found:
        raise ModelError(
            f"{place}: no column is called reward or cost among {enumerate_names(headings)}; add "
            "one, or choose one with reward="
        )
    for indices in found.values():
        if len(indices) > 1:
            raise ModelError(
                f"{place}: two columns are called {quoted(headings[indices[0]])}; keep one"
            )
    return {role: indices[0] for role, indices in found.items()}


def frame_columns(frame: Any, reward: str | None) -> Columns:
    """The columns of a pandas DataFrame. Numbers stay numbers."""
    labels = frame.index
    if any(name is not None and name not in frame.columns for name in labels.names):
        frame = frame.reset_index()
    headings = list(map(str, frame.columns))
    roles = _roles("the DataFrame", headings, reward)

    def column(index: int) -> Cells:
        series = frame.iloc[:, index]
        if series.dtype.kind in "iuf" and not series.isna().any():
            values = pa.array(series.to_numpy(np.float64 if series.dtype.kind == "f" else None))
        else:
            texts = series.astype(object).map(str).where(series.notna(), "")
            values = pa.array(texts.to_numpy(object), pa.large_string())
        return Cells(values, np.arange(len(frame)), lambda row: f"the DataFrame, row {labels[row]}")

    cells = {role: column(index) for role, index in roles.items()}
    return Columns("the DataFrame", cells, {role: headings[i] for role, i in roles.items()})


def text_columns(source: Source, text: bytes, reward: str | None, decimal: str | None) -> Columns:
    """The columns of delimited text, below whatever stands above the header."""
    try:
        line, offset, delimiter, headings = _find_header(source, text)
        roles = _roles(source.place(line), headings, reward)
        body = _Body(source, text, line + 1, offset, delimiter)
        types = body.plain_types(roles) if decimal != "," and delimiter != ";" else {}
        texts = (
            (types and body.regular(len(headings), roles, types))
            or body.regular(len(headings), roles, {})
            or body.ragged(headings, roles)
        )
    except csv.Error as error:
        raise source.error(f"not a readable table ({error})") from None
    rows = np.arange(len(texts["state"]))
    cells = {role: Cells(column, rows, body.place) for role, column in texts.items()}
    names = {role: headings[index].strip() for role, index in roles.items()}
    return Columns(str(source.path), cells, names, delimiter == ";")


def _find_header(source: Source, text: bytes) -> tuple[int, int, str, list[str]]:
    """The line most like a header, the position of the next, its delimiter and its headings."""
    best: tuple[int, int, str, list[str]] | None = None
    most, offset = 1.0, 0
    for number, line in enumerate(itertools.islice(io.BytesIO(text), _HEADER_LINES)):
        offset += len(line)
        for delimiter in _DELIMITERS:
            start = line[: 2**16].decode(errors="replace").rstrip("\n")
            headings = next(csv.reader([start], delimiter=delimiter, skipinitialspace=True), [])
            found = len(_candidates(headings).keys() & REQUIRED)
            # Words between spaces are more often a title than a header.
            score = found if delimiter != " " else (found == len(REQUIRED)) * (found - 0.5)
            if score > most:
                most, best = score, (number, offset, delimiter, headings)
        if most == len(REQUIRED):
            break
    if best is None:
        raise source.error(
            "not a model in a known format (CSV, DRN, PRISM explicit, UMB, PETSc); a CSV file "
            "needs a header such as state,action,next_state,probability,reward"
        )
    return best


class _Body(NamedTuple):
    """The text from byte `offset`, which is line `first`, onwards."""

    source: Source
    text: bytes
    first: int
    offset: int
    delimiter: str

    def reader(self) -> Any:
        stream = io.BytesIO(self.text)
        stream.seek(self.offset)
        lines = io.TextIOWrapper(stream, "utf-8", newline="\n")
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)

    def place(self, row: int) -> str:
        """A row's line, which is further down if quoted cells above it hold line breaks."""
        if b'"' not in self.text:
            return self.source.place(self.first + row)
        reader = self.reader()
        try:
            next(itertools.islice(reader, row, row), None)
        except csv.Error:
            return self.source.place(self.first + row)
        return self.source.place(self.first + reader.line_num)

    def plain_types(self, roles: dict[str, int]) -> dict[str, Any]:
        """The types of the columns that start with plain numbers, to be converted while parsing."""
        row = dict(enumerate(next(self.reader(), [])))
        groups = [
            ({"probability", "reward", "cost"} & roles.keys(), DECIMAL, pa.float64()),
            ({"state", "next_state"}, r"\d+", pa.int64()),
            ({"action"}, r"\d+", pa.int64()),
        ]
        return {
            role: kind
            for group, pattern, kind in groups
            if all(re.fullmatch(pattern, row.get(roles[role], "")[:100]) for role in group)
            for role in group
        }

    def regular(
        self, width: int, roles: dict[str, int], types: dict[str, Any]
    ) -> dict[str, Any] | None:
        """Arrow's fast reader, for rows that are all as long as the header and fit `types`."""
        has_quotes = self.text.find(b'"', self.offset) >= 0
        if self.delimiter == " " or (has_quotes and f'{self.delimiter} "'.encode() in self.text):
            return None
        wanted = {str(index): types.get(role, pa.large_string()) for role, index in roles.items()}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(self.text)[self.offset :]),
                pyarrow.csv.ReadOptions(column_names=list(map(str, range(width)))),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=has_quotes,
                    ignore_empty_lines=False,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=wanted,
                    include_columns=list(wanted),
                    null_values=[],
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return {role: table[str(index)].combine_chunks() for role, index in roles.items()}

    def ragged(self, headings: list[str], roles: dict[str, int]) -> dict[str, Any]:
        """The standard library's reader, for rows that are short or end in empty cells."""
        rows = pa.chunked_array(
            list(self._batches()), pa.large_list(pa.large_string())
        ).combine_chunks()
        offsets = rows.offsets.to_numpy()
        counts = np.diff(offsets)
        cells = Cells(rows.values, np.repeat(np.arange(len(rows)), counts), self.place)
        comment = np.zeros(len(rows), bool)
        comment[counts > 0] = cells[offsets[:-1][counts > 0]].matches(r"^\s*#(\s|$)")
        beyond = np.arange(len(cells)) - offsets[cells.rows] >= len(headings)
        extra = cells[beyond & ~comment[cells.rows]]
        extra.refuse(
            extra.apply(pc.utf8_trim_whitespace).lengths() > 0,
            f"the cell {{}} is beyond the header's {len(headings)} columns; put quotes around "
            f"names and numbers that contain {self.delimiter!r}",
        )
        return {
            role: rows.values.take(
                pa.array(offsets[:-1] + index, mask=(counts <= index) | comment)
            ).fill_null("")
            for role, index in roles.items()
        }

    def _batches(self) -> Iterator[Any]:
        reader = self.reader()
        while batch := list(itertools.islice(reader, 2**14)):
            yield pa.array(batch, pa.large_list(pa.large_string()))
