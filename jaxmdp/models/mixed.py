"""A model in which every state has one action: the mixture that a randomised policy plays.

Its row and reward are the means of the pairs' under the policy's probabilities, each divided by
their sum in the state. `accuracy` covers those means, so bounds hold for the exact mixture.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import (
    Array,
    as_array,
    gather,
    has_tracer,
    is_traced,
    namespace,
    pytree,
    static,
)
from jaxmdp.backend.host.ragged import starts_of
from jaxmdp.backend.rounding import (
    FUNCTION_ROUNDINGS,
    Accuracy,
    allowance,
    divide,
    log,
    underflow,
    up,
)
from jaxmdp.backend.tangents import frozen, jumps, with_tangent
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Chain, Model, Visitor, Work
from jaxmdp.models.policies import admissible_pairs
from jaxmdp.models.restricted import Restricted


@pytree
class Randomized:
    """A policy that draws its actions.

    Attributes:
        probabilities: shaped like the pair rewards, and summing to 1 in each state. Where a policy
            may depend on the step, there may be a leading axis of steps.

    Examples:
        >>> coin = jm.Randomized(np.full((3, 2), 0.5))
        >>> jm.evaluate(jm.problems.forest(), jm.FiniteHorizon(1), coin).value.round(2).tolist()[1:]
        [0.5, 3.0]
    """

    probabilities: Any


@pytree
class Mixed(Restricted, signs.Multiplies):
    """Solving this model evaluates a randomised policy. `choice` is its most probable action.

    `to_pair_data` reads the pairs of `choice`. Numbers that differ by action go through `mean`.

    Attributes:
        chances: pair data of `base`: the policy.
        factors: pair data of `base`: discounts that multiply the rows before they are mixed.
        keeps_signs: see `signed`.
    """

    chances: Array
    rewards: Array
    errors: Accuracy
    factors: Array | None
    keeps_signs: bool = static(False)

    @property
    def stochastic(self) -> bool:  # type: ignore[override]
        return self.base.stochastic and self.factors is None

    @property
    def accuracy(self) -> Accuracy:
        return self.errors

    @property
    def work(self) -> Work:
        return Work(self.base.work.sweep, self.base.work.sweep)

    @property
    def _shares(self) -> Array:
        """Pair data of `base`: the factor of each row in the mixture."""
        if self.factors is None:
            return self.chances
        xp = namespace(self.chances, self.factors)
        chances, factors = xp.asarray(self.chances), xp.asarray(self.factors)
        factors = xp.where(xp.isfinite(factors), factors, 0)
        return signs.keep_sign(chances * factors, (chances > 0) & (factors > 0))

    def mean(self, data: Array) -> Array:
        """`[S]`: the mean of pair data of `base` under the policy."""
        return _at_once(_mean, self.base.bare(), self.chances, data)

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        expected = tuple(self._expect(vector)[:, None] for vector in vectors)
        return visit(Block(jnp.asarray(self.rewards)[:, None], expected, states, pairs))

    def follow(self, choice: Array) -> Chain:
        return Chain(self.rewards, self._expect)

    def _expect(self, vector: Array) -> Array:
        def visit(block: Block) -> tuple[Array, None]:
            def mean(found: Array) -> Array:
                return block.total(block.pairs * found)

            (found,) = block.expected
            return signs.keeping_positive(mean, found) if self.keeps_signs else mean(found), None

        return self.base.sweep(visit, (vector,), pairs=self._shares)[0]

    def signed(self) -> "Mixed":
        return dataclasses.replace(self, base=signs.with_exact_signs(self.base), keeps_signs=True)

    def sample(self, key: Array, states: Array, choice: Array) -> tuple[Array, Array, Array]:
        raise ModelError("a mixture is not sampled; give simulate the model and the policy")

    def pairs(self) -> Pairs | None:
        """Traced probabilities are taken to be positive for every admissible pair."""
        pairs = self.base.pairs()
        if pairs is None:
            return None
        chances, shares = (
            gather(self.base.from_pair_data(as_array(data), 0).reshape(-1), pairs.sources)
            for data in (self.chances, self._shares)
        )
        valid = pairs.valid & namespace(self.rewards).isfinite(self.rewards).all()
        if has_tracer(chances):
            valid &= (chances > 0).all()
        else:
            used = np.asarray(chances > 0)
            pairs, shares = pairs.select(used), gather(shares, np.flatnonzero(used))
        n, widths = pairs.n_states, np.diff(pairs.starts)
        entries = gather(shares, np.repeat(np.arange(len(widths)), widths)) * pairs.probabilities
        firsts = starts_of(np.bincount(pairs.states, minlength=n))
        # Traced probabilities hide the most probable pair, and then any other stands for its state.
        named = np.minimum(firsts[:-1], len(widths) - 1)
        if not has_tracer(self.choice):
            own = np.asarray(self.to_policy(self.choice))[pairs.states] == pairs.actions
            named[pairs.states[own]] = np.flatnonzero(own)
        return Pairs(
            n_states=n,
            states=np.arange(n, dtype=np.int32),
            actions=pairs.actions[named],
            starts=pairs.starts[firsts],
            successors=pairs.successors,
            probabilities=signs.keep_sign(entries, np.ones((), bool)),
            rewards=as_array(self.rewards),
            stops=np.bincount(pairs.states[pairs.stops], minlength=n) > 0,
            sources=pairs.sources[named],
            valid=valid,
        )

    def policy_matrix(self, choice: np.ndarray) -> Any:
        n, table, shares = self.n_states, self.base.table, np.asarray(self._shares, np.float64)
        if table is not None:
            slots = np.flatnonzero(shares)
            states = row_states(table)[slots // shares.shape[1]]
            mixing = (shares.ravel()[slots], (states, np.arange(len(slots))))
            parts = [(mixing, table.rows.matrix(np.asarray(table.rows_at(slots)), n))]
        elif self.base.partition is None:
            own, parts = (np.arange(n), np.arange(n)), []
            for action in np.flatnonzero(shares.any(0)):
                if (rows := self.base.policy_matrix(np.full(n, action, np.int32))) is None:
                    return None
                parts.append(((shares[:, action], own), rows))
        else:
            return None
        return sum(
            _mixed_rows(sparse.csr_array(by, (n, rows.shape[0])), rows) for by, rows in parts
        )


def _mixed_rows(mixing: sparse.csr_array, rows: Any) -> sparse.csr_array:
    """The product in float64, in which no transition that can happen has underflowed to zero."""
    rows = sparse.csr_array(rows, dtype=np.float64)
    product, tiny = mixing @ rows, np.finfo(np.float64).tiny
    least = [float(part.data.min(where=part.data > 0, initial=1)) for part in (mixing, rows)]
    if least[0] * least[1] >= tiny:
        return product
    return product.maximum(tiny * ((mixing > 0) @ (rows > 0)))


def _at_once(function: Callable[..., Any], model: Model, *arguments: Any) -> Any:
    """Concrete numbers give NumPy arrays even inside `jit`, for the graph analysis to read."""
    if has_tracer(model, arguments) or model.partition is not None:
        return function(model, *arguments)
    with jax.core.eval_context():
        return jax.device_get(function(model, *arguments))


def row_states(model: Model) -> Array:
    """The state to which each row of a model's pair data belongs, unless the model is sharded."""
    own = np.arange(model.n_states, dtype=np.int32)
    owners = None if model.table is None else model.table.owners
    return own if owners is None else namespace(owners).concatenate([own, as_array(owners)])


