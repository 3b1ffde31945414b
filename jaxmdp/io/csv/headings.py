"""What a table's headings mean, wherever the table came from."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxmdp.errors import ModelError
from jaxmdp.io.cells import Cells, quoted
from jaxmdp.io.listing import enumerate_names

# Earlier spellings win, so "idstatefrom" is preferred to a stray column "s".
_SPELLINGS = {
    "state": (
        "idstatefrom state statefrom fromstate currentstate sourcestate startstate statestart "
        "stateid from source s origin start"
    ),
    "action": "idaction action actionid decision choice control act a",
    "next_state": (
        "idstateto nextstate stateto tostate statenext newstate targetstate endstate stateend "
        "nextstateid successor state' next to target destination s' sprime snext nexts sp s2 end"
    ),
    "probability": "probability transitionprobability probabilities prob proba pr p",
    "reward": "reward rewards immediatereward expectedreward payoff profit r",
    "cost": "cost costs immediatecost expectedcost c",
    "outcome": "idoutcome",
}
KEYS = ("state", "action", "next_state")
REQUIRED = (*KEYS, "probability")
HEADER_LINES = 100


class Columns(NamedTuple):
    """A table's columns by role, with the headings they had.

    `semicolons` hints at a locale that writes decimal commas.
    """

    name: str
    cells: dict[str, Cells]
    headings: dict[str, str]
    semicolons: bool = False
    format: str = "CSV"


class Wanted(NamedTuple):
    """Which table is sought: one of transitions, or one of rewards alone.

    Attributes:
        reward: the heading of the rewards, if the caller named one.
        rewards_elsewhere: whether a table of transitions may lack rewards.
    """

    reward: str | None = None
    transitions: bool = True
    rewards_elsewhere: bool = False

    @property
    def example(self) -> str:
        """A header for messages."""
        return "state,action,next_state,probability,reward" if self.transitions else "state,reward"

    def likeness(self, headings: Sequence[str]) -> float:
        """From 0 to 1, which means that nothing required is missing."""
        found = _candidates(headings).keys()
        if self.transitions:
            count = len(found & REQUIRED)
            return count / len(REQUIRED) if count > 1 else 0
        pays = self._named(headings) or self.reward is None and found & {"reward", "cost"}
        return bool(found & KEYS) * (1 if pays else 0.5)

    def roles(self, place: str, headings: Sequence[str]) -> dict[str, int]:
        """The column of each role. `reward` may name any column."""
        found, among = _candidates(headings), enumerate_names(filter(None, headings))
        if self.transitions and (missing := [role for role in REQUIRED if role not in found]):
            raise ModelError(
                f"{place}: no column for {' or '.join(missing)} among {among}; the header must "
                "name state, action, next_state, probability, and reward or cost"
            )
        if not self.transitions and "probability" in found:
            raise ModelError(
                f"{place}: this is a table of transitions; a companion holds rewards alone, under "
                f"a header such as {self.example}"
            )
        optional = self.transitions and self.rewards_elsewhere
        if chosen := self._named(headings):
            if any(chosen[0] in found.get(role, ()) for role in REQUIRED):
                raise ModelError(
                    f"{place}: the column {quoted(headings[chosen[0]])} describes the transitions, "
                    "not rewards"
                )
            costs = _key(headings[chosen[0]]) in _SPELLINGS["cost"].split()
            found = _without_rewards(found) | {"cost" if costs else "reward": chosen}
        elif self.reward is not None:
            if not optional:
                raise ModelError(f"{place}: no column {self.reward!r} among {among}")
            found = _without_rewards(found)
        elif "reward" in found and "cost" in found:
            both = enumerate_names(headings[found[role][0]] for role in ("reward", "cost"))
            raise ModelError(
                f"{place}: there are two columns of rewards, {both}; choose one with reward="
            )
        elif "reward" not in found and "cost" not in found and not optional:
            raise ModelError(
                f"{place}: no column is called reward or cost among {among}; add one, "
                + "name a table of rewards in companions, " * self.transitions
                + "or choose one with reward="
            )
        for indices in found.values():
            if len(indices) > 1:
                raise ModelError(
                    f"{place}: two columns are called {quoted(headings[indices[0]])}; keep one"
                )
        return {role: indices[0] for role, indices in found.items()}

    def _named(self, headings: Sequence[str]) -> list[int]:
        """The columns that `reward` names. In R's tables of rewards they are called value."""
        reward = self.reward
        if reward is None:
            if self.transitions or _candidates(headings).keys() & {"reward", "cost"}:
                return []
            reward = "value"
        chosen = [index for index, name in enumerate(headings) if name.strip() == reward]
        return chosen or [i for i, name in enumerate(headings) if _key(name) == _key(reward)]


def _key(heading: object) -> str:
    """A heading without case, punctuation, or a unit in brackets, which R turns into dots."""
    text = re.sub(r"\s*[(\[].*[)\]]\s*$|(?<=\w)\.\.\w*\.+$", "", str(heading)[:200], flags=re.S)
    return re.sub(r"[^\w']|_", "", text.casefold().replace("\u2019", "'")).lstrip("'")


def _candidates(headings: Sequence[str]) -> dict[str, list[int]]:
    keys, found = list(map(_key, headings)), {}
    for role, spellings in _SPELLINGS.items():
        if spelling := next((word for word in spellings.split() if word in keys), None):
            found[role] = [index for index, key in enumerate(keys) if key == spelling]
    return found


def _without_rewards(found: dict[str, list[int]]) -> dict[str, list[int]]:
    return {role: at for role, at in found.items() if role not in ("reward", "cost")}
