"""Running a gain equation through the phases in which its bounds stand still.

While the greedy policy has classes of different gains, the iterates drift along d and the bounds
do not move. Either another action overtakes in the end, and the run leaps to that point, or the
optimal gain varies. That is proven by a set that no action leaves, on which d is low, beside a
set in which some policy stays with high scores. Both are found by sweeps alone.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, Scalar, namespace, present
from jaxmdp.backend.engine import repeat_while, xnp
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.solution import History, Selected, Solution, Status, join_histories
from jaxmdp.models.base import Block
from jaxmdp.solvers import costs
from jaxmdp.solvers.average.communicating import relative_values


class _Diagnosis(NamedTuple):
    vector: Array
    leapt: Array
    varies: Scalar
    noisy: Scalar


def _gain_varies(equation: Gain, vector: Array, best: Array, margin: Array) -> Scalar:
    """Shrink the states of low d and those of high d to closed sets, and see if both last."""
    dtype, shift = vector.dtype, 0 * vector if equation.shift is None else equation.shift
    low, high = equation.least(best), equation.greatest(best)
    if equation.leaks:
        low, high = xnp.minimum(low, 0), xnp.maximum(high, 0)
    third = (high - low) / 3

    def visit(block: Block, scores: Array, _: Array) -> tuple[Any, None]:
        escapes = (scores > -np.inf) & (block.expected[0] > 0)
        stays = (scores >= block.spread(block.states)) & (block.expected[1] == 0)
        return (block.total(escapes.astype(dtype)) == 0, block.total(stays.astype(dtype)) > 0), None

    def both(poor: Array, rich: Array) -> Array:
        if equation.leaks:
            # A process that has stopped is closed too, with a gain of zero.
            poor, rich = poor | (low + third >= 0), rich | (high - third <= 0)
        found = equation.greatest(poor.astype(dtype)) * equation.greatest(rich.astype(dtype))
        return xnp.any((found > 0) & (third > margin))

    def shrink(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        poor, rich, _, count = loop
        outside = ((~poor).astype(dtype), (~rich).astype(dtype))
        trapped, kept = equation.scan(visit, vector, *outside, states=high - third + shift)[0]
        changed = ((poor & ~trapped) | (rich & ~kept)).any()
        return poor & trapped, rich & kept, changed, count + 1

    def unfinished(loop: tuple[Array, ...]) -> Array:
        return loop[2] & both(*loop[:2]) & (loop[3] < 4 * equation.idle_limit)

    start = (best <= low + third, best >= high - third, xnp.array(True), xnp.int32(0))
    poor, rich, changed, _ = repeat_while(unfinished, shrink, start)
    return ~changed & both(poor, rich)


@on_either_engine
def _diagnose(equation: Gain, vector: Array, boldness: Array) -> _Diagnosis:
    """Why the bounds stand still at this vector, and where to go on from."""
    top, choice = equation.scan(lambda block, scores, _: (block.best(scores), None), vector)[0]
    best = top if equation.shift is None else top - equation.shift
    relative, fixed = equation.error(vector)
    noise = relative * equation.greatest(xnp.abs(top)) + fixed
    drift = equation.normalise(best)
    span = 2 * equation.greatest(xnp.abs(drift))

    def visit(block: Block, scores: Array, durations: Array) -> tuple[Any, None]:
        own, top = map(block.spread, block.states)
        rise, gap = (block.expected[0] - own) / durations, top - scores
        catches_up = (scores > -np.inf) & (gap > costs.NOISY_MULTIPLE * xnp.max(noise)) & (rise > 0)
        speed = block.best(xnp.where(catches_up, rise / gap, 0))[0]
        return (speed, block.best(xnp.where(gap <= 0, xnp.abs(rise), 0))[0]), None

    speed, bend = equation.scan(visit, vector, drift, states=(drift, top))[0]
    # Go past the first overtaking, but only as far as the greedy scores stay near d.
    distance = xnp.minimum(boldness / equation.greatest(speed), span / equation.greatest(bend) / 2)
    leap = (
        (distance < np.inf)
        & (distance > 16 * equation.step)
        & (span > costs.NOISY_MULTIPLE * noise)
    )
    following = vector + xnp.where(leap, distance, equation.step) * drift
    varies = _gain_varies(equation, vector, best, noise)
    return _Diagnosis(following, leap.any(), varies, (span <= costs.NOISY_MULTIPLE * noise).all())


class _Round(NamedTuple):
    solution: Solution
    vector: Array
    patience: Array
    boldness: Array
    idle: Array
    """Sweeps since the round in which a bound last improved."""
    again: Array


def _merged(old: Solution, new: Solution) -> Solution:
    xp, sound = namespace(old, new), new.status != int(Status.INVALID)
    lower, upper = xp.maximum(old.lower, new.lower), xp.minimum(old.upper, new.upper)
    return dataclasses.replace(
        new,
        value=xp.where(sound, xp.clip(new.value, lower, upper), np.nan),
        lower=lower,
        upper=upper,
        iterations=old.iterations + new.iterations,
        history=join_histories(old.history, new.history),
    )


def settle(equation: Gain, run: Any, **changes: Any) -> Solution:
    """Call `run.iterate`, and again from a better vector whenever it stalls for no good reason."""
    model, limit = equation.model, changes.pop("max_iterations", run.options.iteration_limit)
    initial = changes.pop("initial", run.options.initial)
    initial = np.zeros(model.n_states, model.dtype) if initial is None else initial
    # Information may have to cross every state before a bound moves.
    most_idle = min(300 + 30 * model.n_states, 1_000_000)
    resumes = getattr(changes.get("solver", run.options.solver), "resumes", True)
    patience = equation.idle_limit if resumes else np.int32(most_idle)
    bare = equation.bare()

    def attempt(vector: Array, patience: Scalar, left: Array) -> Solution:
        patient = dataclasses.replace(equation, idle_limit=patience)
        return run.iterate(patient, initial=vector, max_iterations=left, **changes)

    def advance(last: _Round) -> _Round:
        old = last.solution
        left, xp = limit - old.iterations, jnp if run.traced else np
        # Bounds that only creep are looked into as well.
        length = (
            xp.minimum(left, costs.ROUND_LENGTH * xp.minimum(last.patience, 2**24))
            if resumes
            else left
        )
        new = attempt(last.vector, last.patience, length)
        crept = (new.status == int(Status.MAX_ITERATIONS)) & (length < left)
        if run.traced or crept:
            new = dataclasses.replace(new, status=xp.where(crept, int(Status.STALLED), new.status))
        solution, stalled = _merged(old, new), new.status == int(Status.STALLED)
        if not run.traced and not stalled:
            return last._replace(solution=solution, again=np.asarray(False))
        patient = dataclasses.replace(bare, idle_limit=last.patience)
        found = _diagnose(patient, present(new.bias), last.boldness)
        found = found if run.traced else jax.device_get(found)
        improved = ((new.lower > old.lower) | (new.upper < old.upper)).any()
        idle = xp.where(improved, 0, last.idle + new.iterations)
        status = xp.where(solution.iterations < limit, new.status, int(Status.MAX_ITERATIONS))
        status = xp.where(found.noisy, int(Status.PRECISION), status)
        status = xp.where(found.varies, int(Status.GAIN_VARIES), status)
        status = xp.where(stalled, status, new.status)
        return _Round(
            dataclasses.replace(solution, status=status),
            found.vector,
            xp.where(found.leapt & improved, 1, 2).astype(np.int32) * last.patience,
            xp.where(improved, 2, xp.minimum(4 * last.boldness, 1e4)).astype(model.dtype),
            idle.astype(np.int32),
            (status == int(Status.STALLED)) & (idle < most_idle) & resumes,
        )

    nothing = np.full(model.n_states, np.inf, model.dtype)
    known: dict[str, Any] = {"lower": -nothing, "upper": nothing, "iterations": np.int32(0)}
    rest: Any = (initial, patience, np.asarray(2, model.dtype), np.int32(0), np.True_)
    if run.traced:
        shapes = jax.eval_shape(lambda: attempt(initial, patience, limit))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        first = _Round(dataclasses.replace(blank, **known), *rest)
        return lax.while_loop(lambda last: last.again, advance, first).solution
    unknown: list[Any] = [None] * 7
    blank = Solution(*unknown)
    last = _Round(dataclasses.replace(blank, **known), *rest)
    for stalls in itertools.count():
        if not last.again:
            break
        if stalls == costs.LEAPS:
            last = _rescued(equation, last, limit, run)
        last = advance(last)
    return last.solution


def _rescued(equation: Gain, last: _Round, limit: Array, run: Any) -> _Round:
    """Go on from policy iteration on the host. Its steps count, and one is left to certify."""
    old = last.solution
    found, steps = relative_values(
        equation, present(old.bias), limit - old.iterations - 1, run.options
    )
    if found is None:
        return last
    reason = "greedy policies keep splitting into several recurrent classes"
    run.selection.append(Selected(int(old.iterations), "policy iteration on the host", reason))
    history = old.history and History(*(np.pad(part, (0, steps), "edge") for part in old.history))
    solution = dataclasses.replace(old, iterations=old.iterations + steps, history=history)
    return last._replace(solution=solution, vector=found)
