"""Programs that tests run in processes of their own, and the means to start them."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

TESTS = Path(__file__).resolve().parents[1]


@contextlib.contextmanager
def started(*arguments, prefix=(), **variables):
    """A Python process on the CPU, which is killed if it outlives the block."""
    paths = os.pathsep.join(map(str, (TESTS.parent, TESTS)))
    variables = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"} | variables
    command = [*prefix, sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def succeed(process):
    output = process.communicate(timeout=1500)[0]
    assert process.returncode == 0, output
    return output


def in_namespace(kinds, setup):
    """A command prefix for private Linux namespaces, or None where they cannot be had."""
    prefix = ["unshare", "--map-root-user", *kinds, "sh", "-c", f'{setup} && exec "$@"', "sh"]
    try:
        subprocess.run([*prefix, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return prefix


def ring_rows(states, n_states):
    """Rows of a slowly mixing ring, by a formula, so that any range can be built alone."""
    state, action = states[:, None, None], np.arange(3)[:, None]
    successors = (state + (action - 1) * np.array([1, 2, 0]) + np.array([0, 0, 1])) % n_states
    probabilities = np.broadcast_to([0.5, 0.3, 0.2], successors.shape)
    return successors, probabilities, ((7 * state + 3 * action) % 11)[..., 0] / 4 - 1
