"""The equation g = max (r + P h - h) / t of a gain that is the same in every state.

For any h let d be the right-hand side and f a policy that attains it. On any finite model

    min d  <=  g_f  <=  g*  <=  max d

(Odoni 1969; Hastings 1971). The next iterate is h + step d with a step below every duration t,
which is value iteration on an aperiodic model with the same gain and the same h (Schweitzer 1971).

If span(h* - h) <= c t span(d) is known for the solution h*, a pair whose score is below
min d - c span(d) does not attain the maximum for h*. docs/proofs/average.md derives both.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, present, pytree, static, take
from jaxmdp.backend.engine import xnp
from jaxmdp.backend.kernels import scatter
from jaxmdp.backend.rounding import allowance, divide, flushed, underflow, up
from jaxmdp.criteria.base import Certificate, Equation, PolicyEquation, PolicyMatrix
from jaxmdp.criteria.solution import Solution
from jaxmdp.models.base import Block, Model

DAMPING = 0.75
"""The step, as a share of the shortest duration."""


@pytree
class Gain(Equation):
    """The average-reward equation, on the whole model or on each of its closed parts.

    Attributes:
        shortest: the least duration, or NaN if one is invalid.
        pair_data: the durations; None if all are 1. A pair of duration zero is left out, and one
            of infinite duration scores zero.
        parts: a number below S for each state. No pair that counts may leave its part, and
            each part has a gain of its own.
        shift: state data to subtract from the reward per unit of time.
        coupling: the constant c of the permanent test, where it has been verified.
        leaks: whether the process can stop, and earns nothing from then on.
    """

    model: Model
    shortest: Array
    pair_data: Array | None = None
    parts: Array | None = None
    shift: Array | None = None
    coupling: Array | None = None
    idle_limit: Scalar = np.int32(10)
    leaks: bool = static(False)

    has_gain = needs_own_bounds = True

    @property
    def step(self) -> Array:
        """The factor between d and the change of the iterate."""
        return DAMPING * self.shortest

    @property
    def patience(self) -> Scalar:
        return self.idle_limit

    def greatest(self, values: Array) -> Array:
        """The largest value in each state's part, as something that broadcasts to `[S]`."""
        if self.parts is None:
            return values.max()
        return take(
            scatter(np.maximum, xnp.full_like(values, -np.inf), self.parts, values), self.parts
        )

    def least(self, values: Array) -> Array:
        """The smallest value in each state's part."""
        return -self.greatest(-values)

    def scan(self, visit: Any, vector: Array, *others: Array, **data: Any) -> Any:
        """Call `visit(block, scores, durations)` with the scores (r + P h - h) / t.

        The block has the expectations of the `others`, and the `states` and `pairs` in `data`.
        """

        def scored(block: Block) -> Any:
            (own, states), (durations, pairs) = block.states, block.pairs
            scores, allowed = block.rewards + block.expected[0], block.rewards > -np.inf
            scores -= block.spread(own)
            if durations is not None:
                scores, allowed = divide(scores, durations), allowed & (durations > 0)
            inner = block._replace(expected=block.expected[1:], states=states, pairs=pairs)
            durations = 1.0 if durations is None else durations
            return visit(inner, xnp.where(allowed, scores, -np.inf), durations)

        states, pairs = (vector, data.get("states")), (self.pair_data, data.get("pairs"))
        return self.model.sweep(scored, (vector, *others), states, pairs)

    def error(self, vector: Array) -> tuple[Array, Array]:
        """Numbers a and b such that a computed score x is within a |x| + b of the exact one."""
        dtype, accuracy = vector.dtype, self.model.accuracy
        size = self.greatest(xnp.abs(vector))
        carried = allowance(accuracy.expectation + 2 * accuracy.reward + 1, dtype) * size
        fixed = divide(carried + (accuracy.reward_error + flushed(accuracy, size)), self.shortest)
        fixed = up(fixed, 7) + underflow(dtype)
        return allowance(accuracy.reward + 5, dtype), fixed

    def examine(self, vector: Array, active: Array | None) -> Certificate:
        eliminating = active is not None and self.coupling is not None

        def visit(block: Block, scores: Array, _: Array) -> tuple[Any, Array | None]:
            if not eliminating:
                return block.best(scores), None
            scores = xnp.where(block.pairs, scores, -np.inf)
            return block.best(scores), scores

        (best, choice), scores = self.scan(visit, vector, pairs=active if eliminating else None)
        lower, upper, floor = self.enclose(best, vector)
        best = best if self.shift is None else best - self.shift
        if eliminating:
            threshold = self.threshold(lower, upper, present(self.coupling), vector)
            active = (scores > -np.inf) & ~(scores < threshold)
        lower, upper, floor = (xnp.broadcast_to(x, vector.shape) for x in (lower, upper, floor))
        return Certificate(vector + self.step * best, choice, lower, upper, floor, active)

    def enclose(self, best: Array, vector: Array) -> tuple[Array, Array, Array]:
        """Bounds on the exact d of each part, and how much of their distance is rounding."""
        relative, fixed = self.error(vector)
        low, high = self.least(best), self.greatest(best)
        below, above = relative * xnp.abs(low) + fixed, relative * xnp.abs(high) + fixed
        if self.shift is not None:
            # Both |score| and |score - shift| are at most this.
            size = self.greatest(xnp.abs(best) + xnp.abs(self.shift))
            below = above = (relative + allowance(1, vector.dtype)) * size + fixed
            low, high = self.least(best - self.shift), self.greatest(best - self.shift)
        if self.leaks:
            low, high = xnp.minimum(low, 0), xnp.maximum(high, 0)
        return low - below, high + above, below + above

    def threshold(self, lower: Array, upper: Array, coupling: Array, vector: Array) -> Array:
        """The permanent test drops a pair whose computed score is below this."""
        (relative, fixed), exact = self.error(vector), lower - coupling * (upper - lower)
        return exact - 2 * (relative * xnp.abs(exact) + fixed)

    def durations(self, choice: Array) -> Array | float:
        """The durations of one policy."""
        return 1.0 if self.pair_data is None else self.model.pick(self.pair_data, choice)

    def follow(self, choice: Array) -> PolicyEquation:
        chain, pace = self.model.follow(choice), self.step / self.durations(choice)
        rewards = pace * chain.rewards
        if self.shift is not None:
            rewards -= self.step * self.shift

        def apply(vector: Array) -> Array:
            return vector + pace * (chain.expect(vector) - vector)

        return PolicyEquation(rewards, apply, self._project)

    def _project(self, residual: Array) -> Array:
        if self.leaks:
            return residual
        if self.parts is None:
            return residual - residual.mean()
        terms = xnp.stack([residual, xnp.ones_like(residual)], 1)
        sums = take(scatter(np.add, xnp.zeros_like(terms), self.parts, terms), self.parts)
        return residual - sums[:, 0] / sums[:, 1]

    def normalise(self, vector: Array) -> Array:
        return vector if self.leaks else vector - (self.greatest(vector) + self.least(vector)) / 2

    def policy_system(self, choice: np.ndarray) -> PolicyMatrix | None:
        matrix = self.model.policy_matrix(choice)
        return None if matrix is None else PolicyMatrix(matrix)

    def valid(self) -> Array:
        return self.model.valid() & (self.shortest > 0)

    def finish(self, solution: Solution, vector: Array) -> Solution:
        return dataclasses.replace(solution, bias=vector)
