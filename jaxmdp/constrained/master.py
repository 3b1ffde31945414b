"""The small linear programs over mixtures of policies. HiGHS proposes, and fractions check."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxmdp.constrained.rational import below, exactly

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_LARGE = 1e4
"""A policy with a larger number than this, in the units of the program, is scaled down."""
_SHARP = 1e-13
"""An answer within this relative error is as good as floats allow."""
_PASSES, _ATTEMPTS = 4, 8


class Mix(NamedTuple):
    """The chances `[n]` of some policies, and the prices `[m]` of the rows that they must meet."""

    chances: np.ndarray
    prices: np.ndarray


def best(values: np.ndarray, slack: np.ndarray) -> Mix | None:
    """The mixture of greatest value whose mean of each column of `slack` is not negative.

    None if HiGHS finds none. Its tolerances are absolute, so an answer that they have blurred is
    sought again in the units of its own error.
    """
    found, units, centre, unit = None, _sizes(slack), values.max(), _sizes(values - values.max())
    for _ in range(_PASSES):
        if (mix := _program(values - centre, slack, units, unit)) is None:
            break
        found, centre, sizes = mix, mix.chances @ values, mix.chances @ np.abs(slack)
        with np.errstate(over="ignore", invalid="ignore"):
            gap = (values - centre + slack @ mix.prices).max()
            blurred = gap > _SHARP * (mix.chances @ np.abs(values) + sizes @ mix.prices)
        missed = mix.chances @ slack < -_SHARP * sizes
        if not (blurred or missed.any()):
            break
        units, unit = np.where(missed, sizes, units), gap if blurred else unit
    return found


def roomiest(slack: np.ndarray) -> Mix | None:
    """The mixture whose least slack, in the columns' own units, is greatest."""
    found, units = None, _sizes(slack)
    for _ in range(_PASSES):
        if (mix := _program(None, slack, units)) is None:
            break
        found, sizes = mix, mix.chances @ np.abs(slack)
        clear = (mix.chances @ slack >= 0).all() or (slack @ mix.prices < 0).all()
        if clear or not (coarse := (sizes > 0) & (sizes * _LARGE < units)).any():
            break
        units = np.where(coarse, sizes, units)
    return found


def proven(points: np.ndarray, goals: np.ndarray) -> np.ndarray | None:
    """The chances of a good mixture of `points` `[n, 1 + m]` that exactly meets the m `goals`.

    The first entry of a point is its value. None if no such mixture was found.
    """
    values, slack, margins = points[:, 0], points[:, 1:] - goals, np.zeros(len(goals))
    for attempt in range(_ATTEMPTS):
        if (found := best(values, slack - margins)) is None:
            break
        if not (short := shortfall(found.chances, points[:, 1:], goals)).any():
            return found.chances
        least = 8.0**attempt * 1e-15 * (found.chances @ np.abs(slack))
        margins += np.where(short > 0, margins + 2 * short + least, 0)
    if (alone := (points[:, 1:] >= goals).all(1)).any():
        return np.eye(1, len(points), int(np.where(alone, values, -np.inf).argmax()))[0]
    if (found := roomiest(slack)) is None or shortfall(found.chances, points[:, 1:], goals).any():
        return None
    return found.chances


def shortfall(chances: np.ndarray, points: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """At least how far a mixture is below each goal. It is zero only if the goal is met."""
    gaps = zip(goals.tolist(), means(chances, points), strict=True)
    return np.array([max(0 - below(mean - Fraction(goal)), 0) for goal, mean in gaps], float)


def means(chances: np.ndarray, points: np.ndarray) -> list[Fraction]:
    """The exact mean of each column, under the chances divided by their sum."""
    shares = exactly(chances[chances > 0])
    return list(shares @ exactly(points[chances > 0]) / shares.sum())


def _sizes(numbers: np.ndarray) -> np.ndarray:
    """The largest size in each column, or 1 in place of 0."""
    sizes = np.abs(numbers).max(0)
    return np.where(sizes > 0, sizes, 1)


def _program(
    values: np.ndarray | None, slack: np.ndarray, units: np.ndarray, unit: np.ndarray | float = 1
) -> Mix | None:
    """Maximise the mean of the `values`. Without them, maximise a last, free variable: the room."""
    from scipy.optimize import linprog

    n, m = slack.shape
    with np.errstate(all="ignore"):
        gains = np.zeros(n) if values is None else values / unit
        rows = np.column_stack([gains, slack / units, np.ones(n)]).clip(-1e300, 1e300)
        scales = np.maximum(np.abs(rows).max(1) / _LARGE, 1)
    room = [1, *[-1] * m, 0]
    rows = np.vstack([rows / scales[:, None], room]).T
    bounds = [(0, None)] * n + [(None, None) if values is None else (0, 0)]
    if not np.isfinite(rows).all():
        return None
    found = linprog(
        -rows[0], -rows[1:-1], np.zeros(m), rows[-1:], [1], bounds, "highs-ds", options=_OPTIONS
    )
    if not found.success or not (chances := found.x[:n].clip(0) / scales).any():
        return None
    with np.errstate(over="ignore"):
        prices = (-found.ineqlin.marginals).clip(0) * unit / units
    return Mix(chances / chances.sum(), prices) if np.isfinite(prices).all() else None
