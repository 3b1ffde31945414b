"""Discounted workloads in float64 at a tolerance of 1e-6, beside the peers.

    python experiments/benchmark.py [PART ...]

Run it with nothing else running. The parts are the functions listed in `PARTS`.
"""

import argparse
import json
import signal
import subprocess
import time
import warnings
from functools import partial
from itertools import product

import jax
import numpy as np
import peers
from measure import best_of, in_new_process, in_turns, peak_gib, print_table, timed
from other_workloads import OTHER_WORKLOADS
from workloads import WORKLOADS, Pairs, garnet

import jaxmdp as jm

EVERY_WORKLOAD = WORKLOADS | OTHER_WORKLOADS


def build(data: Pairs) -> jm.Model:
    return jm.from_pairs(data.states, data.actions, data.transitions, data.rewards)


def solve(mdp: jm.Model, discount, solver=None, **options) -> jm.Solution:
    solution = jm.solve(mdp, jm.Discounted(discount), solver, tol=peers.TOLERANCE, **options)
    assert solution.converged or "time_limit" in options
    return solution


def warm(call, repeats: int = 5):
    """The best time after one call that compiles. Slow calls are repeated less."""
    call()
    second = timed(call)
    return second if second[0] > 2 else min(second, best_of(repeats, call), key=lambda run: run[0])


def best_of_quantecon(name: str, data: Pairs) -> tuple[float, str, np.ndarray]:
    model, runs = peers.quantecon_model(data), []
    for method in peers.QUANTECON_METHODS[name]:
        seconds, value = timed(lambda method=method: peers.quantecon_solve(model, method))
        if seconds < 10:
            repeats = 4 if seconds < 2 else 1
            seconds, _ = best_of(
                repeats, lambda method=method: peers.quantecon_solve(model, method)
            )
        runs.append((seconds, method, value))
    return min(runs, key=lambda run: run[0])


def cold_child(library: str, name: str, scale: float, limit: float) -> dict:
    """From arrays to the answer, in a process that has solved nothing."""
    data = EVERY_WORKLOAD[name](scale)
    if library == "mdpsolver":
        model = peers.mdpsolver_model(data)
        signal.setitimer(signal.ITIMER_REAL, limit)  # It cannot be interrupted, so this ends it.
        first, value = timed(lambda: peers.mdpsolver_solve(model))
        signal.setitimer(signal.ITIMER_REAL, 0)
        return {"first": first, "value": value.tolist()}
    if library == "quantecon":
        import quantecon  # noqa: F401

        building, model = timed(lambda: peers.quantecon_model(data))
        method = peers.QUANTECON_METHODS[name][0]
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            first, value = timed(lambda: peers.quantecon_solve(model, method))
        except KeyboardInterrupt:
            return {"build": building, "first": limit, "value": None}
        signal.setitimer(signal.ITIMER_REAL, 0)
    else:
        building, mdp = timed(lambda: build(data))
        first, value = timed(lambda: solve(mdp, data.discount).value)
    return {"build": building, "first": first, "peak": peak_gib(), "value": float(value[0])}


def stored_bytes(mdp: jm.Model) -> int:
    """The device arrays, and the pattern that the host keeps."""
    host = [*vars(mdp.layout.pattern).values(), *vars(mdp.layout).values()]
    arrays = jax.tree.leaves(
        (mdp, [part for part in host if isinstance(part, (np.ndarray, tuple))])
    )
    return sum(getattr(array, "nbytes", 0) for array in arrays)


def main_workloads() -> None:
    """Warm solves from scratch with default settings, and the cold figures beside them."""
    rows = []
    for name, make in WORKLOADS.items():
        data, cold = make(), in_new_process(__file__, "--child", "jaxmdp", name, 1)
        mdp = build(data)
        call, (_, method, value) = partial(solve, mdp, data.discount), best_of_quantecon(name, data)
        solution, peer = call(), peers.quantecon_model(data)
        ours, theirs = in_turns(11, call, partial(peers.quantecon_solve, peer, method))
        assert np.abs(value - solution.value).max() < 2 * peers.TOLERANCE
        third, difference = "over 10", "-"
        try:
            other = in_new_process(__file__, "--limit", 10, "--child", "mdpsolver", name, 1)
            third, difference = other["first"], float(np.abs(other["value"] - solution.value).max())
        except subprocess.CalledProcessError as error:
            if error.returncode != -signal.SIGALRM:
                raise
        rows.append(
            {
                "workload": name,
                "warm s": ours,
                "QuantEcon s": f"{theirs:.3g} ({method})",
                "ratio": theirs / ours,
                "mdpsolver s": third,
                "its largest difference": difference,
                "build s": cold["build"],
                "first call s": cold["first"],
                "peak GiB": cold["peak"],
                "bytes a transition": stored_bytes(mdp) / data.transitions.nnz,
            }
        )
    print_table(rows)
    print(
        f"geometric mean of the ratios: {np.exp(np.mean(np.log([r['ratio'] for r in rows]))):.2f}"
    )


def large() -> None:
    """Scale 10, from SciPy arrays to the answer in a new process. The peer is stopped at 6x."""
    rows = []
    for name in ("garnet", "grid"):
        ours = in_new_process(__file__, "--child", "jaxmdp", name, 10)
        own = ours["build"] + ours["first"]
        theirs = in_new_process(__file__, "--limit", 6 * own, "--child", "quantecon", name, 10)
        stopped, other = theirs["value"] is None, theirs["build"] + theirs["first"]
        assert stopped or abs(ours["value"] - theirs["value"]) < 2 * peers.TOLERANCE
        times, ratio = (f"{'over ' * stopped}{figure:.3g}" for figure in (other, other / own))
        row = {"workload": name, "cold s": own, "of which build": ours["build"]}
        rows.append(row | {"QuantEcon s": times, "ratio": ratio, "peak GiB": ours["peak"]})
    print_table(rows)


