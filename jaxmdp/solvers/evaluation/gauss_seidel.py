"""Policy iteration on one block of states, on the host, with Gauss-Seidel passes between.

Each reward is raised by a few times its rounding error. The policy that is best then has a value v
and an expected sum w of those raises such that v + w satisfies the optimality inequality with room
for rounding. That is what the certificate in `transient.py` needs, whatever ties there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.sequential import buffer, capacity, on_host, read, write
from jaxmdp.graph.components import strong_components
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.direct import envelope


class Iterate(NamedTuple):
    """For each state of a block: v, w and the policy's pair."""

    value: np.ndarray
    weights: np.ndarray
    choice: np.ndarray


class TooWide(Exception):
    """A factorisation would fill in."""


class Part:
    """A block of states as a problem of its own. What lies outside is in its rewards and raises.

    Attributes:
        firsts: where each state's pairs begin.
        matrix: pairs by states, with a last column for everything outside.
        rate: the share of each term that a raise amounts to.
    """

    def __init__(
        self,
        firsts: np.ndarray,
        matrix: sparse.csr_array,
        rewards: np.ndarray,
        raises: np.ndarray,
        rate: float,
        sizes: tuple[int, int],
    ) -> None:
        self.firsts, self.matrix, self.rewards, self.raises = firsts, matrix, rewards, raises
        self.rate, self.n_states, self._narrow = rate, len(firsts) - 1, False
        self._size = max(capacity(self.n_states), sizes[0])
        indices = (buffer(sizes[1], np.int32, x) for x in (firsts, matrix.indptr, matrix.indices))
        numbers = (buffer(sizes[1], np.float64, x) for x in (matrix.data, rewards, raises))
        self._arrays = (*indices, *numbers)

    def is_acyclic(self) -> bool:
        """Whether every state leads only to earlier ones, so that one pass solves the block."""
        columns, widths = self.matrix.indices, np.diff(self.matrix.indptr[self.firsts])
        owners = np.repeat(np.arange(self.n_states, dtype=np.int32), widths)
        return bool(((columns < owners) | (columns == self.n_states)).all())

    def expect(self, vector: np.ndarray) -> np.ndarray:
        """Each pair's mean of a vector that is zero outside the block."""
        return self.matrix @ np.append(vector, 0)

    def passes(self, start: Iterate, count: int) -> Iterate:
        """So many Gauss-Seidel passes over the states in their order."""
        n = self.n_states
        vectors = (buffer(self._size, np.float64, part) for part in start[:2])
        sizes = (np.int32(n), np.int32(count), np.float64(self.rate))
        return Iterate(*(x[:n] for x in on_host(_passes, *self._arrays, *vectors, *sizes)))

    def improved(self, exact: Iterate, margin: np.ndarray) -> np.ndarray:
        """An evaluated policy, changed only where a pair beats it by the margin.

        Passes would spread a small gain, and rounding might then let the beaten pair win again.
        """
        owners = np.repeat(np.arange(self.n_states), np.diff(self.firsts))
        value, weights = exact.value, exact.weights
        raised = self.raises + self.expect(weights + self.rate * (np.abs(value) + weights))
        gains = (self.rewards + self.expect(value) - value[owners]) + (raised - weights[owners])
        best = np.maximum.reduceat(gains, self.firsts[:-1])
        winners = np.flatnonzero((gains == best[owners]) & (gains > margin[owners]))
        choice = exact.choice.copy()
        choice[owners[winners]] = winners
        return choice

    def resolves(self, found: Iterate | None) -> bool:
        """Whether an evaluation has any correct digit. A ruined one may still have positive w."""
        if found is None:
            return False
        value, weights, choice = found
        return bool(
            weights.max() <= max(np.abs(value).max(), self.raises[choice].max() / self.rate)
        )

    def direct_policy(self) -> np.ndarray:
        """The policy that most shortens the expected number of transitions to an exit."""
        n, edges, starts = self.n_states, self.matrix.tocoo(), self.firsts[:-1]
        owners = np.repeat(np.arange(n), np.diff(self.firsts))
        stopping = owners[self.matrix.sum(1) < 1 - self.rate]
        backward = sparse.csr_array((edges.data, (edges.col, owners[edges.row])), (n + 1, n + 1))
        exits = np.append(stopping, n)
        steps = csgraph.dijkstra(backward, indices=exits, min_only=True, unweighted=True)[:n]
        expected = self.expect(np.minimum(steps, n) + 1)
        best = np.flatnonzero(expected == np.minimum.reduceat(expected, starts)[owners])
        return best[np.searchsorted(best, starts)]

    def evaluate(self, choice: np.ndarray) -> Iterate | None:
        """A policy's v and w by sparse factorisation, or None if rounding ruins them."""
        n, rows = self.n_states, self.matrix[choice]
        chain = sparse.csr_array(rows[:, :n])
        labels = strong_components(chain)
        largest = np.bincount(labels).max()
        if largest > costs.SMALL_COMPONENT and not self._narrow:
            if envelope(chain)[0] > costs.WIDEST_SEPARATOR:
                raise TooWide
            self._narrow = True
        try:
            system = sparse.csr_array(sparse.eye_array(n, format="csr") - chain).T
            order = "NATURAL" if _nearly_triangular(chain) else "COLAMD"
            factors = sparse_linalg.splu(system, order, diag_pivot_thresh=0, relax=1, panel_size=1)
        except RuntimeError:
            return None
        value = factors.solve(self.rewards[choice], "T")
        # Refining once keeps the rounding of large values out of the residuals of small ones.
        value += factors.solve(self.rewards[choice] + chain @ value - value, "T")
        weights = factors.solve(self.raises[choice] + self.rate * (chain @ np.abs(value)), "T")
        # Where the value is zero, the rounding of w itself is all that a raise has to cover.
        weights += factors.solve(self.rate * (chain @ weights), "T")
        sound = np.isfinite(value).all() and ((weights > 0) & (weights < np.inf)).all()
        return Iterate(value, weights, choice) if sound else None


