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

    The axis `income` numbers the levels in `params["income"]`. `options` go to
    `from_afterstates`.
    """
    log_income, law = tauchen(income_points, persistence, shock)
    params = {"gross_return": gross_return, "income": np.exp(log_income), "law": law}
    wealth = np.linspace(0.01, max_wealth, wealth_points)
    states, actions = Grid(wealth=wealth, income=income_points), Grid(wealth=wealth)
    steps = (Decision(_save), Chance(_earn, Grid(income=income_points), carry="wealth"))
    return from_afterstates(
        states, actions, steps, params=params, admissible=_affordable, **options
    )
