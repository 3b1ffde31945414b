"""A policy's matrix as the model's own products, which JAX can compile and differentiate."""

from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, namespace, pytree, static
from jaxmdp.backend.rounding import allowance, flushed, underflow, up
from jaxmdp.backend.tangents import Operator, frozen
from jaxmdp.criteria.backups import indicator, only_choice, without_subnormals
from jaxmdp.criteria.scaling import Shape
from jaxmdp.derivatives.linear import solve_from
from jaxmdp.graph.classes import distances, may_stop, recurrent_classes
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Mixed
from jaxmdp.models.restricted import Restricted

_DENSE_SPEED = 16
"""`Model.work` counts the entries of a dense step as this many times fewer."""


@pytree
class Products:
    """A `Flow` for a bare model with one action a state.

    Attributes:
        terms: how many terms an entry of the transposed product may add up.
        stops: the states that may stop, if they are known exactly.
    """

    model: Model
    discount: Array
    terms: Array
    exact: Array
    stops: Array | None
    contracts: bool = static(False)
    """Whether there is one discount, below one, on rows that sum to one."""

    @classmethod
    def of(cls, model: Model, discount: Array, graph: bool = False) -> "Products":
        """Prepare a model that `following` gave. With `graph`, classes will be asked for."""
        exact, stops = _pattern(model) if graph else (np.zeros((), bool), None)
        stored = model.stores_transitions or getattr(_base(model), "tabulated", False)
        bare = without_subnormals(model.bare()) if graph else model.bare()
        if stored:
            terms = _paths(frozen(bare))
        else:
            width = model.n_states * as_array(model.accuracy.expectation)
            terms = namespace(width).maximum(width, float(_DENSE_SPEED * model.work.policy))
        contracts = model.stochastic and not graph and not np.ndim(discount)
        return cls(bare, as_array(discount, model.dtype), frozen(terms), exact, stops, contracts)

    @property
    def xp(self) -> ModuleType:
        return jnp

    @property
    def dtype(self) -> np.dtype:
        return self.model.dtype

    @property
    def stochastic(self) -> bool:
        return self.model.stochastic

    def frozen(self) -> "Products":
        return frozen(self)

    def _operators(self) -> tuple[Operator, Operator]:
        """The products with M and with its transpose. The policy's rows are selected once."""
        chain, zero = self.model.follow(only_choice(self.model)), self._zeros()
        # A model's product may use operations that have a derivative but no transpose.
        expect = jax.linearize(lambda vector: self.discount * chain.expect(vector), zero)[1]
        transposed = jax.linear_transpose(expect, zero)
        return expect, lambda vector: transposed(vector)[0]

    def _zeros(self) -> Array:
        return jnp.zeros(self.model.n_states, self.dtype)

    def expect_above(self, vector: Array) -> Array:
        accuracy = self.model.accuracy
        lost = flushed(accuracy, vector.max()) * (1 + self.discount)
        error = allowance(accuracy.expectation + 4, self.dtype)
        return up(self._operators()[0](vector) * (1 + 2 * error) + lost)

    def push(self, vector: Array) -> Array:
        return self._operators()[1](vector)

    def push_error(self, vector: Array, pushed: Array) -> Array:
        roundings = self.terms + self.model.accuracy.expectation + 4
        lost = roundings * underflow(self.dtype) * (1 + vector.max()) * (1 + self.discount.max())
        share = allowance(roundings, self.dtype)
        return up(share * (1 + 2 * share) * pushed + lost, 6)

    def solve(self, kept: Array, right: Array, transposed: bool) -> Array:
        expect, push = self._operators()
        shape = Shape(band=self.model.bandwidth)
        if self.contracts:
            shape = shape._replace(amplification=1 / (1 - frozen(self.discount)))

        def operator(vector: Array) -> Array:
            return vector - (push(kept * vector) if transposed else kept * expect(vector))

        solve, dual = (
            partial(solve_from, self._zeros(), shape=shape, dual=dual)
            for dual in (transposed, not transposed)
        )
        return lax.custom_linear_solve(operator, jnp.asarray(right), solve, dual)

    def _links(self, ended: Array) -> Operator:
        """A linear map with the pattern of M, less the rows that have `ended`."""
        expect, size = self._operators()[0], indicator(np.ones((), bool), self.dtype) ** 0.5
        return lambda vector: jnp.where(ended, 0, size * expect(size * vector))

    def classes(self, ended: Array) -> Array:
        links, n, stops = self._links(ended), len(ended), self.stops
        if stops is None and not self.stochastic:
            stops = may_stop(self._operators()[0], n, self.model.accuracy, self.dtype)
        over = jnp.asarray(ended if stops is None else ended | stops)
        return recurrent_classes(links, distances(links, over, self.dtype) < 0, self.dtype)

    def reached(self, seeds: Array, ended: Array) -> Array:
        onward = jax.linear_transpose(self._links(ended), self._zeros())
        return distances(lambda vector: onward(vector)[0], seeds, self.dtype) >= 0

    def relevant(self, seeds: Array, ended: Array) -> Array:
        return jnp.ones(len(seeds), bool)

    def leaving(self, classes: Array) -> Array:
        """States of different classes differ in some bit of their class's number."""
        expect, bits = self._operators()[0], len(classes).bit_length()

        def add(flow: Array, turn: Array) -> tuple[Array, None]:
            own = (classes >= 0) & ((classes >> (turn // 2)) & 1 == turn % 2)
            return flow + jnp.where(own, expect((~own).astype(self.dtype)), 0), None

        flow = lax.scan(add, self._zeros(), jnp.arange(2 * bits, dtype=np.int32))[0]
        return flow - frozen(flow)


def _base(model: Model) -> Model:
    return model.base if isinstance(model, Restricted) else model


def _pattern(model: Model) -> tuple[Array, Array | None]:
    """Whether the stored numbers show every transition, and the states that may stop."""
    base = _base(model)
    if (pairs := base.pairs()) is None:
        return np.zeros((), bool), None
    shown = without_subnormals(frozen(pairs.probabilities)) > 0
    exact = as_array(shown.all() & pairs.valid)
    if base.stochastic:
        return exact, None
    stops = pairs.placed(pairs.stops.astype(base.dtype), base.pair_shape)
    if isinstance(model, Mixed):
        return exact, frozen(model.mean(base.to_pair_data(stops))) > 0
    return exact, model.to_pair_data(stops)[:, 0] > 0


@jax.jit
def _paths(model: Model) -> Array:
    """How many stored paths lead to each state, which bounds the additions that round."""

    def mark(leaf: Array) -> Array:
        return (leaf != 0).astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    chain = jax.tree.map(mark, without_subnormals(model)).follow(only_choice(model))
    ones = jnp.ones(model.n_states, model.dtype)
    return jax.vjp(chain.expect, ones)[1](ones)[0] + 1
