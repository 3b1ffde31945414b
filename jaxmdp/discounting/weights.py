"""Weights for the norm in which a discounted problem contracts."""

from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.derivatives.rule import IMPLICIT
from jaxmdp.driver.budget import Options
from jaxmdp.driver.runner import Driver
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.solve import check_problem


def check_arguments(mdp: Any, criterion: Any) -> None:
    """Refuse anything but a model and a `Discounted`."""
    check_problem(mdp, criterion)
    mdp.require_linear("jm.discounting")
    if not isinstance(criterion, Discounted):
        raise TypeError(f"criterion is {criterion!r}; give a jm.Discounted")


def contracting(mdp: Model, criterion: Discounted, traced: bool) -> Contraction:
    """The equation that a solve would iterate on. Call it inside a `precision_scope`."""
    runner = Driver(Options(), traced, IMPLICIT)
    return in_current_precision(criterion).contraction(mdp.for_solving(), runner)[0]


def find_weights(mdp: Model, criterion: Discounted) -> Array:
    """The weights that a solve would use for its norm.

    They depend on no reward, so passing them as `weights=` saves later solves the search. Weights
    that are found have derivative zero.

    Args:
        mdp: the model.
        criterion: a `Discounted`.

    Returns:
        Positive weights `[S]`. They are all one if a solve needs none.

    Raises:
        ModelError: if the problem does not contract. A traced call gives NaN instead.

    Examples:
        >>> swap, discounts = jm.from_dense([[[0, 1]], [[1, 0]]], [1, 1]), [2, 0.25]
        >>> weights = jm.discounting.find_weights(swap, jm.Discounted(discounts))
        >>> weighted = jm.Discounted(discounts, weights=weights)
        >>> bool(jm.discounting.contraction_rate(swap, weighted) < 1)
        True
    """
    check_arguments(mdp, criterion)
    traced = is_traced(mdp, criterion)
    with precision_scope(mdp, criterion):
        equation = contracting(mdp, criterion, traced)
    weights = equation.weights
    weights = np.ones(mdp.n_states, equation.model.dtype) if weights is None else weights
    return namespace(weights, equation.rates).where(equation.rates.gap > 0, weights, np.nan)


def contraction_rate(mdp: Model, criterion: Discounted) -> Array:
    """The largest of `discount * (P weights) / weights` over all pairs, as computed.

    Args:
        mdp: the model.
        criterion: a `Discounted`. The weights are its own, or else ones.

    Returns:
        One number, which may be 1 or more.

    Raises:
        ModelError: if the discount or the weights are invalid.

    Examples:
        >>> swap = jm.from_dense([[[0, 1]], [[1, 0]]], [1, 1])
        >>> criterion = jm.Discounted([2, 0.25], weights=[3, 1])
        >>> round(float(jm.discounting.contraction_rate(swap, criterion)), 2)
        0.75
    """
    check_arguments(mdp, criterion)
    with precision_scope(mdp, criterion):
        return with_rates(in_current_precision(criterion).bind(mdp.for_solving()))[0].rates.high[()]


def lippman_weights(size: Any, *, power: int, drift: Any, discount: Any, rate: Any) -> Array:
    """Weights for rewards that grow like `size ** power`, under the conditions of Lippman (1975).

    Let every pair have E size(next)^n <= (size + drift)^n for n = 1, ..., power. With

        c = drift / ((rate / discount)^(1 / power) - 1)

    the weights (size + c)^power contract at `rate` or faster (van Nunen and Wessels 1977).

    Args:
        size: `[S]`, a number from 0 upwards for each state, such as the length of a queue.
        power: a whole number from 1 upwards.
        drift: a positive number for which that condition holds. It is not checked.
        discount: the problem's discount, one number.
        rate: any number strictly between `discount` and 1.

    Returns:
        The weights, shaped like `size`.

    Raises:
        ModelError: if an argument is out of its range.

    Examples:
        >>> mu = jm.discounting.lippman_weights([0, 1], power=1, drift=1, discount=0.8, rate=0.9)
        >>> mu.round(2).tolist()
        [8.0, 9.0]
    """
    size = validation.numbers(size, "size")
    if not (isinstance(power, int | np.integer) and power >= 1):
        raise ModelError(f"power is {power!r}; give a whole number from 1 upwards")
    if not has_tracer(discount, rate) and not 0 < discount < rate < 1:
        raise ModelError(f"rate is {rate} and discount {discount}; need 0 < discount < rate < 1")
    if not has_tracer(drift) and not 0 < drift < np.inf:
        raise ModelError(f"drift is {drift}; give a positive number")
    if not has_tracer(size):
        flat = size.reshape(-1)
        validation.refuse(
            ~(flat >= 0), lambda state: f"state {state}: size is {flat[state]}; give 0 or more"
        )
    offset = drift / ((rate / discount) ** (1 / power) - 1)
    return (as_array(size, np.float64) + offset) ** int(power)
