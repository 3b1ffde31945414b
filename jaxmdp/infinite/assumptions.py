"""The two kinds of model of Haurie and L'Ecuyer (1986), and the bounds that each allows.

Everything here minimises costs. T^n contracts by the factor a between the a priori bounds. Let
-dm <= T V - V1 <= dp, write |x| for the largest positive part of x, and put

    ep = n dp + (n - 1) |V1 - V|,      em = n dm + (n - 1) |V - V1|,      k = a / (1 - a)

Theorem 3.1 says that

    V1 - em - k |V - V1 + em|  <=  V*  <=  V1 + ep + k |V1 - V + ep|

and that a policy f with T_f V <= V1 + e0, whose discounts are at most b < 1, has

    V_f  <=  V1 + e0 + b / (1 - b) |V1 - V + e0|

A second pair of bounds is usually sharper. Adding a constant s to all values turns a cost g with
discount alpha into g + s (1 - alpha). If these are at least c > 0 and -rm <= T V - V <= rp < c,

    (V + s) c / (c + rm)  <=  V* + s  <=  (V + s) c / (c - rp)

because the left side is a subsolution and the right a supersolution. With T_f in place of T the
right side bounds V_f, even where f has discounts of 1.
"""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.errors import ModelError

_ROUNDING = 2.0**-44
"""Relative room for the few dozen float64 operations that turn residuals into bounds."""


class Residuals(NamedTuple):
    """What is known, over all states, of an iterate V, the next one V1, and a greedy policy f."""

    rise: float
    """The most that V1 exceeds V."""
    fall: float
    """The most that V exceeds V1."""
    below: float = 0.0
    """The most that T V is below V1."""
    above: float = 0.0
    """The most that T V is above V1."""
    suboptimality: float = 0.0
    """The most that T_f V is above T V."""
    policy_discount: float = 1.0
    """The greatest discount of f."""
    peak: float = math.inf
    """The greatest value of V."""


class Margins(NamedTuple):
    """V1 - below <= V* <= V1 + above, and shrink (V + s) <= V* + s <= stretch (V + s)."""

    below: float
    above: float
    shrink: float
    stretch: float
    width: float
    """The largest distance between the best of these bounds."""
    policy_loss: float


class Terms(NamedTuple):
    """The constants of the bounds, for costs."""

    low: float
    high: float
    """The a priori bounds on V*."""
    steps: int
    modulus: float
    least_cost: float
    shift: float

    def margins(self, known: Residuals) -> Margins:
        """Both pairs of bounds."""
        n, k = self.steps, self.modulus / (1 - self.modulus)
        noise = _ROUNDING * (max(abs(self.low), abs(self.high)) + abs(self.shift))
        rise, fall = known.rise + noise, known.fall + noise
        up, down = n * known.above + (n - 1) * rise, n * known.below + (n - 1) * fall
        below, above = down + k * (fall + down) + noise, up + k * (rise + up) + noise
        excess = known.above + known.suboptimality
        discount = min(known.policy_discount, self.modulus if n == 1 else 1)
        loss = math.inf
        if discount < 1:
            loss = below + excess + discount / (1 - discount) * (rise + excess) + noise
        width, shrink, stretch = min(below + above, self.high - self.low), 0.0, math.inf
        if self.least_cost > 0:
            cost = self.least_cost * (1 - _ROUNDING)
            size = max(min(known.peak, self.high) + self.shift, 0)

            def scale(residual: float) -> float:
                return cost / (cost - residual) if residual < cost / 2 else math.inf

            shrink, stretch = scale(-fall - known.below), scale(rise + known.above)
            width = min(width, size * (stretch - shrink))
            loss = min(loss, size * (scale(rise + excess) - shrink))
        width, grown = width + noise, 1 + _ROUNDING
        return Margins(below * grown, above * grown, shrink, stretch, width * grown, loss * grown)


class Assumption(abc.ABC):
    """What the user vouches for in every state. A solve tests it at the nodes."""

    def _widen_to_float64(self: Any) -> None:
        """Arithmetic on a float32 constant would stay in float32, and round more than allowed."""
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, float(getattr(self, field.name)))

    @abc.abstractmethod
    def terms(self, sign: int) -> Terms:
        """The constants, for a model whose costs are `sign` times the caller's numbers."""

    @abc.abstractmethod
    def breaches(
        self, sign: int, costs: np.ndarray, discounts: np.ndarray, best: np.ndarray, room: float
    ) -> dict[str, np.ndarray]:
        """For each condition, the states `[N]` that miss it by more than the relative `room`.

        `costs` and `discounts` are `[N, actions]`, and `best` is each state's least cost.
        """


