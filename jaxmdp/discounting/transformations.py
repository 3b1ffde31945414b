"""Problems with the same optimal policies (Porteus 1975; van Nunen and Wessels 1977)."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.analysis.operators import q_values
from jaxmdp.backend.arrays import Array, as_array, is_traced, namespace
from jaxmdp.backend.precision import precision_scope
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.discounting.weights import check_arguments, contracting, find_weights
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.table.build import from_pairs


class Transformed(NamedTuple):
    """A problem whose values v give those of the original one as `offset + scale * v`.

    Its numbers are rounded, so its bounds are its own. To certify the original problem, solve
    that with `initial=restore(value)`.

    Attributes:
        mdp: the new model.
        criterion: the `Discounted` under which to solve it.
        offset: a number or `[S]`.
        scale: a number or `[S]`.
    """

    mdp: Model
    criterion: Discounted
    offset: Array | float
    scale: Array | float

    def restore(self, value: Array) -> Array:
        """The original problem's values `[S]`, for a `value` `[S]` of this one."""
        return self.offset + self.scale * value


def return_transformation(mdp: Model, criterion: Discounted, potential: Any = None) -> Transformed:
    """Replace the rewards r by `r - u + discount * P u`, which lowers every value by u.

    Args:
        mdp: a table.
        criterion: a `Discounted`.
        potential: the vector u `[S]`. By default it is each state's best reward divided by one
            minus the contraction rate, which removes the part of the values that grows with it.

    Returns:
        A `Transformed` problem in the same layout, whose `offset` is u.

    Raises:
        ModelError: if the model is no table, or `potential` is not a finite `[S]`.

    Examples:
        >>> mdp, criterion = jm.problems.forest().to_table(), jm.Discounted(0.9)
        >>> moved = jm.discounting.return_transformation(mdp, criterion)
        >>> moved.restore(jm.solve(moved.mdp, moved.criterion).value).round(2).tolist()
        [26.24, 29.48, 33.48]
    """
    check_arguments(mdp, criterion)
    if mdp.table is None:
        raise ModelError(
            f"a {type(mdp).__name__} stores no rewards to transform; give a table, such as a "
            "generated model's to_table(), or pass the potential to solve as initial=, which "
            "gives the same iterates"
        )
    traced = is_traced(mdp, criterion, potential)
    with precision_scope(mdp, criterion, potential):
        model = mdp.for_solving()
        if potential is None:
            equation = contracting(mdp, criterion, traced)
            (best, _), _ = equation.backup(np.zeros(model.n_states, model.dtype), None, False)
            potential = model.sign * as_array(best) / (1 - equation.rates.high)
        future = q_values(mdp, dataclasses.replace(criterion, temperature=None), potential)
        potential = as_array(potential, model.dtype)
        pattern = model.table.layout.pattern
        states = np.zeros(pattern.pair_shape, np.int32)
        states.flat[pattern.sources] = pattern.states
        rewards = future - namespace(potential).take(potential, states)
    return Transformed(mdp.replace(rewards=rewards), criterion, potential, 1.0)


def similarity_transformation(mdp: Model, criterion: Discounted) -> Transformed:
    """Divide values by the criterion's weights mu, so that the problem contracts without any.

    Rewards become `r / mu(i)`, and the discounted probabilities `P(i, a, j) mu(j) / mu(i)`.

    Args:
        mdp: a concrete table.
        criterion: a `Discounted` with no temperature. Weights are found if it has none.

    Returns:
        A `Transformed` problem whose `scale` is mu. Its model lists the admissible pairs, sorted
        by state and action, with rows that sum to one. Its criterion has a discount per pair.

    Raises:
        ModelError: if the call is traced, the model stores no transitions, or the problem does
            not contract.

    Examples:
        >>> swap, criterion = jm.from_dense([[[0, 1]], [[1, 0]]], [1, 1]), jm.Discounted([2, 0.25])
        >>> scaled = jm.discounting.similarity_transformation(swap, criterion)
        >>> bool(scaled.criterion.discount.max() < 1)
        True
        >>> scaled.restore(jm.solve(scaled.mdp, scaled.criterion).value).round(2).tolist()
        [6.0, 2.5]
    """
    check_arguments(mdp, criterion)
    if criterion.temperature is not None:
        raise ModelError("scaling each state's values would change the temperature; leave it out")
    if is_traced(mdp, criterion):
        raise ModelError("the similarity transformation builds a new model; call it outside jit")
    weights = find_weights(mdp, criterion).astype(np.float64)
    with precision_scope():
        equation = criterion.bind(mdp.for_solving())
        model, pairs = equation.model, equation.model.pairs()
        if pairs is None:
            raise ModelError(
                f"a {type(mdp).__name__} stores no transitions; give a table, such as a generated "
                "model's to_table()"
            )
        discount = np.broadcast_to(equation.discount, weights.shape)[pairs.states]
        if equation.pair_data is not None:
            by_pair = np.asarray(model.from_pair_data(equation.pair_data, 0))
            discount = by_pair.ravel()[pairs.sources]
    shape, own = (len(pairs.states), mdp.n_states), weights[pairs.states]
    entries = pairs.probabilities * weights[pairs.successors]
    rows = sparse.csr_array((entries, pairs.successors, pairs.starts), shape)
    sums = rows.sum(1)
    # A pair that always stops gets a loop, which its discount of zero makes void.
    empty = np.flatnonzero(sums == 0)
    rows = rows + sparse.csr_array((np.ones(len(empty)), (empty, pairs.states[empty])), shape)
    parts = (pairs.states, pairs.actions, rows, mdp.sign * pairs.rewards / own)
    scaled = from_pairs(*parts, sense=mdp.sense, dtype=model.dtype, normalize=True)
    return Transformed(scaled, Discounted(discount * sums / own, per="pair"), 0.0, weights)
