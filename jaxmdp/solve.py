"""`solve` and `evaluate`: checking the arguments, and choosing the traced or the concrete path."""

import dataclasses
import functools
import time
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace, pytree
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.backend.rounding import distance, platform_errors
from jaxmdp.backend.tangents import frozen
from jaxmdp.criteria.average.bias import BiasSolution
from jaxmdp.criteria.base import Criterion, failed
from jaxmdp.criteria.continuous import in_jumps, policy_in_jumps
from jaxmdp.criteria.discounted.soft import SoftSolution
from jaxmdp.criteria.policies import as_policy
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.derivatives.rule import IMPLICIT, with_derivatives
from jaxmdp.driver.budget import Options
from jaxmdp.driver.checkpoint import journaled
from jaxmdp.driver.runner import Driver
from jaxmdp.driver.watch import interruptible, reason
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.models import validation
from jaxmdp.models.base import Model, naming
from jaxmdp.models.display import with_names
from jaxmdp.models.mixed import Randomized
from jaxmdp.solvers.base import Solver

_S = TypeVar("_S", bound=Solution)


def solve(
    mdp: Model,
    criterion: Criterion,
    solver: Solver | None = None,
    *,
    tol: Array | None = None,
    rtol: Array | None = None,
    max_iterations: Array | None = None,
    initial: Array | None = None,
    eliminate: bool = True,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    history: bool = False,
    engine: str | None = None,
) -> Solution:
    """Find the optimal value and a policy, with bounds that hold however the run ends.

    It works under `jit`, `vmap` and `grad`, where failure is reported by `status` and makes the
    derivatives NaN. `progress`, `time_limit`, `checkpoint` and `history` need a concrete call.

    Args:
        mdp: the model.
        criterion: what to optimise, such as `Discounted(0.9)` or `Average()`.
        solver: the method, such as `PolicyIteration()`. By default it is chosen from the model's
            structure and the progress seen.
        tol: stop when the bounds' width and the policy's loss are within `tol + rtol * abs(value)`
            in every state. With neither tolerance, it is 1e-6 or the floor of the precision where
            that is wider. With one, the other is 0.
        rtol: the relative tolerance in that test.
        max_iterations: the most certified Bellman backups; by default a million.
        initial: `[S]`, the first vector, such as the value of a similar problem.
        eliminate: whether to prove actions suboptimal and leave them out.
        progress: whether to show a bar. By default one appears on a terminal after two seconds.
        time_limit: seconds after which to stop with the bounds so far.
        checkpoint: a path, or a `Checkpoint` with an interval, at which to save the run and from
            which to resume it.
        history: whether to record the bounds and the number of active pairs at each iteration.
        engine: "host" or "xla". By default a concrete solve of a table starts on the host, which
            compiles nothing, and moves to XLA once its work says that compiling will pay.

    Returns:
        A `Solution` with the value, its bounds, a policy, and the reason that the run ended.

    Raises:
        ModelError: if the criterion or `initial` is invalid, or does not suit the model.
        TypeError: if `mdp`, `criterion` or `solver` is not an instance of its kind.
        ValueError: if an option is out of range, or needs a concrete call and is in a traced one.

    Warns:
        ConvergenceWarning: if a concrete call ends short of the tolerance.

    Examples:
        >>> solution = jm.solve(jm.problems.forest(), jm.Discounted(0.9))
        >>> solution.value.round(2).tolist(), solution.policy.tolist()
        ([26.24, 29.48, 33.48], [0, 0, 0])
        >>> bool((solution.upper - solution.lower <= 1e-6).all())
        True
    """
    options = checked_options(
        solver,
        tol=tol,
        rtol=rtol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        initial=initial,
        eliminate=eliminate,
        progress=progress,
        checkpoint=checkpoint,
        history=history,
        engine=engine,
    )
    return warn_unless_converged(with_names(solve_quietly(mdp, criterion, options), mdp))


def solve_quietly(mdp: Model, criterion: Criterion, options: Options) -> Solution:
    """`solve`, with the options gathered and `initial` in the caller's sign. It does not warn."""
    check_problem(mdp, criterion)
    with naming(mdp.place):
        mdp, criterion = in_jumps(mdp, criterion)
        return _differentiable(mdp, criterion, _solve_frozen(mdp, criterion, options))


def _differentiable(mdp: Model, criterion: Criterion, solution: Solution) -> Solution:
    if not has_tracer(mdp, criterion):
        return solution
    return with_derivatives(mdp.for_solving(), in_current_precision(criterion), solution)


