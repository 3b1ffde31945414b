"""Progress, time limits, history and Ctrl-C in a concrete solve."""

import itertools
import signal
import types

import numpy as np
import pytest
from workers.interrupted import solve

import jaxmdp as jm
from jaxmdp.driver import concrete
from jaxmdp.driver.progress import Progress


def with_clock(monkeypatch, step):
    ticks = itertools.count(0, step)
    monkeypatch.setattr(concrete, "time", types.SimpleNamespace(monotonic=lambda: next(ticks)))


@pytest.mark.parametrize("progress", [None, False, True])
def test_off_a_terminal_the_bar_shows_only_if_asked(progress, capsys, monkeypatch):
    with_clock(monkeypatch, 1)
    solve(None, progress=progress)
    out, err = capsys.readouterr()
    assert not out and ("solving" in err) == bool(progress)


def test_the_bar_fills_as_the_bounds_close(monkeypatch):
    seen, update = [], Progress.update

    def watched(self, run, elapsed):
        update(self, run, elapsed)
        seen.append(self._bar.n)

    monkeypatch.setattr(Progress, "update", watched)
    solve(None, progress=True)
    assert seen[0] == 0 and 0.9 < seen[-1] <= 1 and any(0.3 < share < 0.7 for share in seen)


def test_a_time_limit_ends_with_bounds_that_hold():
    with pytest.warns(jm.ConvergenceWarning, match="time limit"):
        stopped = solve(None, time_limit=0)
    whole = solve(None, time_limit=1e6)
    assert stopped.status == jm.Status.TIME_LIMIT and whole.converged
    assert (stopped.lower <= whole.lower).all() and (whole.upper <= stopped.upper).all()


def test_the_result_does_not_depend_on_the_clock(monkeypatch):
    values = []
    for step in (0, 1):
        with_clock(monkeypatch, step)
        values.append(solve(None).value)
    np.testing.assert_array_equal(*values)


def test_history_has_an_entry_for_each_iteration():
    solution = solve(None, history=True)
    lower, upper, width, active = solution.history
    assert len(width) == solution.iterations and solve(None).history is None
    assert (lower[-1], upper[-1]) == (solution.lower[0], solution.upper[0])
    assert (np.diff([-lower, upper, width, active]) <= 0).all()
    assert active[0] > active[-1] == solution.active.sum()


def test_ctrl_c_stops_the_run_and_clears_the_bar(monkeypatch):
    bars, update = [], Progress.update

    def interrupt(self, run, elapsed):
        update(self, run, elapsed)
        bars.append(self._bar)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Progress, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve(None, progress=True)
    assert len(bars) == 1 and bars[0].disable
