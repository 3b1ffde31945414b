"""What nature may do with a row, and the sets that she fills greedily.

Arrays are `[K, R]`: R rows side by side, each with K cells. Nature minimises here.

Intervals, an L1 ball and CVaR all ask for the least sum of x z with 0 <= x <= room and a given sum
of x, the budget. The answer fills the worst cells first (Givan, Leach and Dean 2000; Iyengar 2005).
By duality it is also the greatest over t of

    t budget - sum of room (t - z)+,

which one of the z attains, so short rows need no sorting. The t of a cell that cannot happen is
left out, since its size would enter the rounding. docs/proofs/robust.md counts the roundings.
"""

import abc
import functools
import operator
from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from jaxmdp.backend.arrays import Array, namespace, pytree
from jaxmdp.backend.engine import is_host, xnp
from jaxmdp.backend.rounding import allowance, divide
from jaxmdp.backend.tangents import frozen, jumps

WIDEST_COMPARED = 32
"""Up to this width, comparing every two cells of a row is quicker than sorting it."""


def added(terms: Iterable[Array]) -> Array:
    """The sum, as a chain of additions, which XLA fuses with whatever makes its terms."""
    return functools.reduce(operator.add, terms)


def total(cells: Array) -> Array:
    """Each row's sum."""
    return added(cells) if len(cells) <= WIDEST_COMPARED else cells.sum(0)


def greatest(cells: Array) -> Array:
    """Each row's maximum."""
    return functools.reduce(xnp.maximum, cells) if len(cells) <= WIDEST_COMPARED else cells.max(0)


def steep(numbers: Array, where: Array) -> Array:
    """Zeros, whose derivative is not defined along a change of the marked numbers."""
    flow = xnp.where(where, numbers - frozen(numbers), 0)
    return flow if is_host() else jumps(flow)


class Nature(abc.ABC):
    """A monotone map from outcomes z to one number a row, which commutes with constants."""

    possible: Array
    """The cells to which nature may give a positive probability."""
    scales: ClassVar[bool] = True
    """Whether it commutes with positive factors too, as the least over a set of rows does."""

    @abc.abstractmethod
    def least(self, outcomes: Array) -> Array:
        """`[R]`: the map, or NaN where it could not be computed within `roundings`."""

    @abc.abstractmethod
    def respond(self, outcomes: Array) -> tuple[Array, Array]:
        """Rows q and a penalty, such that q z + penalty is the map and has its derivatives."""

    @abc.abstractmethod
    def roundings(self) -> Array:
        """The error of `least`, in roundoffs of the row's largest outcome."""

    @abc.abstractmethod
    def avoidable(self) -> Array:
        """The cells whose probability is not proven to stay positive."""


