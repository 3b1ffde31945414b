"""`read`: a model from a file or a DataFrame."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxmdp.errors import ModelError
from jaxmdp.io.source import Source
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule


def read(
    path: Any,
    reward: str | None = None,
    sense: str | None = None,
    *,
    companions: Sequence[str | Path] | None = None,
    outcome: int | str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int | None = None,
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """Read a transition CSV, DRN, PRISM explicit, UMB or PETSc file, or a pandas DataFrame.

    The format and any compression are told from the contents. The model has `labels` and an
    `initial_state` where the file does, and its `description` keeps the file's names and all its
    reward models. Pair data is `[L]`, sorted by state and action.

    Args:
        reward: the name of a reward model, or of a table's column. By default the first.
        sense: "max" or "min". By default "max", unless the rewards are a column called cost.
        companions: the label, state and reward files of a .tra file, or the costs of a PETSc
            matrix. By default they are found by their names.
        outcome: which model to take from a table with an `idoutcome` column.
        decimal: "." or ",", where a table's numbers leave it open.
        encoding: the code page of a text file that is neither Unicode nor Western European.
        max_bytes: how far a compressed file may expand. By default 128 MiB or 200 times its
            size, whichever is more, and at most 8 GiB.
        dtype, normalize, substochastic: as for `from_pairs`.
    """
    from jaxmdp.io import detection, listing
    from jaxmdp.io.csv import columns as csv_columns
    from jaxmdp.io.csv import table as csv_table

    if decimal not in (None, ".", ","):
        raise ModelError(f'decimal is {decimal!r}; use "." or ","')
    if isinstance(companions, str | os.PathLike):
        companions = [Path(companions)]
    if isinstance(path, str | os.PathLike):
        source = Source.open(path, max_bytes, encoding)
        found = detection.parse(source, reward, companions, outcome, decimal)
    elif hasattr(path, "iloc") and hasattr(path, "columns"):
        found = csv_table.read_table(csv_columns.frame_columns(path, reward), outcome, decimal)
    else:
        raise TypeError(f"path is a {type(path).__name__}; give a path or a pandas DataFrame")
    if companions and found.format in ("CSV", "DRN", "UMB"):
        raise ModelError(f"{found.name}: a {found.format} file has no companions; leave them out")
    # A table's reader has already chosen the column.
    reward = None if found.format == "CSV" else reward
    return listing.to_table(found, reward, sense, RowRule(normalize, substochastic), dtype)
