"""The long run of one Markov chain, on the host in float64, with the errors checked.

Everything follows from systems (I - Q) x = b, where Q is the chain on a set that it is sure to
leave: the transient states, or each recurrent class less one state. The inverse is not negative,
and its row sums are the expected times to leave, so those turn a residual into an error.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.backend.rounding import checked_accuracy
from jaxmdp.errors import ModelError
from jaxmdp.graph.elimination import Elimination, divide_rows, without_diagonal

_SMALL = 1000
"""Up to this many states elimination is cheap whatever its fill-in."""
_KRYLOV_CYCLES = 10
_ROUNDINGS = 8
_MOST_ANCHORS = 12
_RARE = 16
"""A class is cut at a state that is visited at most this many times less than its commonest."""


def as_chain(matrix: Any, leaks: bool) -> sparse.csr_array:
    """A policy's matrix without stored zeros. If it `leaks`, a last state absorbs the deficit."""
    chain = sparse.csr_array(matrix, dtype=np.float64, copy=True)
    chain.sum_duplicates()
    chain.eliminate_zeros()
    if not leaks:
        return chain
    deficit = 1 - chain.sum(1)
    deficit[deficit <= (np.diff(chain.indptr) + 1) * np.finfo(matrix.dtype).eps] = 0
    blocks = [[chain, sparse.csr_array(deficit[:, None])], [None, sparse.eye_array(1)]]
    return sparse.block_array(blocks, format="csr")


