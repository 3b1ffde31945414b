"""Models that store nothing: skipping eliminated pairs, and stopping inside a long sweep."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers.stopping import stop_inside_sweeps

import jaxmdp as jm
from jaxmdp.criteria.horizon import passes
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
@pytest.mark.thorough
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


def test_a_shortlist_is_shortened_again():
    mdp, rng = aiming(tabulate=False), np.random.default_rng(0)
    names = np.array([rng.permutation(60)[:24] for _ in range(9)], np.int32)
    active = np.zeros(names.shape, bool)
    active[:, 5], active[::2, 17] = True, True
    shorter, positions = Shortlist(mdp, names).compact(active)
    assert shorter.actions.tolist() == [
        [row[5], -1 if state % 2 else row[17]] for state, row in enumerate(names)
    ]
    assert active.flat[positions[positions >= 0]].all() and (positions >= 0).sum() == active.sum()


def in_small_blocks():
    return aiming(tabulate=False, memory=2**15)


@pytest.mark.parametrize("stop_at", [1, 5, 12, 25, 60])
def test_a_sweep_that_is_stopped_inside_leaves_the_earlier_bounds(stop_at, monkeypatch):
    criterion = jm.Discounted(0.9)
    truth = jm.solve(aiming(), criterion, tol=1e-12)
    reports = stop_inside_sweeps(monkeypatch, stop_at)
    with pytest.warns(jm.ConvergenceWarning):
        found = jm.solve(in_small_blocks(), criterion, jm.ValueIteration(), tol=1e-12)
    assert found.status is jm.Status.TIME_LIMIT and len(reports) <= stop_at + 3
    assert (found.lower <= truth.upper).all() and (truth.lower <= found.upper).all()
    assert found.active[np.arange(9), truth.policy].all()
    assert np.isfinite(found.upper).all() == (found.iterations > 0)
    assert found.iterations > 0 or stop_at < 60


@pytest.mark.parametrize("by_step", [None, {"params": {"law": np.tile([0.4, 0.6], (9, 1))}}])
def test_backward_induction_stops_inside_a_step_and_resumes(by_step, monkeypatch, tmp_path):
    criterion, path = jm.FiniteHorizon(9, by_step=by_step), tmp_path / "run"
    monkeypatch.setattr(passes, "_CHUNK_WORK", 0)
    reports = stop_inside_sweeps(monkeypatch, 43)
    with pytest.warns(jm.ConvergenceWarning, match="time limit"):
        stopped = jm.solve(in_small_blocks(), criterion, checkpoint=path)
    assert 0 < stopped.iterations < 9 and len(reports) <= 46 and (stopped.upper == np.inf).all()
    monkeypatch.undo()
    resumed, truth = (
        jm.solve(in_small_blocks(), criterion, checkpoint=where) for where in (path, None)
    )
    assert resumed.converged and (resumed.values == truth.values).all()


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


@pytest.mark.thorough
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


def test_a_run_that_finds_no_weights_in_time_eliminates_nothing():
    def climb(state, action, event, _):
        reward = jnp.where(state < 3, -1.0, 1.0) + 0.5 * action
        after = jnp.where(action == 0, jnp.minimum(state + 1, 39), 39)
        return after, 1.0, jnp.where(state == 39, -0.01, reward)

    mdp, discounts = jm.from_function(40, 2, 1, climb, memory=2000), np.arange(40) < 39
    with pytest.warns(jm.ConvergenceWarning, match="time limit"):
        found = jm.solve(mdp, jm.Discounted(1.0 * discounts), time_limit=0)
    assert not mdp.holds_pairs and found.active.all()