def _nearly_triangular(chain: sparse.csr_array) -> bool:
    """Whether few states are entered from earlier ones. In this order only their columns fill."""
    edges = chain.tocoo()
    returns = len(np.unique(edges.col[edges.col > edges.row]))
    return returns <= min(costs.FEW_RETURNS, costs.MOST_FILL / chain.shape[0])


@jax.jit
def _passes(
    firsts: Array,
    starts: Array,
    successors: Array,
    probabilities: Array,
    rewards: Array,
    raises: Array,
    value: Array,
    weights: Array,
    n_states: Array,
    count: Array,
    rate: Array,
) -> tuple[Array, Array, Array]:
    Three = tuple[Array, Array, Array]

    def visit(state: Array, vectors: Three) -> Three:
        value, weights, choice = vectors

        def add(entry: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            successor, probability = read(successors, entry), read(probabilities, entry)
            worth, weight = read(value, successor), read(weights, successor)
            raised = weight + rate * (jnp.abs(worth) + weight)
            return sums[0] + probability * worth, sums[1] + probability * raised

        def compare(pair: Array, best: Three) -> Three:
            own = (read(rewards, pair), read(raises, pair))
            worth, weight = lax.fori_loop(read(starts, pair), read(starts, pair + 1), add, own)
            better = (worth - best[0]) + (weight - best[1]) > 0
            return jax.tree.map(lambda *x: lax.select(better, *x), (worth, weight, pair), best)

        first = read(firsts, state)
        worst = (jnp.float64(-jnp.inf), jnp.float64(0), first)
        best = lax.fori_loop(first, read(firsts, state + 1), compare, worst)
        return jax.tree.map(lambda array, x: write(array, state, x), vectors, best)

    def one_pass(_: Array, vectors: Three) -> Three:
        return lax.fori_loop(jnp.int32(0), n_states, visit, vectors)

    choice = jnp.zeros(value.shape, np.int32)
    return lax.fori_loop(jnp.int32(0), count, one_pass, (value, weights, choice))