def _for_solving(mdp: Model, criterion: Criterion) -> Model:
    """The model in the current precision.

    A penalty that overflows float32 bars its pair. That is harmless only where values are sums
    of rewards: a gain or a probability can be optimal through any finite penalty.
    """
    if not platforms.in_x64_mode() and not criterion.sums_rewards:
        if not mdp.fits_float32 and has_tracer(mdp):
            raise ModelError(
                "the model holds a reward that does not fit in float32, to which JAX has rounded "
                "it; turn on JAX's x64 mode, or close over the model in place of passing it"
            )
        for leaf in () if mdp.table is not None and mdp.fits_float32 else jax.tree.leaves(mdp):
            if getattr(leaf, "dtype", None) != np.float64 or has_tracer(leaf):
                continue
            sizes = np.abs(np.asarray(leaf))
            if (largest := sizes.max(where=sizes < np.inf, initial=0)) > np.finfo(np.float32).max:
                raise ModelError(
                    f"the model holds a number of size {largest:.3g}, which does not fit in "
                    "float32; turn on JAX's x64 mode, or mark a forbidden pair as inadmissible"
                )
    return mdp.for_solving()


def _solve_frozen(mdp: Model, criterion: Criterion, options: Options) -> Solution:
    """Solve with no tangent in sight, so that no loop is differentiated."""
    numbers = (options.tol, options.rtol, options.max_iterations, options.initial)
    traced = is_traced(mdp, criterion, options.solver, numbers)
    if traced:
        options.require_concrete()
    with precision_scope(mdp, criterion, options.solver, numbers):
        problem = _for_solving(mdp, criterion), in_current_precision(criterion), vars(options)
        if traced:
            return platforms.for_platform(functools.partial(_drive, True), *frozen(problem))
        with platforms.beside(mdp):
            return in_plain_types(_drive(False, *problem))


def _drive(traced: bool, model: Model, criterion: Criterion, settings: dict[str, Any]) -> Solution:
    platform_errors(model.dtype)
    options = Options(**settings)
    if options.initial is not None:
        initial = model.sign * as_array(checked_initial(model, options.initial), model.dtype)
        options = dataclasses.replace(options, initial=initial)
    with journaled(model, criterion, options) as options:
        driver = Driver(options, traced, IMPLICIT)
        solution = criterion.solve(model, driver)._with_remarks(driver.selection, driver.engine)
    return solution if model.sign > 0 else solution._negated()


def evaluate(
    mdp: Model,
    criterion: Criterion,
    policy: Array | Randomized | Solution,
    solver: Solver | None = None,
    *,
    tol: Array | None = None,
    rtol: Array | None = None,
    max_iterations: Array | None = None,
    initial: Array | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    engine: str | None = None,
) -> Solution:
    """The value of a given policy, with bounds.

    Ctrl-C returns the bounds so far. Errors and warnings are otherwise as for `solve`.

    Args:
        mdp: the model.
        criterion: how rewards are counted.
        policy: actions `[S]`, probabilities shaped like the pair rewards, a `Randomized`, or a
            `Solution`. Over a finite horizon it may have a leading axis of steps.
        solver: the method, as for `solve`.
        tol: the absolute tolerance, as for `solve`.
        rtol: the relative tolerance, as for `solve`.
        max_iterations: the most iterations, as for `solve`.
        initial: `[S]`, the first vector.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: a path or a `Checkpoint`, as for `solve`.
        engine: "host" or "xla", as for `solve`.

    Returns:
        A `Solution` whose `lower` and `upper` enclose the policy's value. Its `policy_loss` and
        `active` speak of the optimum. They come from one Bellman backup of that value, so they
        hold but may be loose.

    Raises:
        ModelError: if the policy has the wrong shape or takes an inadmissible action.

    Examples:
        >>> always_cut = [1, 1, 1]
        >>> own = jm.evaluate(jm.problems.forest(), jm.Discounted(0.9), always_cut)
        >>> np.allclose(own.value, [0, 1, 2], atol=1e-5)
        True
    """
    check_problem(mdp, criterion)
    options = checked_options(
        solver,
        tol=tol,
        rtol=rtol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        initial=initial,
        progress=progress,
        checkpoint=checkpoint,
        engine=engine,
    )
    policy = as_policy(mdp, policy, criterion.policy_steps)
    numbers = (mdp, criterion, policy, solver, tol, rtol, max_iterations, initial)
    with precision_scope(numbers), naming(mdp.place):
        stepped, criterion, drawn = policy_in_jumps(mdp, criterion, policy)
        model = _for_solving(stepped, criterion)
        restricted, followed, known = criterion.following(model, drawn)
        with interruptible(options) as options:
            own = _solve_frozen(restricted, followed, options)
            best = _against_optimum(model, criterion, own, options)
        own = dataclasses.replace(own, status=reason(options, own.status))
    if has_tracer(known):
        own, best = failed(own, ~known), failed(best, ~known)
    solution = dataclasses.replace(
        _differentiable(restricted, followed, own),
        policy_loss=best.policy_loss,
        _active=best._active,
        _find_active=best._find_active,
        assumption=best.assumption,
    )
    if isinstance(policy, Randomized):
        solution = _with_probabilities(solution, policy)
    return warn_unless_converged(with_names(solution, mdp))


