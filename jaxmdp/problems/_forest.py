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
    """Wait or cut, in a forest that burns back to age 0 with probability `fire` each year.

    At the oldest age waiting pays `wait_reward` and cutting `cut_reward`. At the others cutting
    pays 1, or 0 at age 0. `options` go to `from_function`.
    """
    params = {
        "oldest": ages - 1,
        "fire": fire,
        "wait_reward": wait_reward,
        "cut_reward": cut_reward,
    }
    return from_function(Grid(age=ages), Grid(cut=2), Grid(fire=2), _year, params=params, **options)
