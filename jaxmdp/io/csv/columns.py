"""Finding the header of a table, and taking its columns from delimited text."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxmdp.io.cells import DECIMAL, Cells
from jaxmdp.io.csv.headings import HEADER_LINES, Columns, Wanted
from jaxmdp.io.source import Source

_DELIMITERS = ",;\t| "


def text_columns(source: Source, text: bytes, wanted: Wanted, decimal: str | None) -> Columns:
    """The columns of delimited text, below whatever stands above the header."""
    try:
        line, offset, delimiter, headings = _find_header(source, text, wanted)
        body = _Body(source, text, line + 1, offset, delimiter)
        if body.has_row_names(len(headings)):
            headings = ["", *headings]
        roles = wanted.roles(source.place(line), headings)
        types = body.plain_types(roles) if decimal != "," and delimiter != ";" else {}
        texts = (
            (types and body.regular(len(headings), roles, types))
            or body.regular(len(headings), roles, {})
            or body.ragged(headings, roles)
        )
    except csv.Error as error:
        raise source.error(f"not a readable table ({error})") from None
    rows = np.arange(len(next(iter(texts.values()))))
    cells = {role: Cells(column, rows, body.place) for role, column in texts.items()}
    names = {role: headings[index].strip() for role, index in roles.items()}
    return Columns(str(source.path), cells, names, delimiter == ";")


def _find_header(source: Source, text: bytes, wanted: Wanted) -> tuple[int, int, str, list[str]]:
    """The line most like a header, the position of the next, its delimiter and its headings."""
    best: tuple[int, int, str, list[str]] | None = None
    most, offset = 0.0, 0
    for number, line in enumerate(itertools.islice(io.BytesIO(text), HEADER_LINES)):
        offset += len(line)
        for delimiter in _DELIMITERS:
            start = line[: 2**16].decode(errors="replace").rstrip("\n")
            headings = next(csv.reader([start], delimiter=delimiter, skipinitialspace=True), [])
            likeness = wanted.likeness(headings)
            # Words between spaces are more often a title than a header.
            score = likeness if delimiter != " " else (likeness == 1) * 0.9
            if score > most:
                most, best = score, (number, offset, delimiter, headings)
        if most == 1:
            break
    if best is None:
        known = "a model in a known format (CSV, Excel, Parquet, DRN, PRISM explicit, UMB, PETSc)"
        raise source.error(
            f"not {known if wanted.transitions else 'a table of rewards'}; a CSV file needs a "
            f"header such as {wanted.example}"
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

    def has_row_names(self, width: int) -> bool:
        """R's write.table starts each row with its quoted number, for which there is no heading."""
        if not re.compile(rb'"\d+"').match(self.text, self.offset):
            return False
        rows = list(filter(None, itertools.islice(self.reader(), HEADER_LINES)))
        distinct = len({row[0] for row in rows}) == len(rows)
        return distinct and all(len(row) == width + 1 and row[-1] for row in rows)

    def plain_types(self, roles: dict[str, int]) -> dict[str, Any]:
        """The types of the columns that start with plain numbers, to be converted while parsing."""
        row = dict(enumerate(next(self.reader(), [])))
        groups = [
            ({"probability", "reward", "cost"} & roles.keys(), DECIMAL, pa.float64()),
            ({"state", "next_state"} & roles.keys(), r"\d+", pa.int64()),
            ({"action"} & roles.keys(), r"\d+", pa.int64()),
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
