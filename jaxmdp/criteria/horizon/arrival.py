"""The probability of arriving within so many steps, as a finite horizon.

The target pays 1 and has a discount of 0, like the states to avoid, which pay nothing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, namespace, pytree, static
from jaxmdp.backend.engine import xnp
from jaxmdp.backend.rounding import distance
from jaxmdp.criteria.base import Evidence, PolicyEquation, Visits
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.horizon.base import Horizon
from jaxmdp.criteria.horizon.stepwise import Steps, bind
from jaxmdp.models.base import Block, Model, Visitor


@pytree
class _Paying(Contraction):
    """An equation in which every admissible pair of a state earns what that state is `paid`."""

    paid: Array = None  # type: ignore[assignment]

    def over_blocks(
        self, visit: Visitor, vectors: Sequence[Array], states: Any = None, pairs: Any = None
    ) -> Any:
        def paying(block: Block) -> Any:
            discount, (paid, given) = block.states
            rewards = xnp.where(block.rewards > -np.inf, block.spread(paid), block.rewards)
            return visit(block._replace(rewards=rewards, states=(discount, given)))

        return super().over_blocks(paying, vectors, (self.paid, states), pairs)

    def backup(
        self, vector: Array | None, active: Array | None, keep_q: bool
    ) -> tuple[Any, Array | None]:
        def visit(block: Block, future: Array) -> tuple[Any, Array | None]:
            q = block.rewards + future
            return block.best(q), q if keep_q else None

        return self.scan(visit, vector)

    def follow(self, choice: Array) -> PolicyEquation:
        return super().follow(choice)._replace(rewards=self.paid)


@pytree
class Arrival(Horizon):
    """`Reach` within `steps`, for a `target` and the states that have `ended`, both bool `[S]`."""

    target: Array
    ended: Array
    steps: int = static()

    def equations(self, model: Model) -> Steps:
        equation = bind(model.without_rewards(), (~self.ended).astype(model.dtype), "state").bare()
        return Steps(_Paying(**vars(equation), paid=self.last_value(model)), earns=False)

    def last_value(self, model: Model) -> Array:
        return (model.sign * self.target).astype(model.dtype)

    def narrowed(self, model: Model, found: Evidence) -> Evidence:
        """A probability is between 0 and 1, and is known where the process has ended."""
        xp, known = namespace(found, self), self.last_value(model)
        limits = np.array(sorted([0, model.sign]), model.dtype)
        lower, upper = (xp.where(self.ended, known, xp.clip(b, *limits)) for b in found[:2])
        return Evidence(lower, upper, distance(upper, lower), found.rewards)

    def counted(self, model: Model, visits: Visits) -> Visits:
        states = namespace(visits, self).where(self.ended[None], 0, visits.states)
        return visits._replace(states=states)
