"""The labels, state names and rewards that go with PRISM's or Storm's explicit transitions."""

import re
from collections import Counter
from pathlib import Path
from string import digits

import numpy as np
import pyarrow.compute as pc

from jaxmdp.backend.host.ragged import starts_of
from jaxmdp.errors import ModelError
from jaxmdp.io.cells import Cells
from jaxmdp.io.listing import Listing, RewardModel, blank_labels, number_within
from jaxmdp.io.prism.sections import SUFFIXES, Section, is_row_form, row_form
from jaxmdp.io.source import plain_name

_REWARD_FILE = r"(\d*)\.[st]rew|(?:\.(.+))?\.(?:state|trans)\.rew"
_STATED = re.compile(r'Reward structure:?\s*"(.+)"')


def find_companions(path: Path) -> list[Path]:
    """The files beside `name.tra` that belong to it, with reward files in PRISM's numbering."""
    stem = plain_name(path).stem
    files = {plain_name(other).name: other for other in sorted(path.parent.iterdir(), reverse=True)}
    found = []
    for name, other in files.items():
        if match := re.fullmatch(rf"{re.escape(stem)}(?:\.lab|\.sta|{_REWARD_FILE})", name):
            middle = match[1] or (f".{match[2]}" if match[2] else "")
            if not middle or f"{stem}{middle}.tra" not in files:
                found.append((int(match[1] or 0), name, other))
    return [other for *_, other in sorted(found)]


def name_rewards(path: Path, parts: list[Section]) -> list[str]:
    """The reward model of each part: as its comment says, or else as its file's name does."""
    stem = re.escape(plain_name(path).stem)
    names, seen = [], Counter[tuple[Path, str | None]]()
    for part in parts:
        stated = _STATED.search(part.comments)
        in_name = re.fullmatch(rf"{stem}(?:{_REWARD_FILE})", plain_name(part.path).name)
        seen[part.path, part.kind] += not stated
        count = seen[part.path, part.kind]
        unnamed = (in_name[1] or in_name[2] or "") if in_name else str(count) * (count > 1)
        names.append(stated[1] if stated else unnamed)
    return names


def add_companion(listing: Listing, part: Section, name: str, chain: bool) -> None:
    """Add what one part says to the listing. `name` is its reward model, if it is one."""
    if part.kind == "lab":
        listing.labels |= _labels(part, listing.n_states)
    elif part.kind == "sta":
        listing.state_names = _state_names(part, listing.n_states)
    elif part.kind in ("srew", "trew"):
        if listing.unnamed is None and not _STATED.search(part.comments) and not name.strip(digits):
            listing.unnamed = name
        old = listing.rewards.get(name, RewardModel())
        if (old.states if part.kind == "srew" else old.entries) is not None:
            raise ModelError(f"{part.path}: the reward model {name!r} is given twice; keep one")
        if part.kind == "srew":
            listing.rewards[name] = old._replace(states=_state_rewards(part, listing))
        else:
            listing.rewards[name] = old._replace(entries=_entry_rewards(part, listing, chain))
    else:
        raise ModelError(f"{part.path}: a companion's name must end in {', '.join(SUFFIXES)}")


def _first_line(part: Section) -> str:
    if not len(part.lines):
        raise ModelError(f"{part.path}: there is no data; the file is truncated")
    return part.lines.at(0)


def _labels(part: Section, n_states: int) -> dict[str, np.ndarray]:
    first, lines = _first_line(part), part.lines
    if "#DECLARATION" in part.comments:
        end = max(int(np.argmax(np.append(lines.matches(r"^\d+\s"), True))), 1)
        names = {name: name for name in lines[:end].split()[0].text.to_pylist()}
        states, held = lines[end:].fields(2)
    elif re.fullmatch(r'(\d+="[^"]*"\s*)+', first):
        names = dict(re.findall(r'(\d+)="([^"]*)"', first))
        states, held = lines[1:].fields(2, ":")
    else:
        raise lines.error(0, 'found {}; expected labels such as 0="init", or #DECLARATION')
    used = held.lengths() > 0
    words, counts = held[used].split()
    words, codes = words.distinct()
    positions = {key: position for position, key in enumerate(names)}
    label = np.array([positions.get(word, -1) for word in words.text.to_pylist()], np.int64)
    words.refuse(label < 0, "the label {} is not declared")
    masks = blank_labels(part.path, len(names), n_states)
    masks[label[codes], np.repeat(states.indices("state", n_states)[used], counts)] = True
    return dict(zip(names.values(), masks, strict=True))


