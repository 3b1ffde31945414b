"""Telling a file's format from its contents."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path

from jaxmdp.io import drn, petsc, umb
from jaxmdp.io.csv import columns as csv_columns
from jaxmdp.io.csv import table as csv_table
from jaxmdp.io.listing import Listing
from jaxmdp.io.prism import sections as prism_sections
from jaxmdp.io.prism import transitions as prism
from jaxmdp.io.source import Source, plain_name

_NOT_READ = {
    b"PK\x03\x04": "a zip archive or Excel workbook; save the table as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the table as CSV",
    b"PAR1": "a Parquet file; pass pandas.read_parquet(path) instead",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; use gzip or xz",
    bytes(4) + petsc.MAGIC: "a PETSc matrix with 64-bit indices; write it with 32-bit ones",
}
_LANGUAGES = (".prism", ".nm", ".pm", ".sm", ".jani")


def parse(
    source: Source,
    reward: str | None,
    companions: Sequence[str | Path] | None,
    outcome: int | str | None,
    decimal: str | None,
) -> Listing:
    """Hand a file to the reader of its format."""
    data, name = source.data, plain_name(source.path).name.lower()
    if name.endswith(".npz"):
        raise source.error("a file that save wrote is opened by load, not by read")
    for magic, what in _NOT_READ.items():
        if data.startswith(magic):
            raise source.error(f"this is {what}")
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
    numbered = prism.FIRST_LINE.fullmatch(first.decode()) and not name.endswith((".csv", ".tsv"))
    headed = lines[0] in (b"# States", b"# Labels") and b"\n# Transitions" in text
    if numbered or headed or name.endswith((".tra", ".pexp")):
        return prism.read_prism(source, text, companions)
    columns = csv_columns.text_columns(source, text, reward, decimal)
    return csv_table.read_table(columns, outcome, decimal)
