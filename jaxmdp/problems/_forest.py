"""When to cut a forest that may burn down. The smallest example of `from_function`."""

from typing import Any

import jax.numpy as jnp

from jaxmdp.models.generated.dynamics import from_function
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated


def _year(state: Any, action: Any, event: Any, params: Any) -> tuple[Any, Any, Any]:
    mature = state.age == params["oldest"]
    older = jnp.minimum(state.age + 1, params["oldest"])
    age = jnp.where(action.cut | event.fire, 0, older)
    probability = jnp.where(event.fire, params["fire"], 1 - params["fire"])
    timber = jnp.where(mature, params["cut_reward"], jnp.minimum(state.age, 1))
    wildlife = jnp.where(mature, params["wait_reward"], 0)
    return {"age": age}, probability, jnp.where(action.cut, timber, wildlife)


def forest(
    *,
    ages: int = 3,
    fire: float = 0.1,
    wait_reward: float = 4.0,
    cut_reward: float = 2.0,
    **options: Any,
) -> Generated:
    """Wait (action 0) or cut (action 1), in a forest that may burn down.

    Cutting and fire both lead to age 0. Below the oldest age waiting pays nothing, and cutting
    pays 1, or 0 at age 0.

    Args:
        ages: the number of states.
        fire: the probability of a fire in a year.
        wait_reward: what waiting pays at the oldest age.
        cut_reward: what cutting pays at the oldest age.
        **options: keywords for `from_function`.

    Returns:
        A generated model with the state axis `age` and the action axis `cut`.

    Raises:
        ModelError: if there is no age, or `fire` is no probability.

    Examples:
        >>> jm.solve(jm.problems.forest(fire=0.9), jm.Discounted(0.9)).policy.tolist()
        [0, 1, 0]
    """
    params = {
        "oldest": ages - 1,
        "fire": fire,
        "wait_reward": wait_reward,
        "cut_reward": cut_reward,
    }
    return from_function(Grid(age=ages), Grid(cut=2), Grid(fire=2), _year, params=params, **options)
