"""Which pairs are admissible, and checking a policy that the caller gives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace
from jaxmdp.backend.engine import xnp
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model


def admissible_slots(model: Model) -> Array:
    """Pair data: which pairs may be chosen."""
    if (rewards := _stored_rewards(model)) is not None:
        return rewards > -np.inf
    return as_array(_admissible(model.bare()))


def _stored_rewards(model: Model) -> np.ndarray | None:
    """Pair data that a table keeps in NumPy, and that can be read without compiling."""
    rewards = None if model.table is None else model.table.slot_rewards
    return rewards if isinstance(rewards, np.ndarray) else None


def admissible_pairs(model: Model) -> Array:
    """The same in the caller's layout."""
    return model.from_pair_data(admissible_slots(model), False)


@jax.jit
def _admissible(model: Model) -> Array:
    return model.admissible()


def checked_choice(model: Model, policy: Any) -> tuple[Array, Array]:
    """A policy `[S]` as the model's choice, and whether all its actions exist."""
    policy = validation.integers(validation.per_state(policy, "policy", model.n_states), "policy")
    choice = model.to_choice(policy)
    known, choice = choice >= 0, namespace(choice).maximum(choice, 0)
    if not is_traced(model, choice):
        validation.refuse(
            ~known | (policy_rewards(model, choice) == -np.inf),
            lambda state: (
                f"state {state}, action {policy[state]}: the policy takes an action "
                "that is not admissible"
            ),
        )
    return choice, as_array(known.all())


def policy_rewards(model: Model, choice: Array) -> np.ndarray:
    """What a concrete choice earns in each state."""
    if (rewards := _stored_rewards(model)) is not None:
        return np.asarray(model.pick(rewards, np.asarray(choice)))
    return np.asarray(_policy_rewards(model.bare(), choice))


@jax.jit
def _policy_rewards(model: Model, choice: Array) -> Array:
    return model.follow(choice).rewards


def best_rewards(model: Model) -> tuple[Array, Array]:
    """Each state's best reward and a choice that earns it. A NaN reward counts as infinite.

    Of a model with stand-ins they are those that the cheapest finds, so no bound may rest on them.
    """

    def score(block: Block) -> Array:
        return xnp.where(xnp.isnan(block.rewards), np.inf, block.rewards)

    if cheaper := model.stand_ins():
        return cheaper[0].maximise(score, (), None, None, False)[0]
    return model.sweep(lambda block: (block.best(score(block)), None))[0]


def each_step(convert: Callable[[Array], Array], rows: Array) -> Array:
    """Convert between policies and choices: `[S]`, or one row for each step."""
    if rows.ndim == 1:
        return convert(rows)
    if has_tracer(rows):
        return jax.vmap(convert)(rows)
    return np.array([convert(row) for row in rows], np.int32).reshape(rows.shape)
