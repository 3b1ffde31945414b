"""Later sweeps on a continuous state space search fewer actions, and find the same values."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp import infinite
from jaxmdp.infinite.iterate import Iterate


def growth(actions):
    return infinite.ContinuousModel(
        step=lambda k, saved: (jnp.log((1 - saved) * k**0.4), saved * k**0.4, 0.8),
        actions=actions,
        low=0.02,
        high=1.0,
        assumption=infinite.Contracting(0.8, low=-1.7, high=0),
    )


@pytest.fixture
def searched(monkeypatch):
    """The mean share of the actions that each restricted sweep is given."""
    shares, stages = [], Iterate.stages

    def watched(self, model, states, among=None, *rest):
        if among is not None:
            shares.append(np.mean(among.last - among.first + 1) / len(model.scanned))
        return stages(self, model, states, among, *rest)

    monkeypatch.setattr(Iterate, "stages", watched)
    return shares


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_proof_is_the_same_with_and_without(shuffled, searched):
    actions = np.linspace(0.1, 0.9, 101)
    model = growth(np.random.default_rng(0).permutation(actions) if shuffled else actions)
    schedule, states = [(infinite.Multilinear(np.geomspace(0.02, 1, 100)), 60)], [0.02, 0.3, 1]
    off = infinite.solve_continuous(model, schedule, errors=infinite.Monotone(), eliminate=False)
    assert not searched
    on = infinite.solve_continuous(model, schedule, errors=infinite.Monotone())
    assert searched[0] == 1 and searched[-1] < (0.5 if shuffled else 0.05)
    for name in ("lower", "upper", "policy"):
        np.testing.assert_allclose(getattr(on, name)(states), getattr(off, name)(states), 1e-13)


@pytest.mark.thorough
def test_a_finer_grid_of_group_replacement_searches_few_waits(searched):
    model = jm.problems.group_replacement()
    grids = [infinite.Multilinear([np.arange(0, 5.1, step)] * 2, ordered=True) for step in (1, 0.5)]
    on, off = (
        infinite.solve_continuous(model, [(grids[0], 30), (grids[1], 5)], eliminate=eliminate)
        for eliminate in (True, False)
    )
    assert len(searched) == 33 and max(searched[-4:]) < 0.5
    np.testing.assert_allclose(on.value(on.nodes), off.value(on.nodes), atol=1e-6)
