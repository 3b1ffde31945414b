"""Two ways to solve the nested optimality equations (Veinott 1969). Neither proves a bound.

    g           = max P g
    g + y_0     = max (r + P y_0)        over the actions that attain the line above
    y_k + y_k+1 = max P y_k+1            likewise

A policy that attains them down to y_(k+1) has the best g, y_0, ..., y_k, in that order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, namespace
from jaxmdp.backend.engine import repeat_while
from jaxmdp.criteria.average.bias import Expansion
from jaxmdp.criteria.solution import Status
from jaxmdp.errors import ModelError
from jaxmdp.graph.markov import Checked, MarkovChain, as_chain
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.base import Block, Model
from jaxmdp.solvers.policy_iteration import iterate_policies

_STEP = 0.5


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


def nested_terms(
    model: Model, policy: Array, order: int, tie: Callable[[float], Array], run: Any, limit: Array
) -> Expansion:
    """From a gain-optimal policy. `tie(p)` is the caller's, or else eps to the power p."""
    if not run.traced and (pairs := model.pairs()) is not None and pairs.valid:
        return _by_policy_iteration(
            pairs, np.asarray(policy), order, float(tie(2 / 3)), limit, run.options
        )
    start = model.to_choice(policy)
    choice, terms, sweeps, status = map(
        as_array, _by_sweeps(model.bare(), start, order, tie(1 / 3), limit)
    )
    choice = namespace(status, start).where(status == int(Status.CONVERGED), choice, start)
    return Expansion(model.to_policy(choice), terms, sweeps, status, checked=False)


def _by_policy_iteration(
    pairs: Pairs, policy: np.ndarray, order: int, tie: float, limit: Array | int, budget: Any
) -> Expansion:
    """Evaluate a policy's terms exactly, and improve it in their order until it stands."""
    states, leaks, dtype = pairs.states, bool(pairs.stops.any()), pairs.rewards.dtype
    rows, rewards = pairs.matrix(np.float64), np.asarray(pairs.rewards, float)
    rows.data /= np.repeat(np.where(pairs.stops, 1, rows.sum(1)), np.diff(rows.indptr))
    firsts = np.searchsorted(states, np.arange(len(policy)))
    first = np.flatnonzero(policy[states] == pairs.actions)
    rewards, seen = rewards - (0 if leaks else np.median(rewards[first])), [hash(first.tobytes())]

    def evaluate(chosen: np.ndarray) -> Checked | None:
        found = _terms(rows[chosen], rewards[chosen], leaks, order + 2, dtype)
        return found if np.isfinite(found.numbers).all() else None

    def improve(chosen: np.ndarray, terms: Checked) -> np.ndarray | None:
        tied, better = np.ones(len(states), bool), chosen.copy()
        scale = np.abs(rewards[chosen]).max()
        for level, term in enumerate(terms.numbers):
            scale = max(scale, np.abs(term).max())
            scores = np.where(tied, rows @ term + (rewards if level == 1 else 0), -np.inf)
            lead = scores - scores[chosen][states]
            best = np.maximum.reduceat(lead, firsts)
            winners = np.flatnonzero((lead == best[states]) & (lead > tie * scale))
            winners = winners[better[states[winners]] == chosen[states[winners]]][::-1]
            better[states[winners]] = winners
            tied &= np.abs(lead) <= tie * scale
        seen.append(hash(better.tobytes()))
        return None if seen[-1] in seen[:-1] else better

    chosen, found, steps, status = iterate_policies(first, evaluate, improve, limit, budget)
    if found is None:
        found = Checked(np.full((order + 3, len(policy)), np.nan), False)
    elif status == Status.CONVERGED and not (found.accurate and seen[-1] == seen[-2]):
        status = Status.STALLED if found.accurate else Status.PRECISION
    return Expansion(
        pairs.actions[chosen],
        found.numbers[1:-1],
        np.asarray(steps),
        np.asarray(status, np.int32),
        checked=True,
    )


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
        first: Any = (zero, zero, every, every, jnp.array(jnp.inf, rewards.dtype), sweeps)
        vector, gain, keeps, attains, _, count = repeat_while(unfinished, sweep, first)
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

        first: Any = (values + mean, jnp.array(jnp.inf, gain.dtype), sweeps)
        term, _, sweeps = repeat_while(unfinished, climb, first)
        scores = self.ahead(rewards, term)
        return term, self.plus(scores, -self.best(scores)[0]) >= -self.tie, sweeps


def _only(mask: Array, like: Array) -> Array:
    return jnp.where(mask, jnp.zeros_like(like), -jnp.inf)


@jax.jit(static_argnames="order")
def _by_sweeps(
    model: Model, choice: Array, order: int, tie: Array, limit: Array
) -> tuple[Array, ...]:
    """Solve line after line by value iteration: a choice, the terms, the sweeps and a status.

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
    start: tuple[Array, ...] = rewards, scale, jnp.int32(0)
    (*_, sweeps), (terms, choices) = lax.scan(line, start, tols)
    status = jnp.where(jnp.isfinite(terms).all(), int(Status.CONVERGED), int(Status.STALLED))
    status = jnp.where(sweeps < limit, status, int(Status.MAX_ITERATIONS))
    return choices[-1], terms[:-1], sweeps, status
