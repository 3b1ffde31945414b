"""Stopping backward induction, and resuming it."""

import signal

import numpy as np
import pytest
from workers import long_horizon, started
from workers.long_horizon import STEPS, solve

import jaxmdp as jm
from jaxmdp.criteria.horizon.passes import Pass


@pytest.fixture
def made(monkeypatch):
    """The steps of each chunk."""
    advance, counts = Pass.advance, []
    monkeypatch.setattr(Pass, "advance", lambda *at: counts.append(at[1]) or advance(*at))
    return counts


@pytest.mark.thorough
def test_a_killed_run_resumes_to_the_same_answer(tmp_path, made):
    with started(long_horizon.__file__, tmp_path / "run") as process:
        assert process.stdout.readline() == "saved\n"
        process.send_signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
    resumed = solve(tmp_path / "run")
    assert sum(made) == STEPS - 2 * made[0] and resumed.iterations == STEPS
    whole = solve(None)
    for name in ("values", "lower", "upper", "policy"):
        assert (getattr(resumed, name) == getattr(whole, name)).all()


def test_the_steps_of_a_problem_that_differs_in_the_last_digit_are_not_trusted(tmp_path, made):
    with pytest.warns(jm.ConvergenceWarning):
        solve(tmp_path / "run", max_iterations=300)
    with pytest.raises(jm.ModelError, match="another problem"):
        solve(tmp_path / "run", 0.99)
    assert solve(tmp_path / "run", 1 - 2.0**-52).converged and sum(made) == 300 + STEPS


def test_ctrl_c_returns_the_steps_so_far_and_ends_a_sweep(monkeypatch, capsys):
    whole, advance = solve(None, progress=True), Pass.advance
    assert "solving" in capsys.readouterr().err

    def interrupted(job, *arguments):
        if job.done:
            signal.raise_signal(signal.SIGINT)
        return advance(job, *arguments)

    monkeypatch.setattr(Pass, "advance", interrupted)
    with pytest.warns(jm.ConvergenceWarning, match="Ctrl-C"):
        short = solve(None)
    assert short.status == jm.Status.INTERRUPTED and 0 < short.iterations < STEPS
    assert (short.lower <= whole.lower).all() and (short.upper >= whole.upper).all()
    assert (short.values[-short.iterations :] == whole.values[-short.iterations :]).all()
    mdp = jm.from_dense(np.ones((1, 1, 1)), np.ones((1, 1)))
    with pytest.raises(KeyboardInterrupt):
        jm.sweep(lambda b: (mdp, jm.FiniteHorizon(STEPS, b)), {"b": [0.5, 1]}, batch=False)
