"""Is the modified iteration of Hordijk and Tijms (1973) faster, as they conjectured?

Counts the sweeps until U_n - L_n first falls below a tolerance. Plain iteration is the schedule
alpha_n = 1, and aperiodic iteration is plain iteration on (P + I) / 2.

    python experiments/hordijk_tijms.py [--sweeps 20000] [--models 30]
"""

import argparse

import numpy as np
from measure import print_table

import jaxmdp as jm

PLAIN = jm.HordijkTijms(schedule=lambda n: 1.0)
EXPONENTS = (0.6, 0.75, 1.0)
TOLERANCES = (1e-3, 1e-6)


def two_states(p):
    return np.array([[[1 - p, p]], [[p, 1 - p]]]), np.array([[1.0], [0.0]])


def ring(n):
    return np.roll(np.eye(n), 1, 1)[:, None], np.eye(n, 1)


def random_model(seed):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(5), (5, 3)), rng.random((5, 3))


def gaps(transitions, rewards, sweeps):
    """U_n - L_n of each method. All the methods' bounds must share a point."""
    mdp = jm.from_dense(transitions, rewards)
    lazy = jm.from_dense((transitions + np.eye(len(rewards))[:, None]) / 2, rewards)
    bounds = {"plain": PLAIN.bounds(mdp, sweeps), "aperiodic": PLAIN.bounds(lazy, sweeps)}
    bounds |= {f"b = {b}": jm.HordijkTijms(b).bounds(mdp, sweeps) for b in EXPONENTS}
    lower, upper = np.array(list(bounds.values())).swapaxes(0, 1)
    assert lower.max() <= upper.min(), "the methods disagree on the gain"
    return dict(zip(bounds, upper - lower, strict=True))


def first_below(gap, tolerance):
    return np.argmax(gap < tolerance) + 1 if (gap < tolerance).any() else np.inf


def cell(runs):
    counts = (np.median([first_below(gap, tolerance) for gap in runs]) for tolerance in TOLERANCES)
    return "{} ({})".format(*(f"{count:.0f}" if count < np.inf else "-" for count in counts))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", type=int, default=20_000)
    parser.add_argument("--models", type=int, default=30)
    options = parser.parse_args()
    families = {f"two states, p = {p}": [two_states(p)] for p in (0.3, 0.01, 0.999, 1.0)}
    families["ring of 5"] = [ring(5)]
    families[f"{options.models} random, median"] = list(map(random_model, range(options.models)))
    results = {
        name: [gaps(*model, options.sweeps) for model in models]
        for name, models in families.items()
    }
    print(f"Sweeps to a gap of 1e-3 (1e-6); a dash means more than {options.sweeps}.\n")
    print_table(
        [
            {"model": name} | {method: cell([run[method] for run in runs]) for method in runs[0]}
            for name, runs in results.items()
        ]
    )
    every, modified = sum(results.values(), []), [f"b = {b}" for b in EXPONENTS]
    print()
    for tolerance in TOLERANCES:
        for rival in ("plain", "aperiodic"):
            wins = sum(
                min(first_below(run[method], tolerance) for method in modified)
                < first_below(run[rival], tolerance)
                for run in every
            )
            print(f"To {tolerance:g}, some b beats {rival} iteration on {wins} of {len(every)}.")
    for method in modified:
        gap = every[0][method]
        slope = np.log2(gap[-1] / gap[options.sweeps // 2 - 1])
        print(f"{method}: on the first model the gap falls like n^{slope:.3f}.")


if __name__ == "__main__":
    main()
