"""The one loop: propose, back up, certify, eliminate. It is written for both engines."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, as_array, maxima, namespace, present
from jaxmdp.backend.engine import cond, while_loop, xnp
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import distance
from jaxmdp.criteria.base import Certificate, Equation, Evidence, proven_size
from jaxmdp.criteria.hosting import on_either_engine, own_copy
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.budget import Options
from jaxmdp.driver.status import Goal, decide, meets
from jaxmdp.models.policies import admissible_slots, best_rewards
from jaxmdp.solvers.base import Solver, Sweep

_FLOOR_MULTIPLE = 2
"""Within this multiple of the rounding floor, a residual is no larger than its own error."""
_RUNNING = int(Status.RUNNING)


class Run(NamedTuple):
    """The state between two iterations."""

    sweep: Sweep
    supplied: Array
    """Whether `sweep.updated` is to be examined next as it is, without asking the solver."""
    lower: Array
    upper: Array
    """The best bounds so far."""
    policy_lower: Array
    """A lower bound on the value of `sweep.choice`."""
    active: Array | None
    solver_state: Any
    status: Array
    idle: Array
    """Iterations without headway."""
    record: Array
    """The least total residual since a bound last improved."""
    rewards: Array
    """Each state's best reward."""
    memory: Any = None
    """What the equation keeps between sweeps."""


def start(equation: Equation, solver: Solver, initial: Array, eliminate: bool) -> Run:
    """The state before the first backup, in which nothing is known."""
    model, infinite = equation.model, xnp.full_like(initial, np.inf)
    initial, (rewards, choice) = xnp.where(_usable(initial), initial, 0), best_rewards(model)
    return Run(
        sweep=Sweep(initial, initial, choice, xnp.int32(0), xnp.ones((), model.dtype)),
        supplied=xnp.array(True),
        lower=-infinite,
        upper=infinite,
        policy_lower=-infinite,
        active=model.admissible() if eliminate and model.holds_pairs else None,
        solver_state=solver.init(equation.at(initial), initial),
        status=xnp.where(equation.valid(), xnp.int32(_RUNNING), xnp.int32(Status.INVALID)),
        idle=xnp.int32(0),
        record=xnp.array(np.inf, initial.dtype),
        rewards=rewards,
        memory=equation.first_memory(),
    )


def ignorant(run: Run) -> Run:
    """A first state that keeps nothing of what `start` found out about the model."""
    active = None if run.active is None else np.ones(run.active.shape, bool)
    return run._replace(active=active, status=np.asarray(_RUNNING, np.int32))


def largest(vector: Array) -> float:
    """The size below which a proposal's entries leave a sweep room before it overflows."""
    return float(np.finfo(vector.dtype).max) * 2.0**-8


def _usable(vector: Array) -> Array:
    return xnp.abs(vector) < largest(vector)


def advance(
    equation: Equation,
    solver: Solver,
    goal: Goal,
    run: Run,
    until: Scalar,
    pause: Scalar | None = None,
) -> Run:
    """Iterate until the run ends or has made `until` sweeps in all.

    From `pause` sweeps on, it also returns as soon as the solver wants advice.
    """

    def propose(run: Run) -> tuple[Array, Any]:
        # Under vmap both branches run, and so do finished members: ask no effort of those.
        idle = run.supplied | (run.status != _RUNNING)
        sweep = run.sweep._replace(shrink=xnp.where(idle, 1, run.sweep.shrink))
        proposal, state = solver.step(equation.at(sweep.value), sweep, run.solver_state)
        if np.shape(proposal) != sweep.value.shape:
            raise ValueError(
                f"{solver.name}.step proposed shape {np.shape(proposal)}; "
                f"expected {sweep.value.shape}"
            )
        proposal = xnp.asarray(proposal).astype(sweep.value.dtype)
        return xnp.where(_usable(proposal), proposal, sweep.updated), state

    def iterate(run: Run) -> Run:
        proposal, state = cond(
            run.supplied, lambda: (run.sweep.updated, run.solver_state), lambda: propose(run)
        )
        vector = equation.normalise(proposal).astype(proposal.dtype)
        certificate, memory = equation.examine_with(vector, run.active, run.memory)
        state = solver.observe(equation, certificate.scores, certificate.updated, state)
        run = run._replace(solver_state=state, memory=memory)
        return _judge(equation, goal, run, vector, certificate)

    def unfinished(run: Run) -> Array:
        limit = xnp.minimum(until, goal.max_iterations)
        if pause is not None:
            wanted = solver.wants_advice(equation, run.solver_state)
            limit = xnp.where(wanted, xnp.minimum(limit, pause), limit)
        return (run.status == _RUNNING) & (run.sweep.iteration < limit)

    run = while_loop(unfinished, iterate, run)
    spent = (run.status == _RUNNING) & (run.sweep.iteration >= goal.max_iterations)
    return run._replace(status=xnp.where(spent, int(Status.MAX_ITERATIONS), run.status))


