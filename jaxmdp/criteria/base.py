"""The interface between a criterion, the driver and the solvers.

A `Criterion` is what the user states. Bound to a model it gives an `Equation`, which can examine
any vector: one Bellman sweep yields a `Certificate`. Everything here maximises.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.models.base import Model


class Certificate(NamedTuple):
    """What one sweep over a vector v proves. The arrays are `[S]`, except `active`."""

    updated: Array
    """T v, the plain next iterate."""
    choice: Array
    """A policy that is greedy for v."""
    lower: Array
    """A lower bound on the value of that policy, and so on the optimum."""
    upper: Array
    """An upper bound on the optimum."""
    floor: Array
    """The part of `upper - lower` that rounding accounts for. It is an estimate."""
    active: Array | None
    """Pair data: the mask that was passed in, less the pairs now proven suboptimal."""
    headway: Array | bool = False
    """Whether the sweep made progress that the bounds do not show yet, so it is no stall."""
    scores: Array | None = None
    """Pair data: the Q of which `updated` is the best, if the sweep has stored it anyway."""


class PolicyEquation(NamedTuple):
    """The linear equation x = rewards + apply(x) of one policy.

    Attributes:
        project: removes from a residual the part that the bounds ignore. The equation need only
            hold up to that part. For a constant discount it is the constant part.
        direction: a positive vector near the slowest mode of `apply`, if `project` leaves that
            mode in. Residuals are measured relative to it.
    """

    rewards: Array
    apply: Callable[[Array], Array]
    project: Callable[[Array], Array] = lambda residual: residual
    direction: Array | None = None

    def residual(self, vector: Array) -> Array:
        """The part of `rewards + apply(vector) - vector` that matters."""
        return self.project(self.rewards + self.apply(vector) - vector)

    def size(self, residual: Array) -> Array:
        """The norm in which the bounds measure a residual."""
        return jnp.abs(residual if self.direction is None else residual / self.direction).max()


LinearSolver = Callable[[Any, np.ndarray], np.ndarray | None]
"""Given a host matrix M and a vector b, the x with x = b + M x; or None if it declines."""


class Equation(abc.ABC):
    """A criterion's optimality equation on one model. Subclasses are pytrees."""

    model: Model
    pair_data: Any = None
    """A pytree of pair data. The driver cuts it down when it drops eliminated pairs."""
    needs_own_bounds = False
    """Whether the last vector is an answer too, so that its own bounds must meet the tolerance."""

    @abc.abstractmethod
    def examine(self, vector: Array, active: Array | None) -> Certificate:
        """Sweep over any finite vector, among the `active` pairs (None: all, and drop none)."""

    @abc.abstractmethod
    def follow(self, choice: Array) -> PolicyEquation:
        """The equation of one policy."""

    def first_memory(self) -> Any:
        """State data or scalars to keep between sweeps, or None."""
        return None

    def examine_with(
        self, vector: Array, active: Array | None, memory: Any
    ) -> tuple[Certificate, Any]:
        """`examine` for an equation that has a memory. It returns the next memory too."""
        return self.examine(vector, active), memory

    def valid(self) -> Array:
        """Whether the numbers allow a certificate. If not, the run ends as invalid."""
        return self.model.valid()

    def normalise(self, vector: Array) -> Array:
        """An equivalent vector that rounds less, such as one centred on zero."""
        return vector

    def correct(self, choice: np.ndarray, residual: np.ndarray, solver: LinearSolver) -> Array:
        """On the host: what to add to a vector with this residual to solve a policy's equation.

        None if the equation has no matrix, or the solver declines.
        """
        return None

    @property
    def patience(self) -> int:
        """How many sweeps may pass with no better bound before the run counts as stalled."""
        return 100

    def finish(self, solution: Solution, vector: Array) -> Solution:
        """Add to the solution what the last examined vector tells, such as relative values."""
        return solution

    def with_model(self, model: Model, pair_data: Any) -> Self:
        """The same equation on another form of its model."""
        changes = {} if pair_data is None else {"pair_data": pair_data}
        return dataclasses.replace(self, model=model, **changes)  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `solve`. `initial` is in the maximised sign."""

    solver: Any = None
    tol: Array | None = None
    rtol: Array | None = None
    max_iterations: Array | None = None
    initial: Array | None = None
    eliminate: bool = True
    progress: bool | None = None
    deadline: float | None = None
    checkpoint: Any = None
    history: bool = False


class Runner(Protocol):
    """The driver, as a criterion sees it."""

    options: Options
    traced: bool

    def __call__(self, equation: Equation, **changes: Any) -> Solution:
        """Iterate on an equation, with the caller's options except for `changes`."""


class Criterion(abc.ABC):
    """What to optimise. Subclasses are pytrees whose leaves are the numbers that users vary."""

    @abc.abstractmethod
    def equation(self, model: Model) -> Equation:
        """Bind to a model. Concrete bad numbers raise a `ModelError`."""

    def solve(self, model: Model, run: Runner) -> Solution:
        """Solve in the maximised sign. A criterion that works in stages overrides this."""
        return run(self.equation(model))


def failed(solution: Solution, failure: Array) -> Solution:
    """The solution with its claims withdrawn if the traced flag `failure` is set."""
    return dataclasses.replace(
        solution,
        value=jnp.where(failure, jnp.nan, solution.value),
        lower=jnp.where(failure, -jnp.inf, solution.lower),
        upper=jnp.where(failure, jnp.inf, solution.upper),
        policy_loss=jnp.where(failure, jnp.inf, solution.policy_loss),
        status=jnp.where(failure, int(Status.INVALID), solution.status),
    )
