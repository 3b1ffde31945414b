"""From a mixture of policies to one policy that draws its actions in each state (Altman 1999).

This only proposes. The policy is then evaluated like any other.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxmdp.analysis.occupancy import occupancy, on_actions
from jaxmdp.constrained.objectives import Objectives
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.total.criterion import Total
from jaxmdp.errors import ConvergenceWarning
from jaxmdp.models.mixed import Randomized

_ENDLESS = 1e100
"""What stands for infinitely many visits."""


class Blender:
    """Normalises mixed occupancies. Each policy's own is kept, by its place in a list."""

    def __init__(self, problem: Objectives) -> None:
        self._problem, self._model = problem, problem.model
        self._visits: dict[tuple[int, bool], np.ndarray] = {}

    def __call__(
        self, policies: Sequence[np.ndarray], chances: np.ndarray, transient: bool = False
    ) -> Randomized:
        """Each state follows each policy in proportion to its chance and its visits there.

        With `transient`, a state that none visits in the long run goes by the visits on the way.
        """
        used = np.flatnonzero(chances).tolist()
        shares = np.zeros((len(used), *policies[0].shape))
        for passing in (False, True)[: 1 + transient] if len(used) > 1 else ():
            mixed = [chances[i] * self._counted(i, policies[i], passing) for i in used]
            shares = np.where(shares.any(0), shares, mixed)
        shares[chances[used].argmax()] += ~shares.any(0)
        shares /= shares.sum(0)
        parts = (self._on_pairs(policies[i], own) for i, own in zip(used, shares, strict=True))
        return Randomized(np.minimum(sum(parts), 1).astype(self._model.dtype, copy=False))

    def _counted(self, index: int, policy: np.ndarray, passing: bool) -> np.ndarray:
        """How often the policy decides in each state."""
        if (index, passing) not in self._visits:
            model, criterion = self._model, Total() if passing else self._problem.criterion
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                found = occupancy(model, criterion, policy, self._problem.start).states
            visits = np.nan_to_num(np.asarray(found, np.float64), posinf=_ENDLESS)
            self._visits[index, passing] = visits / self._durations(criterion, policy)
        return self._visits[index, passing]

    def _durations(self, criterion: Criterion, policy: np.ndarray) -> np.ndarray | int:
        if (durations := criterion.pair_durations(self._model)) is None:
            return 1
        return np.asarray(self._model.pick(durations, self._model.to_choice(policy)))

    def _on_pairs(self, policy: np.ndarray, shares: np.ndarray) -> np.ndarray:
        if policy.ndim == 1:
            return np.asarray(on_actions(self._model, shares, policy))
        rows = [self._on_pairs(*both) for both in zip(policy, shares, strict=True)]
        return np.reshape(rows, (len(rows), *self._model.pair_shape))