def checked_chances(model: Model, probabilities: Any, where: str = "") -> tuple[Array, Array]:
    """A randomised policy as normalised pair data, and whether it is one. `where` opens errors."""
    model.require_linear("a randomised policy")
    given = validation.numbers(probabilities, "the policy")
    if given.shape != model.pair_shape:
        raise ModelError(
            f"the policy's probabilities have shape {given.shape}; expected {model.pair_shape}, "
            "like the pair rewards"
        )
    concrete = not is_traced(model, given)
    if concrete:
        flat, barred = given.reshape(-1), ~np.asarray(admissible_pairs(model)).reshape(-1)
        validation.refuse(
            ~((flat >= 0) & (flat < np.inf)) | (barred & (flat > 0)),
            lambda pair: (
                f"{where}{pair_place(model, pair)}: the policy's probability is {flat[pair]}; "
                + (
                    "the action is not admissible, so it must be 0"
                    if barred[pair]
                    else "it must be between 0 and 1"
                )
            ),
        )
    data = model.to_pair_data(signs.lifted(signs.narrowed(given, model.dtype)))
    chances, sums, fine = _at_once(_normalised, model.bare(), data)
    if concrete:
        validation.refuse(
            ~np.asarray(fine),
            lambda state: (
                f"{where}state {state}: the policy's probabilities sum to "
                f"{float(sums[state]):.9g}, not 1; divide them by their sum"
            ),
        )
    return chances, fine.all()


def checked_rows(model: Model, probabilities: Array) -> tuple[Array, Array]:
    """`checked_chances` with a leading axis of steps, which is of length 1 if there was none."""
    if probabilities.shape == model.pair_shape:
        chances, known = checked_chances(model, probabilities)
        return chances[None], known
    if is_traced(model, probabilities) or not len(probabilities):
        chances, known = jax.vmap(lambda row: checked_chances(model, row))(probabilities)
        return chances, as_array(known.all())
    rows = [checked_chances(model, row, f"step {i}, ")[0] for i, row in enumerate(probabilities)]
    return np.stack(rows), np.ones((), bool)


