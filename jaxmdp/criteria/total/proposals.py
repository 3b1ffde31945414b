"""Certifying on the host what a method proposes for a concrete shortest-path problem."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import Accuracy, distance
from jaxmdp.criteria.base import Evidence, Runner
from jaxmdp.criteria.solution import History, Solution, Status
from jaxmdp.criteria.total import transient
from jaxmdp.graph.pairs import Pairs


class Proposal(NamedTuple):
    """The v and w of `transient.py` in float64, and a pair for each state.

    The status is `RUNNING` if the method does not suit the model, and v is then only a guess.
    """

    value: np.ndarray
    weights: np.ndarray
    choice: np.ndarray
    steps: int
    status: Status


class _Flat(NamedTuple):
    states: np.ndarray
    choice: np.ndarray

    def spread(self, values: Array) -> Array:
        return values[self.states]

    def pick(self, data: Array) -> Array:
        return data[self.choice]


@np.errstate(all="ignore")
def certified(pairs: Pairs, accuracy: Accuracy, proposal: Proposal, run: Runner) -> Solution:
    """One Bellman backup in the model's precision. The solution's policy holds pair indices."""
    rewards, view = pairs.rewards, _Flat(pairs.states, proposal.choice)
    parts = (pairs.probabilities, pairs.successors, pairs.starts.astype(np.int32))
    matrix = sparse.csr_array(parts, (len(pairs.states), pairs.n_states))
    value, weights = (part.astype(rewards.dtype) for part in (proposal.value, proposal.weights))
    residual = transient.residuals(
        view, accuracy, rewards, value, matrix @ value, matrix @ np.abs(value)
    )
    drift = transient.drifts(view, accuracy, weights, matrix @ weights)
    own = np.array_equal(view.pick(pairs.states), np.arange(pairs.n_states))
    lower, upper, beaten = transient.enclose(
        view, value, weights, residual, drift, np.ones((), bool)
    )
    width, ended = distance(upper, lower), np.int32(proposal.status)
    if not (own and np.isfinite(value).all()):
        ended, value = np.int32(Status.INVALID), np.full_like(value, np.nan)
        lower, upper, width = np.full((3, len(value)), [[-np.inf], [np.inf], [np.inf]], value.dtype)
        beaten = np.zeros_like(beaten)
    active, history = ~(beaten & run.options.eliminate), None
    if run.options.history:
        # Only the last step is certified.
        rows = [(-np.inf, np.inf, np.inf, len(active))] * (proposal.steps - 1)
        history = History.of(
            [*rows, (float(lower[0]), float(upper[0]), float(width.max()), active.sum())]
        )
    return Solution(
        value=np.clip(value, lower, upper),
        lower=lower,
        upper=upper,
        policy=proposal.choice,
        policy_loss=width.max(),
        status=run.decide(Evidence(lower, upper, width, view.pick(rewards)), ended),
        iterations=np.asarray(proposal.steps),
        _active=active,
        history=history,
        solver="PolicyIteration (in order)",
    )
