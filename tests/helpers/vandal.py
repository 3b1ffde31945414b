"""A solver that does its worst."""

import jax
import jax.numpy as jnp

import jaxmdp as jm


class Vandal(jm.Solver):
    """Proposes noise of every size, NaN and infinity. It is not even a pytree."""

    def init(self, equation, value):
        return jax.random.key(0)

    def step(self, equation, sweep, key):
        key, first, second = jax.random.split(key, 3)
        dtype = sweep.value.dtype
        scales = jnp.array([0, 1e-6, 1, 1e9, 1e30, 3e38, jnp.inf, jnp.nan], dtype)
        noise = jax.random.normal(first, sweep.value.shape, dtype)
        return sweep.updated + noise * jax.random.choice(second, scales), key
