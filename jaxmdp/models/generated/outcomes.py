"""What a step's function returns, and the checked and normalised rows that are made of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import Array, take
from jaxmdp.backend.blocks import fused_sum
from jaxmdp.backend.products import dot_columns
from jaxmdp.backend.rounding import divide
from jaxmdp.models import validation
from jaxmdp.models.validation import RowRule


class Corners(NamedTuple):
    """The points among which a successor is split, along a last axis, and their weights."""

    successors: Array
    weights: Array


class Raw(NamedTuple):
    """What the user's functions return for each point, action and event."""

    parts: list[Array]
    """The successor, by axis."""
    successors: Array
    inside: Array
    probabilities: Array
    rewards: Array
    """Maximised."""
    factors: Array | None
    corners: Corners | None
    """None unless an axis is interpolated."""
    admissible: Array
    """For each point and action."""
    strays: Array | None = None
    """Where a lookup outside an array has spoilt the results, if that is watched for."""


class Outcomes(NamedTuple):
    """Normalised rows. Successors are always in range, and probabilities finite."""

    successors: Array
    probabilities: Array | None
    """None if the step has one successor. Each event has an entry for each of its corners."""
    discounted: Array | None
    """The probabilities times their discounts, if there are any."""
    rewards: Array
    """`[points, actions]`: the mean. -inf marks an inadmissible row, and NaN a faulty one."""
    stops: Array | None
    """`[points, actions]`: which rows keep a deficit, in a substochastic model."""

    @property
    def kernel(self) -> Array | None:
        """The weights of the successors' values."""
        return self.probabilities if self.discounted is None else self.discounted

    def expect(self, found: Array) -> Array:
        """Weigh the values `[points, actions, events, C]` found at the successors."""
        return fused_sum(found if self.kernel is None else self.kernel[..., None] * found, 2)

    def mean(self, values: Array) -> Array:
        """The same for `values` at all successors, `[successors, C]`."""
        if self.kernel is None:
            return self.expect(take(values, self.successors))
        return dot_columns(self.successors, self.kernel, values)

    def earn(self, found: Array | None) -> Array:
        """The rewards, with the later ones that are found at the successors."""
        own = self.rewards[..., None]
        if found is None:
            return own
        if self.probabilities is not None:
            found = _weigh(self.probabilities[..., None], found)
        return jnp.where(own == -jnp.inf, own, own + fused_sum(found, 2))


class Extent(NamedTuple):
    """The greatest of each of these numbers among a step's admissible rows."""

    gains: Array
    losses: Array
    """The mean of the positive rewards, and the size of that of the negative ones."""
    cancelled: Array
    """The lesser of those two."""
    reward: Array
    """The size of a reward that can happen."""
    rarity: Array
    """Minus the binary logarithm of a positive probability."""

    @classmethod
    def zero(cls, dtype: Any) -> np.ndarray:
        """The `Stage.extent` of a step that has not been measured."""
        return np.zeros(len(cls._fields), dtype)

    @classmethod
    def unknown(cls, dtype: Any, splits: bool) -> np.ndarray:
        """The worst for a first step without events, whose own reward is a single term."""
        return np.array(cls(*np.array([np.inf, np.inf, 0, 1, np.inf if splits else 0])), dtype)


def _weigh(probabilities: Array, rewards: Array) -> Array:
    """Products in which a reward that is not finite counts only if it can happen."""
    finite = jnp.isfinite(rewards)
    marks = jnp.where(probabilities > 0, jax.lax.stop_gradient(rewards), 0)
    return jnp.where(finite, probabilities * jnp.where(finite, rewards, 0), marks)


