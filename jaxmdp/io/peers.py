"""Models from the objects of Gymnasium, QuantEcon and pymdptoolbox. None of them is imported."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.ragged import runs
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Description
from jaxmdp.models.table.build import from_dense, from_pairs, from_successors
from jaxmdp.models.table.model import Table


def from_gymnasium(env: Any, *, sense: str = "max", dtype: Any = None) -> Table:
    """A model from an environment that lists its transitions in `P`, or from that table itself.

    States and actions keep their numbers. A transition marked `terminated` pays its reward and
    nothing follows it. If it leads to a state that only loops with reward 0, as in FrozenLake, it
    is kept, and the label "terminal" marks such states. Otherwise, as in Taxi, it becomes a
    probability of stopping. Wrappers, and so time limits, are ignored.
    """
    inner = getattr(env, "unwrapped", env)
    table = inner if isinstance(inner, dict | list) else getattr(inner, "P", None)
    if table is None or not len(table):
        raise ModelError(
            f"{type(inner).__name__} has no table P of transitions; only tabular environments "
            "such as FrozenLake, Taxi and CliffWalking have one"
        )
    outcomes, admissible = _outcomes(table)
    probabilities, successors, rewards, ends = np.moveaxis(outcomes, -1, 0)
    successors, n_states = validation.integers(successors, "the next state"), len(outcomes)
    # Building the model without endings checks that every row sums to one.
    model = from_successors(
        successors, probabilities, rewards, admissible, sense=sense, dtype=dtype
    )
    loops = (successors == np.arange(n_states)[:, None, None]) & (rewards == 0)
    idle = (loops | (probabilities == 0)).all((1, 2))
    ends = (ends != 0) & (probabilities > 0)
    cut = ends & ~idle[successors.clip(0, n_states - 1)]
    if cut.any():
        probabilities = probabilities / np.where(admissible, probabilities.sum(2), 1)[..., None]
        expected = (probabilities * np.where(probabilities > 0, rewards, 0)).sum(2)
        lists = (successors, np.where(cut, 0, probabilities), expected, admissible)
        model = from_successors(*lists, sense=sense, dtype=dtype, substochastic=True)
    labels = {}
    if (kept := ends & ~cut).any():
        labels["terminal"] = np.isin(np.arange(n_states), successors[kept])
    if np.shape(start := getattr(inner, "initial_state_distrib", ())) == (n_states,):
        labels["init"] = np.asarray(start) > 0
    starts = np.flatnonzero(labels.get("init", ()))
    initial = int(starts[0]) if len(starts) == 1 else None
    return dataclasses.replace(model, description=Description(labels, initial))


def _outcomes(table: Any) -> tuple[np.ndarray, np.ndarray]:
    """The tuples of `P` as `[S, A, K, 4]`, padded with zeros, and the pairs that it lists."""
    try:
        rows = [
            (state, action, outcomes)
            for state in range(len(table))
            for action, outcomes in (
                table[state].items() if isinstance(table[state], dict) else enumerate(table[state])
            )
            if len(outcomes)
        ]
        states, actions, lists = zip(*rows, strict=True)
        flat = np.array([outcome for outcomes in lists for outcome in outcomes], np.float64)
        widths = np.array(list(map(len, lists)))
        shape = (len(table), max(actions) + 1, widths.max())
        pairs = np.ravel_multi_index((states, actions), shape[:2])
        padded = np.zeros((*shape, 4))
        padded.reshape(-1, 4)[runs(pairs * shape[2], widths)] = flat.reshape(widths.sum(), 4)
    except (LookupError, TypeError, ValueError) as error:
        raise ModelError(
            "P[state][action] must list tuples (probability, next state, reward, terminated), "
            f"with states and actions numbered from 0 ({type(error).__name__}: {error})"
        ) from None
    return padded, np.isin(np.arange(shape[0] * shape[1]), pairs).reshape(shape[:2])


def from_quantecon(ddp: Any, *, sense: str = "max", dtype: Any = None) -> Table:
    """A model from a `quantecon.markov.DiscreteDP`, in either of its forms.

    Pair data is shaped like `ddp.R`. The discount stays outside: use `Discounted(ddp.beta)`.
    """
    if not all(hasattr(ddp, name) for name in ("R", "Q", "s_indices", "a_indices")):
        raise TypeError(f"ddp is a {type(ddp).__name__}; give a quantecon.markov.DiscreteDP")
    rewards = np.asarray(ddp.R)
    rewards = np.where(rewards == -np.inf, np.inf, rewards) if sense == "min" else rewards
    if ddp.s_indices is None:
        return from_dense(ddp.Q, rewards, sense=sense, dtype=dtype)
    return from_pairs(ddp.s_indices, ddp.a_indices, ddp.Q, rewards, sense=sense, dtype=dtype)


def from_mdptoolbox(P: Any, R: Any, *, sense: str = "max", dtype: Any = None) -> Table:
    """A model from pymdptoolbox's arrays, in which the action comes first.

    `P` is `[A, S, S]` or a sequence of A matrices, dense or sparse. `R` is `[S]`, `[S, A]`, or
    like `P`. Pair data is `[S, A]`, or flat if large sparse rows differ greatly in length.
    """
    matrices = _by_action(P, "P")
    n_actions, n_states = len(matrices), matrices[0].shape[0]
    rewards: Any = R.toarray() if sparse.issparse(R) else R
    per_transition = np.iterable(rewards) and np.ndim(next(iter(rewards), 0)) == 2
    if per_transition:
        rewards = _by_action(rewards, "R")
        shape: tuple[int, ...] = (len(rewards), *rewards[0].shape)
    else:
        rewards = validation.numbers(rewards, "R")
        shape = rewards.shape
    allowed = ((n_states,), (n_states, n_actions), (n_actions, n_states, n_states))
    if shape not in allowed:
        raise ModelError(f"R has shape {shape}; expected {' or '.join(map(str, allowed))}")
    if not per_transition:
        rewards = np.broadcast_to(rewards.reshape(n_states, -1), (n_states, n_actions))
    if not any(map(sparse.issparse, matrices)):
        if per_transition:
            rewards = np.stack([r.toarray() if sparse.issparse(r) else r for r in rewards], 1)
        return from_dense(np.stack(matrices, 1), rewards, sense=sense, dtype=dtype)
    return _from_sparse(list(map(sparse.csr_array, matrices)), rewards, sense, dtype)


def _by_action(matrices: Any, name: str) -> list[Any]:
    found = [
        matrix if sparse.issparse(matrix) else validation.numbers(matrix, name)
        for matrix in (matrices if np.iterable(matrices) else ())
    ]
    shapes = {matrix.shape for matrix in found}
    if len(shapes) != 1 or len(shape := found[0].shape) != 2 or shape[0] != shape[1]:
        raise ModelError(
            f"{name} holds matrices of the shapes {sorted(shapes)}; expected an [S, S] matrix for "
            "each action"
        )
    return found


def _from_sparse(matrices: list[Any], rewards: Any, sense: str, dtype: Any) -> Table:
    """Pair data is `[S, A]` unless a few long rows would make the padding too costly."""
    n_actions, n_states = len(matrices), matrices[0].shape[0]
    states, actions = np.divmod(np.arange(n_states * n_actions), n_actions)
    order = actions * n_states + states
    stacked = sparse.vstack(matrices, "csr")[order]
    widths = np.diff(stacked.indptr)
    per_transition = isinstance(rewards, list)
    if per_transition:
        rewards = sparse.vstack(list(map(sparse.csr_array, rewards)), "csr")[order]
    shape = (n_states, n_actions, max(int(widths.max()), 1))
    if np.prod(shape) > max(8 * stacked.nnz, 2**22):
        rewards = rewards if per_transition else rewards.reshape(-1)
        return from_pairs(states, actions, stacked, rewards, sense=sense, dtype=dtype)

    def padded(values: np.ndarray) -> np.ndarray:
        block = np.zeros(shape, values.dtype)
        block.reshape(-1)[runs(np.arange(len(widths)) * shape[2], widths)] = values
        return block

    if per_transition:
        rewards = padded(rewards[np.repeat(np.arange(len(widths)), widths), stacked.indices])
    lists = (padded(stacked.indices), padded(stacked.data), rewards)
    return from_successors(*lists, sense=sense, dtype=dtype)
