"""A table whose backup is nature's choice, as a model for the ordinary criteria."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend import kernels
from jaxmdp.backend.arrays import Array, as_array, flat_gather, namespace, pytree, stored, take
from jaxmdp.backend.engine import xnp
from jaxmdp.backend.precision import in_current_precision
from jaxmdp.backend.rounding import Accuracy, allowance, up
from jaxmdp.models.base import NO_DESCRIPTION, Block, Chain, Description, Model, Visitor, Work
from jaxmdp.models.robust.nature import WIDEST_COMPARED, added, total
from jaxmdp.models.robust.rows import Bundle
from jaxmdp.models.table.model import Table

_CELL_COST = 3
"""A cell of nature's choice, in transitions of an ordinary backup."""


class Merging(NamedTuple):
    """For each successor in the rows: its state in the model, or -1 and a value that it holds."""

    states: Array
    held: Array


@pytree
class Contested(Model):
    """The arithmetic of a robust model.

    Attributes:
        nominal: the table that gives the layout. A bare model has none.
        slot_rewards: pair data, maximised, with F of any rewards by successor.
        pair_rewards: the same without those.
        row_of: pair data: the row of each slot, counted through the bundles. One past the last
            stands for a pair that ends the process.
        errors: the accuracy of `pair_rewards`, and the roundings of a backup.
        largest: the greatest size of a reward by successor.
        discount: a scalar or pair data, by which the expectations will be multiplied.
        anchor: the vector at which `follow` is linearised.
    """

    nominal: Table
    bundles: tuple[Bundle, ...]
    slot_rewards: Array
    pair_rewards: Array
    row_of: Array
    owners: Array | None
    errors: Accuracy
    largest: Array
    merging: Merging | None = None
    discount: Array | None = None
    anchor: Array | None = None

    @property
    def sense(self) -> str:  # type: ignore[override]
        return "max" if self.nominal is None else self.nominal.sense

    @property
    def stochastic(self) -> bool:  # type: ignore[override]
        return self.merging is None

    @property
    def fits_float32(self) -> bool:  # type: ignore[override]
        return self.nominal is None or self.nominal.fits_float32

    @property
    def description(self) -> Description:  # type: ignore[override]
        return NO_DESCRIPTION if self.nominal is None else self.nominal.description

    @property
    def n_states(self) -> int:
        return self.slot_rewards.shape[-2] - (0 if self.owners is None else self.owners.shape[-1])

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.nominal.pair_shape

    @property
    def transition_shape(self) -> tuple[int, ...]:
        return self.nominal.transition_shape

    @property
    def dtype(self) -> np.dtype:
        return self.slot_rewards.dtype

    @property
    def accuracy(self) -> Accuracy:
        count, reward, error = map(as_array, self.errors)
        inside = allowance(count, self.dtype) * as_array(self.largest)
        return Accuracy(count, reward, up(error + inside))

    @property
    def work(self) -> Work:
        cells = sum(bundle.successors.size for bundle in self.bundles)
        share = self.n_states / self.bundles[0].slots.size if len(self.bundles) == 1 else 1
        return Work(_CELL_COST * cells + self.slot_rewards.size, int(share * cells) + self.n_states)

    def at(self, vector: Array) -> "Contested":
        return dataclasses.replace(self, anchor=vector)

    def discounted(self, discount: Array, by_pair: Array | None = None) -> "Contested":
        if by_pair is None and np.ndim(discount):
            column = kernels.spread(discount, self.owners)
            by_pair = namespace(column).broadcast_to(column, self.slot_rewards.shape)
        return dataclasses.replace(self, discount=discount if by_pair is None else by_pair)

    def without_rewards(self) -> "Contested":
        plain = (dataclasses.replace(b, rewards=None, immediate=None) for b in self.bundles)
        changes = {"slot_rewards": self.pair_rewards, "largest": np.zeros((), self.dtype)}
        return dataclasses.replace(self, bundles=tuple(plain), **changes)  # type: ignore[arg-type]

    def _discount_of(self, bundle: Bundle) -> Array:
        if self.discount is None:
            return np.ones((), self.dtype)
        discount = self.discount
        return flat_gather(discount, bundle.slots) if np.ndim(discount) else discount

    def _seen(self, vector: Array, held: Callable[[Array], Array] = lambda x: x) -> Array:
        """The vector as the rows read it."""
        if self.merging is None:
            return vector
        states, values = self.merging
        return stored(
            lambda: xnp.where(states < 0, held(values), take(vector, xnp.maximum(states, 0)))
        )

    def _gathered(self, parts: Sequence[Array], rows: Array) -> Array:
        """The given rows of one `[R]` array for each bundle."""
        return take(stored(lambda: xnp.concatenate([*parts, xnp.zeros(1, parts[0].dtype)])), rows)

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        parts = []
        if vectors:
            seen = self._seen(vectors[0])
            parts = [[bundle.expect(seen, self._discount_of(bundle)) for bundle in self.bundles]]
        for vector in vectors[1:]:
            parts.append([bundle.highest(self._seen(vector, xnp.abs)) for bundle in self.bundles])
        expected = tuple(self._gathered(each, self.row_of) for each in parts)
        return visit(Block(jnp.asarray(self.slot_rewards), expected, states, pairs, self.owners))

    def _under(self, choice: Array) -> tuple[Sequence[Bundle], Callable[[Sequence[Array]], Array]]:
        """Bundles that hold a policy's rows, and the map from their results to state data."""
        rows, first = self.pick(self.row_of, choice), self.bundles[0]
        if len(self.bundles) > 1 or len(first.slots) <= self.n_states:
            return self.bundles, lambda parts: self._gathered(parts, rows)
        return [first.select(rows)], lambda parts: xnp.where(rows < len(first.slots), parts[0], 0)

    def follow(self, choice: Array) -> Chain:
        """Nature answers each vector, unless `at` has fixed her rows."""
        bundles, joined = self._under(choice)
        if self.anchor is None:

            def backed_up(vector: Array) -> Array:
                seen = self._seen(vector)
                return joined(
                    [bundle.expect(seen, self._discount_of(bundle)) for bundle in bundles]
                )

            return Chain(self.pick(self.slot_rewards, choice), backed_up)
        rows, rewards = zip(*self.responses(bundles), strict=True)

        def mean(seen: Array) -> Array:
            both = zip(rows, bundles, strict=True)
            return joined([_dot(own, bundle.successors, seen) for own, bundle in both])

        paid = self.pick(self.pair_rewards, choice) + joined(rewards)
        if self.merging is not None:
            paid += mean(self._seen(xnp.zeros_like(paid)))
        return Chain(paid, lambda vector: mean(self._seen(vector, xnp.zeros_like)))

    def responses(self, bundles: Sequence[Bundle]) -> list[tuple[Array, Array]]:
        """Nature's rows at the anchor, with their rewards."""
        assert self.anchor is not None
        seen = self._seen(self.anchor)
        return [stored(lambda b=b: b.linearised(seen, self._discount_of(b))) for b in bundles]  # type: ignore[misc]

    def policy_matrix(self, choice: np.ndarray) -> Any:
        if self.anchor is None:
            return None
        parts, order = jax.device_get(_policy_rows(self.bare(), choice))
        states = None if self.merging is None else np.asarray(self.merging.states)
        blocks = []
        for successors, rows in parts:
            ends = successors if states is None else states[successors]
            chances = np.where(ends < 0, 0, np.maximum(rows, 0)).T.ravel()
            lists = (chances, np.maximum(ends, 0).T.ravel(), np.arange(0, rows.size + 1, len(rows)))
            blocks.append(sparse.csr_array(lists, (rows.shape[1], self.n_states)))
        nothing = sparse.csr_array((1, self.n_states), dtype=self.dtype)
        matrix = sparse.vstack([*blocks, nothing], format="csr")[order.astype(np.int64) - 1]
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def pick(self, data: Array, choice: Array) -> Array:
        firsts = namespace(choice).arange(self.n_states, dtype=np.int32)
        return flat_gather(data, firsts * self.slot_rewards.shape[1] + choice)

    def to_pair_data(self, values: Array) -> Array:
        return self.nominal.to_pair_data(values)

    def from_pair_data(self, data: Array, fill: Any) -> Array:
        return self.nominal.from_pair_data(data, fill)

    def to_policy(self, choice: Array) -> Array:
        return self.nominal.to_policy(choice)

    def to_choice(self, policy: Array) -> Array:
        return self.nominal.to_choice(policy)

    def for_solving(self) -> "Contested":
        return in_current_precision(self)

    def bare(self) -> "Contested":
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Contested)}
        return Contested(**fields | {"nominal": None})  # type: ignore[arg-type]

    def sampler(self) -> Any:
        self.require_linear("simulation")

    def scale_transitions(self, factors: Any) -> Any:
        self.require_linear("a discount or a duration for each transition")


def _dot(rows: Array, successors: Array, vector: Array) -> Array:
    if len(rows) > WIDEST_COMPARED:
        return total(rows * take(vector, successors))
    return added(q * take(vector, ends) for q, ends in zip(rows, successors, strict=True))


@jax.jit
def _policy_rows(model: Contested, choice: Array) -> tuple[Any, Array]:
    """Successors and rows by bundle, and each state's row counted from 1, or 0 if it has none."""
    bundles, joined = model._under(choice)
    sizes = [len(bundle.slots) for bundle in bundles]
    numbers = jnp.split(jnp.arange(1, sum(sizes) + 1, dtype=np.int32), np.cumsum(sizes)[:-1])
    rows = [rows for rows, _ in model.responses(bundles)]
    return [(b.successors, q) for b, q in zip(bundles, rows, strict=True)], joined(numbers)
