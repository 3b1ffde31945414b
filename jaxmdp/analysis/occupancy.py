"""How often a policy visits each state and pair. The bound is in `visits/bounds.py`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.analysis.starts import start_distribution
from jaxmdp.analysis.visits import bounds
from jaxmdp.analysis.visits.products import Products
from jaxmdp.analysis.visits.stored import Stored
from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, is_traced, namespace, pytree
from jaxmdp.backend.kernels import scatter
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.backend.rounding import FUNCTION_ROUNDINGS, allowance, divide, underflow, up
from jaxmdp.backend.signs import lifted, narrowed
from jaxmdp.backend.tangents import frozen
from jaxmdp.criteria.base import Criterion, Visits
from jaxmdp.criteria.continuous import paces, policy_in_jumps
from jaxmdp.criteria.policies import as_policy
from jaxmdp.errors import warn_unchecked
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model
from jaxmdp.models.mixed import Randomized, checked_rows
from jaxmdp.solve import check_problem

_VAGUE = 0.01
"""A concrete call warns if the error exceeds this share of the visits."""


@pytree
class Occupancy:
    """The visits of a policy. Over a finite horizon both arrays have a leading axis of steps.

    Attributes:
        states: `[S]`, the expected visits to each state.
        pairs: shaped like the pair rewards; each state's visits, split among its actions.
        error: a bound on the L1 distance of `states` from the truth, rounding included. It is
            infinite where nothing is proven.
    """

    states: Array
    pairs: Array
    error: Array


def occupancy(mdp: Model, criterion: Criterion, policy: Any, start: Any = None) -> Occupancy:
    """How much a policy visits each state and pair. It works under `jit`, `vmap` and `grad`.

    Under `Discounted` these are expected discounted visits, and under `FiniteHorizon` the same for
    each step. Under `Total` and `Reach` they are the expected visits before the target or a state
    to avoid, which get none. Under `Average` they are long-run shares of time. In continuous
    time each counts time, and not jumps.

    Args:
        mdp: the model.
        criterion: how visits are counted.
        policy: actions `[S]`, probabilities shaped like the pair rewards, or a solution. Over a
            finite horizon it may have a leading axis of steps.
        start: a state or a distribution `[S]`; by default the model's initial state, or else 0.

    Returns:
        An `Occupancy`, with the visits by state and by pair and a bound on their error.

    Raises:
        ModelError: if the policy or the start is invalid, or the model is robust.

    Warns:
        ConvergenceWarning: if a concrete call cannot prove the error below 1% of the visits.

    Examples:
        >>> visits = jm.occupancy(jm.problems.forest(), jm.Discounted(0.9), [0, 0, 0])
        >>> visits.states.round(2).tolist()
        [1.9, 1.54, 6.56]
    """
    check_problem(mdp, criterion)
    mdp.require_linear("occupancy")
    policy = as_policy(mdp, policy, criterion.policy_steps)
    traced = is_traced(mdp, criterion, policy, start)
    with precision_scope(mdp, criterion, policy, start), np.errstate(all="ignore"):
        stepped, jumping, drawn = policy_in_jumps(mdp, criterion, policy)
        model, pace = stepped.for_solving(), paces(mdp, criterion)
        criterion = in_current_precision(jumping)
        first, proper = start_distribution(model, start)
        restricted, followed, known = criterion.following(model, drawn)
        stays, roundings = _stays(restricted, policy, pace)
        states, error = followed.visits(restricted, _Counter(first, stays, traced))
        if traced:
            # The factor spoils the derivatives too.
            sound = known & proper & _is_sound(frozen(restricted.bare()))
            states = states * jnp.where(sound, 1, np.nan).astype(states.dtype)
        states, error = _rounded(as_array(states), as_array(error), roundings, model.dtype)
        durations = criterion.pair_durations(model) if pace is None else None
        pairs = _by_pair(model, policy, states, durations, getattr(followed, "chances", None))
    if traced:
        return Occupancy(states, pairs, error)
    if not error <= _VAGUE * max(states.sum(where=np.isfinite(states)), 1):
        warn_unchecked("occupancy")
    return Occupancy(np.array(states), np.array(pairs), error[()])


@jax.jit
def _is_sound(model: Model) -> Array:
    return model.valid()


def _stays(model: Model, policy: Any, pace: Array | None) -> tuple[Array, Array | int]:
    """The time that a visit to each state counts for, and how often that was rounded."""
    if pace is None:
        return np.ones(model.n_states, model.dtype), 0
    roundings = 2 * (as_array(model.accuracy.expectation) + FUNCTION_ROUNDINGS + pace.shape[1])
    if isinstance(policy, Randomized):
        shares = as_array(policy.probabilities, model.dtype)
        return divide(shares.sum(1), (shares * pace).sum(1)), roundings
    return divide(np.ones((), model.dtype), model.to_pair_data(pace)[:, 0]), roundings


def _rounded(states: Array, error: Array, roundings: Any, dtype: Any) -> tuple[Array, Array]:
    """Both in the model's precision. The error grows by the rounding of `states` and the start."""
    xp = namespace(states, error, roundings)
    size = bounds.sum_above(xp.where(frozen(states) == np.inf, 0, frozen(states)))
    error = error + as_array(allowance(as_array(roundings + 2), dtype), size.dtype) * size
    error = up(as_array(error + states.size * underflow(dtype), dtype))
    return as_array(states, dtype), as_array(frozen(xp.where(error < np.inf, error, np.inf)))


