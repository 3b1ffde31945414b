"""The answers of a sweep, gathered on the host as its members finish."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.discounted.soft import SoftSolution
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError

BLANKS: dict[str, Any] = {
    "value": np.nan,
    "lower": -np.inf,
    "upper": np.inf,
    "policy": -1,
    "bias": np.nan,
    "values": np.nan,
    "policy_loss": np.inf,
    "status": int(Status.RUNNING),
    "iterations": 0,
    "n_states": 0,
    "signature": np.nan,
    "_soft": 0,
    "_model_varies": 0,
}
"""The fields that a sweep keeps, and what they hold where there is no answer."""
PER_STATE = ("value", "lower", "upper", "policy", "bias", "values")
OPTIONAL = ("bias", "values", "_soft", "_model_varies")
"""The fields that only some criteria give. `_soft` marks a policy that is randomised."""


def answer_of(solution: Solution, states: np.ndarray | None) -> dict[str, Array]:
    """The fields of one solution, cut down to the chosen states."""
    answer: dict[str, Any] = {name: getattr(solution, name, None) for name in BLANKS}
    n_states = solution.value.shape[-1]
    if states is not None:
        if states.max() >= n_states:
            raise ModelError(f"states lists {states.max()}, but the model has {n_states} states")
        answer |= {k: answer[k][..., states] for k in PER_STATE if answer[k] is not None}
    answer["n_states"] = np.int32(answer["value"].shape[-1])
    answer["_soft"] = np.int32(1) if isinstance(solution, SoftSolution) else None
    answer["_model_varies"] = np.int32(1) if solution._model_varies else None
    return {name: field for name, field in answer.items() if field is not None}


class Ledger:
    """One row per member. Rows grow to fit the largest model, and the rest are padded."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.done = np.zeros(size, bool)
        self.errors: dict[int, str] = {}
        self.fields = {
            name: np.full(size, blank, np.int32 if isinstance(blank, int) else float)
            for name, blank in BLANKS.items()
            if name not in (*PER_STATE, *OPTIONAL, "signature")
        }

    def enter(self, members: np.ndarray, answers: Mapping[str, np.ndarray], done: bool) -> None:
        """Record answers that have one row per given member."""
        for name, rows in answers.items():
            place: Any = (members, *map(slice, rows.shape[1:]))
            self._with_room(name, rows)[place] = rows
        self.done[members] = done

    def fail(self, member: int, error: Exception) -> None:
        """Record that a member has no answer, and why."""
        self.errors[member] = f"{type(error).__name__}: {error}"
        self.fields["status"][member], self.done[member] = Status.INVALID, True

    def _with_room(self, name: str, rows: np.ndarray) -> np.ndarray:
        field = self.fields.get(name)
        if field is None:
            field = np.full((self.size, *rows.shape[1:]), BLANKS[name], rows.dtype)
        if field.ndim != rows.ndim:
            raise ModelError(
                f"the members' {name} arrays have different numbers of axes; sweep over finite "
                "and infinite horizons separately"
            )
        if (missing := np.subtract(rows.shape, field.shape)[1:].clip(0)).any():
            field = np.pad(
                field, [(0, 0), *((0, n) for n in missing)], constant_values=BLANKS[name]
            )
        if name in PER_STATE:
            field = field.astype(np.result_type(field, rows), copy=False)
        self.fields[name] = field
        return field
