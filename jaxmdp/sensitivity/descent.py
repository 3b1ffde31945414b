"""Choosing a design by following the objective's gradient, within box limits."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.tangents import frozen
from jaxmdp.driver.watch import Watch
from jaxmdp.sensitivity.design import (
    Design,
    Objective,
    Problem,
    Trial,
    Trials,
    read_box,
    warm_start,
)
from jaxmdp.solve import checked_options, solve_quietly

_CALM_STEPS = 5
"""An optimiser with momentum also takes a short step whenever it turns round."""


def descend_design(
    problem: Problem,
    limits: tuple[Any, Any],
    optimizer: Any,
    *,
    design_cost: Callable[[Array], Array] | None = None,
    start: Any = None,
    initial: Any = None,
    resolution: float = 1e-5,
    max_designs: int = 1000,
    solver: Any = None,
    tol: float | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> Design:
    """Minimise a design's cost plus its optimal operating cost, by following the gradient.

    The objective is that of `search_design`, and the method is local too. Each step is projected
    into the limits, and each solve starts from the last. `problem`, `design_cost` and `start` must
    be traceable; they are called in float64.

    Args:
        problem: a function from a design to `(mdp, criterion)`.
        limits: the lowest and the highest design, each a number or an array.
        optimizer: an optax optimiser, such as `optax.adam(0.1)` or `optax.lbfgs()`.
        design_cost: a function from a design to a number; by default 0.
        start: the first state or its distribution, as for `search_design`.
        initial: the first design; by default the middle of the limits.
        resolution: stop when several steps in a row are below this share of the distance between
            the limits.
        max_designs: the most steps.
        solver: the method, as for `solve`.
        tol: the absolute tolerance, as for `solve`.
        progress: as for `solve`.
        time_limit: seconds. The limit and Ctrl-C take effect between two steps.
        checkpoint: a path or a `Checkpoint`, as for `solve`.

    Returns:
        The best `Design` visited. It warns unless it has converged.

    Raises:
        TypeError: if `optimizer` is not optax's, or `problem` does not return `(mdp, criterion)`.
        ValueError: if the limits, `initial`, `resolution` or `max_designs` are out of range.

    Examples:
        Spending x squared makes each step cost 1 - x.

        >>> import optax
        >>> def problem(x):
        ...     return jm.from_dense([[[1.0]]], jnp.array([1 - x]), sense="min"), jm.Discounted(0.5)
        >>> descent = optax.sgd(0.4)
        >>> best = jm.sensitivity.descend_design(problem, (0, 3), descent, design_cost=jnp.square)
        >>> round(float(best.design), 2), round(best.cost, 2)
        (1.0, 1.0)
    """
    import optax  # It takes longer to import than this whole package.

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}; give one such as optax.adam(0.1)")
    if not (resolution >= 0 and max_designs >= 0):
        raise ValueError(
            f"resolution is {resolution!r} and max_designs {max_designs!r}; give numbers from 0 "
            "upwards"
        )
    optimizer = optax.with_extra_args_support(optimizer)
    budget = checked_options(
        solver, tol=tol, progress=progress, time_limit=time_limit, checkpoint=checkpoint
    )
    options = checked_options(solver, tol=tol)
    objective = Objective(problem, design_cost, start)
    low, high, design = read_box(limits, initial)

    def cost(design: Array, vector: Array) -> tuple[Array, Any]:
        # A line search may look beyond the limits. Unlike clip, this has slope 1 on them.
        case = objective.case(jnp.where(design < low, low, jnp.where(design > high, high, design)))
        solution = solve_quietly(
            case.mdp, case.criterion, dataclasses.replace(options, initial=vector)
        )
        report = (*case.bounds(frozen(solution)), solution.iterations, warm_start(solution))
        return case.objective(solution.value), report

    @jax.jit
    def advance(design: Array, state: Any, vector: Array) -> Any:
        (value, (*report, vector)), slope = jax.value_and_grad(cost, has_aux=True)(design, vector)
        sound = jnp.isfinite(slope).all()
        blocked = ((design <= low) & (slope > 0)) | ((design >= high) & (slope < 0))
        slope = jnp.where(blocked, 0, slope)
        updates, state = optimizer.update(
            slope, state, design, value=value, grad=slope, value_fn=lambda x: cost(x, vector)[0]
        )
        return jnp.clip(design + updates, low, high), state, vector, report, sound

    calm, unfinished = 0, "the limit was reached; raise max_designs or change the step size"
    with jax.enable_x64(True), Watch(budget) as watch:
        first, trials = objective.case(design[()]).mdp, Trials(watch)
        state, vector = optimizer.init(jnp.asarray(design)), np.zeros(first.n_states, first.dtype)
        leaves, structure = jax.tree.flatten(state)
        best, least = Trial(design[()], -np.inf, np.inf, 0), np.inf
        if saved := trials.resume("descend_design", objective, design, (low, high)):
            design, vector = saved.shaped("design", design.shape), saved["vector"]
            best, least = best._replace(design=saved["best"][()]), float(saved["least"])
            kept: list[Any] = [saved.get(f"optimizer/{at}") for at in range(int(saved["leaves"]))]
            # The state of another optimiser is left aside.
            if list(map(np.shape, kept)) == list(map(np.shape, leaves)):
                state, calm = jax.tree.unflatten(structure, kept), int(saved["calm"])
        while calm < _CALM_STEPS and len(trials) < max(max_designs, 1):
            moved, state, vector, (lower, upper, sweeps), sound = advance(design, state, vector)
            trials.append(Trial(design[()], float(lower), float(upper), int(sweeps)))
            if upper < least:
                best, least = trials[-1], float(upper)
            if not (sound and np.isfinite(moved).all()):
                unfinished = f"the solve or its derivative failed at the design {design}"
                break
            step, aim = np.abs(np.asarray(moved) - design), resolution * (high - low)
            calm, design = calm + 1 if (step <= aim).all() else 0, np.asarray(moved)
            now = {f"optimizer/{at}": leaf for at, leaf in enumerate(jax.tree.leaves(state))}
            now |= {"leaves": len(now), "design": design, "vector": vector, "calm": calm}
            excess = float(step.max() / max(aim.max(), 1e-300))
            trials.note(excess, now | {"best": best.design, "least": least})
            if watch.stop:
                break
        case = objective.case(best.design)
        last = dataclasses.replace(watch.inner, initial=np.asarray(vector))
        solution = solve_quietly(case.mdp, case.criterion, last)
    lower, upper = map(float, case.bounds(solution))
    if not solution.converged:
        lower, upper = max(lower, best.lower), min(upper, best.upper)
    trials.append(Trial(best.design, lower, upper, int(solution.iterations)))
    return trials.conclude(case, trials[-1], solution, None if calm == _CALM_STEPS else unfinished)
