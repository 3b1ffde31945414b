"""Trajectories under a policy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace, pytree, take
from jaxmdp.backend.precision import precision_scope
from jaxmdp.criteria.solution import Solution
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.policies import checked_choice


@pytree
class Trajectories:
    """A batch of runs. After a run has stopped, its state stays and its rewards are zero.

    Attributes:
        states: `[runs, steps + 1]`.
        actions, rewards: `[runs, steps]`. Rewards are costs if the model minimises.
        running: `[runs, steps]`: whether the run had not stopped before the step.
    """

    states: Array
    actions: Array
    rewards: Array
    running: Array

    def returns(self, discount: Array = 1.0) -> Array:
        """Each run's sum of rewards, under one discount or one per current state."""
        xp, discount = namespace(self, discount), as_array(discount, self.rewards.dtype)
        if discount.ndim:
            discount = xp.asarray(discount)[self.states[..., :-1]]
        factors = xp.broadcast_to(discount, self.rewards.shape)
        earlier = xp.concatenate([xp.ones_like(factors[..., :1]), factors[..., :-1]], -1)
        return (xp.cumprod(earlier, -1) * self.rewards).sum(-1)


def simulate(
    mdp: Model,
    policy: Array | Solution,
    key: Array,
    steps: int | None = None,
    *,
    runs: int | None = None,
    start: Array | None = None,
) -> Trajectories:
    """Draw trajectories. It works under `jit` and `vmap`.

    Args:
        policy: a solution, or actions `[S]`, or `[steps, S]` with one row for each step.
        key: a JAX random key, such as `jax.random.key(0)`.
        steps: the length of each run; by default the number of rows of the policy.
        runs: how many; by default one for each start.
        start: a state, or one for each run; by default the model's initial state, or else 0.
    """
    policy = validation.integers(
        policy.policy if isinstance(policy, Solution) else policy, "policy"
    )
    if policy.ndim == 2 and steps is None:
        steps = len(policy)
    if not isinstance(steps, (int, np.integer)) or steps < 1:
        raise ValueError(f"steps is {steps!r}; give a whole number from 1 upwards")
    if policy.ndim == 2 and steps > len(policy):
        raise ModelError(f"the policy has {len(policy)} steps; it cannot be followed for {steps}")
    start = _starts(mdp, start, runs)
    traced = is_traced(mdp, policy, key, start)
    with precision_scope(mdp, policy, key, start):
        model = mdp.for_solving()
        checked = [checked_choice(model, row) for row in (policy if policy.ndim == 2 else [policy])]
        choices, known = (namespace(checked).stack(part) for part in zip(*checked, strict=True))
        rows = policy.reshape(len(choices), -1).astype(np.int32)
        sampler = model.sampler()
        drawn = _run(sampler, choices, rows, key, start, int(steps))
        drawn = drawn if traced else jax.tree.map(np.array, drawn)
    states, actions, rewards, running = drawn
    rewards = namespace(rewards, known).where(known.all(), model.sign * rewards + 0, np.nan)
    return Trajectories(states, actions, rewards, running)


def _starts(mdp: Model, start: Any, runs: int | None) -> Array:
    start = validation.integers((mdp.initial_state or 0) if start is None else start, "start")
    if runs is not None and not (isinstance(runs, (int, np.integer)) and runs > 0):
        raise ValueError(f"runs is {runs!r}; give a whole number from 1 upwards")
    if start.ndim > 1 or (start.ndim and runs not in (None, len(start))):
        raise ModelError(f"start has shape {start.shape}; give one state, or one for each run")
    if not has_tracer(start):
        flat = start.reshape(-1)
        validation.refuse(
            (flat < 0) | (flat >= mdp.n_states),
            lambda run: f"start is {flat[run]}; states are numbered 0 to {mdp.n_states - 1}",
        )
    return namespace(start).broadcast_to(start.astype(np.int32), (runs or start.size,))


@jax.jit(static_argnames="steps")
def _run(sampler: Any, choices: Array, policy: Array, key: Array, start: Array, steps: int) -> Any:
    def step(carry: tuple[Array, Array], index: Array) -> tuple[Any, Any]:
        (states, running), row = carry, jnp.minimum(index, len(choices) - 1)
        own_key = jax.random.fold_in(key, index)
        following, rewards, stopped = sampler.sample(own_key, states, take(choices[row], states))
        following = jnp.where(running, following.astype(jnp.int32), states)
        seen = (following, take(policy[row], states), jnp.where(running, rewards, 0), running)
        return (following, running & ~stopped), seen

    first = (start, jnp.ones(start.shape, bool))
    _, (states, *rest) = jax.lax.scan(step, first, jnp.arange(steps, dtype=jnp.int32))
    return [part.T for part in (jnp.concatenate([start[None], states]), *rest)]
