"""Excel workbooks, measured before pandas reads them."""

import importlib.util
import io
import re
import warnings
import zipfile
from typing import Any
from xml.etree import ElementTree

from jaxmdp.errors import ModelError
from jaxmdp.io.csv.frames import find_header, frame_columns
from jaxmdp.io.csv.headings import Columns, Wanted
from jaxmdp.io.listing import enumerate_names
from jaxmdp.io.source import Source

ZIP, COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FREE_CELLS = 2**22
_LAST_ROW = 2**20
_ROW = re.compile(rb"""<(?:\w+:)?row\s(?:[^<>]*?\s)?r\s*=\s*["']([^"']*)""")
_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r\s*=\s*["']([A-Z]+)(\d{1,18})[^<>]*?(/?)>""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+)(\d{1,7}):\1(\d{1,7})["']""")


def workbook_columns(source: Source, wanted: Wanted, sheet: str | None) -> list[Columns]:
    """The table on the one sheet that has it, then its rewards if they lie on another sheet."""
    sheets = _read(source)
    if sheet is not None and sheet not in sheets:
        raise source.error(f"there is no sheet {sheet!r} among {enumerate_names(sheets)}")

    def columns(name: str, wanted: Wanted) -> Columns:
        return frame_columns(sheets[name], wanted, f"{source.path}, sheet {name!r}", "Excel")

    def likeness(name: str, wanted: Wanted) -> float:
        own = find_header(sheets[name], wanted).likeness
        return own if wanted.transitions or likeness(name, Wanted()) < 1 else 0

    scores = {name: likeness(name, wanted) for name in sheets if sheet in (None, name)}
    if not any(scores.values()):
        raise source.error(
            f"there is no header such as {wanted.example} on the sheets {enumerate_names(scores)}"
        )
    if len(whole := [name for name, score in scores.items() if score == 1]) > 1:
        remedy = "choose one with sheet=" if wanted.transitions else "keep one in the file"
        raise source.error(f"the sheets {enumerate_names(whole)} each hold such a table; {remedy}")
    name = max(scores, key=scores.__getitem__)
    if wanted.transitions and not wanted.rewards_elsewhere:
        rewards = wanted._replace(transitions=False)
        paying = [other for other in sheets if likeness(other, rewards) == 1]
        main = columns(name, wanted._replace(rewards_elsewhere=True))
        if main.cells.keys() & {"reward", "cost"}:
            return [main]
        if len(paying) == 1:
            return [main, columns(paying[0], rewards)]
        if paying:
            raise source.error(
                f"the sheets {enumerate_names(paying)} each hold rewards; keep one, or save those "
                "that apply as files and name them in companions"
            )
    return [columns(name, wanted)]


def _read(source: Source) -> dict[str, Any]:
    """Each sheet's cells as they are, with Excel's row numbers."""
    import pandas as pd

    zipped = source.data.startswith(ZIP)
    engine, options = ("openpyxl", {}) if zipped else ("xlrd", {"logfile": io.StringIO()})
    try:
        merged = _survey(source) if zipped else {}
        if importlib.util.find_spec(engine) is None:
            raise ImportError(engine)
        with warnings.catch_warnings(action="ignore"):
            sheets = pd.read_excel(
                io.BytesIO(source.data),
                sheet_name=None,
                header=None,
                dtype=object,
                na_filter=False,
                engine=engine,
                engine_kwargs=options,
            )
    except ModelError:
        raise
    except ImportError:
        raise ImportError(
            f'{source.path}: Excel workbooks need {engine}: pip install ".[excel]" in the clone, '
            "or save the table as CSV"
        ) from None
    except Exception as error:  # The parsers raise whatever their code trips over.
        raise source.unreadable("damaged, truncated or encrypted Excel workbook", error) from None
    return {name: _unmerged(cells, merged.get(name, [])) for name, cells in sheets.items()}


def _unmerged(sheet: Any, merged: list[tuple[bytes, ...]]) -> Any:
    """A cell that is merged down a column stands for each of its rows."""
    import pandas as pd

    cells, done = sheet.to_numpy(object, copy=True), (0, 0)
    for column, first, last in sorted((_column_number(c), int(a), int(b)) for c, a, b in merged):
        if column <= cells.shape[1] and 0 < first <= len(cells) and (column, first) > done:
            cells[first:last, column - 1] = cells[first - 1, column - 1]
            done = column, last
    return pd.DataFrame(cells, range(1, len(cells) + 1), dtype=object)


def _survey(source: Source) -> dict[str, list[tuple[bytes, ...]]]:
    """Refuse what is too large, and find each sheet's merged cells, which pandas leaves empty."""
    merged = {}
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise source.error(
                "this zip archive is not an Excel workbook; unpack it, or save the table as .xlsx "
                "or CSV"
            )
        source.check_expansion(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            with archive.open(member) as stream:
                text = stream.read(member.file_size)
            if b"sheetData" in text:
                _measure_sheet(source, text)
                merged[member.filename.removeprefix("xl/")] = _MERGED.findall(text)
        if not any(merged.values()):
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    files = {link.get("Id"): link.get("Target", "").removeprefix("/xl/") for link in links}
    return {
        sheet.attrib["name"]: merged.get(files.get(value, ""), [])
        for sheet in book.findall(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }


def _measure_sheet(source: Source, text: bytes) -> None:
    """pandas fills the whole rectangle up to the last cell, however few cells there are."""
    rows = _ROW.findall(text)
    if max(map(float, rows), default=0) > _LAST_ROW:
        raise source.error(f"a sheet has more than {_LAST_ROW:,} rows; the workbook is damaged")
    count = height = 0
    filled, styled = {b"A"}, {b"A"}
    for cell in _CELL.finditer(text):
        (styled if cell[3] else filled).add(cell[1])
        if not cell[3]:
            count, height = count + 1, max(height, int(cell[2]))
    width, widest = (max(map(_column_number, letters)) for letters in (filled, filled | styled))
    if (area := max(height * width, len(rows) * widest)) > _FREE_CELLS + 20 * count:
        raise source.error(
            f"a sheet spans {area:,} cells but fills only {count:,}; delete the stray cells far "
            "below or to the right of the table"
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**at for at, letter in enumerate(letters[:4][::-1]))
