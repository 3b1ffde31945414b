"""Whether staying in an end component for ever gains or loses without limit."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.rounding import Accuracy, allowance, underflow
from jaxmdp.criteria.base import Runner
from jaxmdp.criteria.total.proposals import certified
from jaxmdp.criteria.total.quotient import Problem, collapse
from jaxmdp.graph import components as analysis
from jaxmdp.graph.components import EndComponents
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph


class Loops(NamedTuple):
    """The end components that do not lose."""

    gaining: np.ndarray
    """`[S]`: in some states a pair, such that these pairs keep to those states and surely gain."""
    level: np.ndarray
    """`[S]`: the states of loops whose rewards cancel, as far as rounding lets one tell."""


def plainly_gaining(graph: Graph, rewards: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A policy for the end components that have a positive reward, if none is negative."""
    components = analysis.end_components(graph, usable)
    earning = graph.first(components.inside & (rewards > 0))
    return np.asarray(analysis.steer(graph, components.inside, earning))


class Candidates(NamedTuple):
    """What a method proposes about the loops whose rewards have both signs. All are `[S]`."""

    chosen: np.ndarray
    """Pairs that seem to form gaining recurrent classes; -1 elsewhere."""
    potential: np.ndarray
    """An h with r + P h - h > 0 throughout each such class."""
    value: np.ndarray
    """In the other components, the optimum if every state may also stop."""


def weigh(pairs: Pairs, graph: Graph, accuracy: Accuracy, inside: np.ndarray, run: Runner) -> Loops:
    """Judge the end components, made of the pairs `inside`, whose rewards have both signs.

    A class gains if it is proven to. Where none is proposed, the loops on which no reward is lost
    lie among the pairs that tie.
    """
    residuals = Residuals(pairs.matrix(np.float64), pairs, accuracy)
    chosen, potential, value = run.methods.gaining_loops(residuals, graph, inside)
    labels = analysis.end_components(graph, graph.marks(chosen)).labels
    residual, error = residuals(potential)
    unproven = np.isin(labels, labels[~(residual > error)[chosen]]) & (labels >= 0)
    decided = analysis.can_reach(graph, labels >= 0, inside)[graph.states]
    residual, error = residuals(value)
    ties = analysis.end_components(graph, inside & ~decided & ~(residual < -8 * error))
    gaining = np.where((labels >= 0) & ~unproven, chosen, -1)
    return Loops(gaining, unproven | ties.having(graph, pairs.rewards != 0))


def surely_lose(
    pairs: Pairs, accuracy: Accuracy, states: np.ndarray, inside: np.ndarray, run: Runner
) -> bool:
    """Whether every loop of the pairs `inside` among `states` is proven to lose.

    That is so if the problem in which each of the states may stop has a finite upper bound.
    """
    labels, count = np.where(states, np.cumsum(states) - 1, -1), int(states.sum())
    singles = EndComponents(labels, np.zeros_like(inside), count)
    problem = Problem(pairs, states, inside & states[pairs.states], singles, np.zeros(count))
    lists = collapse(problem).pairs
    run = run.given(initial=None, max_iterations=None, deadline=None)
    proposal = run.methods.shortest_paths(lists, accuracy, run.options, True)
    return bool((certified(lists, accuracy, proposal, run).upper < np.inf).all())


class Residuals(NamedTuple):
    """The residuals of concrete lists, whose rows are `matrix`."""

    matrix: sparse.csr_array
    pairs: Pairs
    accuracy: Accuracy

    def __call__(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r + P v - v for each pair, and a bound on its error."""
        rewards, own = self.pairs.rewards, value[self.pairs.states]
        expectation, reward, absolute = map(float, self.accuracy)
        terms = int(np.diff(self.pairs.starts).max())
        share = float(allowance(expectation + reward + terms + 4, rewards.dtype))
        absolute += underflow(rewards.dtype) * terms * (1 + np.abs(value).max())
        error = share * (np.abs(rewards) + self.matrix @ np.abs(value) + np.abs(own)) + absolute
        return rewards + self.matrix @ value - own, error