def _widened(low: float, high: float) -> tuple[float, float]:
    return low - abs(low) * _ROUNDING, high + abs(high) * _ROUNDING


@dataclasses.dataclass(frozen=True)
class Contracting(Assumption):
    """The assumption that every action discounts. You vouch for it; a solve tests it at the nodes.

    Attributes:
        discount: below 1, and at least the expected discount of every action.
        low: at most the best one-step reward, or least cost, of every state.
        high: at least that reward or cost.

    Raises:
        ModelError: if `discount` is out of range, or `low` and `high` are not finite and in order.
    """

    discount: float
    low: float
    high: float

    def __post_init__(self) -> None:
        if not 0 <= self.discount < 1:
            raise ModelError(
                f"discount is {self.discount}; it must be from 0 to below 1. If some actions have "
                "a discount of 1, use LocallyContracting"
            )
        if not -math.inf < self.low <= self.high < math.inf:
            raise ModelError(f"low is {self.low} and high {self.high}; need finite low <= high")
        self._widen_to_float64()

    def terms(self, sign: int) -> Terms:
        low, high = sorted((sign * self.low, sign * self.high))
        modulus = min(self.discount * (1 + 2.0**-51), (1 + self.discount) / 2)
        bounds = _widened(min(low, low / (1 - modulus)), max(high, high / (1 - modulus)))
        return Terms(*bounds, 1, modulus, low, 0.0)

    def breaches(
        self, sign: int, costs: np.ndarray, discounts: np.ndarray, best: np.ndarray, room: float
    ) -> dict[str, np.ndarray]:
        slack, best = room * max(abs(self.low), abs(self.high)), sign * best
        exceeds = (discounts > self.discount + room).any(1)
        inside = (best >= self.low - slack) & (best <= self.high + slack)
        return {
            f"an action's discount exceeds {self.discount}": exceeds,
            f"the best one-step reward or cost is outside [{self.low}, {self.high}]": ~inside,
        }


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocallyContracting(Assumption):
    """The assumption that every step costs something, so that discounts may be 1.

    Rewards count as negative costs. You vouch for it; a solve tests it at the nodes.

    Attributes:
        least_cost: an action with the expected discount alpha <= 1 costs at least
            `least_cost + cost_per_discount * alpha`.
        policy_discount: below 1. Every state has an action whose expected discount is at most
            this, and whose cost is at most `policy_cost`.
        policy_cost: the cost in that condition.
        cost_per_discount: the slope in the first condition. Its sum with `least_cost` must be
            positive.
        modulus: the factor by which enough steps are to contract. Any between 0 and 1 is valid.

    Raises:
        ModelError: if a number is not finite or is out of its range.
    """

    least_cost: float
    policy_discount: float
    policy_cost: float
    cost_per_discount: float = 0.0
    modulus: float = 0.5

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, dataclasses.astuple(self))):
            raise ModelError(f"{self} holds a number that is not finite")
        self._widen_to_float64()
        if not self.least_cost + self.cost_per_discount > 0:
            raise ModelError(
                "least_cost + cost_per_discount is not positive, so a policy could take endless "
                "steps for free; charge something for an action with discount 1"
            )
        if not (0 <= self.policy_discount < 1 and 0 < self.modulus < 1):
            raise ModelError("policy_discount and modulus must be between 0 and 1")

    def terms(self, sign: int) -> Terms:
        low = self.least_cost + min(self.cost_per_discount, 0)
        low, high = _widened(low, max(self.policy_cost, 0) / (1 - self.policy_discount))
        step_cost = self.least_cost + self.cost_per_discount
        steps = math.floor(max(high - low, 0) / (self.modulus * step_cost)) + 1
        # One step would claim that every policy contracts, which this assumption does not say.
        return Terms(low, high, max(steps, 2), self.modulus, step_cost, self.cost_per_discount)

    def breaches(
        self, sign: int, costs: np.ndarray, discounts: np.ndarray, best: np.ndarray, room: float
    ) -> dict[str, np.ndarray]:
        slack = room * max(abs(self.policy_cost), abs(self.least_cost))
        floor = self.least_cost + self.cost_per_discount * discounts
        safe = (discounts <= self.policy_discount + room) & (costs <= self.policy_cost + slack)
        return {
            "an action's discount exceeds 1": (discounts > 1 + room).any(1),
            "an action costs less than least_cost allows": (costs < floor - slack).any(1),
            "no action is within policy_discount and policy_cost": ~safe.any(1),
        }