class _Counter:
    """`Counting` from one start: on the host if the call is concrete and the rows can be listed."""

    def __init__(self, start: Array, stays: Array, traced: bool) -> None:
        self._start, self._stays, self._dtype, self._traced = start, stays, stays.dtype, traced

    def _count(
        self, method: Callable[..., Visits], model: Model, discount: Array | None, *others: Any
    ) -> Visits:
        graph = discount is None
        discount = np.ones((), model.dtype) if discount is None else discount
        flow = None if self._traced else Stored.of(model, discount, graph)
        if flow is not None:
            return method(flow, as_array(self._start, np.float64), *map(as_array, others))
        start = lifted(narrowed(self._start, self._dtype))
        return _compiled(method, Products.of(model, discount, graph), start, *others)

    def discounted(self, model: Model, discount: Array) -> Visits:
        xp = namespace(discount)
        if not has_tracer(discount):
            validation.refuse(
                ~np.atleast_1d((discount >= 0) & (discount < np.inf)),
                lambda state: f"state {state}: the discount is negative or not finite",
            )
        uniform = model.stochastic and not np.ndim(discount)
        wrong = (discount < 0) | (uniform & (discount >= 1))
        discount = discount * xp.where(wrong, np.nan, 1).astype(discount.dtype)
        return self._count(_uniform if uniform else _varying, model, discount, self._stays)

    def until(self, model: Model, ended: np.ndarray) -> Visits:
        return self._count(bounds.until, model, None, self._stays, ended)

    def long_run(self, model: Model, durations: Array | None, error: Array) -> Visits:
        durations = np.ones(model.n_states, model.dtype) if durations is None else durations
        if has_tracer(durations):
            durations = durations * jnp.where(durations > 0, 1, np.nan).astype(durations.dtype)
        return self._count(bounds.long_run, model, None, durations, error)

    def by_step(self, chain_at: Any, steps: int) -> Visits:
        return _by_step(chain_at, narrowed(self._start, self._dtype), steps)


def _uniform(flow: Any, start: Array, stays: Array) -> Visits:
    return bounds.discounted(flow, start, stays, True)


def _varying(flow: Any, start: Array, stays: Array) -> Visits:
    return bounds.discounted(flow, start, stays, False)


@jax.jit(static_argnums=0)
def _compiled(method: Callable[..., Visits], flow: Products, *arguments: Array) -> Visits:
    return method(flow, *arguments)


@jax.jit(static_argnames="steps")
def _by_step(chain_at: Any, start: Array, steps: int) -> Visits:
    if not steps:
        return Visits(jnp.zeros((0, len(start)), start.dtype), jnp.zeros((), start.dtype))

    @jax.checkpoint
    def forward(now: Visits, step: Array) -> tuple[Visits, Visits]:
        model, discount = chain_at(step)
        discount = discount * jnp.where(discount >= 0, 1, np.nan).astype(start.dtype)
        return bounds.step(Products.of(model, discount), *now), now

    first = Visits(start, jnp.asarray(len(start) * underflow(start.dtype), start.dtype))
    rows = lax.scan(forward, first, jnp.arange(steps, dtype=np.int32))[1]
    return Visits(rows.states, bounds.sum_above(rows.error))


def _by_pair(
    model: Model, policy: Any, states: Array, durations: Array | None, checked: Array | None
) -> Array:
    """Each state's visits, split among its actions in proportion to their chances and durations.

    A finite horizon has `checked` the chances already, against the model of each step.
    """
    rows = states.reshape(-1, model.n_states)
    if isinstance(policy, Randomized):
        chances = checked_rows(model, policy.probabilities)[0] if checked is None else checked

        def split(visits: Array, own: Array) -> Array:
            return model.from_pair_data(as_array(_split(model.bare(), visits, own, durations)), 0)

        given: Array = chances
    else:

        def split(visits: Array, own: Array) -> Array:
            return on_actions(model, visits, own)

        given = validation.integers(policy, "policy").reshape(-1, model.n_states)
    if states.ndim == 1:
        return split(states, given[0])
    given = namespace(given).broadcast_to(given, (len(rows), *given.shape[1:]))
    if has_tracer(rows):
        return jax.vmap(split)(rows, given)
    found = [split(*both) for both in zip(rows, given, strict=True)]
    return np.array(found, states.dtype).reshape(len(rows), *model.pair_shape)


def on_actions(model: Model, visits: Array, actions: Array) -> Array:
    """An array shaped like the pair rewards, with the `visits` of each state at its action."""
    xp, shape = namespace(visits, actions), model.pair_shape
    actions = actions.astype(np.int32)
    if len(shape) == 2:
        return xp.where(
            actions[:, None] == np.arange(shape[1], dtype=np.int32)[None], visits[:, None], 0
        )
    pattern = model.table.layout.pattern
    taken = gather(actions, pattern.states) == pattern.actions
    own = xp.where(taken, gather(visits, pattern.states), 0)
    if pattern.pair_source is None:
        return own
    return scatter(np.add, np.zeros(shape, visits.dtype), pattern.sources, own)


@jax.jit
def _split(model: Model, visits: Array, chances: Array, durations: Array | None) -> Array:
    def visit(block: Block) -> tuple[None, Array]:
        shares, times = block.pairs
        if times is not None:
            shares = shares * jnp.where(jnp.isfinite(times), times, 0)
            shares = divide(shares, block.spread(block.total(shares)))
        own = block.spread(block.states)
        endless = own == jnp.inf
        return None, jnp.where(endless & (shares > 0), jnp.inf, jnp.where(endless, 0, own) * shares)

    return model.sweep(visit, states=visits, pairs=(chances, durations))[1]