def small() -> None:
    """The first solve of a three-state model, after the imports."""
    print_table([in_new_process(__file__, "--child", "small", "forest", 1) for _ in range(3)])


def small_child() -> dict:
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event.endswith("backend_compile_duration"))
    )
    began = time.perf_counter()
    wait = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]]
    transitions = np.stack([wait, [[1, 0, 0]] * 3], 1)
    solve(jm.from_dense(transitions, [[0, 0], [0, 1], [4, 2]]), 0.9)
    return {"first solve s": time.perf_counter() - began, "compilations": sum(compilations)}


def kernel() -> None:
    """One Bellman sweep against a two-thread numba loop and the memory bandwidth."""
    import numba

    @numba.njit(fastmath=True, inline="always")
    def expect(start, end, successors, probabilities, value):
        total = 0.0
        for entry in range(start, end):
            total += probabilities[entry] * value[successors[entry]]
        return total

    @numba.njit(parallel=True, fastmath=True)
    def loop(firsts, starts, successors, probabilities, rewards, discount, value, best, choice):
        for state in numba.prange(len(best)):
            top, chosen = -1e300, firsts[state]
            for pair in range(firsts[state], firsts[state + 1]):
                future = expect(starts[pair], starts[pair + 1], successors, probabilities, value)
                q = rewards[pair] + discount * future
                if q > top:
                    top, chosen = q, pair
            best[state], choice[state] = top, chosen

    read, stream = numba.njit(parallel=True, fastmath=True)(lambda x: x.sum()), np.ones(1 << 26)
    bandwidth = stream.nbytes / warm(lambda: read(stream))[0]
    print(f"reading memory with two threads: {bandwidth / 1e9:.1f} GB/s")
    rows, bellman = [], jax.jit(jm.bellman)
    for name, scale in product(("garnet", "grid", "skewed"), (1, 3)):
        data = WORKLOADS[name](scale)
        mdp, matrix = build(data), data.transitions
        value = np.random.default_rng(0).random(mdp.n_states)
        firsts = np.searchsorted(data.states, np.arange(mdp.n_states + 1))
        lists = (array.astype(np.uint32) for array in (firsts, matrix.indptr, matrix.indices))
        outputs = np.empty_like(value), np.empty(len(value), np.int32)
        arguments = (*lists, matrix.data, data.rewards, data.discount, value, *outputs)
        theirs, _ = warm(lambda arguments=arguments: loop(*arguments), 20)
        with jax.enable_x64(True):
            given = mdp, *jax.device_put((jm.Discounted(data.discount), value))
            ours, best = warm(lambda given=given: np.asarray(bellman(*given)), 20)
        assert np.allclose(best, outputs[0])
        rows.append(
            {
                "workload": f"{name}, scale {scale}",
                "ns a transition": ours / matrix.nnz * 1e9,
                "against numba": ours / theirs,
                "share of bandwidth": (12 * matrix.nnz + 8 * len(data.rewards)) / ours / bandwidth,
                "bytes a transition": stored_bytes(mdp) / matrix.nnz,
            }
        )
    print_table(rows)


def varying() -> None:
    """Garnet with a discount per pair from [0.9, 0.99], against the constant 0.99."""
    data = garnet()
    mdp, discounts = build(data), np.random.default_rng(0).uniform(0.9, 0.99, len(data.rewards))
    constant, per_pair = (warm(lambda d=d: solve(mdp, d))[0] for d in (0.99, discounts))
    print_table([{"constant s": constant, "per pair s": per_pair, "ratio": per_pair / constant}])


def others() -> None:
    """The default against every named solver, ours and QuantEcon's, on three other kinds."""
    rows = []
    for name, make in OTHER_WORKLOADS.items():
        data = make()
        mdp = build(data)
        default, solution = warm(lambda mdp=mdp, data=data: solve(mdp, data.discount))
        theirs, method, value = best_of_quantecon(name, data)
        assert np.abs(value - solution.value).max() < 2 * peers.TOLERANCE
        row, best = {"workload": name, "default s": default}, theirs
        for solver in (jm.ValueIteration(), jm.ModifiedPolicyIteration(), jm.PolicyIteration()):
            arguments = (mdp, data.discount, solver)
            solve(*arguments, max_iterations=2, time_limit=60)
            call = lambda a=arguments, limit=3 * default: solve(*a, time_limit=limit)  # noqa: E731
            seconds, named = best_of(2, call)
            row[solver.name] = seconds if named.converged else f"over {3 * default:.2g}"
            best = min(best, seconds) if named.converged else best
        rows.append(
            row | {"QuantEcon s": f"{theirs:.3g} ({method})", "default / best": default / best}
        )
    print_table(rows)


PARTS = {part.__name__: part for part in (main_workloads, small, varying, kernel, others, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(PARTS)}; by default the first")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--limit", type=float, default=0, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        library, name, scale = options.child
        result = (
            small_child()
            if library == "small"
            else cold_child(library, name, float(scale), options.limit)
        )
        print(json.dumps(result))
    else:
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        for part in options.parts or ["main_workloads"]:
            print(f"\n{PARTS[part].__doc__}\n")
            PARTS[part]()
