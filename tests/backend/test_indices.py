"""Positions beyond 2^31. No such table fits here, so the tests lower the limit or use shapes."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxmdp as jm
from jaxmdp.backend import arrays
from jaxmdp.graph import search


def test_a_long_list_is_refused_without_64_bits():
    entries, positions = jax.ShapeDtypeStruct((3 << 30,), np.float32), np.array([5 << 29])
    with pytest.raises(jm.ModelError, match="x64"):
        jax.eval_shape(lambda values: arrays.gather(values, positions), entries)
    assert np.array(5 << 29, arrays.index_type(3 << 30)) == 5 << 29


def test_wide_positions_give_the_same_answers(monkeypatch, x64):
    n = 3000
    forward = sparse.csr_array(0.5 * sparse.eye_array(n) + 0.5 * sparse.eye_array(n, k=1))
    forward[-1, -1] = 1
    pairs = np.arange(n), np.zeros(n, int)

    def answers():
        mdp = jm.from_pairs(*pairs, forward, np.ones(n))
        steps = jm.solve(mdp, jm.Total(np.arange(n) == n - 1)).value
        moved = jax.jit(lambda data: mdp.replace(probabilities=data))(forward.data)
        path = jm.simulate(mdp, pairs[1], 0, 20, start=0)
        return steps, moved.to_pairs()[2].data, path.states

    narrow, seen, find = answers(), [], search.on_host
    monkeypatch.setattr(arrays, "_MOST_INT32", 100)
    monkeypatch.setattr(search, "on_host", lambda *all: seen.append(all[1].dtype) or find(*all))
    jax.tree.map(np.testing.assert_array_equal, answers(), narrow)
    np.testing.assert_allclose(narrow[0], 2 * np.arange(n)[::-1], atol=1e-6)
    assert set(seen) == {np.dtype(np.int64)}
