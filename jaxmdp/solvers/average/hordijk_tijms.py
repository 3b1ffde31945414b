"""Value iteration with a discount that tends to one (Hordijk and Tijms 1973).

    y_n = max (r + alpha_n P y_(n-1))

The least and the greatest entry of y_n - alpha_n y_(n-1) are the paper's bounds L_n and U_n. They
are the bounds of `average/gain.py` for the vector alpha_n y_(n-1), so that is what is proposed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, has_tracer, is_traced, pytree, static
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.average.gain import DAMPING, Gain
from jaxmdp.criteria.base import Equation
from jaxmdp.models.base import Model
from jaxmdp.solvers.base import Solver, Sweep


@pytree
class HordijkTijms(Solver):
    """Iterate with the discounts alpha_n = 1 - n^-b, for `Average` only.

    It needs no aperiodicity, but its bounds close only like n^-b.

    Attributes:
        b: the exponent, above 1/2 and at most 1.
        schedule: a JAX function from n = 1, 2, ... (as a float) to alpha_n, in place of that.

    Raises:
        TypeError: if `b` is a function, or `schedule` is not.
        ValueError: if `b` is out of range.

    Examples:
        >>> lower, upper = jm.HordijkTijms().bounds(jm.problems.forest(), 100)
        >>> bool(3.1 < lower[-1] < 3.24 < upper[-1] < 3.4)
        True
    """

    b: Any = 1.0
    _: dataclasses.KW_ONLY
    schedule: Callable[[Array], Array] | None = static(None)

    resumes = False
    """A run cannot be taken up from its last vector, since the schedule would start again."""

    def __post_init__(self) -> None:
        if callable(self.b):
            raise TypeError("b is a function; pass it as schedule=")
        if not (self.schedule is None or callable(self.schedule)):
            raise TypeError(f"schedule is {self.schedule!r}; give a function from n to a discount")
        if isinstance(self.b, int | float | np.number) and not 0.5 < self.b <= 1:
            raise ValueError(f"b is {self.b}; give a number above 1/2 and at most 1, or schedule=")

    def _following(self, vector: Array, updated: Array, done: Array) -> Array:
        """alpha_(n+1) y_n, from the damped iterate of sweep n."""
        n, dtype = (done + 1).astype(vector.dtype), vector.dtype
        alpha = self.schedule(n) if self.schedule else 1 - n ** -jnp.asarray(self.b, dtype)
        return jnp.asarray(alpha, dtype) * (vector + (updated - vector) / DAMPING)

    def init(self, equation: Equation, value: Array) -> Any:
        if not equation.has_gain:
            raise TypeError("HordijkTijms solves Average() only; choose another solver")
        return ()

    def step(self, equation: Equation, sweep: Sweep, state: Any) -> tuple[Array, Any]:
        return self._following(sweep.value, sweep.updated, sweep.iteration), state

    def bounds(self, mdp: Model, steps: int, *, durations: Any = None) -> tuple[Array, Array]:
        """The paper's bounds L_n and U_n from y_0 = 0, each widened by its rounding error.

        They enclose the optimal gain of every state. `solve` keeps only the best so far.

        Args:
            mdp: the model.
            steps: the last n.
            durations: as for `Average`.

        Returns:
            The lower and the upper bounds for n = 1 to `steps`, each `[steps]`.

        Raises:
            ValueError: if `steps` is not a whole number from 0 upwards.
        """
        if not isinstance(steps, int | np.integer) or steps < 0:
            raise ValueError(f"steps is {steps!r}; give a whole number from 0 upwards")
        with precision_scope(mdp, self, durations):
            model = mdp.for_solving()
            equation = in_current_precision(Average(durations)).equation(model)
            found = _sequence(equation.bare(), self, steps)
        traced = is_traced() or has_tracer(found)
        lower, upper = found if traced else map(np.array, found)
        return (lower, upper) if model.sign > 0 else (-upper, -lower)


@jax.jit(static_argnames="steps")
def _sequence(equation: Gain, solver: HordijkTijms, steps: int) -> tuple[Array, Array]:
    valid = equation.valid()

    def sweep(vector: Array, n: Array) -> tuple[Array, tuple[Array, Array]]:
        found = equation.examine(vector, None)
        sound = valid & jnp.isfinite(found.updated).all()
        bounds = (
            jnp.where(sound, found.lower[0], -jnp.inf),
            jnp.where(sound, found.upper[0], jnp.inf),
        )
        return equation.normalise(solver._following(vector, found.updated, n)), bounds

    first: Any = jnp.zeros(equation.model.n_states, equation.model.dtype)
    return lax.scan(sweep, first, jnp.arange(1, steps + 1, dtype=jnp.int32))[1]
