"""Enclosing the values of a countable model, by truncations that grow until they suffice."""

import dataclasses
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import is_traced
from jaxmdp.backend.rounding import distance, up
from jaxmdp.criteria.base import proven_size
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.fingerprint import Fingerprint
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.infinite.truncation import CountableModel, check_claims, solve_held, truncate
from jaxmdp.models import validation
from jaxmdp.solve import checked_options

_FIRST_STATES = 32
_REASONS = {
    Status.MAX_ITERATIONS: "max_states is reached; raise it",
    Status.STALLED: "the tail keeps the bounds apart; list more successors",
}


@dataclasses.dataclass(frozen=True, eq=False)
class CountableSolution:
    """Bounds on a countable model's optimal value, in the states that were asked for.

    Attributes:
        states: those states. The next four arrays have one entry for each.
        value: the middle of the bounds.
        lower: at most the optimal value.
        upper: at least the optimal value.
        policy: the action in each of these states.
        policy_loss: the most that is lost, from one of them, by following `whole_policy` until the
            process first leaves the truncation or moves to a successor that is not listed, and
            from then on the best one-step reward, which is r - u + discount P u under a potential.
        status: why the run ended. `MAX_ITERATIONS` says that a larger truncation may do better.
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


def _enclose(
    model: CountableModel, states: np.ndarray, limit: int, watch: Watch, guesses: np.ndarray | None
) -> CountableSolution:
    """Solve one truncation. The status is `MAX_ITERATIONS` if a larger one may do better."""
    part, box = truncate(model, limit), (limit + 1,) * (model.dimensions or 1)
    check_claims(model, part)
    tol, rtol = map(float, watch.inner.tolerances(np.float64))

    def solve(edge: int, tail: int) -> Solution:
        fits = guesses is not None and guesses.shape == (2, len(part.states))
        first = guesses[max(edge, 0)] if guesses is not None and fits else part.potential
        options = dataclasses.replace(watch.inner, tol=tol / 8, rtol=None, initial=first)
        return solve_held(model, part, edge, tail, options)

    below, above = solve(-1, -1), solve(1, 1)
    at = np.ravel_multi_index(tuple(np.moveaxis(states.reshape(-1, len(box)), -1, 0)), box)
    at = at.reshape(states.shape[: states.ndim - len(model.state_shape)])
    lower, upper = np.asarray(below.lower)[at], np.asarray(above.upper)[at]
    width, asked = distance(upper, lower), tol + rtol * proven_size(lower, upper)
    watch.note(
        f"truncation {limit}, width {width.max():.2g}",
        excess=float(width.max() / max(asked.max(), 1e-300)),
        state={"truncation": limit, "values": np.nan_to_num([below.value, above.value])},
    )
    met, status = width <= asked, watch.stop or Status.MAX_ITERATIONS
    if met.all():
        status = Status.CONVERGED
    elif status == Status.MAX_ITERATIONS and (met | (below.upper[at] >= above.lower[at])).all():
        # Once the two solutions overlap, a larger truncation cannot bring them closer.
        status = Status.PRECISION
    elif status == Status.MAX_ITERATIONS and part.tail is not None:
        lasting = solve(-1, 1).lower[at] - below.upper[at]
        status = (
            Status.STALLED if (met | (lasting > np.maximum(asked, width / 2))).all() else status
        )
    cautious = below if model.sense == "max" else above
    policy, loss = np.asarray(cautious.policy), float(up(width.max() + cautious.policy_loss))
    whole = policy[: len(part.rewards)].reshape(box)
    value = lower / 2 + upper / 2
    return CountableSolution(states, value, lower, upper, policy[at], loss, status, limit, whole)


def solve_countable(
    model: CountableModel,
    states: Any,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    truncation: int | None = None,
    max_states: int = 1_000_000,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> CountableSolution:
    """Enclose the optimal value of a countable model in some states.

    The truncation doubles in size until these states meet the tolerance. If it ends short of
    that, it warns, and the bounds still hold. The call is concrete, and Ctrl-C returns the bounds
    so far.

    Args:
        model: a `CountableModel`.
        states: one state, or an array of them. If states are vectors, those are on the last axis.
        tol: stop when the bounds are within `tol + rtol * abs(value)`. With neither tolerance it
            is 1e-6. With one, the other is 0.
        rtol: the relative tolerance in that test.
        truncation: solve only the states whose coordinates are at most this, and do not warn.
        max_states: grow no further than this many states.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: a path or a `Checkpoint`, as for `solve`.

    Returns:
        A `CountableSolution`, whose bounds rest on the model's `rate` and `reward_bounds`.

    Raises:
        ModelError: if a state is out of reach, or the model breaks its own `rate` or
            `reward_bounds` inside a truncation.

    Examples:
        A walk moves up by one in each step, and earns its position.

        >>> walk = jm.infinite.CountableModel(
        ...     dynamics=lambda s: (s[:, None, None] + 1, np.ones((len(s), 1, 1)), s[:, None]),
        ...     discount=0.5,
        ...     weights=lambda s: s + 2.0,
        ...     rate=0.75,
        ...     reward_bounds=(0, 1),
        ... )
        >>> jm.infinite.solve_countable(walk, [0, 10]).value.round(2).tolist()
        [2.0, 22.0]
    """
    if not isinstance(model, CountableModel):
        raise TypeError(f"model is {model!r}; give a CountableModel")
    if is_traced(states):
        raise ModelError("solve_countable chooses its truncation as it goes; call it outside jit")
    states, shape = validation.integers(states, "states"), model.state_shape
    if states.shape[states.ndim - len(shape) :] != shape or not states.size or (states < 0).any():
        raise ModelError(f"states must be a non-empty array (..., *{shape}) of numbers from 0 up")
    options = checked_options(
        tol=tol,
        rtol=rtol,
        eliminate=False,
        progress=progress,
        time_limit=time_limit,
        checkpoint=checkpoint,
    )
    furthest, root = int(states.max()), 1 / (model.dimensions or 1)
    most = int((max_states + 0.5) ** root) - 1 if truncation is None else truncation
    if furthest > most:
        raise ModelError(f"coordinate {furthest} is out of reach; raise truncation or max_states")
    first = min(max(int((furthest + 1) * 2**root), int(_FIRST_STATES**root), 8), most)
    limit, guesses = first if truncation is None else truncation, None

    def describe(problem: Fingerprint) -> None:
        problem.add("model", model)
        problem.add("first states", truncate(model, 2)._asdict())

    with Watch(options) as watch:
        if saved := watch.resume("solve_countable", describe):
            limit, guesses = min(max(int(saved["truncation"]), limit), most), saved["values"]
        solution = _enclose(model, states, limit, watch, guesses)
        while solution.status == Status.MAX_ITERATIONS and limit < most:
            limit, last = min(max(int(limit * 2**root), limit + limit // 3), most), solution
            solution = _enclose(model, states, limit, watch, None)
            if solution.status == watch.stop and not solution.policy_loss < last.policy_loss:
                solution = dataclasses.replace(last, status=solution.status)
    if not solution.converged and (truncation is None or solution.status == watch.stop):
        reason = _REASONS.get(solution.status, solution.status.message)
        width = np.max(solution.upper - solution.lower)
        warn_unconverged(f"coordinates up to {solution.truncation}", reason, width)
    return solution
