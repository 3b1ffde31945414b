"""The Markov chain of one policy: its classes, periods and long-run distributions."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmdp.analysis.starts import as_distribution
from jaxmdp.backend.arrays import is_traced
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.signs import narrowed
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.backups import only_choice
from jaxmdp.criteria.continuous import policy_in_jumps
from jaxmdp.criteria.policies import as_policy
from jaxmdp.errors import ModelError, warn_unchecked
from jaxmdp.graph.markov import MarkovChain, as_chain
from jaxmdp.models.base import Model
from jaxmdp.solve import check_problem


class PolicyChain:
    """The Markov chain of a model under a stationary policy, analysed on the host.

    Classes and periods are exact. Distributions carry no bound, but their error is checked, and a
    `ConvergenceWarning` says if it could not be shown small.

    Args:
        mdp: the model.
        policy: actions `[S]`, probabilities shaped like the pair rewards, or a solution.
        durations: as for `Average`. Distributions are then shares of time and not of steps.

    Raises:
        ModelError: if the policy is invalid, the call is traced, the model is robust, or the
            policy's transitions are too many to list.

    Examples:
        >>> chain = jm.PolicyChain(jm.problems.forest(), [0, 0, 0])
        >>> chain.n_classes, chain.stationary.round(2).tolist()
        (1, [0.1, 0.09, 0.81])
    """

    def __init__(self, mdp: Model, policy: Any, *, durations: Any = None) -> None:
        check_problem(mdp, Average())
        if is_traced(mdp, policy, durations):
            raise ModelError("PolicyChain needs a concrete call; use it outside jit, vmap and grad")
        mdp.require_linear("a policy's chain")
        n, policy = mdp.n_states, as_policy(mdp, policy)
        with precision_scope():
            mdp, average, policy = policy_in_jumps(mdp, Average(durations), policy)
            model, timed, _ = average.following(mdp, policy)
            by_pair, matrix = timed.pair_durations(model), _matrix(model)
            if not mdp.stochastic:
                # A deficit counts as rounding by the measure of the matrix's type.
                matrix = _in_type(matrix, mdp.dtype)
            times = 1.0 if by_pair is None else np.asarray(by_pair, float)[:, 0]
        self._n, self._chain = n, as_chain(matrix, not mdp.stochastic)
        self._times = np.append(np.broadcast_to(times, n), np.ones(self._chain.shape[0] - n))
        self._system = MarkovChain(self._chain, mdp.dtype)

    def __repr__(self) -> str:
        transient = np.count_nonzero(self.classes < 0)
        return f"PolicyChain({self._n} states, {self.n_classes} classes, {transient} transient)"

    @property
    def matrix(self) -> sparse.csr_array:
        """`[S, S]`: the transition probabilities, as a SciPy sparse array."""
        return self._chain[: self._n, : self._n]

    @property
    def classes(self) -> np.ndarray:
        """`[S]`: each state's recurrent class, or -1 if it is transient.

        The classes are numbered in the order of their first states.
        """
        return self._system.classes[: self._n].copy()

    @property
    def n_classes(self) -> int:
        """The number of recurrent classes. It is zero if the process is sure to stop."""
        return int(self.classes.max()) + 1

    @functools.cached_property
    def periods(self) -> np.ndarray:
        """`[n_classes]`: the greatest common divisor of the lengths of each class's cycles."""
        if not self.n_classes:
            return np.zeros(0, np.int64)
        classes, matrix = self.classes, self.matrix
        depth = csgraph.dijkstra(matrix, indices=self._firsts(), unweighted=True, min_only=True)
        tails = np.repeat(np.arange(self._n), np.diff(matrix.indptr))
        inside = classes[tails] >= 0
        tails, heads = tails[inside], matrix.indices[inside]
        periods = np.zeros(self.n_classes, np.int64)
        np.gcd.at(periods, classes[tails], (depth[tails] + 1 - depth[heads]).astype(np.int64))
        return periods

    @functools.cached_property
    def stationary(self) -> np.ndarray:
        """`[S]`: the stationary distribution of each class, side by side, and zero elsewhere.

        It sums to `n_classes`.
        """
        shares, accurate = self._system.stationary
        if not accurate:
            warn_unchecked("stationary distribution")
        shares = shares * self._times
        return (shares / np.where(shares > 0, self._system.class_sums(shares), 1))[: self._n]

    def limiting(self, start: Any) -> np.ndarray:
        """The long-run share of each state.

        It is the Cesaro limit, of the averages over time, which exists for periodic chains too.

        Args:
            start: a state, or a distribution `[S]`.

        Returns:
            The shares `[S]`. What their sum lacks of 1 is the probability of stopping.

        Raises:
            ModelError: if `start` is neither.
        """
        first = np.asarray(as_distribution(start, self._n, float)[0])
        first = np.pad(first / first.sum(), (0, self._chain.shape[0] - self._n))
        chances, accurate = self._system.absorption(first)
        if not accurate:
            warn_unchecked("limiting distribution")
        return chances[: self._n] * self.stationary

    def _firsts(self) -> np.ndarray:
        numbers, firsts = np.unique(self.classes, return_index=True)
        return firsts[numbers >= 0]


def _in_type(matrix: Any, dtype: Any) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array(
        (narrowed(matrix.data, dtype), matrix.indices, matrix.indptr), matrix.shape
    )


def _matrix(model: Model) -> Any:
    if (matrix := model.policy_matrix(only_choice(model))) is not None:
        return matrix
    if (pairs := model.pairs()) is None:
        raise ModelError(
            "the policy's transitions are not stored and are too many to list; "
            "use simulate for this model, or give it more memory"
        )
    return pairs.matrix()
