"""A household's savings: it chooses its next wealth, and then its next income is drawn."""

from typing import Any

import numpy as np

from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated
from jaxmdp.problems._tauchen import tauchen


def _consumption(state: Any, action: Any, params: Any) -> Any:
    return params["gross_return"] * state.wealth + params["income"][state.income] - action.wealth


def _affordable(state: Any, action: Any, params: Any) -> Any:
    return _consumption(state, action, params) > 0


def _save(state: Any, action: Any, params: Any) -> tuple[Any, Any]:
    return state._replace(wealth=action.wealth), -1 / _consumption(state, action, params)


def _earn(household: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    return {"income": event.income}, params["law"][household.income, event.income], 0.0


def savings(
    *,
    wealth_points: int = 150,
    income_points: int = 100,
    max_wealth: float = 5.0,
    gross_return: float = 1.01,
    persistence: float = 0.9,
    shock: float = 0.1,
    **options: Any,
) -> Generated:
    """Consume c for a utility of -1 / c, and save the rest, while log income follows an AR(1).

    Args:
        wealth_points: the number of even levels of wealth, from 0.01, and so of actions.
        income_points: the number of levels of income, from `tauchen`.
        max_wealth: the highest level of wealth.
        gross_return: the factor by which savings grow in a period.
        persistence: the correlation of successive log incomes.
        shock: the standard deviation of their innovation.
        **options: keywords for `from_afterstates`.

    Returns:
        A generated model with the state axes `wealth` and `income`, which numbers the levels in
        `params["income"]`. The action is the next `wealth`.

    Raises:
        ModelError: if the AR(1) is one that `tauchen` refuses.

    Examples:
        >>> jm.problems.savings(wealth_points=10, income_points=3).pair_shape
        (30, 10)
    """
    log_income, law = tauchen(income_points, persistence, shock)
    params = {"gross_return": gross_return, "income": np.exp(log_income), "law": law}
    wealth = np.linspace(0.01, max_wealth, wealth_points)
    states, actions = Grid(wealth=wealth, income=income_points), Grid(wealth=wealth)
    steps = (Decision(_save), Chance(_earn, Grid(income=income_points), carry="wealth"))
    return from_afterstates(
        states, actions, steps, params=params, admissible=_affordable, **options
    )
