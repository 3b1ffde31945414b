"""Stochastic growth with full depreciation (Aruoba and Fernandez-Villaverde 2015)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated

_PRODUCTIVITY = np.array([0.9792, 0.9896, 1.0, 1.0106, 1.0212])
_LAW = np.array(
    [
        [0.9727, 0.0273, 0, 0, 0],
        [0.0041, 0.9806, 0.0153, 0, 0],
        [0, 0.0082, 0.9837, 0.0082, 0],
        [0, 0, 0.0153, 0.9806, 0.0041],
        [0, 0, 0, 0.0273, 0.9727],
    ]
)
_POINTS, _STEP = 17_820, 1e-5


def _consumption(state: Any, action: Any, params: Any) -> Any:
    output = params["productivity"][state.shock] * state.capital ** params["share"]
    return output - action.capital


def _feasible(state: Any, action: Any, params: Any) -> Any:
    return _consumption(state, action, params) > 0


def _invest(state: Any, action: Any, params: Any) -> tuple[Any, Any]:
    utility = params["weight"] * jnp.log(_consumption(state, action, params))
    return state._replace(capital=action.capital), utility


def _draw(economy: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    return {"shock": event.shock}, params["law"][economy.shock, event.shock], 0.0


def growth(
    *,
    capital_points: int = _POINTS,
    share: float = 1 / 3,
    discount: float = 0.95,
    assume_monotone: bool = False,
    **options: Any,
) -> Generated:
    """Split the output z k^share between consumption c and the next k, for (1 - discount) log c.

    This is the model of Aruoba and Fernandez-Villaverde (2015). Capital runs from half of its
    steady state over a range of 0.1782, so the default has the paper's steps of 1e-5 and 1.6
    billion pairs. The paper's middle row of probabilities sums to 1.0001, and is normalised here.

    Args:
        capital_points: the number of levels of capital, and so of actions.
        share: the elasticity of output in capital.
        discount: sets the steady state and the scale of the rewards. Solve with the same one.
        assume_monotone: as for `Decision`. It is true that the next capital rises with capital.
        **options: keywords for `from_afterstates`.

    Returns:
        A generated model with the state axes `capital` and `shock`, which numbers five levels of
        z, and the action axis `capital`.

    Raises:
        ModelError: if `capital_points` is no count, or `share` or `discount` is not in (0, 1).

    Examples:
        >>> jm.problems.growth(capital_points=10).states.shape
        (10, 5)
    """
    if not (capital_points >= 1 and capital_points % 1 == 0 and 0 < share < 1 and 0 < discount < 1):
        raise ModelError(
            "growth needs whole capital_points >= 1, and a share and a discount in (0, 1)"
        )
    steady = (share * discount) ** (1 / (1 - share))
    capital = steady / 2 + _STEP * (_POINTS / capital_points) * np.arange(capital_points)
    law = _LAW / _LAW.sum(1, keepdims=True)
    params = {"share": share, "weight": 1 - discount, "productivity": _PRODUCTIVITY, "law": law}
    steps = (
        Decision(_invest, monotone="capital", assume_monotone=assume_monotone),
        Chance(_draw, Grid(shock=len(law)), carry="capital"),
    )
    states, actions = Grid(capital=capital, shock=len(law)), Grid(capital=capital)
    return from_afterstates(states, actions, steps, params=params, admissible=_feasible, **options)
