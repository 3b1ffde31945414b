"""The interface of a solver. A bad proposal costs time; it cannot make a result wrong."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.solution import Selected


class Sweep(NamedTuple):
    """What the driver learned from the last vector. Rewards are maximised."""

    value: Array
    """The vector v. It may differ from the last proposal by a constant."""
    updated: Array
    """T v."""
    choice: Array
    """A greedy policy, for `Equation.follow`."""
    iteration: Array
    """The number of sweeps so far."""
    shrink: Array
    """The factor by which the bounds must still narrow. From 1 upwards no effort is wanted."""


class Advice(NamedTuple):
    """What a solver decides on the host: a proposal, a solver to go on with, or neither."""

    proposal: np.ndarray | None = None
    solver: "Solver | None" = None
    method: str | None = None
    selected: Selected | None = None


Adviser = Callable[[Equation, Sweep, Any], Advice]


class Solver(abc.ABC):
    """A way to propose vectors. `init` and `step` must be pure JAX.

    A subclass that is a pytree can have its numbers changed without compiling again.
    """

    runs_on_host: ClassVar[bool] = False
    """Whether it is written for both engines."""

    @property
    def name(self) -> str:
        """What `Solution.solver` reports."""
        return type(self).__name__

    def selected(self, equation: Equation) -> Selected:
        """The method with which it starts on an equation, and why."""
        return Selected(0, self.name, "it was asked for")

    def init(self, equation: Equation, value: Array) -> Any:
        """The solver's own first state, as a pytree of arrays.

        Args:
            equation: the `Equation` to be solved.
            value: `[S]`, the first vector.
        """
        return ()

    @abc.abstractmethod
    def step(self, equation: Equation, sweep: Sweep, state: Any) -> tuple[Array, Any]:
        """Propose a vector.

        Args:
            equation: the `Equation` being solved.
            sweep: what the backup of the last vector gave.
            state: the solver's state, from `init` or the last step.

        Returns:
            The next vector to examine `[S]`, and the next state.
        """

    def observe(self, equation: Equation, scores: Array | None, best: Array, state: Any) -> Any:
        """The state, with whatever is to be kept of a sweep's `Certificate.scores`."""
        return state

    def adviser(self) -> Adviser | None:
        """Optionally, a function that a concrete solve calls on the host with NumPy data.

        While `wants_advice`, it is called after the first sweeps, then ever more rarely, and again
        after every sweep over a proposal of its own.
        """
        return None

    def wants_advice(self, equation: Equation, state: Any) -> Array | bool:
        """Whether the adviser is worth leaving the device for. It runs in JAX and in NumPy."""
        return True
