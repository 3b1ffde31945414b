"""Shortest paths against nature, where she cannot change which transitions exist.

The graph analysis then holds whatever she does. Let T be the backup with nature's choice in it. If
T u < u for every pair, a policy that may go on for ever loses without limit, and v* <= u. If also
T_f l >= l, the policy f cannot be such a policy, so it ends, and

    l  <=  v_f  <=  v*  <=  u.

Both conditions are checked by one backup. The candidates are v plus and minus a multiple of a
lifetime, as in `total/transient.py`, which is here iterated on with the differences of T.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, namespace, pytree
from jaxmdp.backend.engine import while_loop, xnp
from jaxmdp.backend.rounding import Accuracy, allowance, flushed, unit_roundoff
from jaxmdp.criteria.base import Certificate
from jaxmdp.criteria.total.quotient import STAY, Problem, Quotient
from jaxmdp.criteria.total.transient import Transient
from jaxmdp.errors import ModelError
from jaxmdp.graph.components import end_components
from jaxmdp.graph.search import Graph
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model
from jaxmdp.models.robust.build import Robust
from jaxmdp.models.robust.model import Contested, Merging
from jaxmdp.models.robust.support import Support, fixed_support

_WORK_PER_SWEEP = 3e8
"""Transitions that may be read between two sweeps to bring the lifetimes up to date."""


class Game(NamedTuple):
    """A robust model, or one under a policy, with the graph that nature cannot change."""

    model: Robust
    support: Support

    @classmethod
    def of(cls, model: Model, ended: np.ndarray, criterion: str, earns: bool) -> "Game":
        """Refuse a model in which nature can cut a transition before the process has `ended`."""
        whole: Any = model if model.chooses else cast(Any, model).base
        if not isinstance(whole, Robust):
            model.require_linear(criterion)
        policy = None if model.chooses else model.to_policy(np.zeros(model.n_states, np.int32))
        if has_tracer(policy):
            raise ModelError(
                f"{criterion} analyses which transitions exist, so the policy cannot be traced; "
                "give a NumPy array, or use Discounted"
            )
        support = fixed_support(whole, policy, ended, criterion)
        if not earns:
            whole = whole.without_rewards()
            nothing = np.zeros(whole.slot_rewards.shape, whole.dtype)
            errors = whole.errors._replace(reward_error=np.zeros((), whole.dtype))
            whole = dataclasses.replace(
                whole, slot_rewards=nothing, pair_rewards=nothing, errors=errors
            )
        return cls(whole, support)

    @property
    def signs_accuracy(self) -> Accuracy:
        """The accuracy with which the graph analysis reads the signs of the support's rewards."""
        table = self.model.nominal
        count, reward, error = map(as_array, table.accuracy)
        exact = table.entry_rewards is not None
        return Accuracy(count, reward, np.zeros((), table.dtype) if exact else error)

    def check_loops(self, usable: np.ndarray, gains: Array, loses: Array, missed: float) -> None:
        """Refuse the loops whose worth the signs of their rewards do not decide."""
        graph, scales = Graph.of(self.support.pairs), self.model.bundles[0].nature.scales
        loops = end_components(graph, usable & ~graph.stops)
        if not loops.count:
            return
        if has_tracer(gains, loses):
            raise ModelError(
                f"state {np.argmax(loops.labels >= 0)}: under Total, a robust model needs concrete "
                "rewards if a policy can stay on a loop; put absorbing states in the target, or "
                "close over the model in place of passing it"
            )
        gaining, losing = (loops.having(graph, np.asarray(marks)) for marks in (gains, loses))
        if missed > 0:
            gaining, losing = loops.labels >= 0, np.zeros_like(losing)
        validation.refuse(
            gaining & (losing | (not scales)),
            lambda state: (
                f"state {state}: a policy can stay for ever on a loop that may gain, and for this "
                "robust model the graph does not decide what that is worth; give a target that "
                "breaks the loop, or use Average or Discounted"
            ),
        )

    def equation(self, held: np.ndarray) -> Callable[[Problem, Quotient, Transient], Transient]:
        """What replaces a quotient's equation, if the states that are not live are so `held`."""

        def contest(problem: Problem, quotient: Quotient, plain: Transient) -> Transient:
            model, table, origins = self.model, plain.model, quotient.origins
            real, rows = origins != STAY, gather(self.support.rows, np.maximum(origins, 0))
            none = sum(len(bundle.slots) for bundle in model.bundles)
            slots = gather(self.support.slots, np.maximum(origins, 0))
            xp = namespace(rows, slots, model.slot_rewards, model.pair_rewards)

            def rewards(data: Array) -> Array:
                paid = gather(as_array(data).reshape(-1), slots)
                return table.layout.to_slots(xp.where(real, paid, 0), -np.inf)

            ends = np.where(np.isfinite(held), held, 0).astype(model.dtype)
            merged = Contested(
                table,
                model.bundles,
                rewards(model.slot_rewards),
                rewards(model.pair_rewards),
                table.layout.to_slots(xp.where(real, rows, none).astype(np.int32), none),
                table.owners,
                model.errors,
                model.largest,
                Merging(np.where(problem.live, quotient.nodes, -1).astype(np.int32), ends),
            )
            ceiling = np.asarray(np.inf, model.dtype)
            return Contest(cast(Any, merged), plain.tolerance, ceiling, plain.fitting)

        return contest


