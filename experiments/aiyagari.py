"""The stationary equilibrium of Aiyagari (1994): the interest rate at which savings meet capital.

    python experiments/aiyagari.py [--points N]

Each trial rate replaces the model's `params`, solves the household's problem, and takes the
long-run distribution of wealth from `occupancy`. Only the first trial compiles.
"""

import argparse
import time

import jax
import numpy as np
from scipy.optimize import brentq

import jaxmdp as jm

DISCOUNT, SHARE, DEPRECIATION, AVERSION = 0.96, 0.36, 0.08, 3
PERSISTENCE, SPREAD, INCOMES = 0.6, 0.4, 7


def consumption(state, action, p):
    return (1 + p["rate"]) * state.wealth + p["wage"] * p["labour"][state.income] - action.wealth


def affordable(state, action, p):
    return consumption(state, action, p) > 0


def save(state, action, p):
    utility = consumption(state, action, p) ** (1 - AVERSION) / (1 - AVERSION)
    return state._replace(wealth=action.wealth), utility


def earn(household, event, p):
    return {"income": event.income}, p["law"][household.income, event.income], 0.0


def firms(rate):
    """The capital that firms want for one unit of labour, and the wage that they pay."""
    capital = (SHARE / (rate + DEPRECIATION)) ** (1 / (1 - SHARE))
    return capital, (1 - SHARE) * capital**SHARE


def households(points):
    logs, law = jm.problems.tauchen(INCOMES, PERSISTENCE, SPREAD * np.sqrt(1 - PERSISTENCE**2))
    labour = np.exp(logs) / (np.linalg.matrix_power(law, 500)[0] @ np.exp(logs))
    wealth = 60 * np.linspace(0, 1, points) ** 2
    steps = [
        jm.Decision(save, monotone="wealth"),
        jm.Chance(earn, jm.Grid(income=INCOMES), carry="wealth"),
    ]
    params = {"rate": 0.0, "wage": 1.0, "labour": labour, "law": law}
    states, actions = jm.Grid(wealth=wealth, income=INCOMES), jm.Grid(wealth=wealth)
    return jm.from_afterstates(states, actions, steps, params=params, admissible=affordable)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=1000, help="the levels of wealth")
    base, compiled, trials = households(parser.parse_args().points), [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    wealth = base.states.point(np.arange(base.n_states)).wealth

    def excess(rate):
        began, (capital, wage) = time.perf_counter(), firms(rate)
        compiled.clear()
        mdp = base.replace(params={"rate": rate, "wage": wage})
        # The default solver would compile another method when it first met a slow chain.
        solution = jm.solve(mdp, jm.Discounted(DISCOUNT), jm.ModifiedPolicyIteration())
        shares = jm.occupancy(mdp, jm.Average(), solution)
        savings = shares.states @ wealth
        trials.append(sum(compiled))
        print(
            f"{100 * rate:8.4f} {savings:9.4f} {capital:9.4f} {shares.error:13.1e} "
            f"{trials[-1]:9} {time.perf_counter() - began:8.2f}"
        )
        return savings - capital

    print("rate (%)   savings   capital  shares' error  compiled  seconds")
    rate = brentq(excess, 0.0, 1 / DISCOUNT - 1.002, xtol=1e-6)
    saved = DEPRECIATION * SHARE / (rate + DEPRECIATION)
    print(f"equilibrium: interest {100 * rate:.3f}%, saving {100 * saved:.2f}% of output")
    print(f"compilations after the first trial: {sum(trials[1:])}")


if __name__ == "__main__":
    main()
