"""What a new process loads and compiles before its first answer."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
COUNTING = """
import collections, sys, jax, numpy as np
import jaxmdp as jm
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: events.update([name.split("/")[-1]])
)
mdp = jm.from_dense(np.full((2, 2, 2), 0.5), np.eye(2))
"""


def output(script, **environment):
    command, environment = [sys.executable, "-c", COUNTING + script], os.environ | environment
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True).split()


def test_a_first_solve_of_a_table_compiles_nothing_and_loads_no_tool():
    script = """
for criterion in (jm.Discounted(0.9), jm.FiniteHorizon(3)):
    assert jm.solve(mdp, criterion, progress=False).converged
heavy = {"pandas", "pyarrow", "optax", "matplotlib", "scipy.optimize", "jaxmdp.io"}
print(events["backend_compile_duration"], *heavy & set(sys.modules))
"""
    assert output(script) == ["0"]


@pytest.mark.thorough
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    script = """
jm.solve(mdp, jm.Discounted(0.9), engine="xla")
jm.solve(jm.problems.queue(), jm.Average())
jax.jit(jax.grad(lambda b: jm.solve(mdp, jm.Discounted(b)).value[0]))(0.9)
print(events["cache_hits"], events["cache_misses"])
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    (hits, misses), second = output(script, **settings), output(script, **settings)
    assert int(misses) > 3 and second == [str(int(hits) + int(misses)), "0"]
