"""Agreement between the processes that solve one sharded model together.

Every process must make the same compiled calls in the same order, or the others wait for ever.
So whatever rests on a clock, a file or a signal is decided jointly.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmdp.errors import ModelError


class Team(NamedTuple):
    """The processes that own the devices of a mesh. Without a mesh, this process alone."""

    mesh: Mesh | None = None

    @classmethod
    def of(cls, model: Any) -> "Team":
        """The processes that hold a model."""
        mesh = getattr(model, "mesh", None)
        return cls(mesh if mesh is not None and mesh.is_multi_process else None)

    @property
    def leads(self) -> bool:
        """Whether this is the one process that reads and writes files and shows progress."""
        return self.mesh is None or self.mesh.devices.flat[0].process_index == jax.process_index()

    def gather(self, array: np.ndarray) -> np.ndarray:
        """Every process's array, bit for bit, along a new first axis. The leader's comes first."""
        if self.mesh is None:
            return array[None]
        raw = np.ascontiguousarray(array).reshape(1, -1).view(np.uint8)
        split = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        parts = jax.make_array_from_callback((self.mesh.size, raw.size), split, lambda _: raw)
        return replicated(parts).view(array.dtype).reshape(-1, *array.shape)

    def most(self, *numbers: float) -> list[float]:
        """The largest value that any process has for each number."""
        return self.gather(np.array(numbers, np.float64)).max(0).tolist()

    def broadcast(self, data: bytes) -> bytes:
        """The leader's bytes."""
        if self.mesh is None:
            return data
        size, piece = int(self.gather(np.array([len(data)]))[0, 0]), max(1, 2**28 // self.mesh.size)
        raw = np.frombuffer(data, np.uint8) if self.leads else np.zeros(size, np.uint8)
        return b"".join(
            self.gather(raw[at : at + piece])[0].tobytes() for at in range(0, size, piece)
        )

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Work on the host. If it raises in one process, it raises in all."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        text = b"" if failure is None else f"{type(failure).__name__}: {failure}".encode()
        texts = self.gather(np.frombuffer(text[:1000].ljust(1000), np.uint8))
        if failure is not None:
            raise failure
        for other in texts:
            if message := other.tobytes().strip().decode(errors="replace"):
                raise ModelError(f"another process failed with {message}")


def replicated(array: jax.Array) -> np.ndarray:
    """All of a sharded array on this host. Every process that holds a part must call it."""
    if not array.is_fully_addressable:
        whole = NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
        array = jax.jit(_identity, out_shardings=whole)(array)
    return np.asarray(array)


def _identity(array: jax.Array) -> jax.Array:
    return array
