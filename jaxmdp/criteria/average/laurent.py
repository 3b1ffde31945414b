"""Two ways to solve the nested optimality equations (Veinott 1969). Neither proves a bound.

    g           = max P g
    g + y_0     = max (r + P y_0)        over the actions that attain the line above
    y_k + y_k+1 = max P y_k+1            likewise

A policy that attains them down to y_(k+1) has the best g, y_0, ..., y_k, in that order.
"""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.solution import Status
from jaxmdp.errors import ModelError
from jaxmdp.graph.markov import Checked, MarkovChain, as_chain
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.base import Block, Model

_STEP = 0.5


class Expansion(NamedTuple):
    """A policy in the caller's action numbers, with y_0 to y_order as the rows of `terms`."""

    policy: Array
    terms: Array
    sweeps: Array
    status: Array


def _terms(
    rows: sparse.csr_array, rewards: np.ndarray, leaks: bool, count: int, dtype: Any
) -> Checked:
    """The gain of one chain and its next `count` terms. They are NaN if it is beyond float64.

    The last term only breaks ties, so its accuracy does not count.
    """
    chain, right = MarkovChain(as_chain(rows, leaks), dtype), np.append(rewards, [0.0] * leaks)
    try:
        gain, found = chain.gain_and_bias(right)
        terms = [found]
        while len(terms) < count:
            terms.append(chain.gain_and_bias(-terms[-1].numbers)[1])
    except ModelError:
        return Checked(np.full((count + 1, len(rewards)), np.nan), False)
    numbers = np.array([gain, *(term.numbers for term in terms)])[:, : len(rewards)]
    return Checked(numbers, all(term.accurate for term in terms[:-1]))


def by_policy_iteration(
    pairs: Pairs, policy: np.ndarray, order: int, tie: float, limit: int, deadline: float | None
) -> Expansion:
    """Evaluate a policy's terms exactly, and improve it in their order until it stands."""
    states, leaks = pairs.states, bool(pairs.stops.any())
    rows, rewards = pairs.matrix(np.float64), np.asarray(pairs.rewards, float)
    rows.data /= np.repeat(np.where(pairs.stops, 1, rows.sum(1)), np.diff(rows.indptr))
    firsts = np.searchsorted(states, np.arange(len(policy)))
    chosen, seen = np.flatnonzero(policy[states] == pairs.actions), set()
    status, sweeps = Status.RUNNING, 0
    if not leaks:
        rewards = rewards - np.median(rewards[chosen])
    while True:
        terms, accurate = _terms(
            rows[chosen], rewards[chosen], leaks, order + 2, pairs.rewards.dtype
        )
        if not np.isfinite(terms).all():
            status = Status.PRECISION
        elif hash(chosen.tobytes()) in seen:
            status = Status.STALLED
        elif sweeps >= limit:
            status = Status.MAX_ITERATIONS
        elif sweeps and time.monotonic() > (deadline or np.inf):
            status = Status.TIME_LIMIT
        if status != Status.RUNNING:
            break
        seen.add(hash(chosen.tobytes()))
        tied, better = np.ones(len(states), bool), chosen.copy()
        scale, sweeps = np.abs(rewards[chosen]).max(), sweeps + 1
        for level, term in enumerate(terms):
            scale = max(scale, np.abs(term).max())
            scores = np.where(tied, rows @ term + (rewards if level == 1 else 0), -np.inf)
            lead = scores - scores[chosen][states]
            best = np.maximum.reduceat(lead, firsts)
            winners = np.flatnonzero((lead == best[states]) & (lead > tie * scale))
            winners = winners[better[states[winners]] == chosen[states[winners]]][::-1]
            better[states[winners]] = winners
            tied &= np.abs(lead) <= tie * scale
        if (better == chosen).all():
            status = Status.CONVERGED if accurate else Status.PRECISION
            break
        chosen = better
    return Expansion(pairs.actions[chosen], terms[1:-1], sweeps, np.int32(status))


