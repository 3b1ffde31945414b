"""Listing the transitions of named states, in the order in which a search meets them."""

import contextlib
import reprlib
import struct
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.errors import ModelError

_PIECE = 1 << 15
"""After this many transitions Python's numbers are packed, and progress is reported."""
_CODES = "iqdid"
"""The types of each pair's action and end, and of each probability, successor and reward."""
_NOT_A_NUMBER = (struct.error, TypeError, ValueError, OverflowError)
_UNSET: Any = object()
_FORM = "(probability, next state, reward) or (probability, next state, reward, terminated)"


class Found(NamedTuple):
    """Flat lists. The pairs come by state, and the transitions by pair."""

    state_names: list[Hashable]
    action_names: list[Hashable]
    states: np.ndarray
    actions: np.ndarray
    starts: np.ndarray
    successors: np.ndarray
    """-1 where a transition that ends the process names no known state."""
    probabilities: np.ndarray
    rewards: np.ndarray
    ends: np.ndarray
    """Whether a transition is marked as terminated."""


def search(
    names: list[Hashable],
    actions: Callable[[Any], Any],
    outcomes: Callable[[Any, Any], Any],
    *,
    grows: bool,
    limit: float = np.inf,
    report: Callable[[int, int], None] = lambda states, transitions: None,
) -> Found:
    """Visit the states with these `names`. If the list `grows`, all that can follow are added.

    `report` gets the numbers of states visited and of transitions listed: now and then, and as
    soon as more than `limit` states are known. It may raise.
    """
    numbers, store = {name: number for number, name in enumerate(names)}, _Store(names)
    choices, firsts, (chosen, ends, chances, successors, rewards) = store.lists()

    # This loop runs once for each transition, so it calls nothing of ours.
    for state in names:
        action = outcome = options = listed = _UNSET
        try:
            options = actions(state)
            for action in options:
                if (choice := choices.get(action)) is None:
                    choice = choices[action] = len(choices)
                chosen.append(choice)
                listed = outcomes(state, action)
                for outcome in listed:
                    if len(outcome) == 3:
                        chance, following, reward = outcome
                        number = numbers.get(following)
                    else:
                        chance, following, reward, terminated = outcome
                        number = -1 if terminated else numbers.get(following)
                        if terminated:
                            store.endings.append((store.size + len(chances), following))
                    if number is None:
                        if chance == 0:
                            number = 0
                        elif grows:
                            number = numbers[following] = len(names)
                            names.append(following)
                        else:
                            raise KeyError(following)
                    chances.append(chance)
                    successors.append(number)
                    rewards.append(reward)
                ends.append(len(chances))
        except Exception as error:
            place = _place(state, action)
            if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
                error.add_note(f"while listing {place}")
                raise
            raise ModelError(f"{place}: {_mistake(error, options, listed, outcome)}") from None
        firsts.append(len(chosen))
        if len(chances) > _PIECE or len(names) > limit:
            store.pack()
            report(store.visited, store.size)
    store.pack()
    return store.found(numbers)


class _Store:
    """Short Python lists that the search fills, and the arrays into which they are emptied."""

    def __init__(self, names: list[Hashable]) -> None:
        self._names, self.visited, self.size = names, 0, 0
        self._choices: dict[Hashable, int] = {}
        self._firsts: list[int] = []
        self._lists: list[list[Any]] = [[] for _ in _CODES]
        self._pieces: list[list[np.ndarray]] = []
        self.endings: list[tuple[int, Any]] = []

    def lists(self) -> tuple[dict[Hashable, int], list[int], list[list[Any]]]:
        """The actions' numbers, where each state's pairs end, and the lists that `_CODES` names."""
        return self._choices, self._firsts, self._lists

    def pack(self) -> None:
        """Empty the lists."""
        try:
            arrays = list(map(_packed, _CODES, self._lists))
        except _NOT_A_NUMBER:
            raise self._complaint() from None
        arrays[1] = arrays[1] + self.size
        counts = np.diff(self._firsts, prepend=0).astype(int)
        owners = np.repeat(np.arange(len(counts), dtype=np.int32) + self.visited, counts)
        self._pieces.append([owners, *arrays])
        self.visited, self.size = self.visited + len(counts), self.size + len(arrays[2])
        for part in (self._firsts, *self._lists):
            part.clear()

    def _complaint(self) -> ModelError:
        chosen, ends, chances, _, rewards = self._lists
        entry = next(i for i, x in enumerate(zip(chances, rewards, strict=True)) if _unreal(x))
        pair = int(np.searchsorted(ends, entry, "right"))
        state = self._names[self.visited + int(np.searchsorted(self._firsts, pair, "right"))]
        return ModelError(
            f"{_place(state, list(self._choices)[chosen[pair]])}: an outcome has the probability "
            f"{chances[entry]!r} and the reward {rewards[entry]!r}; give real numbers, in the "
            f"order {_FORM}"
        )

    def found(self, numbers: dict[Hashable, int]) -> Found:
        """All that has been packed."""
        joined = map(np.concatenate, zip(*self._pieces, strict=True))
        states, actions, ends, chances, successors, rewards = joined
        terminated = np.zeros(self.size, bool)
        for entry, following in self.endings:
            terminated[entry] = True
            with contextlib.suppress(KeyError, TypeError):
                successors[entry] = numbers[following]
        pairs = (states, actions, np.append(0, ends))
        entries = (successors, chances, rewards, terminated)
        return Found(self._names, list(self._choices), *pairs, *entries)


def _packed(code: str, numbers: Sequence[Any]) -> np.ndarray:
    """NumPy alone is slower, and would read text as a number and None as NaN."""
    return np.frombuffer(struct.pack(f"{len(numbers)}{code}", *numbers), code)


def _unreal(numbers: Sequence[Any]) -> bool:
    try:
        _packed("d", numbers)
    except _NOT_A_NUMBER:
        return True
    return False


def _place(state: Hashable, action: Hashable) -> str:
    return f"state {state!r}" if action is _UNSET else f"state {state!r}, action {action!r}"


def _mistake(error: Exception, options: Any, listed: Any, outcome: Any) -> str:
    """What was wrong with the last things that the caller's functions returned."""
    if isinstance(error, KeyError) and outcome is not _UNSET:
        return (
            f"the next state {error.args[0]!r} is not in the table; add it, with no actions if "
            f"the process ends there. An outcome is {_FORM}"
        )
    if "unhashable" in str(error):
        return f"a state or action must be hashable ({error}); use a tuple or a frozenset"
    if options is not _UNSET and not np.iterable(options):
        return f"the actions are {options!r}; give a list, which is empty where the process ends"
    if listed is _UNSET:
        return f"{error}; the functions are actions(state) and outcomes(state, action)"
    return f"the outcomes are {reprlib.repr(listed)}; give a list of {_FORM}"
