"""Stochastic growth with 1.6 billion pairs, beside a numba loop that uses its shape.

    python experiments/growth.py [--points N] [--skip-full]

The loop is value iteration that starts each state at the choice of the one below, and stops at the
first action that is worse. It ends when no value moves by 1e-7, as in Aruoba and
Fernandez-Villaverde (2015), and proves nothing. It needs numba, and is left out without it.
"""

import argparse
import resource
import time

import jax
import numpy as np

import jaxmdp as jm

CRITERION = jm.Discounted(0.95)
CLOCK = time.perf_counter


def timed(function, repeats=1):
    """The last result and the least time."""
    times = []
    for _ in range(repeats):
        began = CLOCK()
        result = jax.block_until_ready(function())
        times.append(CLOCK() - began)
    return result, min(times)


def loop(capital, output, law, discount):
    value, choice = np.zeros(output.shape), np.zeros(output.shape, np.int64)
    change, iterations = np.inf, 0
    while change > 1e-7:
        future, change = np.zeros(output.shape), 0.0
        for z in range(len(law)):
            for later in range(len(law)):
                for k in range(len(capital)):
                    future[z, k] += discount * law[z, later] * value[later, k]
        for z in range(len(law)):
            chosen = 0
            for k in range(len(capital)):
                best = -np.inf
                for action in range(chosen, len(capital)):
                    q = (1 - discount) * np.log(output[z, k] - capital[action]) + future[z, action]
                    if not q > best:
                        break
                    best, chosen = q, action
                change = max(change, abs(best - value[z, k]))
                value[z, k], choice[z, k] = best, chosen
        iterations += 1
    return value.T, choice.T, iterations


def by_hand(mdp, solution):
    """The loop's warm time, after checking that it agrees."""
    try:
        import numba
    except ImportError:
        return np.nan
    capital, params = mdp.states.coordinates["capital"], mdp.params
    output = params["productivity"][:, None] * capital ** params["share"]
    compiled = numba.njit(loop)
    (value, choice, _), seconds = timed(lambda: compiled(capital, output, params["law"], 0.95), 3)
    assert np.abs(value.ravel() - solution.value).max() < 3e-6
    print(
        f"  the loop's choices differ by at most {np.abs(choice.ravel() - solution.policy).max()}"
    )
    return seconds


def solve(mdp):
    solution = jm.solve(mdp, CRITERION, tol=1e-6)
    assert solution.converged
    return solution


def main():
    global CLOCK
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=17_820, help="the levels of capital")
    parser.add_argument("--skip-full", action="store_true", help="make no full backup")
    parser.add_argument("--cpu-time", action="store_true", help="time the process, not the wall")
    arguments = parser.parse_args()
    CLOCK, n = time.process_time if arguments.cpu_time else CLOCK, arguments.points

    mdp, building = timed(lambda: jm.problems.growth(capital_points=n, assume_monotone=True))
    solution, first = timed(lambda: solve(mdp))
    warm = timed(lambda: solve(mdp), 3)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{5 * n * n:,} pairs, with the user's word: {solution.iterations} backups")
    if n == 17_820:
        state = 999 * 5 + 2
        print(
            f"  action {solution.policy[state]} (5744), "
            f"value {solution.value[state]:.7f} (-0.9700274)"
        )
    print(f"  first answer, with building  {building + first:6.2f} s   (target 10)")
    print(f"  warm                         {warm:6.2f} s   (target: the loop)")
    print(f"  numba loop, warm             {by_hand(mdp, solution):6.2f} s")
    print(f"  peak memory                  {peak:6.2f} GiB (target 1)")

    print("points   warm (s)   ns / (n log2 n)")
    for points in (n // 4, n, 4 * n):
        other = jm.problems.growth(capital_points=points, assume_monotone=True)
        seconds = timed(lambda other=other: solve(other), 2)[1]
        print(f"{points:6} {seconds:10.2f} {1e9 * seconds / (points * np.log2(points)):17.0f}")
    if arguments.skip_full:
        return

    mdp = jm.problems.growth(capital_points=n)
    certified, whole = timed(lambda: solve(mdp))
    assert certified.assumption is None and (certified.lower <= solution.upper).all()
    backup = timed(lambda: jm.bellman(mdp, CRITERION, certified.value))[1]
    print(f"fully certified: {certified.iterations} full backups, {whole:.1f} s with compiling")
    print(f"  one full backup takes {backup:.1f} s, so that is {whole / backup:.2f} (target 3)")


if __name__ == "__main__":
    main()
