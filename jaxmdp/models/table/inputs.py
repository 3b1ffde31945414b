"""Arrays as people write them: ragged lists, lists of actions, and a matrix for each action."""

import contextlib
import warnings
from collections.abc import Hashable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, has_tracer
from jaxmdp.backend.host.ragged import runs
from jaxmdp.errors import ModelError
from jaxmdp.models import frames, validation
from jaxmdp.models.base import NO_DESCRIPTION, Description


class Padded(NamedTuple):
    """Nested lists as an array filled up with zeros, and which of its cells were given."""

    values: Array
    given: np.ndarray | None
    """None if all were."""


def _is_list(values: Any) -> bool:
    return isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0


def padded(values: Any, name: str) -> Padded:
    """Numbers in up to three levels of lists, which may differ in length."""
    try:
        return Padded(validation.numbers(values, name), None)
    except ModelError:
        frames.check_columns(values, name)
        if not _is_list(values) or has_tracer(values):
            raise
        items = [values]
        levels: list[np.ndarray] = []
        while len(levels) < 3 and items and all(map(_is_list, items)):
            levels.append(np.array([len(item) for item in items]))
            items = [part for item in items for part in item]
        if not items or any(map(_is_list, items)) or all(np.ptp(n) == 0 for n in levels):
            raise
    positions, numbers = np.zeros(1, np.int64), validation.numbers(items, name)
    for lengths in levels:
        positions = runs(positions * lengths.max(), lengths)
    shape = tuple(int(lengths.max()) for lengths in levels)
    array, given = np.zeros(shape, numbers.dtype), np.zeros(shape, bool)
    array.flat[positions], given.flat[positions] = numbers, True
    return Padded(array, given)


def check_same_lists(first: np.ndarray, second: np.ndarray, names: tuple[str, str]) -> None:
    """Refuse two sets of ragged lists, marked as by `padded`, whose lengths differ."""
    if first.shape == second.shape and (first != second).any():
        state, action = np.argwhere(first != second)[0][:2]
        raise ModelError(
            f"state {state}, action {action}: {names[0]} and {names[1]} do not list the same "
            "number of entries; give both for every action and successor"
        )


def admissible_mask(admissible: Any, shape: tuple[int, ...]) -> Array:
    """A bool `[S, A]`, from a mask or from the numbers of each state's actions."""
    if isinstance(admissible, Mapping) and frames.are_numbers(list(admissible)):
        admissible = [admissible[state] for state in range(len(admissible))]
    listed = isinstance(admissible, list | tuple) and any(
        isinstance(row, Set | range) for row in admissible
    )
    if listed:
        admissible = [list(row) if isinstance(row, Set | range) else row for row in admissible]
    values, given = padded(admissible, "admissible")
    whole = values.dtype.kind in "iu" and values.ndim == 2 and len(values) == shape[0]
    fits = values.shape == shape and given is None
    if fits and (values.dtype == bool or (whole and has_tracer(values))):
        return values.astype(bool)
    if not whole or has_tracer(values):
        raise ModelError(
            f"admissible has shape {values.shape} and type {values.dtype}; expected bools of shape "
            f"{shape}, or a list of action numbers for each state"
        )
    if fits and not listed and _is_mask(np.asarray(values)):
        return values.astype(bool)
    given = np.ones(values.shape, bool) if given is None else given
    states, actions = np.nonzero(given)[0], np.asarray(values)[given]
    validation.refuse(
        (actions < 0) | (actions >= shape[1]),
        lambda i: (
            f"state {states[i]}: admissible lists the action {actions[i]}; actions are numbered "
            f"0 to {shape[1] - 1}"
        ),
    )
    mask = np.zeros(shape, bool)
    mask[states, actions] = True
    validation.refuse(
        mask.sum(1) != given.sum(1),
        lambda state: (
            f"state {state}: admissible lists an action twice; list each once, or give bools of "
            f"shape {shape}"
        ),
    )
    return mask


def _is_mask(values: np.ndarray) -> bool:
    """Whether whole numbers in the shape of the pairs are a mask, and not lists of actions."""
    if not ((values == 0) | (values == 1)).all() or values.shape[1] == 1 and not values.any():
        return False
    if values.shape[1] == 2 and (values.sum(1) == 1).all():
        doubt = (
            "admissible could be a mask or lists of the actions 0 and 1; give bools for a mask, "
            "or sets such as {0, 1} for actions"
        )
        if values[:, 1].all():
            raise ModelError(doubt)
        warnings.warn(f"{doubt}. It is read as a mask", stacklevel=5)
    return True


