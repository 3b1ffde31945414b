"""Eliminating pairs after a solve, with no condition on the whole model.

Let K be a set of pairs that holds the greedy ones, and let c bound the expected steps to one state
under every policy within K. The solution h* of the equation restricted to K then has
span(h* - h) <= c t span(d), with d and t as in `coupling.py`. So if the permanent test of `gain.py`
with this c drops every pair outside K, h* solves the whole equation and no such pair attains it.

If y >= 0 has 1 + P y <= y + rise on K, with y = 0 in that state, c = max y / (1 - rise) will do.
The first y comes from the greedy policy, and is only a proposal.
"""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, as_array, has_tracer, present
from jaxmdp.backend.engine import while_loop, xnp
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import allowance, divide, flushed, up
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.base import Runner
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.solution import Solution
from jaxmdp.errors import ModelError
from jaxmdp.graph.markov import MarkovChain, as_chain
from jaxmdp.models.base import Block, Model
from jaxmdp.models.policies import admissible_slots

_AT_ONCE = 20_000
"""A concrete solve of a table with more transitions applies the test only on request."""
_TIGHT = 1e-6
_TRACED_EFFORT, _CONCRETE_EFFORT = (200, 24), (5000, 100)
"""The most sweeps under one policy, and the most over all pairs."""


def _bound(model: Model, steps: Array, following: Array) -> Array:
    """The c that is proven by `following`, which is 1 + P `steps` away from the target."""
    size = xnp.maximum(steps, following).max()
    error = allowance(model.accuracy.expectation + 4, size.dtype) * size
    rise = (following - steps).max() + (error + flushed(model.accuracy, size))
    return xnp.where(rise < 1, up(divide(xnp.maximum(steps.max(), 1), 1 - rise)), np.inf)


def _settled(last: Array, bound: Array) -> Array:
    """The first finite bounds are far too large, and fall fast."""
    return (bound < np.inf) & (bound > 0.8 * last)


