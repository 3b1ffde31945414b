"""Sharded models, on virtual devices and across two processes."""

import numpy as np
import pytest
from workers import TESTS, in_namespace, ring_rows, started, succeed, two_hosts

import jaxmdp as jm


@pytest.mark.thorough
def test_on_three_virtual_devices():
    suite = TESTS / "workers" / "three_devices.py"
    with started("-m", "pytest", suite, "-p", "no:cacheprovider", JAX_NUM_CPU_DEVICES="3") as run:
        assert " passed" in succeed(run)


@pytest.mark.thorough
def test_on_two_processes_over_loopback(tmp_path):
    # A process namespace too, so that killing the first process ends the two that it starts.
    kinds = ["--net", "--uts", "--pid", "--fork", "--kill-child"]
    if (prefix := in_namespace(kinds, "ip link set lo up && hostname localhost")) is None:
        pytest.skip("no private network namespace, which keeps the processes on loopback")
    with started(two_hosts.__file__, tmp_path, prefix=prefix, JAX_NUM_CPU_DEVICES="1") as run:
        succeed(run)

    whole = jm.from_successors(*ring_rows(np.arange(two_hosts.N_STATES), two_hosts.N_STATES))
    problems = {
        "discounted": (whole, jm.Discounted(two_hosts.DISCOUNTS)),
        "resumed": (whole, jm.Discounted(two_hosts.DISCOUNTS)),
        "average": (whole, jm.Average()),
        "generated": (two_hosts.queue(), jm.Discounted(0.9)),
    }
    first, second = (dict(np.load(tmp_path / f"{rank}.npz")) for rank in (0, 1))
    assert first.pop("asked").tolist() == list(range(21))
    assert second.pop("asked").tolist() == list(range(21, 41))
    np.testing.assert_equal(first, second)
    for name, problem in problems.items():
        expected = jm.solve(*problem, jm.ValueIteration(), tol=1e-9)
        assert first[f"{name}.status"] == jm.Status.CONVERGED
        np.testing.assert_allclose(first[f"{name}.value"], expected.value, rtol=0, atol=2e-9)
        if name != "average":
            np.testing.assert_array_equal(first[f"{name}.policy"], expected.policy)
