"""What a file says about a model besides its transitions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.models.base import Description
from jaxmdp.models.names import action_labels


class PairNames(NamedTuple):
    """A name for each pair, in formats where one action number has many names.

    Pair `first[s] + a` is action a of state s, and is called `names[codes[first[s] + a]]`.
    An empty name means none.
    """

    names: Sequence[str]
    codes: np.ndarray
    first: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class FileDescription(Description):
    """The `description` of a model that was read from a file.

    Attributes:
        format: the name of the file's format.
        rewards: every reward model by name, as one expected reward per pair, ready for `replace`.
        reward: the name of the one that was chosen when reading.
        state_names: the name of each state, or None if the file only numbers them.
    """

    format: str = ""
    rewards: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    reward: str | None = None
    pair_names: PairNames | None = None

    def name_actions(self, actions: np.ndarray, states: np.ndarray | None = None) -> list[str]:
        """The file's names for some actions. One without a name goes by its number.

        Args:
            actions: a policy `[S]`, or one action for each of `states`.
            states: the states in which they are taken; by default all.

        Returns:
            A name for each action.
        """
        return action_names(self, actions, states).tolist()


def action_names(
    description: Description, actions: Array, states: np.ndarray | None = None
) -> np.ndarray:
    """An array of the actions' names as text. An action without a name goes by its number."""
    labels = action_labels(description, actions, states)
    if labels.dtype == object:
        labels = np.frompyfunc(str, 1, 1)(labels)
    return np.asarray(labels).astype(np.dtypes.StringDType())
