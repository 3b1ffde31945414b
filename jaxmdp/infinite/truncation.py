"""Countably many states with unbounded rewards (van Nunen and Wessels 1977).

Let discount P mu <= rate mu for every pair, with rate < 1, and let every state's best reward lie
between low mu and high mu, where low <= 0 <= high. Then in all states

    low mu / (1 - rate)  <=  v*  <=  high mu / (1 - rate)

A truncation is solved twice, with the states just beyond it held at the one side and at the other.
The Bellman operator is monotone, so the two solutions enclose v*. Reflecting at the edge would not.
Successors that are not listed count at the same two sides, by a bound on their expected weight.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend.rounding import allowance
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.solution import Solution
from jaxmdp.driver.budget import Options
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.table.build import from_successors
from jaxmdp.solve import solve_quietly

_ROOM = 1e-12
"""By this relative amount a stated constant may be missed, as when it is attained but rounded."""

OfStates = Callable[[np.ndarray], Any]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CountableModel:
    """A model on the states 0, 1, 2, ..., or on vectors of such numbers.

    The functions take a NumPy array of `N` states. The conditions on `rate` and `reward_bounds`
    are tested inside each truncation. Beyond it, you vouch for them.

    Attributes:
        dynamics: gives successors `[N, A, K]` (`[N, A, K, dimensions]` for vectors), probabilities
            `[N, A, K]` and rewards `[N, A]`, as in `from_successors`. A pair with infinitely
            many successors lists some, and a fourth array `[N, A]` bounds the sum of probability
            times weight over the rest.
        discount: a number, or a function that gives `[N]` or `[N, A]`.
        weights: gives the positive weights mu `[N]`.
        rate: below 1, with `discount * P mu <= rate * mu` for every admissible pair.
        reward_bounds: `(low, high)`, with every state's best reward, or least cost, between
            `low * mu` and `high * mu`.
        potential: optional, gives u `[N]` with E u(state after n steps), discounted, tending to 0.
            `reward_bounds` then speak of r - u + discount P u, and the values lie around u.
        dimensions: the length of a state, if it is a vector.
        sense: "max" for rewards or "min" for costs.

    Raises:
        ModelError: if `rate`, `reward_bounds` or `dimensions` is out of range.
    """

    dynamics: OfStates
    discount: Any
    weights: OfStates
    rate: float
    reward_bounds: tuple[float, float]
    potential: OfStates | None = None
    dimensions: int | None = None
    sense: str = "max"

    def __post_init__(self) -> None:
        validation.check_sense(self.sense)
        if not 0 <= self.rate < 1 - 1e3 * _ROOM:
            raise ModelError(f"rate is {self.rate}; it must be from 0 to below 1")
        if not -np.inf < self.reward_bounds[0] <= self.reward_bounds[1] < np.inf:
            raise ModelError(f"reward_bounds is {self.reward_bounds}; give finite (low, high)")
        # Arithmetic on a float32 constant would stay in float32, and round more than allowed.
        object.__setattr__(self, "rate", float(self.rate))
        object.__setattr__(self, "reward_bounds", tuple(map(float, self.reward_bounds)))
        if self.dimensions is not None and not (
            isinstance(self.dimensions, int | np.integer) and self.dimensions >= 1
        ):
            raise ModelError(
                f"dimensions is {self.dimensions!r}; give the length of a state, or leave it out "
                "if a state is one number"
            )

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return () if self.dimensions is None else (self.dimensions,)


class Truncation(NamedTuple):
    """The states of a box, followed by those that one step can reach beyond it."""

    states: np.ndarray
    successors: np.ndarray
    probabilities: np.ndarray
    rewards: np.ndarray
    discount: np.ndarray
    weights: np.ndarray
    potential: np.ndarray
    tail: np.ndarray | None
    """The expected weight of the successors that are not listed, at most."""

    def refuse(self, wrong: np.ndarray, fault: Callable[[Any], str]) -> None:
        """Raise for the first state, or pair, at which `wrong` is set."""
        if wrong.any():
            at = np.unravel_index(np.argmax(wrong), wrong.shape)
            action = f", action {at[1]}" if len(at) > 1 else ""
            raise ModelError(f"state {self.states[at[0]].tolist()}{action}: {fault(at)}")


def _shaped(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    values = validation.numbers(values, name)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ModelError(f"{name} has shape {values.shape}; expected {shape}") from None


def _reals(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    return _shaped(values, shape, name).astype(np.float64)


def truncate(model: CountableModel, limit: int) -> Truncation:
    """List the states whose coordinates are at most `limit`, and number their successors."""
    box = (limit + 1,) * (model.dimensions or 1)
    inner = np.indices(box).reshape(len(box), -1).T
    states = inner.reshape(-1, *model.state_shape)
    successors, probabilities, rewards, *rest = model.dynamics(states)
    if np.ndim(probabilities) < 2:
        raise ModelError(
            f"probabilities has shape {np.shape(probabilities)}; give [N, A, K], or [A, K] for all "
            "states"
        )
    shape = (len(states), *np.shape(probabilities)[-2:])
    probabilities = _reals(probabilities, shape, "probabilities")
    rewards = _reals(rewards, shape[:2], "rewards")
    successors = _shaped(successors, shape + model.state_shape, "successors")
    successors = validation.integers(successors, "successors").reshape(*shape, len(box))
    barred = validation.check_sense(model.sense) * rewards == -np.inf
    probabilities[barred] = np.arange(shape[2]) == 0
    successors = np.where(((probabilities > 0) & ~barred[..., None])[..., None], successors, 0)
    discount = model.discount(states) if callable(model.discount) else model.discount
    discount = np.asarray(discount)[:, None] if np.ndim(discount) == 1 else discount
    discount = np.where(barred, 0.0, _reals(discount, shape[:2], "the discount"))
    tail = np.where(barred, 0.0, _reals(rest[0], shape[:2], "the tail")) if rest else None
    if rest and model.potential is not None:
        raise ModelError(
            "the potential of successors that are not listed is unknown; leave the potential out, "
            "and choose weights that grow as fast as the rewards"
        )

    beyond = ((successors > limit) | (successors < 0)).any(-1)
    outer, numbers = np.unique(successors[beyond], axis=0, return_inverse=True)
    if (outer < 0).any():
        at = np.argwhere((successors < 0).any(-1))[0]
        raise ModelError(
            f"state {states[at[0]].tolist()}, action {at[1]}: a successor with positive "
            "probability is negative; states are numbered from 0"
        )
    index = np.ravel_multi_index(tuple(np.moveaxis(successors, -1, 0)), box, mode="clip")
    index[beyond] = len(inner) + numbers.ravel()
    states = np.concatenate([inner, outer]).reshape(-1, *model.state_shape)
    weights = _reals(model.weights(states), (len(states),), "weights")
    potential = 0.0 if model.potential is None else model.potential(states)
    potential = _reals(potential, (len(states),), "potential")
    return Truncation(states, index, probabilities, rewards, discount, weights, potential, tail)


def check_claims(model: CountableModel, part: Truncation) -> None:
    """Test inside the truncation what the user vouches for beyond it."""
    weights, potential, count = part.weights, part.potential, len(part.rewards)
    part.refuse(
        ~((weights > 0) & (weights < 1e290) & np.isfinite(potential)),
        lambda at: (
            f"the weight is {weights[at]} and the potential {potential[at]}; both must be "
            "finite, and the weight positive"
        ),
    )
    sums = part.probabilities.sum(-1)
    tail = np.zeros_like(sums) if part.tail is None else part.tail
    part.refuse(~(tail >= 0), lambda at: f"the tail is {tail[at]}; give a number from 0 upwards")
    missing = np.where(tail > 0, np.minimum(sums - 1, 0), 0)
    part.refuse(
        ~(np.abs(sums - 1 - missing) <= validation.ROW_SUM_TOLERANCE)
        | (part.probabilities < 0).any(-1),
        lambda at: (
            f"the probabilities are {part.probabilities[at]}; they must be from 0 upwards and sum "
            "to 1, or to less beside a positive tail. Put a chance of stopping into the discount"
        ),
    )
    sums = sums if part.tail is None else 1

    def carried(vector: np.ndarray) -> np.ndarray:
        return part.discount * (part.probabilities * vector[part.successors]).sum(-1) / sums

    rates = (carried(weights) + part.discount * tail) / weights[:count, None]
    part.refuse(
        ~((rates >= 0) & (rates <= model.rate + _ROOM / 2)),
        lambda at: (
            f"a step multiplies the weights by {rates[at]:.12g}, not by 0 to rate = "
            f"{model.rate}; raise rate, or choose weights that grow more slowly"
        ),
    )
    sign, (low, high) = validation.check_sense(model.sense), model.reward_bounds
    shifted = part.rewards - potential[:count, None] + carried(potential)
    best = sign * (sign * shifted).max(1) / weights[:count]
    size = (np.abs(potential[:count]) + carried(np.abs(potential)).max(1)) / weights[:count]
    room = _ROOM * (max(-low, high) / 2 + size)
    part.refuse(
        ~((best >= low - room) & (best <= high + room)),
        lambda at: (
            f"the best reward or cost is {best[at]:.12g} times the weight, outside "
            f"reward_bounds = {model.reward_bounds}; widen them, or choose weights that grow faster"
        ),
    )


def solve_held(
    model: CountableModel, part: Truncation, edge: int, tail: int, options: Options
) -> Solution:
    """Hold the states beyond the `edge`, and the `tail`, each at its low (-1) or high (1) side."""
    count, sign = len(part.rewards), validation.check_sense(model.sense)
    (low, high), gap = model.reward_bounds, 1 - model.rate - _ROOM
    room, share = _ROOM * max(-low, high), allowance(4 / (1 - model.rate), np.float64)
    sides = {-1: min(low - room, 0) / gap, 1: max(high + room, 0) / gap}
    probabilities, rewards, discount = part.probabilities, part.rewards, part.discount
    if part.tail is not None:
        # The listed share goes into the discount. That rounds, against values within the sides.
        sums, width = probabilities.sum(-1, keepdims=True), probabilities.shape[-1]
        listed = np.where(sums > 0, probabilities, np.arange(width) == 0)
        probabilities = listed / np.where(sums > 0, sums, 1)
        rest = discount * part.tail * sides[tail]
        sizes = (sides[1] - sides[-1]) * part.weights[:count, None]
        sizes = sizes + np.where(np.isfinite(rewards), abs(rewards), 0)
        error = share * abs(rest) + allowance(width + 8, np.float64) * sizes
        rewards, discount = rewards + (rest + tail * error), discount * sums[..., 0]
    # A state beyond the truncation has one action, which pays its boundary value and stops.
    rows = ((0, len(part.states) - count), (0, 0))
    probabilities = np.pad(probabilities, (*rows, (0, 0)))
    probabilities[count:, :, 0] = 1
    reach, centre = sides[edge] * part.weights[count:], part.potential[count:]
    rewards = np.pad(rewards, rows, constant_values=-sign * np.inf)
    rewards[count:, 0] = centre + reach + edge * share * (abs(reach) + abs(centre))
    successors = np.pad(part.successors, (*rows, (0, 0)))
    mdp = from_successors(successors, probabilities, rewards, sense=model.sense)
    criterion = Discounted(np.pad(discount, rows), weights=part.weights, per="pair")
    return solve_quietly(mdp, criterion, options)
