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
    """

    mdp: Model
    criterion: Discounted
    offset: Array | float
    scale: Array | float

    def restore(self, value: Array) -> Array:
        """The original problem's values for values of this one."""
        return self.offset + self.scale * value


def return_transformation(mdp: Model, criterion: Discounted, potential: Any = None) -> Transformed:
    """Replace the rewards r by r - u + discount P u, which lowers every value by u.

    It takes a model whose rewards can be replaced, and keeps its layout.

    Args:
        potential: the vector u `[S]`. By default it is each state's best reward divided by one
            minus the contraction rate, which removes the part of the values that grows with it.
    """
    check_arguments(mdp, criterion)
    if mdp.table is None:
        raise ModelError(
            f"a {type(mdp).__name__} stores no rewards to transform; tabulate it, or pass the "
            "potential to solve as initial=, which gives the same iterates"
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

    Rewards become r / mu(i) and the discounted probabilities P(i, a, j) mu(j) / mu(i). The result
    is a model of the admissible pairs, sorted by state and action, with rows that sum to one and a
    discount per pair. Weights are found if the criterion has none. It takes concrete tables.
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
            raise ModelError(f"a {type(mdp).__name__} stores no transitions; tabulate it first")
        discount = np.broadcast_to(equation.discount, weights.shape)[pairs.states]
        if equation.pair_data is not None:
            discount = np.asarray(model.from_pair_data(equation.pair_data, 0)).ravel()[
                pairs.sources
            ]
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
