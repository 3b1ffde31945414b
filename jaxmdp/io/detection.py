"""Telling a file's format from its contents."""

import io
import itertools
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmdp.errors import ModelError
from jaxmdp.io import drn, petsc, umb
from jaxmdp.io.csv import parquet, workbooks
from jaxmdp.io.csv.columns import text_columns
from jaxmdp.io.csv.frames import frame_columns
from jaxmdp.io.csv.headings import Columns, Wanted
from jaxmdp.io.csv.rewards import add_rewards
from jaxmdp.io.csv.table import read_table
from jaxmdp.io.listing import Listing
from jaxmdp.io.prism import matlab
from jaxmdp.io.prism import sections as prism_sections
from jaxmdp.io.prism import transitions as prism
from jaxmdp.io.source import Source, plain_name

TABLES = ("CSV", "Excel", "Parquet")
_NOT_READ = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd; use gzip or xz",
    bytes(4) + petsc.MAGIC: "a PETSc matrix with 64-bit indices; write it with 32-bit ones",
}
_LANGUAGES = (".prism", ".nm", ".pm", ".sm", ".jani")
_WORKBOOKS = (workbooks.ZIP, workbooks.COMPOUND)


class Request(NamedTuple):
    """The options of `read` that bear on parsing."""

    reward: str | None
    companions: Sequence[Any] | None
    outcome: int | str | None
    sheet: str | None
    decimal: str | None
    encoding: str | None
    max_bytes: int | None


def parse(given: Any, request: Request) -> Listing:
    """Hand a file or a DataFrame to the reader of its format."""
    source = _open(given, "path", request)
    found = _model_file(source, request) if isinstance(source, Source) else None
    if found is None:
        found = _table(source, request)
    elif request.companions and found.format in ("DRN", "UMB"):
        raise ModelError(f"{found.name}: a {found.format} file has no companions; leave them out")
    if request.sheet is not None and found.format != "Excel":
        raise ModelError(f"{found.name}: only an Excel workbook has sheets; leave out sheet=")
    return found


def _open(given: Any, what: str, request: Request) -> Any:
    if isinstance(given, str | os.PathLike):
        return Source.open(given, request.max_bytes, request.encoding)
    if hasattr(given, "iloc") and hasattr(given, "columns"):
        return given
    raise TypeError(f"{what} is a {type(given).__name__}; give a path or a pandas DataFrame")


def _table(source: Any, request: Request) -> Listing:
    wanted = Wanted(request.reward, rewards_elsewhere=bool(request.companions))
    transitions, *rewards = _columns(source, wanted, request)
    for companion in request.companions or ():
        opened = _open(companion, "a companion", request)
        rewards += _columns(opened, Wanted(request.reward, False), request._replace(sheet=None))
    listing = read_table(transitions, request.outcome, request.decimal)
    for columns in rewards:
        add_rewards(listing, columns, request.outcome, request.decimal)
    return listing


def _columns(source: Any, wanted: Wanted, request: Request) -> list[Columns]:
    if not isinstance(source, Source):
        name = "the DataFrame" if wanted.transitions else "the DataFrame of rewards"
        return [frame_columns(source, wanted, name)]
    if source.data.startswith(_WORKBOOKS):
        return workbooks.workbook_columns(source, wanted, request.sheet)
    if source.data.startswith(parquet.MAGIC):
        return [parquet.parquet_columns(source, wanted)]
    return [text_columns(source, source.text(), wanted, request.decimal)]


def _model_file(source: Source, request: Request) -> Listing | None:
    """The model in a format of its own, or None for a table."""
    data, name = source.data, plain_name(source.path).name.lower()
    companions = request.companions
    if name.endswith(".npz"):
        raise source.error("a file that save wrote is opened by load, not by read")
    for magic, what in _NOT_READ.items():
        if data.startswith(magic):
            raise source.error(f"this is {what}")
    if data.startswith((*_WORKBOOKS, parquet.MAGIC)):
        return None
    if name.endswith(_LANGUAGES):
        raise source.error(
            "the PRISM and JANI languages are not supported; export the model with "
            "storm --exportbuild model.drn or prism -exportmodel model.all"
        )
    if name.endswith(tuple(prism_sections.SUFFIXES)):
        raise source.error("this is a companion file; read the .tra file that it belongs to")
    if data.startswith(petsc.MAGIC):
        return petsc.read_petsc(source, companions)
    if data[257:262] == b"ustar" or name.endswith(".umb"):
        return umb.read_umb(source)
    text = source.text()
    lines = [line.strip() for line in itertools.islice(io.BytesIO(text), 1000)]
    first = next((line for line in lines if line and not line.startswith((b"#", b"//"))), b"")
    if not first:
        raise source.error("the file is empty")
    if first.startswith(b"@") or name.endswith(".drn"):
        return drn.read_drn(source, text)
    if re.fullmatch(rb"STATES \d+", first):
        raise source.error("this is MRMC's format; export the model from PRISM without mrmc")
    numbered = prism.FIRST_LINE.fullmatch(first.decode()) and not name.endswith((".csv", ".tsv"))
    numbered = numbered or bool(re.match(matlab.DECLARATION, first.decode()))
    headed = lines[0] in (b"# States", b"# Labels") and b"\n# Transitions" in text
    if numbered or headed or name.endswith((".tra", ".pexp")):
        return prism.read_prism(source, text, companions)
    return None
