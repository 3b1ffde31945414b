"""One term of an approximating sequence, and what a Bellman backup in it proves about the limit.

If |r(n) - r| <= e_r and sum |P(n) - P| <= e_P for a pair, its Q in the limit problem is within

    e = e_r + discount e_P span(v) / 2

of the computed one (|v| takes the place of span(v) / 2 if rows can sum to less than one). So T v
of the limit lies between the best of Q - e over the pairs that are surely admissible, and the best
of Q + e over all that may be. The usual bounds are monotone in T v and carry over.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import allowance, divide, flushed, underflow, up
from jaxmdp.backend.signs import narrowed
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model


@dataclasses.dataclass(frozen=True)
class Term:
    """The current approximation of a problem, and how far it may be from the limit.

    Every field after `mdp` is one number or is shaped like the pair rewards. An error that is not
    stated is unknown, and then nothing is certified: write 0 for what is exact.

    Attributes:
        mdp: the current rewards and probabilities of every pair that the limit may have.
        reward_error: a bound on the error of a pair's expected reward.
        transition_error: a bound on the sum of the absolute errors of a pair's probabilities.
        admissible: the current guess at the pairs that the limit has.
        undecided: the pairs for which that guess may still be wrong. By default, all of them if
            `admissible` is given.
        durations: under `Average`, the current expected sojourn times.
        duration_error: a bound on their error.

    Raises:
        ModelError: if the model is robust or risk-sensitive.
    """

    mdp: Model
    reward_error: Any = np.inf
    transition_error: Any = np.inf
    _: dataclasses.KW_ONLY
    admissible: Any = None
    undecided: Any = None
    durations: Any = None
    duration_error: Any = np.inf

    def __post_init__(self) -> None:
        if isinstance(self.mdp, Model):
            self.mdp.require_linear("a converging sequence")


class Doubts(NamedTuple):
    """A term's errors and sets, as pair data."""

    reward: Array
    transition: Array
    duration: Array
    current: Array
    undecided: Array
    active: Array
    """Not yet eliminated."""


def per_pair(model: Model, values: Any, name: str) -> np.ndarray:
    """A number for each pair, in the caller's layout."""
    values = validation.numbers(values, name)
    if values.shape not in ((), model.pair_shape):
        raise ModelError(f"{name} has shape {values.shape}; expected () or {model.pair_shape}")
    return np.broadcast_to(values, model.pair_shape)


def read_doubts(term: Term, model: Model, active: np.ndarray) -> Doubts:
    """Check a term's errors and sets. Errors are rounded up into the model's precision."""

    def error(values: Any, name: str) -> Array:
        values = per_pair(model, values, name).astype(np.float64)
        validation.refuse(
            ~(values >= 0).ravel(),
            lambda pair: (
                f"{name}{[int(i) for i in np.unravel_index(pair, values.shape)]} is "
                f"{values.flat[pair]}; give a bound from 0 upwards, or inf if none is known"
            ),
        )
        with np.errstate(over="ignore"):
            values = up(narrowed(values, model.dtype))
        return model.to_pair_data(values)

    def mask(values: Any, name: str) -> Array:
        return np.asarray(model.to_pair_data(per_pair(model, values, name).astype(np.int32))) != 0

    guessed = term.admissible is not None
    return Doubts(
        error(term.reward_error, "reward_error"),
        np.minimum(error(term.transition_error, "transition_error"), 2),
        error(0 if term.durations is None else term.duration_error, "duration_error"),
        mask(term.admissible if guessed else True, "admissible"),
        mask(guessed if term.undecided is None else term.undecided, "undecided"),
        mask(active, "active"),
    )


class Scores(NamedTuple):
    """Pair data: the score in the current term, and an interval around that in the limit."""

    current: Array
    low: Array
    high: Array
    doubt: Array
    """The part of the interval's half-width that refinement can remove."""


class Finding(NamedTuple):
    """What one backup proves. The last three are pair data."""

    best: Array
    """Each state's best current score."""
    choice: Array
    """The policy whose value is at least `lower`."""
    lower: Array
    upper: Array
    floor: Array
    gaps: Array
    active: Array
    pressure: Array
    """About how much a pair's errors can widen the bounds. Zero if it cannot be the best."""


def _offered(block: Block, doubts: Doubts, possible: Array) -> Array:
    """The pairs that the term admits. Where all of those are eliminated, any that may exist."""
    admitted = doubts.current & (block.rewards > -jnp.inf)
    kept = admitted & doubts.active
    before, after = (block.total(pairs.astype(jnp.int32)) > 0 for pairs in (admitted, kept))
    return kept | (possible & block.spread(before & ~after))


def _rank(block: Block, scores: Scores, doubts: Doubts) -> tuple[Any, Any]:
    exists = doubts.active & (block.rewards > -jnp.inf)
    possible = exists & (doubts.current | doubts.undecided)
    sure = exists & doubts.current & ~doubts.undecided
    current = jnp.where(_offered(block, doubts, possible), scores.current, -jnp.inf)
    high = jnp.where(possible, scores.high, -jnp.inf)
    best, guess = block.best(current)
    low, choice = block.best(jnp.where(sure, scores.low, -jnp.inf))
    contends = possible & (high >= block.spread(low))
    doubt = jnp.where(contends, jnp.where(doubts.undecided, jnp.inf, scores.doubt), 0)
    by_state = (best, jnp.where(low > -jnp.inf, choice, guess), low, block.best(high)[0])
    return by_state, (block.spread(best) - current, high, doubt)


def _reach(model: Model, vector: Array) -> Array:
    """The most that an expectation of `vector` moves, per unit of transition error."""
    return 0.5 * (vector.max() - vector.min()) if model.stochastic else jnp.abs(vector).max()


