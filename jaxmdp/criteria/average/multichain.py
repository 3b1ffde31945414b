"""The gain of a table with several end components.

Every recurrent class lies in a maximal end component, within which the best gain g_k is one
number. So g* is the most that a policy can expect from choosing a component to stay in, and that
expectation is monotone in the g_k. The stages are:

1. bounds on all g_k at once, from the gain equation on the pairs inside the components;
2. the best way to reach them, which bounds g* and gives a policy;
3. relative values, from the pairs that are not proven to lower the gain;
4. a bound for the policy that is greedy for those values. It is returned if that bound is as good.
"""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, gather, namespace, present
from jaxmdp.backend.engine import xnp
from jaxmdp.backend.rounding import allowance, distance, divide, flushed, up
from jaxmdp.backend.signs import maybe_signs
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.base import Evidence, Runner, failed
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.solution import Solution, Status, join_histories
from jaxmdp.criteria.total.paths import shortest_paths
from jaxmdp.graph.components import EndComponents
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.base import Block

_SHARE = 8
"""Each stage gets this fraction of the tolerance."""


def as_good(run: Runner, gain: Solution, gaps: Array, floor: Array) -> Array:
    """Whether a policy that loses at most `gaps` may replace one that loses `floor`."""
    xp, options = namespace(gain, gaps, floor), run.options
    found = Evidence(gain.lower, gain.upper, gaps, 0 * xp.abs(gain.value))
    meets = run.decide(found, np.int32(Status.CONVERGED)) == int(Status.CONVERGED)
    if options.states_tolerance:
        return meets
    near = (gaps <= xp.maximum(options.tolerances(gaps.dtype)[0], 4 * floor)) & (gaps < np.inf)
    return near.all() & (meets | xp.logical_not(gain.converged))


@on_either_engine
def policy_floor(equation: Gain, vector: Array, choice: Array, counted: Array) -> Array:
    """A lower bound on the gain of a policy's recurrent classes in each part.

    It covers the classes that lie among the `counted` states. A part with none of them gets the
    least score of all its states.
    """
    chain = equation.model.follow(choice)
    scores = divide(chain.rewards + chain.expect(vector) - vector, equation.durations(choice))
    relative, fixed = equation.error(vector)
    scores -= relative * xnp.abs(scores) + fixed
    scores = xnp.where(scores > -np.inf, scores, -np.inf)
    least = equation.least(xnp.where(counted, scores, np.inf))
    return xnp.broadcast_to(xnp.where(least < np.inf, least, equation.least(scores)), choice.shape)


@on_either_engine
def _keeps_gain(equation: Gain, lower: Array, upper: Array) -> Array:
    """Pair data: False where P g < g is proven, so that no optimal policy takes the pair."""
    dtype, accuracy = upper.dtype, equation.model.accuracy
    known = xnp.isfinite(upper).all()
    upper = xnp.where(known, upper, 0)
    size = xnp.abs(upper).max()
    error = allowance(accuracy.expectation + 2, dtype) * size + flushed(accuracy, size)

    def visit(block: Block) -> tuple[None, Array]:
        loses = known & (block.expected[0] + error < block.spread(block.states))
        return None, (block.rewards > -np.inf) & ~loses

    return equation.model.sweep(visit, (upper,), lower)[1]


