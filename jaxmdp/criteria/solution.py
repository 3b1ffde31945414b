"""What a solve returns."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxmdp.backend.arrays import Array, has_tracer, pytree, static
from jaxmdp.errors import ModelError
from jaxmdp.models import display
from jaxmdp.models.base import Model
from jaxmdp.models.names import Names, policy_at

if TYPE_CHECKING:
    import pandas as pd


class Status(enum.IntEnum):
    """Why a run ended. The bounds hold in every case.

    Attributes:
        RUNNING: the run has not ended.
        CONVERGED: the bounds and the policy's loss are within the tolerance.
        MAX_ITERATIONS: the iteration limit was reached.
        TIME_LIMIT: the time limit was reached.
        PRECISION: the tolerance is below the floor of the floating-point precision.
        STALLED: the bounds stopped improving.
        INVALID: the model or criterion holds invalid numbers, or the values overflow.
        GAIN_VARIES: the optimal gain seems to differ between states, which needs a table.
        INTERRUPTED: the run was stopped by Ctrl-C.
        INFEASIBLE: no policy meets the limits of a constrained problem.
        UNDECIDED: no policy was proven to meet those limits, nor was it proven that none does.
    """

    RUNNING = -1
    CONVERGED = 0
    MAX_ITERATIONS = 1
    TIME_LIMIT = 2
    PRECISION = 3
    STALLED = 4
    INVALID = 5
    GAIN_VARIES = 6
    INTERRUPTED = 7
    INFEASIBLE = 8
    UNDECIDED = 9

    @property
    def message(self) -> str:
        """The reason in words."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()


_MESSAGES = {
    Status.RUNNING: "the run has not ended",
    Status.CONVERGED: "the bounds and the policy's loss are within the tolerance",
    Status.MAX_ITERATIONS: "the iteration limit was reached; raise max_iterations",
    Status.TIME_LIMIT: "the time limit was reached; raise time_limit",
    Status.PRECISION: "the tolerance is below the floor of this floating-point precision",
    Status.STALLED: "the bounds stopped improving; try another solver or a wider tolerance",
    Status.INVALID: "the model or criterion holds invalid numbers, or the values overflow",
    Status.GAIN_VARIES: (
        "the optimal gain seems to differ between states, and closing the bounds then needs "
        "the graph analysis of a tabulated model with fixed probabilities"
    ),
    Status.INTERRUPTED: "the run was stopped by Ctrl-C",
    Status.INFEASIBLE: "no policy meets the limits",
    Status.UNDECIDED: (
        "no policy was proven to meet the limits, nor that none does; raise a limit slightly"
    ),
}


class History(NamedTuple):
    """One entry for each of the N iterations of a concrete solve.

    Attributes:
        lower: `[N]`, the lower bound of state 0.
        upper: `[N]`, its upper bound.
        width: `[N]`, the greatest distance between the bounds of any state.
        active: `[N]`, the number of pairs that are not yet eliminated.
    """

    lower: np.ndarray
    upper: np.ndarray
    width: np.ndarray
    active: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[tuple[float, float, float, int]]) -> "History":
        """The history with one entry for each row."""
        lower, upper, width, active = np.array(rows, float).reshape(-1, 4).T
        return cls(lower, upper, width, active.astype(np.int64))


def join_histories(first: History | None, second: History | None) -> History | None:
    """Two histories, one after the other."""
    if first is None or second is None:
        return first or second
    return History(*map(np.concatenate, zip(first, second, strict=True)))


class Selected(NamedTuple):
    """A method that a solve took up, the iteration of its stage at which it did so, and why."""

    iteration: int
    method: str
    reason: str


@dataclasses.dataclass(frozen=True)
class _Remarks:
    """How a solve went. All compare equal, so that solutions share one pytree structure."""

    selection: tuple[Selected, ...] = dataclasses.field(default=(), compare=False)
    engine: str = dataclasses.field(default="", compare=False)


