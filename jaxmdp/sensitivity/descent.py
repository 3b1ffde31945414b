"""Choosing a design by following the objective's gradient, within box limits."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.sensitivity.design import (
    Design,
    Objective,
    Problem,
    Trial,
    conclude,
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
) -> Design:
    """Minimise with an optax optimiser, such as `optax.adam(0.1)` or `optax.lbfgs()`.

    Each step is projected into the limits, and each solve starts from the last. The run ends when
    several steps in a row are below `resolution`, as a share of the distance between the limits,
    and returns the best design visited. `problem`, `design_cost` and `start` must be traceable;
    they are called in float64. The other arguments are those of `search_design`.
    """
    import optax  # It takes longer to import than this whole package.

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}; give one such as optax.adam(0.1)")
    optimizer = optax.with_extra_args_support(optimizer)
    options = checked_options(solver, tol=tol, progress=False)
    objective = Objective(problem, design_cost, start)
    low, high, design = read_box(limits, initial)

    def cost(design: Array, vector: Array) -> tuple[Array, Any]:
        # A line search may look beyond the limits. Unlike clip, this has slope 1 on them.
        case = objective.case(jnp.where(design < low, low, jnp.where(design > high, high, design)))
        solution = solve_quietly(
            case.mdp, case.criterion, dataclasses.replace(options, initial=vector)
        )
        ends = (solution.upper, solution.lower)[:: case.mdp.sign]
        sizes = jnp.add(*(jnp.abs(jnp.where(case.start > 0, end, 0)).max() for end in ends))
        slack = 2.0**-51 * (case.mdp.n_states + 4) * (sizes.astype(float) + jnp.abs(case.cost))
        bounds = (case.objective(ends[0]) - slack, case.objective(ends[1]) + slack)
        return case.objective(solution.value), (*bounds, solution.iterations, warm_start(solution))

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

    trials: list[Trial] = []
    calm, unfinished = 0, "the limit was reached; raise max_designs or change the step size"
    with jax.enable_x64(True):
        first = objective.case(design[()]).mdp
        state, vector = optimizer.init(jnp.asarray(design)), np.zeros(first.n_states, first.dtype)
        while calm < _CALM_STEPS and len(trials) < max(max_designs, 1):
            moved, state, vector, report, sound = advance(design, state, vector)
            lower, upper = np.fmax(report[0], -np.inf), np.fmin(report[1], np.inf)
            trials.append(Trial(design[()], float(lower), float(upper), int(report[2])))
            if not (sound and np.isfinite(moved).all()):
                unfinished = f"the solve or its derivative failed at the design {design}"
                break
            short = (np.abs(np.asarray(moved) - design) <= resolution * (high - low)).all()
            calm = calm + 1 if short else 0
            design = np.asarray(moved)
        best = min(trials, key=lambda trial: trial.upper).design
        case = objective.case(best)
        options = dataclasses.replace(options, initial=np.asarray(vector))
        solution = solve_quietly(case.mdp, case.criterion, options)
    trials.append(Trial(best, *case.bounds(solution), int(solution.iterations)))
    return conclude(case, trials[-1], solution, trials, None if calm == _CALM_STEPS else unfinished)
