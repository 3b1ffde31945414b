"""The equation v = max(r + P v) of a process that ends, and its bounds.

Take any v and any w >= 0. Give each pair the residual delta = r + P v - v and the drift
d = w - P w. If delta < e d for every pair, and a policy f has d > 0 and delta >= e' d, then

    v + e' w  <=  v_f  <=  v*  <=  v + e w.

The first condition shows that a policy which may go on for ever loses without limit, and the
second that f ends, so the bounds assume nothing of the model. They are tight when w is an expected
lifetime under the actions that are nearly greedy. docs/proofs/total.md has the proof.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jaxmdp.backend.arrays import Array, namespace, pytree
from jaxmdp.backend.engine import while_loop, xnp
from jaxmdp.backend.rounding import (
    Accuracy,
    allowance,
    divide,
    flushed,
    underflow,
    unit_roundoff,
    up,
)
from jaxmdp.criteria.base import (
    Certificate,
    Equation,
    PolicyEquation,
    PolicyMatrix,
    proven_size,
)
from jaxmdp.models.base import Block
from jaxmdp.models.table.model import Table

_WORK_PER_SWEEP = 5e7
"""Transitions that may be read between two sweeps to bring the lifetime up to date."""


class Interval(NamedTuple):
    """Pair data as computed, and how far the exact numbers may be from it."""

    middle: Array
    radius: Array


class PairView(Protocol):
    """How pair data relates to state data."""

    def spread(self, values: Array) -> Array:
        """State data as pair data."""

    def pick(self, data: Array) -> Array:
        """The pair data of the policy f."""


class Enclosure(NamedTuple):
    """Bounds on the states, and the pairs that they prove suboptimal."""

    lower: Array
    upper: Array
    beaten: Array


def residuals(
    view: PairView, accuracy: Accuracy, rewards: Array, vector: Array, mean: Array, size: Array
) -> Interval:
    """r + P v - v, from the computed P v and P |v|."""
    xp, dtype = namespace(vector, rewards, mean), vector.dtype
    residual = (rewards + mean) - view.spread(vector)
    radius = allowance(accuracy.reward + 2, dtype) * xp.abs(rewards)
    radius += allowance(accuracy.expectation + 2, dtype) * size
    radius += allowance(3, dtype) * xp.abs(residual)
    return Interval(
        residual, radius + (accuracy.reward_error + flushed(accuracy, xp.abs(vector).max()))
    )


def drifts(view: PairView, accuracy: Accuracy, weights: Array, mean: Array) -> Interval:
    """w - P w, from the computed P w. The radius also pays for one product with the result."""
    xp, drift = namespace(weights, mean), view.spread(weights) - mean
    radius = allowance(accuracy.expectation + 1, weights.dtype) * mean
    radius += allowance(3, weights.dtype) * xp.abs(drift)
    return Interval(drift, radius + flushed(accuracy, xp.abs(weights).max()))


def _value_scale(lower: Array, upper: Array, rewards: Array, accuracy: Accuracy) -> Array:
    """The size that the values are proven to reach, or that of a policy's `rewards` if greater.

    A reward that is a mean counts with the terms that cancelled in it.
    """
    cancelled = accuracy.reward_error / (unit_roundoff(rewards.dtype) * (accuracy.reward + 1))
    paid = xnp.abs(rewards).max() + cancelled + np.finfo(rewards.dtype).tiny ** 0.5
    return xnp.maximum(proven_size(lower, upper).max(), paid)


def _least_factor(residual: Array, drift: Interval, otherwise: float) -> Array:
    """The least e with `residual <= e d` for every d in the interval, where that is positive."""
    xp = namespace(residual)
    least = drift.middle - drift.radius
    ratio = divide(residual, xp.where(residual > 0, least, drift.middle + drift.radius))
    return xp.where((least > 0) & (ratio < np.inf), ratio, otherwise)


def enclose(
    view: PairView, vector: Array, weights: Array, residual: Interval, drift: Interval, used: Array
) -> Enclosure:
    """The bounds, or infinities where a condition fails. Only the `used` pairs count."""
    xp, share, tiny = namespace(vector), allowance(3, vector.dtype), underflow(vector.dtype)
    sound = ((weights >= 0) & (weights < np.inf)).all()
    # The factor is chosen with room to spare, and then every pair is checked.
    generous = Interval(drift.middle, 1.5 * drift.radius)
    needed = _least_factor(residual.middle + 1.5 * residual.radius, generous, -np.inf)
    rise = xp.where(used, needed, -np.inf).max()
    room = rise * (drift.middle - xp.sign(rise) * drift.radius) - (
        residual.middle + residual.radius
    )
    holds = sound & xp.isfinite(rise) & ((room > 0) | ~used).all()

    shortfall = view.pick(residual.radius) - view.pick(residual.middle)
    fall = _least_factor(shortfall, Interval(*map(view.pick, drift)), np.inf).max() + tiny
    ends = sound & (fall < np.inf)

    above, below = rise * weights, fall * weights
    slack = share * xp.abs(vector) + tiny
    upper = xp.where(holds, vector + (above + (share * abs(above) + slack)), np.inf)
    lower = xp.where(ends, vector - (below + (share * abs(below) + slack)), -np.inf)
    lower, upper = (
        xp.where(lower < np.inf, lower, -np.inf),
        xp.where(upper > -np.inf, upper, np.inf),
    )
    # Q* <= r + P upper <= upper - room.
    return Enclosure(lower, upper, room > view.spread(up(upper - lower, 7)))


class _Slots(NamedTuple):
    model: Table
    block: Block
    choice: Array

    def spread(self, values: Array) -> Array:
        return self.block.spread(values)

    def pick(self, data: Array) -> Array:
        return self.model.pick(data, self.choice)


class _Memory(NamedTuple):
    weights: Array
    records: Array
    """The least so far of three sums that fall while the run gets somewhere."""


@pytree
class Transient(Equation):
    """The equation as the driver iterates on it. It finds w as it goes.

    Attributes:
        tolerance: the absolute error that is of no interest. It only shapes w.
        ceiling: an estimate that no value exceeds, to which proposals are cut back.
        fitting: whether the numbers are as the graph analysis assumed.
    """

    model: Table
    tolerance: Array
    ceiling: Array
    fitting: Array

    def valid(self) -> Array:
        return self.model.valid() & self.fitting

    def first_memory(self) -> _Memory:
        dtype = self.model.dtype
        return _Memory(xnp.zeros(self.model.n_states, dtype), xnp.full(3, np.inf, dtype))

    def _expect(self, *vectors: Array) -> tuple[Array, ...]:
        return self.model.sweep(lambda block: (None, block.expected), vectors)[1]

    def examine(self, vector: Array, active: Array | None) -> Certificate:
        return self.examine_with(vector, active, self.first_memory())[0]

    def examine_with(
        self, vector: Array, active: Array | None, memory: _Memory
    ) -> tuple[Certificate, _Memory]:
        model, unit = self.model, unit_roundoff(vector.dtype)
        block = Block(xnp.asarray(model.slot_rewards), (), owners=model.owners)
        used = block.rewards > -np.inf if active is None else active
        rewards = xnp.where(used, block.rewards, 0)
        mean, size = self._expect(vector, xnp.abs(vector))
        updated, choice = block.best(xnp.where(used, rewards + mean, -np.inf))
        view, change = _Slots(model, block, choice), xnp.abs(updated - vector)
        residual = residuals(view, model.accuracy, rewards, vector, mean, size)

        # A step counts for its rounding error, so that small values get narrow bounds.
        own, highest = view.pick(residual.middle), residual.middle + residual.radius
        highest = xnp.where(used, highest, -np.inf)
        noise = xnp.maximum(block.best(highest)[0] - own, view.pick(residual.radius))
        step = (noise + unit ** (1 / 3) * self.tolerance) / unit
        scale = 4 * ((xnp.abs(own) + noise) / step).max()
        handicap = xnp.where(used, xnp.minimum(highest - block.spread(own), 0) / scale, -np.inf)
        calm = change.max() <= 1e-3 * xnp.abs(vector).max()
        weights, steady = self._lifetime(block, memory.weights, step, handicap, calm)

        drift = drifts(view, model.accuracy, weights, *self._expect(weights))
        lower, upper, beaten = enclose(view, vector, weights, residual, drift, used)
        floor = xnp.where(steady, 3 * (noise / step).max() * weights, 0)
        floor += 8 * unit * xnp.abs(vector)
        # The rounding of a vector that is far larger than the values is no floor.
        extent = _value_scale(lower, upper, view.pick(rewards), model.accuracy)
        floor *= xnp.minimum(4 * extent / xnp.abs(vector).max(), 1)
        lag = 1 - xnp.clip(2 * view.pick(drift.middle) / step, 0, 1)
        sums = xnp.stack([change.sum(), vector.sum(), lag.sum()])
        active = None if active is None else active & ~beaten
        headway = (sums < memory.records).any() & ~(upper - lower <= 2 * floor).all()
        certificate = Certificate(updated, choice, lower, upper, floor, active, headway)
        return certificate, _Memory(weights, xnp.fmin(sums, memory.records))

    def _lifetime(
        self, block: Block, weights: Array, step: Array, handicap: Array, calm: Array
    ) -> tuple[Array, Array]:
        """Iterate on w = step + max(handicap + P w), at length once v is calm."""
        rounding = allowance(self.model.accuracy.expectation + 1, step.dtype)
        most = int(np.clip(_WORK_PER_SWEEP / self.model.work.sweep, 2, 1024))

        def sweep(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            old, _, left = loop
            new = step + (1 + 2 * rounding) * block.best(handicap + self._expect(old)[0])[0]
            new = xnp.where((new >= 0) & (new < np.inf), new, 0)
            return new, (xnp.abs(new - old) <= step / 4 + rounding * new).all(), left - 1

        first = (weights, xnp.array(False), xnp.where(calm, xnp.int32(most), 1))
        return while_loop(lambda loop: ~loop[1] & (loop[2] > 0), sweep, first)[:2]

    def normalise(self, vector: Array) -> Array:
        return xnp.minimum(vector, self.ceiling)

    def follow(self, choice: Array) -> PolicyEquation:
        chain = self.model.follow(choice)
        return PolicyEquation(chain.rewards, chain.expect)

    def policy_system(self, choice: np.ndarray) -> PolicyMatrix:
        return PolicyMatrix(self.model.policy_matrix(choice), may_not_end=True)

    @property
    def patience(self) -> int:
        return 200
