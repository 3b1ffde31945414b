"""Machine replacement: the control limit and the discrete model, beside reference values.

The references come from quadrature to 25 digits, and from evaluating every discrete threshold.
"""

import argparse

import jax
import numpy as np
from measure import best_of, print_table, timed

import jaxmdp as jm
from jaxmdp.infinite import control_limit, weibull

CASES = {"A": (2, 10, 0.1, 1, 5), "B": (3, 5, 0.05, 2, 10), "C": (1, 10, 0.1, 1, 5)}
"""Weibull shape and scale, interest, cost and surcharge."""
OPTIMA = {"A": (4.9224814984, 3.9224814984), "B": (2.3649209495, 24.8456852666), "C": (np.inf, 6)}
DISCRETE = {
    1: {"A": (3.5908805117, 5), "B": (24.1949836291, 2), "C": (4.5229300924, None)},
    0.1: {"A": (3.8996879453, 49), "B": (24.7716230162, 24), "C": (5.8238206482, None)},
    0.01: {"A": (3.9203177706, 493), "B": (24.8379886128, 237), "C": (5.9820389192, None)},
    0.001: {"A": (3.9222663033, 4923), "B": (24.8449064592, 2365), "C": (5.9982003899, None)},
}


def machine(case):
    shape, scale, interest, cost, surcharge = case
    return {
        "law": weibull(shape, scale),
        "interest": interest,
        "cost": cost,
        "surcharge": surcharge,
    }


def limits():
    rows = []
    for name, case in CASES.items():
        result = control_limit(**machine(case), initial=0)
        plain = control_limit(**machine(case), method="value", tol=1e-8)
        np.testing.assert_allclose((result.limit, result.value), OPTIMA[name], atol=1e-8, rtol=0)
        rows.append(
            {
                "case": name,
                "reference limit, cost": "{:.10f}, {:.10f}".format(*OPTIMA[name]),
                "ours": f"{result.limit:.10f}, {result.value:.10f}",
                "proven": f"{result.lower:.3f} to {result.upper:.3f}",
                "policy steps": result.iterations,
                "value steps to 1e-8": plain.iterations,
            }
        )
    print_table(rows)


def batch(size=300):
    cases = np.resize(np.array(list(CASES.values()), float), (size, 5))
    with jax.enable_x64(True):
        solve = jax.jit(jax.vmap(lambda case: control_limit(**machine(case)).value))
        cold, values = timed(lambda: np.asarray(solve(cases)))
        warm, _ = best_of(3, lambda: np.asarray(solve(cases)))
    error = np.abs(values - np.resize([value for _, value in OPTIMA.values()], size)).max()
    assert error < 1e-8
    print(f"{size} machines under vmap: error {error:.1g}, {cold:.2f} s cold, {warm:.3f} s warm")


def discrete(finest):
    rows = []
    for step in (step for step in DISCRETE if step >= finest):
        for name, (value, age) in DISCRETE[step].items():
            mdp, criterion = jm.problems.machine_replacement(**machine(CASES[name]), step=step)
            solution = jm.solve(mdp, criterion, tol=1e-8 if step > 0.001 else 1e-7)
            found, replaced = (
                criterion.discount * solution.value[1],
                np.flatnonzero(solution.policy),
            )
            first = replaced[1] if len(replaced) > 1 else None
            assert abs(found - value) < 1e-8 and first == age, (found, first)
            row = {"step": step, "case": name, "states": mdp.n_states}
            rows.append(
                row | {"reference": f"{value:.10f} ({age})", "ours": f"{found:.10f} ({first})"}
            )
    print_table(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--finest", type=float, default=0.1, help="the least step, down to 0.001")
    finest = parser.parse_args().finest
    limits()
    print()
    batch()
    print()
    discrete(finest)


if __name__ == "__main__":
    main()