@pytree
class Filling(Nature):
    """The rows floor + x, with x between 0 and `room` and of sum `budget` `[R]`.

    Attributes:
        floor: None for zero.
        moved: `[R]`, a further mass that goes to the worst possible cell; None for zero.
        inherited: `[R]`, the roundings that the nominal probabilities have met.
    """

    possible: Array
    floor: Array | None
    room: Array
    budget: Array
    moved: Array | None
    inherited: Array

    @classmethod
    def intervals(cls, lower: Array, upper: Array, inherited: Array) -> "Filling":
        """Ends that sum to a little too much or too little are divided by their sum."""
        xp = namespace(lower, upper)
        lower = divide(lower, frozen(xp.maximum(lower.sum(0), 1))[None])
        upper = divide(upper, frozen(xp.minimum(upper.sum(0), 1))[None])
        room, budget = (x - frozen(xp.minimum(x, 0)) for x in (upper - lower, 1 - lower.sum(0)))
        return cls(upper > 0, lower, room, budget, None, 0 * inherited)

    @classmethod
    def l1(cls, nominal: Array, radius: Array, inherited: Array) -> "Filling":
        """Half of the radius moves from the best cells to the worst."""
        moved = namespace(radius).where(radius < 2, radius / 2, 1)
        return cls(nominal > 0, None, nominal, 1 - moved, moved, inherited)

    @classmethod
    def cvar(cls, nominal: Array, level: Array, inherited: Array) -> "Filling":
        """No probability grows by more than the factor 1 / level."""
        room, whole = divide(nominal, level[None]), np.ones(len(level), level.dtype)
        return cls(nominal > 0, None, room, whole, None, inherited)

    def roundings(self) -> Array:
        return 2 * self.inherited.max() + (10 * len(self.room) + 28)

    def least(self, outcomes: Array) -> Array:
        # The difference of two halves cannot overflow, which would hide the best t.
        outcomes = 0.5 * outcomes
        if len(outcomes) <= WIDEST_COMPARED:
            cells = zip(self.room, outcomes, strict=True)
            below = added(room[None] * xnp.maximum(outcomes - z[None], 0) for room, z in cells)
            duals = outcomes * self.budget[None] - below
            value = greatest(xnp.where(self.possible, duals, -np.inf))
        else:
            level = xnp.take_along_axis(outcomes, self._pivot(self._ranked(outcomes))[None], 0)
            value = level[0] * self.budget - total(self.room * xnp.maximum(level - outcomes, 0))
        if self.floor is not None:
            value += total(self.floor * outcomes)
        if self.moved is not None:
            value -= self.moved * greatest(-self._ranked(outcomes))
        return 2 * value

    def _ranked(self, outcomes: Array) -> Array:
        return xnp.where(self.possible, frozen(outcomes), np.inf)

    def _pivot(self, ranked: Array) -> Array:
        """The cell in which the budget runs out. Of equal outcomes the first is filled first."""
        (room, budget), places = frozen((self.room, self.budget)), np.arange(len(ranked))[:, None]
        if len(ranked) > WIDEST_COMPARED:
            order = xnp.argsort(ranked, axis=0, stable=True)
            filled = xnp.take_along_axis(room, order, 0).cumsum(0)
            # Partial sums are rounded separately, so one may grow where a zero is added.
            filled = xnp.where(places < self.possible.sum(0)[None], filled, 0)
            first = (filled >= xnp.minimum(budget, filled.max(0))[None]).argmax(0)
            return xnp.take_along_axis(order, first[None], 0)[0]
        filled = added(
            xnp.where((z[None] < ranked) | ((z[None] == ranked) & (k <= places)), room[k][None], 0)
            for k, z in enumerate(ranked)
        )
        enough = filled >= xnp.minimum(budget, greatest(filled))[None]
        return first_least(xnp.where(enough, ranked, np.inf))

    def respond(self, outcomes: Array) -> tuple[Array, Array]:
        ranked, places = self._ranked(outcomes), np.arange(len(outcomes), dtype=np.int32)[:, None]
        pivot = self._pivot(ranked).astype(np.int32)[None]
        level, own = xnp.take_along_axis(ranked, pivot, 0), frozen(outcomes)
        rows = xnp.where((own < level) | ((own == level) & (places < pivot)), self.room, 0)
        rows = xnp.where(places == pivot, (self.budget - total(rows))[None], rows)
        if self.floor is not None:
            rows += self.floor
        if self.moved is None:
            return rows, xnp.zeros_like(self.budget)
        rows += xnp.where(places == first_least(ranked)[None], self.moved[None], 0)
        return rows, total(steep(self.room, ~self.possible))

    def avoidable(self) -> Array:
        """A cell keeps its floor, and the budget that the others have no room for."""
        room = xnp.minimum(self.room, 1)
        others = (room.sum(0)[None] - room) * (1 + allowance(self.roundings(), room.dtype))
        kept = others + allowance(self.roundings(), room.dtype) < self.budget[None]
        return ~kept if self.floor is None else ~kept & ~(self.floor > 0)


def first_least(cells: Array) -> Array:
    """The first cell of each row that holds its minimum, or the last cell if there is none."""
    places = np.arange(len(cells), dtype=np.int32)[:, None]
    return -greatest(-xnp.where(cells == -greatest(-cells)[None], places, places[-1:]))
