"""Whether staying in an end component for ever gains or loses without limit."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.backend.rounding import Accuracy, allowance, underflow
from jaxmdp.criteria.total.in_order import solve_in_order
from jaxmdp.criteria.total.quotient import Problem, collapse
from jaxmdp.driver.budget import Options
from jaxmdp.graph import components as analysis
from jaxmdp.graph.components import EndComponents
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph

_MOST_ROUNDS = 1000
_SWEEPS = 10


class Loops(NamedTuple):
    """The end components that do not lose."""

    gaining: np.ndarray
    """`[S]`: in some states a pair, such that these pairs keep to those states and surely gain."""
    level: np.ndarray
    """`[S]`: the states of loops whose rewards cancel, as far as rounding lets one tell."""


def plainly_gaining(graph: Graph, rewards: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A policy for the end components that have a positive reward, if none is negative."""
    components = analysis.end_components(graph, usable)
    return analysis.steer(graph, components.inside, graph.first(components.inside & (rewards > 0)))


def weigh(pairs: Pairs, graph: Graph, accuracy: Accuracy, inside: np.ndarray) -> Loops:
    """Judge the end components, made of the pairs `inside`, whose rewards have both signs.

    It is policy iteration on the problem in which every state may also stop. A policy that would
    rather never stop has a recurrent class that gains, which is then checked with rounding. Where
    none arises, the loops on which no reward is lost lie among the pairs that tie.
    """
    scale = _Scale(pairs.matrix(np.float64), pairs, accuracy)
    nowhere = np.full(pairs.n_states, -1, np.int32)
    gaining, level = nowhere, np.zeros(pairs.n_states, bool)
    chosen, value = nowhere, np.zeros(pairs.n_states)
    for _ in range(_MOST_ROUNDS):
        residual, error = scale.residuals(value)
        better = inside & (residual > 4 * error)
        if not better.any():
            break
        chosen = _improved(graph, scale, inside, chosen, value)
        closed = analysis.end_components(graph, _marks(graph, chosen))
        if closed.count:
            proven = scale.gains(chosen, closed.labels)
            gaining = np.where(proven, chosen, gaining)
            # The pairs inside lead to a class from all of its component, which is so decided.
            done = analysis.can_reach(graph, closed.labels >= 0, inside)
            level |= (closed.labels >= 0) & ~proven
            inside, chosen = inside & ~done[graph.states], np.where(done, -1, chosen)
        value = scale.value(chosen)
    residual, error = scale.residuals(value)
    ties = analysis.end_components(graph, inside & ~(residual < -8 * error))
    return Loops(gaining, level | ties.having(graph, pairs.rewards != 0))


def surely_lose(pairs: Pairs, accuracy: Accuracy, states: np.ndarray, inside: np.ndarray) -> bool:
    """Whether every loop of the pairs `inside` among `states` is proven to lose.

    That is so if the problem in which each of the states may stop has a finite upper bound.
    """
    labels, count = np.where(states, np.cumsum(states) - 1, -1), int(states.sum())
    singles = EndComponents(labels, np.zeros_like(inside), count)
    problem = Problem(pairs, states, inside & states[pairs.states], singles, np.zeros(count))
    solution, _ = solve_in_order(collapse(problem).pairs, accuracy, Options(), loops=True)
    return solution is not None and bool((solution.upper < np.inf).all())


def _marks(graph: Graph, chosen: np.ndarray) -> np.ndarray:
    marks = np.zeros(len(graph.states), bool)
    marks[chosen[chosen >= 0]] = True
    return marks


def _improved(
    graph: Graph, scale: "_Scale", inside: np.ndarray, chosen: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """The policy after a few sweeps. A state changes its pair only for a clear gain."""
    for _ in range(_SWEEPS):
        residual, error = scale.residuals(value)
        gains = np.where(inside & (residual > 4 * error), residual, 0)
        best = np.maximum.reduceat(gains, graph.firsts[:-1])
        chosen = np.where(best > 0, graph.first(gains == best[graph.states]), chosen)
        value = value + best
    return chosen


class _Scale(NamedTuple):
    matrix: sparse.csr_array
    pairs: Pairs
    accuracy: Accuracy

    def residuals(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r + P v - v for each pair, and a bound on its error."""
        rewards, own = self.pairs.rewards, value[self.pairs.states]
        expectation, reward, absolute = map(float, self.accuracy)
        terms = int(np.diff(self.pairs.starts).max())
        share = float(allowance(expectation + reward + terms + 4, rewards.dtype))
        absolute += underflow(rewards.dtype) * terms * (1 + np.abs(value).max())
        error = share * (np.abs(rewards) + self.matrix @ np.abs(value) + np.abs(own)) + absolute
        return rewards + self.matrix @ value - own, error

    def _until_stopping(self, chosen: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """The expected sums of the columns of `rewards` up to a state that has no pair."""
        going, sums = np.flatnonzero(chosen >= 0), np.zeros(rewards.shape)
        system = sparse.eye_array(len(going)) - self.matrix[chosen[going]][:, going]
        if len(going):
            try:
                sums[going] = sparse_linalg.splu(system.tocsc()).solve(rewards[going])
            except RuntimeError:
                sums[going] = np.nan
        return sums

    def value(self, chosen: np.ndarray) -> np.ndarray:
        """The value of a policy that stops."""
        return self._until_stopping(chosen, self.pairs.rewards[chosen].astype(np.float64))

    def gains(self, chosen: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The states of the recurrent classes in which some h has r + P h - h > 0 throughout."""
        members = np.flatnonzero(labels >= 0)
        homes = members[np.unique(labels[members], return_index=True)[1]]
        away = np.where(labels >= 0, chosen, -1)
        away[homes] = -1
        steps = np.stack([self.pairs.rewards[chosen], np.ones(len(chosen))], 1)
        sums = self._until_stopping(away, steps)
        cycles = steps[homes] + self.matrix[chosen[homes]] @ sums
        gain = cycles[:, 0] / cycles[:, 1]
        residual, error = self.residuals(sums[:, 0] - gain[labels] * sums[:, 1])
        unproven = members[~(residual > error)[chosen[members]]]
        return (labels >= 0) & ~np.isin(labels, labels[unproven])
