"""Models that store nothing: skipping eliminated pairs, and stopping inside a long sweep."""

import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.models.shortlist import Shortlist
from jaxmdp.solvers import costs


def aiming(**options):
    def shoot(state, action, event, p):
        miss = (action - 7 * state) % 60
        return (state + event + action) % 9, p["law"][event], -p["cost"][miss] + p["law"][state % 2]

    params = {"law": np.array([0.3, 0.7]), "cost": np.r_[0, 0, np.linspace(3, 9, 58)]}
    return jm.from_function(9, 60, 2, shoot, params=params, **options)


@pytest.mark.parametrize("shape", [(9, 60), pytest.param((9, 60, 2), marks=pytest.mark.thorough)])
def test_a_shortlist_keeps_the_answer(shape, monkeypatch):
    made, make = [], Shortlist.of
    monkeypatch.setattr(Shortlist, "of", lambda *at: made.append(make(*at)) or made[-1])
    monkeypatch.setattr(costs, "RECOMPILING", 0)
    criterion = jm.Discounted(np.random.default_rng(0).uniform(0.85, 0.9, shape))
    found = jm.solve(aiming(tabulate=False), criterion, jm.ValueIteration(), tol=1e-12)
    truth = jm.solve(aiming(), criterion, tol=1e-12, eliminate=False)
    assert made[-1].model.pair_shape[1] <= 5 and (found.policy == truth.policy).all()
    assert (found.lower <= truth.upper).all() and (truth.lower <= found.upper).all()
    assert found.active.sum() == 9 and found.active[np.arange(9), truth.policy].all()
