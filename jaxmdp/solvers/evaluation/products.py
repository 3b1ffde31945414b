"""Quicker products with a table's rows. They serve proposals only, so no bound rests on them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, stored, take
from jaxmdp.backend.engine import is_host
from jaxmdp.backend.products import dot
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.models.table.model import Table
from jaxmdp.models.table.rows import SparseRows, Tail
from jaxmdp.solvers import costs

Product = Callable[[Array], Array]


def own_rows(equation: Equation) -> SparseRows | None:
    """The sparse rows of a plain discounted table, if a policy reads only a part of them."""
    if not equation.is_discounted or (table := equation.model.table) is None:
        return None
    many = table.rows.is_sparse and len(table.rows.probabilities) > table.n_states
    return table.rows if many else None


def _chosen(equation: Any, choice: Array) -> tuple[Array, Array]:
    """The stored rows of a policy, and its discount."""
    table = equation.model.table
    return table.rows_at(table.slots_of(choice)), equation.policy_discount(choice)


def improved(equation: Contraction, vector: Array) -> tuple[Any, Array | None]:
    """`Contraction.backup`. The host discounts the vector, and saves two passes over the pairs."""
    if not is_host() or equation.pair_data is not None or np.ndim(equation.discount):
        return equation.backup(vector, None, False)
    vectors = (equation.discount * vector,)
    return equation.model.maximise(lambda b: b.rewards + b.expected[0], vectors, None, None, False)


def by_diagonals(equation: Equation, policy: PolicyEquation, choice: Array) -> PolicyEquation:
    """The same policy, with shifted copies of the vector in place of a gather where that pays."""
    rows, n = own_rows(equation), len(choice)
    if (
        rows is None
        or is_host()
        or (skips := rows.skips) is None
        or len(skips) * n > costs.CACHED_ENTRIES
    ):
        return policy
    own, discount = _chosen(equation, choice)
    diagonals, reach = rows.diagonals(own), max(map(abs, skips))

    def apply(vector: Array) -> Array:
        padded = jnp.pad(vector, reach)
        shifted = (padded[reach + skip : reach + skip + n] for skip in skips)
        return discount * functools.reduce(operator.add, map(operator.mul, diagonals, shifted))

    return policy._replace(apply=apply)


def for_batches(equation: Equation, policy: PolicyEquation, choice: Array) -> PolicyEquation:
    """The same policy, with the product that suits `vmap`."""
    if (rows := own_rows(equation)) is None:
        return policy
    own, discount = _chosen(equation, choice)
    chosen = rows.select(own)
    return policy._replace(apply=lambda vector: discount * chosen.expect(vector, shared=True))


def is_averaged(table: Any) -> bool:
    """Whether `rough_product` replaces the tails by a guess, which may be a poor one."""
    tail, n_rows = table.rows.tail, len(table.rows.probabilities)
    if tail is None or not table.stochastic:
        return False
    return (
        tail.probabilities.size >= costs.LONG_TAIL * tail.n_long
        and tail.n_long <= costs.RARE_TAILS * n_rows
    )


def rough_product(table: Table, chosen: SparseRows) -> Product:
    """`chosen.expect` in float32, for rows that were selected from the table."""
    chances = chosen.probabilities.astype(jnp.float32)
    main = functools.partial(dot, chosen.successors, chances)
    if (tail := chosen.tail) is None:
        return main
    if is_averaged(table):
        rest = _averaged(
            tail,
            1 - functools.reduce(operator.add, (chances[:, k] for k in range(chances.shape[1]))),
        )
    else:
        rest = _needed(tail, len(chances) / len(table.rows.probabilities))
    return lambda vector: main(vector) + rest(vector)


def _averaged(tail: Tail, masses: Array) -> Product:
    """Hundreds of scattered successors see about the same mean, whichever row they belong to."""
    sample = tail.successors[:: -(-len(tail.owners) // costs.TAIL_SAMPLE), 0]
    return lambda vector: masses * stored(lambda: take(vector, sample).mean())


def _needed(tail: Tail, share: float) -> Product:
    """The tails in float32, when about this share of the chunks belongs to rows in `index`.

    Those are moved to a front with room for two standard deviations more. The others are
    read only if it overflows.
    """
    spread = (share * max(1 - share, 0) / max(tail.n_long, 1)) ** 0.5
    size = int(len(tail.owners) * min(1.03 * share + 2 * spread, 1)) or 1
    counts = jnp.zeros(tail.n_long + 1, jnp.int32).at[tail.owners].add(1)
    lengths = jnp.zeros_like(counts).at[tail.index].set(1) * counts
    ends, places = stored(lengths.cumsum), jnp.arange(size, dtype=jnp.int32)
    owners = stored(jnp.zeros_like(places).at[ends].add(1, mode="drop").cumsum)
    skipped, last = stored(lambda: counts.cumsum() - ends), len(tail.owners) - 1
    front = stored(lambda: jnp.minimum(places + skipped.at[owners].get(mode="clip"), last))
    parts = (take(tail.successors, front), take(tail.probabilities, front).astype(jnp.float32))
    quick = Tail(parts[0], parts[1], owners, tail.index, tail.n_long)

    def whole(vector: Array) -> Array:
        return tail.expect(vector.astype(tail.probabilities.dtype)).astype(jnp.float32)

    return lambda vector: jax.lax.cond(ends[-1] <= size, quick.expect, whole, vector)