def communicating_classes(chain: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's communicating class, and whether each class is closed."""
    count, labels = csgraph.connected_components(chain, connection="strong")
    sources = np.repeat(labels, np.diff(chain.indptr))
    closed = np.ones(count, bool)
    closed[sources[sources != labels[chain.indices]]] = False
    return labels, closed


def recurrent_classes(chain: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each state's class, -1 if it is transient, and the first state of each class, ascending."""
    labels, closed = communicating_classes(chain)
    firsts = np.sort(np.unique(labels, return_index=True)[1][closed])
    numbers = np.full(len(closed), -1, np.int32)
    numbers[labels[firsts]] = np.arange(len(firsts))
    return numbers[labels], firsts


class Checked(NamedTuple):
    """Numbers, and whether their error was found to be small."""

    numbers: np.ndarray
    accurate: bool


class _Leaving:
    """The system of the states `inside`. Vectors cover all states, and results are zero outside.

    A large system is tried by Krylov steps, since the chains that fill in tend to mix fast.
    """

    def __init__(self, moves: sparse.csr_array, inside: np.ndarray, dtype: Any) -> None:
        rows, self._inside, self._dtype = moves[inside], inside, dtype
        self._rates = rows.sum(1)
        rows = divide_rows(rows, self._rates)
        self._jumps, self._exits = rows[:, inside], rows[:, ~inside].sum(1)
        self._exact: Elimination | None = None

    @property
    def trapped(self) -> np.ndarray:
        """The states that elimination found to be left with a probability below underflow."""
        return self._whole(False if self._exact is None else self._exact.trapped) > 0

    def _whole(self, values: Any) -> np.ndarray:
        whole = np.zeros(len(self._inside))
        whole[self._inside] = values
        return whole

    def _iterate(self, right: np.ndarray, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
        """A solution, and a bound on the size of its residual."""
        jumps = self._jumps.T if transposed else self._jumps
        system = sparse.eye_array(len(right)) - jumps
        found = sparse_linalg.lgmres(system, right, rtol=1e-13, maxiter=_KRYLOV_CYCLES)[0]
        rounding = _ROUNDINGS * np.finfo(float).eps * (np.abs(found) + jumps @ np.abs(found))
        return found, np.abs(right - system @ found) + rounding

    def _until_leaving(self, weights: np.ndarray) -> np.ndarray:
        """A bound on the expected sum of positive weights, one for each jump, before leaving."""
        sums, residual = self._iterate(weights, False)
        return 2 * sums if (residual < weights / 2).all() else np.full_like(sums, np.inf)

    @functools.cached_property
    def _most_jumps(self) -> float:
        return self._until_leaving(np.ones(len(self._rates))).max()

    def solve(self, right: np.ndarray, transposed: bool = False, terms: Any = None) -> Checked:
        """Solve the system. `terms` is the size of what may have cancelled in `right`."""
        scale = 1 if transposed else self._rates
        terms = np.abs(right if terms is None else terms)[self._inside] / scale
        right, aim = right[self._inside] / scale, checked_accuracy(self._dtype)
        found, accurate = right, not terms.any()
        if not accurate and self._exact is None and len(right) > _SMALL:
            found, residual = self._iterate(right, transposed)
            if transposed:
                error = residual @ self._until_leaving(1 / self._rates)
                accurate = error <= aim / 100 * np.abs(found / self._rates).sum()
            else:
                doubt = residual.max() + np.finfo(float).eps * terms.max()
                accurate = doubt * self._most_jumps <= aim * np.abs(found).max()
        with contextlib.suppress(MemoryError):
            if not accurate:
                self._exact = self._exact or Elimination(self._jumps, self._exits)
                found = self._exact.solve(right, transposed)
                error = np.finfo(self._dtype).eps * self._exact.solve(terms, transposed).max()
                accurate = _ROUNDINGS * error <= aim * max(np.abs(found).max(), terms.max())
        return Checked(self._whole(found / self._rates if transposed else found), bool(accurate))


class MarkovChain:
    """A chain from `as_chain`, whose probabilities were rounded to `dtype`.

    Its methods raise `ModelError` if a probability that they need underflows.

    Attributes:
        classes, firsts: as `recurrent_classes` gives them.
    """

    def __init__(self, chain: sparse.csr_array, dtype: Any) -> None:
        self.classes, self.firsts = recurrent_classes(chain)
        self._chain, self._moves, self._dtype = chain, without_diagonal(chain), dtype
        self._recurrent = self.classes >= 0
        self._transient = _Leaving(self._moves, ~self._recurrent, dtype)

    def class_sums(self, values: np.ndarray) -> np.ndarray:
        """For each recurrent state the sum over its class, and zero for the others."""
        sums = np.bincount(self.classes + 1, np.where(self._recurrent, values, 0))
        return sums[self.classes + 1]

    def _commonest(self, weights: np.ndarray) -> np.ndarray:
        """A mask of the state with the greatest weight in each class."""
        order = np.lexsort((-weights, self.classes))
        leaders = order[np.diff(self.classes[order], prepend=-1) > 0]
        return np.isin(np.arange(len(weights)), leaders)

    @functools.cached_property
    def _cycles(self) -> tuple[_Leaving, np.ndarray, Checked]:
        """The classes cut at one state each, those states, and the visits between two returns."""
        visits = 1.0 * self._recurrent
        for _ in range(_MOST_ANCHORS):
            visits = (visits + visits @ self._chain) / 2
        for _ in range(_MOST_ANCHORS):
            anchors = self._commonest(visits)
            system = _Leaving(self._moves, self._recurrent & ~anchors, self._dtype)
            with np.errstate(all="ignore"):
                visits, accurate = system.solve(1.0 * anchors @ self._moves, transposed=True)
            visits = np.nan_to_num(visits + anchors, nan=0, posinf=1e300)
            visits = np.where(system.trapped, np.inf, visits)
            if visits.max() <= _RARE and (accurate or len(visits) > _SMALL):
                return system, anchors, Checked(np.maximum(visits, 0), accurate)
        raise _singular()

    @property
    def stationary(self) -> Checked:
        """The stationary distribution of each class, side by side."""
        visits, accurate = self._cycles[2]
        return Checked(visits / np.where(self._recurrent, self.class_sums(visits), 1), accurate)

    def steps_to_anchors(self) -> tuple[np.ndarray, np.ndarray]:
        """All states but a much visited one of each class, and the unchecked steps to those."""
        system, anchors, _ = self._cycles
        if not self._recurrent.all():
            system = _Leaving(self._moves, ~anchors, self._dtype)
        return ~anchors, system.solve(np.ones(len(anchors))).numbers

    def _before_recurrence(self, right: np.ndarray, transposed: bool, terms: Any = None) -> Checked:
        with np.errstate(all="ignore"):
            found = self._transient.solve(right, transposed, terms)
        if self._transient.trapped.any() or not np.isfinite(found.numbers).all():
            raise _singular()
        return found

    def absorption(self, start: np.ndarray) -> Checked:
        """For each recurrent state, the probability of ending in its class from a distribution."""
        if len(self.firsts) == 1:
            return Checked(1.0 * self._recurrent, True)
        visits, accurate = self._before_recurrence(start, True)
        return Checked(self.class_sums(start + np.maximum(visits, 0) @ self._moves), accurate)

    def gain_and_bias(self, rewards: np.ndarray) -> tuple[np.ndarray, Checked]:
        """The g = P g and h = rewards - g + P h whose long-run mean is zero."""
        (system, anchors, _), (shares, accurate) = self._cycles, self.stationary
        gain, spread = (self.class_sums(shares * x) for x in (rewards, np.abs(rewards)))
        with np.errstate(all="ignore"):
            values, solved = system.solve(rewards - gain, terms=np.abs(rewards) + spread)
            # An error in the gain adds up over a whole cycle, and shows at the anchor.
            missed = self.class_sums(anchors * shares * (rewards - gain + self._moves @ values))
            values = values - system.solve(missed).numbers
            values = values - self.class_sums(shares * values)
        checks = [accurate, solved]
        if len(self.firsts) == 1:
            gain = np.full_like(gain, gain[self.firsts[0]])
        elif not self._recurrent.all():
            later = self._before_recurrence(self._moves @ gain, False)
            gain, checks = gain + later.numbers, [*checks, later.accurate]
        terms = np.abs(rewards) + np.abs(gain) + self._moves @ np.abs(values)
        later = self._before_recurrence(rewards - gain + self._moves @ values, False, terms)
        return gain, Checked(values + later.numbers, all([*checks, later.accurate]))


def _singular() -> ModelError:
    return ModelError(
        "the chain's equations are singular in float64, because a set of states is left with a "
        "probability below underflow; raise that probability, or make it zero"
    )
