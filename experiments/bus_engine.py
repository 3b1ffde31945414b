"""Recover the cost parameters of Rust's bus engine from simulated decisions, with optax.

python experiments/bus_engine.py [--buses 1000] [--months 240]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import print_table

import jaxmdp as jm

TRUTH, INCREMENTS = np.array([10.0, 2.0]), np.array([0.2, 0.3, 0.15, 0.35])
CRITERION = jm.Discounted(0.9999, temperature=1.0)


def solve(costs):
    mdp = jm.problems.bus_engine(
        replacement_cost=costs[0], maintenance=costs[1], increments=INCREMENTS
    )
    return jm.solve(mdp, CRITERION)


def simulate(buses, months):
    """How often each action was taken at each mileage."""
    rng, replace = np.random.default_rng(0), solve(TRUTH).probabilities[:, 1]
    mileage, counts = np.zeros(buses, int), np.zeros((90, 2))
    for _ in range(months):
        replaced = (rng.random(buses) < replace[mileage]).astype(int)
        np.add.at(counts, (mileage, replaced), 1)
        mileage = np.minimum(mileage * (1 - replaced) + rng.choice(4, buses, p=INCREMENTS), 89)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, default=1000)
    parser.add_argument("--months", type=int, default=240)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts, optimizer = simulate(arguments.buses, arguments.months), optax.lbfgs()

    def loss(costs):
        return -(counts * solve(costs).log_probabilities).sum() / counts[:, 1].sum()

    @jax.jit
    def step(costs, state):
        value, slope = optax.value_and_grad_from_state(loss)(costs, state=state)
        updates, state = optimizer.update(
            slope, state, costs, value=value, grad=slope, value_fn=loss
        )
        return costs + updates, state, jnp.abs(slope).max()

    costs, steps, slope = jnp.array([4.0, 1.0]), 0, np.inf
    state = jax.tree.map(lambda leaf: np.asarray(leaf), optimizer.init(costs))
    while slope > 1e-6 and steps < 100:
        (costs, state, slope), steps = step(costs, state), steps + 1
    information = jax.jit(jax.hessian(loss))(costs) * counts[:, 1].sum()
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    print(f"{counts.sum():.0f} decisions, {counts[:, 1].sum():.0f} replacements, {steps} steps")
    print_table(
        [
            {"parameter": name, "true": true, "estimate": f"{found:.3f}", "standard error": error}
            for name, true, found, error in zip(
                ("replacement_cost", "maintenance"), TRUTH, costs, errors, strict=True
            )
        ]
    )
    assert slope <= 1e-6 and (np.abs(costs - TRUTH) < 3 * errors).all()


if __name__ == "__main__":
    main()
