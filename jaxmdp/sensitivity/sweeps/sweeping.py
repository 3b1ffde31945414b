"""`sweep`: solving a problem for many values of its parameters."""

import contextlib
import inspect
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, is_traced
from jaxmdp.backend.host.bars import counting_bar
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.continuous import in_jumps
from jaxmdp.criteria.solution import Status
from jaxmdp.driver.budget import Options
from jaxmdp.driver.fingerprint import signature
from jaxmdp.errors import ConvergenceWarning, ModelError
from jaxmdp.models.base import Model
from jaxmdp.sensitivity.sweeps import resuming
from jaxmdp.sensitivity.sweeps.batching import Problem
from jaxmdp.sensitivity.sweeps.ledger import BLANKS, Ledger, answer_of
from jaxmdp.sensitivity.sweeps.members import Members
from jaxmdp.sensitivity.sweeps.results import SweepResult
from jaxmdp.sensitivity.sweeps.scheduling import OutOfTime, Scheduler
from jaxmdp.solve import checked_options, solve_quietly
from jaxmdp.solvers.base import Solver


def sweep(
    problem: Problem,
    parameters: Any,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    states: Any = None,
    memory: float = 2**30,
    devices: Sequence[Any] | None = None,
    batch: bool | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> SweepResult:
    """Solve `problem(**values)` for every member of a grid or list of parameter values.

    Each member has its own bounds and status. One that fails harms no other, and the call warns
    once. If every member raises an exception, so does the call.

    Args:
        problem: a pure function from named parameters to `(mdp, criterion)`. It is called with
            JAX's x64 mode on. If JAX can trace it, members are solved in blocks that share
            whatever does not depend on the parameters; otherwise one by one.
        parameters: a dict from names to values, for the grid of all combinations; or a list of
            dicts, or a DataFrame, with one entry for each member.
        solver: the method, as for `solve`.
        tol: as for `solve`, for each member.
        rtol: likewise.
        max_iterations: likewise.
        states: the states whose answers are kept, as numbers or a bool `[S]`; by default all.
        memory: the bytes of working memory that blocks may take on each device.
        devices: where to solve; by default on all of this process's devices.
        batch: True insists on blocks, and raises if tracing fails. False solves one by one.
        progress: as for `solve`.
        time_limit: seconds after which to start no further member.
        checkpoint: a path or `Checkpoint`. The same call again solves only the members left.

    Returns:
        A `SweepResult`, which has the fields of a `Solution` with the parameter axes in front.

    Raises:
        TypeError: if `parameters` is in none of those forms, or `problem` cannot take them.
        ValueError: if the call is traced, or an option is invalid.

    Examples:
        >>> mdp = jm.problems.forest().to_table()
        >>> result = jm.sweep(lambda b: (mdp, jm.Discounted(b)), {"b": [0.1, 0.9]})
        >>> result.policy.tolist()
        [[0, 1, 0], [0, 0, 0]]
        >>> result.at(b=0.9).value.round(2).tolist()
        [26.24, 29.48, 33.48]
    """
    if is_traced(parameters):
        raise ValueError("sweep needs a concrete call; under a transformation use vmap of solve")
    members, states = Members.of(parameters), _checked_states(states)
    _check_signature(problem, members)
    options = checked_options(
        solver,
        tol=tol,
        rtol=rtol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        progress=False,
    )
    if not (isinstance(memory, numbers.Real) and 0 < memory < np.inf):
        raise ValueError(f"memory is {memory!r}; give a positive number of bytes")
    if batch not in (None, True, False):
        raise ValueError(f"batch is {batch!r}; use True, False or None")
    devices = jax.local_devices() if devices is None else list(np.ravel(devices))
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices is {devices!r}; give some of jax.local_devices()")

    ledger, file = Ledger(members.size), None

    def answer(model: Model, criterion: Criterion, options: Options) -> dict[str, Array]:
        solution = solve_quietly(model, criterion, options)
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        fields = answer_of(solution, states)
        if checkpoint is not None:
            model, criterion = in_jumps(model, criterion)
            fields["signature"] = signature(model.for_solving(), criterion)
        return fields

    def tick() -> None:
        bar.update(np.count_nonzero(ledger.done) - bar.n)
        if file is not None and file.due:
            resuming.save(file, ledger)

    scheduler = Scheduler(problem, members, options, answer, devices, memory, batch, ledger, tick)
    with jax.enable_x64(True):
        if checkpoint is not None:
            file = resuming.resume(checkpoint, scheduler, states)
        try:
            with _bar(ledger, progress) as bar, contextlib.suppress(OutOfTime):
                scheduler.run()
        finally:
            if file is not None:
                resuming.save(file, ledger)
    if scheduler.first_error is not None and len(ledger.errors) == members.size:
        raise scheduler.first_error
    result = _result(members, ledger, states)
    _warn_unless_converged(result, members, ledger)
    return result


def _checked_states(states: Any) -> np.ndarray | None:
    if states is None:
        return None
    listed = np.atleast_1d(states)
    listed = np.flatnonzero(listed) if listed.dtype == bool else listed
    if listed.ndim != 1 or not listed.size or listed.dtype.kind not in "iu" or listed.min() < 0:
        raise ModelError(f"states is {states!r}; give one or more state numbers, or a bool mask")
    return listed


def _check_signature(problem: Problem, members: Members) -> None:
    if not callable(problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}; give a function from the parameters to a "
            "model and a criterion"
        )
    try:
        inspect.signature(problem).bind(**members.values)
    except TypeError as error:
        raise TypeError(f"the problem cannot take {list(members.values)}: {error}") from None


def _bar(ledger: Ledger, show: bool | None) -> Any:
    done = np.count_nonzero(ledger.done)
    return counting_bar(show, desc="sweeping", total=ledger.size, initial=done, unit=" members")


def _result(members: Members, ledger: Ledger, states: np.ndarray | None) -> SweepResult:
    ledger.fields["status"][~ledger.done] = Status.TIME_LIMIT
    ledger.fields.pop("signature", None)
    width = 0 if states is None else len(states)
    names = ("value", "lower", "upper", "policy")
    rows = {name: np.full((members.size, width), BLANKS[name]) for name in names} | ledger.fields
    fields = {k: v.reshape(members.shape + v.shape[1:]) for k, v in rows.items()}
    errors = {
        tuple(map(int, np.unravel_index(member, members.shape))): message
        for member, message in sorted(ledger.errors.items())
    }
    states = np.arange(fields["value"].shape[-1]) if states is None else states
    return SweepResult(members, states, errors, **fields)


def _warn_unless_converged(result: SweepResult, members: Members, ledger: Ledger) -> None:
    if (short := np.flatnonzero(~result.converged)).size:
        first = int(short[0])
        reason = ledger.errors.get(first) or Status(result.status.flat[first]).message
        warnings.warn(
            f"{len(short)} of {members.size} members did not converge; see the result's status "
            f"and errors. The first, with {members.describe(first)}: {reason}",
            ConvergenceWarning,
            stacklevel=3,
        )
