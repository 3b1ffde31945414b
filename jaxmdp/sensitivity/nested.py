"""Nested optimality equations (Federgruen and Schweitzer 1978, example 3).

Level m has rewards a and actions K, which may depend on the levels before it:

    g = max over K of P g,        g + x = max of (a + P x) over the actions that attain the first

The second equation has many solutions. The one returned is the optimal bias, so that each level
is a `BiasOptimal` problem, and the levels with a = -x of the level before give its higher terms.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import is_traced, present, pytree
from jaxmdp.criteria.average.bias import BiasOptimal, BiasSolution
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.watch import Watch, reason
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.policies import admissible_pairs
from jaxmdp.solve import check_problem, checked_options, solve_quietly, warn_unless_converged


@pytree
class LevelSolution(BiasSolution):
    """One level: `value` and its bounds are g, and `bias` is x.

    Attributes:
        attains: shaped like the pair rewards: the pairs that attain both equations within `tie`.
    """

    attains: np.ndarray = dataclasses.field(kw_only=True)


Level = Callable[[list[LevelSolution]], Any]


def _posed(mdp: Model, given: Any, allowed: np.ndarray, number: int) -> Model:
    """The model with a level's rewards, in which only the level's actions are admissible."""
    rewards, actions = given if isinstance(given, tuple) and len(given) == 2 else (given, allowed)
    rewards, actions = validation.numbers(rewards, f"level {number}'s rewards"), np.asarray(actions)
    for part in (rewards, actions):
        sizes = zip(part.shape, mdp.pair_shape, strict=False)
        if part.ndim not in (0, len(mdp.pair_shape)) or any(a not in (1, b) for a, b in sizes):
            raise ModelError(
                f"level {number} gave shape {part.shape}; expected {mdp.pair_shape}, like the pair "
                "rewards, or 1 in place of a length"
            )
    if actions.dtype != bool:
        raise ModelError(f"level {number} gave actions of type {actions.dtype}; give a bool mask")
    usable = actions & admissible_pairs(mdp)
    try:
        return mdp.replace(rewards=np.where(usable, rewards, -mdp.sign * np.inf))
    except ModelError as error:
        raise ModelError(f"level {number}, {error}") from None


def _attaining(model: Model, found: Solution, slack: float) -> np.ndarray:
    """The pairs that attain both equations. Those of the solution's policy always count."""
    pairs = model.pairs()
    assert pairs is not None
    values = model.sign * np.asarray(found.bias, float)
    rows, states = pairs.matrix(np.float64), pairs.states
    taken = np.asarray(found.policy)[states] == pairs.actions
    tied = np.ones(len(states), bool)
    # The reported gain is only good to the tolerance. That of the policy follows from its bias.
    own = (pairs.rewards + rows @ values - values[states])[taken]
    slack += 16 * float(np.finfo(model.dtype).eps * np.abs(own).max())
    for scores in (rows @ own, pairs.rewards + rows @ values):
        tied &= scores >= scores[taken][states] - slack
    attains = np.zeros(model.pair_shape, bool)
    attains.flat[pairs.sources] = tied | taken
    return attains


def solve_nested(
    mdp: Model,
    levels: Sequence[Level],
    *,
    tie: float | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> list[LevelSolution]:
    """Solve a sequence of average-reward optimality equations, each posed by those before it.

    A level's bounds on the gain g, `policy_loss` and `active` are proven for the rewards and
    actions that its function returned. `bias` and `attains` rest on `tie`, and so does whatever a
    later level makes of them. The call is concrete, and Ctrl-C returns the levels so far.

    Args:
        mdp: a table, which gives the transitions and the sense. Its rewards are not used.
        levels: functions from the list of the solutions so far to rewards, or to a tuple of rewards
            and a mask of actions, each shaped like the pair rewards. By default the actions are
            those that attain the level before.
        tie: actions count as equally good if they differ by less than this share of the biases
            so far. By default it is 2e-9, or 2e-4 in float32.
        tol: as for `solve`, for each level.
        max_iterations: as for `solve`, for each level.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.

    Returns:
        A `Solution` for each level. Its `attains`, shaped like the pair rewards, marks the pairs
        that attain both of the level's equations. If one does not converge, it warns, and that
        one is the last.

    Raises:
        ModelError: if the model is no table, or a level's rewards or actions are invalid.

    Examples:
        The first rewards tie actions 0 and 1, and the second choose between them.

        >>> mdp = jm.from_dense(np.ones((1, 3, 1)), np.zeros((1, 3)))
        >>> levels = [lambda _: [[1, 1, 0]], lambda _: [[0, 2, 5]]]
        >>> first, second = jm.sensitivity.solve_nested(mdp, levels)
        >>> first.attains.tolist(), second.policy.tolist()
        ([[True, True, False]], [1])
    """
    check_problem(mdp, BiasOptimal())
    if is_traced(mdp):
        raise ModelError("solve_nested needs a concrete call; use it outside jit, vmap and grad")
    if mdp.table is not mdp:
        raise ModelError(
            "solve_nested replaces rewards, so it needs an ordinary table on one device; of a "
            "generated model use to_table()"
        )
    if not (isinstance(levels, Sequence) and levels and all(map(callable, levels))):
        raise TypeError("levels must be a list of functions, each of the solutions so far")
    tie = float(np.finfo(mdp.dtype).eps) ** 0.55 if tie is None else tie
    limits: dict[str, Any] = {"max_iterations": max_iterations, "time_limit": time_limit}
    solutions: list[LevelSolution] = []
    allowed, scale = np.ones(mdp.pair_shape, bool), 0.0
    with Watch(checked_options(tol=tol, progress=progress, **limits)) as watch:
        for number, level in enumerate(levels):
            model = _posed(mdp, level(list(solutions)), allowed, number)
            found = solve_quietly(model, BiasOptimal(tie=tie), watch.inner)
            scale = max(scale, np.abs(present(found.bias)).max(), np.ptp(found.value))
            allowed = _attaining(model, found, tie * scale)
            status = reason(watch.inner, found.status)
            if found.converged and number + 1 < len(levels):
                status = watch.stop or status
            fields: dict[str, Any] = vars(found) | {"status": status}
            solutions.append(LevelSolution(**fields, attains=allowed.copy()))
            watch.note(f"level {number}", done=(number + 1) / len(levels))
            if status != Status.CONVERGED:
                break
    warn_unless_converged(solutions[-1])
    return solutions
