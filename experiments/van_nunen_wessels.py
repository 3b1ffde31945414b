"""Van Nunen and Wessels (1977): a countable queue, a counterexample, and weights that are found.

The paper has no figures of its own. The references come from policy iteration on each truncation.
"""

import numpy as np
from measure import print_table, timed
from scipy import sparse
from scipy.sparse import linalg

import jaxmdp as jm
from jaxmdp import discounting
from jaxmdp.infinite import solve_countable

HOLDING = {"i^2": {}, "5 i": {"holding_cost": 5, "power": 1}}
ENCLOSURES = {
    10: {"i^2": (230.2316663, 459.2657748), "5 i": (251.9909623, 326.4230444)},
    20: {"i^2": (267.0489828, 267.6803698), "5 i": (298.4443986, 300.1085838)},
    40: {"i^2": (267.1304121, 267.1304135), "5 i": (299.6782697, 299.6788777)},
    80: {"i^2": (267.1304125, 267.1304125), "5 i": (299.6787758, 299.6787758)},
}


def queue():
    rows = []
    for truncation, references in ENCLOSURES.items():
        for name, reference in references.items():
            model = jm.problems.countable_queue(**HOLDING[name])
            solution = solve_countable(model, 0, truncation=truncation, tol=1e-8)
            ours = (solution.lower, solution.upper)
            np.testing.assert_allclose(ours, reference, atol=1e-7, rtol=0)
            texts = ("{:.7f}, {:.7f}".format(*pair) for pair in (reference, ours))
            row = {"last state": truncation, "holding cost": name}
            rows.append(row | dict(zip(("reference V*(0)", "ours"), texts, strict=True)))
    print_table(rows)


def counterexample():
    """Lemma 4.2 after one step from 0, in a model whose iterates fall."""
    mdp = jm.from_dense(np.diag([0.9, 0.1])[:, None], [[-1.0], [-1.0]], substochastic=True)
    ours = jm.solve(mdp, jm.Discounted(1.0), jm.ValueIteration(), tol=10)
    assert ours.iterations == 1
    print(f"lemma 4.2 as printed: v >= {-1 - 0.1 / 0.9:.3f}; ours {ours.lower[0]:.3f}; exact -10")


def policy_value(mdp, criterion, policy):
    """By SciPy, from the definition of the inventory."""
    params, capacity = mdp.params, int(mdp.params["capacity"])
    stock, level = np.divmod(np.arange(mdp.n_states), len(params["law"]))
    sold = np.minimum(stock[:, None], np.arange(capacity + 1))
    rewards = sold @ params["demand"] - 0.2 * policy - 0.8 * (policy > 0)
    stocks = np.zeros((mdp.n_states, capacity + 1))
    after = (np.arange(mdp.n_states)[:, None], (stock + policy)[:, None] - sold)
    np.add.at(stocks, after, params["demand"])
    rows = (stocks[:, :, None] * params["law"][level, None]).reshape(mdp.n_states, -1)
    system = sparse.csc_array(np.eye(mdp.n_states) - criterion.discount[:, None] * rows)
    return linalg.spsolve(system, rewards)


def inventory(capacity, plain):
    mdp, criterion = jm.problems.moving_interest(capacity=capacity)
    weighted = jm.Discounted(criterion.discount, weights=discounting.find_weights(mdp, criterion))
    rates = (discounting.contraction_rate(mdp, given) for given in (criterion, weighted))
    print("capacity {}: rate {:.5f} without weights, {:.5f} with them".format(capacity, *rates))
    methods = {
        "solve, finding weights": lambda: jm.solve(mdp, criterion),
        "solve, weights given": lambda: jm.solve(mdp, weighted),
    }
    if plain:
        methods = {"algorithm 4.1": lambda: discounting.monotone_iteration(mdp, weighted)}
    rows = []
    for name, method in methods.items():
        (cold, solution), (warm, _) = timed(method), timed(method)
        error = np.abs(policy_value(mdp, criterion, solution.policy) - solution.value).max()
        assert solution.converged and error < 1e-6
        row = {"method": name, "sweeps": solution.iterations, "value": f"{solution.value[0]:.6f}"}
        rows.append(row | {"against SciPy": error, "cold s": cold, "warm s": warm})
    print_table(rows)


if __name__ == "__main__":
    queue()
    print()
    counterexample()
    print()
    inventory(100, plain=False)
    print()
    inventory(15, plain=True)
