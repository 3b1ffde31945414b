"""Models in continuous time."""

from typing import Any

import jax

from jaxmdp.backend.arrays import as_array
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import NO_DESCRIPTION
from jaxmdp.models.continuous.arrays import Arrays
from jaxmdp.models.continuous.functions import Functions
from jaxmdp.models.continuous.model import ContinuousTime, assemble
from jaxmdp.models.generated.grid import as_grid
from jaxmdp.models.generated.model import as_params


def from_rates(
    rates: Any,
    reward_rates: Any,
    admissible: Any = None,
    jump_rewards: Any = None,
    *,
    states: Any = None,
    actions: Any = None,
    events: Any = None,
    params: Any = None,
    sense: str = "max",
    dtype: Any = None,
) -> ContinuousTime:
    """A model in continuous time, in which an action holds until the next jump.

    `Average()` is then per unit of time, and `Discounted(b)` discounts by b for each unit of time.
    `Total` and `Reach` keep their meaning.

    Args:
        rates: `[S, A, S]`, a list of one sparse `[S, S]` matrix for each action, or one sparse
            `[S * A, S]` matrix. A generator's negative diagonal may be left in. Or a JAX function
            `(state, action, event, params) -> (successor, rate)`, which may return the jump's
            reward as a third result.
        reward_rates: what is earned per unit of time, `[S, A]` or `[S]`. With a function for the
            rates, a function `(state, action, params)`.
        admissible: as for `from_dense`, or with functions as for `from_function`.
        jump_rewards: what is paid at each jump; shaped like the rates, or `[S, A]` or `[S, S]`.
            Only with arrays.
        states: the grid of states. This and the next three go with functions only.
        actions: the grid of actions.
        events: the grid of the kinds of jump.
        params: a pytree of numbers, which every function gets as its last argument.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.

    Returns:
        The model, for `Average`, `Discounted`, `Total` and `Reach` with no limit on the steps.

    Raises:
        ModelError: if shapes disagree, a rate is invalid, or arrays and functions are mixed.

    Examples:
        A machine earns 1 while it is up, fails at the rate 1, and is repaired at the rate 3.

        >>> machine = jm.from_rates([[[0.0, 1.0]], [[3.0, 0.0]]], [1.0, 0.0])
        >>> jm.solve(machine, jm.Average()).value.round(2).tolist()
        [0.75, 0.75]
    """
    barred = -validation.check_sense(sense) * float("inf")
    grids = {"states": states, "actions": actions, "events": events}
    if not callable(rates):
        if any(part is not None for part in (*grids.values(), params)):
            raise ModelError("states, actions, events and params go with a function for the rates")
        source, given = Arrays.of(rates, reward_rates, admissible, jump_rewards)
        description = NO_DESCRIPTION if source.labels is None else source.labels.description
        return assemble(source, given, sense, validation.choose_dtype(dtype, *given), description)
    if any(grid is None for grid in grids.values()):
        raise ModelError("a function for the rates needs the grids states=, actions= and events=")
    if jump_rewards is not None:
        raise ModelError("a function for the rates gives a jump's reward as its third result")
    dtype = validation.choose_dtype(dtype, jax.tree.map(as_array, params))
    states, actions, events = (as_grid(grid, name) for name, grid in grids.items())
    functions = Functions.of((states, actions, events), rates, reward_rates, admissible, barred)
    return assemble(functions, as_params(params, dtype), sense, dtype, NO_DESCRIPTION)
