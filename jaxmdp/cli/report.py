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
from jaxmdp.backend.storage import atomic_write
from jaxmdp.io.description import action_names
from jaxmdp.models.display import rounded

_DIGITS = 10
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg")


def printable(text: str) -> str:
    """Text from a file, with escapes for whatever could steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def number(value: float, rounding: str = decimal.ROUND_HALF_EVEN, digits: int = _DIGITS) -> str:
    """A number to so many significant digits."""
    return format(rounded(value, rounding, digits) + 0.0, f"#.{digits}g").removesuffix(".")


def bounded(value: float, lower: float, upper: float) -> list[str]:
    """A value and its bounds. They are rounded outwards, so they still hold as printed."""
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
            if item.dtype.kind != "f" or np.isfinite(item).all():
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


def state_name(model: jm.Model, state: int) -> str:
    """What the model calls a state."""
    if (names := model.description.state_names) is not None:
        return str(names[state])
    grid = getattr(model, "states", None)
    return str(state) if grid is None else grid.describe(state)


def action_name(model: jm.Model, state: int, action: int) -> str:
    """What the model calls an action. A name that need not be unique comes with the number."""
    if action < 0:
        return "-"
    if (grid := getattr(model, "actions", None)) is not None:
        return grid.describe(action)
    name = str(action_names(model.description, np.array([action]), np.array([state]))[0])
    alone = model.description.action_names is not None or name == str(action)
    return name if alone else f"{action} {name}"


def first_actions(solution: jm.Solution) -> np.ndarray:
    """`[S]`: the policy, or its first step; -1 if there are no steps."""
    if solution.policy.ndim == 1:
        return solution.policy
    return solution.policy[0] if len(solution.policy) else np.full(len(solution.value), -1)


def has_action_names(model: jm.Model) -> bool:
    """Whether the model's file names any action."""
    description = model.description
    return bool(description.action_names or getattr(description, "pair_names", None))


def csv_columns(
    model: jm.Model, states: np.ndarray, fields: dict[str, np.ndarray]
) -> dict[str, Any]:
    """Columns for `write_csv`: the states by name, then the fields, with actions by name too."""
    from jaxmdp.io.text_output import csv_names

    names = model.description.state_names
    columns = {"state": states if names is None else csv_names(list(names)).take(states)}
    if (grid := getattr(model, "states", None)) is not None:
        places = np.unravel_index(states, grid.shape)
        for (axis, values), place in zip(grid.coordinates.items(), places, strict=True):
            columns[f"state.{axis}"] = values[place]
    for name, field in fields.items():
        columns[name] = field
        if name.startswith("action") and has_action_names(model):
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
