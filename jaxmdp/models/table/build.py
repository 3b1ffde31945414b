"""Tabulated models from arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.backend.host.ragged import copy_of, runs, starts_of
from jaxmdp.backend.precision import precision_scope
from jaxmdp.errors import ModelError
from jaxmdp.models import frames, validation
from jaxmdp.models.base import naming
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table import assembly, inputs, numbers
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule


def from_dense(
    transitions: Any,
    rewards: Any,
    admissible: Any = None,
    *,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model from a full array of transition probabilities. Its backups are matrix products.

    Args:
        transitions: `[S, A, S]`, by state, action and next state. In nested lists the states may
            have different numbers of actions. A dict holds an `[S, S]` matrix for each action.
        rewards: `[S, A]`, `[S, A, S]` or `[S]`; or `[S, S]` by state and next state, where that
            is not the shape of the pairs. A reward of -inf (inf when minimising) makes a pair
            inadmissible.
        admissible: a bool `[S, A]`, or a list of action numbers for each state; by default all.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64. By default float32 only if all the data is float32.
        normalize: accept any positive row sum, and divide by it. Otherwise a row must sum to 1
            within 1e-5.
        substochastic: let rows sum to less than 1. The deficit is the probability of stopping.

    Returns:
        A table with the `pair_shape` `[S, A]`.

    Raises:
        ModelError: if shapes disagree, a row is no distribution, a reward is NaN, or a state has
            no admissible action. Traced numbers are not refused, but make a solve `INVALID`.

    Examples:
        >>> stay, move = np.eye(2), np.eye(2)[::-1]
        >>> mdp = jm.from_dense(np.stack([stay, move], axis=1), [[0.0, 0.0], [1.0, 0.0]])
        >>> jm.solve(mdp, jm.Discounted(0.9)).value.round(2).tolist()
        [9.0, 10.0]
    """
    rule = RowRule(normalize, substochastic)
    if isinstance(transitions, Mapping):
        return _from_matrices(transitions, rewards, admissible, sense, dtype, rule)
    frames.check_together(True, transitions=transitions, rewards=rewards, admissible=admissible)
    transitions, given = inputs.padded(transitions, "transitions")
    if given is not None and given.ndim == 3 and (short := given.any(2) & ~given.all(2)).any():
        state, action = np.argwhere(short)[0]
        raise ModelError(
            f"state {state}, action {action}: transitions is not a rectangular array; give a "
            "probability for each next state"
        )
    if transitions.ndim != 3 or transitions.shape[0] != transitions.shape[2]:
        by_action = transitions.ndim == 3 and transitions.shape[1] == transitions.shape[2]
        raise ModelError(
            f"transitions has shape {transitions.shape}; expected [S, A, S], indexed by state, "
            "action and next state"
            + (". If the action comes first, use jm.from_mdptoolbox" if by_action else "")
        )
    rewards, admissible = _ragged(transitions.shape, given, rewards, admissible)
    return _from_rectangle(None, transitions, rewards, admissible, sense, dtype, rule)


