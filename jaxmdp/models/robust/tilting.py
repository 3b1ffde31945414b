"""A Kullback-Leibler ball and the entropic risk, for which nature tilts a row exponentially.

Scale the outcomes to y in [0, 1], and write L(b) = -log E exp(-b y). The tilted row
q = p exp(L - b y) has the mean h(b) and the divergence L - b h. The entropic risk is L / b. For a
ball of radius k, every b gives a lower bound g(b) = (L - k) / b, and q lies in the ball if h >= g,
so that h is then an upper bound (Nilim and El Ghaoui 2005; Iyengar 2005).

The search for b ends when h - g is larger than its own rounding error e, and less than 3 e. That
bounds the error of the inexact step. A row for which the search fails gives NaN.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.backend.engine import is_host, while_loop, xnp
from jaxmdp.backend.rounding import (
    FUNCTION_ROUNDINGS,
    allowance,
    divide,
    exp,
    expm1,
    log,
    log1p,
    underflow,
    unit_roundoff,
)
from jaxmdp.backend.tangents import frozen
from jaxmdp.models.robust.nature import Nature, greatest, steep, total

_WIDEST_RADIUS = 1000.0
"""No row is further than this from one whose probabilities are clear of underflow."""
_NEWTON_STEPS, _MOST_STEPS = 12, 200


class _Tilt(NamedTuple):
    rows: Array
    cumulant: Array
    """L, with a small relative error however small it is."""
    mean: Array


@pytree
class _Tilting(Nature):
    """Nominal rows, a number `[R]` that says how far they tilt, and their roundings `[R]`."""

    possible: Array
    nominal: Array
    size: Array
    inherited: Array

    @classmethod
    def of(cls, nominal: Array, size: Array, inherited: Array) -> Any:
        """Around these rows, and within their support."""
        return cls(nominal > 0, nominal, size, inherited)

    def _scaled(self, outcomes: Array) -> tuple[Array, Array, Array]:
        """y, and the origin and unit of its scale, which have no derivatives."""
        low = -greatest(xnp.where(self.possible, -frozen(outcomes), -np.inf))
        above = xnp.where(self.possible, outcomes - low[None], 0)
        span = greatest(frozen(above))
        span = xnp.maximum(span, underflow(span.dtype))
        return divide(above, span[None]), low, span

    def _tilt(self, scaled: Array, slope: Array) -> _Tilt:
        exponents = -slope[None] * scaled
        weights = self.nominal * exp(exponents)
        mass, lost = total(weights), total(self.nominal * expm1(exponents))
        near = mass > 0.5
        cumulant = -xnp.where(near, log1p(xnp.where(near, lost, 0)), log(mass))
        return _Tilt(weights / mass[None], cumulant, divide(total(weights * scaled), mass))

    def _sum_roundings(self) -> Array:
        return self.inherited + (2 * len(self.nominal) + FUNCTION_ROUNDINGS + 2)

    def _unscaled(self, value: Array, low: Array, span: Array) -> Array:
        """A probability near underflow has no relative accuracy, and may yet decide the value."""
        faint = (self.possible & ~(self.nominal >= underflow(value.dtype))).any(0)
        return xnp.where(faint, np.nan, low + span * xnp.clip(value, 0, 1))


@pytree
class Entropic(_Tilting):
    """-(1 / k) log E exp(-k z), for the aversion k in `size`."""

    scales = False

    def roundings(self) -> Array:
        return 3 * self._sum_roundings().max() + (2 * FUNCTION_ROUNDINGS + 24)

    def avoidable(self) -> Array:
        return xnp.zeros_like(self.possible)

    def least(self, outcomes: Array) -> Array:
        scaled, low, span = self._scaled(outcomes)
        unit = unit_roundoff(span.dtype)
        slope = xnp.clip(self.size * span, unit, unit**-2)
        return self._unscaled(divide(self._tilt(scaled, slope).cumulant, slope), low, span)

    def respond(self, outcomes: Array) -> tuple[Array, Array]:
        """The penalty is the divergence over k. Where that cancels, two terms of its series do."""
        low = -greatest(xnp.where(self.possible, -frozen(outcomes), -np.inf))
        above, unit = xnp.where(self.possible, outcomes - low[None], 0), unit_roundoff(low.dtype)
        slight = self.size * greatest(frozen(above)) < unit**0.25
        tilt = self._tilt(above, self.size)
        centred = xnp.where(slight[None], above - total(self.nominal * above)[None], 0)
        second, third = (total(self.nominal * centred**power) for power in (2, 3))
        series = self.size * (second / 2 - self.size * third / 3)
        penalty = tilt.cumulant / xnp.where(slight, 1, self.size) - tilt.mean
        opened = total(steep(self.nominal, ~self.possible))
        return tilt.rows, xnp.where(slight, series, penalty) + opened


class _Search(NamedTuple):
    slope: Array
    low: Array
    high: Array
    value: Array
    """g at `slope` once that is accepted, and NaN before."""
    pending: Array
    steps: Array


@pytree
class Divergence(_Tilting):
    """The rows q with KL(q || nominal) at most the radius in `size`."""

    def _gap_roundings(self) -> Array:
        return 4 * self._sum_roundings() + FUNCTION_ROUNDINGS

    def roundings(self) -> Array:
        return 7 * self._gap_roundings().max() + 24

    def avoidable(self) -> Array:
        """Leaving out a cell of probability p costs -log(1 - p)."""
        share = allowance(self.roundings(), self.nominal.dtype)
        return ~(-expm1(-self.size)[None] * (1 + share) < self.nominal)

    def _radius(self) -> Array:
        """A radius below the square of a roundoff moves the value by less than one."""
        still = frozen(self.size)
        radius = xnp.clip(still, unit_roundoff(still.dtype) ** 2, _WIDEST_RADIUS)
        return radius + xnp.where(still < _WIDEST_RADIUS, self.size - still, 0)

    def _search(self, scaled: Array) -> _Search:
        """Newton's method on b (h - g - 2 e), which falls with b, kept within a bracket."""
        radius, error = self._radius(), allowance(self._gap_roundings(), scaled.dtype)

        def variance(rows: Array, mean: Array) -> Array:
            return total(rows * (scaled - mean[None]) ** 2)

        def step(last: _Search) -> _Search:
            slope, tilt = last.slope, self._tilt(scaled, last.slope)
            value = divide(tilt.cumulant - radius, slope)
            gap = tilt.mean - value
            found = last.pending & (gap >= error) & (gap <= 3 * error)
            pending = last.pending & ~found & ~xnp.isnan(gap)
            excess = gap - 2 * error
            low = xnp.where(excess > 0, slope, last.low)
            high = xnp.where(excess > 0, last.high, slope)
            newton = slope + slope * excess / (slope * variance(tilt.rows, tilt.mean) + 2 * error)
            trusted = (last.steps < _NEWTON_STEPS) | (last.steps % 2 == 0)
            inside = trusted & (newton > low) & (newton < high)
            following = xnp.where(inside, newton, xnp.sqrt(low) * xnp.sqrt(high))
            value = xnp.where(found, value, last.value)
            slope = xnp.where(pending, following, slope)
            return _Search(slope, low, high, value, pending, last.steps + 1)

        low, high = xnp.minimum(xnp.sqrt(radius), radius / (4 * error)), radius / error
        guess = xnp.sqrt(2 * radius / variance(self.nominal, total(self.nominal * scaled)))
        guess = xnp.clip(guess, low, high / 2)
        first = _Search(guess, low, high, guess * np.nan, guess > 0, xnp.int32(0))
        return while_loop(lambda s: s.pending.any() & (s.steps < _MOST_STEPS), step, first)

    def least(self, outcomes: Array) -> Array:
        scaled, low, span = self._scaled(outcomes)
        return self._unscaled(self._search(scaled).value, low, span)

    def respond(self, outcomes: Array) -> tuple[Array, Array]:
        scaled, low, span = self._scaled(outcomes)
        # Equal outcomes have no scale of their own, and their derivatives must not overflow.
        flat = span <= underflow(span.dtype)
        scaled = xnp.where(flat[None], 0, scaled)
        slope = frozen(self)._search(frozen(scaled)).slope

        def gap(logarithm: Array) -> Array:
            tilt = self._tilt(scaled, exp(logarithm))
            return tilt.mean - (tilt.cumulant - self._radius()) / exp(logarithm)

        if not is_host():
            root = lax.custom_root(
                gap, log(slope), lambda _, x: x, lambda line, y: y / line(xnp.ones_like(y))
            )
            slope = slope * exp(root - frozen(root))
        # The value falls like the root of a small radius.
        sharp = self.size < (100 * allowance(self._gap_roundings(), span.dtype)) ** 2
        penalty = steep(self.size, sharp & ~flat) + total(steep(self.nominal, ~self.possible))
        return self._tilt(scaled, slope).rows, penalty
