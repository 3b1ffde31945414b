"""Finite chains in place of the autoregression x' = mean + persistence (x - mean) + shock e."""

import numpy as np
from scipy import special

from jaxmdp.errors import ModelError


def tauchen(
    points: int, persistence: float, shock: float, *, mean: float = 0.0, width: float = 3.0
) -> tuple[np.ndarray, np.ndarray]:
    """A chain that rounds a Gaussian autoregression to the nearest level (Tauchen 1986).

    Args:
        points: the number of levels.
        persistence: the correlation of successive values, strictly between -1 and 1.
        shock: the standard deviation of the innovation.
        mean: the long-run mean.
        width: the long-run standard deviations that the levels cover on each side of the mean.

    Returns:
        The evenly spaced levels `[points]`, and the transition matrix `[points, points]`.

    Raises:
        ModelError: if an argument is out of its range.

    Examples:
        >>> levels, law = jm.problems.tauchen(3, 0.6, 0.8, width=1.0)
        >>> levels.round(2).tolist(), law[1].round(2).tolist()
        ([-1.0, 0.0, 1.0], [0.27, 0.47, 0.27])
    """
    levels = _levels(points, persistence, shock, width)
    borders = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
    return mean + levels, np.diff(special.ndtr((borders - persistence * levels[:, None]) / shock))


def rouwenhorst(
    points: int, persistence: float, shock: float, *, mean: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """A chain with an autoregression's exact mean, variance and persistence (Rouwenhorst 1995).

    It suits a persistence near 1 better than `tauchen`.

    Args:
        points: the number of levels.
        persistence: the correlation of successive values, strictly between -1 and 1.
        shock: the standard deviation of the innovation.
        mean: the long-run mean.

    Returns:
        The evenly spaced levels `[points]`, and the transition matrix `[points, points]`.

    Raises:
        ModelError: if an argument is out of its range.

    Examples:
        >>> levels, law = jm.problems.rouwenhorst(2, 0.6, 0.8)
        >>> levels.round(2).tolist(), law.round(2).tolist()
        ([-1.0, 1.0], [[0.8, 0.2], [0.2, 0.8]])
    """
    levels = _levels(points, persistence, shock, None)
    # The level counts the switches that are on, of `points - 1` that each flip independently.
    stays, law = (1 + persistence) / 2, np.empty((points, points))
    sums = [np.ones(1)]
    for _ in range(points - 1):
        sums.append(np.convolve(sums[-1], [1 - stays, stays]))
    for on, off in enumerate(reversed(range(points))):
        law[on] = np.convolve(sums[on], sums[off][::-1])
    return mean + levels, law


def _levels(points: int, persistence: float, shock: float, width: float | None) -> np.ndarray:
    """Even levels around zero. With no `width`, a binomial law on them has the right variance."""
    if isinstance(points, bool) or not isinstance(points, int | np.integer) or points < 1:
        raise ModelError(f"points is {points!r}; give a whole number from 1 upwards")
    if not -1 < persistence < 1:
        raise ModelError(f"persistence is {persistence}; give a number strictly between -1 and 1")
    for name, size in {"shock": shock, "width": width}.items():
        if size is not None and not 0 < size < np.inf:
            raise ModelError(f"{name} is {size}; give a positive number")
    reach = np.sqrt(points - 1) if width is None else width * (points > 1)
    return np.linspace(-reach, reach, points) * shock / np.sqrt(1 - persistence**2)
