"""A household that works, retires and saves, with an income that depends on its age."""

from typing import Any

import numpy as np

from jaxmdp.backend.arrays import has_tracer
from jaxmdp.criteria.horizon.criterion import FiniteHorizon, check_steps
from jaxmdp.errors import ModelError
from jaxmdp.models.generated.axes import Interpolated
from jaxmdp.models.generated.dynamics import Chance, Decision, from_afterstates
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated
from jaxmdp.problems._tauchen import rouwenhorst


def _spend(state: Any, action: Any, params: Any) -> tuple[Any, Any]:
    cash = params["gross_return"] * state.wealth + params["income"][state.income]
    consumption = action.share * cash
    return state._replace(wealth=cash - consumption), -1 / consumption


def _earn(household: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    return {"income": event.income}, params["law"][household.income, event.income], 0.0


def life_cycle(
    *,
    steps: int = 60,
    working_steps: int = 40,
    wealth_points: int = 500,
    income_points: int = 15,
    choices: int = 500,
    max_wealth: float = 40.0,
    gross_return: float = 1.03,
    pension: float = 0.6,
    persistence: float = 0.95,
    shock: float = 0.1,
    discount: float = 0.96,
    **options: Any,
) -> tuple[Generated, FiniteHorizon]:
    """Consume a share of wealth and income for a utility of -1 / c, and save the rest.

    The wage rises from 1 to 1.5 and falls back over the working life, times a shock whose
    logarithm follows an AR(1). Then comes the pension.

    Args:
        steps: the number of periods of life.
        working_steps: how many of them are spent at work.
        wealth_points: the number of even levels of wealth, between which it is interpolated.
        income_points: the number of levels of the shock, from `rouwenhorst`.
        choices: the number of even shares that may be consumed, of which the last is 1.
        max_wealth: the highest level of wealth. What exceeds it is lost.
        gross_return: the factor by which savings grow in a period.
        pension: the income after the working life.
        persistence: the correlation of successive log shocks.
        shock: the standard deviation of their innovation.
        discount: the discount for each period.
        **options: keywords for `from_afterstates`.

    Returns:
        The model of the first step, with the state axes `wealth` and `income` and the action axis
        `share`; and the criterion, whose `by_step` holds the incomes `[steps, income_points]`.

    Raises:
        ModelError: if a size is below 1, consumption could fail to be positive, or the AR(1) is
            one that `rouwenhorst` refuses.

    Examples:
        >>> mdp, criterion = jm.problems.life_cycle(wealth_points=8, income_points=3, choices=5)
        >>> mdp.pair_shape, criterion.steps
        ((24, 5), 60)
    """
    check_steps(steps, "steps")
    if not (choices >= 1 and (has_tracer(gross_return) or gross_return >= 0) and pension > 0):
        raise ModelError(
            "life_cycle needs choices >= 1, pension > 0 and gross_return >= 0, so that consumption "
            "is positive"
        )
    shocks, law = rouwenhorst(income_points, persistence, shock)
    career = np.arange(max(steps, 1))[:, None] / max(working_steps, 1)
    wage = (1 + 2 * career * (1 - career)) * np.exp(shocks)
    income = np.where(np.arange(len(career))[:, None] < working_steps, wage, pension)
    params = {"gross_return": gross_return, "income": income[0], "law": law}
    wealth = Interpolated(np.linspace(0, max_wealth, wealth_points), clip=True)
    states = Grid(wealth=wealth, income=income_points)
    actions = Grid(share=np.linspace(1 / choices, 1, choices))
    period = (Decision(_spend), Chance(_earn, Grid(income=income_points), carry="wealth"))
    # The decision differs at each step, so the budget need not have room to store the first.
    options.setdefault("memory", 2**26)
    mdp = from_afterstates(states, actions, period, params=params, **options)
    return mdp, FiniteHorizon(steps, discount, by_step={"params": {"income": income[:steps]}})
