"""Inventory under an interest rate that moves, and is sometimes negative."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated
from jaxmdp.problems._tauchen import tauchen


def _fits(state: Any, action: Any, params: Any) -> Any:
    return state.stock + action.order <= params["capacity"]


def _sell(shelf: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    sold = jnp.minimum(shelf.stock, event.demand)
    return {"stock": shelf.stock - sold}, params["demand"][event.demand], sold


def _deliver(left: Any, action: Any, params: Any) -> tuple[Any, Any]:
    cost = params["unit_cost"] * action.order + params["setup_cost"] * (action.order > 0)
    return left._replace(stock=jnp.minimum(left.stock + action.order, params["capacity"])), -cost


def _move(market: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    return {"level": event.level}, params["law"][market.level, event.level], 0.0


def moving_interest(
    *,
    capacity: int = 100,
    levels: int = 10,
    mean_discount: float = 0.97,
    persistence: float = 0.98,
    shock: float = 0.002,
    no_demand: float = 0.6,
    unit_cost: float = 0.2,
    setup_cost: float = 0.8,
    **options: Any,
) -> tuple[Generated, Discounted]:
    """An inventory under an interest rate that moves, and is sometimes negative.

    Units sell at 1 to a geometric demand. An order arrives after the period's sales. The discount
    follows an AR(1). By default its top level is 1.00015, so the problem contracts only in a
    weighted norm.

    Args:
        capacity: the most that the stock and the order may add up to.
        levels: the number of levels of the discount, from `tauchen`.
        mean_discount: the discount's long-run mean.
        persistence: the correlation of successive discounts.
        shock: the standard deviation of their innovation.
        no_demand: the probability that demand is zero.
        unit_cost: the cost of each unit ordered.
        setup_cost: the cost of placing an order.
        **options: keywords for `from_afterstates`.

    Returns:
        The model, with the state axes `stock` and `level` and the action axis `order`; and the
        criterion, with a discount per state.

    Raises:
        ModelError: if `no_demand` is no probability, or the AR(1) is one that `tauchen` refuses.

    Examples:
        >>> mdp, criterion = jm.problems.moving_interest(capacity=4)
        >>> mdp.states.shape, round(float(criterion.discount.max()), 5)
        ((5, 10), 1.00015)
    """
    deviations, law = tauchen(levels, persistence, shock)
    at_least = (1 - no_demand) ** np.arange(capacity + 1)
    params = {
        "capacity": capacity,
        "demand": np.append(no_demand * at_least[:-1], at_least[-1]),
        "law": law,
        "unit_cost": unit_cost,
        "setup_cost": setup_cost,
    }
    steps = (
        Chance(_sell, Grid(demand=capacity + 1), carry="level"),
        Decision(_deliver),
        Chance(_move, Grid(level=levels), carry="stock"),
    )
    states, actions = Grid(stock=capacity + 1, level=levels), Grid(order=capacity + 1)
    mdp = from_afterstates(states, actions, steps, params=params, admissible=_fits, **options)
    return mdp, Discounted(np.tile(mean_discount + deviations, capacity + 1), per="state")
