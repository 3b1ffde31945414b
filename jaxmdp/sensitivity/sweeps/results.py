"""What a sweep returns."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.criteria.discounted.soft import SoftSolution
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.sensitivity.sweeps.ledger import PER_STATE
from jaxmdp.sensitivity.sweeps.members import Members

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """The fields of a `Solution` as NumPy arrays, with the parameter axes in front.

    A grid has one axis for each parameter, in the order given, and a list has one axis.
    `result[i, j]` is the `Solution` of one member. Where a member has no answer, or fewer states
    than another, `value` is NaN, the bounds are infinite and `policy` is -1.

    Attributes:
        value: `[*shape, S]`, between the bounds.
        lower: `[*shape, S]`, at most the optimal values.
        upper: `[*shape, S]`, at least the optimal values.
        policy: `[*shape, S]`, or `[*shape, steps, S]` over a finite horizon.
        bias: `[*shape, S]`, or None unless the criterion has one.
        values: `[*shape, steps + 1, S]` over a finite horizon, and otherwise None.
        policy_loss: `[*shape]`, the most that each member's policy loses.
        status: `[*shape]`, the codes of `Status`.
        iterations: `[*shape]`, the certified backups of each member.
        n_states: `[*shape]`, how many entries along the last axis belong to each member.
        states: `[S]`, the state that each entry along the last axis describes.
        errors: the message of each member that raised an exception, by its index.
    """

    _members: Members
    states: np.ndarray
    errors: Mapping[tuple[int, ...], str]
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    policy: np.ndarray
    policy_loss: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    n_states: np.ndarray
    bias: np.ndarray | None = None
    values: np.ndarray | None = None
    _soft: np.ndarray | None = None
    _model_varies: np.ndarray | None = None

    @property
    def parameters(self) -> Mapping[str, np.ndarray]:
        """Each parameter's values along its axis."""
        return self._members.values

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the parameter axes: the parameters of a grid, or `("member",)`."""
        return tuple(self.parameters) if self._members.grid else ("member",)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the parameter axes."""
        return self._members.shape

    @property
    def converged(self) -> np.ndarray:
        """`[*shape]`: whether each member met the tolerance."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {n}" for name, n in zip(self.axes, self.shape, strict=True))
        codes, counts = np.unique(self.status, return_counts=True)
        ends = ", ".join(f"{n} {Status(code)!s}" for code, n in zip(codes, counts, strict=True))
        return f"SweepResult({axes}; {len(self.states)} states; {ends})"

    def __getitem__(self, index: Any) -> Solution:
        """The solution of the member at an index along the parameter axes. It has no `active`."""
        if np.ndim(self.status[index]):
            raise IndexError(f"give one integer for each of {self.axes}, or slice the arrays")
        own = slice(self.n_states[index] or None)
        whole = {name: getattr(self, name) for name in PER_STATE}
        fields = {k: field[index][..., own] for k, field in whole.items() if field is not None}
        if fields["policy"].ndim == 2:
            fields["policy"] = fields["policy"][fields["policy"][:, 0] >= 0]
        if (values := fields.pop("values", None)) is not None:
            fields["_values"] = values[: len(fields["policy"]) + 1]
        kind = SoftSolution if self._soft is not None and self._soft[index] else Solution
        return kind(
            **fields,
            policy_loss=self.policy_loss[index],
            status=Status(self.status[index]),
            iterations=int(self.iterations[index]),
            _model_varies=self._model_varies is not None and bool(self._model_varies[index]),
        )

    def at(self, **parameters: Any) -> Solution:
        """The solution of one member.

        Args:
            **parameters: values, up to rounding, for enough parameters to single it out.

        Returns:
            Its `Solution`, which has no `active`.

        Raises:
            KeyError: if a name is unknown, or not exactly one member has these values.
        """
        members = np.arange(self._members.size)
        for name, wanted in parameters.items():
            values = self.parameters[self._known(name)]
            if values.dtype == object:
                same = np.array([v is wanted or np.array_equal(v, wanted) for v in values])
            elif not (same := (values == wanted).reshape(len(values), -1).all(1)).any():
                close = np.isclose(values, wanted, rtol=1e-12, atol=1e-15 * np.ptp(values + 0.0))
                same = close.reshape(len(values), -1).all(1)
            members = members[same[self._members.positions(name, members)]]
        if len(members) != 1:
            raise KeyError(f"{len(members)} members have {parameters}; name exactly one")
        return self[np.unravel_index(members[0], self.shape)]

    def to_frame(self, states: Any = None) -> "pd.DataFrame":
        """A pandas table with a row for each member and state.

        Args:
            states: those to list, as numbers or a bool mask; by default all that the result holds.

        Returns:
            A column for each parameter, and `state`, `value`, `lower`, `upper`, any `bias`,
            `action`, `policy_loss`, `status` and `iterations`. A parameter whose values are arrays
            appears as its position along its axis. Over a finite horizon the action is the first.

        Raises:
            ModelError: if the result does not hold one of the states.
        """
        columns = np.arange(len(self.states)) if states is None else self._columns_of(states)
        sizes = self.n_states.reshape(-1, 1)
        members, at = np.nonzero((columns < sizes) | (sizes == 0))
        table = {"state": self.states[columns[at]]}
        fields = {"value": self.value, "lower": self.lower, "upper": self.upper, "bias": self.bias}
        for name, field in (fields | {"action": self._first_actions()}).items():
            if field is not None:
                table[name] = field.reshape(len(sizes), -1)[members, columns[at]]
        names = np.array([str(Status(code)) for code in range(max(Status) + 1)], object)
        table["policy_loss"] = self.policy_loss.reshape(-1)[members]
        table["status"] = names[self.status.reshape(-1)[members]]
        table["iterations"] = self.iterations.reshape(-1)[members]
        return self._frame(members, table)

    def policy_changes(self, along: str | None = None) -> "pd.DataFrame":
        """Where the optimal action differs between neighbouring members.

        Members that did not converge are stepped over. Actions whose values differ by less than
        the tolerance may swap without meaning.

        Args:
            along: the name of one of `axes`; by default all of them.

        Returns:
            A pandas table. A row gives the parameters before the change, the axis it lies `along`,
            that parameter's `next` value (in a list, the next member's index), the `state`, its
            `action` and its `next_action`.

        Raises:
            ModelError: if there is no such axis.
        """
        import pandas as pd

        if along is not None and along not in self.axes:
            raise ModelError(f"along is {along!r}; the axes are {self.axes}")
        actions, tables = self._first_actions().reshape(self._members.size, -1), []
        for axis, name in enumerate(self.axes):
            if along in (None, name):
                before, after = self._neighbours(axis)
                old, new = actions[before], actions[after]
                pairs, columns = np.nonzero((old != new) & (old >= 0) & (new >= 0))
                following = self._labels(name, after[pairs]) if self._members.grid else after[pairs]
                table = {"along": name, "next": following, "state": self.states[columns]}
                table |= {"action": old[pairs, columns], "next_action": new[pairs, columns]}
                tables.append(self._frame(before[pairs], table))
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    def policy_regions(self) -> np.ndarray:
        """`[*shape]`: a number for each distinct policy, from 0 in order of first appearance.

        It is -1 where a member did not converge.
        """
        seen: dict[bytes, int] = {}
        policies = self.policy.reshape(self._members.size, -1)
        regions = [
            seen.setdefault(policy.tobytes(), len(seen)) if converged else -1
            for policy, converged in zip(policies, self.converged.flat, strict=True)
        ]
        return np.reshape(regions, self.shape)

    def _neighbours(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of converged members that follow each other along an axis."""
        numbers = np.moveaxis(np.arange(self._members.size).reshape(self.shape), axis, -1)
        numbers = numbers.reshape(-1, self.shape[axis])
        lines, places = np.nonzero(self.converged.reshape(-1)[numbers])
        members, same = numbers[lines, places], lines[:-1] == lines[1:]
        return members[:-1][same], members[1:][same]

    def _first_actions(self) -> np.ndarray:
        if self.policy.ndim == self.value.ndim:
            return self.policy
        return self.policy[..., 0, :] if self.policy.size else np.full(self.value.shape, -1)

    def _known(self, name: str) -> str:
        if name not in self.parameters:
            raise KeyError(f"there is no parameter {name!r}; there are {list(self.parameters)}")
        return name

    def _columns_of(self, states: Any) -> np.ndarray:
        states, order = np.atleast_1d(states), np.argsort(self.states)
        states = np.flatnonzero(states) if states.dtype == bool else states
        if (absent := states[~np.isin(states, self.states)]).size:
            raise ModelError(f"the result holds no state {absent[0]}")
        return order[np.searchsorted(self.states, states, sorter=order)]

    def _labels(self, name: str, members: np.ndarray) -> np.ndarray:
        scalar = self.parameters[name].ndim == 1
        return (self._members.take if scalar else self._members.positions)(name, members)

    def _frame(self, members: np.ndarray, table: dict[str, Any]) -> "pd.DataFrame":
        import pandas as pd

        table = ({} if self._members.grid else {"member": members}) | table
        labels = {
            f"{name}_parameter" if name in table else name: self._labels(name, members)
            for name in self.parameters
        }
        return pd.DataFrame(labels | table)