class _Lifetimes(NamedTuple):
    above: Array
    below: Array
    records: Array
    """The least so far of three sums that fall while the run gets somewhere."""


@pytree
class Contest(Transient):
    """The equation of a robust model that ends."""

    def first_memory(self) -> Any:
        zero = xnp.zeros(self.model.n_states, self.model.dtype)
        return _Lifetimes(zero, zero, xnp.full(3, np.inf, zero.dtype))

    def _scores(self, vector: Array, used: Array) -> tuple[Array, Array]:
        """Pair data: Q, and a bound on its error that also pays for adding the two."""
        accuracy, dtype = self.model.accuracy, vector.dtype
        rewards = xnp.where(used, self.model.slot_rewards, 0)
        mean, size = self._expect(vector, xnp.abs(vector))
        error = allowance(accuracy.reward + 4, dtype) * xnp.abs(rewards)
        error += allowance(accuracy.expectation + 4, dtype) * size
        error += accuracy.reward_error + flushed(accuracy, xnp.abs(vector).max() + 1)
        return xnp.where(used, rewards + mean, -np.inf), error

    def examine_with(
        self, vector: Array, active: Array | None, memory: Any
    ) -> tuple[Certificate, Any]:
        model, unit = self.model, unit_roundoff(vector.dtype)
        block = Block(xnp.asarray(model.slot_rewards), (), owners=model.owners)
        used = block.rewards > -np.inf if active is None else active
        scores, error = self._scores(vector, used)
        updated, choice = block.best(scores)
        change = xnp.abs(updated - vector)

        # A step counts for its rounding error, so that small values get narrow bounds.
        noise = xnp.maximum(block.best(scores + error)[0] - updated, model.pick(error, choice))
        noise += 2 * unit * xnp.abs(vector)
        step = (noise + unit ** (1 / 3) * self.tolerance) / unit
        scale = 3 * ((change + noise) / step).max()
        calm = change.max() <= 1e-3 * xnp.abs(vector).max()
        most = int(np.clip(_WORK_PER_SWEEP / model.work.sweep, 2, 1024))

        def sweep(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            """Check both candidates. Their backups are the next, after one step more."""
            _, above, below, _, left = loop
            upper, lower = vector + scale * above, vector - scale * below
            (high, high_error), (low, low_error) = (self._scores(x, used) for x in (upper, lower))
            high, low_error = high + high_error, model.pick(low_error, choice)
            top, low = block.best(high)[0], model.pick(low, choice) - low_error
            # A maximum may overlook a NaN.
            holds = (top < upper).all() & ~xnp.isnan(high).any() & (low >= lower).all()
            grown = (step + (top - updated) / scale, step + (updated - low) / scale)
            grown = tuple(xnp.where((w >= 0) & (w < np.inf), w, 0) for w in grown)
            moved = xnp.maximum(xnp.abs(grown[0] - above), xnp.abs(grown[1] - below))
            return (holds, lower, upper, high), *grown, moved, left - 1

        def unsteady(loop: tuple[Any, ...]) -> Array:
            return ~(loop[0][0] & (loop[3] <= step).all()) & (loop[4] > 0)

        nothing = (xnp.array(False), vector, vector, scores)
        first = (nothing, *memory[:2], step, xnp.where(calm, xnp.int32(most), 1))
        (holds, lower, upper, high), above, below, moved, _ = while_loop(unsteady, sweep, first)
        lower, upper = xnp.where(holds, lower, -np.inf), xnp.where(holds, upper, np.inf)
        steady = holds & (moved <= step).all()
        floor = xnp.where(steady, 3 * (noise / step).max() * (above + below), 0)
        floor *= xnp.minimum(4 * self._extent(lower, upper, choice) / xnp.abs(vector).max(), 1)
        sums = xnp.stack([change.sum(), vector.sum(), xnp.minimum(moved / step, 2).sum()])
        headway = (sums < memory.records).any() & ~(upper - lower <= 2 * floor).all()
        active = None if active is None else active & ~(high < block.spread(lower))
        certificate = Certificate(updated, choice, lower, upper, floor, active, headway)
        return certificate, _Lifetimes(above, below, xnp.fmin(sums, memory.records))

    def _extent(self, lower: Array, upper: Array, choice: Array) -> Array:
        """The size of the values. The rounding of a vector that is far larger is no floor."""
        model = cast(Contested, self.model)
        paid = xnp.abs(model.pick(model.slot_rewards, choice)).max() + model.largest
        return xnp.maximum(xnp.maximum(lower, -upper).max(), paid + self.tolerance)
