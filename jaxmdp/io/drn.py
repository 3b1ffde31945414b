"""Storm's DRN: a header, then a line for each state, action and transition."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmdp.errors import ModelError
from jaxmdp.io.cells import DECIMAL, Cells, quoted
from jaxmdp.io.listing import (
    UNSUPPORTED,
    Listing,
    RewardModel,
    blank_labels,
    number_within,
    unsupported,
)
from jaxmdp.io.source import Source

_TYPES = UNSUPPORTED | {"markov automaton": UNSUPPORTED["ma"]}
_SECTIONS = [
    "type",
    "value_type",
    "parameters",
    "placeholders",
    "reward_models",
    "nr_states",
    "nr_choices",
]
_LABELS = r'(?:[^\[\]"]|"[^"]*")*'
_STATE_TAIL = rf"^(?P<before>{_LABELS})(?:\[(?P<rewards>[^\[\]]*)\])?(?P<after>{_LABELS})$"
_BARE_REWARD = rf"(^|\s)[(<{{]?{DECIMAL}(/\d+)?[,)>}}]?(\s|$)"
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


class _Header:
    """The sections before `@model`, each with its line and its text."""

    def __init__(self, source: Source, text: bytes, lines: Cells) -> None:
        self.source = source
        self.start = text[: max(text.find(b"\n@model"), 0)].decode()
        marks = np.flatnonzero(lines.initials() == ord("@")).tolist()
        self.sections: dict[str, tuple[str, list[str]]] = {}
        for mark, end in zip(marks, [*marks[1:], len(lines)], strict=False):
            name, _, value = lines.at(mark)[1:].partition(":")
            if name == "model":
                self.end = int(mark) + 1
                return
            if name not in _SECTIONS:
                raise lines.error(mark, "{} is not a section of DRN")
            texts = [value.strip(), *lines[int(mark) + 1 : int(end)].text.to_pylist()]
            texts = [text for text in texts if text and not text.startswith("//")]
            self.sections[name] = (lines.where(mark), texts)
        raise source.error("there is no @model section; the file is truncated")

    def place(self, name: str) -> str:
        return self.sections[name][0] if name in self.sections else str(self.source.path)

    def lines(self, name: str) -> list[str]:
        return self.sections[name][1] if name in self.sections else []

    def value(self, name: str) -> str:
        return " ".join(self.lines(name))

    def reward_names(self, count: int) -> list[str]:
        """The names for lists of `count` rewards, if they can be told. Some may be empty.

        Only spaces show where a name is empty. Storm puts one after each, and PRISM between them.
        """
        names = self.value("reward_models").split()
        if not names or count <= len(names):
            return names or [""] * count
        line = re.search(r"(?m)^@reward_models[ \t]*\n(.*)", self.start)
        spaced = line[1].split(" ") if line else []
        if spaced[-1:] == [""] and (len(spaced) > count or "by storm" in self.start):
            spaced.pop()
        return spaced if list(filter(None, spaced)) == names and len(spaced) == count else names

    def refuse_bare_rewards(self, words: Cells) -> None:
        """A number among a line's words is not taken for a name if it may be a reward."""
        if self.value("reward_models"):
            words.refuse(
                words.sub('"[^"]*"', "").matches(_BARE_REWARD),
                "found a bare number in {}; put rewards in square brackets, and a name that is a "
                "number in double quotes",
            )

    def check_kind(self) -> None:
        kind = self.value("type").lower()
        if kind in _TYPES:
            raise unsupported(self.place("type"), _TYPES[kind])
        if kind not in ("mdp", "dtmc"):
            raise ModelError(f"{self.place('type')}: @type is {quoted(kind)}; expected MDP or DTMC")
        if self.value("parameters"):
            raise unsupported(self.place("parameters"), "parametric")

    def check_count(self, name: str, found: int) -> None:
        if self.value(name) != str(found) and (name == "nr_states" or name in self.sections):
            raise ModelError(
                f"{self.place(name)}: @{name} is {quoted(self.value(name))} but the file lists "
                f"{found}; it is damaged or truncated"
            )

    def numbers(self, cells: Cells, what: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Numbers or intervals, for which the names of placeholders may stand."""
        if definitions := [line.partition(":") for line in self.lines("placeholders")]:
            kind = cells.text.type
            names, _, values = (
                pa.array(map(str.strip, column), kind) for column in zip(*definitions, strict=True)
            )
            cells = cells.apply(
                lambda text: pc.coalesce(values.take(pc.index_in(text, names)), text)
            )
        return cells.intervals(what)


def read_drn(source: Source, text: bytes) -> Listing:
    """Parse a DRN file. An action's number is its position in its state."""
    lines = Cells.lines(source, text)
    header = _Header(source, text, lines)
    header.check_kind()
    body = lines[header.end :]
    initials = body.initials()
    state_lines, action_lines = body[initials == ord("s")], body[initials == ord("a")]
    comments = body[initials == ord("/")]
    entry_lines = body[~np.isin(initials, list(b"\0sa/"))]
    comments.refuse(~comments.test(pc.starts_with, "//"), "{} is not a line of DRN")
    n_states = len(state_lines)
    header.check_count("nr_states", n_states)
    header.check_count("nr_choices", len(action_lines))
    if not n_states:
        raise source.error("the model has no states")
    state_rewards, labels = _states(header, state_lines)
    action_rewards, choices = _actions(header, action_lines)
    states, starts = _nesting(state_lines, action_lines, entry_lines, initials)
    targets, values = entry_lines.fields(2, ":")
    entry_lines.refuse(values.lengths() == 0, "found {}; expected 'state : probability'")
    if state_rewards and action_rewards and len(state_rewards) != len(action_rewards):
        raise source.error(
            f"states have {len(state_rewards)} rewards and actions {len(action_rewards)}; give "
            "each one for every reward model"
        )
    stated = header.reward_names(max(len(state_rewards), len(action_rewards)))
    names = [name or f"rew{index}" for index, name in enumerate(stated)]
    if len(set(names)) < len(names):
        raise ModelError(f"{header.place('reward_models')}: two reward models share a name")
    rewards = {
        name: RewardModel(state_rewards.get(index), action_rewards.get(index))
        for index, name in enumerate(names)
    }
    probabilities, upper = header.numbers(values, "probability")
    return Listing(
        *(str(source.path), "DRN", n_states, states, number_within(states, n_states), starts),
        successors=targets.indices("next state", n_states),
        probabilities=probabilities,
        upper=upper,
        place=entry_lines.where,
        rewards=rewards,
        labels=labels,
        state_names=_valuations(comments, state_lines),
        choices=choices,
        unnamed=names[stated.index("")] if "" in stated else None,
    )


def _nesting(
    states: Cells, actions: Cells, entries: Cells, initials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The state of each action, and where its transitions start."""
    kinds = initials[(initials != 0) & (initials != ord("/"))]
    following = np.append(kinds[1:], np.uint8(ord("s")))
    is_state, is_action = kinds == ord("s"), kinds == ord("a")
    if not is_state[0]:
        raise (actions if is_action[0] else entries).error(0, "{} comes before the first state")
    states.refuse(following[is_state] != ord("a"), "{} is not followed by an action")
    actions.refuse(np.isin(following[is_action], list(b"sa")), "{} has no transition")
    positions = np.flatnonzero(is_action)
    owners = np.cumsum(is_state[is_state | is_action])[is_action[is_state | is_action]] - 1
    return owners, np.append(positions - owners - 1 - np.arange(len(owners)), len(entries))


def _states(header: _Header, lines: Cells) -> tuple[dict[int, np.ndarray], dict[str, np.ndarray]]:
    keywords, numbers, tails = lines.fields(3)
    lines.refuse(keywords.test(pc.not_equal, "state"), "{} is not a line of DRN")
    lines.refuse(
        numbers.indices("state") != np.arange(len(lines)),
        "{} is out of order; states count from 0 without gaps",
    )
    tails, codes = tails.distinct()
    tails = _unnested(tails)
    for pattern, feature in (
        (r"^!|\s![\d.$]", "continuous-time"),
        (r"^\{|\s\{\d+\}", _TYPES["pomdp"]),
    ):
        if (found := tails.sub('"[^"]*"', "").matches(pattern)).any():
            raise unsupported(tails.where(int(np.argmax(found))), feature)
    before, rewards, after = tails.extract(_STATE_TAIL, "found {}; expected [rewards] and labels")
    space = pa.scalar(" ", tails.text.type)
    labels = before.apply(pc.binary_join_element_wise, after.text, space)
    header.refuse_bare_rewards(labels[rewards.lengths() == 0].apply(pc.ascii_trim_whitespace))
    sets, set_codes = labels.distinct()
    holders: dict[str, list[int]] = {}
    for index, text in enumerate(sets.text.to_pylist()):
        for in_quotes, bare in _LABEL.findall(text):
            holders.setdefault(in_quotes or bare, []).append(index)
    masks = blank_labels(header.source.path, len(holders), len(lines))
    set_of_state = set_codes[codes]
    for mask, indices in zip(masks, holders.values(), strict=True):
        mask[:] = np.isin(set_of_state, indices)
    return _reward_columns(header, rewards, codes), dict(zip(holders, masks, strict=True))


def _actions(
    header: _Header, lines: Cells
) -> tuple[dict[int, np.ndarray], tuple[list[str], np.ndarray]]:
    lines, codes = lines.distinct()
    lines = _unnested(lines)
    heads, rewards = lines.fields(2, "[")
    closed = rewards.test(pc.ends_with, "]") | (heads.lengths() == lines.lengths())
    lines.refuse(~closed, "{} lacks its closing bracket")
    header.refuse_bare_rewards(heads[rewards.lengths() == 0].fields(3)[2])
    heads, name_codes = heads.distinct()
    (names,) = heads.extract(r"^action\s+(?P<name>.+)$", "found {}; expected 'action name'")
    texts = names.sub("^__NOLABEL__$", "").text.to_pylist()
    rewards = rewards.apply(pc.ascii_rtrim, "] ")
    return _reward_columns(header, rewards, codes), (texts, name_codes[codes])


def _unnested(lines: Cells) -> Cells:
    """The lines with each interval in a list of rewards written low~high."""
    if not lines.matches(r"[\[,]\s*\[").any():
        return lines
    return lines.sub(r'([\[,])\s*\[([^\[\],"]*),([^\[\],"]*)\]', r"\1\2~\3")


def _reward_columns(header: _Header, lists: Cells, codes: np.ndarray) -> dict[int, np.ndarray]:
    """Each reward model's values, from the distinct lists and the code of each line."""
    given = lists.lengths() > 0
    if not given.any():
        return {}
    parts, counts = lists[given].split(",")
    parts = parts.sub(r"^(.*)~(.*)$", r"[\1,\2]") if parts.matches("~").any() else parts
    values, upper = header.numbers(parts, "reward")
    if upper is not None:
        parts.refuse(values != upper, "the reward is {}; only probabilities may be uncertain")
    count = len(header.reward_names(int(counts[0])))
    lists[given].refuse(counts != count, f"the rewards are {{}}; expected {count} of them")
    columns = np.zeros((count, len(lists)))
    columns[:, given] = values.reshape(-1, count).T
    return {index: column[codes] for index, column in enumerate(columns)}


def _valuations(comments: Cells, states: Cells) -> tuple[str, ...] | None:
    """Storm puts the values of a state's variables in a comment on the next line."""
    found = comments[np.isin(comments.rows, states.rows + 1, kind="table")]
    if len(found) != len(states) or not found.matches(r"^//\s*\[.*\]$").all():
        return None
    return tuple(found.sub(r"^//\s*\[\s*|\s*\]$", "").sub(r"\s+", " ").text.to_pylist())