@pytree
class Solution:
    """An answer and its bounds. A concrete call fills it with NumPy arrays.

    Attributes:
        value: `[S]`, between the bounds. Under `Average` it is the gain.
        lower: `[S]`, at most the optimal value, however the run ended.
        upper: `[S]`, at least the optimal value, however the run ended.
        policy: `[S]` in the caller's action numbers; `[steps, S]` over a finite horizon.
        policy_loss: following `policy` loses at most this much, from any state.
        status: a `Status`, or its code under a transformation.
        iterations: the number of Bellman backups that were certified.
        bias: `[S]`, relative values under the average-reward criteria; otherwise None.
        history: the `History` of the run if it was asked for; otherwise None.
        solver: the name of the method that produced the last iterate.
        assumption: what the caller vouched for, if the bounds rest on it; otherwise None.
    """

    value: Array
    lower: Array
    upper: Array
    policy: Array
    policy_loss: Array
    status: Any
    iterations: int | Array
    _active: Array | None = None
    bias: Array | None = None
    history: History | None = None
    solver: str = static("")
    _find_active: Callable[[], Array] | None = static(None)
    _remarks: _Remarks = static(_Remarks())
    _values: Array | None = None
    _find_values: Callable[[], Array] | None = static(None)
    _model_varies: bool = static(False)
    assumption: str | None = static(None)

    @property
    def converged(self) -> Array:
        """Whether the width and the policy's loss met the tolerance in every state."""
        return self.status == int(Status.CONVERGED)

    @property
    def active(self) -> Array | None:
        """Shaped like the pair rewards: False where a pair is inadmissible or proven suboptimal.

        A large generated model computes it at each request, with one more sweep.
        """
        return self._active if self._find_active is None else self._find_active()

    @property
    def values(self) -> Array | None:
        """`[steps + 1, S]` over a finite horizon, and otherwise None: the value before each step.

        Row 0 is `value`, the last row is the terminal value, and rows that a run did not reach are
        NaN. A concrete solve keeps up to 256 MiB of them, and else computes them at each request.
        """
        return self._values if self._find_values is None else self._find_values()

    @property
    def selection(self) -> tuple[Selected, ...]:
        """The methods that the solve chose, in order, each with its reason. It is not saved."""
        return self._remarks.selection

    @property
    def engine(self) -> str:
        """The engine that made the last step: "host" or "xla". It is not saved."""
        return self._remarks.engine

    def to_frame(self, mdp: Model | None = None, *, step: int | None = None) -> "pd.DataFrame":
        """A pandas table with a row for each state, whose index holds the states' numbers.

        Args:
            mdp: the model that was solved, for its names and grid values. Without it, states and
                actions are numbers.
            step: over a finite horizon, the step to show; by default the first. The bounds are
                those of the first step, so the table of a later one leaves them out.

        Returns:
            The columns `state`, `value`, `lower`, `upper`, any `bias`, and `action`. A grid's
            dimensions stand in place of `state` or `action`.

        Raises:
            ModelError: if the solution is traced or batched, or `mdp` or `step` does not fit it.
        """
        import pandas as pd

        if has_tracer(self) or np.ndim(self.value) != 1:
            raise ModelError(
                "to_frame needs one concrete solution; call it outside jit, vmap and grad, and on "
                "one member of a batch"
            )
        names, states = Names.of(mdp, len(self.value)), np.arange(len(self.value))
        actions = policy_at(self.policy, step)
        fields = ("value", "lower", "upper", "bias")
        columns = names.state_columns(states, [*fields, "action"])
        known = self._numbers_at(step)
        columns |= {key: np.asarray(part) for key, part in known.items() if part is not None}
        columns |= names.action_columns(actions, states, [*fields, *columns])
        return pd.DataFrame(columns).infer_objects()

    def _numbers_at(self, step: int | None) -> dict[str, Array | None]:
        """What is known of the states before a step: after the first, only their values."""
        policy_at(self.policy, step)
        if step is None or step % len(self.policy) == 0:
            return {name: getattr(self, name) for name in ("value", "lower", "upper", "bias")}
        return {"value": None if (values := self.values) is None else values[:-1][step]}

    def _with_remarks(self, selection: Sequence[Selected], engine: str) -> Self:
        return dataclasses.replace(self, _remarks=_Remarks(tuple(selection), engine))

    def __repr__(self) -> str:
        return display.solution_text(self, Status)

    def _repr_html_(self) -> str:
        return display.solution_html(self, Status)

    def _negated(self) -> "Solution":
        """The same answer for the opposite sense."""
        history = self.history
        return dataclasses.replace(
            self,
            value=0 - self.value,
            lower=0 - self.upper,
            upper=0 - self.lower,
            bias=None if self.bias is None else 0 - self.bias,
            _values=None if self._values is None else 0 - self._values,
            history=history and history._replace(lower=-history.upper, upper=-history.lower),
        )
