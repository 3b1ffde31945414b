"""The interface between policy iteration and the methods that evaluate a policy."""

import abc
from typing import Any, NamedTuple

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.engine import xnp
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.solvers import costs


class Task(NamedTuple):
    """One policy to evaluate, from a vector whose Bellman residual is `residual`."""

    equation: Equation
    policy: PolicyEquation
    choice: Array
    changed: Array
    """The share of the policy's actions that are new."""
    steps: Array
    """The policies that were evaluated before it."""
    residual: Array
    target: Array
    """The size of residual that is small enough."""
    limit: Array
    """The most sweeps, or their worth in other work."""
    accelerate: Array
    """Whether more than plain sweeps may be used. Only those are sure to converge."""
    memory: Any


class Effort(NamedTuple):
    """What the last steps of policy iteration say about the effort that evaluation deserves."""

    choice: Array
    limit: Array
    left: Array
    """The residual at which the last evaluation stopped."""
    unfinished: Array
    """Whether it stopped at the limit."""
    rate: Array
    """The factor by which a sweep shrank the residual, if it did."""
    least: Array
    """The smallest Bellman residual so far."""
    strikes: Array
    """The steps since then."""
    steps: Array
    fallback: Any
    """The vector of that residual, where one is kept."""
    cautious: Array
    """Whether the run has had to go back to it."""
    memory: Any
    """The evaluator's own."""


class Evaluator(abc.ABC):
    """A method of policy evaluation in pure JAX. Subclasses are pytrees."""

    name: str

    @abc.abstractmethod
    def __call__(self, task: Task) -> tuple[Array, Array]:
        """What to add to the vector, and the size of the residual that is then left."""

    def reduction(self, changed: Array, state: Effort) -> Array:
        """What to shrink the residual by. Evaluation is loose while many actions change."""
        return xnp.minimum(changed, 0.2)

    def limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        """The limit on sweeps. It doubles while the policy is `stable`, and halves otherwise."""
        longer = xnp.where(state.unfinished, 2 * state.limit, state.limit)
        limits = costs.sweep_limits(equation.model.work)
        return xnp.clip(xnp.where(stable, longer, state.limit // 2), *limits)

    def first_memory(self, value: Array) -> Any:
        """Arrays to keep between steps, or None."""
        return None

    def observe(self, scores: Array, best: Array, memory: Any) -> Any:
        """The memory after a Bellman backup with the pair data `scores`."""
        return memory

    def around(self, other: "Evaluator") -> "Evaluator":
        """Another evaluator in this one's place, with any exact solve still made first."""
        return other

    def in_full_precision(self, equation: Equation) -> "Evaluator":
        """The nearest evaluator that does not work in float32."""
        return self
