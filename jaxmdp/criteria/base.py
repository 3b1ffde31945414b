"""The interface between a criterion, the driver and the solvers.

A `Criterion` is what the user states. Bound to a model it gives an `Equation`, which can examine
any vector: one Bellman sweep yields a `Certificate`. Everything here maximises.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, namespace, pytree
from jaxmdp.backend.rounding import checked_accuracy
from jaxmdp.backend.tangents import frozen, only_if
from jaxmdp.criteria.policies import as_policy
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Randomized, checked_chances, mix
from jaxmdp.models.policies import checked_choice
from jaxmdp.models.restricted import Restricted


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
        rewards: `[S]`, maximised.
        apply: the linear map from x `[S]` to its discounted expectation `[S]`.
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
        scaled = residual if self.direction is None else residual / self.direction
        return namespace(scaled).abs(scaled).max()


class PolicyMatrix(NamedTuple):
    """The M of a policy's equation x = b + M x, as a SciPy or NumPy matrix."""

    matrix: Any
    centred: bool = False
    """Whether a constant in the residual can be ignored."""
    may_not_end: bool = False
    """Whether the policy may go on for ever, so that the equation is singular."""


class Equation(abc.ABC):
    """A criterion's optimality equation on one model. Subclasses are pytrees.

    Attributes:
        model: the model whose equation it is.
    """

    model: Model
    pair_data: Any = None
    """A pytree of pair data. The driver cuts it down when it drops eliminated pairs."""
    is_discounted = False
    """Whether a policy's equation is v = r + discount P v, with `discount_at` to look that up."""

    has_gain = False
    """Whether the bounds are on a gain, so that the iterates may drift while those stand still."""

    needs_own_bounds = False
    """Whether the last vector is an answer too, so that its own bounds must meet the tolerance."""

    @abc.abstractmethod
    def examine(self, vector: Array, active: Array | None) -> Certificate:
        """Make one Bellman backup, and say what it proves.

        Args:
            vector: any finite `[S]`.
            active: bool pair data, the pairs to consider. With None, all are, and none is dropped.

        Returns:
            The `Certificate` of that vector.
        """

    @abc.abstractmethod
    def follow(self, choice: Array) -> PolicyEquation:
        """The `PolicyEquation` of a `choice` `[S]`."""

    def at(self, vector: Array) -> Self:
        """The equation whose `follow` is linearised at `vector`, if a policy's is not linear."""
        model = self.model.at(vector)
        return self if model is self.model else self.with_model(model, None)

    @property
    def is_linear(self) -> bool:
        """Whether a policy's equation is, so that `at` changes nothing."""
        return self.model.is_linear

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

    def policy_system(self, choice: np.ndarray) -> "PolicyMatrix | None":
        """On the host: one policy's matrix, for a direct solve. None if it is not stored."""
        return None

    @property
    def patience(self) -> Scalar:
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
    bias: Array | None = None


class Implicit(NamedTuple):
    """The checked solvers that a criterion's derivative is written with. Both may give NaN."""

    fixed_point: Callable[..., tuple[Array, Array]]
    """`(system, found)`: a `PolicySystem`'s solution, as a constant and the rest."""
    solve_linear: Callable[..., Array]
    """`(operator, right)`: the x with `operator(x) = right`, differentiable to any order."""


class Methods(NamedTuple):
    """Proposals for criteria that work in stages. A criterion checks what it takes from them."""

    shortest_paths: Callable[..., Any]
    """`(pairs, accuracy, options, loops)`: a `total.proposals.Proposal`."""
    gaining_loops: Callable[..., Any]
    """`(residuals, graph, inside)`: `total.loops.Candidates`."""
    nested_terms: Callable[..., Any]
    """`(model, policy, order, tie, run, limit)`: an `average.bias.Expansion`."""


class Visits(NamedTuple):
    """How often each state is visited, and a bound on the L1 distance of that from the truth."""

    states: Array
    error: Array


class Counting(Protocol):
    """The ways to count visits from one start. Each takes a model with one action a state."""

    def discounted(self, model: Model, discount: Array) -> Visits:
        """Visits times the discounts met before them. There is one discount, or one a state."""

    def until(self, model: Model, ended: np.ndarray) -> Visits:
        """Visits before the first to a state that has `ended`. They may be infinite."""

    def long_run(self, model: Model, durations: Array | None, error: Array) -> Visits:
        """Shares of time, for durations `[S]` of this relative error."""

    def by_step(self, chain_at: Any, steps: int) -> Visits:
        """A row for each step. The pytree `chain_at` maps a step to its model and discount."""


