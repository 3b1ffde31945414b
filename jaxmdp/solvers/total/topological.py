"""A concrete shortest-path problem, solved on the host one block of components after another.

States are sorted so that each strongly connected component comes after those it leads to. A block
with no cycle then takes one pass. All of this only proposes: the criterion certifies the result
with one Bellman backup.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.host.ragged import runs, starts_of
from jaxmdp.backend.host.threads import unless_expired
from jaxmdp.backend.rounding import Accuracy, allowance, underflow
from jaxmdp.backend.sequential import capacity
from jaxmdp.criteria.solution import Status
from jaxmdp.criteria.total.proposals import Proposal
from jaxmdp.graph.components import can_reach, strong_components
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph, search
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.gauss_seidel import Iterate, Part, TooWide
from jaxmdp.solvers.policy_iteration import iterate_policies


def solve_in_order(pairs: Pairs, accuracy: Accuracy, options: Any, loops: bool) -> Proposal:
    """Vectors down to the floor of the precision. `loops` says that a policy may be improper."""
    numbers = (pairs.probabilities.astype(np.float64), pairs.successors.copy())
    shape = (len(pairs.states), pairs.n_states)
    matrix = sparse.csr_array((*numbers, pairs.starts.astype(np.int32)), shape)
    matrix.eliminate_zeros()
    graph = Graph(pairs.n_states, pairs.states, matrix.indptr, matrix.indices, pairs.stops)
    work = _Work(graph, matrix, np.asarray(pairs.rewards), accuracy, options, loops)
    with np.errstate(all="ignore"):
        try:
            work.solve()
        except TooWide:
            work.status = Status.RUNNING
    return Proposal(work.value, work.weights, work.choice, work.rounds, work.status)


class _Work:
    """The vectors so far. They are zero in the blocks that are still to come."""

    def __init__(
        self,
        graph: Graph,
        matrix: sparse.csr_array,
        rewards: np.ndarray,
        accuracy: Accuracy,
        options: Any,
        loops: bool,
    ) -> None:
        self.graph, self.matrix, self.rewards, self.options = graph, matrix, rewards, options
        rounding = allowance(accuracy.expectation + accuracy.reward + 4, rewards.dtype)
        self.rate = costs.RAISE[rewards.itemsize] * float(rounding)
        self.least_raise = 4 * float(accuracy.reward_error) + underflow(rewards.dtype) ** 0.75
        self.value, self.weights, self.size = np.zeros((3, graph.n_states))
        self.choice, self.rounds, self.status = graph.firsts[:-1].copy(), 1, Status.CONVERGED
        self.loops, self.escape = loops, graph.first(graph.stops)
        self.slow = False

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
        large = np.flatnonzero(np.diff(edges) > costs.BLOCK_STATES // 4)
        even = edges[np.searchsorted(edges, np.arange(0, n_states, costs.BLOCK_STATES))]
        return grouped.data, np.unique(np.r_[even, edges[large], edges[large + 1], n_states])

    def solve(self) -> None:
        order, cuts = self._order()
        graph, counts = self.graph, np.diff(self.graph.firsts)
        rank = np.empty(graph.n_states, np.int32)
        rank[order] = np.arange(graph.n_states, dtype=np.int32)
        cells = (counts + np.diff(graph.starts[graph.firsts]))[order]
        sizes = (
            capacity(min(graph.n_states, costs.BLOCK_STATES)),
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
            raises = own + (1 + self.rate) * (rows @ self.weights)
            firsts = starts_of(counts[states])
            part = Part(firsts, inner, rewards + rows @ self.value, raises, self.rate, sizes)
            result = self._solve_part(part, states, pairs, own)
            self.value[states], self.weights[states] = result.value, result.weights
            self.size[states], self.choice[states] = np.abs(result.value), pairs[result.choice]

    def _solve_part(
        self, part: Part, states: np.ndarray, pairs: np.ndarray, own: np.ndarray
    ) -> Iterate:
        zeros, initial = np.zeros(len(states)), self.options.initial
        now = part.passes(Iterate(zeros if initial is None else initial[states], zeros, zeros), 1)
        if part.is_acyclic():
            return now
        block = _Cyclic(
            part,
            own,
            partial(self._proper, part, states, pairs),
            self.slow,
            lambda: self.options.expired,
        )
        limit = min(self.options.iteration_limit, costs.MOST_IMPROVEMENTS)
        last = iterate_policies(now, block.evaluate, block.improve, limit, self.options)
        self.rounds, self.slow = max(self.rounds, last.steps), block.slow
        if last.status != Status.CONVERGED:
            stalled = last.steps >= costs.MOST_IMPROVEMENTS
            self.status = Status.STALLED if stalled else last.status
            return block.now if block.best is None else block.best
        return block.now

    def _proper(
        self, part: Part, states: np.ndarray, pairs: np.ndarray, choice: np.ndarray
    ) -> np.ndarray:
        """The policy, changed where it never leaves the block so that it does."""
        if not self.loops:
            return choice
        rows, n_states = part.matrix[choice], len(states)
        stops = self.graph.stops[pairs[choice]]
        chain = Graph(n_states + 1, np.arange(n_states), rows.indptr, rows.indices, stops)
        leaves = can_reach(chain, np.append(stops, True))[:-1]
        escape = self.escape[states] - self.graph.firsts[states]
        return np.where(leaves | (escape < 0), choice, part.firsts[:-1] + escape)


class _Cyclic:
    """Policy iteration on a block with cycles. Passes alone evaluate while they converge fast.

    Attributes:
        now: the latest iterate.
        exact, best: the latest and the greatest that were evaluated exactly.
        slow: whether passes have failed on a large block, so that they get no further trial.
    """

    def __init__(
        self,
        part: Part,
        own: np.ndarray,
        proper: Callable[[np.ndarray], np.ndarray],
        slow: bool,
        expired: Callable[[], bool],
    ) -> None:
        self.part, self.own, self.proper, self.slow = part, own, proper, slow
        self.expired = expired
        self.exact: Iterate | None = None
        self.best: Iterate | None = None
        self.changes, self.failures, self.idle = [np.inf], 0, 0

    def evaluate(self, now: Iterate) -> Iterate | None:
        self.now, rounds = now, len(self.changes) - 1
        if not np.isfinite(now.value).all() or self.failures >= costs.MOST_FAILURES:
            return None
        fast = rounds <= 1 or self.changes[-1] < self.changes[-2] / 30
        if not rounds or (fast and self.exact is None and not self.slow and not self.failures):
            return now
        self.slow |= self.part.n_states > costs.BLOCK_STATES // 4 and rounds <= 2
        better = self._solve(now.choice)
        first = self.exact is None and not self.failures and not self.expired()
        if first and not self.part.resolves(better):
            # A policy that drifts away from the exits takes too long for floating point.
            direct = self._solve(self.part.direct_policy())
            better = direct if better is None or self.part.resolves(direct) else better
        if better is None:
            self.failures += 1
            return now
        if self.exact is not None:
            gain = (better.value - self.exact.value) + (better.weights - self.exact.weights)
            self.idle = 0 if (gain > better.weights / 16).any() else self.idle + 1
        if self.best is None or better.value.sum() >= self.best.value.sum():
            self.best = better
        self.now = self.exact = better
        return better

    def _solve(self, choice: np.ndarray) -> Iterate | None:
        work = partial(self.part.evaluate, self.proper(choice))
        small = self.part.n_states <= costs.SMALL_COMPONENT
        return work() if small else unless_expired(work, self.expired)

    def improve(self, _: Iterate, old: Iterate) -> Iterate | None:
        if self.idle >= costs.MOST_IDLE:
            return None
        part, now = self.part, self.part.passes(old, 1)
        sizes = part.expect(np.abs(now.value))[now.choice]
        raises = self.own[now.choice] + part.rate * (sizes + now.weights)
        change = np.maximum(np.abs(now.value - old.value), np.abs(now.weights - old.weights))
        # Where terms cancel, a successor may change by far more than the state's own raise.
        if (change <= raises / 4).all() and (part.expect(change)[now.choice] <= raises / 2).all():
            self.now = now
            return None
        self.changes.append(change.sum())
        if not (self.idle and old is self.exact):
            return part.passes(now, costs.PASSES << self.failures)
        now = now._replace(choice=part.improved(old, raises / 4))
        return None if (now.choice == old.choice).all() else now