@pytree
class _SoftBiasSolution(SoftSolution, BiasSolution):
    """The evaluation of a randomised policy under `BiasOptimal`."""


def _with_probabilities(solution: Solution, policy: Randomized) -> Solution:
    """The evaluation of a randomised policy stands for it, and not for its likeliest actions."""
    chances = as_array(policy.probabilities, solution.value.dtype)
    xp = namespace(chances)
    logs = xp.where(chances > 0, xp.log(xp.where(chances > 0, chances, 1)), -np.inf)
    kind = _SoftBiasSolution if isinstance(solution, BiasSolution) else SoftSolution
    return kind(**vars(solution), log_probabilities=logs)


def _against_optimum(
    model: Model, criterion: Criterion, own: Solution, options: Options
) -> Solution:
    """Add to a policy's evaluation what Bellman backups of its value prove about the optimum."""
    vector = frozen(own.value if own.bias is None else own.bias)
    xp = namespace(vector)
    first = xp.where(xp.isfinite(vector), vector, 0)
    clock: dict[str, Any] = {
        name: getattr(options, name) for name in ("deadline", "interrupts", "engine")
    }
    options = Options(max_iterations=criterion.bounding_iterations, initial=first, **clock)
    try:
        best = _solve_frozen(model, criterion, options)
    except ModelError:
        # The policy's value may exist where the optimum does not.
        nothing = xp.full((), np.inf, vector.dtype)[()]
        every = np.ones(model.pair_shape, bool)
        return dataclasses.replace(own, policy_loss=nothing, _active=every, _find_active=None)
    high, low = (best.upper, own.lower) if model.sign > 0 else (own.upper, best.lower)
    loss = distance(*frozen((high, low))).max()
    return dataclasses.replace(best, policy_loss=loss)


def checked_options(
    solver: Any = None,
    *,
    tol: Any = None,
    rtol: Any = None,
    max_iterations: Any = None,
    time_limit: float | None = None,
    **others: Any,
) -> Options:
    """Check the arguments of `solve`, and start the clock. The `others` are fields of `Options`."""
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"solver is {solver!r}; give an instance, such as jm.PolicyIteration()")
    limits = {"tol": tol, "rtol": rtol, "max_iterations": max_iterations, "time_limit": time_limit}
    for name, limit in limits.items():
        if limit is None or (has_tracer(limit) and not np.shape(limit)):
            continue
        if np.shape(limit) or np.asarray(limit).dtype.kind not in "fiu" or not limit >= 0:
            raise ValueError(f"{name} is {limit!r}; give one number from 0 upwards")
    if others.get("engine") not in (None, "host", "xla"):
        raise ValueError(f'engine is {others["engine"]!r}; use "host" or "xla", or leave it out')
    for name in ("eliminate", "progress", "history"):
        if name in others and (name != "progress" or others[name] is not None):
            others[name] = _checked_flag(name, others[name])
    deadline = None if time_limit is None else time.monotonic() + time_limit
    return Options(
        solver=solver,
        tol=tol,
        rtol=rtol,
        max_iterations=max_iterations,
        deadline=deadline,
        **others,
    )


def _checked_flag(name: str, flag: Any) -> bool:
    if flag is not None and (
        has_tracer(flag) or np.shape(flag) or np.asarray(flag).dtype.kind not in "biuf"
    ):
        raise ValueError(f"{name} is {flag!r}; give True or False")
    return bool(flag)


def check_problem(mdp: Any, criterion: Any) -> None:
    """Refuse anything but a model and a criterion."""
    if not isinstance(mdp, Model):
        raise TypeError(f"mdp is a {type(mdp).__name__}; build a model, as with jm.from_dense")
    if not isinstance(criterion, Criterion):
        raise TypeError(f"criterion is {criterion!r}; give one such as jm.Discounted(0.9)")


def checked_initial(model: Model, values: Any) -> Array:
    """The caller's first vector."""
    values = validation.per_state(values, "initial", model.n_states)
    if not has_tracer(values):
        validation.refuse(
            np.isnan(values), lambda state: f"state {state}: initial is NaN; give a number"
        )
    return values


def in_plain_types(solution: _S) -> _S:
    """NumPy arrays keep their precision whatever JAX's mode, and belong to the caller."""
    solution = jax.tree.map(np.array, solution)
    return dataclasses.replace(
        solution,
        policy_loss=solution.policy_loss[()],
        status=Status(int(solution.status)),
        iterations=int(solution.iterations),
    )


def warn_unless_converged(solution: _S, why: str | None = None) -> _S:
    """Pass a solution on. The warning points at the caller of the function that calls this."""
    if isinstance(solution.status, Status) and not solution.converged:
        with np.errstate(invalid="ignore"):
            same = solution.upper == solution.lower
            width = np.max(np.where(same, 0, solution.upper - solution.lower))
        warn_unconverged(
            f"{solution.iterations} iterations", why or solution.status.message, width, depth=2
        )
    return solution
