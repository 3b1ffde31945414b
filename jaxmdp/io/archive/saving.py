"""`save` and `load`: tabulated models and solutions in versioned archives."""

import dataclasses
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import has_tracer
from jaxmdp.backend.host import storage
from jaxmdp.backend.host.storage import Archive, PathLike
from jaxmdp.criteria.solution import History, Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.io.archive import tables as saved_models
from jaxmdp.models.base import Model
from jaxmdp.models.continuous.model import ContinuousTime
from jaxmdp.models.robust.build import KINDS, Robust, robust
from jaxmdp.models.table.model import Table

VERSIONS = {"model": 1, "robust model": 1, "solution": 1}


def save(item: Model | Solution, path: PathLike, *, compress: bool = False) -> None:
    """Save a table, a robust model or a solution. The file appears whole or not at all.

    Nothing is pickled, and later versions of jaxmdp will read it.

    Args:
        item: what to save. For a generated model, save its `to_table()`.
        path: the file, which is replaced if it exists.
        compress: whether to make the file smaller, which takes longer.

    Raises:
        ModelError: if the model is of another kind.
        ValueError: if `item` is traced.
        OSError: if the file cannot be written.

    Examples:
        >>> jm.save(jm.problems.forest().to_table(), "forest.npz")
        >>> jm.load("forest.npz").pair_shape
        (3, 2)
    """
    if has_tracer(item):
        raise ValueError("save needs a concrete call; save the result outside jit, vmap and grad")
    if isinstance(item, Table):
        kind, (meta, arrays) = "model", saved_models.take_apart(item)
    elif isinstance(item, Robust):
        kind, (meta, arrays) = "robust model", _robust_apart(item)
    elif isinstance(item, Solution):
        kind, (meta, arrays) = "solution", _take_apart(item)
    elif isinstance(item, ContinuousTime):
        item.refuse()
    elif isinstance(item, Model) and item.partition is not None:
        raise ModelError("a sharded model cannot be saved; save the table that it was made from")
    elif isinstance(item, Model):
        raise ModelError(
            f"a {type(item).__name__} model cannot be saved; save a table, such as its to_table()"
        )
    else:
        raise TypeError(f"item is a {type(item).__name__}; call save(model or solution, path)")
    storage.write_archive(path, Archive(kind, VERSIONS[kind], meta, arrays), compress=compress)


def load(path: PathLike) -> Any:
    """The model or solution that `save` wrote.

    Args:
        path: the file.

    Returns:
        What was saved, with the same numbers to the last bit.

    Raises:
        ModelError: if the file is damaged, is from a later release, or is not one of `save`'s.
        OSError: if it cannot be opened.

    Examples:
        >>> jm.save(jm.solve(jm.problems.forest(), jm.Discounted(0.9)), "solution.npz")
        >>> jm.load("solution.npz").policy.tolist()
        [0, 0, 0]
    """
    archive = storage.read_archive(path, VERSIONS, "files in other formats are opened by read")
    builders = {"model": saved_models.put_together, "robust model": _robust_together}
    build: Any = builders.get(archive.kind, _put_together)
    try:
        return build(archive.meta, archive.arrays)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(f"{path} is not a valid saved {archive.kind}: {error}") from None


def _robust_apart(model: Robust) -> tuple[dict[str, Any], dict[str, Any]]:
    """The nominal table and nature's numbers. An older release must not take it for the table."""
    meta, arrays = saved_models.take_apart(model.nominal)
    named = zip(KINDS[model.kind][1], model.numbers, strict=True)
    numbers = {f"nature.{name}": np.asarray(values) for name, values in named}
    return meta | {"kind": model.kind, "nature": model.nature}, arrays | numbers


def _robust_together(meta: dict[str, Any], arrays: Any) -> Robust:
    table, kind = saved_models.put_together(meta, arrays), meta["kind"]
    numbers = tuple(arrays[f"nature.{name}"] for name in KINDS[kind][1])
    sized = arrays["probabilities" if kind == "intervals" else "states"]
    if any(part.shape != sized.shape or part.dtype.kind != "f" for part in numbers):
        raise ValueError("nature's numbers do not fit the table")
    return robust(table, kind, meta["nature"], {}, numbers)


def _take_apart(solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arrays go by their fields' names, and a subclass's further fields with them."""
    names = [field.name for field in dataclasses.fields(solution)]
    fields = {name: getattr(solution, name) for name in names if not name.startswith("_")}
    fields |= {"active": solution.active, "values": solution.values}
    fields |= {"_model_varies": True} if solution._model_varies else {}
    if (history := fields.pop("history")) is not None:
        fields |= {f"history.{name}": values for name, values in history._asdict().items()}
    plain = {k: v for k, v in fields.items() if type(v) in (str, bool, int, float)}
    arrays = {k: v for k, v in fields.items() if k not in plain and v is not None}
    return {"class": type(solution).__name__, "fields": plain}, arrays


def _put_together(meta: dict[str, Any], arrays: Any) -> Solution:
    fields = {name: array[()] for name, array in arrays.items()} | meta["fields"]
    fields |= {f"_{name}": fields.pop(name, None) for name in ("active", "values")}
    if "history.width" in fields:
        fields["history"] = History(*(fields.pop(f"history.{name}") for name in History._fields))
    if not np.ndim(fields["status"]):
        fields |= {"status": Status(int(fields["status"])), "iterations": int(fields["iterations"])}
    kinds = [Solution]
    for kind in kinds:
        kinds += kind.__subclasses__()
    kind = next((kind for kind in kinds if kind.__name__ == meta["class"]), Solution)
    known = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: value for name, value in fields.items() if name in known})