def pair_place(model: Model, pair: int) -> str:
    """Name the pair at a flat position in the caller's layout, for a message."""
    if len(model.pair_shape) == 2:
        return "state {}, action {}".format(*divmod(pair, model.pair_shape[1]))
    pattern = model.table.layout.pattern
    found = np.flatnonzero(pattern.sources == pair)
    return pattern.place(found[0]) if len(found) else f"pair {pair}"


@jax.jit
def _normalised(model: Model, data: Array) -> tuple[Array, Array, Array]:
    def visit(block: Block) -> tuple[Any, Array]:
        allowed = block.rewards != -jnp.inf
        wrong = ~((block.pairs >= 0) & (block.pairs < jnp.inf)) | (~allowed & (block.pairs > 0))
        given = jnp.where(allowed & ~wrong, block.pairs, 0)
        sums = block.total(given)
        fine = jnp.abs(sums - 1) <= validation.ROW_SUM_TOLERANCE
        fine &= block.total(wrong.astype(jnp.int32)) == 0
        chances = divide(given, block.spread(jnp.where(sums > 0, sums, 1)))
        return (sums, fine), signs.keep_sign(chances, given > 0)

    (sums, fine), chances = model.sweep(visit, pairs=data)
    return chances, sums, fine


@jax.jit
def _mean(model: Model, chances: Array, data: Array) -> Array:
    def visit(block: Block) -> tuple[Array, None]:
        own, values = block.pairs
        return block.total(own * jnp.where((own > 0) | jnp.isfinite(values), values, 0)), None

    return model.sweep(visit, pairs=(chances, data))[0]


def mix(
    model: Model, chances: Array, factors: Array | None = None, temperature: Array | None = None
) -> Mixed:
    """The model under checked `chances`. At a `temperature` the policy earns its entropy too."""
    choice, rewards, errors = _at_once(_summary, model.bare(), chances, factors, temperature)
    return Mixed(model, choice, chances, rewards, errors, factors)


@jax.jit
def _summary(
    model: Model, chances: Array, factors: Array | None, temperature: Array | None
) -> tuple[Array, Array, Accuracy]:
    """The most probable choice, the mean rewards, and the accuracy of the mixture.

    With n actions in play, a probability is rounded n + 2 times, and a mean n times more. Those
    errors are relative to the terms, whose sizes add up to the mean's and twice what cancels.
    """
    dtype, own = model.dtype, model.accuracy
    tiny = float(np.finfo(dtype).tiny)

    def visit(block: Block) -> tuple[Any, None]:
        chance, factor = block.pairs
        allowed, used = block.rewards != -jnp.inf, chance > 0
        rewards = jnp.where(allowed, signs.lifted(block.rewards), 0)
        if factor is not None:
            rewards = jnp.where(used & ~((factor >= 0) & (factor < jnp.inf)), jnp.nan, rewards)
        terms = chance * rewards
        gains, losses = (block.total(jnp.maximum(sign * terms, 0)) for sign in (1, -1))
        wins, loses = (
            block.total((used & (sign * rewards > 0)).astype(dtype)) > 0 for sign in (1, -1)
        )
        means = block.total(terms)
        if temperature is not None:
            entropy = -block.total(chance * log(jnp.where(used, chance, 1)))
            means, gains = means + temperature * entropy, gains + temperature * entropy
        # A probability near underflow has no relative accuracy.
        faint = block.total(jnp.where(used & (chance <= 4 * tiny), 4 * tiny * jnp.abs(rewards), 0))
        unused = block.total(jnp.where(allowed & ~used, chance, 0))
        choice = block.best(jnp.where(allowed, chance, -1))[1]
        sizes = (block.total(used.astype(dtype)), jnp.minimum(gains, losses), faint, wins & loses)
        return (choice, signs.keep_sign(means, wins, loses), unused, frozen(sizes)), None

    choice, rewards, unused, sizes = model.sweep(visit, pairs=(chances, factors))[0]
    count, cancelled, faint, both_signs = (part.max() for part in sizes)
    # The count serves for a mean duration too, whose error is relative to the same quotient.
    roundings = own.reward + 4 * count + 10
    if temperature is not None:
        roundings += FUNCTION_ROUNDINGS + 2
        # The entropy is infinitely steep at a probability of zero.
        rewards = with_tangent(rewards, rewards + jumps(unused))
    share = allowance(roundings, dtype)
    error = own.reward_error + 2 * share * cancelled + jnp.where(faint > underflow(dtype), faint, 0)
    error += jnp.where(both_signs, (count + 1) * underflow(dtype), 0)
    if temperature is not None:
        error += temperature * share
    # As flat lists the mixture is one long row, whose terms are summed in any order.
    expectation = count * (own.expectation + 2) + 8
    return choice, rewards, frozen(Accuracy(expectation, roundings, up(error * (1 + share), 6)))
