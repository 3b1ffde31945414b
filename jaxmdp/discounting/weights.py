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
    """The weights `[S]` that a solve would use. They are all one if it needs none.

    They depend on no reward, so passing them as `weights=` saves later solves the search. If the
    problem does not contract, a concrete call raises a `ModelError` and a traced one gives NaN.
    Weights that are found have derivative zero.
    """
    check_arguments(mdp, criterion)
    traced = is_traced(mdp, criterion)
    with precision_scope(mdp, criterion):
        equation = contracting(mdp, criterion, traced)
    weights = equation.weights
    weights = np.ones(mdp.n_states, equation.model.dtype) if weights is None else weights
    return namespace(weights, equation.rates).where(equation.rates.gap > 0, weights, np.nan)


def contraction_rate(mdp: Model, criterion: Discounted) -> Array:
    """The largest of discount * (P weights) / weights over all pairs, as computed.

    It is measured under the criterion's own weights, or ones, and may be 1 or more.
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
        size: a number from 0 upwards for each state, such as the length of a queue.
        rate: any number strictly between `discount` and 1.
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
