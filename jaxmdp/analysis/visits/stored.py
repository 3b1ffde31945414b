"""A policy's matrix on the host, in float64."""

import functools
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmdp.analysis.visits.systems import System
from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import allowance, underflow, up
from jaxmdp.criteria.backups import only_choice
from jaxmdp.graph.markov import communicating_classes
from jaxmdp.models.base import Model


class Stored:
    """A `Flow` for a concrete model with one action a state, whose transitions can be listed."""

    xp: ModuleType = np
    dtype = np.dtype(np.float64)
    exact = np.ones((), bool)

    def __init__(self, model: Model, matrix: sparse.csr_array, stops: Any) -> None:
        self.stochastic, self._matrix, self._stops = model.stochastic, matrix, stops
        self._roundings, self._tiny = float(model.accuracy.expectation) + 4, underflow(model.dtype)
        self._error = float(allowance(np.asarray(self._roundings), model.dtype))
        self._system: System | None = None

    @classmethod
    def of(cls, model: Model, discount: Array, graph: bool = False) -> "Stored | None":
        """None if the transitions cannot be listed. With `graph`, classes will be asked for."""
        stops = None
        # Only the lists know which rows stop, and what is too unlikely for float32.
        if graph and not (model.stores_transitions and model.stochastic and model.dtype == float):
            if (pairs := model.pairs()) is None or not pairs.valid:
                return None
            matrix, stops = pairs.matrix(np.float64), pairs.stops
            matrix.data = np.maximum(matrix.data, np.finfo(np.float64).tiny)
        elif (given := model.policy_matrix(only_choice(model))) is not None:
            matrix = sparse.csr_array(given, dtype=np.float64)
        else:
            return None
        if not matrix.data.all():
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        factors = np.asarray(discount, np.float64)
        factors = np.repeat(factors, np.diff(matrix.indptr)) if factors.ndim else factors
        index = np.int32 if matrix.nnz < 2**31 else np.int64
        parts = (
            matrix.data * factors,
            *(np.asarray(x, index) for x in (matrix.indices, matrix.indptr)),
        )
        return cls(model, sparse.csr_array(parts, matrix.shape), stops)

    def frozen(self) -> "Stored":
        return self

    def expect_above(self, vector: Array) -> Array:
        lost = self._tiny * self._roundings * (1 + vector.max()) * self._largest
        return up(self._matrix @ vector * (1 + 2 * self._error) + lost)

    @functools.cached_property
    def _largest(self) -> float:
        return 1 + self._matrix.data.max(initial=0)

    def push(self, vector: Array) -> Array:
        return self._matrix.T @ vector

    @functools.cached_property
    def _terms(self) -> np.ndarray:
        return np.bincount(self._matrix.indices, minlength=self._matrix.shape[0])

    def push_error(self, vector: Array, pushed: Array) -> Array:
        share = self._error + allowance(self._terms, self.dtype) * (1 + self._error)
        lost = (self._terms + self._roundings) * (self._tiny * (1 + vector.max()) * self._largest)
        return up(share * (1 + 2 * share) * pushed + lost, 8)

    def solve(self, kept: Array, right: Array, transposed: bool) -> Array:
        if self._system is None or not np.array_equal(self._system.kept, kept):
            self._system = System(self._matrix, np.asarray(kept))
        return self._system.solve(np.asarray(right, np.float64), transposed)

    def _links(self, ended: Array) -> sparse.csr_array:
        links = self._matrix.copy()
        links.data = np.repeat(1.0 - ended, np.diff(links.indptr))
        links.sum_duplicates()
        links.eliminate_zeros()
        return links

    def classes(self, ended: Array) -> Array:
        labels, closed = communicating_classes(self._links(ended))
        closed[labels[ended if self._stops is None else ended | self._stops]] = False
        return np.where(closed[labels], labels, -1).astype(np.int32)

    def reached(self, seeds: Array, ended: Array) -> Array:
        links, n = self._links(ended) if ended.any() else self._matrix, len(seeds)
        # One more state leads to every seed.
        ends = np.append(links.indices, np.flatnonzero(seeds).astype(links.indices.dtype))
        parts = (np.ones(len(ends)), ends, np.append(links.indptr, len(ends)))
        order = csgraph.breadth_first_order(sparse.csr_array(parts, (n + 1, n + 1)), n, True, False)
        found = np.zeros(n + 1, bool)
        found[order] = True
        return found[:n]

    relevant = reached

    def leaving(self, classes: Array) -> Array:
        return np.zeros(len(classes))
