"""Listing the transitions of named states, in the order in which a search meets them."""

import array
import reprlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.errors import ModelError

_PIECE = 1 << 15
"""After this many transitions Python's numbers are packed, and progress is reported."""
_FORM = "(probability, next state, reward) or (probability, next state, reward, terminated)"


class Numbering(dict[Hashable, int]):
    """Gives each new name the next number."""

    def __init__(self, names: Iterable[Hashable] = ()) -> None:
        self.names = list(names)
        super().__init__(zip(self.names, range(len(self.names)), strict=True))

    def __missing__(self, name: Hashable) -> int:
        number = self[name] = len(self)
        self.names.append(name)
        return number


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
    states: Numbering,
    actions: Callable[[Any], Any],
    outcomes: Callable[[Any, Any], Any],
    *,
    grows: bool,
    limit: float = np.inf,
    report: Callable[[int, int], None] = lambda states, transitions: None,
) -> Found:
    """Visit the `states`, and if the numbering `grows` all that can follow them.

    `report` gets the numbers of states visited and of transitions listed: now and then, and as
    soon as more than `limit` states are known. It may raise.
    """
    choices, names = Numbering(), states.names
    number: Any = states if grows else dict(states)
    firsts, starts = [0], [0]
    chosen: list[int] = []
    chances: list[Any] = []
    successors: list[int] = []
    rewards: list[Any] = []
    endings: list[tuple[int, Any]] = []
    pieces, done = [], 0

    def pack() -> None:
        try:
            pieces.append((_reals(chances), np.array(successors, np.int32), _reals(rewards)))
        except (TypeError, ValueError, OverflowError):
            entry = next(i for i, x in enumerate(zip(chances, rewards, strict=True)) if _unreal(x))
            pair = int(np.searchsorted(starts, done + entry, "right")) - 1
            owner = names[int(np.searchsorted(firsts, pair, "right")) - 1]
            raise ModelError(
                f"{_place(owner, choices.names[chosen[pair]])}: an outcome has the probability "
                f"{chances[entry]!r} and the reward {rewards[entry]!r}; give real numbers, in "
                f"the order {_FORM}"
            ) from None
        del chances[:], successors[:], rewards[:]

    # This loop runs once for each transition, so it calls nothing of ours.
    for state in names:
        action = outcome = options = listed = _UNSET
        try:
            options = actions(state)
            for action in options:
                outcome = _UNSET
                chosen.append(choices[action])
                listed = outcomes(state, action)
                for outcome in listed:
                    if len(outcome) == 3:
                        chance, following, reward = outcome
                    else:
                        chance, following, reward, terminated = outcome
                        if terminated:
                            endings.append((done + len(chances), following))
                            chances.append(chance)
                            successors.append(-1)
                            rewards.append(reward)
                            continue
                    if chance != 0:
                        successors.append(number[following])
                    else:
                        successors.append(number.get(following, 0))
                    chances.append(chance)
                    rewards.append(reward)
                starts.append(done + len(chances))
        except Exception as error:
            place = _place(state, action)
            if error.__traceback__ is not None and error.__traceback__.tb_next is not None:
                error.add_note(f"while listing {place}")
                raise
            raise ModelError(f"{place}: {_mistake(error, options, listed, outcome)}") from None
        firsts.append(len(chosen))
        if len(chances) > _PIECE or len(names) > limit:
            count = len(chances)
            pack()
            done += count
            report(len(firsts) - 1, done)
    pack()
    probabilities, targets, paid = map(np.concatenate, zip(*pieces, strict=True))
    ends = np.zeros(len(targets), bool)
    for entry, following in endings:
        ends[entry] = True
        targets[entry] = states.get(following, -1) if isinstance(following, Hashable) else -1
    owners = np.repeat(np.arange(len(names), dtype=np.int32), np.diff(firsts))
    pairs = (owners, np.array(chosen, np.int32), np.array(starts, np.int64))
    return Found(names, choices.names, *pairs, targets, probabilities, paid, ends)


_UNSET: Any = object()


def _reals(numbers: list[Any]) -> np.ndarray:
    """NumPy alone would read text as a number, and None as NaN."""
    return np.frombuffer(array.array("d", numbers))


def _unreal(numbers: Iterable[Any]) -> bool:
    try:
        _reals(list(numbers))
    except (TypeError, ValueError, OverflowError):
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