@jax.jit
def examine_discounted(equation: Contraction, doubts: Doubts, vector: Array) -> Finding:
    """One backup of a discounted term. `equation` has its rates."""
    model, dtype = equation.model, vector.dtype
    margin, reach = 1 + allowance(model.accuracy.reward + 12, dtype), _reach(model, vector)
    weights = jnp.ones_like(vector) if equation.weights is None else equation.weights
    exact_rates = model.stochastic and equation.weights is None

    def visit(block: Block, future: Array) -> tuple[Any, Any]:
        own, factors = block.pairs[1], equation.factors(block)
        q, doubt = block.rewards + future, (own.reward + factors * own.transition * reach) * margin
        by_state, by_pair = _rank(block, Scores(q, q - doubt, q + doubt, doubt), own)
        moved = divide(factors * own.transition * weights.max(), block.spread(block.states[1]))
        drift = block.best(jnp.where(by_pair[1] > -jnp.inf, moved, 0))[0]
        return (*by_state, drift), by_pair

    (best, choice, low, high, drift), (gaps, scores, doubt) = equation.scan(
        visit, vector, weights, doubts
    )
    rates = equation.rates
    if not exact_rates:
        drift, slack = drift.max() * margin, allowance(3, dtype)
        least = jnp.maximum(rates.low * (1 - rates.error - slack) - drift, 0)
        rates = rates._replace(low=least, high=(rates.high + drift) * (1 + slack))
    limit, contracts = dataclasses.replace(equation, rates=rates), rates.gap > 0
    below, above = limit.enclose(vector, low, 1), limit.enclose(vector, high, 1)
    lower = jnp.where(contracts & jnp.isfinite(low).all(), below.lower, -jnp.inf)
    upper = jnp.where(contracts & jnp.isfinite(high).all(), above.upper, jnp.inf)
    # The usual threshold rests on a lower bound from `high`, and only the one from `low` is proven.
    threshold = above.threshold - (above.lower - lower) * margin
    threshold -= (margin - 1) * (jnp.abs(threshold) + jnp.abs(above.lower))
    threshold = jnp.where(jnp.isfinite(upper - lower), threshold, -jnp.inf)
    active = _survivors(model, scores, threshold)
    scale = weights.max() / weights.min() / jnp.where(contracts, rates.gap, underflow(dtype))
    floor = equation.enclose(vector, best, 1).floor.max()
    return Finding(best, choice, lower, upper, floor, gaps, active, 2 * doubt * scale)


@jax.jit
def examine_average(
    model: Model, durations: Array, doubts: Doubts, vector: Array, overlap: Array
) -> Finding:
    """One backup of an undiscounted term, with the scores (r + P h - h) / t.

    The least and the greatest best score enclose the gain (Odoni 1969). If any two rows of the
    limit share a mass of `overlap`, a pair whose score is further below the best than
    (1 / overlap - 1) times the bounds' width does not attain the optimality equation.
    """
    accuracy, dtype = model.accuracy, vector.dtype
    margin, reach, size = allowance(12, dtype), _reach(model, vector), jnp.abs(vector).max()

    def visit(block: Block) -> tuple[Any, Any]:
        times, own = block.pairs
        rewards = jnp.where(block.rewards > -jnp.inf, block.rewards, 0)
        gains = rewards + block.expected[0] - block.spread(block.states)
        rounding = allowance(accuracy.reward + 4, dtype) * jnp.abs(rewards) + accuracy.reward_error
        rounding += allowance(accuracy.expectation + 8, dtype) * size
        rounding += flushed(accuracy, size)
        stated = own.reward + own.transition * reach + divide(jnp.abs(gains) * own.duration, times)
        shortest = jnp.maximum(times * (1 - margin) - own.duration, 0)
        score = divide(gains, times)
        doubt = jnp.where(shortest > 0, divide(stated, shortest), jnp.inf)
        error = (doubt + divide(rounding, shortest) + margin * jnp.abs(score)) * (1 + margin)
        by_state, by_pair = _rank(block, Scores(score, score - error, score + error, doubt), own)
        chosen = by_pair[0] == 0
        floor = block.best(jnp.where(chosen, rounding / times + margin * jnp.abs(score), 0))[0]
        return (*by_state, floor), by_pair

    (best, choice, low, high, floor), (gaps, scores, doubt) = model.sweep(
        visit, (vector,), vector, (durations, doubts)
    )
    lower = jnp.full_like(low, jnp.where(jnp.isfinite(low).all(), low.min(), -jnp.inf))
    upper = jnp.full_like(low, jnp.where(jnp.isfinite(high).all(), high.max(), jnp.inf))
    threshold = low - (upper - lower) * (divide(1, overlap) - 1 + divide(margin, overlap))
    threshold -= margin * (jnp.abs(threshold) + jnp.abs(low))
    active = _survivors(model, scores, jnp.where(overlap > 0, threshold, -jnp.inf))
    return Finding(best, choice, lower, upper, 2 * floor.max(), gaps, active, 2 * doubt)


def _survivors(model: Model, scores: Array, threshold: Array) -> Array:
    return model.at_least(scores, jnp.fmax(threshold, jnp.finfo(scores.dtype).min))


def common_mass(model: Model, transition_error: float) -> float:
    """A lower bound on the mass that any two rows of the limit share. Zero if none is known."""
    if (pairs := model.pairs()) is None:
        return 0.0
    rows = pairs.matrix(np.float64)
    rows.sum_duplicates()
    rounding = float(allowance(float(model.accuracy.expectation) + pairs.n_states, model.dtype))
    return max(float(rows.min(0).sum()) - transition_error - 2 * rounding, 0.0)