def _judge(equation: Equation, goal: Goal, run: Run, vector: Array, new: Certificate) -> Run:
    """Merge a certificate into the run, and see whether the run can still get anywhere."""
    # Finiteness is tested entry by entry, because a maximum over a long array may drop a NaN.
    sound = xnp.isfinite(new.updated).all()
    policy_lower = xnp.where(sound & (new.lower < np.inf), new.lower, -np.inf)
    own_upper = xnp.where(sound & (new.upper > -np.inf), new.upper, np.inf)
    lower, upper = xnp.maximum(run.lower, policy_lower), xnp.minimum(run.upper, own_upper)
    width = distance(own_upper if equation.needs_own_bounds else upper, policy_lower)
    found, size = Evidence(lower, upper, width, run.rewards), proven_size(lower, upper)

    floor, asked = xnp.where(new.floor < np.inf, new.floor, 0), goal.asked(size)
    at_floor = own_upper - policy_lower <= _FLOOR_MULTIPLE * floor
    unmet = ~meets(goal, found, at_floor)
    out_of_reach, lenient = unmet & (floor > asked), goal.lenient(size)
    aim = xnp.where(lenient | out_of_reach, xnp.maximum(asked, _FLOOR_MULTIPLE * floor), asked)
    excess = xnp.where(unmet & (width > 0), width / xnp.maximum(aim - floor, aim / 8), 0)
    flags = (unmet & ~at_floor, out_of_reach & ~lenient, (lower > run.lower) | (upper < run.upper))
    excess, *some = maxima(
        xnp.where(excess >= 0, excess, np.inf), *(flag.astype(size.dtype) for flag in flags)
    )
    above_floor, hopeless, improved = (flag > 0 for flag in some)

    # A lucky early bound can stand for long while the iterates make steady progress.
    residual = new.updated - vector
    total = xnp.abs(residual - residual.mean()).sum()
    closer = above_floor & (total < run.record * (1 - 1e-4))
    idle = xnp.where(improved | closer | new.headway, 0, run.idle + 1)
    ended = xnp.select(
        [~sound, ~above_floor & (hopeless | (idle >= 3)), idle >= equation.patience],
        [xnp.int32(Status.INVALID), xnp.int32(Status.PRECISION), xnp.int32(Status.STALLED)],
        run.status,
    )
    shrink = xnp.minimum(1 / excess, 0.5)
    return run._replace(
        sweep=Sweep(vector, new.updated, new.choice, run.sweep.iteration + 1, shrink),
        supplied=xnp.array(False),
        lower=lower,
        upper=upper,
        policy_lower=policy_lower,
        active=new.active,
        status=decide(goal, found, ended, at_floor),
        idle=idle,
        record=xnp.where(improved | closer, total, run.record),
    )


def _summary(run: Run) -> tuple[Array, Array, Array]:
    """The value, the policy's loss, and whether the run is invalid."""
    xp, lower, upper = namespace(run), run.lower, run.upper
    invalid = run.status == int(Status.INVALID)
    with np.errstate(invalid="ignore", over="ignore"):
        middle = xp.where(xp.isfinite(upper - lower), lower / 2 + upper / 2, run.sweep.updated)
        value = xp.where(invalid, np.nan, xp.clip(middle, lower, upper))
        return value, distance(upper, run.policy_lower).max(), invalid


_compiled_summary = jax.jit(_summary, inline=True)


