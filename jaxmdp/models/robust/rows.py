"""Rows of like width side by side, and their backup.

With rewards r by successor and a discount b, a pair is worth F(r + b v). A criterion forms
reward + b expected, so the reward is F(r), and `expected` is (F(r + b v) - F(r)) / b, which lies
between the least and the greatest entry of v.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, pytree, static, stored, take
from jaxmdp.backend.engine import is_host, xnp
from jaxmdp.backend.rounding import divide, unit_roundoff
from jaxmdp.backend.tangents import frozen, push
from jaxmdp.models.robust.nature import Nature, greatest, total

_FEW_CELLS = 1 << 14
_MOST_PADDING = 2.5


class Cells(NamedTuple):
    """Where a bundle's numbers come from: its pairs `[R]`, and their entries `[K, R]`.

    A cell that is not `used` repeats the first entry of its row.
    """

    pairs: np.ndarray
    entries: np.ndarray
    used: np.ndarray


def plan_cells(starts: np.ndarray, kept: np.ndarray | None) -> list[Cells]:
    """Bundle the `kept` entries. Widths are rounded up to powers of two if they differ much."""
    entries = None if kept is None or kept.all() else np.flatnonzero(kept)
    starts = starts if entries is None else np.searchsorted(entries, starts)
    widths, last = np.diff(starts), max(starts[-1] - 1, 0)
    groups = [np.arange(len(widths))]
    if widths.max() * len(widths) > max(_MOST_PADDING * starts[-1], _FEW_CELLS):
        classes = np.ceil(np.log2(np.maximum(widths, 4)))
        groups = [np.flatnonzero(classes == each) for each in np.unique(classes)]
    plans = []
    for pairs in groups:
        places = np.arange(max(widths[pairs].max(), 1))[:, None]
        used = places < widths[pairs]
        cells = np.minimum(starts[pairs], last) + places * used
        plans.append(Cells(pairs, cells if entries is None else entries[cells], used))
    return plans


def _differentiated(
    value: Callable[..., Array], twin: Callable[..., Array], bounded: bool
) -> Callable[..., Any]:
    """`value` with the derivatives of `twin`, which is not even traced until they are wanted.

    Unless a bound may then rest on the result, `twin` gives that too, so that their errors agree.
    """
    function = jax.custom_jvp(value)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        smooth, tangent = push(lambda moved: twin(*moved), primals, tangents)
        if bounded:
            return function(*primals), tangent
        return xnp.where(xnp.isnan(value(*frozen(primals))), np.nan, smooth), tangent

    function.defjvp(rule, symbolic_zeros=True)
    return lambda *arguments: (value if is_host() else function)(*arguments)


@pytree
class Bundle:
    """R rows of K cells.

    Attributes:
        successors: `[K, R]`.
        slots: `[R]`, the flat position of each row's pair in pair data.
        rewards: `[K, R]`, maximised, if they depend on the successor.
        immediate: `[R]`, F of those rewards.
        side: 1 if nature minimises, and -1 if she maximises.
    """

    successors: Array
    slots: Array
    nature: Nature
    rewards: Array | None = None
    immediate: Array | None = None
    side: int = static(1)

    def select(self, rows: Array) -> "Bundle":
        """The given rows, in the given order."""
        return stored(lambda: jax.tree.map(lambda x: xnp.take(x, rows, -1, mode="clip"), self))

    def highest(self, vector: Array) -> Array:
        """The most that `vector` is at a possible successor."""
        found = take(vector, self.successors)
        return greatest(xnp.where(self.nature.possible, found, vector.min()))

    def worth(self, outcomes: Array) -> Array:
        """F of the outcomes `[K, R]`."""
        return _worth(self, outcomes)

    def expect(self, vector: Array, discount: Array) -> Array:
        """`[R]`: `expected`, for one discount or one a row."""
        if self.rewards is None and self.nature.scales:
            return self.worth(stored(lambda: take(vector, self.successors)))
        return _expected(self, vector, xnp.broadcast_to(discount, self.slots.shape))

    def outcomes(self, vector: Array, discount: Array) -> Array:
        """r + b v in each cell."""
        later = xnp.reshape(discount, (1, -1)) * take(vector, self.successors)
        return later if self.rewards is None else self.rewards + later

    def respond(self, outcomes: Array) -> tuple[Array, Array]:
        """Nature's rows, and what F adds to the mean of the outcomes under them."""
        rows, penalty = self.nature.respond(self.side * outcomes)
        return rows, self.side * penalty

    def linearised(self, vector: Array, discount: Array) -> tuple[Array, Array]:
        """Rows q and rewards c, with c + b q v = F(r + b v) at `vector`."""
        rows, penalty = self.respond(stored(lambda: self.outcomes(vector, discount)))
        return rows, penalty if self.rewards is None else penalty + total(rows * self.rewards)


def _plain_worth(bundle: Bundle, outcomes: Array) -> Array:
    return bundle.side * bundle.nature.least(bundle.side * outcomes)


def _smooth_worth(bundle: Bundle, outcomes: Array) -> Array:
    rows, penalty = bundle.respond(outcomes)
    return total(rows * outcomes) + penalty


def _added_by(bundle: Bundle, worth: Array, discount: Array, counts: Array) -> Array:
    """`expected` before it is clipped, in the rows whose discount `counts`."""
    gain = worth if bundle.immediate is None else worth - bundle.immediate
    return divide(gain, xnp.where(counts, discount, 1))


def _plain_expected(bundle: Bundle, vector: Array, discount: Array) -> Array:
    worth = _plain_worth(bundle, stored(lambda: bundle.outcomes(vector, discount)))
    size, counts = xnp.abs(vector).max(), discount >= np.finfo(worth.dtype).tiny
    clipped = xnp.clip(_added_by(bundle, worth, discount, counts), -size, size)
    return xnp.where(xnp.isfinite(worth), clipped, np.nan)


def _smooth_expected(bundle: Bundle, vector: Array, discount: Array) -> Array:
    """A slope along the discount needs `expected` itself, even where that adds next to nothing.

    The quotient is then all rounding. It is the mean of q v over the discounts from 0 to b, so the
    rows at b / 2 give it.
    """
    later, unit = take(vector, bundle.successors), unit_roundoff(vector.dtype)
    counts = discount >= np.finfo(vector.dtype).tiny ** 0.5
    if bundle.rewards is not None:
        felt = discount * greatest(xnp.abs(later)) > unit * greatest(xnp.abs(bundle.rewards))
        counts &= felt | (discount > unit)
    outcomes = bundle.outcomes(vector, xnp.where(counts, discount, discount / 2))
    rows, penalty = bundle.respond(outcomes)
    added = _added_by(bundle, total(rows * outcomes) + penalty, discount, counts)
    return xnp.where(counts, added, total(rows * later))


_worth = _differentiated(_plain_worth, _smooth_worth, bounded=True)
_expected = _differentiated(_plain_expected, _smooth_expected, bounded=False)
