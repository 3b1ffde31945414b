"""What a run may spend, when it may stop, and what it shows and saves on the way."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, namespace

DEFAULT_TOLERANCE = 1e-6
DEFAULT_MAX_ITERATIONS = 1_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Budget:
    """The tolerances, the limits, and the reports of one call. See `solve` for each."""

    tol: Array | float | None = None
    rtol: Array | float | None = None
    max_iterations: Array | int | None = None
    deadline: float | None = None
    """The end of the time limit, on the clock of `time.monotonic`."""
    interrupts: Sequence[int] = ()
    """Gains an entry at Ctrl-C, if that is to end the time limit. See `watch.py`."""
    progress: bool | None = None
    checkpoint: Any = None
    history: bool = False

    @property
    def states_tolerance(self) -> bool:
        """Whether the caller gave a tolerance. If not, the floor of the precision may do."""
        return self.tol is not None or self.rtol is not None

    def require_concrete(self) -> None:
        """Refuse, for a traced call, what only a concrete one can do."""
        if self.history or self.checkpoint or self.deadline or self.progress:
            raise ValueError(
                "progress, time_limit, checkpoint and history need a concrete call; leave them out "
                "under jit, vmap and grad"
            )

    def tolerances(self, dtype: Any) -> tuple[Array, Array]:
        """The absolute and the relative tolerance. Given one, the other is zero."""
        tol = DEFAULT_TOLERANCE * (self.rtol is None) if self.tol is None else self.tol
        return as_array(tol, dtype), as_array(0 if self.rtol is None else self.rtol, dtype)

    @property
    def iteration_limit(self) -> Array:
        """The most iterations, over all stages. Two such counts add up without overflow."""
        limit = DEFAULT_MAX_ITERATIONS if self.max_iterations is None else self.max_iterations
        return as_array(namespace(limit).minimum(limit, 2**30 - 1), np.int32)

    @property
    def expired(self) -> bool:
        """Whether the time limit has passed, or Ctrl-C has ended it."""
        late = self.deadline is not None and time.monotonic() > self.deadline
        return late or bool(self.interrupts)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Budget):
    """A budget, with the other arguments of `solve`. `initial` is in the maximised sign."""

    solver: Any = None
    initial: Array | None = None
    eliminate: bool = True
    engine: str | None = None
