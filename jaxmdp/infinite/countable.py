"""Countably many states with unbounded rewards (van Nunen and Wessels 1977).

Let discount P mu <= rate mu for every pair, with rate < 1, and let every state's best reward lie
between low mu and high mu, where low <= 0 <= high. Then in all states

    low mu / (1 - rate)  <=  v*  <=  high mu / (1 - rate)

A truncation is solved twice, with the states just beyond it held at the one side and at the other.
The Bellman operator is monotone, so the two solutions enclose v*. Reflecting at the edge would not.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend.arrays import is_traced
from jaxmdp.backend.rounding import allowance
from jaxmdp.criteria.base import proven_size
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.budget import Options
from jaxmdp.errors import ConvergenceWarning, ModelError
from jaxmdp.models import validation
from jaxmdp.models.table.build import from_successors
from jaxmdp.solve import checked_options, solve_quietly

_ROOM = 1e-12
"""By this relative amount a stated constant may be missed, as when it is attained but rounded."""
_FIRST_STATES = 32

OfStates = Callable[[np.ndarray], Any]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CountableModel:
    """A model on the states 0, 1, 2, ..., or on vectors of such numbers.

    The functions take a NumPy array of `N` states. The conditions on `rate` and `reward_bounds`
    are tested inside each truncation. Beyond it, you vouch for them.

    Attributes:
        dynamics: gives successors `[N, A, K]` (`[N, A, K, dimensions]` for vectors), probabilities
            `[N, A, K]` and rewards `[N, A]`, as in `from_successors`.
        discount: a number, or a function that gives `[N]` or `[N, A]`.
        weights: gives the positive weights mu `[N]`.
        rate: below 1, with `discount * P mu <= rate * mu` for every admissible pair.
        reward_bounds: `(low, high)`, with every state's best reward, or least cost, between
            `low * mu` and `high * mu`.
        potential: optional, gives u `[N]` with E u(state after n steps), discounted, tending to 0.
            `reward_bounds` then speak of r - u + discount P u, and the values lie around u.
        dimensions: the length of a state, if it is a vector.
        sense: "max" for rewards or "min" for costs.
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

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return () if self.dimensions is None else (self.dimensions,)