class Linear(NamedTuple):
    """A problem's numbers, sorted by whether a policy's value is linear in them."""

    model: Model
    """The value is linear in its rewards, and not in its rows."""
    linear: tuple[Array, ...] = ()
    others: tuple[Any, ...] = ()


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

    @property
    def is_linear(self) -> bool:
        """Whether `linearised` gives the same equation at every value."""
        return self.equation.is_linear

    def update(self, value: Array) -> Array:
        """T v."""
        return self.equation.policy_backup(self.choice, value)

    def linearised(self, value: Array) -> PolicyEquation:
        """The linear equation that agrees with T to first order at `value`."""
        return self.equation.at(value).follow(self.choice)


class Job(Protocol):
    """A fixed number of steps, which are made `length` at a time. So many are `done`."""

    equation: Equation
    length: int
    done: int

    def advance(self, count: int, call: Callable[..., Any]) -> bool:
        """Make so many more steps, and say whether it is worth going on.

        It runs its program as `call(program, *arguments, **static)`, which may raise to stop it.
        """

    def digest(self) -> str:
        """A hash of all that the results depend on, since a checkpoint of them is trusted."""

    def results(self) -> list[np.ndarray]:
        """All that the steps so far have made. Later steps leave these arrays as they are."""

    def restore(self, results: list[np.ndarray]) -> None:
        """Go on from such results."""


class Runner(Protocol):
    """The driver, as a criterion sees it. `options` is the caller's budget and arguments."""

    options: Any
    traced: bool
    implicit: Implicit

    @property
    def methods(self) -> Methods:
        """The proposals that a criterion may ask for."""

    def __call__(self, equation: Equation, **changes: Any) -> Solution:
        """Iterate on an equation, with the caller's options except for `changes`."""

    def given(self, **changes: Any) -> "Runner":
        """The same driver, with some of the options changed."""

    def work_through(self, job: Job, total: int) -> Status:
        """Bring a job up to `total` steps, with progress and checkpoints. Says why it ended."""

    def decide(self, found: Evidence, ended: Scalar) -> Array:
        """The status of bounds that a criterion has put together, after work that so `ended`."""

    def on_host(self, equation: Equation, backups: int) -> Any:
        """The equation for the host engine, if that should do so many backups. Otherwise None."""

    def checked(self, numbers: Array, accurate: Array, name: str) -> Array:
        """Numbers that have no bounds. Unless `accurate`, a warning says so, or NaN if traced."""


class Criterion(abc.ABC):
    """What to optimise. Subclasses are pytrees whose leaves are the numbers that users vary."""

    sums_rewards = False
    """Whether a value is a sum of rewards, so that a ruinous one is as good as inadmissible."""

    bounding_iterations: ClassVar[int | None] = 1
    """The iterations from a policy's value with which `evaluate` bounds the optimum."""

    @property
    def policy_steps(self) -> int | None:
        """The number of rows of a policy that depends on the step, if one may."""
        return None

    @abc.abstractmethod
    def equation(self, model: Model) -> Equation:
        """The criterion's `Equation` on a `model`. Concrete bad numbers raise a `ModelError`."""

    def solve(self, model: Model, run: Runner) -> Solution:
        """Solve in the maximised sign. A criterion that works in stages overrides this.

        Args:
            model: the model, in the precision of the solve.
            run: the driver. `run(equation)` iterates on an equation and returns its `Solution`.

        Returns:
            The `Solution`, which `jaxmdp.solve` turns to the model's sense.
        """
        return run(self.equation(model))

    def following(self, model: Model, policy: Any) -> tuple[Model, "Criterion", Array]:
        """The problem whose optimum is the value of a policy, and whether all its actions exist."""
        policy = as_policy(model, policy)
        if not isinstance(policy, Randomized):
            choice, known = checked_choice(model, policy)
            return Restricted(model, choice), self, known
        chances, known = checked_chances(model, policy.probabilities)
        return *self.mixing(model, chances), known

    def mixing(self, model: Model, chances: Array) -> tuple[Model, "Criterion"]:
        """`following` for a randomised policy. A criterion with numbers by pair must mix them."""
        if any(np.shape(setting) == model.pair_shape for setting in jax.tree.leaves(self)):
            raise self._lacks("value for a randomised policy")
        return mix(model, chances), self

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        """T v with a greedy choice, and if asked the pair data Q."""
        raise self._lacks("Bellman operator")

    def visits(self, model: Model, count: Counting) -> Visits:
        """The occupancy of the states, for a criterion and a model that `following` gave."""
        raise self._lacks("occupancy")

    def pair_durations(self, model: Model) -> Array | None:
        """Pair data: how long each pair takes, if the occupancy is a share of time."""
        return None

    def linear_parts(self, model: Model) -> Linear:
        """For ranging, which needs the optimum to be the best of finitely many linear values."""
        raise self._lacks("breakpoints between optimal policies")

    def _lacks(self, what: str) -> ModelError:
        return ModelError(
            f"{type(self).__name__} defines no {what}; use Discounted, Average, Total or "
            "FiniteHorizon"
        )

    def settings(self, model: Model) -> list[Any]:
        """The numbers that tell this criterion from another of its class."""
        return jax.tree.leaves(list(vars(self).values()))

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
