"""Two processes solve sharded models together. Run it only in a private network namespace."""

import os
import signal
import socket
import sys
import time
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.driver import concrete
from jaxmdp.solvers.base import Advice
from workers import ring_rows, started, succeed

ADDRESS, N_STATES = "127.0.0.1:29517", 41
DISCOUNTS = 0.9 + np.arange(N_STATES * 3).reshape(-1, 3) % 5 / 100


def queue():
    return jm.problems.queue(lengths=N_STATES, rates=3, tabulate=False)


def work(rank, folder):
    jax.distributed.initialize(
        ADDRESS, 2, rank, coordinator_bind_address=ADDRESS, cluster_detection_method="deactivate"
    )
    warnings.simplefilter("ignore", jm.ConvergenceWarning)
    asked = []

    def rows(states):
        asked.extend(states.tolist())
        return ring_rows(states, N_STATES)

    mdp, slow = jm.from_shards(rows, N_STATES), jm.ValueIteration()
    criterion = jm.Discounted(DISCOUNTS)
    solutions = {
        "discounted": jm.solve(mdp, criterion, slow, tol=1e-9),
        "average": jm.solve(mdp, jm.Average(), tol=1e-9),
        "generated": jm.solve(jm.shard(queue()), jm.Discounted(0.9), tol=1e-9),
    }

    # One process alone is short of time, is slow, is interrupted, or has bad rows.
    late = jm.solve(mdp, criterion, slow, tol=1e-9, time_limit=0 if rank else 1e6)
    assert (late.status, late.iterations) == (jm.Status.TIME_LIMIT, 1)
    if rank:
        concrete.time = types.SimpleNamespace(monotonic=lambda: 1e6 * time.monotonic())

    class Interrupted(jm.ValueIteration):
        def adviser(self):
            def advise(equation, sweep, state):
                if rank and sweep.iteration == 7:
                    os.kill(os.getpid(), signal.SIGINT)
                return Advice()

            return advise

    # The processes share no folder, so only the first can see the checkpoint.
    path = folder / f"{rank}.checkpoint"
    with pytest.raises(KeyboardInterrupt):
        jm.solve(mdp, criterion, Interrupted(), tol=1e-9, checkpoint=path)
    solutions["resumed"] = jm.solve(mdp, criterion, slow, tol=1e-9, checkpoint=path, history=True)
    assert len(solutions["resumed"].history.width) == solutions["discounted"].iterations - 7
    assert path.exists() == (rank == 0)
    with pytest.raises(jm.ModelError, match="another problem"):
        jm.solve(mdp, jm.Discounted(0.5), checkpoint=path)
    with pytest.raises(jm.ModelError, match="state 21, action 0: a successor"):
        jm.from_shards(bad, N_STATES)

    fields = {
        f"{name}.{field}": getattr(solution, field)
        for name, solution in solutions.items()
        for field in ("value", "policy", "status")
    }
    np.savez(folder / f"{rank}.npz", asked=asked, **fields)
    jax.distributed.shutdown()


def bad(states):
    successors, *rest = ring_rows(states, N_STATES)
    return np.where(states[:, None, None] == 21, N_STATES, successors), *rest


if __name__ == "__main__":
    assert socket.gethostname() == "localhost"
    if len(sys.argv) > 2:
        work(int(sys.argv[2]), Path(sys.argv[1]))
    else:
        command = (__file__, sys.argv[1])
        with started(*command, 0) as first, started(*command, 1) as second:
            succeed(first)
            succeed(second)
