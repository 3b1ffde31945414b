"""A concrete shortest-path problem, solved on the host one block of components after another.

States are sorted so that each strongly connected component comes after those it leads to. A block
with no cycle then takes one pass. All of this only proposes: a last sweep over the whole problem
gives the bounds.
"""

import itertools
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.ragged import runs, starts_of
from jaxmdp.backend.rounding import Accuracy, allowance, distance, underflow
from jaxmdp.backend.sequential import capacity
from jaxmdp.criteria.base import Evidence
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.criteria.total import transient
from jaxmdp.criteria.total.gauss_seidel import Iterate, Part, TooWide
from jaxmdp.driver.budget import Options
from jaxmdp.driver.status import Goal, decide
from jaxmdp.graph.components import can_reach, strong_components
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph, search

_BLOCK = 30_000
"""Small components are joined into blocks of about this many states."""
_PASSES = 3
_MOST_ROUNDS = 500
_MOST_FAILURES = 8
_MOST_IDLE = 4
_MARGIN = {4: 4, 8: 32}
"""By the bytes of a number: a raise as a multiple of the rounding error."""


def solve_in_order(
    pairs: Pairs, accuracy: Accuracy, options: Options, loops: bool
) -> tuple[Solution | None, np.ndarray]:
    """A solution whose policy holds pair indices, or None if this method does not suit the model.

    The second result is the best vector found.
    """
    numbers = (pairs.probabilities.astype(np.float64), pairs.successors.copy())
    shape = (len(pairs.states), pairs.n_states)
    matrix = sparse.csr_array((*numbers, pairs.starts.astype(np.int32)), shape)
    matrix.eliminate_zeros()
    graph = Graph(pairs.n_states, pairs.states, matrix.indptr, matrix.indices, pairs.stops)
    work = _Work(graph, matrix, pairs.rewards, accuracy, options, loops)
    with np.errstate(all="ignore"):
        try:
            work.solve()
        except TooWide:
            return None, work.value.astype(pairs.rewards.dtype)
        return _certified(work, accuracy), work.value


