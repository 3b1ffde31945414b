"""Perishable stock (De Moor, Gijsbrechts and Boute 2022).

Demand does not depend on today's order, so it is drawn first and once for all orders.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmdp.errors import ModelError
from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated


def left_after(stock: Any, demand: Any, oldest_first: Any = True) -> Any:
    """What a demand leaves of each class of stock, freshest first."""
    through = jnp.cumsum(stock)
    ahead = jnp.where(oldest_first, through[-1] - through, through - stock)
    return jnp.clip(stock + ahead - demand, 0, stock)


def _sell(state: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    left = left_after(state.stock, event.demand, params["fifo"])
    short = jnp.maximum(event.demand - state.stock.sum(), 0)
    cost = (
        params["shortage_cost"] * short
        + params["waste_cost"] * left[-1]
        + params["holding_cost"] * left[:-1].sum()
    )
    return {"kept": left[:-1]}, params["demand"][event.demand], -cost


def _order(evening: Any, action: Any, params: Any) -> tuple[Any, Any]:
    orders = jnp.append(action.order, evening.pipeline)
    morning = {"pipeline": orders[:-1], "stock": jnp.append(orders[-1], evening.kept)}
    return morning, -params["unit_cost"] * action.order


def perishable(
    *,
    life: int = 2,
    lead_time: int = 1,
    issue: str = "lifo",
    waste_cost: float = 7.0,
    unit_cost: float = 3.0,
    shortage_cost: float = 5.0,
    holding_cost: float = 1.0,
    max_order: int = 10,
    max_demand: int = 100,
    mean_demand: float = 4.0,
    **options: Any,
) -> Generated:
    """Order a product that perishes (De Moor, Gijsbrechts and Boute 2022).

    Demand is a gamma law of shape 4, rounded, and is lost if it is not met. Rewards are negated
    costs.

    Args:
        life: the number of periods for which a unit keeps.
        lead_time: the number of periods until an order arrives.
        issue: "fifo" to sell the oldest units first, or "lifo" the freshest.
        waste_cost: the cost of each unit that expires.
        unit_cost: the cost of each unit ordered.
        shortage_cost: the cost of each unit of demand that is not met.
        holding_cost: the cost of each unit kept for the next period.
        max_order: the largest order.
        max_demand: the largest demand, which takes the probability of all larger ones.
        mean_demand: the mean of the gamma law.
        **options: keywords for `from_afterstates`.

    Returns:
        A generated model with the action axis `order`. A state holds the orders under way
        (`pipeline`, newest first) and the `stock` by age, freshest first.

    Raises:
        ModelError: if `issue` is neither word, `life` or `lead_time` is below 1, or
            `mean_demand` is not positive.

    Examples:
        >>> jm.problems.perishable(max_order=3, max_demand=10).states.shape
        (4, 4)
    """
    if issue not in ("fifo", "lifo"):
        raise ModelError(f'issue is {issue!r}; use "fifo" or "lifo"')
    if min(life, lead_time) < 1:
        raise ModelError(f"life is {life} and lead_time {lead_time}; both must be at least 1")
    if not 0 < mean_demand < np.inf:
        raise ModelError(f"mean_demand is {mean_demand}; give a positive number")
    below = special.gammainc(4, (np.arange(max_demand) + 0.5) * 4 / mean_demand)
    params = {
        "demand": np.diff(below, prepend=0, append=1),
        "fifo": issue == "fifo",
        "waste_cost": waste_cost,
        "unit_cost": unit_cost,
        "shortage_cost": shortage_cost,
        "holding_cost": holding_cost,
    }
    units = range(max_order + 1)
    states = Grid(pipeline=[units] * (lead_time - 1), stock=[units] * life)
    evenings = Grid(pipeline=[units] * (lead_time - 1), kept=[units] * (life - 1))
    sell = Chance(_sell, Grid(demand=max_demand + 1), to=evenings, carry="pipeline")
    steps = (sell, Decision(_order))
    return from_afterstates(states, Grid(order=units), steps, params=params, **options)
