"""PRISM's export as MATLAB statements, which count from 1, rewritten as its plain export."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp.io.cells import Cells
from jaxmdp.io.listing import UNSUPPORTED, unsupported
from jaxmdp.io.prism.sections import Section
from jaxmdp.io.text_output import as_text, joined

DECLARATION = r"^(?P<name>\w+)\s*=\s*sparse\((?P<size>\d+),\s*\d+\);$"
_ENTRY = r"^(?P<name>\w+)\((?P<row>\d+)(?:,\s*(?P<column>\d+))?\)\s*=\s*(?P<value>[^;]+);$"


def as_plain(part: Section, chain: bool | None = None) -> Section:
    """Any section, in the plain form. For the transitions themselves `chain` is None."""
    lines = part.lines
    if len(lines) > 2 and part.kind == "sta" and lines.at(1) == "states=[":
        points = lines[2:-1]
        names = joined(np.arange(len(points)), ":(", points.text, ")")
        return _section(part, lines.at(0), names, points)
    if not len(lines) or not re.match(DECLARATION, lines.at(0)):
        return part
    declared = lines.matches(DECLARATION)
    arrays, sizes = lines[declared].extract(DECLARATION, "")
    n_states, entries = int(sizes.indices("count")[0]), lines[~declared]
    names, rows, columns, values = entries.extract(_ENTRY, "found {}; expected 'S1(1,2)=0.5;'")
    which = pc.index_in(names.text, arrays.text).fill_null(-1).to_numpy().astype(np.int64)
    names.refuse(which < 0, "the matrix {} is not declared")
    states = rows.indices("state", n_states + 1) - 1
    if part.kind == "lab":
        labels = arrays.sub("^l_", "").text.to_pylist()
        head = " ".join(f'{index}="{label}"' for index, label in enumerate(labels))
        return _section(part, head, joined(states, ": ", which), entries)
    if part.kind == "srew":
        body = joined(states, values.text, separator=" ")
        return _section(part, f"{n_states} {len(entries)}", body, entries)
    if chain is None and arrays.at(0) == "R":
        raise unsupported(lines.where(0), UNSUPPORTED["ctmc"])
    successors = columns.indices("next state", n_states + 1) - 1
    if chain or (chain is None and arrays.at(0) == "P"):
        body = joined(states, successors, values.text, separator=" ")
        return _section(part, f"{n_states} {len(entries)}", body, entries)
    n_choices = len(np.unique(states * len(arrays) + which))
    body = joined(states, which, successors, values.text, separator=" ")
    return _section(part, f"{n_states} {n_choices} {len(entries)}", body, entries)


def _section(part: Section, head: str, body: pa.Array, origin: Cells) -> Section:
    rows = np.append(part.lines.rows[0], origin.rows)
    return part._replace(lines=Cells(pa.concat_arrays([as_text([head]), body]), rows, origin.place))
