"""Running the driver in chunks from Python.

Between chunks there is room for progress, Ctrl-C, the time limit, work on the host and dropping
eliminated pairs. Whatever can change the iterates happens at fixed iteration numbers, so the
result does not depend on the clock.
"""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from jaxmdp import driver
from jaxmdp.criteria.base import Equation, Options
from jaxmdp.driver import Goal, Run
from jaxmdp.dropping import Dropper
from jaxmdp.progress import Progress, Recorder
from jaxmdp.solution import Solution, Status
from jaxmdp.solvers.base import Solver

_CHUNK_SECONDS = 0.25
_SMALL_SWEEP = 20_000
"""Below this many transitions, optimising the machine code takes longer than it saves."""


class _Compiled:
    """The driver's two functions, compiled with or without optimisation."""

    def __init__(self, **options: Any) -> None:
        self.start = jax.jit(driver.start, static_argnames="eliminate", compiler_options=options)
        self.advance = jax.jit(driver.advance, compiler_options=options)


_OPTIMISED, _QUICK = _Compiled(), _Compiled(xla_backend_optimization_level=0)


class _Session:
    """One concrete solve of one equation."""

    def __init__(self, equation: Equation, solver: Solver, options: Options) -> None:
        model = equation.model
        self.options, self.solver, self.method = options, solver, solver.name
        self.equation = jax.device_put(driver.bare(equation))
        self.goal = Goal.of(options, model.dtype)
        self.adviser, self.dropper = solver.adviser(), Dropper()
        self.compiled = _QUICK if model.work.sweep < _SMALL_SWEEP else _OPTIMISED
        initial = driver.initial_vector(equation, options)
        self.run: Run = self.compiled.start(self.equation, solver, initial, options.eliminate)
        self.iteration, self.next_review, self.chunk = 0, 1, 1

    def advance(self) -> None:
        """Run one chunk, which ends at the next review at the latest."""
        until = min(self.iteration + (1 if self.options.history else self.chunk), self.next_review)
        began = time.monotonic()
        run = self.compiled.advance(
            self.equation, self.solver, self.goal, self.run, np.int32(until)
        )
        done = int(run.sweep.iteration) - self.iteration
        pace = (time.monotonic() - began) / max(done, 1)
        self.run, self.iteration = run, self.iteration + done
        self.chunk = int(max(1, min(2 * done, _CHUNK_SECONDS / max(pace, 1e-9))))

    def review(self) -> None:
        """Let the host act. The run must then make at least one more sweep."""
        if self.iteration < self.next_review:
            return
        self.next_review = self.iteration + max(1, self.iteration // 8)
        if self.adviser is not None:
            self._consult()
        limit = int(self.goal.max_iterations)
        if smaller := self.dropper.review(self.equation, self.run, limit):
            self.equation, self.run = smaller

    def _consult(self) -> None:
        assert self.adviser is not None
        sweep, state = jax.tree.map(np.asarray, (self.run.sweep, self.run.solver_state))
        advice = self.adviser(self.equation, sweep, state)
        self.solver = advice.solver or self.solver
        self.method = self.solver.name
        if advice.proposal is not None and np.abs(advice.proposal).max() < driver.largest(
            sweep.value
        ):
            proposal = np.asarray(advice.proposal, sweep.value.dtype)
            supplied = self.run.sweep._replace(updated=proposal)
            self.run = self.run._replace(sweep=supplied, supplied=np.True_)
            self.method, self.next_review = advice.method or self.method, self.iteration + 1


def run_concrete(equation: Equation, solver: Solver, options: Options) -> Solution:
    """Solve on concrete data. The result holds NumPy arrays."""
    began, session = time.monotonic(), _Session(equation, solver, options)
    progress, recorder = Progress(options.progress), Recorder()
    n_pairs = driver.count_pairs(equation.model) if options.history else 0
    try:
        while True:
            before = session.iteration
            session.advance()
            if options.history and session.iteration > before:
                recorder.add(session.run, n_pairs)
            status, now = Status(int(session.run.status)), time.monotonic()
            progress.update(session.run, now - began)
            if status == Status.RUNNING and options.deadline is not None and now > options.deadline:
                status = Status.TIME_LIMIT
            if status != Status.RUNNING:
                break
            session.review()
    finally:
        progress.close()
    run = jax.tree.map(np.asarray, session.run._replace(solver_state=None))
    run = session.dropper.restore(run)._replace(status=status)
    solution = driver.conclude(equation, run, session.method)
    return dataclasses.replace(solution, history=recorder.history() if options.history else None)
