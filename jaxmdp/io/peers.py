"""Models from the objects of Gymnasium, QuantEcon and pymdptoolbox. None of them is imported."""

import dataclasses
from collections.abc import Sized
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.host.ragged import runs
from jaxmdp.errors import ModelError
from jaxmdp.io import environments
from jaxmdp.models import frames, validation
from jaxmdp.models.base import Description, naming
from jaxmdp.models.named.build import as_dicts, from_found, listed
from jaxmdp.models.table.build import from_dense, from_pairs, from_successors
from jaxmdp.models.table.inputs import ByAction
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule


def from_gymnasium(
    env: Any,
    *,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model from a Gymnasium environment that lists its transitions in `P`.

    States and actions keep their numbers. A transition marked `terminated` pays its reward and
    nothing follows it. If it leads to a state that only loops with reward 0, as in FrozenLake, it
    is kept, and the label "terminal" marks such states. Otherwise, as in Taxi, it becomes a
    probability of stopping.

    A wrapper's own `P` comes before the environment's. Otherwise a copy of the environment takes
    some random steps, and is refused if it departs from the table. Time limits are ignored.

    Args:
        env: the environment, or its table `P`, in which `P[state][action]` lists
            `(probability, next state, reward, terminated)` tuples.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A table with the `pair_shape` `[S, A]`. The label "init" marks the states in which the
        environment may start, if it says so.

    Raises:
        ModelError: if there is no such table, or the environment departs from it.

    Examples:
        >>> P = {0: {0: [(0.5, 0, 0.0, False), (0.5, 0, 1.0, True)]}}
        >>> jm.solve(jm.from_gymnasium(P), jm.Total()).value.round(2).tolist()
        [1.0]
    """
    found = listed(_checked(as_dicts(environments.table_of(env))))
    model = from_found(found, sense, dtype, RowRule(normalize, substochastic), rectangle=True)
    labels, n_states = dict(model.labels), model.n_states
    _, start = environments.own_attribute(env, "initial_state_distrib")
    if np.shape(start) == (n_states,):
        labels["init"] = np.asarray(start) > 0
    starts = np.flatnonzero(labels.get("init", ()))
    states, actions = model.description.state_names, model.description.action_names
    description = Description(
        labels,
        int(starts[0]) if len(starts) == 1 else None,
        None if states == tuple(range(n_states)) else states,
        None if isinstance(actions, range) else actions,
    )
    return dataclasses.replace(model, description=description)


def _checked(table: dict[Any, Any]) -> dict[Any, Any]:
    """The table without its empty pairs. Numbered states must be able to keep their numbers."""

    def counts(items: Any, length: int) -> bool:
        return isinstance(items, Sized) and len(items) == length

    table = {s: {a: x for a, x in row.items() if not counts(x, 0)} for s, row in table.items()}
    lists = (x for row in table.values() for x in row.values() if isinstance(x, list | tuple))
    numbered = all(isinstance(state, int | np.integer) for state in table)
    if any(counts(x[0], 3) for x in lists) or (numbered and not frames.are_numbers(list(table))):
        raise ModelError(
            "P[state][action] must list tuples (probability, next state, reward, terminated), "
            "with states named or numbered from 0; jm.from_dict takes other tables"
        )
    return table


def from_quantecon(
    ddp: Any,
    *,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model from a `quantecon.markov.DiscreteDP`, in either of its forms.

    The discount stays outside: solve under `Discounted(ddp.beta)`.

    Args:
        ddp: the problem. Only its `R`, `Q`, `s_indices` and `a_indices` are read.
        sense: "max", or "min" to read `R` as costs. Either way -inf marks an inadmissible pair.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A table whose data by pair is shaped like `ddp.R`.

    Raises:
        TypeError: if `ddp` lacks those attributes.
        ModelError: for a fault that `from_dense` refuses.

    Examples:
        Any object with those four attributes will do.

        >>> from types import SimpleNamespace
        >>> R, Q = [[5, 10], [-1, -np.inf]], [[[0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5]]]
        >>> ddp = SimpleNamespace(R=R, Q=Q, s_indices=None, a_indices=None)
        >>> jm.solve(jm.from_quantecon(ddp), jm.Discounted(0.95)).value.round(2).tolist()
        [-8.57, -20.0]
    """
    if not all(hasattr(ddp, name) for name in ("R", "Q", "s_indices", "a_indices")):
        raise TypeError(f"ddp is a {type(ddp).__name__}; give a quantecon.markov.DiscreteDP")
    options = _options(sense, dtype, normalize, substochastic)
    rewards = np.asarray(ddp.R)
    rewards = np.where(rewards == -np.inf, np.inf, rewards) if sense == "min" else rewards
    if ddp.s_indices is None:
        return from_dense(ddp.Q, rewards, **options)
    return from_pairs(ddp.s_indices, ddp.a_indices, ddp.Q, rewards, **options)


def from_mdptoolbox(
    P: Any,
    R: Any,
    *,
    admissible: Any = None,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Table:
    """A model from pymdptoolbox's arrays, in which the action comes first.

    Args:
        P: `[A, S, S]`, or a sequence or dict of A matrices. They are dense, sparse or DataFrames,
            whose labels then name the states.
        R: the rewards; `[S]`, `[S, A]`, `[S, S]` by state and successor, or like `P`.
        admissible: a bool `[S, A]`, or a list of action numbers for each state; by default all.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A table. Its `pair_shape` is `[S, A]`, or flat if large sparse rows differ greatly in
        length.

    Raises:
        ModelError: for a fault that `from_dense` refuses.

    Examples:
        >>> stay, move = np.eye(2), np.eye(2)[::-1]
        >>> mdp = jm.from_mdptoolbox([stay, move], [[0.0, 0.0], [1.0, 0.0]])
        >>> jm.solve(mdp, jm.Discounted(0.9)).policy.tolist()
        [1, 0]
    """
    given, options = ByAction.of(P, "P"), _options(sense, dtype, normalize, substochastic)
    rewards, description = _rewards(given, R), given.description
    with naming(description.place):
        if admissible is not None:
            admissible = given.mask(admissible)
        if any(map(sparse.issparse, given.matrices)):
            model = _from_sparse(given, rewards, admissible, options)
        else:
            rewards = rewards.dense() if isinstance(rewards, ByAction) else rewards
            model = from_dense(given.dense(), rewards, admissible, **options)
    return dataclasses.replace(model, description=description)


def _options(sense: str, dtype: Any, normalize: bool, substochastic: bool) -> dict[str, Any]:
    return {"sense": sense, "dtype": dtype, "normalize": normalize, "substochastic": substochastic}


def _rewards(given: ByAction, R: Any) -> Any:
    """An array `[S, A]`, or a matrix for each action."""
    n_states, n_actions = given.shape
    rewards = given.aligned(R, "R")
    if not isinstance(rewards, ByAction) and not sparse.issparse(rewards):
        # Each row of an np.matrix has two dimensions too.
        rewards = np.asarray(rewards) if isinstance(rewards, np.matrix) else rewards
        if np.iterable(rewards) and np.ndim(next(iter(rewards), 0)) == 2:
            rewards = ByAction.of(rewards, "R", given)
        else:
            rewards = validation.numbers(rewards, "R")
    if isinstance(rewards, ByAction):
        if rewards.shape == given.shape:
            return rewards
        shape = (rewards.shape[1], *rewards.matrices[0].shape)
    elif (shape := rewards.shape) == (n_states, n_states) != given.shape:
        return given._replace(matrices=[rewards] * n_actions)
    elif shape in (given.shape, (n_states,), (n_states, 1)) or (
        shape == (1, n_states) and n_states != n_actions
    ):
        rewards = rewards.toarray() if sparse.issparse(rewards) else rewards
        return np.broadcast_to(rewards.reshape(n_states, -1), given.shape)
    allowed = ((n_states,), given.shape, (n_states, n_states), (n_actions, n_states, n_states))
    raise ModelError(f"R has shape {shape}; expected {' or '.join(map(str, allowed))}")


def _from_sparse(given: ByAction, rewards: Any, admissible: Any, options: dict[str, Any]) -> Table:
    """Pair data is `[S, A]` unless a few long rows would make the padding too costly."""
    stacked, per_transition = given.stacked(), isinstance(rewards, ByAction)
    rewards, widths = rewards.stacked() if per_transition else rewards, np.diff(stacked.indptr)
    shape = (*given.shape, max(int(widths.max()), 1))
    if np.prod(shape) > max(8 * stacked.nnz, 2**22):
        rewards = rewards if per_transition else rewards.reshape(-1)
        pairs = np.arange(len(widths))
        if admissible is not None:
            pairs = np.flatnonzero(admissible)
            stacked, rewards = stacked[pairs], rewards[pairs]
        return from_pairs(*np.divmod(pairs, shape[1]), stacked, rewards, **options)

    def padded(values: np.ndarray) -> np.ndarray:
        block = np.zeros(shape, values.dtype)
        block.reshape(-1)[runs(np.arange(len(widths)) * shape[2], widths)] = values
        return block

    if per_transition:
        rewards = padded(rewards[np.repeat(np.arange(len(widths)), widths), stacked.indices])
    lists = (padded(stacked.indices), padded(stacked.data), rewards)
    return from_successors(*lists, admissible, **options)
