"""The members of a sweep: which value each gives to each parameter."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.driver.fingerprint import as_numbers
from jaxmdp.errors import ModelError


class Members(NamedTuple):
    """A grid, with an axis for each parameter, or a list, whose one axis all parameters share.

    Members are numbered in C order. `values` holds each parameter's values along its axis.
    """

    values: dict[str, np.ndarray]
    grid: bool

    @classmethod
    def of(cls, parameters: Any) -> "Members":
        """Read a mapping as a grid, and a table or a sequence of mappings as a list."""
        if isinstance(parameters, Mapping):
            columns = dict(parameters)
        elif hasattr(parameters, "columns"):
            columns = {name: parameters[name].to_numpy() for name in parameters.columns}
        else:
            columns = _columns_of(parameters)
        if not columns:
            raise ModelError("the sweep has no parameters; give some, as in {'discount': [0.9]}")
        values = {name: _column(name, column) for name, column in columns.items()}
        return cls(values, isinstance(parameters, Mapping))

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the parameter axes."""
        lengths = tuple(len(values) for values in self.values.values())
        return lengths if self.grid else lengths[:1]

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    def positions(self, name: str, members: Any) -> Any:
        """Where the given members lie along a parameter's axis."""
        if not self.grid:
            return members
        return np.unravel_index(members, self.shape)[list(self.values).index(name)]

    def take(self, name: str, members: Any) -> Any:
        """A parameter's value for each of the given members."""
        return self.values[name][self.positions(name, members)]

    def arguments(self, member: int) -> dict[str, Any]:
        """One member's parameters, with scalars as Python's own."""
        found = {name: self.take(name, member) for name in self.values}
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in found.items()}

    def describe(self, member: int) -> str:
        """Name a member for a message."""
        return ", ".join(
            f"{name}={self.take(name, member)}"
            if values.ndim == 1
            else f"{name}[{self.positions(name, member)}]"
            for name, values in self.values.items()
        )

    def groups(self, names: Sequence[str], members: np.ndarray) -> list[np.ndarray]:
        """Split members into groups that agree on the named parameters."""
        if not names:
            return [members]
        codes = [_codes(self.values[name])[self.positions(name, members)] for name in names]
        group = np.unique(np.stack(codes, 1), axis=0, return_inverse=True)[1].reshape(-1)
        return np.split(members[np.argsort(group, kind="stable")], np.bincount(group).cumsum()[:-1])


def _columns_of(rows: Any) -> dict[str, list[Any]]:
    rows = list(rows) if np.iterable(rows) else [rows]
    for number, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise TypeError(
                f"member {number} is {row!r}; give a grid such as {{'discount': [0.9, 0.99]}}, "
                "a list of dicts of parameters, or a DataFrame"
            )
        if row.keys() != rows[0].keys():
            raise ModelError(
                f"member {number} has the parameters {list(row)} and member 0 has "
                f"{list(rows[0])}; give every member the same ones"
            )
    return {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}


def _column(name: Any, given: Any) -> np.ndarray:
    """Numbers as one array, and anything else as an array of the objects themselves."""
    if not isinstance(name, str):
        raise TypeError(f"the parameter name {name!r} is not a string")
    if isinstance(given, str | Mapping) or not np.iterable(given):
        raise ModelError(f"{name} is {given!r}; give its values as a list, such as [{given!r}]")
    given = given if hasattr(given, "__array__") else list(given)
    if not len(given):
        raise ModelError(f"{name} has no values; give at least one")
    if not isinstance(next(iter(given)), tuple) and (numbers := as_numbers(given)) is not None:
        return numbers.copy()
    return np.fromiter(given, object, len(given))


def _codes(values: np.ndarray) -> np.ndarray:
    """An integer for each value, which is the same only for interchangeable values."""
    seen: dict[Any, int] = {}

    def key(value: Any) -> Any:
        if values.dtype != object:
            return value.tobytes()
        return value if isinstance(value, str) else id(value)

    return np.array([seen.setdefault(key(value), len(seen)) for value in values])
