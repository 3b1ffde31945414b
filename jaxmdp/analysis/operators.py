"""The textbook operators, in the caller's sign and layout. Each criterion says what its Q is."""

from typing import Any

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, is_traced
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.continuous import in_jumps
from jaxmdp.criteria.solution import Solution
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.solve import check_problem


def _apply(mdp: Model, criterion: Criterion, value: Any, keep_q: bool) -> tuple[Any, ...]:
    """The model with steps, T v with a greedy choice, and if asked the pair data Q."""
    check_problem(mdp, criterion)
    mdp, criterion = in_jumps(mdp, criterion)
    if isinstance(value, Solution):
        value = value.value if value.bias is None else value.bias
    value = validation.per_state(value, "value", mdp.n_states)
    traced = is_traced(mdp, criterion, value)
    if not traced:
        validation.refuse(np.isnan(value), lambda state: f"state {state}: value is nan, not finite")
    with precision_scope(mdp, criterion, value):
        model = mdp.for_solving()
        vector = model.sign * as_array(value, model.dtype)
        result = in_current_precision(criterion).backup(model, vector, keep_q)
    return mdp, *(result if traced else jax.tree.map(np.array, result))


def bellman(mdp: Model, criterion: Criterion, value: Any) -> Array:
    """One Bellman backup T v: the best of `q_values` in each state.

    Args:
        mdp: the model.
        criterion: the criterion whose operator to apply.
        value: the vector v `[S]`, or a solution, as for `q_values`.

    Returns:
        T v, `[S]`.

    Raises:
        ModelError: if `value` has the wrong shape or holds NaN.

    Examples:
        >>> jm.bellman(jm.problems.forest(), jm.Discounted(0.9), np.ones(3)).round(2).tolist()
        [0.9, 1.9, 4.9]
    """
    return mdp.sign * _apply(mdp, criterion, value, False)[1][0]


def q_values(mdp: Model, criterion: Criterion, value: Any) -> Array:
    """The value of each pair if v follows it: `reward + discount * P v`.

    Under `Average` it is `v + (reward + P v - v) / duration`, for relative values v. Under `Total`
    and `Reach` every action of a state in which the process has ended is worth what that state is.
    In continuous time the action is held until the next jump.

    Args:
        mdp: the model.
        criterion: the criterion whose operator to apply.
        value: the vector v `[S]`; or a solution, whose `bias` is taken if it has one and otherwise
            its `value`. Under `FiniteHorizon` it is the value after the step.

    Returns:
        An array shaped like the pair rewards. An inadmissible pair gets -inf, or inf when
        minimising.

    Raises:
        ModelError: if `value` has the wrong shape or holds NaN.

    Examples:
        >>> jm.q_values(jm.problems.forest(), jm.Discounted(0.9), np.ones(3)).round(2).tolist()
        [[0.9, 0.9], [0.9, 1.9], [4.9, 2.9]]
    """
    model, _, q = _apply(mdp, criterion, value, True)
    return model.sign * model.from_pair_data(q, -np.inf)


def greedy_policy(mdp: Model, criterion: Criterion, value: Any) -> Array:
    """The action that attains T v in each state. A tie goes to the lowest number.

    Args:
        mdp: the model.
        criterion: the criterion whose operator to apply.
        value: the vector v `[S]`, or a solution, as for `q_values`.

    Returns:
        The actions `[S]`.

    Raises:
        ModelError: if `value` has the wrong shape or holds NaN.

    Examples:
        >>> jm.greedy_policy(jm.problems.forest(), jm.Discounted(0.9), np.zeros(3)).tolist()
        [0, 1, 0]
    """
    model, (_, choice), _ = _apply(mdp, criterion, value, False)
    return model.to_policy(choice)
