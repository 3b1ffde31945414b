"""On an accelerator a concrete solve iterates on the device, and brings little back."""

import contextlib
from unittest import mock

import jax
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.backend import platforms
from jaxmdp.driver import concrete

N, ACTIONS = 300, 6
CRITERIA = {
    "discounted": jm.Discounted(0.999),
    "horizon": jm.FiniteHorizon(20),
    "average": jm.Average(),
    "total": jm.Total(np.arange(N) == 0),
}


def slow_walk():
    """A chain for which a CPU would turn to a factorisation on the host."""
    steps = np.clip(np.arange(N)[:, None, None] + [-1, 0, 1], 0, N - 1).repeat(ACTIONS, 1)
    down = np.linspace(0.3, 0.5, ACTIONS)
    law = np.broadcast_to(np.stack([down, 0.7 - down, 0.3 + 0 * down], 1), steps.shape)
    return jm.from_successors(steps, law, -np.sqrt(np.arange(N))[:, None] / 10 - 4 * down**2)


@contextlib.contextmanager
def downloads():
    """The sizes of the JAX arrays that become NumPy's, and of those that do so between chunks."""
    every, between, iterate = [], [], concrete._iterate

    def watched(convert):
        def call(values, *rest, **options):
            if isinstance(values, jax.Array):
                every.append(values.size)
            return convert(values, *rest, **options)

        return call

    def chunks(*arguments):
        first = len(every)
        status = iterate(*arguments)
        between.extend(every[first:])
        return status

    converters = {name: watched(getattr(np, name)) for name in ("asarray", "array")}
    with mock.patch.multiple(np, **converters), mock.patch.object(concrete, "_iterate", chunks):
        yield every, between


@pytest.mark.parametrize("name", CRITERIA)
def test_only_scalars_come_back_between_chunks(name, x64):
    mdp = jax.device_put(slow_walk())
    expected = jm.solve(mdp, CRITERIA[name], tol=1e-4)
    with platforms.forced("cuda"), downloads() as (every, between):
        found = jm.solve(mdp, CRITERIA[name], tol=1e-4)
    assert found.converged and found.engine == "xla"
    assert not any("host" in each.method for each in found.selection)
    np.testing.assert_allclose(found.value, expected.value, atol=2e-4)
    assert set(between) <= {1}
    # Graph analysis reads the rows once.
    rows = sum(size >= mdp.rows.size for size in every)
    assert rows <= (name in ("average", "total")), every
