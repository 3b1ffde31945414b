"""The equation v = max(r + discount P v) when it contracts, and its bounds.

Let mu be positive weights, and let the rates rho = discount (P mu) / mu of all pairs lie in
[rho_lo, rho_hi] with rho_hi < 1. For any v let m and M be the least and greatest of
(T v - v) / mu, let f be greedy, and write phi(rho) = rho / (1 - rho). Then

    T v + min(phi(rho_lo) m, phi(rho_hi) m) mu  <=  v_f  <=  v*
                                                <=  T v + max(phi(rho_lo) M, phi(rho_hi) M) mu

(van Nunen and Wessels 1977, corrected for m < 0). With one discount and mu = 1 these are the
bounds of MacQueen (1966) and Porteus (1971). The upper bound's last term also bounds Q* - Q for
every pair, so a pair whose Q is further below T v than the bounds are apart is not optimal.
docs/proofs/certificate.md derives the allowance for rounding.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import (
    Array,
    as_array,
    flat_gather,
    gather,
    namespace,
    pytree,
    static,
)
from jaxmdp.backend.engine import xnp
from jaxmdp.backend.rounding import allowance, divide, flushed, underflow
from jaxmdp.criteria.base import Certificate, Equation, PolicyEquation, PolicyMatrix
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.models.base import Block, Model, Visitor


class Rates(NamedTuple):
    """The least and greatest computed rate, and a bound on their relative error."""

    low: Array
    high: Array
    error: Array

    @property
    def gap(self) -> Array:
        """A lower bound on 1 - rho_hi. The equation is proven to contract if it is positive."""
        return (1 - self.high) - self.error * self.high

    def multipliers(self) -> tuple[Array, Array]:
        """phi(rho_lo) and phi(rho_hi), widened by the error."""
        low = divide(self.low * (1 - self.error), (1 - self.low) + self.error * self.low)
        return low, divide(self.high * (1 + self.error), self.gap)


class Enclosure(NamedTuple):
    """Bounds from one sweep, and the least Q that an optimal pair can have."""

    lower: Array
    upper: Array
    floor: Array
    threshold: Array


@pytree
class Contraction(Equation):
    """A discounted equation.

    The discount is `pair_data` if that is set, and otherwise the scalar or state data `discount`.
    """

    model: Model
    discount: Array
    pair_data: Array | None = None
    weights: Array | None = None
    rates: Rates = None  # type: ignore[assignment]
    uniform: bool = static(False)
    """Whether all rates are equal, so that adding a constant to v changes no bound."""
    is_discounted = True

    @property
    def _stepping(self) -> Model:
        """The model, which is told the discounts in case its backup is not linear."""
        return self.model.discounted(self.discount, self.pair_data)

    def factors(self, block: Block) -> Array:
        """The discounts of a block that `scan` visits."""
        if self.pair_data is not None:
            return block.pairs[0]
        return block.spread(block.states[0]) if np.ndim(self.discount) else self.discount

    def over_blocks(
        self, visit: Visitor, vectors: Sequence[Array], states: Any = None, pairs: Any = None
    ) -> Any:
        """`Model.sweep`. Each block's data is a pair: the discounts, and then what is given."""
        data = (self._per_state, states), (self.pair_data, pairs)
        return self._stepping.sweep(visit, vectors, *data)

    def scan(self, visit: Any, vector: Array | None, states: Any = None, pairs: Any = None) -> Any:
        """Visit each block with the discounted expectations of one vector, or of zero."""

        def discounted(block: Block) -> Any:
            return visit(block, sum(self.factors(block) * part for part in block.expected))

        return self.over_blocks(discounted, () if vector is None else (vector,), states, pairs)

    def backup(
        self, vector: Array | None, active: Array | None, keep_q: bool
    ) -> tuple[Any, Array | None]:
        """T v with a greedy choice, and the pair data Q, which is -inf where inactive.

        Q may be None unless `keep_q`. A `vector` of None is zero.
        """

        def scores(block: Block) -> Array:
            future = self.factors(block) * block.expected[0] if block.expected else 0
            allowed = block.rewards > -np.inf if active is None else block.pairs[1]
            return xnp.where(allowed, block.rewards + future, -np.inf)

        vectors, per_state = () if vector is None else (vector,), self._per_state
        return self._stepping.maximise(
            scores, vectors, (per_state, None), (self.pair_data, active), keep_q
        )

    @property
    def _per_state(self) -> Array | None:
        return self.discount if np.ndim(self.discount) else None

    def state_rates(self) -> tuple[Array, Array]:
        """The least and the greatest rate among each state's pairs; NaN if one is invalid."""
        weights = self.weights
        if weights is None:
            weights = xnp.ones(self.model.n_states, self.model.dtype)
        exact = self.weights is None and self.model.stochastic

        def visit(block: Block, future: Array) -> tuple[Any, None]:
            factors, admissible = self.factors(block), block.rewards > -np.inf
            rates = factors if exact else divide(future, block.spread(block.states[1]))
            wrong = admissible & ~((factors >= 0) & (rates >= 0) & (rates < np.inf))
            faulty = block.total(wrong.astype(weights.dtype)) > 0
            low = -block.best(xnp.where(admissible, -rates, -np.inf))[0]
            high = block.best(xnp.where(admissible, rates, -np.inf))[0]
            return (low, xnp.where(faulty, np.nan, high)), None

        return self.scan(visit, weights, weights)[0]

    def weighed(self, values: Array) -> Array:
        """State data divided by the weights."""
        return values if self.weights is None else divide(values, self.weights)

    def enclose(self, vector: Array, updated: Array, roundings: Array | int = 0) -> Enclosure:
        """The bounds from v and the computed T v, which took so many `roundings` beyond a sweep."""
        dtype, accuracy = vector.dtype, self.model.accuracy
        weights = 1.0 if self.weights is None else self.weights
        largest = xnp.abs(vector).max()
        norm = largest if self.weights is None else xnp.abs(self.weighed(vector)).max()
        own = allowance(accuracy.reward + 1 + roundings, dtype)
        inherited = allowance(accuracy.expectation + accuracy.reward + 3 + roundings, dtype)
        shared = inherited * self.rates.high * (1 + self.rates.error) * norm * weights
        error = own * xnp.abs(updated) + (
            shared + (accuracy.reward_error + flushed(accuracy, largest))
        )

        if self.model.shortfall:
            error += self.model.shortfall * error.max()

        residual = updated - vector
        margin = error + allowance(3, dtype) * xnp.abs(residual)
        least, most = self.weighed(residual - margin).min(), self.weighed(residual + margin).max()
        slow, fast = self.rates.multipliers()
        fall, rise = xnp.minimum(slow * least, fast * least), xnp.maximum(slow * most, fast * most)
        reach = xnp.maximum(xnp.abs(fall), xnp.abs(rise)) * weights
        slack = error + allowance(2, dtype) * xnp.abs(updated) + allowance(15, dtype) * reach
        below, above = fall * weights - slack, rise * weights + slack

        floor = 2 * (slack + fast * self.weighed(margin).max() * weights)
        if self.uniform:
            floor += (fast - slow) * xnp.abs(most)
        else:
            # A vector far larger than its own bounds rounds more than the fixed point will.
            size = xnp.maximum(xnp.abs(updated + below), xnp.abs(updated + above)).max()
            floor *= xnp.where(4 * size < largest, size / largest, 1)
        # An optimal pair has Q + error(Q) + rise mu >= lower, and error(Q) grows with |Q|.
        apart = (above - below) * (1 + 4 * own)
        return Enclosure(updated + below, updated + above, floor, updated - apart)

    def examine(self, vector: Array, active: Array | None) -> Certificate:
        backup = functools.partial(self.backup, active=active, keep_q=active is not None)
        (updated, choice), q = self.model.unless_zero(backup, vector)
        lower, upper, floor, threshold = self.enclose(vector, updated)
        if active is not None:
            least = np.finfo(vector.dtype).min
            active = self.model.at_least(q, xnp.where(threshold > -np.inf, threshold, least))
        return Certificate(updated, choice, lower, upper, floor, active, scores=q)

    def policy_discount(self, choice: Array) -> Array:
        """The discount under a policy: a scalar, or state data."""
        return self.discount if self.pair_data is None else self.model.pick(self.pair_data, choice)

    def discount_at(self, states: Array, slots: Array) -> Array:
        """The discount of the pairs at these flat positions in pair data, or the one scalar."""
        if self.pair_data is not None:
            return flat_gather(self.pair_data, slots)
        return gather(self.discount, states) if np.ndim(self.discount) else as_array(self.discount)

    def follow(self, choice: Array) -> PolicyEquation:
        chain, discount = self._stepping.follow(choice), self.policy_discount(choice)
        policy = PolicyEquation(chain.rewards, lambda vector: discount * chain.expect(vector))
        if self.uniform:
            return policy._replace(project=lambda residual: residual - residual.mean())
        weights = xnp.ones_like(chain.rewards) if self.weights is None else self.weights
        return policy._replace(direction=weights)

    @property
    def constant_discount(self) -> Array | None:
        one = self.model.stochastic and self.pair_data is None and not np.ndim(self.discount)
        return self.discount if one else None

    def policy_system(self, choice: np.ndarray) -> PolicyMatrix | None:
        matrix = self._stepping.policy_matrix(choice)
        if matrix is None:
            return None
        discount = np.broadcast_to(np.asarray(self.policy_discount(choice), float), choice.shape)
        if sparse.issparse(matrix):
            matrix.data = matrix.data * np.repeat(discount, np.diff(matrix.indptr))
        else:
            matrix = matrix * discount[:, None]
        return PolicyMatrix(matrix, centred=self.uniform)

    def normalise(self, vector: Array) -> Array:
        return vector - (vector.max() + vector.min()) / 2 if self.uniform else vector

    def readings(self, vector: Array) -> dict[str, Array]:
        """Further fields of the solution that follow from its value, up to a constant."""
        return {}

    def resolves_policy(self, vector: Array) -> Array | bool:
        """Whether the policy at `vector` is known well enough to be differentiated."""
        return True

    def valid(self) -> Array:
        return self.model.valid() & (self.rates.low >= 0) & (self.rates.gap > 0)


