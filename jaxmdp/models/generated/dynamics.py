"""Models from functions of one state, action and event."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import jax
import numpy as np

from jaxmdp.backend.arrays import as_array
from jaxmdp.backend.host.memory import require
from jaxmdp.backend.precision import precision_scope
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.generated.closures import Pinned
from jaxmdp.models.generated.grid import Grid, Split, as_grid
from jaxmdp.models.generated.model import Generated, as_params
from jaxmdp.models.generated.monotone.model import Monotone
from jaxmdp.models.generated.outcomes import Extent
from jaxmdp.models.generated.stage import BLOCK_SHARE, Recipe, Stage
from jaxmdp.models.validation import RowRule

DEFAULT_MEMORY = 2**29
_MOST_POINTS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Decision:
    """The deterministic step of a period in `from_afterstates`.

    Attributes:
        function: `(point, action, params) -> (successor, reward)`, in plain JAX for one point.
        to: the grid of its successors; by default the states.
        monotone: the name of an axis of the states with which the best action rises, both in the
            order in which they are listed. The decision must then be the first step. A discounted
            solve searches few pairs to propose a value, and full backups certify it.
        assume_monotone: whether to leave out the full backups. The bounds then rest on the
            caller's word, and `Solution.assumption` says so.
    """

    function: Callable[..., Any]
    _: dataclasses.KW_ONLY
    to: Any = None
    monotone: str | None = None
    assume_monotone: bool = False


@dataclasses.dataclass(frozen=True)
class Chance:
    """A random step of a period in `from_afterstates`.

    Attributes:
        function: `(point, event, params) -> (successor, probability, reward)`, in plain JAX for
            one point and event.
        events: the grid of what may happen.
        to: the grid of its successors; by default the states.
        carry: the names of axes that pass through unchanged. The function neither sees nor
            returns them, and is evaluated once for all their values.
    """

    function: Callable[..., Any]
    events: Any
    _: dataclasses.KW_ONLY
    to: Any = None
    carry: str | Sequence[str] = ()


def from_function(
    states: Any,
    actions: Any,
    events: Any,
    transition: Callable[..., Any],
    *,
    params: Any = None,
    admissible: Callable[..., Any] | None = None,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
    memory: float = DEFAULT_MEMORY,
    tabulate: bool | None = None,
) -> Generated:
    """A model from a JAX function that gives one transition.

    Each of the three grids is a `Grid`, a dict of its axes, or one axis, whose points are then
    plain values.

    Args:
        states: the grid of states.
        actions: the grid of actions.
        events: the grid of what may happen in a period.
        transition: `(state, action, event, params) -> (successor, probability, reward)`. The
            successor is a dict or named tuple with the axes of `states`, or the value of its only
            axis. What an event of probability zero leads to has no effect.
        params: a pytree of numbers, which every function gets as its last argument.
        admissible: `(state, action, params) -> bool`. Nothing else counts of a pair that it
            refuses.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64. By default float32 only if all the floats in `params` are.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.
        memory: the budget in bytes for stored transitions and for the block in hand.
        tabulate: True to store every transition, False to store none and compute them in each
            backup. By default they are stored if they fit.

    Returns:
        A generated model, whose `replace(params=...)` gives the same model with other numbers.

    Raises:
        ModelError: if a successor is off the grid, a pair's probabilities are no distribution,
            a state has no admissible action, or one state's transitions exceed `memory`.

    Examples:
        >>> def transition(stock, order, demand, price):
        ...     held = jnp.minimum(stock + order, 2)
        ...     sold = jnp.minimum(held, demand)
        ...     return held - sold, 0.5, price * sold - order
        >>> shop = jm.from_function(3, 2, 2, transition, params=3.0)
        >>> jm.solve(shop, jm.Discounted(0.9)).policy.tolist()
        [1, 0, 0]
    """
    grid = Split(as_grid(states, "states"))
    grids = (grid, grid, as_grid(actions, "actions"), as_grid(events, "events"))
    rule = RowRule(normalize, substochastic)
    recipes = [Recipe(transition, *grids)]
    return _build(recipes, params, admissible, sense, dtype, rule, memory, tabulate)


def from_afterstates(
    states: Any,
    actions: Any,
    steps: Sequence[Decision | Chance],
    *,
    params: Any = None,
    admissible: Callable[..., Any] | None = None,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
    memory: float = DEFAULT_MEMORY,
    tabulate: bool | None = None,
) -> Generated:
    """A model whose period is one `Decision` and some `Chance` steps, in any order.

    Each step starts from the successor of the one before, and their rewards add up. The action
    is always chosen knowing only the state: a draw that comes before the decision is one that
    does not depend on the action. An expectation that pairs share is computed once.

    Args:
        states: the grid of states, in any form that `from_function` takes.
        actions: the grid of actions.
        steps: the steps of one period, in order. The last must lead to `states`.
        params: a pytree of numbers, which every function gets as its last argument.
        admissible: `(state, action, params) -> bool`, as for `from_function`.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_function`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.
        memory: the budget in bytes for stored steps and for the block in hand.
        tabulate: True to store every step, False to store none. By default those that fit are
            stored.

    Returns:
        A generated model, as from `from_function`.

    Raises:
        ModelError: if there is not exactly one `Decision`, the steps' grids do not join up, or
            for any of the faults that `from_function` refuses.

    Examples:
        >>> def buy(stock, order, price):
        ...     return jnp.minimum(stock + order, 2), -order
        >>> def sell(stock, demand, price):
        ...     sold = jnp.minimum(stock, demand)
        ...     return stock - sold, 0.5, price * sold
        >>> shop = jm.from_afterstates(3, 2, [jm.Decision(buy), jm.Chance(sell, 2)], params=3.0)
        >>> jm.solve(shop, jm.Discounted(0.9)).policy.tolist()
        [1, 0, 0]
    """
    states, actions = as_grid(states, "states"), as_grid(actions, "actions")
    known = isinstance(steps, Sequence) and all(isinstance(s, (Decision, Chance)) for s in steps)
    if not known or sum(isinstance(step, Decision) for step in steps) != 1:
        raise ModelError("steps must be a list of one jm.Decision and any number of jm.Chance")
    recipes, source = [], states
    for step in steps:
        target = states if step.to is None else as_grid(step.to, "to")
        if isinstance(step, Decision):
            recipes.append(Recipe(step.function, Split(source), Split(target), actions, None))
        else:
            ends = _carrying(step.carry, source, target)
            recipes.append(Recipe(step.function, *ends, None, as_grid(step.events, "events")))
        source = target
    if source != states:
        raise ModelError(f"the last step leads to {source}; it must lead to the states, {states}")
    rule, kind = RowRule(normalize, substochastic), _kind(steps, states)
    recipes[0] = dataclasses.replace(recipes[0], sampled=kind is not Generated)
    return _build(recipes, params, admissible, sense, dtype, rule, memory, tabulate, kind)


def _kind(steps: Sequence[Decision | Chance], states: Grid) -> Callable[..., Generated]:
    """The class of the model, with what the decision says of its best action."""
    decision = next(step for step in steps if isinstance(step, Decision))
    axis, assumed = decision.monotone, decision.assume_monotone
    if assumed not in (True, False):
        raise ModelError(f"assume_monotone is {assumed!r}; use True or False")
    if axis is None and not assumed:
        return Generated
    names = [name for name, own in states._axes.items() if not own.is_vector]
    if axis not in names:
        raise ModelError(
            f"monotone is {axis!r}; name the axis with which the best action rises, one of {names}"
        )
    if decision is not steps[0]:
        raise ModelError(
            "a monotone Decision must be the first step; make the draws before it part of the "
            "state, or leave out monotone="
        )
    return functools.partial(Monotone, axis=axis, assumed=bool(assumed))


def _carrying(carry: str | Sequence[str], source: Grid, target: Grid) -> tuple[Split, Split]:
    if not isinstance(carry, Iterable):
        raise ModelError(f"carry is {carry!r}; give the name of an axis, or a list of names")
    names = (carry,) if isinstance(carry, str) else tuple(dict.fromkeys(carry))
    for name in names:
        if name not in source.names or source._axes[name] != target._axes.get(name):
            raise ModelError(
                f"to carry {name!r}, it must be the same axis in {source} and {target}"
            )
    return Split(source, names), Split(target, names)


def _nothing(state: Any, action: Any, params: Any) -> tuple[dict[str, Any], float]:
    return {}, 0.0


def _check_size(recipe: Recipe) -> None:
    for grid in (recipe.source.whole, recipe.actions, recipe.events):
        if grid is not None and grid.size > _MOST_POINTS:
            what = f"one value for each of the {grid.size:,} points of {grid}"
            require(8 * grid.size, what, "use a coarser grid")
            raise ModelError(f"{grid} has {grid.size:,} points; the most is {_MOST_POINTS:,}")
    cells = recipe.shape[1] * recipe.shape[2]
    require(
        BLOCK_SHARE * cells * recipe.cell_bytes,
        f"a block of one state, with its {cells:,} transitions,",
        "raise memory=, or split the period into steps with from_afterstates",
        recipe.memory,
    )


def _build(
    recipes: list[Recipe],
    params: Any,
    admissible: Callable[..., Any] | None,
    sense: str,
    dtype: Any,
    rule: RowRule,
    memory: float,
    tabulate: bool | None,
    kind: Callable[..., Generated] = Generated,
) -> Generated:
    sign = validation.check_sense(sense)
    if not isinstance(memory, (int, float, np.number)) or not 0 < memory < np.inf:
        raise ModelError(f"memory is {memory!r}; give a number of bytes")
    if tabulate not in (None, True, False):
        raise ModelError(f"tabulate is {tabulate!r}; use True, False or None")
    recipes = [
        dataclasses.replace(recipe, function=Pinned(cast(Callable, recipe.function)))
        for recipe in recipes
    ]
    admissible = None if admissible is None else Pinned(admissible)
    gated = admissible is not None and recipes[0].actions is None
    if gated:
        actions = next(recipe.actions for recipe in recipes if recipe.actions)
        source = Split(recipes[0].source.whole)
        recipes = [
            *recipes,
            Recipe(Pinned(_nothing), source, Split(Grid()), actions, None, admissible),
        ]
    else:
        recipes = [dataclasses.replace(recipes[0], admissible=admissible), *recipes[1:]]
    shared: Any = {"rule": rule, "sign": sign, "barred": -sign * np.inf, "memory": float(memory)}
    recipes = [dataclasses.replace(recipe, **shared) for recipe in recipes]
    for recipe in recipes:
        _check_size(recipe)
    with precision_scope(params):
        dtype = validation.choose_dtype(dtype, jax.tree.map(as_array, params))
        stages = [Stage(Extent.zero(dtype), recipe=recipe) for recipe in recipes]
        gate = stages.pop() if gated else None
        traits: Any = {"sense": sense, "stochastic": not rule.substochastic, "tabulate": tabulate}
        model = kind(as_params(params, dtype), tuple(stages), gate, **traits)
        return model.surveyed(new_functions=True)
