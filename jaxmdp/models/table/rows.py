"""Stored probability rows, and their product with a vector."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, pytree, static, stored, take
from jaxmdp.backend.products import FEW_ENTRIES, dot, shared_dot

_WIDEST_BY_COLUMN = 4


@pytree
class Tail:
    """The ends of the few rows that are too long for the main block, cut into equal chunks.

    Attributes:
        successors, probabilities: `[chunks, width]`.
        owners: the long row that each chunk belongs to, ascending.
        index: for each row of the main block its long row, or `n_long` if it has no tail.
    """

    successors: Array
    probabilities: Array
    owners: Array
    index: Array
    n_long: int = static()

    def expect(self, vector: Array) -> Array:
        """What the tails add to each row's expectation."""
        chunks = stored(lambda: dot(self.successors, self.probabilities, vector))
        sums = jax.ops.segment_sum(chunks, self.owners, self.n_long + 1, indices_are_sorted=True)
        return take(sums, self.index)


@pytree
class SparseRows:
    """Rows padded to one width `[R, K]`, with a `Tail` where padding to the longest would waste."""

    successors: Array
    probabilities: Array
    tail: Tail | None = None
    scattered: bool = static(False)
    """Whether successors lie all over a long vector, so that its fitting the cache matters."""
    bandwidth: int | None = static(None)
    """The most states that a transition skips, if that is known to be few."""
    skips: tuple[int, ...] | None = static(None)
    """Every successor less its state, if those differences are known to be few, as on a grid."""

    is_sparse = True

    @property
    def size(self) -> int:
        """The number of stored entries."""
        return self.probabilities.size + (self.tail.probabilities.size if self.tail else 0)

    def expect(self, vector: Array, shared: bool = False) -> Array:
        """The expectation of `vector` under each row. For `shared`, see `shared_dot`."""
        main = (shared_dot if shared else dot)(self.successors, self.probabilities, vector)
        return main if self.tail is None else main + self.tail.expect(vector)

    def select(self, rows: Array) -> "SparseRows":
        """The given rows, in the given order."""
        tail = self.tail and dataclasses.replace(self.tail, index=take(self.tail.index, rows))
        successors, probabilities = take(self.successors, rows), take(self.probabilities, rows)
        return dataclasses.replace(
            self, successors=successors, probabilities=probabilities, tail=tail
        )

    def under(self, rows: Array) -> Callable[[Array], Array]:
        """`expect` for the given rows. Short ones are copied by column, which XLA vectorises."""
        width = self.successors.shape[1]
        narrow = width <= _WIDEST_BY_COLUMN and not (self.tail or self.scattered)
        if len(rows) * width < FEW_ENTRIES or not (narrow and platforms.on_cpu()):
            return self.select(rows).expect
        columns = [
            (take(self.successors[:, k], rows), take(self.probabilities[:, k], rows))
            for k in range(width)
        ]
        return lambda vector: functools.reduce(
            operator.add, (chances * take(vector, ends) for ends, chances in columns)
        )

    def diagonals(self, rows: Array) -> list[Array]:
        """Entry s of diagonal d is the chance that `rows[s]` leads to s + `skips[d]`."""
        assert self.skips is not None and self.tail is None
        successors, chances = take(self.successors, rows), take(self.probabilities, rows)
        own = successors - jnp.arange(len(rows), dtype=jnp.int32)[:, None]
        columns = range(own.shape[1])
        return [
            jnp.asarray(sum(jnp.where(own[:, k] == skip, chances[:, k], 0) for k in columns))
            for skip in self.skips
        ]

    def matrix(self, rows: np.ndarray, n_states: int) -> sparse.csr_array:
        """The given rows on the host. Padding stays in as explicit zeros."""

        def csr(successors: np.ndarray, probabilities: np.ndarray, starts: Array) -> Array:
            parts = (probabilities.ravel(), successors.ravel(), starts * successors.shape[1])
            return sparse.csr_array(parts, shape=(len(starts) - 1, n_states))

        chosen = (np.asarray(part).take(rows, 0) for part in (self.successors, self.probabilities))
        main = csr(next(chosen), next(chosen), np.arange(len(rows) + 1))
        if self.tail is None:
            return main
        tail = jax.device_get(self.tail)
        starts = np.searchsorted(tail.owners, np.arange(tail.n_long + 2))
        return main + csr(tail.successors, tail.probabilities, starts)[tail.index[rows]]


@pytree
class DenseRows:
    """Rows over all states, `[R, S]`."""

    probabilities: Array
    bandwidth, is_sparse = None, False

    @property
    def size(self) -> int:
        """The number of stored entries."""
        return self.probabilities.size

    def expect(self, vector: Array, shared: bool = False) -> Array:
        """The expectation of `vector` under each row. A batch shares a matrix product anyway."""
        # Accelerators multiply float32 matrices in a lower precision unless told otherwise.
        return jnp.matmul(self.probabilities, vector, precision="highest")

    def select(self, rows: Array) -> "DenseRows":
        """The given rows, in the given order."""
        return DenseRows(take(self.probabilities, rows))

    def under(self, rows: Array) -> Callable[[Array], Array]:
        """`expect` for the given rows."""
        return self.select(rows).expect

    def matrix(self, rows: np.ndarray, n_states: int) -> np.ndarray:
        """The given rows on the host."""
        return np.asarray(self.probabilities).take(rows, 0)


Rows = SparseRows | DenseRows