@on_either_engine
def _state_rates(equation: Contraction) -> tuple[Array, Array]:
    return equation.state_rates()


def with_rates(equation: Contraction) -> tuple[Contraction, Array]:
    """The equation with its rates measured, and the greatest rate of each state.

    A weight that is not positive and finite, or a discount that is negative or not finite, makes
    the rates NaN.
    """
    model, weights = equation.model, equation.weights
    exact = weights is None and model.stochastic
    if exact and equation.pair_data is None:
        low = high = as_array(equation.discount)
    else:
        low, high = map(as_array, _state_rates(equation.bare()))
    xp = namespace(low, high, weights)
    sound = ~xp.isnan(high).any()
    if weights is not None:
        sound &= ((weights >= underflow(model.dtype) ** 0.25) & (weights < np.inf)).all()
    # Two roundings are allowed for the discount itself, so the bounds hold for 0.99 as written.
    error = allowance(1 if exact else as_array(model.accuracy.expectation) + 4, model.dtype)
    rates = Rates(low.min(), xp.where(sound, high.max(), np.nan), error)
    rates = Rates(*(as_array(part, model.dtype) for part in rates))
    uniform = exact and equation.pair_data is None and not np.ndim(equation.discount)
    parts = (model, equation.discount, equation.pair_data, weights, rates, uniform)
    return Contraction(*parts), high
