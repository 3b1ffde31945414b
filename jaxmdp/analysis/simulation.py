"""Trajectories under a policy."""

import warnings
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.analysis.choosing import drawing, looking_up
from jaxmdp.analysis.starts import start_distribution
from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace, present, pytree
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.horizon.criterion import FiniteHorizon
from jaxmdp.criteria.policies import ANY_STEPS, as_policy
from jaxmdp.criteria.solution import Solution
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model, naming
from jaxmdp.models.mixed import Randomized
from jaxmdp.solve import check_problem

_START_KEY = np.uint32(2**32 - 1)
"""What is folded into the key to draw the starts. No step has this number."""


@pytree
class Trajectories:
    """A batch of runs. After a run has stopped, its state stays and its rewards are zero.

    Attributes:
        states: `[runs, steps + 1]`, from the start on.
        actions: `[runs, steps]`, in the caller's action numbers.
        rewards: `[runs, steps]`. They are costs if the model minimises.
        running: `[runs, steps]`, whether the run had not stopped before the step.
    """

    states: Array
    actions: Array
    rewards: Array
    running: Array

    def returns(self, discount: Array | float = 1.0) -> Array:
        """Each run's discounted sum of rewards.

        Args:
            discount: one number, one per current state `[S]`, or by step `[steps, 1]` or
                `[steps, S]`.

        Returns:
            The sums `[runs]`.

        Raises:
            ModelError: if the discount has too few steps or states.
        """
        xp, discount = namespace(self, discount), as_array(discount, self.rewards.dtype)
        if discount.ndim:
            rows, states = xp.atleast_2d(discount), self.states[..., :-1]
            if 1 < len(rows) < states.shape[-1]:
                raise ModelError(f"the discount has {len(rows)} steps; give {states.shape[-1]}")
            by_state = discount.shape[1:] != (1,) and not has_tracer(states)
            if discount.ndim > 2 or (by_state and (states >= rows.shape[1]).any()):
                raise ModelError(
                    f"the discount has shape {discount.shape}; give one number, one for each state "
                    "[S], or by step [steps, 1] or [steps, S]"
                )
            steps = np.minimum(np.arange(states.shape[-1], dtype=np.int32), len(rows) - 1)
            states = 0 * states if discount.shape[1:] == (1,) else states
            discount = rows[np.broadcast_to(steps, states.shape), states]
        factors = xp.broadcast_to(discount, self.rewards.shape)
        earlier = xp.concatenate([xp.ones_like(factors[..., :1]), factors[..., :-1]], -1)
        return (xp.cumprod(earlier, -1) * self.rewards).sum(-1)


def simulate(
    mdp: Model,
    policy: Array | Randomized | Solution,
    key: Array | int | np.random.Generator,
    steps: int | None = None,
    *,
    runs: int | None = None,
    start: Array | int | None = None,
    criterion: Criterion | None = None,
) -> Trajectories:
    """Draw trajectories under a policy. It works under `jit` and `vmap`.

    Args:
        mdp: the model.
        policy: a solution, actions `[S]`, or probabilities shaped like the pair rewards. Either
            array may have a leading axis, with one row for each step.
        key: a JAX random key, such as `jax.random.key(0)`, a seed or a NumPy generator.
        steps: the length of each run; by default the number of rows of the policy.
        runs: how many; by default one for each start.
        start: a state, integers with one for each run, or probabilities `[S]` from which each run
            draws its own. By default the model's initial state, or else 0.
        criterion: a `FiniteHorizon` whose `by_step` changes the model. Others have no effect.

    Returns:
        `Trajectories` with the states, actions and rewards of each run.

    Raises:
        ModelError: if the policy, key or start is invalid, or the model is robust or in
            continuous time.
        ValueError: if `steps` or `runs` is not a whole number from 1 upwards.

    Examples:
        >>> paths = jm.simulate(jm.problems.forest(fire=0.0), [0, 0, 1], key=0, steps=4)
        >>> paths.states.tolist(), paths.returns().tolist()
        ([[0, 1, 2, 0, 1]], [2.0])
    """
    check_problem(mdp, FiniteHorizon(1))
    if isinstance(policy, Solution) and policy._model_varies and criterion is None:
        raise ModelError(
            "the solution is of a model that changes with the step; pass its FiniteHorizon as "
            "criterion=, or pass solution.policy to follow it in the unchanging model"
        )
    mdp.require_linear("simulate")
    policy, key = as_policy(mdp, policy, ANY_STEPS), _key(key)
    if isinstance(policy, Randomized):
        given, by_step = policy.probabilities, policy.probabilities.shape != mdp.pair_shape
    else:
        policy = given = validation.integers(policy, "policy")
        by_step = given.ndim == 2
    horizon = _horizon(criterion, len(given) if by_step else None)
    if horizon is not None and steps is None:
        steps = horizon.steps
    if not isinstance(steps, (int, np.integer)) or steps < 1:
        raise ValueError(f"steps is {steps!r}; give a whole number from 1 upwards")
    if horizon is not None and steps > horizon.steps:
        raise ModelError(f"the policy has {horizon.steps} steps; it cannot be followed for {steps}")
    traced = is_traced(mdp, horizon, given, key, start)
    with precision_scope(mdp, horizon, given, key, start), naming(mdp.place):
        model = mdp.for_solving()
        first, proper = _starts(model, start, runs, key)
        horizon = in_current_precision(horizon or FiniteHorizon(1))
        equations = horizon.equations(model)
        source = equations.schedule if equations.model_varies else _Unchanging(model.sampler())
        followed, known = horizon.following(model, policy)[1:]
        chooser = (
            looking_up(model, present(followed.choices))
            if followed.chances is None
            else drawing(model, followed.chances)
        )
        drawn = _run(source, chooser, key, first, int(steps))
        drawn = drawn if traced else jax.tree.map(np.array, drawn)
    states, actions, rewards, running = drawn
    xp = namespace(rewards, known, proper)
    rewards = xp.where(known & proper, model.sign * rewards + 0, np.nan)
    return Trajectories(states, actions, rewards, running)


