"""Running backward induction: in one piece if it is traced, and else in chunks on either engine."""

import contextlib
import dataclasses
import hashlib
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, has_tracer, namespace
from jaxmdp.backend.compiling import compiled
from jaxmdp.backend.engine import host_engine
from jaxmdp.backend.host import memory
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import distance, down, up
from jaxmdp.criteria.base import Equation, Evidence, Runner, proven_size
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.horizon.induction import Kind, Stage, induct, last_stage
from jaxmdp.criteria.horizon.stepwise import Steps
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.solution import Status
from jaxmdp.errors import ModelError

KEPT_BYTES = 2**28
"""A concrete solve keeps the values of all steps if they take no more."""
_CHUNK_WORK = 1e8
"""Transitions that a concrete solve reads between two looks at the clock."""
_CHUNK_NUMBERS = 2**22
_CHUNK_STEPS = 256
_REPLACING = 20
"""About how many backups it costs the host engine to build the model of one step."""

_traced = jax.jit(induct, static_argnames=("length", "kind"))


class Outcome(NamedTuple):
    """The first stage, any values `[steps + 1, S]`, the choices `[steps, S]`, and why it ended."""

    stage: Stage
    values: Array | None
    choices: Array
    ended: Array

    def evidence(self) -> Evidence:
        """The bounds. They are infinite unless every step was made."""
        xp, (value, error, rewards, *_) = namespace(self), self.stage
        proven = (self.ended == int(Status.CONVERGED)) & (error < np.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            lower = xp.where(proven, down(value - error, 1), -np.inf)
            upper = xp.where(proven, up(value + error, 1), np.inf)
        return Evidence(lower, upper, distance(upper, lower), rewards)


def may_ruin(steps: Steps, terminal: Array) -> bool:
    """Whether the terminal value may be minus infinity, in a model that allows it."""
    return steps.equation.model.is_linear and bool(
        has_tracer(terminal) or terminal.min() == -np.inf
    )


def solve(steps: Steps, terminal: Array, total: int, run: Runner) -> Outcome:
    """One error for all states is tried first, since it is free."""
    xp, (tol, rtol) = jnp if run.traced else np, run.options.tolerances(terminal.dtype)
    finer = Kind(True, may_ruin(steps, terminal))
    last, first = _last_stage(steps, terminal)

    def one_pass(kind: Kind, wanted: Any = True) -> Outcome:
        if run.traced:
            return _in_one_piece(steps, last, first, total, kind, run, wanted)
        return _in_chunks(steps, last, first, total, kind, run)

    if finer.ruin and not has_tracer(terminal):
        return one_pass(finer)
    if not steps.equation.model.is_linear:
        last = last._replace(sound=last.sound & (terminal > -np.inf).all())
        return one_pass(Kind())
    ruined = (terminal == -np.inf).any()
    outcome = one_pass(Kind(), ~ruined)
    found = outcome.evidence()
    wide = (found.width > tol + rtol * proven_size(found.lower, found.upper)).any()
    again = (run.decide(found, outcome.ended) == int(Status.PRECISION)) | (
        wide & outcome.stage.expands
    )
    again &= outcome.ended == int(Status.CONVERGED)
    if run.traced or again:
        second = one_pass(finer, again | ruined)
        better = (again & (second.ended == int(Status.CONVERGED))) | ruined
        if not run.traced:
            return second if better else outcome
        outcome = jax.tree.map(lambda new, old: xp.where(better, new, old), second, outcome)
    return outcome


def _last_stage(steps: Steps, terminal: Array) -> tuple[Stage, Array]:
    """The stage with no step to go, and a choice for the steps that are never reached."""
    if steps.checks_each:
        found = np.ones((), bool), np.zeros(terminal.shape, terminal.dtype), None
    else:
        found = _survey(steps.equation)
    valid, rewards, first = found if has_tracer(found) else jax.device_get(found)
    stage = last_stage(terminal, rewards, valid, namespace(terminal, found))
    return stage, np.zeros(len(terminal), np.int32) if first is None else first


@on_either_engine
def _survey(equation: Contraction) -> Any:
    return equation.model.valid(), *equation.backup(None, None, False)[0]


def _limit(total: int, run: Runner) -> Array:
    limit = total if run.options.max_iterations is None else run.options.iteration_limit
    return namespace(limit).minimum(limit, total).astype(np.int32)


def _outcome(stage: Stage, values: Array | None, choices: Array, short: Status) -> Outcome:
    xp = namespace(stage)
    ended = xp.where(stage.count < len(choices), np.int32(short), np.int32(Status.CONVERGED))
    return Outcome(stage, values, choices, xp.where(stage.sound, ended, np.int32(Status.INVALID)))


def _in_one_piece(
    steps: Steps, last: Stage, first: Array, total: int, kind: Kind, run: Runner, wanted: Any
) -> Outcome:
    count = jnp.where(wanted, _limit(total, run), 0)
    stage, values, choices = _traced(steps, last, count, total, kind)
    reached = jnp.arange(total, dtype=np.int32)[:, None] >= total - count
    choices = jnp.where(reached, choices, first[None] if steps.choices is None else steps.choices)
    values = jnp.concatenate([values, last.value[None]])
    return _outcome(stage, values, choices, Status.MAX_ITERATIONS)


def _in_chunks(
    steps: Steps, last: Stage, first: Array, total: int, kind: Kind, run: Runner
) -> Outcome:
    limit, on_host = int(_limit(total, run)), None
    if steps.chances is None:
        backups = 1 + sum(kind) + _REPLACING * steps.model_varies
        on_host = run.on_host(steps.equation, limit * backups)
    keep = (total + 1) * last.value.nbytes <= KEPT_BYTES
    job = Pass(steps, last, total, kind, on_host, keep)
    short = run.work_through(job, limit) if last.sound else Status.INVALID
    if not job.stage.sound and total:
        step = total - 1 - int(job.stage.count)
        steps.check(step, job.choices[step])
    left = total - job.done
    if steps.choices is not None:
        job.choices[:] = steps.choices
    elif left:
        job.choices[:left] = job.choices[left] if job.done else first
    return _outcome(job.stage, job.values, job.choices, short)


def all_values(steps: Steps, terminal: Array, total: int, count: int, sign: int) -> Array:
    """The values that a solve of `count` steps did not keep, in the caller's sign."""
    what = f"the values of {total:,} steps"
    memory.require((total + 1) * terminal.nbytes, what, "solve fewer steps", memory.host_bytes())
    with precision_scope():
        ruin = may_ruin(steps, terminal)
        job = Pass(steps, _last_stage(steps, terminal)[0], total, Kind(ruin, ruin), None, True)
        while job.done < count:
            job.advance(min(job.length, count - job.done))
    assert job.values is not None
    return job.values if sign > 0 else np.subtract(0, job.values, job.values)


class Pass:
    """A concrete induction, as a `Job`. Every chunk has the same shape, whatever the horizon."""

    def __init__(
        self, steps: Steps, last: Stage, total: int, kind: Kind, on_host: Any, keep: bool
    ) -> None:
        n_states, model = len(last.value), steps.equation.model
        what = f"a policy for {total:,} steps and {n_states:,} states"
        memory.require(12 * total * n_states, what, "solve fewer steps", memory.host_bytes())
        self.stage, self.done, self._total, self._kind = last, 0, total, kind
        self.choices, self.values = np.zeros((total, n_states), np.int32), None
        if keep:
            self.values = np.full((total + 1, n_states), np.nan, model.dtype)
            self.values[-1] = last.value
        self._given, self._last, self._on_host = steps, last, on_host is not None
        self.equation: Equation = on_host or jax.device_put(steps.equation)
        self._steps = dataclasses.replace(steps, equation=cast(Contraction, self.equation))
        rows = jax.tree.leaves((steps.schedule and steps.schedule.rows, steps.chances))
        sizes = [n_states, *(part[:1].size for part in rows)]
        length = min(_CHUNK_WORK // (model.work.sweep + 1), _CHUNK_NUMBERS // sum(sizes))
        self.length = int(np.clip(length, 1, _CHUNK_STEPS))

    def _chunk(self, steps: Steps, length: int) -> Steps:
        """The next steps, filled up with the first one. A row that serves all steps stays one."""
        numbers = np.maximum(self._total - self.done - length + np.arange(length), 0)
        return steps.map_rows(lambda rows: np.asarray(rows)[numbers if len(rows) > 1 else [0]])

    def advance(self, count: int, call: Callable[..., Any] = operator.call) -> bool:
        length = count if self._on_host else self.length
        run = induct if self._on_host else compiled(induct, True, "length", "kind")
        end, steps = self._total - self.done, self._chunk(self._steps, length)
        try:
            with host_engine() if self._on_host else contextlib.nullcontext():
                found = call(
                    run, steps, self.stage, np.int32(count), length=length, kind=self._kind
                )
        except ModelError:
            for step in reversed(range(end - count, end)):
                self._given.check(step)
            raise
        stage, values, choices = jax.device_get(found)
        self.choices[end - count : end] = choices[-count:]
        if self.values is not None:
            self.values[end - count : end] = values[-count:]
        self.stage, self.done = stage, self.done + count
        return bool(stage.sound)

    def digest(self) -> str:
        """The numbers, and the program that holds a generated model's functions."""
        lowered = _traced.lower(self._chunk(self._given, 1), self._last, np.int32(1), 1, self._kind)
        state = hashlib.sha256(f"{self.values is None}{lowered.as_text()}".encode())
        for leaf in jax.tree.leaves((self._given, self._last)):
            state.update(np.ascontiguousarray(leaf).data)
        return state.hexdigest()

    def results(self) -> list[np.ndarray]:
        rows = [part for part in (self.choices, self.values) if part is not None]
        return [*map(np.asarray, self.stage), *(part[self._total - self.done :] for part in rows)]

    def restore(self, results: list[np.ndarray]) -> None:
        count = len(Stage._fields)
        self.stage, self.done = Stage(*results[:count]), len(results[count])
        for whole, rows in zip((self.choices, self.values), results[count:], strict=False):
            whole[self._total - self.done :] = rows  # type: ignore[index]
