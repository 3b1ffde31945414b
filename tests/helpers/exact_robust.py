"""Robust models solved by strategy iteration, in rationals or in 110 decimal digits."""

import decimal
from decimal import Decimal

from quicktions import Fraction

PRECISE = decimal.Context(110, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


def dot(row, values):
    return sum(q * z for q, z in zip(row, values, strict=True))


def normalised(row):
    total = sum(row)
    return [p / total for p in row]


def intervals(z, lower, upper):
    """The least mean and the row that attains it, here and below."""
    if sum(lower) >= 1 or sum(upper) <= 1:
        row = normalised(lower if sum(lower) >= 1 else upper)
        return dot(row, z), row
    row = list(lower)
    for k in sorted(range(len(z)), key=z.__getitem__):
        row[k] += min(upper[k] - lower[k], 1 - sum(row))
    return dot(row, z), row


def cvar(z, p, level):
    return intervals(z, [0 * x for x in p], [x / level for x in normalised(p)])


def l1(z, p, radius):
    row = normalised(p)
    worst, *others = sorted((k for k in range(len(z)) if p[k] > 0), key=z.__getitem__)
    left = radius / 2
    for k in reversed(others):
        moved = min(left, row[k])
        row[k], row[worst], left = row[k] - moved, row[worst] + moved, left - moved
    return dot(row, z), row


def _tilted(z, p, slope):
    """The least possible outcome, -log E exp(-slope (z - least)), and the tilted row."""
    low = min(x for x, chance in zip(z, p, strict=True) if chance > 0)
    weights = [
        chance and chance * (-slope * (x - low)).exp()
        for x, chance in zip(z, normalised(p), strict=True)
    ]
    return low, -sum(weights).ln(), normalised(weights)


def entropic(z, p, aversion):
    low, cumulant, row = _tilted(z, p, aversion)
    return low + cumulant / aversion if aversion else dot(row, z), row


def kl(z, p, radius):
    """The tilted row at the distance `radius`, or all mass on the worst outcomes if nearer."""
    p = normalised(p)
    low = _tilted(z, p, 0)[0]
    span = max(x - low for x, chance in zip(z, p, strict=True) if chance > 0)
    if not radius or span <= abs(low) * Decimal("1e-100"):
        return dot(p, z), p
    worst = [chance * (x == low) for x, chance in zip(z, p, strict=True)]
    if -sum(worst).ln() <= radius:
        return low, normalised(worst)
    y = [(x - low) / span for x in z]
    below, above, slope = Decimal("1e-30"), Decimal("1e120"), Decimal(1)
    for _ in range(500):
        _, cumulant, row = _tilted(y, p, slope)
        mean = dot(row, y)
        excess = cumulant - slope * mean - radius
        if abs(excess) < Decimal("1e-70") * radius:
            return low + span * (cumulant - radius) / slope, row
        below, above = (below, slope) if excess > 0 else (slope, above)
        rise = slope * dot(row, [(x - mean) ** 2 for x in y])
        newton = slope - excess / rise if rise else above
        slope = newton if below < newton < above else (below * above).sqrt()
    raise AssertionError("the reference did not converge")


NATURES = {function.__name__: function for function in (intervals, cvar, l1, entropic, kl)}


def _solve_linear(matrix, right):
    rows = [[*row, entry] for row, entry in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        rows[i] = [x / rows[i][i] for x in rows[i]]
        for j, other in enumerate(rows):
            if j != i and other[i]:
                rows[j] = [x - other[i] * y for x, y in zip(other, rows[i], strict=True)]
    return [row[-1] for row in rows]


class Game:
    """Maximised rewards and successors `[S][A][K]`, and nature's two arrays. `side` 1 is hostile.

    Use it inside `decimal.localcontext(PRECISE)`. States in `held` keep the value given there.
    """

    def __init__(self, kind, successors, rewards, first, second, side):
        self.number = Decimal if kind in ("kl", "entropic") else Fraction
        self.nature, self.successors, self.side = NATURES[kind], successors.tolist(), side
        self.rewards, self.first, self.second = map(self.exactly, (rewards, first, second))
        self.states, self.actions = range(len(successors)), range(successors.shape[1])
        self.held = {}

    def exactly(self, array):
        return [self.exactly(part) for part in array] if array.ndim else self.number(float(array))

    def respond(self, s, a, value, discounts):
        """Q, and nature's row."""
        if s in self.held:
            return self.number(self.held[s]), [0] * len(self.successors[s][a])
        cells = zip(self.rewards[s][a], self.successors[s][a], strict=True)
        z = [self.side * (r + discounts[s][a] * value[t]) for r, t in cells]
        least, row = self.nature(z, self.first[s][a], self.second[s][a])
        return self.side * least, row

    def q_values(self, value, discounts):
        return [
            [self.respond(s, a, value, discounts)[0] for a in self.actions] for s in self.states
        ]

    def _noise(self, value):
        return 0 if self.number is Fraction else Decimal("1e-85") * (1 + max(map(abs, value)))

    def evaluate(self, policy, discounts):
        """Newton's method, which is nature's policy iteration."""
        value = [self.number(0)] * len(policy)
        for _ in range(300):
            matrix, right = [[self.number(s == t) for t in self.states] for s in self.states], []
            for s, a in enumerate(policy):
                q, row = self.respond(s, a, value, discounts)
                right.append(q - value[s])
                for t, chance in zip(self.successors[s][a], row, strict=True):
                    matrix[s][t] -= discounts[s][a] * chance
            if max(map(abs, right)) <= self._noise(value):
                return value
            value = [v + step for v, step in zip(value, _solve_linear(matrix, right), strict=True)]
        raise AssertionError("the reference did not converge")

    def solve(self, discounts):
        """The optimal value and Q (Hoffman and Karp 1966)."""
        policy = [0] * len(self.states)
        while True:
            value = self.evaluate(policy, discounts)
            q, noise = self.q_values(value, discounts), 1000 * self._noise(value)
            better = [
                row.index(max(row)) if max(row) > row[a] + noise else a
                for row, a in zip(q, policy, strict=True)
            ]
            if better == policy:
                return value, q
            policy = better
