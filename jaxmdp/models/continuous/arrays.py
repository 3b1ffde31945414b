"""Rates that are given as arrays or sparse matrices."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, gather, has_tracer, namespace
from jaxmdp.errors import ModelError
from jaxmdp.models import frames, validation
from jaxmdp.models.continuous.model import Rates
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table import inputs
from jaxmdp.models.table.inputs import ByAction

_NAMES = ("rates", "jump_rewards", "reward_rates")


def is_by_action(values: Any) -> bool:
    """Whether these are matrices by action. Nested lists and arrays put the state first."""
    listed = isinstance(values, list | tuple) or getattr(values, "dtype", None) is np.dtype("O")
    return isinstance(values, Mapping) or (
        listed and any(sparse.issparse(part) or len(frames.axes_of(part)) == 2 for part in values)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Arrays:
    """The entries that the rates had when the model was built: all, if they were dense."""

    pattern: Pattern
    labels: ByAction | None
    grids = None

    @classmethod
    def of(
        cls, rates: Any, reward_rates: Any, admissible: Any, jump_rewards: Any
    ) -> tuple["Arrays", Rates]:
        """The source, and the caller's numbers as `Rates`."""
        labels, listed = ByAction.of(rates, "rates") if is_by_action(rates) else None, None
        if labels is not None:
            rates = labels.stacked()
        elif not sparse.issparse(rates):
            frames.check_together(True, reward_rates=reward_rates, admissible=admissible)
            rates, listed = inputs.padded(rates, "rates")
        shape = rates.shape
        stacked = sparse.issparse(rates) and len(shape) == 2 and not shape[0] % max(shape[1], 1)
        if 0 in shape or not (stacked or (len(shape) == 3 and shape[0] == shape[2])):
            raise ModelError(
                f"rates has shape {shape}; expected [S, A, S], a list of one sparse [S, S] matrix "
                "for each action, or one sparse [S A, S] matrix with the row s A + a for (s, a)"
            )
        n_states = shape[-1]
        n_pairs = int(np.prod(shape[:-1]))
        if sparse.issparse(rates):
            rates = _rows(rates, n_pairs)
            starts, successors = rates.indptr.astype(np.int64), rates.indices.astype(np.int32)
        else:
            starts = np.arange(n_pairs + 1) * n_states
            successors = np.tile(np.arange(n_states, dtype=np.int32), n_pairs)
        pairs = np.divmod(np.arange(n_pairs, dtype=np.int32), np.int32(n_pairs // n_states))
        shapes = ((n_states, n_pairs // n_states), successors.shape)
        source = cls(Pattern(n_states, pairs[0], pairs[1], starts, successors, *shapes), labels)
        mask: Array = np.ones(shapes[0], bool)
        if listed is not None:
            mask = np.asarray(listed.any(2))
            inputs.check_same_lists(listed, listed | mask[..., None], ("rates", "the states"))
        if admissible is not None and labels is not None:
            mask = labels.mask(admissible)
        elif admissible is not None:
            mask = mask & inputs.admissible_mask(admissible, shapes[0])
        numbers = (rates, 0 if jump_rewards is None else jump_rewards, reward_rates)
        read = (source._read(name, values) for name, values in zip(_NAMES, numbers, strict=True))
        return source, Rates(next(read), next(read), next(read), mask.reshape(-1))

    def changed(self, given: Rates, changes: dict[str, Any]) -> Rates:
        if unknown := sorted(set(changes) - set(_NAMES)):
            raise ModelError(
                f"a model from rates cannot replace {', '.join(unknown)}; give rates, "
                "reward_rates, jump_rewards or sense"
            )
        read = {name: self._read(name, new) for name, new in changes.items() if new is not None}
        return given._replace(**read)

    def listed(self, given: Rates, dtype: np.dtype) -> tuple["Arrays", Pattern, Rates]:
        """A negative diagonal, as of a generator, is checked and left out."""
        pattern = self.pattern
        given = Rates(*(x if has_tracer(x) else np.asarray(x) for x in given))
        rates, xp = given.rates, namespace(given.rates)
        rates = rates if rates.dtype.kind == "f" else rates.astype(dtype)
        diagonal = (pattern.successors == np.repeat(pattern.states, pattern.widths)) & (rates < 0)
        leaving = validation.pair_sums(pattern, xp.where(diagonal, 0, rates))
        stated = -validation.pair_sums(pattern, xp.where(diagonal, rates, 0))
        with np.errstate(invalid="ignore"):
            wrong = (stated > 0) & ~(
                xp.abs(stated - leaving) <= validation.ROW_SUM_TOLERANCE * leaving
            )
        if not has_tracer(wrong, given.admissible, given.reward_rates):
            validation.refuse(
                wrong & given.admissible & np.isfinite(given.reward_rates),
                lambda pair: (
                    f"{pattern.place(pair)}: the diagonal is {-stated[pair]:.9g}, but the other "
                    f"rates add up to {leaving[pair]:.9g}; a generator's rows sum to 0. If its "
                    "columns do, transpose it"
                ),
            )
        dropped = diagonal & ~validation.pair_repeat(pattern, wrong)
        return self, pattern, given._replace(rates=xp.where(dropped, 0, rates))

    def _read(self, name: str, values: Any) -> Array:
        """A copy with one number for each entry, or for reward rates one for each pair."""
        pattern, shape = self.pattern, self.pattern.pair_shape
        values = values if self.labels is None else self.labels.aligned(values, name)
        if not isinstance(values, ByAction) and is_by_action(values):
            values = ByAction.of(values, name, self.labels)
        if isinstance(values, ByAction):
            values = values.stacked()
        elif not sparse.issparse(values):
            values, listed = inputs.padded(values, name)
            if listed is not None and listed.ndim == 2:
                values = np.where(listed, values, np.nan)
        elif values.shape == shape and name != "rates":
            values = values.toarray()
        n_pairs, n_states = len(pattern.states), pattern.n_states
        if name != "rates" and values.shape in ((), (n_states,), (n_states, 1), shape):
            column = values.reshape(n_states if values.shape else 1, -1)
            by_pair = namespace(column).broadcast_to(column, shape).flatten()
            return by_pair if name == "reward_rates" else validation.pair_repeat(pattern, by_pair)
        if name == "reward_rates":
            raise ModelError(
                f"reward_rates has shape {values.shape}; expected {shape}, one per pair, or "
                f"({n_states},), one per state. What is paid at a jump goes in jump_rewards"
            )
        rows = np.repeat(np.arange(n_pairs), pattern.widths)
        assert pattern.successors is not None
        if name == "jump_rewards" and values.shape == (n_states, n_states):
            rows, n_pairs = pattern.states[rows], n_states
        elif values.shape not in ((*shape, n_states), (n_pairs, n_states)):
            raise ModelError(f"{name} has shape {values.shape}; expected {(*shape, n_states)}")
        values = _rows(values, n_pairs) if sparse.issparse(values) else values
        if not sparse.issparse(values):
            found = gather(values.reshape(-1), rows * n_states + pattern.successors)
        else:
            found = values[rows, pattern.successors] if len(rows) else values.data[:0]
        if name == "rates" and len(rows) < n_pairs * n_states:
            return _within_pattern(values, found)
        return found


def _rows(matrix: Any, n_rows: int) -> sparse.csr_array:
    """A copy with so many rows, in which each entry is listed once."""
    rows = sparse.csr_array(matrix.reshape((n_rows, matrix.shape[-1])), copy=True)
    rows.sum_duplicates()
    validation.numbers(rows.data, "a sparse matrix")
    return rows


def _within_pattern(rates: Any, found: Array) -> Array:
    """What was `found` of new rates at the pattern's entries, which must be all of them."""
    whole = rates.data if sparse.issparse(rates) else rates
    inside = (found != 0).sum() == (whole != 0).sum()
    if has_tracer(inside):
        return namespace(inside).where(inside, found, np.nan)
    if not inside:
        raise ModelError("rates has a transition outside the model's pattern; build a new model")
    return found
