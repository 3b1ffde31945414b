"""The main programs. Each is a function of a precision, and gives a `Case`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmdp as jm
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates

MILLION, MANY, SOME = 1_000_000, 100_000, 20_000
DISCOUNTED = jm.Discounted(0.99)


class Case(NamedTuple):
    """A function to compile for the shapes of its arguments.

    Attributes:
        room: the most temporary memory, as a multiple of the arguments' and the results'.
        part: what to count: the `whole`, one `iteration`, or one `sweep` under a policy.
        launches: the most for that part on a GPU.
        is_default: whether to trace as if the device were JAX's default. Otherwise only lowering
            shows the platform.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    room: float
    part: str = "iteration"
    launches: float = np.inf
    is_default: bool = True


@functools.lru_cache(1)
def garnet(dtype: type, n_states: int, n_actions: int = 10, width: int = 10) -> jm.Model:
    """Random successors, and a cost for every pair."""
    rng, shape = np.random.default_rng(0), (n_states, n_actions, width)
    successors = rng.integers(0, n_states, shape, np.int32)
    law = np.broadcast_to(rng.dirichlet(np.ones(width)).astype(dtype), shape)
    return jm.from_successors(successors, law, -rng.random(shape[:2], dtype), normalize=True)


def solving(
    model: Any, criterion: Any = DISCOUNTED, *solver: Any, room: float, **rest: Any
) -> Case:
    """A traced solve of a model that is an argument."""
    return Case(lambda own: jm.solve(own, criterion, *solver), (model,), room, **rest)


def backup(dtype: type) -> Case:
    """One backup with its bounds and its mask."""

    def examine(model: jm.Model, vector: Any, active: Any) -> Any:
        equation = with_rates(Contraction(model, np.asarray(0.99, dtype)))[0]
        return equation.examine(vector, active)._replace(scores=None)

    model = garnet(dtype, MILLION)
    arguments = model, np.zeros(MILLION, dtype), np.ones(model.pair_shape, bool)
    return Case(examine, arguments, 1, "whole", 15)


def policy_sweep(dtype: type) -> Case:
    problem = garnet(dtype, MILLION), DISCOUNTED, jm.ModifiedPolicyIteration()
    return solving(*problem, room=1, part="sweep", launches=2)


def generated(dtype: type) -> Case:
    """A million states with 100 transitions each, none of them stored."""

    def step(state: Any, action: Any, event: Any, law: Any) -> Any:
        return (31 * state + 977 * action + 7919 * event) % MILLION, law[event], -(state % 7)

    options = {"params": np.full(10, 0.1, dtype), "dtype": dtype, "tabulate": False}
    return solving(jm.from_function(MILLION, 10, 10, step, **options), room=100)


def batched(dtype: type) -> Case:
    def solve(model: jm.Model, rewards: Any) -> Any:
        return jax.vmap(lambda own: jm.solve(model.replace(rewards=own), DISCOUNTED))(rewards)

    return Case(solve, (garnet(dtype, SOME), np.zeros((64, SOME, 10), dtype)), 16)


def gradient(dtype: type) -> Case:
    def value(rewards: Any, model: jm.Model) -> Any:
        return jnp.sum(jm.solve(model.replace(rewards=rewards), DISCOUNTED).value)

    return Case(jax.grad(value), (np.zeros((MANY, 10), dtype), garnet(dtype, MANY)), 2)


def _under(criterion: Any, n_states: int = MANY, room: float = 1) -> Callable[[type], Case]:
    return lambda dtype: solving(garnet(dtype, n_states), criterion, room=room)


def _robust(around: Callable[[jm.Model], jm.Model]) -> Callable[[type], Case]:
    return lambda dtype: solving(around(garnet(dtype, SOME)), room=4)


def _intervals(model: jm.Model) -> jm.Model:
    ends = (np.full(model.transition_shape, end, model.dtype) for end in (0.05, 0.2))
    return jm.robust.intervals(model, *ends)


_FIRST = np.arange(SOME) < 100
PROGRAMS: dict[str, Callable[[type], Case]] = {
    "backup": backup,
    "policy sweep": policy_sweep,
    "discounted": lambda dtype: solving(garnet(dtype, MILLION), room=1, is_default=False),
    "short rows": lambda dtype: solving(garnet(dtype, MILLION, 4, 3), room=2),
    "generated": generated,
    "afterstates": lambda dtype: solving(jm.problems.inventory(dtype=dtype), room=100),
    "temperature": _under(jm.Discounted(0.99, temperature=0.1)),
    "horizon": _under(jm.FiniteHorizon(50)),
    "gradient": gradient,
    "sharded": lambda dtype: solving(jm.shard(garnet(dtype, MANY)), room=4),
    "average": _under(jm.Average(), SOME, 4),
    "total": _under(jm.Total(_FIRST), SOME, 4),
    "reach": _under(jm.Reach(_FIRST, np.arange(SOME) >= SOME // 2), SOME, 4),
    "batched": batched,
    "robust, intervals": _robust(_intervals),
    "robust, l1": _robust(lambda model: jm.robust.l1(model, 0.1)),
    "robust, kl": _robust(lambda model: jm.robust.kl(model, 0.1)),
}
