"""What a model calls its states and actions: names, grid values, or else numbers."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.errors import ModelError


class Names(NamedTuple):
    """A model's description and grids, without its numbers. Each may be None."""

    description: Any = None
    states: Any = None
    actions: Any = None

    @classmethod
    def of(cls, model: Any, n_states: int | None = None) -> "Names":
        """The names of a model or of None, for a result that has `n_states`."""
        if model is None:
            return cls()
        if not hasattr(model, "description"):
            raise TypeError(f"mdp is a {type(model).__name__}; give the model that was solved")
        if n_states not in (None, model.n_states):
            raise ModelError(
                f"the result has {n_states:,} states and the model {model.n_states:,}; give the "
                "model that was solved"
            )
        grids = (getattr(model, name, None) for name in ("states", "actions"))
        return cls(model.description, *(g if hasattr(g, "coordinates") else None for g in grids))

    @property
    def state_names(self) -> Sequence[Hashable] | None:
        """The name of each state, if they have names."""
        return getattr(self.description, "state_names", None)

    @property
    def names_actions(self) -> bool:
        """Whether any action has a name."""
        lists = (getattr(self.description, key, None) for key in ("action_names", "pair_names"))
        return any(names is not None for names in lists)

    @property
    def terminal(self) -> np.ndarray | None:
        """`[S]`: where a model from `from_dict` or `explore` has ended, and so takes no action.

        A file's label of that name means only what its author meant.
        """
        if self.state_names is None or hasattr(self.description, "format"):
            return None
        return self.description.labels.get("terminal")

    def state(self, state: int) -> str:
        """One state in words."""
        if self.state_names is not None:
            return str(self.state_names[state])
        return str(state) if self.states is None else self.states.describe(state)

    def action(self, state: int, action: int) -> str:
        """One action in words. A name that need not be unique comes with the number."""
        if action < 0 or (self.terminal is not None and self.terminal[state]):
            return "-"
        if self.actions is not None:
            return self.actions.describe(action)
        name = str(action_labels(self.description, np.array([action]), np.array([state]))[0])
        alone = getattr(self.description, "pair_names", None) is None or name == str(action)
        return name if alone else f"{action} {name}"

    def state_columns(self, states: np.ndarray, taken: Collection[str]) -> dict[str, np.ndarray]:
        """The column "state", or one for each dimension of the grid."""
        if self.state_names is not None:
            return {"state": _objects(self.state_names)[states]}
        return _grid_columns(self.states, "state", states, taken)

    def action_columns(
        self, actions: np.ndarray, states: np.ndarray, taken: Collection[str]
    ) -> dict[str, np.ndarray]:
        """The same for the actions taken in `states`. A terminal state's is missing."""
        if self.actions is not None:
            return _grid_columns(self.actions, "action", actions, taken)
        labels = action_labels(self.description, actions, states)
        if self.terminal is not None:
            labels = np.where(self.terminal[states], np.array(None), labels)
        return {"action": labels}


def dimensions(grid: Any, word: str) -> dict[str, np.ndarray]:
    """A grid's coordinates, in which an axis that was given no name is called `word`."""
    if hasattr(grid.point(0), "_fields"):
        return grid.coordinates
    return {word + key.removeprefix(grid.names[0]): at for key, at in grid.coordinates.items()}


def action_labels(description: Any, actions: Any, states: np.ndarray | None = None) -> np.ndarray:
    """An array of the actions' own names. An action without a name goes by its number."""
    actions = np.asarray(actions)
    if (pairs := getattr(description, "pair_names", None)) is not None:
        first = pairs.first if states is None else pairs.first[states]
        names = _objects(pairs.names)[pairs.codes[first + actions.clip(0)]]
        return np.where((names == "") | (actions < 0), actions.astype(str).astype(object), names)
    if (listed := getattr(description, "action_names", None)) is None or not len(listed):
        return actions
    known = (actions >= 0) & (actions < len(listed))
    return np.where(known, _objects(listed)[np.where(known, actions, 0)], actions)


def initial_states(model: Any) -> np.ndarray:
    """All the states in which the model's source says that the process may start."""
    if len(labelled := np.flatnonzero(model.labels.get("init", ()))):
        return labelled
    return np.array([] if model.initial_state is None else [model.initial_state], np.int64)


def policy_at(policy: Any, step: int | None) -> np.ndarray:
    """`[S]`: a policy, or one step of a policy for each step; -1 if there are no steps."""
    policy = np.asarray(policy)
    if policy.ndim == 2 and not len(policy) and step is None:
        return np.full(policy.shape[1], -1)
    return row_at(policy, step, "policy")


def row_at(data: np.ndarray, step: int | None, what: str) -> np.ndarray:
    """`[S]` data, or its row for a step, which is by default the first."""
    if data.ndim == 1:
        if step is not None:
            raise ModelError(f"the {what} is the same at every step; leave out step")
        return data
    step = 0 if step is None else step
    if not isinstance(step, int | np.integer) or not -len(data) <= step < len(data):
        raise ModelError(f"step is {step!r}; the {what} has the steps 0 to {len(data) - 1}")
    return data[step]


def _objects(names: Sequence[Hashable]) -> np.ndarray:
    """One entry for each name, even if names are tuples."""
    return np.fromiter(names, object, len(names))


def _grid_columns(
    grid: Any, word: str, numbers: np.ndarray, taken: Collection[str]
) -> dict[str, np.ndarray]:
    if grid is None:
        return {word: numbers}
    columns, places = {}, np.unravel_index(numbers.clip(0), grid.shape)
    for (name, values), place in zip(dimensions(grid, word).items(), places, strict=True):
        while name in taken or name in columns:
            name = f"{word}_{name}"
        known = numbers >= 0
        columns[name] = values[place] if known.all() else np.where(known, values[place], np.nan)
    return columns
