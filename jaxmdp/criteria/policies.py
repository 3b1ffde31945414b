"""Telling what a caller's policy is: actions, probabilities or a solution."""

import warnings
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, has_tracer
from jaxmdp.criteria.solution import Solution
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Randomized

ANY_STEPS = -1


def as_policy(model: Model, policy: Any, steps: int | None = None) -> Array | Randomized:
    """Actions, or a `Randomized` that holds an array. Only shapes are checked.

    With `steps`, a number or `ANY_STEPS`, there may be a leading axis of that length. Whole numbers
    in a shape that fits both actions and probabilities are actions.
    """
    solved = isinstance(policy, Solution)
    policy = _of_solution(policy) if solved else policy
    explicit = isinstance(policy, Randomized)
    array = validation.numbers(policy.probabilities if explicit else policy, "policy")

    def fits(shape: tuple[int, ...]) -> bool:
        by_step = steps is not None and array.ndim > 0 and steps in (ANY_STEPS, len(array))
        return array.shape == shape or (by_step and array.shape[1:] == shape)

    actions = fits((model.n_states,)) and not explicit
    chances = fits(model.pair_shape) and (explicit or not solved)
    if actions and chances and array.dtype.kind == "f":
        actions = not has_tracer(array) and bool((array == np.round(array)).all())
        if actions and array.shape == model.pair_shape and array.ndim == 2:
            _warn_if_distributions(np.asarray(array))
    if actions:
        return array
    if chances:
        return Randomized(array)
    forms = [] if explicit else [f"({model.n_states},) for actions"]
    rows = "" if steps is None else ", or either with a leading axis of steps"
    if steps not in (None, ANY_STEPS):
        rows = f", or with a leading axis of {steps} steps"
    expected = " or ".join([*forms, f"{model.pair_shape} for probabilities"])
    raise ModelError(f"policy has shape {array.shape}; expected {expected}{rows}")


def _of_solution(solution: Solution) -> Array | Randomized:
    if not hasattr(solution, "probabilities"):
        return solution.policy
    if solution.probabilities is None:
        raise ModelError(
            "the solution's policy is randomised, but it does not hold the probabilities, as one "
            "from a sweep or of a very large model does not; solve it alone, with memory for the "
            "model's pairs, or pass solution.policy for the most probable actions"
        )
    return Randomized(solution.probabilities)


def _warn_if_distributions(array: np.ndarray) -> None:
    if (array >= 0).all() and (array.sum(1) == 1).all():
        warnings.warn(
            "the policy is read as actions, with a row for each step; pass integers to say so, or "
            "jm.Randomized(policy) if these are probabilities",
            stacklevel=4,
        )