def from_successors(
    successors: Any,
    probabilities: Any,
    rewards: Any,
    admissible: Any = None,
    *,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model from a short list of successors for each state and action.

    Give ragged lists, or pad short rows with probability zero; padding takes no room.

    Args:
        successors: whole numbers `[S, A, K]`, the states that may follow each pair. One may be
            listed more than once.
        probabilities: `[S, A, K]`, the probability of each.
        rewards: `[S, A]` or `[S, A, K]`; or `[S]` or `[S, S]`, as for `from_dense`.
        admissible: a bool `[S, A]`, or a list of action numbers for each state; by default all.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A table with the `pair_shape` `[S, A]`.

    Raises:
        ModelError: if a successor is out of range, or for a fault that `from_dense` refuses.

    Examples:
        >>> successors = [[[0], [1]], [[1], [0]]]
        >>> mdp = jm.from_successors(successors, np.ones((2, 2, 1)), [[0.0, 0.0], [1.0, 0.0]])
        >>> jm.solve(mdp, jm.Discounted(0.9)).policy.tolist()
        [1, 0]
    """
    frames.check_together(True, rewards=rewards, admissible=admissible)
    successors, listed = inputs.padded(successors, "successors")
    successors = validation.integers(successors, "successors")
    probabilities, given = inputs.padded(probabilities, "probabilities")
    if successors.ndim != 3 or successors.shape != probabilities.shape:
        raise ModelError(
            f"successors has shape {successors.shape} and probabilities {probabilities.shape}; "
            "expected [S, A, K] for both"
        )
    if listed is not None or given is not None:
        every = np.ones(successors.shape, bool)
        listed, given = (every if marks is None else marks for marks in (listed, given))
        inputs.check_same_lists(listed, given, ("successors", "probabilities"))
    rewards, admissible = _ragged(successors.shape, given, rewards, admissible)
    rule = RowRule(normalize, substochastic)
    return _from_rectangle(successors, probabilities, rewards, admissible, sense, dtype, rule)


def from_pairs(
    states: Any,
    actions: Any,
    transitions: Any,
    rewards: Any,
    *,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model from a list of L state-action pairs, in any order.

    Args:
        states: whole numbers `[L]`, the state of each pair.
        actions: whole numbers `[L]`, the action of each pair; any from 0 upwards.
        transitions: a SciPy sparse or a dense `[L, S]` matrix of probabilities.
        rewards: `[L]`, or a matrix like `transitions` with a reward per transition; or `[S]` or
            `[S, S]`, as for `from_dense`.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A table with the `pair_shape` `[L]`. Data by pair is in the order given here.

    Raises:
        ModelError: if a pair is listed twice, or for a fault that `from_dense` refuses.

    Examples:
        >>> rows = [[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]]
        >>> mdp = jm.from_pairs([0, 0, 1], [0, 7, 0], rows, [0.0, 0.0, 1.0])
        >>> jm.solve(mdp, jm.Discounted(0.9)).policy.tolist()
        [7, 0]
    """
    frames.check_together(False, transitions=transitions, rewards=rewards)
    if not sparse.issparse(transitions):
        transitions = validation.numbers(transitions, "transitions")
    if len(transitions.shape) != 2 or 0 in transitions.shape:
        raise ModelError(
            f"transitions has shape {transitions.shape}; expected [L, S] with at least one pair"
        )
    n_pairs, n_states = transitions.shape
    if n_pairs != n_states and getattr(rewards, "shape", ())[:1] == (n_states,):
        frames.check_together(True, rewards=rewards)
    states, actions, order = _sorted_pairs(states, actions, n_pairs, n_states)
    if sparse.issparse(transitions):
        entries, starts, successors, source = _sparse_entries(transitions)
        pattern = Pattern(
            n_states, states, actions, starts, successors, (n_pairs,), entries.shape, None, source
        )
    else:
        entries, starts = transitions, np.arange(n_pairs + 1) * n_states
        shapes = ((n_pairs,), entries.shape)
        pattern = Pattern(n_states, states, actions, starts, None, *shapes, dense=True)
    rule = RowRule(normalize, substochastic)
    return tabulate(pattern, order, entries, rewards, None, sense, dtype, rule)


def _from_matrices(
    transitions: Any, rewards: Any, admissible: Any, sense: str, dtype: Any, rule: RowRule
) -> Table:
    if any(isinstance(part, Mapping) for part in transitions.values()):
        raise ModelError("transitions is a dict of dicts; jm.from_dict takes a table of outcomes")
    given = inputs.ByAction.of(transitions, "transitions")
    if given.shape[0] == given.shape[1] > 1 and given.states is None:
        raise ModelError(
            "transitions has as many keys as states, so they could be either; give matrices by "
            "action to jm.from_mdptoolbox, or a list by state here"
        )
    rewards = given.aligned(rewards, "rewards")
    admissible = None if admissible is None else given.mask(admissible)
    rewards = rewards.dense() if isinstance(rewards, inputs.ByAction) else rewards
    description = given.description
    with naming(description.place):
        table = _from_rectangle(None, given.dense(), rewards, admissible, sense, dtype, rule)
    return dataclasses.replace(table, description=description)


def _ragged(
    shape: tuple[int, ...], given: np.ndarray | None, rewards: Any, admissible: Any
) -> tuple[Any, Any]:
    """Rewards that are as ragged as the `given` probabilities, and the pairs that those list."""
    if sparse.issparse(rewards):
        paid = None
    else:
        rewards, paid = inputs.padded(rewards, "rewards")
    if given is None and paid is None:
        return rewards, admissible
    given = np.ones(shape, bool) if given is None else given
    listed = np.asarray(given.any(2))
    if paid is not None:
        own = given if paid.ndim == 3 else listed
        if paid.shape != own.shape:
            raise ModelError("rewards is ragged; give one for each action that a state lists")
        inputs.check_same_lists(own, paid, ("the probabilities", "rewards"))
    if admissible is not None:
        return rewards, listed & inputs.admissible_mask(admissible, shape[:2])
    return rewards, listed


def _sorted_pairs(
    states: Any, actions: Any, n_pairs: int, n_states: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Checked states and actions, and the order that sorts them if they are not sorted."""
    lists = []
    for values, name, limit in ((states, "states", n_states), (actions, "actions", 2**31 - 1)):
        if has_tracer(values):
            raise ModelError(
                f"{name} is traced; build the model outside the transformation and use replace"
            )
        values = validation.integers(values, name)
        if values.shape != (n_pairs,):
            raise ModelError(f"{name} has shape {values.shape}; expected one per row, ({n_pairs},)")
        copy, least, most = copy_of(np.asarray(values), np.int32)
        if least < 0 or most >= limit:
            wrong = np.flatnonzero((values < 0) | (values >= limit))
            raise ModelError(
                f"{name}[{wrong[0]}] is {values[wrong[0]]}; it must be from 0 to {limit - 1}"
            )
        lists.append(copy)
    (now, later), rises = (lists[0][:-1], lists[0][1:]), lists[1][1:] > lists[1][:-1]
    if ((later > now) | ((later == now) & rises)).all():
        return lists[0], lists[1], None
    keys = (lists[0].astype(np.int64) << 32) + lists[1]
    order = np.argsort(keys, kind="stable")
    validation.refuse(
        np.diff(keys[order]) == 0,
        lambda i: (
            f"state {lists[0][order[i]]}, action {lists[1][order[i]]} is listed twice, in "
            f"rows {order[i]} and {order[i + 1]}; keep one"
        ),
    )
    return lists[0], lists[1], order


def _sparse_entries(matrix: Any) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray | None]:
    """A matrix's `.data`, and row by row its starts, columns and positions in `.data`."""
    if matrix.format in ("coo", "csc"):
        listed = matrix.tocoo()
        source = np.argsort(listed.row, kind="stable")
        starts = starts_of(np.bincount(listed.row, minlength=matrix.shape[0]))
        data, columns = listed.data, listed.col[source]
    else:
        matrix = matrix.tocsr()
        starts, source = matrix.indptr.astype(np.int64), None
        data, columns = matrix.data[: starts[-1]], matrix.indices[: starts[-1]]
    data = validation.numbers(data, "transitions")
    return data, starts, np.asarray(validation.in_range(columns, matrix.shape[1])), source


def _from_rectangle(
    successors: Array | None,
    probabilities: Array,
    rewards: Any,
    admissible: Any,
    sense: str,
    dtype: Any,
    rule: RowRule,
) -> Table:
    shape = n_states, n_actions, width = probabilities.shape
    if 0 in shape:
        raise ModelError(f"the model is empty, with shape {shape}; it needs a state and an action")
    flat = np.arange(n_states * n_actions)
    states, actions = (part.astype(np.int32) for part in np.divmod(flat, n_actions))
    starts, dense = np.arange(len(flat) + 1) * width, successors is None
    successors = (
        None if successors is None else validation.in_range(successors.reshape(-1), n_states)
    )
    known = successors if isinstance(successors, np.ndarray) else None
    traced = successors if known is None else None
    pattern = Pattern(n_states, states, actions, starts, known, shape[:2], shape, dense=dense)
    order = None
    if admissible is not None:
        admissible = inputs.admissible_mask(admissible, shape[:2])
        if has_tracer(admissible):
            rewards = validation.numbers(rewards, "rewards")
            if rewards.shape not in (shape, shape[:2]):
                dtype = validation.choose_dtype(dtype, probabilities, rewards)
                values, per_entry = numbers.given_rewards(pattern, rewards, 1)
                rewards = values.reshape(shape if per_entry else shape[:2])
            mask = admissible.reshape(shape[:2] + (1,) * (rewards.ndim - 2))
            barred = -validation.check_sense(sense) * np.inf
            rewards = namespace(mask).where(mask, rewards, barred)
        elif not admissible.all():
            order = np.flatnonzero(admissible)
    return tabulate(pattern, order, probabilities, rewards, traced, sense, dtype, rule)


def _select(pattern: Pattern, order: np.ndarray) -> Pattern:
    """The pattern of the given pairs, in the given order."""
    widths, successors, source = pattern.widths[order], pattern.successors, None
    if len(pattern.entry_shape) == 1:
        source = runs(pattern.starts[order], widths)
        successors = None if successors is None else successors[source]
        source = source if pattern.entry_source is None else pattern.entry_source[source]
        source = source.astype(np.int32 if pattern.entry_shape[0] < 2**31 else np.int64)
    elif successors is not None:
        successors = successors.reshape(-1, pattern.entry_shape[-1])[order].ravel()
    return dataclasses.replace(
        pattern,
        states=pattern.states[order],
        actions=pattern.actions[order],
        starts=starts_of(widths),
        successors=successors,
        pair_source=pattern.sources[order],
        entry_source=source,
    )


def tabulate(
    pattern: Pattern,
    order: np.ndarray | None,
    probabilities: Array,
    rewards: Any,
    traced_successors: Array | None,
    sense: str,
    dtype: Any,
    rule: RowRule,
) -> Table:
    """Build from a pattern of all the caller's pairs, of which `order` lists those to keep."""
    sign = validation.check_sense(sense)
    rewards = rewards if sparse.issparse(rewards) else validation.numbers(rewards, "rewards")
    typed = rewards.tocoo().data if sparse.issparse(rewards) else rewards
    dtype = validation.choose_dtype(dtype, probabilities, typed, traced_successors)
    if order is not None:
        pattern = _select(pattern, order)
    validation.check_actions(pattern.states, pattern.n_states)
    given = numbers.given_rewards(pattern, rewards, sign)
    if not has_tracer(given.values) and (barred := given.barred(pattern)).any():
        validation.check_actions(pattern.states[~barred], pattern.n_states)
        left_out = np.stack([pattern.sources, pattern.states, pattern.actions], 1)[barred]
        pattern = _select(pattern, np.flatnonzero(~barred))
        given = numbers.given_rewards(pattern, rewards, sign)
        pattern = dataclasses.replace(pattern, barred=left_out.astype(np.int32))
    entries = numbers.entry_values(pattern, probabilities, "probabilities")
    if traced_successors is not None:
        shaped = as_array(traced_successors).reshape(pattern.entry_shape)
        traced_successors = numbers.entry_values(pattern, shaped, "successors")
    with precision_scope(entries, traced_successors, given.values):
        fields = assembly.store_checked(
            pattern, entries, traced_successors, given, sign, rule, dtype
        )
    return Table(**fields, sense=sense, stochastic=not rule.substochastic, rule=rule)
