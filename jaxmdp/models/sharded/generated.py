"""A generated model split over devices. Each generates, or stores, the rows of its own states."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, pytree, static
from jaxmdp.backend.host import memory
from jaxmdp.backend.precision import in_current_precision
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.models.base import Chain, Visitor
from jaxmdp.models.generated.grid import Grid
from jaxmdp.models.generated.model import Generated
from jaxmdp.models.generated.outcomes import Outcomes
from jaxmdp.models.generated.stage import Stage, select
from jaxmdp.models.generated.survey import table_bytes
from jaxmdp.models.sharded.model import Facts, Origin, Partition, Sharded


@pytree
class _Window(Stage):
    """A stored step that has only the rows of the points from `first`."""

    first: Array | int = 0

    def outcomes(
        self, params: Any, points: Array | None, chosen: Array | None = None, signed: bool = False
    ) -> Outcomes:
        assert points is not None

        def rows(array: Array) -> Array:
            return select(array, jnp.clip(points - self.first, 0, len(array) - 1), chosen)

        return jax.tree.map(rows, self.table)


@pytree
class ShardedGenerated(Sharded):
    """`split` has the stored rows of the first step and the gate, of which `common` keeps one.

    The later steps are applied to all their points on every device.
    """

    split: tuple[Outcomes | None, Outcomes | None]
    common: Generated
    facts: Facts = static()
    origin: Origin | None = static(None)

    @classmethod
    def of(cls, model: Generated, partition: Partition) -> "ShardedGenerated":
        model = in_current_precision(model)
        bare, needed = model.bare(), model.footprint()
        stages: list[Any] = [bare.stages[0], bare.gate]
        tables: list[Any] = []
        for place, stage in enumerate(stages):
            if stage is None or stage.table is None or stage.recipe.source.copies > 1:
                tables.append(None)
                continue
            needed -= table_bytes(stage, stage.width) * (1 - 1 / partition.mesh.size)
            table = jax.device_get(stage.table)
            tables.append(jax.tree.map(partition.pad, table))
            stages[place] = dataclasses.replace(stage, table=jax.tree.map(lambda a: a[:1], table))
        what = f"each device's share of solving {model.n_states:,} states"
        memory.require(needed, what, "use coarser grids, dtype=float32 or tabulate=False")
        common = dataclasses.replace(bare, stages=(stages[0], *bare.stages[1:]), gate=stages[1])
        placed = (partition.split(tuple(tables)), partition.replicate(common))
        return cls(*placed, Facts.of(model, partition), Origin.of(model))

    @property
    def states(self) -> Grid:
        """The grid of states."""
        return self.common.states

    @property
    def actions(self) -> Grid:
        """The grid of actions."""
        return self.common.actions

    @property
    def dtype(self) -> np.dtype:
        return self.common.dtype

    @property
    def accuracy(self) -> Accuracy:
        return self.common.accuracy

    def for_solving(self) -> "ShardedGenerated":
        split, common = in_current_precision(self.split), self.common.in_precision()
        return dataclasses.replace(self, split=split, common=common)

    def _own_model(self, first: Array) -> Generated:
        def window(stage: Any, table: Outcomes | None) -> Any:
            if table is None:
                return stage
            fields = {field.name: getattr(stage, field.name) for field in dataclasses.fields(stage)}
            return dataclasses.replace(_Window(**fields), table=table, first=first)

        head, gate = map(window, (self.common.stages[0], self.common.gate), self.split)
        return dataclasses.replace(self.common, stages=(head, *self.common.stages[1:]), gate=gate)

    def _sweep_own(
        self, first: Array, visit: Visitor, vectors: Any, states: Any, pairs: Any
    ) -> Any:
        count = self.facts.partition.count
        return self._own_model(first).sweep_range(first, count, visit, vectors, states, pairs)

    def _follow_own(self, first: Array, choice: Array) -> Chain:
        return self._own_model(first).follow_range(first, len(choice), choice)
