"""Running the driver in chunks from Python.

Between chunks there is room for progress, Ctrl-C, the time limit, checkpoints, work on the host
and dropping eliminated pairs. Whatever can change the iterates happens at iterations that the run
itself determines, so the result does not depend on the clock.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array
from jaxmdp.backend.compiling import compiled
from jaxmdp.backend.engine import host_engine
from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.hosting import is_built_in
from jaxmdp.criteria.solution import Selected, Solution, Status
from jaxmdp.driver import engines, long_sweeps, loop
from jaxmdp.driver.budget import Options
from jaxmdp.driver.checkpoint import Journal, Stage
from jaxmdp.driver.compaction import Dropper
from jaxmdp.driver.loop import Run
from jaxmdp.driver.progress import Progress, Recorder
from jaxmdp.driver.status import Goal
from jaxmdp.models.sharded.model import partition_of
from jaxmdp.models.sharded.processes import Team
from jaxmdp.models.table.host import HostTable
from jaxmdp.solvers import costs
from jaxmdp.solvers.selector import select

_CHUNK_SECONDS = 0.25
Note = Callable[[Selected], None]
_NEVER = np.iinfo(np.int32).max


def _on_devices(equation: Equation) -> Equation:
    """Place the equation's arrays once, so that no chunk copies them."""
    if (partition := partition_of(equation)) is None:
        return jax.device_put(equation)
    if equation.model.partition is not None:
        equation = equation.with_model(equation.model, partition.split(equation.pair_data))
    return partition.replicate(equation)


