"""A model whose states are split over the devices of a mesh.

Device d holds the rows of the `count` states from d * count, padded at the end. Every device has
whole vectors: it sweeps its own states, and an all-gather joins the results.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace
from jaxmdp.backend.precision import precision_scope
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.base import NO_DESCRIPTION, Chain, Description, Model, Visitor, Work

_AXIS = "states"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


class Partition(NamedTuple):
    """How `n_states` states are dealt out to the devices of a mesh with one axis."""

    mesh: Mesh
    n_states: int

    @classmethod
    def of(cls, mesh: Any, n_states: int) -> "Partition":
        """Over all devices of a mesh of any shape, or of a list; by default over all there are."""
        devices = np.ravel(jax.devices() if mesh is None else getattr(mesh, "devices", mesh))
        if not all(isinstance(device, jax.Device) for device in devices) or not len(devices):
            raise TypeError(f"mesh is {mesh!r}; give a jax.sharding.Mesh or a list of devices")
        if len(set(devices)) < len(devices):
            raise ModelError("the mesh lists a device twice; list each once")
        if n_states + len(devices) >= 2**31:
            raise ModelError(f"the model has {n_states:,} states; the limit is just below 2^31")
        return cls(Mesh(devices, (_AXIS,), axis_types=(jax.sharding.AxisType.Auto,)), n_states)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The states of each device, padding included."""
        return -(-self.n_states // self.mesh.size)

    def states(self, shard: int) -> np.ndarray:
        """The real states of a shard. There may be none."""
        return np.arange(shard * self.count, min((shard + 1) * self.count, self.n_states))

    def pad(self, data: Array, mode: str = "edge") -> Array:
        """Lengthen an array with one row per state to `count` rows per device."""
        extra = self.mesh.size * self.count - len(data)
        widths = [(0, extra)] + [(0, 0)] * (data.ndim - 1)
        return namespace(data).pad(data, widths, mode) if extra else data

    def split(self, tree: Any) -> Any:
        """Give each device its share of the arrays' first axis."""
        return self._place(tree, NamedSharding(self.mesh, _SPLIT))

    def replicate(self, tree: Any) -> Any:
        """Give each device a copy of the arrays that are not yet on the mesh."""
        return self._place(tree, NamedSharding(self.mesh, _WHOLE))

    def join(self, parts: Sequence[jax.Array]) -> jax.Array:
        """One array from the equal shares that this process's devices hold."""
        shape = (self.mesh.size * len(parts[0]), *parts[0].shape[1:])
        sharding = NamedSharding(self.mesh, _SPLIT)
        return jax.make_array_from_single_device_arrays(shape, sharding, list(parts))

    def _place(self, tree: Any, sharding: NamedSharding) -> Any:
        def place(leaf: Array) -> Array:
            if isinstance(leaf, jax.Array) and leaf.sharding.device_set == sharding.device_set:
                return leaf
            array = np.asarray(leaf)
            # A copy, so that a share does not keep the whole array alive.
            return jax.make_array_from_callback(array.shape, sharding, lambda at: array[at].copy())

        return tree if is_traced(tree) else jax.tree.map(place, tree)


def partition_of(tree: Any) -> Partition | None:
    """The partition of the first sharded model in a pytree, if it has one."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Sharded))
    return next((node.facts.partition for node in nodes if isinstance(node, Sharded)), None)


def on_host(array: Array) -> np.ndarray:
    """All of an array. If it spans processes, each of them must call this."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        whole = NamedSharding(array.sharding.mesh, _WHOLE)  # type: ignore[attr-defined]
        array = jax.jit(_identity, out_shardings=whole)(array)
    return np.asarray(array)


def _identity(array: Array) -> Array:
    return array


class Facts(NamedTuple):
    """What a sharded model knows of the whole without looking at a row."""

    partition: Partition
    pair_shape: tuple[int, ...]
    transition_shape: tuple[int, ...] | None
    work: Work
    sense: str
    stochastic: bool
    fits_float32: bool

    @classmethod
    def of(cls, model: Model, partition: Partition) -> "Facts":
        """Those of a model that is about to be split."""
        shapes = (model.pair_shape, model.transition_shape)
        return cls(
            partition, *shapes, model.work, model.sense, model.stochastic, model.fits_float32
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The model before it was split, on the host.

    Attributes:
        model: only the shapes of its arrays, if they were traced.
        rows: the row of its pair data behind each row of the sharded model's; -1 for padding.
    """

    model: Any
    rows: np.ndarray | None = None

    @classmethod
    def of(cls, model: Model, rows: np.ndarray | None = None) -> "Origin":
        """Take a model off its device."""
        if has_tracer(model):
            return cls(jax.eval_shape(lambda: model), rows)
        return cls(jax.device_get(model), rows)


class Sharded(Model):
    """The part that sharded tables and sharded generated models have in common.

    Attributes:
        split: a pytree of arrays whose first axis is split over the devices.
        common: a pytree of which each device has a copy.
    """

    split: Any
    common: Any
    facts: Facts
    origin: Origin | None
    _shown = Model._shown | {"actions", "mesh", "states"}

    @classmethod
    @abc.abstractmethod
    def of(cls, model: Any, partition: Partition) -> Self:
        """Split a whole model."""

    @abc.abstractmethod
    def _sweep_own(
        self, first: Array, visit: Visitor, vectors: Any, states: Any, pairs: Any
    ) -> Any:
        """On a device that holds the states from `first`: `sweep` for those."""

    @abc.abstractmethod
    def _follow_own(self, first: Array, choice: Array) -> Chain:
        """On a device: `follow` for its states."""

    @property
    def mesh(self) -> Mesh:
        """The devices, in the order of their states."""
        return self.facts.partition.mesh

    @property
    def partition(self) -> Partition:  # type: ignore[override]
        return self.facts.partition

    @property
    def n_states(self) -> int:
        return self.facts.partition.n_states

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.facts.pair_shape

    @property
    def transition_shape(self) -> tuple[int, ...] | None:
        return self.facts.transition_shape

    @property
    def sense(self) -> str:  # type: ignore[override]
        return self.facts.sense

    @property
    def stochastic(self) -> bool:  # type: ignore[override]
        return self.facts.stochastic

    @property
    def fits_float32(self) -> bool:  # type: ignore[override]
        return self.facts.fits_float32

    @property
    def description(self) -> Description:  # type: ignore[override]
        return NO_DESCRIPTION if self.origin is None else self.origin.model.description

    @property
    def work(self) -> Work:
        return self.facts.work

    @property
    def holds_pairs(self) -> bool:
        """A mask would only cost time: dropping pairs would unbalance the devices."""
        return False

    def _on_devices(self, function: Callable[..., Any], whole: Any, split: Any) -> Any:
        """Call `function(own model, first state, whole, share of split)` on every device.

        It returns state data, which is gathered, and data that stays split.
        """
        partition = self.facts.partition

        def own(rows: Any, common: Any, whole: Any, split: Any) -> Any:
            model = dataclasses.replace(self, split=rows, common=common)  # type: ignore[type-var]
            return function(model, lax.axis_index(_AXIS) * partition.count, whole, split)

        def gather(data: Array) -> Array:
            data = lax.with_sharding_constraint(data, NamedSharding(self.mesh, _WHOLE))
            return data[: self.n_states]

        specs = (_SPLIT, _WHOLE, _WHOLE, _SPLIT)
        mapped = jax.shard_map(
            own, mesh=self.mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
        )
        states, rest = mapped(self.split, self.common, whole, split)
        return jax.tree.map(gather, states), rest

    def _own(self, first: Array, data: Any, mode: str = "edge") -> Any:
        """On a device: its part of state data."""
        partition = self.facts.partition

        def cut(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(partition.pad(array, mode), first, partition.count)

        return jax.tree.map(cut, data)

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        def own(model: Sharded, first: Array, whole: Any, pairs: Any) -> Any:
            return model._sweep_own(first, visit, whole[0], self._own(first, whole[1]), pairs)

        return self._on_devices(own, (tuple(vectors), states), pairs)

    def follow(self, choice: Array) -> Chain:
        """The policy's rows are selected once, and stay on their devices between products."""
        traced: list[Any] = []

        def prepare(model: Sharded, first: Array, choice: Array, _: None) -> Any:
            chain = model._follow_own(first, choice=self._own(first, choice))
            closed = jax.make_jaxpr(chain.expect)(jax.ShapeDtypeStruct(choice.shape, self.dtype))
            held = {id(leaf): place for place, leaf in enumerate(jax.tree.leaves(model))}
            traced[:] = closed.jaxpr, [held.get(id(const)) for const in closed.consts]
            made = [jnp.asarray(const)[None] for const in closed.consts if id(const) not in held]
            return chain.rewards, made

        def product(model: Sharded, _: Array, vector: Array, made: list[Array]) -> Any:
            (jaxpr, places), leaves, rest = traced, jax.tree.leaves(model), iter(made)
            consts = [next(rest)[0] if place is None else leaves[place] for place in places]
            return jax.core.eval_jaxpr(jaxpr, consts, vector)[0], None

        rewards, made = self._on_devices(prepare, choice, None)
        return Chain(rewards, lambda vector: self._on_devices(product, vector, made)[0])

    def to_pair_data(self, values: Array) -> Array:
        return self.facts.partition.pad(as_array(values))

    def from_pair_data(self, data: Array, fill: Any) -> Array:
        return (data if has_tracer(data) else on_host(data))[: self.n_states]

    def pick(self, data: Array, choice: Array) -> Array:
        partition = self.facts.partition
        if not has_tracer(data, choice):
            shards, states = np.divmod(np.arange(self.n_states), partition.count)
            data = on_host(data)
            slots = states * data.shape[1] + np.asarray(choice)
            return data.reshape(self.mesh.size, -1)[shards, slots]

        def own(_: Sharded, first: Array, choice: Array, data: Array) -> Any:
            slots = jnp.arange(partition.count, dtype=np.int32) * data.shape[1]
            return data.reshape(-1)[slots + self._own(first, choice).astype(np.int32)], None

        return self._on_devices(own, choice, data)[0]

    def bare(self) -> Self:
        return dataclasses.replace(self, origin=None)  # type: ignore[type-var]

    def sample(self, key: Array, states: Array, choice: Array) -> tuple[Array, Array, Array]:
        raise ModelError("a sharded model cannot be simulated; simulate it before calling shard")

    def scale_transitions(self, factors: Any) -> Self:
        return self._again(self._whole("take a discount per transition").scale_transitions(factors))

    def replace(self, **changes: Any) -> Self:
        """Replace numbers in the whole model, as it would, and split it again."""
        return self._again(self._whole(f"replace {', '.join(changes)}").replace(**changes))

    def index(self, name: Any) -> int:
        return super().index(name) if self.origin is None else self.origin.model.index(name)

    def all_pairs(self) -> Pairs | None:
        return self._whole("list its pairs").all_pairs()

    def _again(self, model: Model) -> Self:
        with precision_scope(model):
            return self.of(model, self.facts.partition)

    def _whole(self, action: str) -> Model:
        if self.origin is None:
            raise ModelError(f"a model from from_shards cannot {action}; change its rows instead")
        if has_tracer(self):
            raise ModelError(
                f"a sharded model that is itself traced cannot {action}; pass the whole model "
                "into the transformation, and call shard on it last"
            )
        return self.origin.model

    def __repr__(self) -> str:
        return f"Sharded({self.n_states:,} states, {self.sense}, on {self.mesh.size} devices)"
