"""Stopping a solve at a chosen point inside a sweep."""

from jaxmdp.backend import listening
from jaxmdp.solvers import costs


def stop_inside_sweeps(monkeypatch, stop_at):
    """Take every sweep for a long one, and stop at this report. Returns the list of reports."""
    reports = []

    class Impatient(listening.Line):
        def hear(self, share):
            reports.append(share)
            self.stop |= len(reports) >= stop_at
            return super().hear(share)

    monkeypatch.setattr(costs, "LONG_SWEEP", 0)
    monkeypatch.setattr(costs, "FIRST_CHUNK", 0)
    monkeypatch.setattr(listening, "Line", Impatient)
    return reports
