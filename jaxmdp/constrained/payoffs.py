"""Rewards and costs as maximised pair data, and their weighted sums, which are rounded up.

An optimum rises with the rewards. So an upper bound for rewards that were rounded up holds for the
exact weighted sum too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import allowance, underflow, up
from jaxmdp.backend.signs import narrowed
from jaxmdp.errors import ModelError
from jaxmdp.models import frames, validation
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import pair_place
from jaxmdp.models.policies import admissible_slots
from jaxmdp.models.rewarded import with_rewards


class Payoff(NamedTuple):
    """Maximised pair data, zero where inadmissible, with the last two fields of its `Accuracy`."""

    data: np.ndarray
    roundings: float = 0
    error: float = 0

    @classmethod
    def own(cls, model: Model) -> "Payoff":
        """The model's rewards."""
        data, (_, roundings, error) = np.asarray(_rewards(model.bare())), model.accuracy
        # Only in the lists is a zero sure to be exact, as `Total` needs it to be.
        doubtful = model.table is None and error > 0 and not data.all()
        if doubtful and (pairs := model.pairs()) is not None:
            listed = np.full(model.pair_shape, -np.inf, model.dtype)
            listed.flat[pairs.sources] = pairs.rewards
            data = np.where(data == -np.inf, data, model.to_pair_data(listed))
        return cls(np.where(data == -np.inf, 0, data), float(roundings), float(error))

    @classmethod
    def given(cls, model: Model, values: Any, sign: int, name: str) -> "Payoff":
        """The caller's numbers, times `sign`. A table reads whatever it would read as rewards."""
        shape, allowed = model.pair_shape, np.asarray(admissible_slots(model))
        if not (sparse.issparse(values) or frames.axes_of(values)):
            values = np.asarray(validation.numbers(values, name), np.float64)
            if len(shape) == 2 and values.shape == shape[:1]:
                values = np.broadcast_to(values[:, None], shape)
            if values.shape == shape:
                _check(model, values, allowed, name)
                return cls(np.where(allowed, sign * np.asarray(model.to_pair_data(values)), 0))
        if model.table is None:
            raise ModelError(
                f"{name} has shape {np.shape(values)}; give an array of shape {shape}, with one "
                f"number for each pair, or {shape[:1]}, with one for each state"
            )
        try:
            table = model.replace(rewards=values)
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from None
        data = np.asarray(_rewards(table.bare()))
        _check(model, model.sign * np.asarray(model.from_pair_data(data, 0)), allowed, name)
        return cls(np.where(allowed, sign * model.sign * data, 0), *map(float, table.accuracy[1:]))

    def paid_by(self, model: Model, allowed: np.ndarray) -> Model:
        """The model with these rewards on its `allowed` pairs."""
        data = np.where(allowed, narrowed(self.data, model.dtype), -np.inf)
        rounded = self.data.dtype.itemsize > model.dtype.itemsize
        return with_rewards(model, data, self.roundings + 2 * rounded, self.error)


@jax.jit
def _rewards(model: Model) -> Array:
    return model.sweep(lambda block: (None, block.rewards))[1]


def _check(model: Model, values: np.ndarray, allowed: np.ndarray, name: str) -> None:
    fits = np.abs(values) <= np.finfo(model.dtype).max
    validation.refuse(
        ~fits & np.asarray(model.from_pair_data(allowed, False)),
        lambda pair: (
            f"{pair_place(model, pair)}: {name} is {values.flat[pair]}; give a number that is "
            f"finite in {model.dtype}"
        ),
    )


def weighted(payoffs: Sequence[Payoff], weights: np.ndarray, dtype: Any) -> Payoff:
    """At least the weighted sum, for weights that may each have been rounded once.

    It is zero only where every term is, and infinite where it overflows.
    """
    shape, error = payoffs[0].data.shape, 0.0
    total, used = np.zeros(shape), np.zeros(shape, bool)
    summing = allowance(2 * len(payoffs) + 6, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        for weight, payoff in zip(weights, payoffs, strict=True):
            if weight:
                share = summing + (
                    2 * allowance(payoff.roundings, dtype) if payoff.roundings else 0
                )
                term = np.multiply(payoff.data, weight, dtype=np.float64)
                total += term + np.float64(share) * np.abs(term)
                used |= payoff.data != 0
                error += weight * payoff.error
        least = underflow(dtype)
        raised = up(total + least * (1 + weights.sum()))
        data = np.where(used, np.where(np.abs(raised) < least, least, raised), 0)
        most = np.asarray(up(np.asarray(error), 2 * len(payoffs) + 2))
        return Payoff(_above(data, dtype), 0, float(_above(most, dtype)))


def _above(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Numbers of this type that are finite or plus infinity, and not below the values."""
    near = np.maximum(values, np.finfo(dtype).min).astype(dtype)
    return np.where(near < values, np.nextafter(near, np.asarray(np.inf, dtype)), near)