class _Work:
    """The vectors so far. They are zero in the blocks that are still to come."""

    def __init__(
        self,
        graph: Graph,
        matrix: sparse.csr_array,
        rewards: np.ndarray,
        accuracy: Accuracy,
        options: Options,
        loops: bool,
    ) -> None:
        self.graph, self.matrix, self.rewards, self.options = graph, matrix, rewards, options
        rounding = allowance(accuracy.expectation + accuracy.reward + 4, rewards.dtype)
        self.rate = _MARGIN[rewards.itemsize] * float(rounding)
        self.least_raise = 4 * float(accuracy.reward_error) + underflow(rewards.dtype) ** 0.75
        self.value, self.weights, self.size = np.zeros((3, graph.n_states))
        self.choice, self.rounds, self.status = graph.firsts[:-1].copy(), 1, Status.CONVERGED
        self.loops, self.escape = loops, graph.first(graph.stops)
        self.slow = False
        """Whether passes have failed on a large block, so that they get no further trial."""

    def _order(self) -> tuple[np.ndarray, np.ndarray]:
        """The states in the order of solving, and where each block begins."""
        graph, n_states = self.graph, self.graph.n_states
        links = (np.ones(self.matrix.nnz), graph.successors.copy(), graph.starts[graph.firsts])
        labels = strong_components(sparse.csr_array(links, (n_states, n_states)))
        # Within a component the states nearest to an end come first. Short of a search for those,
        # a model that was explored from its start lists them last.
        near = np.arange(n_states, dtype=np.int32)[::-1]
        if self.loops:
            found = search(graph, self.escape >= 0, None, every=False)
            self.escape[found.order] = np.maximum(found.through, self.escape[found.order])
            near = np.concatenate([found.order, np.flatnonzero(~found.found)]).astype(np.int32)
        places = (labels[near], np.arange(n_states, dtype=np.int32))
        grouped = sparse.csr_array((near, places), (labels.max() + 1, n_states))
        edges = grouped.indptr
        large = np.flatnonzero(np.diff(edges) > _BLOCK // 4)
        even = edges[np.searchsorted(edges, np.arange(0, n_states, _BLOCK))]
        return grouped.data, np.unique(np.r_[even, edges[large], edges[large + 1], n_states])

    def solve(self) -> None:
        order, cuts = self._order()
        graph, counts = self.graph, np.diff(self.graph.firsts)
        rank = np.empty(graph.n_states, np.int32)
        rank[order] = np.arange(graph.n_states, dtype=np.int32)
        cells = (counts + np.diff(graph.starts[graph.firsts]))[order]
        sizes = (
            capacity(min(graph.n_states, _BLOCK)),
            capacity(int(np.add.reduceat(cells, cuts[:-1]).max())),
        )
        for begin, end in itertools.pairwise(cuts):
            states = order[begin:end]
            pairs = runs(graph.firsts[states], counts[states])
            rows, rewards = self.matrix[pairs], self.rewards[pairs].astype(np.float64)
            columns, n_states = rank[rows.indices] - int(begin), len(states)
            columns[(columns < 0) | (columns > n_states)] = n_states
            inner = sparse.csr_array((rows.data, columns, rows.indptr), (len(pairs), n_states + 1))
            own = self.rate * (np.abs(rewards) + rows @ self.size) + self.least_raise
            raises, firsts = (
                own + (1 + self.rate) * (rows @ self.weights),
                starts_of(counts[states]),
            )
            part = Part(firsts, inner, rewards + rows @ self.value, raises, self.rate, sizes)
            result = self._solve_part(part, states, pairs, own)
            self.value[states], self.weights[states] = result.value, result.weights
            self.size[states], self.choice[states] = np.abs(result.value), pairs[result.choice]

    def _solve_part(
        self, part: Part, states: np.ndarray, pairs: np.ndarray, own: np.ndarray
    ) -> Iterate:
        """Passes for as long as they converge fast, and otherwise exact evaluations."""
        zeros, initial = np.zeros(len(states)), self.options.initial
        now = part.passes(Iterate(zeros if initial is None else initial[states], zeros, zeros), 1)
        if part.is_acyclic():
            return now
        exact, before, failures, idle = None, np.inf, 0, 0
        for rounds in range(1, _MOST_ROUNDS):
            self.rounds = max(self.rounds, rounds)
            old, now = now, part.passes(now, 1)
            sizes = part.expect(np.abs(now.value))[now.choice]
            raises = own[now.choice] + self.rate * (sizes + now.weights)
            change = np.maximum(np.abs(now.value - old.value), np.abs(now.weights - old.weights))
            # Where terms cancel, a successor may change by far more than the state's own raise.
            still = (change <= raises / 4).all()
            if still and (part.expect(change)[now.choice] <= raises / 2).all():
                return now
            if status := self._reason_to_stop(rounds, now, failures):
                self.status = status
                return now
            distance = change.sum()
            if idle and old is exact:
                now = now._replace(choice=part.improved(old, raises / 4))
                if (now.choice == old.choice).all():
                    return old
            else:
                now = part.passes(now, _PASSES << failures)
            if exact is None and not self.slow and (rounds == 1 or distance < before / 30):
                before = distance
                continue
            self.slow |= len(states) > _BLOCK // 4 and rounds <= 2
            choice = self._ending(part, states, pairs, now.choice) if self.loops else now.choice
            if (better := part.evaluate(choice)) is None:
                failures += 1
                continue
            if exact is not None:
                gain = (better.value - exact.value) + (better.weights - exact.weights)
                idle = 0 if (gain > better.weights / 16).any() else idle + 1
            now = exact = better
            if idle >= _MOST_IDLE:
                return now
        self.status = Status.STALLED
        return now

    def _reason_to_stop(self, rounds: int, now: Iterate, failures: int) -> Status | None:
        limit, deadline = self.options.max_iterations, self.options.deadline
        if not np.isfinite(now.value).all():
            return Status.INVALID
        if limit is not None and rounds >= limit:
            return Status.MAX_ITERATIONS
        if deadline is not None and time.monotonic() > deadline:
            return Status.TIME_LIMIT
        return Status.PRECISION if failures >= _MOST_FAILURES else None

    def _ending(
        self, part: Part, states: np.ndarray, pairs: np.ndarray, choice: np.ndarray
    ) -> np.ndarray:
        """The policy, changed where it never leaves the block so that it does."""
        rows, n_states = part.matrix[choice], len(states)
        stops = self.graph.stops[pairs[choice]]
        chain = Graph(n_states + 1, np.arange(n_states), rows.indptr, rows.indices, stops)
        leaves = can_reach(chain, np.append(stops, True))[:-1]
        escape = self.escape[states] - self.graph.firsts[states]
        return np.where(leaves | (escape < 0), choice, part.firsts[:-1] + escape)


class _Flat(NamedTuple):
    states: np.ndarray
    choice: np.ndarray

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values[self.states]

    def pick(self, data: np.ndarray) -> np.ndarray:
        return data[self.choice]


def _certified(work: _Work, accuracy: Accuracy) -> Solution:
    """One sweep in the model's precision, and the verdict on it."""
    rewards, options, view = work.rewards, work.options, _Flat(work.graph.states, work.choice)
    dtype = rewards.dtype
    matrix = work.matrix.astype(dtype, copy=False)
    value, weights = work.value.astype(dtype), work.weights.astype(dtype)
    mean, size = matrix @ value, matrix @ np.abs(value)
    residual = transient.residuals(view, accuracy, rewards, value, mean, size)
    drift = transient.drifts(view, accuracy, weights, matrix @ weights)
    lower, upper, beaten = transient.enclose(view, value, weights, residual, drift, np.True_)

    width, status = distance(upper, lower), np.int32(work.status)
    if not np.isfinite(value).all():
        status, value = np.int32(Status.INVALID), np.full_like(value, np.nan)
    found = Evidence(lower, upper, width, view.pick(rewards))
    status = Status(int(decide(Goal.of(options, dtype), found, status)))
    active = ~beaten if options.eliminate else np.ones_like(beaten)
    parts = (np.clip(value, lower, upper), lower, upper, work.choice, width.max())
    return Solution(*parts, status, work.rounds, active, solver="PolicyIteration (in order)")