@jax.jit
def _steps_by_sweeps(model: Model, choice: Array, most: Array) -> tuple[Array, Array, Array]:
    """The states other than a much visited one, steps of the policy towards that, and their c."""
    expect, ones = model.follow(choice).expect, jnp.ones(model.n_states, model.dtype)
    backwards, least = jax.vjp(expect, ones)[1], most // 64

    def spread(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        visits = (loop[0] + 7 * backwards(loop[0])[0]) / 8
        top = visits.argmax().astype(jnp.int32)
        return visits, top, top != loop[1], loop[3] + 1

    start: Any = (ones, jnp.int32(-1), jnp.array(True), jnp.int32(0))
    target = lax.while_loop(lambda s: (s[2] & (s[3] < most)) | (s[3] < least), spread, start)[1]
    away = jnp.arange(model.n_states, dtype=jnp.int32) != target

    def sweep(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, _, last, count = loop
        following = jnp.where(away, 1 + expect(steps), 0)
        return following, last, _bound(model, steps, following), count + 1

    unknown = jnp.array(np.inf, model.dtype)
    first: Any = (0 * ones, unknown, unknown, jnp.int32(0))
    steps, _, bound, _ = lax.while_loop(lambda s: ~_settled(*s[1:3]) & (s[3] < most), sweep, first)
    return away, steps, bound


def _steps_by_solving(matrix: Any, dtype: Any) -> tuple[Array, Array, Array]:
    """The same from the policy's matrix, however slowly it mixes."""
    chain, n = MarkovChain(as_chain(matrix, False), dtype), matrix.shape[0]
    with contextlib.suppress(ModelError), np.errstate(all="ignore"):
        if len(chain.firsts) == 1:
            away, steps = chain.steps_to_anchors()
            steps = np.maximum(steps, 0).astype(dtype)
            return away, steps, np.maximum(steps.max(), 1)
    return np.ones(n, bool), np.zeros(n, dtype), np.asarray(np.inf, dtype)


class _Attempt(NamedTuple):
    steps: Array
    guess: Array
    """The c from which K is chosen."""
    bound: Array
    kept: Array
    proven: Array
    number: Array


@on_either_engine
def _survivors(
    equation: Gain, vector: Array, ends: tuple[Array, Array], start: Any, active: Array, most: Array
) -> Array:
    """Pair data: `active`, less the pairs outside K if that is proven. `ends` are about d's."""
    model, (away, steps, guess) = equation.model, start
    ratio: Any = 1.01
    if equation.pair_data is not None:
        ratio *= divide(xnp.where(active, equation.pair_data, 0).max(), equation.shortest)

    def attempt(last: _Attempt) -> _Attempt:
        cut = equation.threshold(*ends, 1.5 * ratio * last.guess, vector)

        def visit(block: Block, scores: Array, _: Array) -> tuple[Any, Array]:
            kept = block.pairs & ~(scores < cut)
            left = xnp.where(block.pairs & ~kept, scores, -np.inf)
            parts = (xnp.where(kept, scores, -np.inf), xnp.where(kept, block.expected[0], 0), left)
            return tuple(block.best(part)[0] for part in parts), kept

        (best, ahead, left), kept = equation.scan(visit, vector, last.steps, pairs=active)
        following = xnp.where(away, 1 + ahead, 0)
        bound = _bound(model, last.steps, following)
        lower, upper, _ = equation.enclose(best, vector)
        proven = left.max() < equation.threshold(lower, upper, ratio * bound, vector)
        proven &= xnp.isfinite(best).all() & xnp.isfinite(following).all()
        guess = xnp.where(_settled(last.bound, bound), xnp.maximum(last.guess, bound), last.guess)
        return _Attempt(following, guess, bound, kept, proven, last.number + 1)

    def unfinished(last: _Attempt) -> Array:
        return ~last.proven & (last.guess < np.inf) & (last.number < most)

    first = _Attempt(steps, guess, guess * np.inf, active, xnp.array(False), xnp.int32(0))
    last = while_loop(unfinished, attempt, first)
    return xnp.where(last.proven, last.kept, active)


def _mask(equation: Gain, solution: Solution, traced: bool) -> Array:
    """`active` after the test, in the caller's layout."""
    model, vector = equation.model, present(solution.bias)
    known, choice = solution._active, model.to_choice(solution.policy)
    active = admissible_slots(model) if known is None else model.to_pair_data(known)
    cheap, dear = map(np.int32, _TRACED_EFFORT if traced else _CONCRETE_EFFORT)
    if traced or (matrix := model.policy_matrix(np.asarray(choice))) is None:
        start = _steps_by_sweeps(model.bare(), choice, cheap)
    else:
        start = _steps_by_solving(matrix, model.dtype)
    with np.errstate(invalid="ignore"):
        lower, upper = solution.lower.max(), solution.upper.min()
        ends = (upper - solution.policy_loss, lower + solution.policy_loss)
    mask = _survivors(equation.bare(), vector, ends, start, active, dear)
    return model.from_pair_data(as_array(mask), False)


class _OnRequest:
    """Applies the test when `active` is first read, so that a solve does not wait for it."""

    def __init__(self, equation: Gain, solution: Solution) -> None:
        # The durations may be the caller's own array, which can change later.
        durations = jax.tree.map(np.array, equation.pair_data)
        self._problem = dataclasses.replace(equation, pair_data=durations), solution

    @functools.cached_property
    def _found(self) -> np.ndarray:
        with precision_scope():
            return np.asarray(_mask(*self._problem, False))

    def __call__(self) -> np.ndarray:
        return self._found.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (np.array, self._found)


def eliminated(equation: Gain, solution: Solution, run: Runner) -> Solution:
    """A solution of the plain equation, less the pairs that its relative values rule out."""
    model, known = equation.model, solution._active
    applies = model.stochastic and model.chooses and model.is_linear
    if not (applies and run.options.eliminate and model.partition is None):
        return solution
    if run.traced:
        # Nothing can be put off here, so only a call that asks for many digits pays for the test.
        asked = [x for x in (run.options.tol, run.options.rtol) if x is not None]
        if known is None or not (has_tracer(asked) or max(asked, default=1) < _TIGHT):
            return solution
    elif not solution.policy_loss < np.inf or (known is not None and known.sum() == model.n_states):
        return solution
    elif not (model.stores_transitions and model.work.sweep <= _AT_ONCE and platforms.on_cpu()):
        return dataclasses.replace(solution, _find_active=_OnRequest(equation, solution))
    return dataclasses.replace(solution, _active=_mask(equation, solution, run.traced))
