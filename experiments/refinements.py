"""Work saved when rewards are optimisation problems (Federgruen and Schweitzer, Example 1).

A reservoir releases k units, which are shared among users with benefits w log(1 + x). The weights
depend on the level. The best sharing is found by bisection on the price of water: any price gives
an upper bound by duality, and scaling the demands to k gives a lower one. One refinement is one
bisection step for one pair.
"""

import numpy as np
from measure import print_table
from scipy import stats

import jaxmdp as jm
from jaxmdp.sensitivity.converging import solve_converging
from jaxmdp.sensitivity.terms import Term

LEVELS, RELEASES, USERS, TOL = 60, 25, 8, 1e-6
LEVEL, RELEASE = np.indices((LEVELS, RELEASES))
WEIGHTS = np.random.default_rng(0).uniform(0.5, 3, USERS) * (1 + LEVEL[..., None] / LEVELS)
OTHER_COSTS = 0.05 * LEVEL + 0.3 * RELEASE
POSSIBLE = RELEASE <= LEVEL


class Sharing:
    """A bracket on every pair's price, and the bounds on its reward that follow."""

    def __init__(self):
        self.cheap, self.dear = np.zeros(LEVEL.shape), WEIGHTS.max(-1)
        self.low, self.high = np.zeros(LEVEL.shape), RELEASE * self.dear
        self.refinements = 0

    def refine(self, chosen):
        chosen = chosen & POSSIBLE
        self.refinements += int(chosen.sum())
        weights, supply = WEIGHTS[chosen], RELEASE[chosen]
        price = (self.cheap[chosen] + self.dear[chosen]) / 2
        demands = np.maximum(weights / price[:, None] - 1, 0)
        total = demands.sum(-1)
        dual = (weights * np.log1p(demands)).sum(-1) + price * (supply - total)
        primal = (weights * np.log1p(demands * (supply / total)[:, None])).sum(-1)
        self.low[chosen] = np.maximum(self.low[chosen], primal)
        self.high[chosen] = np.minimum(self.high[chosen], dual)
        self.cheap[chosen] = np.where(total > supply, price, self.cheap[chosen])
        self.dear[chosen] = np.where(total > supply, self.dear[chosen], price)

    @property
    def rewards(self):
        return (self.low + self.high) / 2 - OTHER_COSTS

    @property
    def error(self):
        return np.abs(self.high - self.low) / 2 + 1e-12


def reservoir():
    inflow = np.arange(20)
    law = stats.binom.pmf(inflow, 19, 0.4)
    successors = np.clip((LEVEL - RELEASE)[..., None] + inflow, 0, LEVELS - 1)
    laws = np.broadcast_to(law, successors.shape)
    return jm.from_successors(successors, laws, -OTHER_COSTS, POSSIBLE)


def compare(mdp, name, criterion, horizon):
    """Beforehand, every pair is refined until it is as accurate as the tolerance needs."""
    beforehand, during = Sharing(), Sharing()
    while (rough := POSSIBLE & (beforehand.error > TOL / horizon / 4)).any():
        beforehand.refine(rough)
    reference = jm.solve(mdp.replace(rewards=beforehand.rewards), criterion, tol=TOL / 2)

    def term(n, needed):
        during.refine(needed)
        return Term(mdp.replace(rewards=during.rewards), during.error, 0)

    solution = solve_converging(term, criterion, tol=TOL)
    assert solution.converged and np.abs(solution.value - reference.value).max() < TOL
    return {
        "criterion": name,
        "pairs": int(POSSIBLE.sum()),
        "refinements beforehand": beforehand.refinements,
        "refinements during": during.refinements,
        "skipped": f"{1 - during.refinements / beforehand.refinements:.0%}",
        "sweeps": solution.iterations,
        "pairs left active": int(solution.active.sum()),
    }


if __name__ == "__main__":
    model = reservoir()
    cases = [("Discounted(0.95)", jm.Discounted(0.95), 20), ("Average()", jm.Average(), 1)]
    print_table([compare(model, *case) for case in cases])
