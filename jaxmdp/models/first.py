"""The one-step problem, from which every run starts."""

import jax.numpy as jnp

from jaxmdp.arrays import Array
from jaxmdp.models.base import Block, Model


def best_rewards(model: Model) -> tuple[Array, Array]:
    """Each state's best reward and a choice that earns it. A NaN reward counts as infinite."""

    def visit(block: Block) -> tuple[tuple[Array, Array], None]:
        return block.best(jnp.where(jnp.isnan(block.rewards), jnp.inf, block.rewards)), None

    return model.sweep(visit)[0]
