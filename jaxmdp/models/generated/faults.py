"""Finding the transition at fault in a concrete generated model, and saying what is wrong."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.compiling import compiled
from jaxmdp.models import advice, validation
from jaxmdp.models.base import Block, Model
from jaxmdp.models.generated.outcomes import Raw
from jaxmdp.models.generated.paths import rows_on_host
from jaxmdp.models.generated.stage import Stage, actions_of
from jaxmdp.models.generated.survey import evaluate_on_host

OUTSIDE = (
    "an index is outside its array, where JAX would silently take the nearest entry. Arrays count "
    "from 0, so subtract the first value of an axis that does not; or lengthen the array, or "
    "write jnp.clip if the nearest entry is meant"
)


def refuse_faults(model: Model, stages: Sequence[Stage], params: Any) -> None:
    """Raise for the first pair at fault. What no admissible pair reaches may be anything."""
    faults, usable = map(np.asarray, compiled(_faults, model.work.sweep > 1e6)(model.bare()))
    validation.refuse(
        faults >= 0, lambda state: _explain(stages, params, state, int(faults[state]))
    )
    validation.refuse(
        ~usable, lambda state: advice.no_action(stages[0].recipe.source.whole.describe(state))
    )


def refuse_choice(model: Model, stages: Sequence[Stage], params: Any, choice: np.ndarray) -> None:
    """Raise for the first pair at fault among those of one policy."""
    rewards = np.asarray(compiled(_chosen_rewards, False)(model.bare(), choice))
    validation.refuse(
        ~(rewards < np.inf), lambda state: _explain(stages, params, state, int(choice[state]))
    )


def _chosen_rewards(model: Model, choice: Array) -> Array:
    return model.follow(choice).rewards


def refuse_gate(gate: Stage, params: Any) -> None:
    """Raise for a step that only says which pairs are admissible, and has looked outside."""
    states, actions = gate.recipe.source.whole, actions_of([gate])
    blocks = [rows.rewards for rows, _ in evaluate_on_host(gate, params, range(states.size))]
    validation.refuse(
        np.isnan(np.concatenate(blocks)).reshape(-1),
        lambda pair: (
            f"state {states.describe(pair // actions.size)}, action "
            f"{actions.describe(pair % actions.size)}: in admissible, {OUTSIDE}"
        ),
    )


def _faults(model: Model) -> tuple[Array, Array]:
    """Each state's first faulty action or -1, and whether it has an admissible one."""

    def visit(block: Block) -> tuple[Any, None]:
        wrong = ~(block.rewards < jnp.inf)
        first = jnp.where(wrong.any(1), wrong.argmax(1), -1)
        return (first, (block.rewards > -jnp.inf).any(1)), None

    return model.sweep(visit)[0]


def _explain(stages: Sequence[Stage], params: Any, state: int, action: int) -> str:
    """Say what is wrong with a pair whose reward came out as NaN."""
    place = f"state {stages[0].recipe.source.whole.describe(state)}"
    place += f", action {actions_of(stages).describe(action)}"
    points = np.array([state], np.int32)
    for position, stage in enumerate(stages):
        rows = rows_on_host(stage, params, points, np.full(len(points), action, np.int32))
        if (faulty := np.isnan(rows.rewards)).any():
            point = int(points[np.argmax(faulty)])
            if position:
                place += f", afterstate {stage.recipe.source.whole.describe(point)}"
            return place + _fault(stage, params, point, action)
        points = np.unique(rows.successors[rows.probabilities != 0])
    return f"{place}: the rewards overflow {stages[0].extent.dtype}; rescale them"


def _fault(stage: Stage, params: Any, point: int, action: int) -> str:
    recipe = stage.recipe
    own = recipe.source.separate(np.array([point], np.int32))[0]
    chosen = None if recipe.actions is None else np.array([action], np.int32)
    raw: Raw = jax.tree.map(
        lambda array: np.asarray(array)[0, 0],
        compiled(Stage.raw, False)(stage, params, own, chosen),
    )
    strays = np.zeros(len(raw.rewards), bool) if raw.strays is None else raw.strays
    for event in np.flatnonzero((raw.probabilities != 0) | strays).tolist():
        place = f", event {recipe.events.describe(event)}: " if recipe.events else ": "
        if strays[event]:
            return place + OUTSIDE
        if not 0 <= raw.probabilities[event] < np.inf:
            return (
                f"{place}the probability is {raw.probabilities[event]}; probabilities must be "
                "finite and not negative"
            )
        if not raw.inside[event]:
            successor = recipe.target.own._show([part[event] for part in raw.parts])
            clip = (
                "the successor yourself" if recipe.corners == 1 else "with Interpolated(clip=True)"
            )
            return (
                f"{place}the successor {successor} is not on {recipe.target.own}; widen the grid, "
                f"clip {clip}, or make the action inadmissible"
            )
        if not raw.rewards[event] < np.inf:
            reward = np.nan if np.isnan(raw.rewards[event]) else -recipe.barred
            return (
                f"{place}the reward is {reward}; give a finite number, or {recipe.barred} to mark "
                "the pair inadmissible"
            )
        if raw.factors is not None and not 0 <= raw.factors[event] < np.inf:
            return f"{place}the discount is negative or not finite; give a number from 0 upwards"
    return f": {advice.wrong_sum(float(raw.probabilities.sum()), recipe.barred)}"