class Stages:
    """One solve of a table whose end components are known."""

    def __init__(self, equation: Gain, pairs: Pairs, components: EndComponents, run: Runner):
        self.equation, self.pairs, self.components, self.run = equation, pairs, components, run
        self.model, self.xp = equation.model, jnp if run.traced else np
        labels = components.labels
        self.parts = np.where(labels < 0, components.count, labels).astype(np.int32)
        self.members = np.unique(self.parts, return_index=True)[1][: components.count]
        self.durations = equation.pair_data
        if self.durations is None:
            self.durations = self._pair_data(np.ones(len(pairs.states), self.model.dtype))
        self.tol, self.rtol = (x / _SHARE for x in run.options.tolerances(self.model.dtype))
        self.limit = run.options.iteration_limit
        self.spent: Array = np.zeros((), np.int32)
        self.history: Any = None

    def _pair_data(self, values: np.ndarray) -> Array:
        return self.model.to_pair_data(self.pairs.placed(values, self.model.pair_shape))

    def _variant(self, durations: Array, **changes: Any) -> Gain:
        """The stages' equations all have one structure, so that they share compiled code."""
        zero = np.zeros(self.model.n_states, self.model.dtype)
        fields: dict[str, Any] = {
            "pair_data": durations,
            "parts": self.parts,
            "shift": zero,
            "leaks": False,
        }
        return dataclasses.replace(self.equation, **fields | changes)

    def _bare(self) -> Gain:
        return dataclasses.replace(self.equation, model=self.model.bare(), parts=self.parts)

    def _counted(self, stage: Any, **changes: Any) -> Any:
        """Run a stage on what is left of the iterations."""
        goal = {"tol": self.tol, "rtol": self.rtol, "max_iterations": self.limit - self.spent}
        result = stage(**goal | changes)
        self.spent = self.spent + result.iterations
        self.history = join_histories(self.history, result.history)
        return result

    def _settle(self, equation: Gain, **changes: Any) -> Solution:
        return self._counted(partial(self.run, equation), **changes)

    def _reach(self, stay: Array, rewards: Array | None = None) -> Any:
        """The best expectation of `stay`, which is given for each component."""
        if rewards is None:
            rewards = np.zeros(len(self.pairs.states), self.model.dtype)
        exact = np.zeros((), self.model.dtype)
        accuracy = self.model.accuracy._replace(reward_error=exact)
        stay = self.xp.where(self.xp.isfinite(stay), stay, 0)
        problem = (self.pairs._replace(rewards=rewards), accuracy, self.run, self.components, stay)
        return self._counted(
            lambda **goal: shortest_paths(*problem, **goal), solver=None, initial=None
        )

    def _signed(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds for each component. Rewards of one sign keep a gain of zero exact."""
        xp, pairs, inside = self.xp, self.pairs, self.components.inside
        owners = self.components.labels[pairs.states[inside]]
        rewards, count = gather(pairs.rewards, np.flatnonzero(inside)), self.components.count
        may_gain, may_lose = maybe_signs(rewards, as_array(self.model.accuracy.reward_error))

        def none(marked: Array) -> Array:
            if xp is np:
                return np.bincount(owners, marked, count) == 0
            return ~jnp.zeros(count, bool).at[owners].max(marked)

        lower, upper = gather(lower, self.members), gather(upper, self.members)
        lower = xp.where(none(may_lose), xp.maximum(lower, 0), lower)
        return lower, xp.where(none(may_gain), xp.minimum(upper, 0), upper)

    def _floors(self, vector: Array, policy: Array) -> tuple[Array, Array]:
        """A policy's pairs, and for each component a bound on the gain of its classes there."""
        taken = gather(policy, self.pairs.states) == self.pairs.actions
        choice = self.model.to_choice(policy)
        counted = self.model.pick(self._pair_data(self.components.inside), choice)
        floors = as_array(policy_floor(self._bare(), vector, choice, counted))
        return taken, self._signed(floors, floors)[0]

    def gains(self, initial: Array | None) -> Solution:
        """Stages 1 and 2."""
        xp, pairs = self.xp, self.pairs
        transient = self.components.labels[pairs.states] < 0
        outside = self._pair_data(transient)
        durations = xp.where(self._pair_data(self.components.inside), self.durations, 0)
        within = self._settle(self._variant(xp.where(outside, np.inf, durations)), initial=initial)
        taken, low = self._floors(present(within.bias), within.policy)
        high = self._signed(within.lower, within.upper)[1]
        # Before the first sweep the policy may still leave a component.
        known = ~(taken & ~self.components.inside & ~transient).any()
        known &= xp.isfinite(low).all() & xp.isfinite(high).all()

        paths = self._reach(low)
        apart = distance(high, low).max(initial=0)
        upper = up(paths.upper + apart, 1)
        statuses = [within.status, paths.status]
        if self.run.options.rtol is not None:
            generous = self._reach(high)
            upper, statuses = xp.minimum(upper, generous.upper), [*statuses, generous.status]
        # Every policy ends in a component or stops, and this one stays only where `low` holds.
        worst, best = (low.min(initial=np.inf), high.max(initial=-np.inf))
        if pairs.stops.any():
            worst, best = xp.minimum(worst, 0), xp.maximum(best, 0)
        lower = xp.where(known, xp.maximum(paths.lower, worst), -np.inf)
        upper = xp.where(known, xp.minimum(upper, best), np.inf)
        loss = xp.where(known, up(xp.minimum(paths.loss + apart, best - worst)), np.inf)
        # A stage that has converged bounds its policy's loss state by state.
        own = self.tol + self.rtol * xp.abs(paths.upper)
        own = xp.where(paths.status == int(Status.CONVERGED), own, np.inf)
        width = up(xp.maximum(distance(upper, paths.upper), 0) + own, 5)
        width = xp.fmin(loss, width)
        loss = xp.minimum(loss, width.max())
        rewards = gather(pairs.rewards, paths.chosen)
        found = Evidence(lower, upper, width, rewards)
        return Solution(
            xp.where(known, xp.clip(lower / 2 + upper / 2, lower, upper), 0),
            lower,
            upper,
            xp.where(paths.stays, within.policy, gather(pairs.actions, paths.chosen)),
            loss,
            self.run.decide(found, self._ended(statuses)),
            self.spent,
            bias=within.bias,
            solver=within.solver,
        )

    def _ended(self, statuses: list[Array]) -> Array:
        """The gravest reason for which a stage stopped."""
        codes = self.xp.stack([self.xp.asarray(status, np.int32) for status in statuses])
        status = np.asarray(Status.CONVERGED, np.int32)
        failures = (Status.GAIN_VARIES, Status.STALLED, Status.MAX_ITERATIONS, Status.TIME_LIMIT)
        for failure in (*failures, Status.INVALID):
            reported = Status.STALLED if failure == Status.GAIN_VARIES else failure
            status = self.xp.where((codes == int(failure)).any(), np.int32(reported), status)
        return status

    def certify(self, found: Solution, policy: Array, vector: Array) -> Array:
        """How much a policy may lose in each state, given its relative values.

        Whatever it does within a component, it stays there or takes one of its own exits. The
        worst such behaviour is a shortest path in which the other exits are too dear to take.
        """
        xp = self.xp
        taken, floors = self._floors(vector, policy)
        known = xp.isfinite(floors).all()
        price = xp.where(known, 4 * xp.abs(floors).max(initial=0), 0)
        worst = self._reach(-floors, xp.where(taken | self.components.inside, 0, -price))
        return xp.where(known, up(found.upper + worst.upper), np.inf)

    def relative_values(self, found: Solution) -> Solution:
        """Stages 3 and 4."""
        xp, pairs = self.xp, self.pairs
        active = as_array(_keeps_gain(self._bare(), found.lower, found.upper))
        equation = self._variant(
            xp.where(active, self.durations, 0),
            parts=np.zeros_like(self.parts),
            shift=found.value,
            leaks=bool(pairs.stops.any()),
        )
        asked = self.tol + self.rtol * xp.abs(found.value).max()
        tol = asked + 2 * (found.upper - found.lower).max()
        values = self._settle(equation, tol=tol, rtol=0 * self.rtol, initial=found.bias)
        policy, loss = found.policy, found.policy_loss
        if self.run.traced or (values.policy != policy).any():
            gaps = self.certify(found, values.policy, present(values.bias))
            good = as_good(self.run, found, gaps, loss)
            policy, loss = xp.where(good, values.policy, policy), xp.where(good, gaps.max(), loss)
        cut_short = (values.status == int(Status.MAX_ITERATIONS)) | (
            values.status == int(Status.TIME_LIMIT)
        )
        solved = values.converged | (values.status == int(Status.PRECISION))
        return dataclasses.replace(
            found,
            policy=policy,
            policy_loss=loss,
            status=xp.where(found.converged & cut_short, values.status, found.status),
            iterations=self.spent,
            bias=self.run.checked(
                present(values.bias), solved | cut_short | xp.logical_not(found.converged), "bias"
            ),
            history=self.history,
            _active=self.model.from_pair_data(active, False),
        )

    def solve(self) -> Solution:
        """All the stages."""
        with np.errstate(invalid="ignore", over="ignore"):
            found = self.gains(self.run.options.initial)
            if not self.run.traced and found.status == int(Status.PRECISION):
                # Gains of opposite signs may cancel, and then need all the digits they can have.
                asked = self.tol, self.rtol
                self.tol, self.rtol = 0 * self.tol, 0 * self.rtol
                finer = self.gains(found.bias)
                self.tol, self.rtol = asked
                found = finer if finer.policy_loss <= found.policy_loss else found
            solution = self.relative_values(found)
        invalid = solution.status == int(Status.INVALID)
        if self.run.traced or invalid:
            return failed(solution, invalid | ~jnp.asarray(self.pairs.valid))
        return solution
