"""The sum of rewards over a fixed number of steps. Its bounds are in `induction.py`."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, pytree, static
from jaxmdp.criteria.base import Linear
from jaxmdp.criteria.horizon import induction
from jaxmdp.criteria.horizon.base import Horizon
from jaxmdp.criteria.horizon.stepwise import Schedule, Steps, bind
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model


@pytree
class FiniteHorizon(Horizon):
    """Optimise the expected sum of rewards over a fixed number of steps.

    The solution's `policy` is `[steps, S]`, and `policy[0]` is the first decision. Its `value`
    is that of the first step, and `values` has those of all. Both can be differentiated.

    Attributes:
        steps: the number of decisions.
        discount: as for `Discounted`, except that it may be 1 or more.
        terminal: `[S]`, what the state after the last step is worth; zero by default. It may be
            -inf (inf when minimising) in the states in which the process must not end.
        per: as for `Discounted`.
        by_step: the numbers that change with the step: "discount", and any keyword of the model's
            `replace`, such as "rewards", "probabilities" or "params". Each array has a leading
            axis of `steps`, and its rows take the place of the constant numbers.

    Raises:
        ModelError: if `steps` is not a concrete whole number from 0 upwards.

    Examples:
        >>> jm.solve(jm.problems.forest(), jm.FiniteHorizon(2)).value.round(2).tolist()
        [0.9, 3.6, 7.6]
    """

    steps: int = static()
    discount: Any = 1.0
    terminal: Any = None
    _: dataclasses.KW_ONLY
    per: str | None = static(None)
    by_step: Mapping[str, Any] | None = None
    sums_rewards = True

    def __post_init__(self) -> None:
        check_steps(self.steps, "steps")

    def equations(self, model: Model) -> Steps:
        rows = _checked_rows(model, self.by_step, self.steps)
        assumption = (model, *model.stand_ins())[-1].assumption
        if not rows:
            return Steps(bind(model, self.discount, self.per).bare(), assumption=assumption)
        if callable(self.discount) or sparse.issparse(self.discount):
            schedule = Schedule(model, rows, None, self.per, lambda: self.discount)
        else:
            discount = validation.numbers(self.discount, "the discount")
            schedule = Schedule(model, rows, discount, self.per)
        return Steps(bind(model, 1.0, None).bare(), schedule, assumption=assumption)

    def last_value(self, model: Model) -> Array:
        if self.terminal is None:
            return np.zeros(model.n_states, model.dtype)
        terminal = validation.per_state(self.terminal, "terminal", model.n_states)
        terminal = as_array(terminal, model.dtype)
        if not has_tracer(self.terminal):
            validation.refuse(
                np.isinf(terminal) & np.isfinite(np.asarray(self.terminal, np.float64)),
                lambda state: (
                    f"state {state}: the terminal value does not fit in {model.dtype}; give a "
                    f"smaller number, or {-model.sign * np.inf} to forbid ending there"
                ),
            )
        _check_infinities(model, terminal, "the terminal value")
        return model.sign * terminal

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        """One step back from `vector`, the value after the step."""
        if self.by_step:
            raise ModelError(
                "with by_step each step has its own Bellman operator; pass that step's model, "
                "from mdp.replace, and FiniteHorizon(1, its discount)"
            )
        _check_infinities(model, model.sign * vector, "value")
        return induction.backup(self.equation(model), vector, keep_q)

    def linear_parts(self, model: Model) -> Linear:
        rows = _checked_rows(model, self.by_step, self.steps)
        if rows.keys() - {"discount"}:
            raise ModelError("ranging needs one model for all steps; with by_step use jm.sweep")
        equation = bind(model, self.discount, self.per)
        by_pair = 1 if equation.pair_data is None else model.from_pair_data(equation.pair_data, 0)
        others = (self.steps, equation.discount, by_pair, *rows.values())
        return Linear(equation.model, (self.last_value(model),), others)


def check_steps(steps: Any, name: str) -> None:
    """Refuse anything but a number of steps."""
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer):
        raise ModelError(f"{name} is {steps!r}; give a concrete whole number")
    if steps < 0:
        raise ModelError(f"{name} is {steps}; give a number from 0 upwards")


def _checked_rows(model: Model, by_step: Any, steps: int) -> dict[str, Any]:
    """`by_step` with arrays for its lists. Only names and numbers of rows are checked."""
    if by_step is None:
        return {}
    if not isinstance(by_step, Mapping):
        raise ModelError(
            f'by_step is a {type(by_step).__name__}; give a dict such as {{"rewards": rewards}}'
        )
    keywords = inspect.signature(model.replace).parameters
    known = [name for name, it in keywords.items() if it.kind != it.VAR_KEYWORD and name != "sense"]
    for name in by_step.keys() - {"discount"}:
        if model.partition is not None:
            raise ModelError(f"a sharded model cannot change {name} by step; solve it unsharded")
        if name == "sense" or (known and name not in known):
            raise ModelError(
                f"by_step has {name!r}; for this model it may have "
                f"{', '.join(map(repr, [*known, 'discount']))}. A reward of "
                f"{-model.sign * np.inf} makes a pair inadmissible at a step"
            )

    def as_rows(path: Any, given: Any) -> Array:
        name = f"by_step{jax.tree_util.keystr(path)}"
        rows = validation.numbers(given, name)
        if rows.shape[:1] != (steps,):
            raise ModelError(f"{name} has shape {rows.shape}; give a leading axis of {steps} steps")
        return rows

    def is_array(part: Any) -> bool:
        return isinstance(part, list) or (type(part) is tuple and np.isscalar((*part, 0)[0]))

    given = {name: part for name, part in by_step.items() if part is not None}
    rows = jax.tree_util.tree_map_with_path(as_rows, given, is_leaf=is_array)
    return (
        rows | {"rewards": _of_stored_pairs(model, rows["rewards"])} if "rewards" in rows else rows
    )


def _of_stored_pairs(model: Model, rewards: Array) -> Array:
    """Refuse rewards that admit a pair whose row a table has dropped. If traced they become NaN."""
    table = model.table if model.is_linear else getattr(model, "nominal", None)
    barred = table and table.layout.pattern.barred
    if barred is None or rewards.shape[1:] != model.pair_shape or not len(rewards):
        return rewards
    xp = namespace(rewards)
    wrong = xp.isfinite(rewards.reshape(len(rewards), -1)[:, barred[:, 0]])
    if has_tracer(rewards):
        return xp.where(wrong.any(), np.nan, rewards)
    validation.refuse(
        wrong.reshape(-1),
        lambda i: (
            "step {}, state {}, action {}: ".format(i // len(barred), *barred[i % len(barred), 1:])
            + "this pair had an infinite reward when the model was built, so its row was not kept; "
            "build the model with a finite reward for every pair that some step admits"
        ),
    )
    return rewards


def _check_infinities(model: Model, values: Array, name: str) -> None:
    if has_tracer(values):
        return
    gains, remedy = model.sign * np.asarray(values), ""
    if model.is_linear:
        gains = np.where(gains == -np.inf, 0, gains)
        remedy = f", or {-model.sign * np.inf} for a state to keep out of"
    validation.refuse(
        ~np.isfinite(gains),
        lambda state: f"state {state}: {name} is {values[state]}; give a finite number{remedy}",
    )