class ByAction(NamedTuple):
    """An `[S, S]` matrix for each action, dense or sparse, and the labels that came with them."""

    matrices: list[Any]
    states: Sequence[Hashable] | None
    actions: Sequence[Hashable] | None

    @classmethod
    def of(cls, given: Any, name: str, like: "ByAction | None" = None) -> "ByAction":
        """From a sequence or a dict. Labels are brought into one order, which may be `like`'s."""
        states, actions = (None, None) if like is None else like[1:]
        if isinstance(given, Mapping):
            if like is None:
                actions = range(len(given)) if frames.are_numbers(list(given)) else list(given)
            given = by_key(given, actions or range(len(like.matrices if like else given)), name)
        given = list(given) if np.iterable(given) and not sparse.issparse(given) else []
        if like is None and (axes := next(filter(None, map(frames.axes_of, given)), None)):
            states = axes[-1] if axes[0] == list(range(len(axes[0]))) else axes[0]
            if sorted(map(str, states)) == sorted(map(str, range(len(states)))):
                states = range(len(states))
        found = []
        for matrix in given:
            if states and frames.axes_of(matrix):
                matrix = frames.in_order(matrix, name, states, states)
            found.append(matrix if sparse.issparse(matrix) else validation.numbers(matrix, name))
        shapes = {matrix.shape for matrix in found}
        if len(shapes) != 1 or len(shape := found[0].shape) != 2 or shape[0] != shape[1]:
            raise ModelError(
                f"{name} holds matrices of the shapes {sorted(shapes)}; expected an [S, S] matrix "
                "for each action"
            )
        return cls(found, states, actions)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states and actions."""
        return self.matrices[0].shape[0], len(self.matrices)

    @property
    def description(self) -> Description:
        """The labels, where they are not just numbers."""
        states, actions = (
            None if labels is None or isinstance(labels, range) else tuple(labels)
            for labels in self[1:]
        )
        named = Description(state_names=states, action_names=actions)
        return named if states or actions else NO_DESCRIPTION

    def dense(self) -> np.ndarray:
        """`[S, A, S]`."""
        return np.stack([m.toarray() if sparse.issparse(m) else m for m in self.matrices], 1)

    def stacked(self) -> sparse.csr_array:
        """`[S A, S]`, with the row s A + a for the pair (s, a)."""
        n_states, n_actions = self.shape
        states, actions = np.divmod(np.arange(n_states * n_actions), n_actions)
        whole = sparse.vstack(list(map(sparse.csr_array, self.matrices)), "csr")
        return whole[actions * n_states + states]

    def mask(self, admissible: Any) -> Array:
        """`admissible_mask`, of which a dict is by state. Lists may hold the actions' names."""
        if isinstance(admissible, Mapping):
            admissible = by_key(admissible, self.states or range(self.shape[0]), "admissible")
        if isinstance(self.actions, list) and isinstance(admissible, list | tuple):
            numbers = {name: number for number, name in enumerate(self.actions)}
            with contextlib.suppress(KeyError, TypeError):
                if not any(isinstance(x, bool | np.bool_) for row in admissible for x in row):
                    admissible = [{numbers[name] for name in row} for row in admissible]
        return admissible_mask(self.aligned(admissible, "admissible"), self.shape)

    def aligned(self, values: Any, name: str) -> Any:
        """Data by state, by pair or in a dict by action, in the order of these matrices."""
        n_states, n_actions = self.shape
        if isinstance(values, Mapping):
            if self.states and set(values) == set(self.states) != set(self.actions or ()):
                return by_key(values, self.states, name)
            parts = by_key(values, self.actions or range(n_actions), name)
            if all(np.ndim(part) == 2 for part in parts):
                return ByAction.of(parts, name, self)
            columns = [validation.numbers(self.aligned(part, name), name) for part in parts]
            if any(column.shape not in ((), (n_states,)) for column in columns):
                raise ModelError(f"{name} must hold one number or {n_states} for each action")
            return np.stack([np.broadcast_to(column, n_states) for column in columns], 1)
        if not (axes := frames.axes_of(values)):
            return values
        by_successor = self.states and set(axes[-1]) == set(self.states) and n_actions != n_states
        last = self.states if by_successor else self.actions or range(n_actions)
        return frames.in_order(values, name, self.states or range(n_states), last)


def by_key(values: Mapping[Any, Any], keys: Sequence[Hashable], name: str) -> list[Any]:
    """The values of a dict that must have just these keys."""
    if set(values) != set(keys):
        raise ModelError(f"{name} has the keys {list(values)[:9]}; expected {list(keys)[:9]}")
    return [values[key] for key in keys]
