"""Tables from a nested dict, or from Python functions that say what follows each state."""

import dataclasses
import reprlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmdp.backend.host.bars import counting_bar
from jaxmdp.backend.host.ragged import run_sums, runs, starts_of
from jaxmdp.errors import ModelError
from jaxmdp.models import frames, validation
from jaxmdp.models.base import Description, naming
from jaxmdp.models.named.search import Found, search
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table.build import from_successors, tabulate
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule

_SMALL_RECTANGLE, _MOST_PADDING = 1 << 22, 8


def from_dict(
    table: Any,
    *,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model from nested dicts of outcomes.

    States and actions are any hashable names, numbered in the order in which they appear. States
    named 0 to S - 1, and actions that are all whole numbers, keep those numbers.

    Args:
        table: `table[state][action]` lists `(probability, next state, reward)` tuples. A list may
            stand for a dict with the keys 0, 1 and so on. A state with no actions ends the
            process. So does an outcome with a fourth entry, `terminated`, that is true.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A table that keeps the names. States at which the process ends have the label "terminal".

    Raises:
        ModelError: if an outcome is malformed or leads to a state that is not listed, or a pair's
            probabilities are no distribution.

    Examples:
        >>> mdp = jm.from_dict({
        ...     "good": {"run": [(0.9, "good", 1.0), (0.1, "worn", 1.0)]},
        ...     "worn": {"run": [(1.0, "worn", 0.2)], "mend": [(1.0, "good", -1.0)]},
        ... })
        >>> jm.solve(mdp, jm.Discounted(0.9)).to_frame(mdp)["action"].tolist()
        ['run', 'mend']
    """
    return from_found(listed(as_dicts(table)), sense, dtype, RowRule(normalize, substochastic))


def explore(
    start: Hashable,
    actions: Callable[[Any], Iterable[Hashable]],
    outcomes: Callable[[Any, Any], Iterable[Sequence[Any]]],
    *,
    max_states: int = 2_000_000,
    max_transitions: int = 50_000_000,
    progress: bool | None = None,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model of all the states that can be reached from one, found by search.

    The two functions are plain Python. Each is called once for each state or pair.

    Args:
        start: any hashable state. It becomes state 0, and the model's `initial_state`.
        actions: `actions(state)` lists the names of the state's actions. An empty list ends the
            process.
        outcomes: `outcomes(state, action)` gives `(probability, next state, reward)` tuples, as
            in `from_dict`.
        max_states: the most states to find.
        max_transitions: the most transitions to find.
        progress: whether to show a count. By default one appears on a terminal after two seconds.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A table that keeps the names. Its `index(state)` is the number of a state.

    Raises:
        ModelError: if the search passes a limit, or for a fault that `from_dict` refuses.

    Examples:
        >>> walk = jm.explore(
        ...     3,
        ...     lambda left: ["step"] if left else [],
        ...     lambda left, action: [(0.5, left - 1, 1.0), (0.5, left, 1.0)],
        ... )
        >>> jm.solve(walk, jm.Total()).value.round(2).tolist()
        [6.0, 4.0, 2.0, 0.0]
    """
    validation.check_sense(sense)
    rule = RowRule(normalize, substochastic)
    for name, limit in (("max_states", max_states), ("max_transitions", max_transitions)):
        if not (isinstance(limit, int | float | np.integer) and limit >= 1):
            raise ModelError(f"{name} is {limit!r}; give a number from 1 upwards")
    if not (callable(actions) and callable(outcomes)):
        raise ModelError("give the functions actions(state) and outcomes(state, action)")
    try:
        states = list({start})
    except TypeError:
        raise ModelError(f"start is {start!r}; give one hashable state, such as a tuple") from None

    def report(visited: int, transitions: int) -> None:
        if len(states) > max_states or transitions > max_transitions:
            many = len(states) > max_states
            name, limit = ("states", max_states) if many else ("transitions", max_transitions)
            raise ModelError(
                f"explore stopped at its limit of {limit:,} {name}, with {len(states):,} states "
                f"found, of which the last is {reprlib.repr(states[-1])}. If the states are "
                f"finitely many, raise max_{name}; if not, bound them in outcomes"
            )
        bar.set_postfix_str(
            f"{len(states) - visited:,} waiting, {transitions:,} transitions", False
        )
        bar.update(visited - bar.n)

    with counting_bar(progress, desc="exploring", unit=" states") as bar:
        found = search(states, actions, outcomes, grows=True, limit=max_states, report=report)
        report(len(states), len(found.successors))
    return from_found(found, sense, dtype, rule, initial=0)


def listed(table: Any) -> Found:
    """The lists of a nested dict, as `as_dicts` gives it."""
    states = list(range(len(table)) if _are_numbers(list(table)) else table)
    return search(
        states, table.__getitem__, lambda state, action: table[state][action], grows=False
    )


def as_dicts(table: Any) -> dict[Hashable, Mapping[Hashable, Any]]:
    """A table by state and action, in which a list stands for a dict with the keys 0, 1, ..."""

    def as_dict(items: Any, what: str, keys: str) -> Mapping[Any, Any]:
        if isinstance(items, list | tuple | np.ndarray):
            return dict(enumerate(items))
        if not isinstance(items, Mapping):
            raise ModelError(f"{what} is {reprlib.repr(items)}; give a dict by {keys}")
        return items

    if not (table := as_dict(table, "the table", "state")):
        raise ModelError("the table is empty; it needs a state")
    return {s: as_dict(row, f"the entry of state {s!r}", "action") for s, row in table.items()}


def _are_counts(names: Sequence[Hashable]) -> bool:
    return all(
        isinstance(name, int | np.integer) and type(name) is not bool and 0 <= name < 2**31 - 1
        for name in names
    )


def _are_numbers(names: Sequence[Hashable]) -> bool:
    return _are_counts(names) and frames.are_numbers(names)


def from_found(
    found: Found,
    sense: str,
    dtype: Any,
    rule: RowRule,
    initial: int | None = None,
    rectangle: bool = False,
) -> Table:
    """The table of these lists. With `rectangle`, data by transition is `[S, A, K]`.

    A state with no actions gets a free loop as action 0. A terminated transition into a state that
    only loops freely is kept, and any other becomes a probability of stopping.
    """
    found, action_names = _with_numbered_actions(found)
    found, final = _sorted_with_loops(found)
    n_states, widths = len(found.state_names), np.diff(found.starts)
    description = Description({}, initial, tuple(found.state_names), action_names)
    cut = found.ends & (found.probabilities > 0)
    if found.ends.any():
        owners = np.repeat(found.states, widths)
        moves = ((found.successors != owners) | (found.rewards != 0)) & (found.probabilities != 0)
        idle = np.bincount(found.states, run_sums(moves, found.starts), n_states) == 0
        kept = cut & (found.successors >= 0) & idle[found.successors]
        final[found.successors[kept]], cut = True, cut & ~kept
        found = found._replace(successors=np.where(found.successors < 0, owners, found.successors))
    with naming(description.place):
        validation.refuse(
            (found.actions[1:] == found.actions[:-1]) & (found.states[1:] == found.states[:-1]),
            lambda i: f"state {found.states[i]}, action {found.actions[i]} is listed twice",
        )
        validation.refuse(
            widths == 0,
            lambda i: (
                f"state {found.states[i]}, action {found.actions[i]}: there are no outcomes; "
                "leave the action out where it cannot be taken"
            ),
        )
        table = (_rectangular if rectangle else _flat)(found, cut, sense, dtype, rule)
    labels = {"terminal": final} if final.any() else {}
    return dataclasses.replace(table, description=dataclasses.replace(description, labels=labels))


def _with_numbered_actions(found: Found) -> tuple[Found, Sequence[Hashable] | None]:
    """Actions that are all whole numbers keep them, so that a policy reads as it is."""
    if not _are_counts(found.action_names):
        return found, tuple(found.action_names)
    numbers = np.array(found.action_names, np.int32)
    names = range(numbers.max(initial=0) + 1)
    return found._replace(actions=numbers[found.actions]), names if len(names) < 2**20 else None


def _sorted_with_loops(found: Found) -> tuple[Found, np.ndarray]:
    """The pairs by state and action, with a free loop for each state that had none, and those."""
    final = np.bincount(found.states, minlength=len(found.state_names)) == 0
    loops = np.flatnonzero(final).astype(np.int32)
    states, actions = np.append(found.states, loops), np.pad(found.actions, (0, len(loops)))
    starts = np.append(found.starts, found.starts[-1] + 1 + np.arange(len(loops)))
    entries = list(found[5:])
    if len(loops):
        zeros = np.zeros(len(loops))
        fills: list[np.ndarray] = [loops, zeros + 1, zeros, zeros > 0]
        entries = [np.append(part, fill) for part, fill in zip(found[5:], fills, strict=True)]
    keys = states.astype(np.int64) << 32 | actions
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        widths = np.diff(starts)[order]
        source = runs(starts[order], widths)
        states, actions, starts = states[order], actions[order], starts_of(widths)
        entries = [part[source] for part in entries]
    return Found(found.state_names, found.action_names, states, actions, starts, *entries), final


def _flat(found: Found, cut: np.ndarray, sense: str, dtype: Any, rule: RowRule) -> Table:
    """Pair data is `[S, A]`, unless few of those pairs exist."""
    n_pairs, n_actions = len(found.states), int(found.actions.max()) + 1
    shape: tuple[int, ...] = (len(found.state_names), n_actions)
    sources = None
    if shape[0] * n_actions > max(_MOST_PADDING * n_pairs, _SMALL_RECTANGLE):
        shape = (n_pairs,)
    elif shape[0] * n_actions > n_pairs:
        sources = found.states.astype(np.int64) * n_actions + found.actions
    lists = (found.states, found.actions, found.starts, found.successors)
    pattern = Pattern(len(found.state_names), *lists, shape, found.successors.shape, sources)
    table = tabulate(pattern, None, found.probabilities, found.rewards, None, sense, dtype, rule)
    return table.stopping_at(cut) if cut.any() else table


def _rectangular(found: Found, cut: np.ndarray, sense: str, dtype: Any, rule: RowRule) -> Table:
    widths = np.diff(found.starts)
    shape = (len(found.state_names), int(found.actions.max()) + 1, int(widths.max()))
    cells = runs((found.states.astype(np.int64) * shape[1] + found.actions) * shape[2], widths)

    def padded(values: np.ndarray) -> np.ndarray:
        block = np.zeros(shape, values.dtype)
        block.reshape(-1)[cells] = values
        return block

    successors, probabilities, rewards, given = map(
        padded, (found.successors, found.probabilities, found.rewards, np.ones(len(cells), bool))
    )
    options: dict[str, Any] = {"sense": sense, "dtype": dtype, **rule._asdict()}
    table = from_successors(successors, probabilities, rewards, given[..., 0], **options)
    return table.stopping_at(padded(cut)) if cut.any() else table
