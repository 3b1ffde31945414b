"""`read`: a model from a file or a DataFrame."""

import os
from collections.abc import Sequence
from typing import Any

from jaxmdp.errors import ModelError
from jaxmdp.io.source import warn
from jaxmdp.models.robust.build import Robust
from jaxmdp.models.robust.checks import check_nature
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule


def read(
    path: Any,
    reward: str | None = None,
    sense: str | None = None,
    *,
    companions: Sequence[Any] | None = None,
    outcome: int | str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int | None = None,
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
    sheet: str | None = None,
    nature: str = "worst",
) -> Table | Robust:
    """Read a CSV, Excel, Parquet, DRN, PRISM explicit, UMB or PETSc file, or a DataFrame.

    The format and any compression are told from the contents.

    Args:
        path: the file, or a pandas DataFrame with a row for each transition.
        reward: the name of a reward model, or of a table's column. By default the first.
        sense: "max" or "min". By default "max", unless the rewards are a column called cost.
        companions: the label, state and reward files of a .tra file, or the costs of a PETSc
            matrix, which are by default found by their names. For a table, further tables
            with rewards by state, pair or transition.
        outcome: which model to take from a table with an `idoutcome` column.
        decimal: "." or ",", where a table's numbers leave it open.
        encoding: the code page of a text file that is neither Unicode nor Western European.
        max_bytes: how far a compressed file may expand. By default 128 MiB or 200 times its
            size, whichever is more, and at most 8 GiB.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.
        sheet: the name of the sheet to read, if several in a workbook hold transitions.
        nature: "worst" or "best", where a DRN or PRISM file gives intervals of probabilities.
            The model is then one of `jaxmdp.robust.intervals`.

    Returns:
        A table whose data by pair is `[L]`, sorted by state and action. It has `labels` and an
        `initial_state` where the file does, and its `description`, a `FileDescription`, keeps the
        file's names and all its reward models.

    Raises:
        ModelError: if the file is malformed or its model invalid. The message names the place.
        OSError: if the file cannot be opened.
        ImportError: if the format needs a package that is not installed.

    Examples:
        >>> from pathlib import Path
        >>> rows = ["state,action,next_state,probability,cost", "a,go,b,1,2", "b,wait,b,1,0"]
        >>> _ = Path("trip.csv").write_text("\\n".join(rows))
        >>> mdp = jm.read("trip.csv")
        >>> mdp.sense, mdp.index("b")
        ('min', 1)
    """
    from jaxmdp.io import detection, listing

    check_nature(nature)
    if decimal not in (None, ".", ","):
        raise ModelError(f'decimal is {decimal!r}; use "." or ","')
    if isinstance(companions, str | os.PathLike) or hasattr(companions, "iloc"):
        companions = [companions]
    request = detection.Request(reward, companions, outcome, sheet, decimal, encoding, max_bytes)
    found = detection.parse(path, request)
    # A table's reader has already chosen the column.
    reward = None if found.format in detection.TABLES else reward
    model = listing.to_model(found, reward, sense, RowRule(normalize, substochastic), dtype, nature)
    if found.format == "PETSc" and sense is None:
        warn(
            f"{found.name}: madupite's files record no sense, so their numbers are maximised; "
            'they are usually costs, so pass sense="min", or sense="max" if they are rewards'
        )
    return model
