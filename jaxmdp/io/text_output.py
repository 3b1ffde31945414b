"""Lines of text put together by Arrow's kernels, and CSV that spreadsheets take as plain data."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp.backend.host.storage import PathLike, atomic_write
from jaxmdp.io.csv.table import FORMULA_START
from jaxmdp.io.source import COMPRESSIONS

_BLOCK = 2**18


def as_text(values: Any) -> Any:
    """An Arrow array of strings. Floats get the fewest digits that read back exactly."""
    if isinstance(values, str):
        return pa.scalar(values, pa.large_string())
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        values = values.astype(np.float64) + 0.0
    elif isinstance(values, np.ndarray) and values.dtype.kind not in "iu":
        values = values.tolist()
    return pa.array(values).cast(pa.large_string())


def joined(*parts: Any, separator: str = "") -> Any:
    """Columns and constant strings, joined row by row."""
    return pc.binary_join_element_wise(*map(as_text, parts), as_text(separator))


def csv_names(names: Sequence[str] | np.ndarray) -> Any:
    """Names as CSV cells. One that a spreadsheet would run gets an apostrophe in front."""
    text = as_text(names)
    guarded = pc.replace_substring_regex(text, rf"^\s*{FORMULA_START}", r"'\0")
    in_quotes = joined('"', pc.replace_substring(guarded, '"', '""'), '"')
    plain = pc.match_substring_regex(text, r"^(-?\d+(\.\d+)?|[A-Za-z_]\w*)$")
    return pc.if_else(plain, text, in_quotes)


@contextlib.contextmanager
def _output(path: PathLike) -> Iterator[IO[bytes]]:
    with atomic_write(path) as file:
        if (compression := COMPRESSIONS.get(Path(path).suffix.lower())) is None:
            yield file
        else:
            with compression.open(file, "wb") as stream:
                yield stream


def write_lines(path: PathLike, header: str, blocks: Iterable[Any]) -> None:
    """Write a header and blocks of lines that end in LF: atomically, compressed by suffix."""
    with _output(path) as file:
        file.write(header.encode())
        for block in filter(len, blocks):
            _, offsets, data = block.buffers()
            ends = np.frombuffer(offsets, np.int64, len(block) + 1, 8 * block.offset)
            file.write(memoryview(data)[ends[0] : ends[-1]])


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Write columns of numbers, or of `csv_names`."""
    blocks = (
        joined(joined(*(part[at : at + _BLOCK] for part in columns.values()), separator=","), "\n")
        for at in range(0, len(next(iter(columns.values()))), _BLOCK)
    )
    write_lines(path, ",".join(columns) + "\n", blocks)
