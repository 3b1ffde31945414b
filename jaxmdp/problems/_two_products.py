"""Two perishable products, one of which substitutes for the other (Hendrix and others 2019).

A day is three steps: B is sold, then A, then the orders arrive. All that A needs to know of B is
whether it sold out and from what stock, so the two demands are never multiplied out.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxmdp.errors import ModelError
from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated
from jaxmdp.problems._perishable import left_after


def _poisson(mean: float, size: int) -> np.ndarray:
    counts = np.arange(size)
    return np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))


def _demands(means: Sequence[float], most: Sequence[int], share: float) -> tuple[Any, Any]:
    """The laws of the demand for B, and for A when B lasted (row 0) or sold out from b (1 + b)."""
    size = int(max(most) + sum(means) + 12 * np.sqrt(sum(means)) + 60)
    own, other = _poisson(means[0], size), _poisson(means[1], size + most[1])
    unserved, asking = np.arange(size)[:, None], np.arange(size)
    thinning = special.bdtr(np.minimum(asking, unserved), unserved, share)
    thinning = np.maximum(np.diff(thinning, prepend=0), 0)
    laws = [own]
    for stock in range(most[1] + 1):
        excess = other[stock : stock + size]
        excess = excess / excess.sum() if excess.any() else asking == 0
        laws.append(np.convolve(own, excess @ thinning)[:size])
    return np.array(laws), other


def _sales(law: np.ndarray, most: int) -> np.ndarray:
    """From the law of demand to that of sales, indexed by the stock and then the units sold."""
    tails = np.cumsum(law[..., ::-1], -1)[..., ::-1]
    stock, sold = np.arange(most + 1)[:, None], np.arange(most + 1)
    return law[..., None, sold] * (sold < stock) + tails[..., None, sold] * (sold == stock)


def two_products(
    *,
    life: int = 2,
    means: Sequence[float] = (5.0, 5.0),
    max_orders: Sequence[int] = (10, 10),
    substitution: float = 0.5,
    price: float = 1.0,
    unit_cost: float = 0.5,
    **options: Any,
) -> Generated:
    """Order two perishable products, of which A substitutes for B (Hendrix and others 2019).

    Orders arrive overnight, the oldest units sell first, and demands are Poisson.

    Args:
        life: the number of days for which a unit keeps.
        means: the mean demands for A and for B.
        max_orders: the largest orders of A and of B.
        substitution: the probability that a customer who finds no B asks for A.
        price: the revenue for each unit sold.
        unit_cost: the cost of each unit ordered.
        **options: keywords for `from_afterstates`.

    Returns:
        A generated model with the action axes `a` and `b`. The state axes `a` and `b` hold each
        product's stock by age, freshest first.

    Raises:
        ModelError: if `life` is below 1, or `means` or `max_orders` is not two numbers.

    Examples:
        >>> jm.problems.two_products(life=1, max_orders=(2, 1)).pair_shape
        (6, 6)
    """
    if life < 1 or np.shape(means) != (2,) or np.shape(max_orders) != (2,):
        raise ModelError("life must be at least 1, and means and max_orders two numbers each")
    units_a, units_b = (range(most + 1) for most in max_orders)
    most_a, most_b = (life * most for most in max_orders)
    kept_b = Grid(b=[units_b] * (life - 1))
    states = Grid(a=[units_a] * life, b=[units_b] * life)
    # From 0 upwards `shelf` numbers what is kept of B. It is -1 - b if b units sold out.
    noons = Grid(a=[units_a] * life, shelf=range(-1 - most_b, kept_b.size))
    evenings = Grid(a=[units_a] * (life - 1), b=[units_b] * (life - 1))

    def sell_b(morning: Any, sold: Any, params: Any) -> tuple[Any, Any, Any]:
        stock = morning.b.sum()
        kept = kept_b.index(b=left_after(morning.b, sold)[:-1])
        shelf = jnp.where(sold < stock, kept, -1 - stock)
        return {"shelf": shelf}, params["sales_b"][stock, sold], params["price"] * sold

    def sell_a(noon: Any, sold: Any, params: Any) -> tuple[Any, Any, Any]:
        probability = params["sales_a"][jnp.maximum(-noon.shelf, 0), noon.a.sum(), sold]
        b = kept_b.point(jnp.maximum(noon.shelf, 0)).b
        return {"a": left_after(noon.a, sold)[:-1], "b": b}, probability, params["price"] * sold

    def order(evening: Any, action: Any, params: Any) -> tuple[Any, Any]:
        morning = {"a": jnp.append(action.a, evening.a), "b": jnp.append(action.b, evening.b)}
        return morning, -params["unit_cost"] * (action.a + action.b)

    demand_a, demand_b = _demands(means, (most_a, most_b), substitution)
    params = {
        "sales_a": _sales(demand_a, most_a),
        "sales_b": _sales(demand_b, most_b),
        "price": price,
        "unit_cost": unit_cost,
    }
    steps = (
        Chance(sell_b, most_b + 1, to=noons, carry="a"),
        Chance(sell_a, most_a + 1, to=evenings),
        Decision(order),
    )
    return from_afterstates(states, Grid(a=units_a, b=units_b), steps, params=params, **options)