@dataclasses.dataclass(frozen=True, eq=False)
class CountableSolution:
    """Bounds on the infinite model's optimal value, in the requested `states`.

    Attributes:
        policy: the action in each of these states.
        policy_loss: the most that is lost, from one of them, by following `whole_policy` until the
            process first leaves the truncation, and from then on the best one-step reward.
        truncation: the largest coordinate that was solved for.
        whole_policy: the action in every state of the truncation, indexed by its coordinates.
    """

    states: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    policy: np.ndarray
    policy_loss: float
    status: Status
    truncation: int
    whole_policy: np.ndarray = dataclasses.field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the bounds met the tolerance in every requested state."""
        return self.status == Status.CONVERGED


class _Truncation(NamedTuple):
    """The states of a box, followed by those that one step can reach beyond it."""

    states: np.ndarray
    successors: np.ndarray
    probabilities: np.ndarray
    rewards: np.ndarray
    discount: np.ndarray
    weights: np.ndarray
    potential: np.ndarray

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


def _truncate(model: CountableModel, limit: int) -> _Truncation:
    box = (limit + 1,) * (model.dimensions or 1)
    inner = np.indices(box).reshape(len(box), -1).T
    states = inner.reshape(-1, *model.state_shape)
    successors, probabilities, rewards = model.dynamics(states)
    shape = (len(states), *np.shape(probabilities)[-2:])
    probabilities = _shaped(probabilities, shape, "probabilities").astype(np.float64)
    rewards = _shaped(rewards, shape[:2], "rewards").astype(np.float64)
    successors = _shaped(successors, shape + model.state_shape, "successors")
    successors = validation.integers(successors, "successors").reshape(*shape, len(box))
    barred = validation.check_sense(model.sense) * rewards == -np.inf
    probabilities[barred] = np.arange(shape[2]) == 0
    successors = np.where(((probabilities > 0) & ~barred[..., None])[..., None], successors, 0)
    discount = model.discount(states) if callable(model.discount) else model.discount
    discount = np.asarray(discount)[:, None] if np.ndim(discount) == 1 else discount
    discount = np.where(barred, 0.0, _shaped(discount, shape[:2], "the discount"))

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
    weights = _shaped(model.weights(states), (len(states),), "weights").astype(np.float64)
    potential = 0.0 if model.potential is None else model.potential(states)
    potential = _shaped(potential, (len(states),), "potential").astype(np.float64)
    return _Truncation(states, index, probabilities, rewards, discount, weights, potential)


def _check(model: CountableModel, part: _Truncation) -> None:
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
    part.refuse(
        ~(np.abs(sums - 1) <= validation.ROW_SUM_TOLERANCE) | (part.probabilities < 0).any(-1),
        lambda at: (
            f"the probabilities are {part.probabilities[at]}; they must be from 0 upwards "
            "and sum to 1. Put a chance of stopping into the discount"
        ),
    )

    def carried(vector: np.ndarray) -> np.ndarray:
        return part.discount * (part.probabilities * vector[part.successors]).sum(-1) / sums

    rates = carried(weights) / weights[:count, None]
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


def _solve_sides(model: CountableModel, part: _Truncation, tol: float) -> list[Solution]:
    """The solutions under the lower and the upper boundary values."""
    count, sign = len(part.rewards), validation.check_sense(model.sense)
    rows = ((0, len(part.states) - count), (0, 0))
    # A state beyond the truncation has one action, which pays its boundary value and stops.
    probabilities = np.pad(part.probabilities, (*rows, (0, 0)))
    probabilities[count:, :, 0] = 1
    successors = np.pad(part.successors, (*rows, (0, 0)))
    criterion = Discounted(np.pad(part.discount, rows), weights=part.weights, per="pair")
    low, high = model.reward_bounds
    room, solutions = _ROOM * max(-low, high), []
    for side, bound in ((-1, min(low - room, 0)), (1, max(high + room, 0))):
        reach, centre = (
            bound * part.weights[count:] / (1 - model.rate - _ROOM),
            part.potential[count:],
        )
        rounding = allowance(4 / (1 - model.rate), np.float64) * (abs(reach) + abs(centre))
        rewards = np.pad(part.rewards, rows, constant_values=-sign * np.inf)
        rewards[count:, 0] = centre + reach + side * rounding
        mdp = from_successors(successors, probabilities, rewards, sense=model.sense)
        options = Options(tol=tol, eliminate=False, initial=part.potential, progress=False)
        solutions.append(solve_quietly(mdp, criterion, options))
    return solutions


def _enclose(
    model: CountableModel, states: np.ndarray, limit: int, tol: float, rtol: float
) -> CountableSolution:
    part, box = _truncate(model, limit), (limit + 1,) * (model.dimensions or 1)
    _check(model, part)
    below, above = _solve_sides(model, part, tol / 8)
    at = np.ravel_multi_index(tuple(np.moveaxis(states.reshape(-1, len(box)), -1, 0)), box)
    at = at.reshape(states.shape[: states.ndim - len(model.state_shape)])
    lower, upper = np.asarray(below.lower)[at], np.asarray(above.upper)[at]
    width, asked = (upper - lower) * (1 + 2.0**-51), tol + rtol * proven_size(lower, upper)
    # Once the two solutions overlap, a larger truncation cannot bring them closer.
    pressed = (width <= asked) | (below.upper[at] >= above.lower[at])
    status = Status.PRECISION if pressed.all() else Status.MAX_ITERATIONS
    cautious = below if model.sense == "max" else above
    policy = np.asarray(cautious.policy)
    return CountableSolution(
        states,
        lower / 2 + upper / 2,
        lower,
        upper,
        policy[at],
        float((width.max() + cautious.policy_loss) * (1 + 2.0**-51)),
        Status.CONVERGED if (width <= asked).all() else status,
        limit,
        policy[: len(part.rewards)].reshape(box),
    )


def solve_countable(
    model: CountableModel,
    states: Any,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    truncation: int | None = None,
    max_states: int = 1_000_000,
) -> CountableSolution:
    """Enclose the optimal value of an infinite model in some states. The call is concrete.

    The truncation doubles in size until these states meet the tolerance. If it ends short of
    that, it warns, and the bounds still hold.

    Args:
        states: one state, or an array of them.
        tol, rtol: stop when the bounds are within `tol + rtol * abs(value)`. With neither, `tol`
            is 1e-6. With one, the other is 0.
        truncation: solve only the states whose coordinates are at most this, and do not warn.
        max_states: grow no further than this.
    """
    if not isinstance(model, CountableModel):
        raise TypeError(f"model is {model!r}; give a CountableModel")
    if is_traced(states):
        raise ModelError("solve_countable chooses its truncation as it goes; call it outside jit")
    states, shape = validation.integers(states, "states"), model.state_shape
    if states.shape[states.ndim - len(shape) :] != shape or not states.size or (states < 0).any():
        raise ModelError(f"states must be a non-empty array (..., *{shape}) of numbers from 0 up")
    tol, rtol = map(float, checked_options(tol=tol, rtol=rtol).tolerances(np.float64))
    furthest, root = int(states.max()), 1 / (model.dimensions or 1)
    most = int((max_states + 0.5) ** root) - 1 if truncation is None else truncation
    if furthest > most:
        raise ModelError(f"coordinate {furthest} is out of reach; raise truncation or max_states")
    if truncation is not None:
        return _enclose(model, states, truncation, tol, rtol)
    limit = min(max(int((furthest + 1) * 2**root), int(_FIRST_STATES**root), 8), most)
    solution = _enclose(model, states, limit, tol, rtol)
    while solution.status == Status.MAX_ITERATIONS and limit < most:
        limit = min(max(int(limit * 2**root), limit + limit // 3), most)
        solution = _enclose(model, states, limit, tol, rtol)
    if not solution.converged:
        reason = "max_states is reached; raise it"
        warnings.warn(
            f"not converged with coordinates up to {limit}: "
            f"{solution.status.message if solution.status == Status.PRECISION else reason}. The "
            f"bounds hold, and are up to {np.max(solution.upper - solution.lower):.3g} apart.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution
