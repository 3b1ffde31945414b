"""Tables, JSON and pictures: what the commands share for showing results."""

import argparse
import decimal
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxmdp as jm
from jaxmdp.backend.arrays import Array
from jaxmdp.backend.host.storage import atomic_write
from jaxmdp.io.description import action_names
from jaxmdp.models.display import printable, rounded
from jaxmdp.models.names import Names

_DIGITS = 10
_SOME = 5
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg")


def number(
    value: float | Array, rounding: str = decimal.ROUND_HALF_EVEN, digits: int = _DIGITS
) -> str:
    """A number to so many significant digits."""
    return format(rounded(float(value), rounding, digits) + 0.0, f"#.{digits}g").removesuffix(".")


def bounded(solution: jm.Solution, state: int) -> list[str]:
    """A state's value and bounds. They are rounded outwards, so they still hold as printed."""
    value, lower, upper = (part[state] for part in (solution.value, solution.lower, solution.upper))
    return [number(value), number(lower, decimal.ROUND_FLOOR), number(upper, decimal.ROUND_CEILING)]


def print_facts(facts: Mapping[str, object]) -> None:
    """Lines of the form `name: fact`, aligned."""
    width = max(map(len, facts)) + 1
    for name, fact in facts.items():
        print(f"{name + ':':{width}} {printable(str(fact))}")


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], total: int) -> None:
    """The first rows of a table that has `total`."""
    if rows:
        lines = [list(map(printable, line)) for line in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        print("", *("  ".join(map(str.rjust, line, widths)) for line in lines), sep="\n")
    if 0 < len(rows) < total:
        print(f"... {total - len(rows):,} more rows; see --rows, --json and --out")


def as_json(data: Mapping[str, Any]) -> str:
    """Strict JSON, in which infinities are the strings "inf" and "-inf" and NaN is null."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            if item.dtype.kind not in "fO" or (item.dtype != object and np.isfinite(item).all()):
                return item.tolist()
            item = item.tolist()
        if isinstance(item, Mapping):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return list(map(plain, item))
        if isinstance(item, float) and not math.isfinite(item):
            return None if math.isnan(item) else str(item)
        return item

    return json.dumps(plain(data), allow_nan=False)


def write_json(path: str, data: Mapping[str, Any]) -> None:
    """Write JSON atomically."""
    with atomic_write(path, "w") as file:
        print(as_json(data), file=file)


def some_states(names: Names, states: np.ndarray) -> str:
    """The first few of some states, in words."""
    more = f" and {len(states) - _SOME:,} more" if len(states) > _SOME else ""
    return ", ".join(names.state(int(state)) for state in states[:_SOME]) + more


def grid_values(grid: jm.Grid | None, word: str, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The values of some points on each dimension of a grid, under keys such as state.price."""
    if grid is None:
        return {}
    places, known = np.unravel_index(numbers.clip(0), grid.shape), numbers >= 0
    return {
        f"{word}.{axis}": values[place] if known.all() else np.where(known, values[place], np.nan)
        for (axis, values), place in zip(grid.coordinates.items(), places, strict=True)
    }


def csv_columns(
    model: jm.Model, states: np.ndarray, fields: dict[str, np.ndarray]
) -> dict[str, Any]:
    """Columns for `write_csv`: the states by name, then the fields, with actions by name too."""
    from jaxmdp.io.text_output import csv_names

    names = Names.of(model)
    columns: dict[str, Any] = {"state": states}
    if names.state_names is not None:
        columns["state"] = csv_names(list(map(str, names.state_names))).take(states)
    columns |= grid_values(names.states, "state", states)
    for name, field in fields.items():
        columns[name] = field
        if name.startswith("action"):
            columns |= grid_values(names.actions, name, field)
        if name.startswith("action") and names.names_actions:
            texts = action_names(model.description, field.clip(0), states)
            key = name if model.description.action_names is not None else f"{name}_name"
            columns[key] = csv_names(np.where(field < 0, "", texts))
    return columns


def check_outputs(options: argparse.Namespace, formats: Sequence[str]) -> None:
    """Refuse, before any work is done, the files that could not be written afterwards."""
    taken = {os.path.realpath(path) for path in (options.model, *(options.companions or ()))}
    for option, suffixes in (("out", formats), ("plot", _PICTURES), ("checkpoint", ())):
        if (name := getattr(options, option)) is None:
            continue
        path = Path(name)
        if suffixes and path.suffix.lower() not in suffixes:
            raise ValueError(f"--{option} {name}: the name must end in {' or '.join(suffixes)}")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"--{option} {name}: give a file in a folder that exists and is writable"
            )
        if os.path.realpath(path) in taken:
            raise ValueError(f"--{option} {name} would overwrite another file of this command")
        taken.add(os.path.realpath(path))
    if options.plot is not None:
        new_figure(1)


def new_figure(panels: int) -> tuple[Any, Any]:
    """A figure with panels side by side. It needs no display."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError(
            "--plot needs matplotlib; install it with pip install matplotlib"
        ) from None
    figure = Figure(figsize=(1.2 + 4.6 * panels, 4), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def save_figure(figure: Any, path: str, title: str) -> None:
    """Write a figure atomically. The title stays text, whatever it holds."""
    figure.suptitle(printable(title), parse_math=False, fontsize="medium")
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=150)
