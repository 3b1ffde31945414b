"""Checking a policy that the caller gives."""

from typing import Any

import jax
import numpy as np

from jaxmdp.arrays import Array, is_traced, namespace
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model


def checked_choice(model: Model, policy: Any) -> tuple[Array, Array]:
    """A policy `[S]` as the model's choice, and whether all its actions exist."""
    policy = validation.integers(policy, "policy")
    if policy.shape != (model.n_states,):
        raise ModelError(f"policy has shape {policy.shape}; expected ({model.n_states},)")
    choice = model.to_choice(policy)
    known, choice = choice >= 0, namespace(choice).maximum(choice, 0)
    if not is_traced(model, choice):
        validation.refuse(
            ~known | (np.asarray(_policy_rewards(model.bare(), choice)) == -np.inf),
            lambda state: (
                f"state {state}, action {policy[state]}: the policy takes an action "
                "that is not admissible"
            ),
        )
    return choice, known.all()


@jax.jit
def _policy_rewards(model: Model, choice: Array) -> Array:
    return model.follow(choice).rewards
