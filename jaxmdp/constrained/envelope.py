"""The best of some points as a function of the weights, and how far the truth can be above it.

For weights w on the simplex, the best weighted sum h(w) over all policies is convex, and the best
over some points is piecewise linear. So their difference is greatest at a corner of a piece (Cheng
1988), and that is the most by which any policy beats every mixture of the points in every reward.
The corners are kept in exact fractions, by the double description method (Motzkin et al. 1953).
"""

import dataclasses
from fractions import Fraction

import numpy as np

from jaxmdp.backend.rounding import allowance, underflow
from jaxmdp.constrained.rational import above, exactly


@dataclasses.dataclass(eq=False)
class Corner:
    """A ray of the cone of all (w, z) with w >= 0 and z >= w . p for each point p.

    Attributes:
        weights, height: w and z. The weights sum to 1, except on the vertical ray.
        upper: a bound on h(w). By convexity it is inherited from the corners on either side.
        tight: the inequalities that hold with equality: points by number, and w[j] >= 0 as ~j.
        solved: whether the problem has been solved for these weights.
    """

    weights: np.ndarray
    height: Fraction
    upper: Fraction
    tight: frozenset[int]
    solved: bool = False

    def __post_init__(self) -> None:
        self.rounded = np.array([*self.weights, self.height], np.float64)
        self.gap = above(self.upper - self.height)

    def bound(self, upper: float) -> None:
        """Take in the result of solving for these weights."""
        if upper < self.upper:
            self.upper = Fraction(upper)
        self.gap, self.solved = above(self.upper - self.height), True


class Envelope:
    """It begins with one point, numbered 0, and an upper bound on each reward alone."""

    def __init__(self, point: np.ndarray, uppers: np.ndarray) -> None:
        units, sides = exactly(np.eye(len(point))), frozenset(~j for j in range(len(point)))
        self._vertical = Corner(0 * units[0], Fraction(1), Fraction(0), sides)
        self.corners = [
            Corner(units[j], Fraction(point[j]), Fraction(uppers[j]), sides - {~j} | {0}, True)
            for j in range(len(point))
        ]

    @property
    def gap(self) -> float:
        """A bound on how far h is above the envelope."""
        return max(corner.gap for corner in self.corners)

    def add(self, number: int, point: np.ndarray) -> None:
        """Raise the envelope to a point."""
        rounded, exact = np.array([corner.rounded for corner in self.corners]), exactly(point)
        with np.errstate(over="ignore", invalid="ignore"):
            terms = rounded * np.append(-point, 1)
            doubt = allowance(len(point) + 4, np.float64) * np.abs(terms).sum(1)
            clear = terms.sum(1) > doubt + underflow(np.float64) * (1 + np.abs(point).max())

        def clearance(corner: Corner) -> Fraction:
            return corner.height - corner.weights @ exact

        near = {self.corners[i]: clearance(self.corners[i]) for i in np.flatnonzero(~clear)}
        rays, new = [*self.corners, self._vertical], []
        for cut in (corner for corner, room in near.items() if room < 0):
            close = [x for x in rays if x is not cut and len(x.tight & cut.tight) >= len(point) - 1]
            for kept in close:
                shared = kept.tight & cut.tight
                if (room := clearance(kept)) > 0 and sum(shared <= x.tight for x in close) == 1:
                    new.append(_between(cut, room, kept, -near[cut], shared | {number}))
        for corner in (corner for corner, room in near.items() if room == 0):
            corner.tight |= {number}
        self.corners = [corner for corner in self.corners if near.get(corner, 0) >= 0] + new

    def neighbours(self) -> dict[int, set[int]]:
        """For each point that touches the envelope, the others that share a corner with it."""
        found: dict[int, set[int]] = {}
        for corner in self.corners:
            points = {number for number in corner.tight if number >= 0}
            for number in points:
                found.setdefault(number, set()).update(points - {number})
        return found


def _between(cut: Corner, a: Fraction, kept: Corner, b: Fraction, tight: frozenset[int]) -> Corner:
    total = (a * cut.weights + b * kept.weights).sum()
    a, b = a / total, b / total
    return Corner(
        a * cut.weights + b * kept.weights,
        a * cut.height + b * kept.height,
        a * cut.upper + b * kept.upper,
        tight,
        solved=cut.solved and not kept.weights.any(),
    )
