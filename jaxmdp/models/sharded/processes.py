"""Agreement between the processes that solve one sharded model together.

Every process must make the same compiled calls in the same order, or the others wait for ever.
So whatever rests on a clock, a file or a signal is decided jointly.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmdp.errors import ModelError
from jaxmdp.models.sharded.model import Partition, on_host


class Team(NamedTuple):
    """The processes that own the devices of a mesh. Without a mesh, this process alone."""

    partition: Partition | None = None

    @classmethod
    def over(cls, partition: Partition | None) -> "Team":
        """The processes that hold a model with this partition."""
        return cls(partition if partition and partition.mesh.is_multi_process else None)

    @property
    def mesh(self) -> Mesh | None:
        """The devices, if they span processes."""
        return None if self.partition is None else self.partition.mesh

    @property
    def leads(self) -> bool:
        """Whether this is the one process that reads and writes files and shows progress."""
        return self.mesh is None or self.mesh.devices.flat[0].process_index == jax.process_index()

    def gather(self, array: np.ndarray) -> np.ndarray:
        """The array of each device's process, along a new first axis. The leader's is first."""
        if self.partition is None:
            return array[None]
        raw = np.ascontiguousarray(array).reshape(1, -1).view(np.uint8)
        parts = self.partition.split(np.broadcast_to(raw, (self.partition.mesh.size, raw.size)))
        return on_host(parts).view(array.dtype).reshape(-1, *array.shape)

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
    def interrupts(self) -> Iterator[list[int]]:
        """Collect Ctrl-C in a list, so that all processes can stop at the same point."""
        caught: list[int] = []
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self.mesh is None or not usual or threading.current_thread() != threading.main_thread():
            yield caught
            return
        signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
        try:
            yield caught
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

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
