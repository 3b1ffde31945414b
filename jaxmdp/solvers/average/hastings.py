"""Value iteration that skips the actions which cannot be greedy yet (Hastings 1976).

If a pair is behind its state's best by a gap at the vector v, it stays behind at w for as long as
span(w - v) is below that gap. This needs nothing of the chain's structure. It is temporary: a
skipped pair may be the best one later, so it stays in `Solution.active`.
"""

from typing import Any, cast

import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array, pytree, static
from jaxmdp.backend.engine import repeat_while
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.base import Equation
from jaxmdp.models.base import Block
from jaxmdp.solvers.base import Solver, Sweep
from jaxmdp.solvers.costs import sweep_limits


@pytree
class Hastings(Solver):
    """Between full sweeps, iterate on each state's best few actions only, for `Average`.

    It does so while the others are proven to stay behind, so the iterates are those of
    `ValueIteration`. `Solution.iterations` counts the full sweeps.

    Attributes:
        keep: how many actions of each state the short sweeps evaluate.

    Examples:
        >>> jm.solve(jm.problems.forest(), jm.Average(), jm.Hastings()).value.round(2).tolist()
        [3.24, 3.24, 3.24]
    """

    keep: int = static(2)

    def init(self, equation: Equation, value: Array) -> Array:
        """The state counts the short sweeps."""
        if not equation.has_gain:
            raise TypeError("Hastings solves Average() only; choose another solver")
        if not isinstance(self.keep, int) or self.keep < 1:
            raise ValueError(f"keep is {self.keep!r}; give a whole number from 1 upwards")
        return jnp.int32(0)

    def _leaders(self, equation: Gain, vector: Array) -> tuple[list[Array], Array]:
        """The best choices, and how far the vector may move before another one catches up."""

        def visit(block: Block, scores: Array, _: Array) -> tuple[Any, None]:
            rows, width = scores.shape
            slots = lax.broadcasted_iota(jnp.int32, scores.shape, 1)
            if block.owners is not None:
                n = rows - len(block.owners)
                below = jnp.pad(jnp.arange(n, rows, dtype=jnp.int32) - block.owners, (n, 0))
                slots += below[:, None] * width
            top, choice = block.best(scores)
            choices = [choice]
            while len(choices) <= self.keep:
                scores = jnp.where(slots == block.spread(choices[-1]), -jnp.inf, scores)
                rival, choice = block.best(scores)
                choices.append(jnp.where(rival > -jnp.inf, choice, choices[0]))
            return (choices[:-1], top - rival), None

        choices, gaps = equation.scan(visit, vector)[0]
        return choices, equation.least(gaps) * equation.shortest

    def step(self, equation: Equation, sweep: Sweep, state: Array) -> tuple[Array, Array]:
        equation = cast(Gain, equation)
        choices, credit = self._leaders(equation, sweep.value)
        policies = [equation.follow(choice) for choice in choices]
        most = jnp.where(
            sweep.shrink < 1, max(sweep_limits(equation.model.work)[1] // self.keep, 1), 0
        )

        def span(vector: Array) -> Array:
            return equation.greatest(vector) - equation.least(vector)

        target = span(sweep.updated - sweep.value).max() * sweep.shrink / 2

        def short_sweep(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            vector = equation.normalise(loop[0])
            options = jnp.stack([policy.rewards + policy.apply(vector) for policy in policies])
            return options.max(0), span(options.max(0) - vector).max(), loop[2] + 1

        def worthwhile(loop: tuple[Array, Array, Array]) -> Array:
            behind = (span(loop[0] - sweep.value) < credit).all()
            return behind & (loop[1] > target) & (loop[2] < most)

        first: Any = (sweep.updated, jnp.full_like(target, jnp.inf), jnp.int32(0))
        vector, _, count = repeat_while(worthwhile, short_sweep, first)
        return vector, state + count