class _Session:
    """One concrete solve of one equation."""

    def __init__(
        self,
        equation: Equation,
        options: Options,
        saved: Stage | None,
        note: Note,
        progress: Progress,
    ) -> None:
        self.whole, self.options, self.note, self.progress = equation, options, note, progress
        self.began, self.cut_short, self.must_advance = time.monotonic(), False, saved is not None
        self.goal, self.dropper = Goal.of(options, equation.model.dtype), Dropper()
        if saved is not None:
            options = dataclasses.replace(options, initial=saved.vector)
        self.iteration, self.swept = 0, False
        self._start(
            engines.start_on_host(equation, options), loop.initial_vector(equation, options)
        )
        self.first_method = self.method
        if saved is not None:
            self._resume(saved)
        self.next_review = max(self.iteration + 1, costs.FIRST_REVIEW)
        self.next_advice = _NEVER if self.adviser is None else self.iteration + 1

    def _start(self, on_host: Equation | None, initial: Array) -> None:
        """Begin on the host engine with this equation, or else in XLA."""
        self.on_host = on_host is not None
        optimise = self.whole.model.work.sweep >= costs.SMALL_BACKUP
        self.equation = on_host or _on_devices(self.whole.bare())
        self._advance, start = loop.advance, loop.start
        with self.engine():
            # To evaluate a policy on the host, an accelerator would have to send it the rows.
            alone = not platforms.on_cpu()
            chosen = self.options.solver or select(self.whole if alone else self.equation, alone)
            self.solver = loop.as_pytree(chosen)
            if not on_host:
                start = compiled(
                    loop.apart(start, self.equation, self.solver), optimise, "eliminate"
                )
                self._compile(optimise)
            self.run: Run = self._call(start, initial, eliminate=self.options.eliminate)
            if self.cut_short:
                self.run = loop.ignorant(self.run)
            self.note(self.solver.selected(self.equation)._replace(iteration=self.iteration))
        self.method = self.solver.name
        self.adviser = None if alone and is_built_in(chosen) else self.solver.adviser()

    def _call(self, program: Callable[..., Run], *arguments: Any, **static: Any) -> Run:
        """A program of the equation and the solver. Its result is void if it is `cut_short`."""
        if self.on_host or not long_sweeps.is_long(self.equation):
            return program(self.equation, self.solver, *arguments, **static)

        def go_on(share: float) -> bool:
            self.progress.within(self.iteration + 1, share, time.monotonic() - self.began)
            return not (self.options.interrupts if self.must_advance else self.options.expired)

        run, self.cut_short = long_sweeps.attend(
            program, self.equation, self.solver, *arguments, go_on=go_on, **static
        )
        return cast(Run, run)

    def _compile(self, optimise: bool) -> None:
        self._advance = compiled(loop.apart(loop.advance, self.equation, self.solver), optimise)

    def engine(self) -> contextlib.AbstractContextManager[None]:
        """The scope in which the equation works."""
        return host_engine() if self.on_host else contextlib.nullcontext()

    @property
    def host_work(self) -> float:
        """What the host engine has spent, while it is the engine."""
        meter = cast(HostTable, self.equation.model).meter
        return costs.host_work(meter.entries, meter.products, self.iteration)

    def _move_to_xla(self) -> None:
        """Keep the vector, the bounds and the mask. The solver starts afresh."""
        old, self.dropper = self.dropper.restore(self.run), Dropper()
        engines.record(self.whole, self.host_work)
        self._start(None, old.sweep.value)
        kept = old._replace(solver_state=self.run.solver_state)
        self.run = jax.tree.map(lambda new, was: np.asarray(was, new.dtype), self.run, kept)

    def _resume(self, saved: Stage) -> None:
        """Go back to just before the saved sweep, which is made again to renew the bounds."""
        state = (self.run.solver_state, self.run.memory)
        fresh, structure = jax.tree.flatten(state)
        forms = [[(a.shape, a.dtype) for a in arrays] for arrays in (fresh, saved.hints)]
        if saved.solver == self.first_method and forms[0] == forms[1]:
            state = jax.tree.unflatten(structure, saved.hints)
        self.iteration = max(min(saved.iterations, int(self.goal.max_iterations)) - 1, 0)
        sweep = self.run.sweep._replace(iteration=np.asarray(self.iteration, np.int32))
        self.run = self.run._replace(sweep=sweep, solver_state=state[0], memory=state[1])

    def record(self, journal: Journal) -> None:
        """Note in the journal what resuming from the last sweep needs."""
        run, state = self.run, []
        if not self.swept or int(run.status) == Status.INVALID:
            return
        with contextlib.suppress(TypeError):  # A random key is no NumPy array.
            state = [np.asarray(leaf) for leaf in jax.tree.leaves((run.solver_state, run.memory))]
        vector, stalled = np.asarray(run.sweep.value), int(run.status) == Status.STALLED
        journal.note(Stage(int(run.sweep.iteration), vector, self.first_method, state, stalled))

    def advance(self, chunk: int) -> tuple[int, float]:
        """Run one chunk, up to the next review at most. Returns its sweeps and their seconds."""
        stops = np.int32(min(self.iteration + chunk, self.next_review)), np.int32(self.next_advice)
        began, run = time.monotonic(), self.run
        if not self.cut_short:
            with self.engine():
                further = self._call(self._advance, self.goal, run, *stops)
            run = run if self.cut_short else further
        done = int(run.sweep.iteration) - self.iteration
        self.run, self.iteration, self.swept = run, self.iteration + done, self.swept or done > 0
        return done, time.monotonic() - began

    def review(self) -> None:
        """Let the host act. The run must then make at least one more sweep."""
        if self.iteration >= self.next_advice:
            with self.engine():
                self._consult()
        if self.iteration < self.next_review:
            return
        self.next_review = self.iteration + max(2, self.iteration // 8)
        work = self.equation.model.work
        if self.on_host and self.options.engine is None and self.host_work > costs.compiling(work):
            return self._move_to_xla()
        if not self.on_host and self.iteration * (work.sweep + 200) > costs.LONG_RUN:
            self._compile(True)
        with self.engine():
            smaller = self.dropper.review(self.equation, self.run, int(self.goal.max_iterations))
        self.equation, self.run = smaller or (self.equation, self.run)

    def _consult(self) -> None:
        assert self.adviser is not None
        sweep, state = jax.tree.map(np.asarray, (self.run.sweep, self.run.solver_state))
        if not self.solver.wants_advice(self.equation, state):
            self.next_advice = self.iteration + 1
            return
        self.next_advice = self.iteration + max(1, self.iteration // 8)
        advice = self.adviser(self.equation.at(sweep.value), sweep, state)
        if advice.selected is not None:
            self.note(advice.selected)
        self.solver = advice.solver or self.solver
        self.method = self.solver.name
        room = loop.largest(sweep.value)
        if advice.proposal is not None and np.abs(advice.proposal).max() < room:
            proposal = np.asarray(advice.proposal, sweep.value.dtype)
            supplied = self.run.sweep._replace(updated=proposal)
            self.run = self.run._replace(sweep=supplied, supplied=np.asarray(True))
            self.method = advice.method or self.method
            self.next_advice = self.iteration + 1


def _iterate(
    session: _Session, team: Team, recorder: Recorder | None, saved: Stage | None
) -> Status:
    """Run chunks until the run ends. One that stalled before it was saved needs just one."""
    options = session.options
    journal: Journal | None = options.checkpoint
    resumed, stalled = (0, False) if saved is None else (session.iteration + 1, saved.stalled)
    longest = 0 if options.history else _CHUNK_SECONDS
    longest = longest if journal is None else min(longest, journal.file.every)
    watched = options.history or options.deadline or options.progress or journal is not None
    chunk = 1 if watched else max(1, int(costs.FIRST_CHUNK / session.equation.model.work.sweep))
    with team.interrupts() as interrupts:
        while True:
            done, seconds = session.advance(chunk)
            if recorder is not None and done:
                recorder.add(session.run)
            status, now = Status(int(session.run.status)), time.monotonic()
            session.progress.update(session.run, now - session.began)
            # A resumed run always gets beyond its checkpoint, however short its time.
            session.must_advance &= session.iteration <= resumed
            late = session.cut_short or (options.expired and session.iteration > resumed)
            due = journal is not None and journal.file.due
            seconds, overdue, unsaved, stop = team.most(seconds, late, due, len(interrupts))
            if stop:
                raise KeyboardInterrupt
            if status != Status.RUNNING:
                return status
            if stalled or overdue:
                return Status.STALLED if stalled else Status.TIME_LIMIT
            if journal is not None and unsaved:
                session.record(journal)
                journal.save()
            if session.iteration > resumed:
                chunk = int(max(1, min(2 * chunk, done * longest / max(seconds, 1e-9), _NEVER)))
            session.review()


def run_concrete(equation: Equation, options: Options, note: Note) -> tuple[Solution, str]:
    """Solve on concrete data: a solution of NumPy arrays, and the engine of its last step.

    `options.checkpoint` is the solve's `Journal`, in which this run is the next stage.
    """
    journal: Journal | None = options.checkpoint
    saved = None if journal is None else journal.begin(equation.model.n_states)
    team = Team.over(partition_of(equation))
    recorder = Recorder(loop.count_pairs(equation.model)) if options.history else None
    with contextlib.closing(Progress(options.progress if team.leads else False)) as progress:
        session = _Session(equation, options, saved, note, progress)
        try:
            status = _iterate(session, team, recorder, saved)
        finally:
            if journal is not None and not (saved and saved.stalled):
                session.record(journal)
    if session.on_host:
        engines.record(equation, session.host_work)
    run = jax.tree.map(np.asarray, session.run._replace(solver_state=None))
    run = session.dropper.restore(run)._replace(status=np.asarray(status, np.int32))
    solution = loop.conclude(equation, run, session.method)
    solution = dataclasses.replace(solution, history=recorder.history() if recorder else None)
    return solution, "host" if session.on_host else "xla"
