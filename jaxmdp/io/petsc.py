"""madupite's pair of PETSc binary matrices: transitions `[S * A, S]` and costs `[S, A]`."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from jaxmdp.backend.host.ragged import starts_of
from jaxmdp.io.listing import Listing, RewardModel
from jaxmdp.io.source import Source

MAGIC = (1211216).to_bytes(4, "big")


def read_petsc(source: Source, companions: Sequence[str | Path] | None) -> Listing:
    """Parse the transitions, and the costs in the companion or in the file named with g for P."""
    matrix = _matrix(source)
    n_pairs, n_states = matrix.shape
    if companions is not None and len(companions) != 1:
        raise source.error("PETSc transitions take one companion, the matrix of costs")
    cost_source = source.companion(companions[0] if companions else _find_costs(source))
    costs = _matrix(cost_source)
    if costs.shape[0] != n_states or n_states * costs.shape[1] != n_pairs:
        raise source.error(
            f"the transitions have shape {matrix.shape} and the costs in {cost_source.path} "
            f"{costs.shape}; expected [S * A, S] and [S, A]"
        )
    return Listing(
        *(str(source.path), "PETSc", n_states, *np.divmod(np.arange(n_pairs), costs.shape[1])),
        *(matrix.indptr, matrix.indices, matrix.data),
        place=lambda entry: f"{source.path}, entry {entry}",
        rewards={"": RewardModel(pairs=costs.toarray().reshape(-1))},
    )


def _find_costs(source: Source) -> Path:
    name = source.path.name
    for letter in re.finditer(r"(?<![A-Za-z])P(?![A-Za-z])", name):
        path = source.path.with_name(f"{name[: letter.start()]}g{name[letter.end() :]}")
        if path.exists():
            return path
    raise source.error(
        "found no costs for this PETSc matrix; read the transitions, such as model_P.bin, with "
        "model_g.bin beside them or with the costs named in companions"
    )


def _matrix(source: Source) -> sparse.csr_array:
    data = source.data
    if len(data) < 16 or not data.startswith(MAGIC):
        raise source.error("not a PETSc matrix with 32-bit indices")
    n_rows, n_columns, n_entries = np.frombuffer(data, ">i4", 3, 4).tolist()
    if min(n_rows, n_columns, n_entries + 1) < 1 or len(data) != 16 + 4 * n_rows + 12 * n_entries:
        raise source.error(
            f"the header claims {n_rows:,} rows, {n_columns:,} columns and {n_entries:,} entries, "
            f"but the file has {len(data):,} bytes; it is damaged, truncated or not sparse"
        )
    widths = np.frombuffer(data, ">i4", n_rows, 16).astype(np.int64)
    columns = np.frombuffer(data, ">i4", n_entries, 16 + 4 * n_rows).astype(np.int32)
    values = np.frombuffer(data, ">f8", n_entries, len(data) - 8 * n_entries).astype(np.float64)
    if widths.min() < 0 or widths.sum() != n_entries:
        raise source.error(f"the rows' lengths do not add up to {n_entries:,}; the file is damaged")
    if ((columns < 0) | (columns >= n_columns)).any():
        raise source.error(f"a column is outside 0 to {n_columns - 1}; the file is damaged")
    return sparse.csr_array((values, columns, starts_of(widths)), (n_rows, n_columns))
