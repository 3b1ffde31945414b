"""Linear programs over mixtures of points, by the simplex method on fractions."""

import numpy as np
from quicktions import Fraction


def best_mixture(points, goals):
    """The greatest mean of `points[:, 0]` for which the means of the rest reach the `goals`.

    None if no mixture does. The last two rows of the tableau are the objective and phase one's.
    """
    points = np.array(sorted(set(map(tuple, points))), object)
    n, m = len(points), len(goals)
    if not n:
        return None
    table = np.full((m + 3, n + m + 1), Fraction(0))
    table[:m, :n], table[:m, n:-1] = (goals - points[:, 1:]).T, np.eye(m, dtype=int)
    table[m, :n], table[m, -1], table[m + 1, :n] = 1, 1, -points[:, 0]
    table = table + Fraction(0)
    table[m + 2], basis = -table[m], [*range(n, n + m), -1]
    for row in (m + 2, m + 1):
        # Bland's rule, under which the artificial variable, numbered -1, leaves first.
        while len(entering := np.flatnonzero(table[row, :-1] < 0)):
            column = table[:, entering[0]].copy()
            rising = np.flatnonzero(column[: m + 1] > 0)
            leaving = min(rising, key=lambda i: (table[i, -1] / column[i], basis[i]))
            pivot = table[leaving] / column[leaving]
            table -= np.outer(column, pivot)
            table[leaving], basis[leaving] = pivot, entering[0]
        if -1 in basis:
            return None
    return table[m + 1, -1]


def is_matched(point, others):
    """Whether a mixture of the others is at least as good in every coordinate."""
    best = best_mixture(others, point[1:])
    return best is not None and best >= point[0]
