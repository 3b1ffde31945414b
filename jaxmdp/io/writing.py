"""`write`: a model in a format that other tools read."""

from pathlib import Path

from jaxmdp.backend.arrays import has_tracer
from jaxmdp.backend.host.storage import PathLike
from jaxmdp.errors import ModelError
from jaxmdp.io.source import plain_name
from jaxmdp.models.base import Model


def write(mdp: Model, path: PathLike) -> None:
    """Write a model in a format that other tools read. The file appears whole or not at all.

    If the process can stop, a last state is added in which it then stays. CSV has no labels or
    initial state, and DRN has no sense and numbers actions by position; `save` loses nothing.

    Args:
        mdp: a table, or a generated model that is small enough to list.
        path: a name that ends in `.csv` or `.drn`, with `.gz` or `.xz` added for compression.

    Raises:
        ModelError: if the name has another ending, or the model's transitions cannot be listed.
        ValueError: if the model is traced.
        OSError: if the file cannot be written.

    Examples:
        >>> jm.write(jm.problems.forest(), "forest.drn.gz")
        >>> jm.read("forest.drn.gz").n_states
        3
    """
    from jaxmdp.io import writers

    if not isinstance(mdp, Model):
        raise TypeError(f"mdp is a {type(mdp).__name__}; call write(model, path)")
    mdp.require_linear("write")
    if has_tracer(mdp):
        raise ValueError("write needs a concrete call; write the model outside jit, vmap and grad")
    formats = {".csv": writers.to_csv, ".drn": writers.to_drn}
    if (suffix := plain_name(Path(path)).suffix.lower()) not in formats:
        raise ModelError(f"{path}: the name must end in .csv or .drn, perhaps with .gz or .xz")
    pairs = mdp.pairs()
    if pairs is None and hasattr(mdp, "to_table"):
        pairs = mdp.to_table().pairs()
    if pairs is None or not pairs.valid:
        raise ModelError(
            "the model's transitions cannot be listed; build it from concrete arrays, unsharded"
        )
    formats[suffix](mdp, pairs, path)
