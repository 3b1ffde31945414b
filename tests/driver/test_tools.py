"""Every long-running tool shows progress, stops on request with valid bounds, and resumes."""

import signal

import jax
import numpy as np
import pytest
from workers import started, tools

import jaxmdp as jm
from jaxmdp.driver import watch
from jaxmdp.driver.progress import Progress

QUICK = [tool for tool in tools.TOOLS if tool is not tools.descend_design]
SLOW = pytest.param(tools.descend_design, marks=pytest.mark.thorough)


def press_ctrl_c(monkeypatch, times=1):
    monkeypatch.setattr(watch, "_last_press", [-np.inf])
    show, left = Progress.show, [times]

    def pressed(*arguments):
        show(*arguments)
        while left[0]:
            left[0] -= 1
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Progress, "show", pressed)


@pytest.mark.parametrize("tool", [*QUICK, SLOW])
def test_a_stopped_run_has_valid_bounds_and_goes_on(tool, tmp_path, monkeypatch, capsys):
    whole, work = tool(progress=True)
    assert whole.converged and "solving" in capsys.readouterr().err
    with pytest.warns(jm.ConvergenceWarning, match="time limit") as caught:
        stopped, done = tool(time_limit=0, checkpoint=tmp_path / "run")
    assert getattr(stopped, "status", jm.Status.TIME_LIMIT) == jm.Status.TIME_LIMIT
    assert not stopped.converged and done < work and caught[0].filename == tools.__file__
    assert tool(checkpoint=tmp_path / "run")[0].converged
    assert tool(checkpoint=tmp_path / "run")[0].converged

    press_ctrl_c(monkeypatch)
    with pytest.warns(jm.ConvergenceWarning, match="Ctrl-C"):
        stopped, done = tool(progress=True)
    assert getattr(stopped, "status", jm.Status.INTERRUPTED) == jm.Status.INTERRUPTED
    assert done < work and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_raises(monkeypatch):
    press_ctrl_c(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        tools.solve_countable()


def test_two_quick_presses_stop_a_loop_over_calls(monkeypatch):
    monkeypatch.setattr(watch, "_last_press", [-np.inf])
    monkeypatch.setattr(watch, "_DOUBLE_PRESS_SECONDS", np.inf)
    monkeypatch.setattr(Progress, "show", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.warns(jm.ConvergenceWarning, match="Ctrl-C"):
        tools.solve_countable()
    with pytest.raises(KeyboardInterrupt):
        tools.solve_countable()


@pytest.mark.thorough
def test_killed_runs_resume(tmp_path):
    with started(tools.__file__, tmp_path) as process:
        assert process.stdout.readline() == "saved\n"
    for tool in tools.TOOLS:
        path = tmp_path / tool.__name__
        with pytest.warns(jm.ConvergenceWarning):
            afresh, resumed = (tool(time_limit=0, checkpoint=where)[1] for where in (None, path))
        assert resumed > afresh and tool(checkpoint=path)[0].converged, tool.__name__


def test_a_checkpoint_of_another_problem_or_tool_is_refused(tmp_path):
    path = tmp_path / "run"
    tools.monotone_iteration(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(jm.ModelError, match="another problem"):
        jm.discounting.monotone_iteration(tools.RING, jm.Discounted(0.8), checkpoint=path)
    with pytest.raises(jm.ModelError, match="holds a monotone_iteration checkpoint"):
        tools.solve_countable(checkpoint=path)
    assert path.read_bytes() == before


def test_resumed_terms_are_those_of_an_unbroken_run(tmp_path):
    terms = [tools.RING.replace(rewards=np.full((12, 3), 1 / n)) for n in range(1, 9)]

    def iterate(**options):
        with pytest.warns(jm.ConvergenceWarning):
            return jm.sensitivity.solve_converging(terms, tools.DISCOUNTED, **options).iterate

    iterate(max_iterations=4, checkpoint=tmp_path / "run")
    assert (iterate(checkpoint=tmp_path / "run") == iterate()).all()


def test_a_traced_call_refuses_a_time_limit():
    with pytest.raises(ValueError, match="concrete call"):
        jax.jit(lambda: tools.monotone_iteration(time_limit=1))()