def _state_names(part: Section, n_states: int) -> tuple[str, ...]:
    _first_line(part)
    states, names = part.lines[1:].fields(2, ":")
    if not np.array_equal(states.indices("state", n_states), np.arange(n_states)):
        raise ModelError(f"{part.path}: expected a line for each of {n_states} states, in order")
    return tuple(names.text.to_pylist())


def _reward_lines(part: Section, listing: Listing, n_counts: int) -> Cells:
    """The lines after PRISM's counts. Storm's reward files have none."""
    if plain_name(part.path).suffix == ".rew" or listing.format == "Storm explicit":
        return part.lines
    counts, body = _first_line(part).split(), part.lines[1:]
    n_rewards = len(body)
    if part.kind == "trew" and is_row_form(body):
        n_rewards = int(body.test(pc.count_substring, ":").sum())
    expected = [str(listing.n_states), str(n_rewards)]
    if len(counts) != n_counts or [counts[0], counts[-1]] != expected:
        raise part.lines.error(
            0,
            f"the counts are {{}}, but the model has {listing.n_states} states and {n_rewards} "
            "rewards follow; the file is truncated or belongs to another model",
        )
    return body


def _state_rewards(part: Section, listing: Listing) -> np.ndarray:
    lines = _reward_lines(part, listing, 2)
    states, values = lines.fields(2)
    keys = states.indices("state", listing.n_states)
    order = np.argsort(keys, kind="stable")
    if (repeated := np.diff(keys[order]) == 0).any():
        raise lines.error(order[np.argmax(repeated) + 1], "{} is a second reward; keep one")
    rewards = np.zeros(listing.n_states)
    rewards[keys] = values.numbers("reward")
    return rewards


def _entry_rewards(part: Section, listing: Listing, chain: bool) -> np.ndarray | None:
    lines, n_states = _reward_lines(part, listing, 2 if chain else 3), listing.n_states
    if not len(lines):
        return None
    n_choices = np.bincount(listing.states, minlength=n_states)
    if is_row_form(lines):
        sources, line, targets, values, _ = row_form(lines, "reward")
        states = sources.indices("state", n_states)
        lines.refuse(np.diff(states, prepend=0) < 0, "{} is out of order")
        lines.refuse(
            (np.bincount(states, minlength=n_states) != n_choices.clip(1))[states],
            "the state of {} does not have one line for each of its choices",
        )
        lines, states, choices = lines[line], states[line], number_within(states, n_states)[line]
        if not len(lines):
            return None
    else:
        sources, *numbers, targets, values, rest = lines.fields(4 if chain else 5)
        lines.refuse(rest.matches(r"^[^\pL_]"), "{} is too long for a reward")
        states = sources.indices("state", n_states)
        choices = np.zeros_like(states) if chain else numbers[0].indices("choice")
    lines.refuse(choices >= n_choices[states], "{} rewards a choice that the model does not have")
    keys = (starts_of(n_choices)[states] + choices) * n_states
    keys += targets.indices("next state", n_states)
    owners = np.repeat(np.arange(len(listing.states)), np.diff(listing.starts))
    line = _matching_lines(lines, keys, owners * n_states + listing.successors)
    return np.where(line >= 0, values.numbers("reward")[line], 0)


def _matching_lines(lines: Cells, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The line of each transition, or -1.

    A chain lists a transition once for each action that makes it. Its rewards are then either
    one for all, or one for each in the same order.
    """
    order, entries = np.argsort(keys, kind="stable"), np.argsort(wanted, kind="stable")
    keys, wanted = keys[order], wanted[entries]
    first, own = np.searchsorted(keys, wanted), np.searchsorted(wanted, wanted)
    given = np.searchsorted(keys, wanted, "right") - first
    each = given == np.searchsorted(wanted, wanted, "right") - own
    ranks = first + np.where(each, np.arange(len(wanted)) - own, 0)
    unused = np.bincount(ranks[given > 0], minlength=len(keys)) == 0
    if unused.any():
        rank = np.argmax(unused)
        if keys[rank] in wanted:
            raise lines.error(order[rank], "{} is a second reward; keep one")
        raise lines.error(order[rank], "{} rewards a transition that the model does not have")
    line = np.empty(len(wanted), np.int64)
    line[entries] = np.where(given > 0, order[ranks.clip(max=len(keys) - 1)], -1)
    return line