def _horizon(criterion: Criterion | None, rows: int | None) -> FiniteHorizon | None:
    """The steps that limit a run, with what changes in them."""
    if not isinstance(criterion, Criterion | None):
        raise TypeError(f"criterion is {criterion!r}; give the FiniteHorizon that was solved")
    if getattr(criterion, "by_step", None):
        return cast(FiniteHorizon, criterion)
    return None if rows is None else FiniteHorizon(rows)


@pytree
class _Unchanging:
    """One sampler for all steps, in place of a `Schedule`."""

    prepared: Any

    def sampler_at(self, step: Array) -> Any:
        return self.prepared


def _key(key: Any) -> Array:
    if isinstance(key, np.random.Generator):
        key = key.integers(2**31)
    if isinstance(key, int) and not isinstance(key, bool) and 0 <= key < 2**63:
        key = np.int64(key)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer):
        if shape == ():
            # Without x64 a seed's upper half would be dropped.
            with precision_scope(key):
                return jax.random.key(key)
        if dtype == np.uint32 and key.ndim == 1:
            return key
    raise ModelError(f"key is {key!r}; give one key such as jax.random.key(0), or a whole number")


def _starts(model: Model, start: Any, runs: int | None, key: Array) -> tuple[Array, Array]:
    """The first state of each run, and whether `start` makes sense."""
    n = model.n_states
    start = validation.numbers((model.initial_state or 0) if start is None else start, "start")
    if runs is not None and not (isinstance(runs, (int, np.integer)) and runs > 0):
        raise ValueError(f"runs is {runs!r}; give a whole number from 1 upwards")
    if start.dtype == bool:
        raise ModelError(
            "start is a mask; give np.flatnonzero(mask) for one run from each of its states, or "
            "mask / mask.sum() to draw among them"
        )
    real = start.shape == (n,) and start.dtype.kind not in "iu"
    # Whole numbers that do not sum to one can only be states.
    if real and (has_tracer(start) or start.sum() == 1 or (start != np.round(start)).any()):
        chances, proper = start_distribution(model, start)
        own_key = jax.random.fold_in(key, _START_KEY)
        return jax.random.choice(own_key, n, (runs or 1,), p=chances).astype(np.int32), proper
    if start.shape == (n,) and n > 2 and not has_tracer(start) and start.max() == start.sum() == 1:
        warnings.warn(
            "start is read as one state for each run; if it is a distribution, give it as floats",
            stacklevel=3,
        )
    start = validation.integers(start, "start")
    if start.ndim > 1 or (start.ndim and runs not in (None, len(start))):
        raise ModelError(
            f"start has shape {start.shape}; give one state, one for each run, or {n} "
            "probabilities as floats"
        )
    flat = start.reshape(-1)
    outside = (flat < 0) | (flat >= n)
    if not has_tracer(start):
        validation.refuse(
            outside, lambda run: f"start is {flat[run]}; states are numbered 0 to {n - 1}"
        )
    first = namespace(start).where(outside, 0, flat).astype(np.int32)
    return namespace(start).broadcast_to(first, (runs or start.size,)), as_array(~outside.any())


@jax.jit(static_argnames="steps")
def _run(source: Any, chooser: Any, key: Array, start: Array, steps: int) -> Any:
    def step(carry: tuple[Array, Array], index: Array) -> tuple[Any, Any]:
        (states, running), own_key = carry, jax.random.fold_in(key, index)
        choice, actions, own_key = chooser.choose(own_key, index, states)
        following, rewards, stopped = source.sampler_at(index).sample(own_key, states, choice)
        following = jnp.where(running, following.astype(jnp.int32), states)
        seen = (following, actions, jnp.where(running, rewards, 0), running)
        return (following, running & ~stopped), seen

    first = (start, jnp.ones(start.shape, bool))
    _, (states, *rest) = jax.lax.scan(step, first, jnp.arange(steps, dtype=jnp.int32))
    return [part.T for part in (jnp.concatenate([start[None], states]), *rest)]
