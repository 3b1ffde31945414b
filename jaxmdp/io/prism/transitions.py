"""PRISM's explicit transitions (.tra and .pexp), and Storm's dialect of them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxmdp.io.cells import Cells
from jaxmdp.io.listing import (
    UNSUPPORTED,
    Listing,
    check_state_count,
    group_rows,
    number_within,
    unsupported,
)
from jaxmdp.io.prism.companions import add_companion, find_companions, name_rewards
from jaxmdp.io.prism.matlab import as_plain
from jaxmdp.io.prism.sections import Section, is_row_form, row_form, sections
from jaxmdp.io.source import Source

FIRST_LINE = re.compile(rf"(?i)\d+(\s+\d+){{1,3}}|i?mdp|i?dtmc|{'|'.join(UNSUPPORTED)}")


def read_prism(source: Source, text: bytes, companions: Sequence[str | Path] | None) -> Listing:
    """Parse the transitions, with the labels, states and rewards in or beside their file."""
    parts = sections(source, text)
    main = next((part for part in parts if part.kind == "tra"), parts[0])
    listing, chain = _transitions(source, as_plain(main), b"[" in text)
    parts = [part for part in parts if part is not main]
    if companions is None:
        companions = [] if parts else find_companions(source.path)
    for companion in map(source.companion, companions):
        parts += sections(companion, companion.text())
    for part, name in zip(parts, name_rewards(source.path, parts), strict=True):
        add_companion(listing, as_plain(part, chain), name, chain)
    return listing


def _transitions(source: Source, section: Section, bracketed: bool) -> tuple[Listing, bool]:
    head, body = section.lines[:1], section.lines[1:]
    if not len(head) or not FIRST_LINE.fullmatch(head.at(0)):
        raise source.error("the transitions do not start with their counts, 'mdp' or 'dtmc'")
    words = head.at(0).lower().split()
    for kind in (*re.findall(r"transitions \((\w+)\)", section.comments.lower()), words[0]):
        if kind in UNSUPPORTED:
            raise unsupported(head.where(0), UNSUPPORTED[kind])
    if len(words) == 4:
        raise unsupported(head.where(0), UNSUPPORTED["pomdp"])
    if not len(body):
        raise head.error(0, "no transitions follow {}; the file is truncated")
    if bracketed:
        body = body.sub(r"\[\s*([^\s,]*)\s*,\s*([^\s\]]*)\s*\]", r"[\1,\2]")
    chain = len(words) == 2 or words in (["dtmc"], ["idtmc"])
    counts = head.split()[0].indices("count", 2**62) if len(words) > 1 else None
    in_rows = is_row_form(body)
    sources, actions, targets, values, names = (_row_form if in_rows else _list_form)(body, chain)
    limit = 2**31 - 1 if counts is None else int(counts[0])
    origins, successors = sources.indices("state", limit), targets.indices("next state", limit)
    n_states = int(max(origins.max(), successors.max())) + 1 if counts is None else limit
    check_state_count(head.where(0), n_states, len(successors))
    states, numbers, starts, order = group_rows(origins, actions)
    if in_rows and not chain:
        numbers = number_within(states, n_states)
    found = (len(successors),) if chain else (len(states), len(successors))
    if counts is not None and tuple(counts[1:]) != found:
        raise head.error(
            0,
            f"the counts are {{}}, but {len(states)} choices and {len(successors)} transitions "
            "follow; the file is damaged or truncated",
        )
    firsts = np.arange(len(successors))[order][starts[:-1]]
    if (gaps := numbers != number_within(states, n_states)).any():
        raise sources.error(firsts[np.argmax(gaps)], "the choices of state {} skip a number")
    if counts is None and not (choices := np.bincount(states, minlength=n_states)).all():
        missing = np.argmin(choices)
        raise source.error(f"state {missing} has no transitions; the file is damaged or truncated")
    names, codes = names[firsts].distinct()
    lines = sources.rows[order]
    probabilities, upper = _probabilities(values)
    listing = Listing(
        name=str(source.path),
        format="Storm explicit" if counts is None else "PRISM explicit",
        n_states=n_states,
        states=states,
        actions=numbers,
        starts=starts,
        successors=successors[order],
        probabilities=probabilities[order],
        upper=None if upper is None else upper[order],
        place=lambda entry: source.place(int(lines[entry])),
        choices=None if chain else (names.text.to_pylist(), codes),
    )
    return listing, chain


def _probabilities(values: Cells) -> tuple[np.ndarray, np.ndarray | None]:
    if values.attempt(np.float64) is None:
        texts = values[values.initials() != ord("[")].distinct()[0]
        found = texts.matches(r"(^|[-+*/(|])[A-Za-z]") & ~texts.matches("(?i)nan|inf")
        if found.any():
            raise unsupported(texts.where(int(np.argmax(found))), "parametric")
    return values.intervals("probability")


def _list_form(body: Cells, chain: bool) -> tuple[Cells, np.ndarray, Cells, Cells, Cells]:
    """A line `state [choice] next probability [action]` for each transition."""
    sources, *choices, targets, values, names = body.fields(4 if chain else 5)
    body.refuse(values.lengths() == 0, "{} is too short for a transition")
    actions = np.zeros(len(body), np.int64) if chain else choices[0].indices("choice")
    return sources, actions, targets, values, names


def _row_form(body: Cells, chain: bool) -> tuple[Cells, np.ndarray, Cells, Cells, Cells]:
    """A line `state probability:next ... [action]` for each choice."""
    sources, line, targets, values, names = row_form(body, "probability")
    return sources[line], np.zeros_like(line) if chain else line, targets, values, names[line]
