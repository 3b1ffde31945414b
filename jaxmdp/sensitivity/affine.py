"""A problem with one parameter, checked to be affine in its rewards wherever it is posed."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.continuous import in_jumps
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Block, Model
from jaxmdp.solve import check_problem

_PROBES = (0.0131, 0.381966, 0.7071068, 0.9873)
"""Where in the interval the problem is always checked. No symmetry hides a curve from them all."""


class _Numbers(NamedTuple):
    """What must be affine, with the error of its rounding; and what must not change."""

    linear: list[np.ndarray]
    error: float
    rows: np.ndarray
    others: list[Any]


class Affine:
    """`problem` on an interval. `ends` holds the model and the criterion at `low` and `high`."""

    def __init__(self, problem: Callable[..., Any], low: float, high: float) -> None:
        self._problem, self.low, self.high = problem, low, high
        self.ends = {at: self._posed(at) for at in (low, high)}
        self._numbers = [_numbers(*posed) for posed in self.ends.values()]
        self._check(self._numbers[1], high)
        for share in _PROBES:
            self.at(low + share * (high - low))

    def weights(self, at: float) -> np.ndarray:
        """The weights of the two ends in an affine function's value."""
        return np.array([self.high - at, at - self.low]) / (self.high - self.low)

    def at(self, at: float) -> tuple[Model, Criterion]:
        """The checked problem."""
        if at in self.ends:
            return self.ends[at]
        posed = self._posed(at)
        self._check(_numbers(*posed), at)
        return posed

    def _posed(self, at: float) -> tuple[Model, Criterion]:
        first = next(iter(inspect.signature(self._problem).parameters.values()), None)
        by_name = first is not None and first.kind == first.KEYWORD_ONLY
        posed = self._problem(**{first.name: at}) if first and by_name else self._problem(at)
        if not isinstance(posed, tuple | list) or len(posed) != 2:
            raise ModelError("problem must return a model and a criterion")
        check_problem(*posed)
        return in_jumps(*posed)

    def _check(self, own: _Numbers, at: float) -> None:
        first, last = self._numbers
        eps = float(np.finfo(own.rows.dtype).eps)

        def refuse(what: str) -> ModelError:
            return ModelError(
                f"at {at:g}: {what}. Ranging needs rewards that are affine in the parameter, with "
                "all else fixed; use jm.sweep for this problem"
            )

        if own.rows.shape != first.rows.shape:
            raise refuse(f"the model has another shape than at {self.low:g}")
        for mine, theirs in zip(own.linear, first.linear, strict=False):
            if (np.isinf(mine) != np.isinf(theirs)).any():
                raise refuse(f"other pairs are admissible than at {self.low:g}")
        if (moved := np.abs(own.rows - first.rows) > 256 * eps * np.abs(first.rows)).any():
            raise refuse(f"the transitions of {_place(moved)} differ from those at {self.low:g}")
        same = len(own.others) == len(first.others) and all(
            np.shape(a) == np.shape(b) and np.array_equal(a, b)
            for a, b in zip(own.others, first.others, strict=True)
        )
        if not same:
            raise refuse(f"the criterion or the sense differs from that at {self.low:g}")
        before, after = self.weights(at)
        for part, arrays in enumerate(zip(own.linear, first.linear, last.linear, strict=True)):
            found, start, end = (np.where(np.isinf(x), 0, x).astype(np.float64) for x in arrays)
            size = np.abs(start) + np.abs(end)
            # The caller's own arithmetic has rounded, perhaps after some cancellation.
            typical = np.median(size[size > 0]) if size.any() else 0
            slack = eps**0.7 * (size + typical) + 2 * (own.error + first.error + last.error)
            if (bent := np.abs(found - (before * start + after * end)) > slack).any():
                name = f"terminal value of state {np.argmax(bent)}"
                name = name if part else f"reward of {_place(bent)}"
                raise refuse(f"the {name} is not on the line between its values at the two ends")


def _place(marks: np.ndarray) -> str:
    place = np.argwhere(marks)[0]
    return f"state {place[0]}, action {place[1]}" if len(place) == 2 else f"pair {place[0]}"


def _numbers(mdp: Model, criterion: Criterion) -> _Numbers:
    mdp.require_linear("ranging")
    model, linear, others = criterion.linear_parts(mdp.for_solving())
    if not model.holds_pairs:
        raise ModelError(
            "ranging compares the rewards of all pairs, and this model is sharded or has too many; "
            "give it one device and more memory, or use jm.sweep"
        )
    probe = np.random.default_rng(0).uniform(1, 2, model.n_states).astype(model.dtype)
    rewards, rows = jax.device_get(_rewards_and_rows(model.bare(), probe))
    return _Numbers(
        [np.asarray(x) for x in (model.from_pair_data(rewards, -np.inf), *linear)],
        float(model.accuracy.reward_error),
        np.asarray(model.from_pair_data(rows, 0)),
        [type(criterion).__name__, model.sense, *others],
    )


@jax.jit
def _rewards_and_rows(model: Model, probe: Array) -> tuple[Array, Array]:
    """Pair data: the rewards, and the expectation of a random vector, which tells rows apart."""

    def visit(block: Block) -> tuple[None, tuple[Array, Array]]:
        return None, (block.rewards, jnp.where(block.rewards > -jnp.inf, block.expected[0], 0))

    return model.sweep(visit, (probe,))[1]