def conclude(equation: Equation, run: Run, solver: str) -> Solution:
    """The solution of a finished run, in the maximised sign. Concrete runs stay in NumPy."""
    model, xp = equation.model, namespace(run)
    bounds = run._replace(active=None, solver_state=None, memory=None)
    value, loss, invalid = (_summary if xp is np else _compiled_summary)(bounds)
    active = run.active
    if active is None and model.holds_pairs:
        active = admissible_slots(model)
    elif active is not None and (xp is not np or invalid):
        active = xp.where(invalid, admissible_slots(model), active)
    solution = Solution(
        value,
        run.lower,
        run.upper,
        model.to_policy(run.sweep.choice),
        loss,
        run.status,
        run.sweep.iteration,
        None if active is None else model.from_pair_data(active, False),
        solver=solver,
        _find_active=None if active is not None or xp is not np else _LateMask(equation, run),
    )
    return equation.finish(solution, run.sweep.value)


class _LateMask:
    """Finds `active` on request, for a model whose pair data is too large to keep."""

    def __init__(self, equation: Equation, run: Run) -> None:
        self.equation, self.vector, self.memory = own_copy(equation), run.sweep.value, run.memory

    def __call__(self) -> Array:
        with precision_scope():
            mask = _survivors(self.equation.bare(), self.vector, self.memory)
        return as_array(self.equation.model.from_pair_data(mask, False))


@on_either_engine
def _survivors(equation: Equation, vector: Array, memory: Any) -> Array:
    admissible = equation.model.admissible()
    found = present(equation.examine_with(vector, admissible, memory)[0].active)
    return xnp.where(equation.valid(), found, admissible)


def count_pairs(model: Any) -> int:
    """The number of admissible pairs of a concrete model."""
    return int(np.sum(_action_counts(model.bare()), dtype=np.int64))


@jax.jit
def _action_counts(model: Any) -> Array:
    return model.sweep(lambda b: (b.total((b.rewards > -np.inf).astype(xnp.int32)), None))[0]


def initial_vector(equation: Equation, options: Options) -> Array:
    """The caller's first vector, or zero."""
    model = equation.model
    if options.initial is None:
        return np.zeros(model.n_states, model.dtype)
    return as_array(options.initial, model.dtype)


@dataclasses.dataclass(frozen=True)
class _Opaque(Solver):
    """A solver that is not a pytree, held as a constant."""

    inner: Solver

    @property
    def name(self) -> str:
        return self.inner.name

    def init(self, equation: Equation, value: Array) -> Any:
        return self.inner.init(equation, value)

    def step(self, equation: Equation, sweep: Sweep, state: Any) -> tuple[Array, Any]:
        return self.inner.step(equation, sweep, state)

    def adviser(self) -> Any:
        return self.inner.adviser()

    def wants_advice(self, equation: Equation, state: Any) -> Array | bool:
        return self.inner.wants_advice(equation, state)

    def __hash__(self) -> int:
        return id(self.inner)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and other.inner is self.inner


jax.tree_util.register_static(_Opaque)


def as_pytree(solver: Solver) -> Solver:
    """The solver in a form that compiled functions accept."""
    return _Opaque(solver) if jax.tree_util.all_leaves([solver]) else solver


@functools.cache
def _apart(function: Callable[..., Any], *kinds: type) -> Callable[..., Any]:
    return functools.wraps(function)(functools.partial(function))


def apart(function: Callable[..., Any], equation: Equation, solver: Solver) -> Callable[..., Any]:
    """The function under an identity of its own for these classes, which a user may have written.

    That keeps their compiled code apart, for the reason that `pytree` gives.
    """
    return _apart(function, type(equation), type(equation.model), type(solver))


def _run_whole(
    equation: Equation, solver: Solver, goal: Goal, initial: Array, eliminate: bool
) -> Run:
    run = start(equation, solver, initial, eliminate)
    return advance(equation, solver, goal, run, goal.max_iterations)


def run_traced(equation: Equation, solver: Solver, options: Options) -> Solution:
    """Solve in one piece, with no callback to the host."""
    goal, initial = Goal.of(options, equation.model.dtype), initial_vector(equation, options)
    whole = jax.jit(apart(_run_whole, equation, solver), static_argnames="eliminate")
    run = whole(equation.bare(), solver, goal, initial, options.eliminate)
    return conclude(equation, run, solver.name)
