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

from jaxmdp.backend.arrays import Array, namespace, pytree
from jaxmdp.backend.rounding import checked_accuracy
from jaxmdp.backend.tangents import frozen, only_if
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

    def at(self, vector: Array) -> Self:
        """The equation whose `follow` is linearised at `vector`, if a policy's is not linear."""
        return self

    def policy_backup(self, choice: Array, vector: Array) -> Array:
        """The Bellman backup under one policy, with all its derivatives."""
        policy = self.follow(choice)
        return policy.rewards + policy.apply(vector)

    @property
    def constant_discount(self) -> Array | None:
        """The b with T (v + c) = T v + b c for every constant c, if there is one."""
        return None

    def bare(self) -> Self:
        """The equation without what only the host needs, so that compiled code is shared."""
        return self.with_model(self.model.bare(), None)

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


class Evidence(NamedTuple):
    """What a status is decided on. All are `[S]`."""

    lower: Array
    upper: Array
    width: Array
    """The distance from a lower bound on the policy's value to `upper`."""
    rewards: Array
    """A reward of each state, such as its best, by which to judge bounds around zero."""


def proven_size(lower: Array, upper: Array) -> Array:
    """The least absolute value between the bounds, to which `rtol` applies."""
    xp = namespace(lower, upper)
    return xp.maximum(xp.maximum(lower, -upper), 0)


class Found(NamedTuple):
    """A finished solve in the maximised sign, as the point at which derivatives are taken."""

    choice: Array
    value: Array
    lower: Array
    upper: Array
    solved: Array
    """Whether the solve came near the optimum. If not, every derivative will be NaN."""


class Implicit(NamedTuple):
    """The checked solvers that a criterion's derivative is written with. Both may give NaN."""

    fixed_point: Callable[..., tuple[Array, Array]]
    """`(system, found)`: a `PolicySystem`'s solution, as a constant and the rest."""
    solve_linear: Callable[..., Array]
    """`(operator, right)`: the x with `operator(x) = right`, differentiable to any order."""


@pytree
class PolicySystem:
    """The equation v = T v under one policy, whose solution has the optimum's derivatives."""

    equation: Equation
    choice: Array

    @property
    def model(self) -> Model:
        """The model whose numbers move."""
        return self.equation.model

    @property
    def discount(self) -> Array | None:
        """The b with T (v + c) = T v + b c for every constant c, if there is one."""
        return self.equation.constant_discount

    def update(self, value: Array) -> Array:
        """T v."""
        return self.equation.policy_backup(self.choice, value)

    def linearised(self, value: Array) -> PolicyEquation:
        """The linear equation that agrees with T to first order at `value`."""
        return self.equation.at(value).follow(self.choice)


class Runner(Protocol):
    """The driver, as a criterion sees it. `options` is the caller's budget and arguments."""

    options: Any
    traced: bool
    implicit: Implicit

    def __call__(self, equation: Equation, **changes: Any) -> Solution:
        """Iterate on an equation, with the caller's options except for `changes`."""

    def decide(self, found: Evidence, ended: Array) -> Array:
        """The status of bounds that a criterion has put together, after work that so `ended`."""

    def is_near(self, solution: Solution, rewards: Array) -> Array:
        """Whether a solution, whose policy has these rewards, is fit to be differentiated."""

    def checked(self, numbers: Array, accurate: Array, name: str) -> Array:
        """Numbers that have no bounds. Unless `accurate`, a warning says so, or NaN if traced."""


class Criterion(abc.ABC):
    """What to optimise. Subclasses are pytrees whose leaves are the numbers that users vary."""

    @abc.abstractmethod
    def equation(self, model: Model) -> Equation:
        """Bind to a model. Concrete bad numbers raise a `ModelError`."""

    def solve(self, model: Model, run: Runner) -> Solution:
        """Solve in the maximised sign. A criterion that works in stages overrides this."""
        return run(self.equation(model))

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        """Arrays, in the model's sense, with the derivatives of the solution's fields so named.

        By default the value is taken for the fixed point of the equation's `follow`. If that lies
        outside the bounds, it is something else, and the derivative is NaN.
        """
        offset, rest = implicit.fixed_point(
            PolicySystem(self.equation(model).bare(), found.choice), found
        )
        value = offset + rest
        slack = (
            checked_accuracy(model.dtype) * jnp.abs(found.value).max() + found.upper - found.lower
        )
        agrees = (jnp.abs(frozen(value) - found.value) <= slack).all()
        return {"value": model.sign * only_if(agrees, value)}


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
