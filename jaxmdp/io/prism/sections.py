"""The parts of PRISM's explicit export: one in each file, or all of them in a .pexp file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmdp.io.cells import Cells
from jaxmdp.io.source import Source, plain_name

_HEADINGS = {
    "transitions": "tra",
    "labels": "lab",
    "states": "sta",
    "state rewards": "srew",
    "transition rewards": "trew",
    "observations": "obs",
}
_HEADING = re.compile(rf"(?im)^#\s*({'|'.join(_HEADINGS)})\s*(\(\w+\))?$")
SUFFIXES = {
    ".lab": "lab",
    ".sta": "sta",
    ".srew": "srew",
    ".trew": "trew",
    ".state.rew": "srew",
    ".trans.rew": "trew",
}


class Section(NamedTuple):
    """Lines of data and the comments above them. `kind` is PRISM's suffix for such a file."""

    path: Path
    kind: str | None
    comments: str
    lines: Cells


def is_row_form(lines: Cells) -> bool:
    """Whether there is a line for each choice, and not one for each transition."""
    return bool(len(lines)) and bool(re.match(r"\S+\s+\S+:|\d+$", lines.at(0)))


def row_form(lines: Cells, what: str) -> tuple[Cells, np.ndarray, Cells, Cells, Cells]:
    """Split lines `state number:next ... [action]`, in which the state may stand alone.

    Returns each line's state, each branch's line, next state and number, and each line's action.
    """
    sources, branches, names = lines.extract(
        r"^(?P<state>\S+)(?:\s+(?P<branches>\S+:\S+(?:\s+\S+:\S+)*)\s*(?P<name>\S*))?$",
        f"found {{}}; expected 'state {what}:next ...'",
    )
    given = np.flatnonzero(branches.lengths() > 0)
    branches, counts = branches[given].split()
    values, targets = branches.fields(2, ":")
    return sources, np.repeat(given, counts), targets, values, names


def sections(source: Source, text: bytes) -> list[Section]:
    """Cut a file at its headings. Without one, its suffix tells what it holds."""
    lines = Cells.lines(source, text)
    initials = lines.initials()
    comments = lines[initials == ord("#")]
    data = lines[(initials != ord("#")) & (initials != 0)]
    above: dict[int, str] = {0: ""}
    positions = np.searchsorted(data.rows, comments.rows).tolist()
    for position, comment in zip(positions, comments.text.to_pylist(), strict=True):
        above[position] = above.get(position, "") + comment + "\n"
    cuts = [position for position, text in above.items() if not position or _HEADING.search(text)]
    name = plain_name(source.path).name.lower()
    by_suffix = next((kind for suffix, kind in SUFFIXES.items() if name.endswith(suffix)), None)
    parts = []
    for start, end in zip(cuts, [*cuts[1:], len(data)], strict=True):
        heading = _HEADING.search(above[start])
        kind = _HEADINGS[heading[1].lower()] if heading else by_suffix
        parts.append(Section(source.path, kind, above[start], data[start:end]))
    return parts