def judge(rule: RowRule, raw: Raw, draws: bool, signed: bool = False) -> tuple[Outcomes, Array]:
    """Check and normalise rows. The second result is each point's part of the `Extent`.

    If `signed`, a probability or a mean is zero only where the exact one is. A backup of finite
    values has no need of that.
    """
    given, rewards, dtype = raw.probabilities, raw.rewards, raw.rewards.dtype
    if raw.strays is not None:
        given, rewards = (jnp.where(raw.strays, jnp.nan, part) for part in (given, rewards))
    if signed:
        given, rewards = signs.lifted(given), signs.lifted(rewards)
    usable = (given >= 0) & (given < jnp.inf)
    sound = raw.inside & (rewards < jnp.inf)
    probabilities: Array = jnp.where(usable, given, 0)
    discounted, stops = None, None
    fine: Array | bool = True
    if draws:
        sums, happens = fused_sum(probabilities, 2), probabilities > 0
        slack: Array | float = 0.0
        if rule.substochastic:
            slack = validation.sum_slack(fused_sum(happens.astype(dtype), 2), dtype)
        fine, stops = validation.judge_sums(sums, slack, rule)
        scale = validation.row_scale(sums, ~stops & (sums != 0), rule)
        probabilities = divide(probabilities, scale[..., None])
        probabilities = signs.keep_sign(probabilities, happens) if signed else probabilities
    if raw.factors is not None:
        proper = (raw.factors >= 0) & (raw.factors < jnp.inf)
        sound, discounted = sound & proper, probabilities * jnp.where(proper, raw.factors, 0)
        if signed:
            counts = proper & signs.signs_of(raw.factors)[0]
            discounted = signs.keep_sign(discounted, (probabilities > 0) & counts)
    amounts = jnp.where(jnp.isfinite(rewards), rewards, 0)
    means = fused_sum(
        jnp.where(usable & (sound | (given == 0)), probabilities * amounts, jnp.nan), 2
    )
    extent = _extent(*lax.stop_gradient((probabilities, amounts)))
    if signed and draws:
        means = _signed(means, extent, *lax.stop_gradient((jnp.where(usable, given, 0), amounts)))
    marked = rewards == -jnp.inf
    barred = ~raw.admissible | (marked & (given != 0)).any(2) | marked.all(2)
    # An overflow must not pass for the mark of an inadmissible pair.
    means = jnp.where(barred, -jnp.inf, jnp.where(fine & jnp.isfinite(means), means, jnp.nan))
    outcomes = Outcomes(
        successors=raw.successors,
        probabilities=probabilities if draws else None,
        discounted=discounted,
        rewards=means,
        stops=stops if rule.substochastic else None,
    )
    if raw.corners is not None:
        outcomes = _split(outcomes, raw.corners, signed)
        weights = lax.stop_gradient(raw.corners.weights)
        least = jnp.where(weights > 0, weights, 1).min((2, 3))
        extent = extent._replace(rarity=extent.rarity - jnp.log2(least))
    return outcomes, jnp.stack([jnp.where(means > -jnp.inf, x, 0).max(1) for x in extent], 1)


def _split(rows: Outcomes, corners: Corners, signed: bool) -> Outcomes:
    """The rows with each event shared among its corners. The mean rewards stay as they are."""
    shape = (*rows.rewards.shape, -1)

    def shared(whole: Array | None) -> Array:
        if whole is None:
            return corners.weights.reshape(shape)
        parts: Array = whole[..., None] * corners.weights
        if signed:
            parts = signs.keep_sign(parts, (whole[..., None] > 0) & (corners.weights > 0))
        return parts.reshape(shape)

    return rows._replace(
        successors=corners.successors.reshape(shape),
        probabilities=shared(rows.probabilities),
        discounted=None if rows.discounted is None else shared(rows.discounted),
    )


def _extent(probabilities: Array, rewards: Array) -> Extent:
    """Each row's own numbers."""
    happens = probabilities > 0
    gains, losses = (
        fused_sum(signs.keep_sign(probabilities * part, happens & (part > 0)), 2)
        for part in (jnp.maximum(rewards, 0), jnp.maximum(-rewards, 0))
    )
    return Extent(
        gains=gains,
        losses=losses,
        cancelled=jnp.minimum(gains, losses),
        reward=jnp.where(happens, jnp.abs(rewards), 0).max(2),
        rarity=-jnp.log2(jnp.where(happens, probabilities, 1).min(2)),
    )


def _signed(means: Array, extent: Extent, weights: Array, rewards: Array) -> Array:
    """The means, of which none is zero unless it is proven to be."""
    doubtful = (extent.cancelled > 0) & (jnp.abs(means) < jnp.finfo(means.dtype).tiny)
    rows = signs.Rows(
        sum=lambda x: x.sum(2, dtype=x.dtype),
        min=lambda x: x.min(2),
        spread=lambda x: x[..., None],
        longest=weights.shape[2],
    )
    fair = lax.cond(
        doubtful.any(), lambda: signs.cancels_exactly(weights, rewards, rows), lambda: doubtful
    )
    return signs.keep_sign(means, (extent.gains > 0) & ~fair, (extent.losses > 0) & ~fair)