class _Level:
    """One line of the equations, by sweeps. `rewards` is pair data, -inf where ruled out."""

    def __init__(self, model: Model, tol: Array, tie: Array, limit: Array) -> None:
        self.model, self.tol, self.tie, self.limit = model, tol, tie, limit

    def ahead(self, rewards: Array, vector: Array) -> Array:
        """Pair data: rewards + P v - v."""

        def visit(block: Block) -> tuple[None, Array]:
            return None, block.pairs + (block.expected[0] - block.spread(block.states))

        return self.model.sweep(visit, (vector,), vector, rewards)[1]

    def best(self, scores: Array) -> tuple[Array, Array]:
        return self.model.sweep(lambda block: (block.best(block.pairs), None), pairs=scores)[0]

    def plus(self, scores: Array, values: Array) -> Array:
        """Pair data plus state data."""

        def visit(block: Block) -> tuple[None, Array]:
            return None, block.pairs + block.spread(block.states)

        return self.model.sweep(visit, states=values, pairs=scores)[1]

    def _close(self, error: Array, vector: Array) -> Array:
        return ~(error > self.tol + 8 * jnp.finfo(vector.dtype).eps * jnp.abs(vector).max())

    def gain(self, rewards: Array, sweeps: Array) -> tuple[Array, ...]:
        """The gain, relative values, the pairs that keep the gain, and those that keep both."""
        allowed = jnp.where(rewards > -jnp.inf, 0, rewards)

        def sweep(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            vector, gain, _, _, _, count = loop
            vector += _STEP * gain
            scores = self.ahead(rewards, vector)
            gain = self.best(scores)[0]
            rise = self.ahead(allowed, gain)
            both = jnp.minimum(rise, self.plus(scores, -gain))
            error = jnp.maximum(self.best(rise)[0], -self.best(both)[0]).max()
            return vector, gain, rise >= -self.tie, both >= -self.tie, error, count + 1

        def unfinished(loop: tuple[Array, ...]) -> Array:
            return ~self._close(loop[4], loop[0]) & (loop[5] < self.limit)

        zero, every = jnp.zeros(self.model.n_states, rewards.dtype), rewards > -jnp.inf
        first = (zero, zero, every, every, jnp.array(jnp.inf, rewards.dtype), sweeps)
        vector, gain, keeps, attains, _, count = lax.while_loop(unfinished, sweep, first)
        drift = _STEP * (count - sweeps - 1).astype(gain.dtype) * gain
        return gain, vector - drift, keeps, attains, count

    def solve(self, rewards: Array, sweeps: Array) -> tuple[Array, Array, Array]:
        """The line's term, the pairs that attain it, and the sweeps so far.

        Relative values, less their best long-run mean, are the term where the best policy is
        recurrent and no more than it elsewhere. Value iteration then climbs the rest.
        """
        gain, values, keeps, attains, sweeps = self.gain(rewards, sweeps)
        mean, *_, sweeps = self.gain(self.plus(_only(attains, rewards), -values), sweeps)
        rewards = self.plus(jnp.where(keeps, rewards, -jnp.inf), -gain)

        def climb(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            change = self.best(self.ahead(rewards, loop[0]))[0]
            return loop[0] + _STEP * change, jnp.abs(change).max() / 10, loop[2] + 1

        def unfinished(loop: tuple[Array, ...]) -> Array:
            return ~self._close(loop[1], loop[0]) & (loop[2] < self.limit)

        first = (values + mean, jnp.array(jnp.inf, gain.dtype), sweeps)
        term, _, sweeps = lax.while_loop(unfinished, climb, first)
        scores = self.ahead(rewards, term)
        return term, self.plus(scores, -self.best(scores)[0]) >= -self.tie, sweeps


def _only(mask: Array, like: Array) -> Array:
    return jnp.where(mask, jnp.zeros_like(like), -jnp.inf)


@jax.jit(static_argnames="order")
def by_sweeps(model: Model, choice: Array, order: int, tie: Array, limit: Array) -> Expansion:
    """Solve line after line by value iteration. The result's policy is the model's choice.

    A line inherits the errors of those before it, so its tolerance is wider than theirs.
    """
    eps = float(jnp.finfo(model.dtype).eps)
    rewards = model.sweep(lambda block: (None, block.rewards))[1]
    # The scale is that of a policy with the best gain, so that no unused penalty enters it.
    paid = model.pick(rewards, choice)
    level = paid.max() if model.stochastic else 0
    rewards, scale = rewards - level, jnp.abs(jnp.append(paid - level, eps**0.5 * level)).max()

    def line(carry: tuple[Array, ...], tol: Array) -> tuple[tuple[Array, ...], Any]:
        rewards, scale, sweeps = carry
        level = _Level(model, tol * scale, jnp.maximum(tie, 10 * tol) * scale, limit)
        term, attains, sweeps = level.solve(rewards, sweeps)
        rewards = level.plus(_only(attains, rewards), -term)
        scale = jnp.maximum(scale, jnp.abs(term).max())
        return (rewards, scale, sweeps), (term, level.best(rewards)[1])

    tols = np.minimum(eps ** (0.83 - 0.128 * np.arange(order + 2.0)), 1e-3).astype(model.dtype)
    (*_, sweeps), (terms, choices) = lax.scan(line, (rewards, scale, jnp.int32(0)), tols)
    status = jnp.where(jnp.isfinite(terms).all(), int(Status.CONVERGED), int(Status.STALLED))
    status = jnp.where(sweeps < limit, status, int(Status.MAX_ITERATIONS))
    return Expansion(choices[-1], terms[:-1], sweeps, status)
