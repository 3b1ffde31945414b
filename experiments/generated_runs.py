"""One timed run for `generated.py`, in a process of its own. It prints one line of JSON.

The clock starts after the imports. It covers building the model, compiling and solving.
"""

import json
import signal
import sys
import time

import numpy as np
from measure import peak_gib, timed

TOLERANCE = 1e-4


def naive_perishable(**sizes):
    """The perishable problem as one function of state, order and demand."""
    import jax.numpy as jnp
    from scipy import special

    import jaxmdp as jm

    def day(state, order, demand, law):
        ahead = jnp.cumsum(state.stock) - state.stock
        left = jnp.clip(state.stock + ahead - demand, 0, state.stock)
        short = jnp.maximum(demand - state.stock.sum(), 0)
        cost = 3 * order + 5 * short + 7 * left[-1] + left[:-1].sum()
        orders = jnp.append(order, state.pipeline)
        morning = {"pipeline": orders[:-1], "stock": jnp.append(orders[-1], left[:-1])}
        return morning, law[demand], -cost

    law = np.diff(special.gammainc(4, np.arange(100) + 0.5), prepend=0, append=1)
    units = [range(11)]
    states = jm.Grid(pipeline=units * (sizes["lead_time"] - 1), stock=units * sizes["life"])
    return jm.from_function(states, 11, 101, day, params=law)


def ours(problem, warm=True, **sizes):
    import jaxmdp as jm

    naive = problem == "naive_perishable"
    discount = jm.problems.DISCOUNTS["perishable" if naive else problem]
    criterion = jm.Average() if discount is None else jm.Discounted(discount)
    tol = 1e-6 if problem == "savings" else TOLERANCE
    began, used = time.perf_counter(), time.process_time()
    mdp = (naive_perishable if naive else getattr(jm.problems, problem))(**sizes)
    solution = jm.solve(mdp, criterion, tol=tol)
    cold, cpu = time.perf_counter() - began, time.process_time() - used
    assert solution.converged
    small = mdp.n_states < 20_000
    return {
        "states": mdp.n_states,
        "cold": cold,
        "cpu": cpu,
        "warm": timed(lambda: jm.solve(mdp, criterion, tol=tol))[0] if warm else None,
        "sweeps": solution.iterations,
        "value": solution.value[: None if small else 1].tolist(),
        "policy": solution.policy.tolist() if small else None,
    }


def plain_sweeps(**sizes):
    """How many sweeps value iteration from zero needs under mdpax's stopping rule."""
    import jaxmdp as jm

    mdp = jm.problems.perishable(**sizes)
    solution = jm.solve(mdp, jm.Discounted(0.99), jm.ValueIteration(), tol=TOLERANCE)
    return {"sweeps": solution.iterations}


def mdpax(problem, limit):
    import jax

    jax.config.update("jax_enable_x64", True)
    from mdpax.problems.perishable_inventory import de_moor_single_product, hendrix_two_product
    from mdpax.solvers import relative_value_iteration, value_iteration

    def stop(*_):
        raise TimeoutError

    began, used = time.perf_counter(), time.process_time()
    if problem == "perishable":
        model = de_moor_single_product.DeMoorSingleProductPerishable(max_useful_life=3, lead_time=2)
        solver = value_iteration.ValueIteration(model, gamma=0.99, epsilon=TOLERANCE, verbose=0)
    else:
        model = hendrix_two_product.HendrixTwoProductPerishable()
        solver = relative_value_iteration.RelativeValueIteration(
            model, epsilon=TOLERANCE, verbose=0
        )
    ready, policy = time.perf_counter(), None
    signal.signal(signal.SIGALRM, stop)
    if limit:
        signal.setitimer(signal.ITIMER_REAL, max(limit - (ready - began), 0.01))
    try:
        policy = np.asarray(solver.solve(max_iterations=100_000).policy)
        signal.setitimer(signal.ITIMER_REAL, 0)
        policy = np.ravel_multi_index(policy.T, (11,) * policy.shape[1]).tolist()
    except TimeoutError:
        pass
    return {
        "cold": time.perf_counter() - began,
        "cpu": time.process_time() - used,
        "setup": ready - began,
        "sweeps": solver.iteration,
        "policy": policy,
        "gain": float(getattr(solver, "gain", 0)),
    }


def quantecon(methods):
    """Savings in QuantEcon's sparse form. Each method is a name and its policy sweeps."""
    import quantecon as qe
    from scipy import sparse

    began, used = time.perf_counter(), time.process_time()
    chain, wealth = qe.tauchen(100, 0.9, 0.1), np.linspace(0.01, 5, 150)
    consumption = (1.01 * wealth[:, None] + np.exp(chain.state_values)).reshape(-1, 1) - wealth
    states, actions = np.nonzero(consumption > 0)
    rows = sparse.csr_matrix(sparse.kron(sparse.eye(150), chain.P))[actions * 100 + states % 100]
    ddp = qe.markov.DiscreteDP(-1 / consumption[states, actions], rows, 0.98, states, actions)

    def solve(method, sweeps):
        return ddp.solve(method, epsilon=1e-6, max_iter=100_000, k=sweeps)

    result = solve(*methods[0])
    cold, cpu = time.perf_counter() - began, time.process_time() - used
    warm = {f"{name}, k={k}": timed(lambda m=name, k=k: solve(m, k))[0] for name, k in methods}
    return {"cold": cold, "cpu": cpu, "warm": warm, "value": result.v.tolist()}


if __name__ == "__main__":
    runs = {run.__name__: run for run in (ours, plain_sweeps, mdpax, quantecon)}
    print(json.dumps(runs[sys.argv[1]](**json.loads(sys.argv[2])) | {"GiB": peak_gib()}))
