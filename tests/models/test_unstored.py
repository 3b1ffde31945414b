"""Models that store nothing: skipping eliminated pairs, and stopping inside a long sweep."""

import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.backend import listening
from jaxmdp.driver.budget import Budget
from jaxmdp.driver.progress import Progress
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


def in_small_blocks():
    return aiming(tabulate=False, memory=2**15)


@pytest.mark.parametrize("stop_at", [1, 5, 12, 25, 60])
def test_a_sweep_that_is_stopped_inside_leaves_the_earlier_bounds(stop_at, monkeypatch):
    criterion, reports = jm.Discounted(0.9), []
    truth = jm.solve(aiming(), criterion, tol=1e-12)

    class Impatient(listening.Line):
        def hear(self, share):
            reports.append(share)
            self.stop |= len(reports) >= stop_at
            return super().hear(share)

    monkeypatch.setattr(costs, "LONG_SWEEP", 0)
    monkeypatch.setattr(costs, "FIRST_CHUNK", 0)
    monkeypatch.setattr(listening, "Line", Impatient)
    with pytest.warns(jm.ConvergenceWarning):
        found = jm.solve(in_small_blocks(), criterion, jm.ValueIteration(), tol=1e-12)
    assert found.status is jm.Status.TIME_LIMIT and len(reports) <= stop_at + 3
    assert (found.lower <= truth.upper).all() and (truth.lower <= found.upper).all()
    assert found.active[np.arange(9), truth.policy].all()
    assert np.isfinite(found.upper).all() == (found.iterations > 0)
    assert found.iterations > 0 or stop_at < 60


def test_a_long_sweep_shows_progress_and_heeds_the_time_limit(monkeypatch):
    monkeypatch.setattr(costs, "LONG_SWEEP", 0)
    shown, mdp, criterion = [], in_small_blocks(), jm.Discounted(0.9)
    monkeypatch.setattr(Progress, "show", lambda _, done, text, elapsed: shown.append(text))
    found = jm.solve(mdp, criterion, jm.ValueIteration(), progress=True)
    assert np.allclose(found.value, jm.solve(aiming(), criterion).value, rtol=0, atol=2e-6)
    assert "of a pass" in shown[0]
    with pytest.warns(jm.ConvergenceWarning):
        found = jm.solve(mdp, criterion, jm.ValueIteration(), time_limit=0)
    assert found.iterations == 0 and found.policy_loss == np.inf


def test_a_stop_just_after_pairs_are_dropped_keeps_the_policy(monkeypatch):
    criterion, made, make = jm.Discounted(np.linspace(0.85, 0.9, 9)), [], Shortlist.of
    monkeypatch.setattr(Shortlist, "of", lambda *at: made.append(make(*at)) or made[-1])
    monkeypatch.setattr(Budget, "expired", property(lambda _: any(made)))
    monkeypatch.setattr(costs, "RECOMPILING", 0)
    monkeypatch.setattr(costs, "LONG_SWEEP", 0)
    with pytest.warns(jm.ConvergenceWarning):
        found = jm.solve(in_small_blocks(), criterion, jm.ValueIteration(), tol=1e-12)
    monkeypatch.undo()
    assert found.status is jm.Status.TIME_LIMIT and any(made)
    earned = jm.evaluate(aiming(), criterion, found.policy, tol=1e-12)
    assert (found.lower - earned.upper <= found.policy_loss).all() and found.policy_loss < 3
