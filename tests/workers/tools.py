"""One small problem for each long-running tool, with a test of the bounds against its known answer.

As a program it runs every tool up to its third save, and waits there to be killed.
"""

import sys
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxmdp as jm
from jaxmdp import infinite, sensitivity
from jaxmdp.backend.host import storage
from workers import ring_rows

RING, DISCOUNTED = jm.from_successors(*ring_rows(np.arange(12), 12)), jm.Discounted(0.9)
LOOP = jm.from_dense(np.ones((1, 2, 1)), np.zeros((1, 2)), sense="min")
GROWTH = infinite.ContinuousModel(
    step=lambda k, saved: (jnp.log((1 - saved) * k**0.4), saved * k**0.4, 0.8),
    actions=np.linspace(0.12, 0.92, 9),
    low=0.02,
    high=1.0,
    assumption=infinite.Contracting(0.8, low=-1.8, high=0),
)
GRID = infinite.Multilinear(np.geomspace(0.02, 1, 100))


def ring_value(policy=None):
    """By plain value iteration in NumPy."""
    successors, law, rewards = ring_rows(np.arange(12), 12)
    value = np.zeros(12)
    for _ in range(400):
        q = rewards + 0.9 * (law * value[successors]).sum(-1)
        value = q.max(1) if policy is None else q[:, policy]
    return value


def bowl(design):
    """The value is 2 (design - 1)^2."""
    return LOOP.replace(rewards=(design - 1) ** 2 + np.array([[0.0, 1]])), jm.Discounted(0.5)


def _ends(result, truth, work):
    assert np.all(result.lower <= truth + 1e-10) and np.all(truth - 1e-10 <= result.upper)
    assert np.isfinite(result.upper - result.lower).all()
    return result, work


def evaluate(**budget):
    found = jm.evaluate(RING, DISCOUNTED, np.zeros(12, int), jm.ValueIteration(), **budget)
    return _ends(found, ring_value(0), found.iterations)


def monotone_iteration(**budget):
    found = jm.discounting.monotone_iteration(RING, DISCOUNTED, **budget)
    return _ends(found, ring_value(), found.iterations)


def solve_converging(**budget):
    def terms(n, _):
        rewards = ring_rows(np.arange(12), 12)[2] + 0.5**n
        return sensitivity.Term(RING.replace(rewards=rewards), 0.5**n + 1e-15, 0)

    found = sensitivity.solve_converging(terms, DISCOUNTED, tol=1e-3, **budget)
    return _ends(found, ring_value(), found.iterations)


def solve_countable(**budget):
    model = infinite.CountableModel(
        dynamics=lambda i: (i[:, None, None] + 1, [[1.0]], np.ones((len(i), 1))),
        discount=0.95,
        weights=np.ones_like,
        rate=0.95,
        reward_bounds=(0, 2),
    )
    found = infinite.solve_countable(model, 0, **budget)
    return _ends(found, 20, found.truncation)


def _design(found):
    return _ends(found, 2 * (found.design - 1) ** 2, len(found.trials))


def search_design(**budget):
    return _design(sensitivity.search_design(bowl, (-3, 2), resolution=0.01, **budget))


def descend_design(**budget):
    import optax

    options = {"solver": jm.ValueIteration(), "resolution": 1e-3}
    optimizer = optax.sgd(0.1, momentum=0.2)
    return _design(sensitivity.descend_design(bowl, (-3, 2), optimizer, **options, **budget))


def solve_continuous(approximation=GRID, **budget):
    proof = infinite.Monotone()
    found = infinite.solve_continuous(GROWTH, approximation, errors=proof, tol=0.4, **budget)
    exact = (np.log(0.68) + 0.32 / 0.68 * np.log(0.32)) / 0.2
    assert found.lower(1.0) <= exact <= found.upper(1.0)
    return found, found.iterations


def follow_schedule(**budget):
    return solve_continuous([(GRID, 1), (GRID, 30)], **budget)


TOOLS = [
    evaluate,
    monotone_iteration,
    solve_converging,
    solve_countable,
    search_design,
    descend_design,
    solve_continuous,
    follow_schedule,
]


def wait_to_be_killed(folder):
    write, saves, stuck = storage.write_archive, [], threading.Semaphore(0)

    def watched(path, archive):
        write(path, archive)
        saves.append(path)
        if saves.count(path) == 3:
            stuck.release()
            threading.Event().wait()

    storage.write_archive = watched
    for tool in TOOLS:
        budget = {"checkpoint": jm.Checkpoint(folder / tool.__name__, every=0)}
        threading.Thread(target=tool, kwargs=budget, daemon=True).start()
        assert stuck.acquire(timeout=600)
    print("saved", flush=True)
    threading.Event().wait(600)


if __name__ == "__main__":
    wait_to_be_killed(Path(sys.argv[1]))
