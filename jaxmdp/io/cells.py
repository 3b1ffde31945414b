"""Columns of text that remember their lines, split and converted by Arrow's kernels."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp.errors import ModelError
from jaxmdp.io.source import Source

_EXACT_DIGITS = 15


def quoted(text: object) -> str:
    """Text from a file, made short and printable for a message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclasses.dataclass(frozen=True)
class Cells:
    """An Arrow array of strings, the row of the source that each came from, and the rows' names."""

    text: Any
    rows: np.ndarray
    place: Callable[[int], str]

    @classmethod
    def lines(cls, source: Source, data: bytes) -> "Cells":
        """The lines of UTF-8 text, without the white space around them."""
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
        offsets = np.concatenate([[0], ends, [len(data)]]).astype(np.int64)
        buffers = pa.py_buffer(offsets), pa.py_buffer(data)
        text = pa.LargeStringArray.from_buffers(len(offsets) - 1, *buffers)
        return cls(text, np.arange(len(text)), source.place).apply(pc.ascii_trim_whitespace)

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Cells":
        if isinstance(chosen, slice):
            text = self.text[chosen]
        else:
            text = self.text.filter(chosen) if chosen.dtype == bool else self.text.take(chosen)
        return Cells(text, self.rows[chosen], self.place)

    def at(self, index: int) -> str:
        """One cell's text."""
        return self.text[int(index)].as_py()

    def where(self, index: int) -> str:
        """One cell's place."""
        return self.place(int(self.rows[index]))

    def error(self, index: int, message: str) -> ModelError:
        """An error at one cell, whose text replaces `{}` in the message."""
        return ModelError(f"{self.where(index)}: {message.replace('{}', quoted(self.at(index)))}")

    def refuse(self, wrong: np.ndarray, message: str) -> None:
        """Raise at the first cell where `wrong` is set."""
        if wrong.any():
            raise self.error(int(np.argmax(wrong)), message)

    def apply(self, kernel: Callable[..., Any], *arguments: Any) -> "Cells":
        """The cells after an Arrow function from strings to strings."""
        return Cells(kernel(self.text, *arguments), self.rows, self.place)

    def test(self, kernel: Callable[..., Any], *arguments: Any) -> np.ndarray:
        """The result of an Arrow predicate."""
        return kernel(self.text, *arguments).to_numpy(zero_copy_only=False)

    def matches(self, pattern: str) -> np.ndarray:
        """Which cells contain a regular expression."""
        return self.test(pc.match_substring_regex, pattern)

    def sub(self, pattern: str, replacement: str) -> "Cells":
        """The cells with every match of a regular expression replaced."""
        return self.apply(pc.replace_substring_regex, pattern, replacement)

    def lengths(self) -> np.ndarray:
        """The number of bytes in each cell."""
        return self.test(pc.binary_length)

    def initials(self) -> np.ndarray:
        """The first byte of each cell, or 0 if it is empty."""
        text = self.text.cast(pa.large_string())
        _, offsets, data = text.buffers()
        if not len(text) or not data:
            return np.zeros(len(text), np.uint8)
        starts = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
        first = np.frombuffer(data, np.uint8).take(starts[:-1], mode="clip")
        return first * (starts[1:] > starts[:-1])

    def distinct(self) -> tuple["Cells", np.ndarray]:
        """The different texts in order of first appearance, and each cell's index among them."""
        encoded = self.text.dictionary_encode()
        codes = encoded.indices.to_numpy()
        rows = np.empty(len(encoded.dictionary), np.int64)
        rows[codes[::-1]] = self.rows[::-1]
        return Cells(encoded.dictionary, rows, self.place), codes

    def _lists(self, separator: str | None, most: int | None) -> Any:
        if separator is None:
            return pc.ascii_split_whitespace(self.text, max_splits=most)
        return pc.split_pattern(self.text, separator, max_splits=most)

    def split(self, separator: str | None = None) -> tuple["Cells", np.ndarray]:
        """All the parts between separators (by default white space), and how many each cell has."""
        lists = self._lists(separator, None)
        counts = np.diff(lists.offsets.to_numpy())
        parts = pc.ascii_trim_whitespace(lists.values) if separator else lists.values
        return Cells(parts, np.repeat(self.rows, counts), self.place), counts

    def fields(self, count: int, separator: str | None = None) -> list["Cells"]:
        """The first parts of each cell, the last with all the rest. Missing ones are empty."""
        lists = self._lists(separator, count - 1)
        offsets = lists.offsets.to_numpy()
        columns = []
        for field in range(count):
            missing = offsets[:-1] + field >= offsets[1:]
            positions = pa.array(offsets[:-1] + field, mask=missing if missing.any() else None)
            text = lists.values.take(positions).fill_null("")
            columns.append(pc.ascii_trim_whitespace(text) if separator else text)
        return [Cells(text, self.rows, self.place) for text in columns]

    def extract(self, pattern: str, message: str) -> list["Cells"]:
        """The named groups of a regular expression that every cell must match."""
        found = pc.extract_regex(self.text, pattern)
        self.refuse(found.is_null().to_numpy(zero_copy_only=False), message)
        return [Cells(group, self.rows, self.place) for group in found.flatten()]

    def attempt(self, dtype: type) -> np.ndarray | None:
        """The cells as numbers of this type, or None if one of them is not."""
        try:
            # Failing is slow, and the first cells usually tell.
            self.text[:64].cast(pa.from_numpy_dtype(dtype))
            return self.text.cast(pa.from_numpy_dtype(dtype)).to_numpy()
        except pa.ArrowInvalid:
            return None

    def convert(self, dtype: type, message: str) -> np.ndarray:
        """The cells as numbers of this type. The first that is not one is found by bisection."""
        if (values := self.attempt(dtype)) is not None:
            return values
        low, high = 0, len(self)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self[low:middle].attempt(dtype) is None else (middle, high)
        raise self.error(low, message)

    def indices(self, what: str, limit: int = 2**31 - 1) -> np.ndarray:
        """Whole numbers from 0 to `limit` - 1."""
        values = self.convert(np.int64, f"the {what} is {{}}; expected a whole number")
        self.refuse(
            (values < 0) | (values >= limit), f"the {what} is {{}}; expected 0 to {limit - 1}"
        )
        return values

    def numbers(self, what: str, written: "Cells | None" = None) -> np.ndarray:
        """Decimals or fractions, correctly rounded. Messages quote `written` if it is given."""
        if (values := self.attempt(np.float64)) is not None:
            return values
        texts, codes = self.distinct()
        valid = texts.matches(rf"(?i)^({DECIMAL}|[+-]?(inf|infinity|nan)|{_FRACTION})$")
        message = f"the {what} is {{}}; expected a number such as 0.25 or 1/4"
        (self if written is None else written).refuse(~valid[codes], message)
        top, bottom = texts.sub(r"^\+", "").fields(2, "/")
        values = top.convert(np.float64, message).copy()
        fraction = bottom.lengths() > 0
        long = fraction & (np.maximum(top.lengths(), bottom.lengths()) > _EXACT_DIGITS)
        values[fraction & ~long] /= bottom[fraction & ~long].convert(np.float64, message)
        parts = (map(int, part[long].text.to_pylist()) for part in (top, bottom))
        values[long] = list(map(ratio, *parts))
        return values[codes]

    def intervals(self, what: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The ends of cells such as [0.25, 0.5], among plain numbers. If all are, no upper ends."""
        if not (bracketed := self.initials() == ord("[")).any():
            return self.numbers(what), None
        inner = self[bracketed]
        low, high = inner.apply(pc.ascii_trim, "[]").fields(2, ",")
        whole = inner.test(pc.ends_with, "]") & (low.lengths() > 0) & (high.lengths() > 0)
        inner.refuse(~whole, f"the {what} is {{}}; expected an interval such as [0.25, 0.5]")
        ends = np.empty((2, len(self)))
        ends[:, ~bracketed] = self[~bracketed].numbers(what)
        ends[:, bracketed] = low.numbers(what, inner), high.numbers(what, inner)
        return ends[0], ends[1]


DECIMAL = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_FRACTION = r"[+-]?\d{1,1000} */ *0{0,9}[1-9]\d{0,999}"


def ratio(numerator: int, denominator: int) -> float:
    """A quotient of integers of any size, correctly rounded; NaN if there is no such float."""
    try:
        return numerator / denominator
    except (OverflowError, ZeroDivisionError):
        return np.nan
