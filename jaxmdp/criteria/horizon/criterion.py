"""The sum of rewards over a fixed number of steps. Its bounds are in `induction.py`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace, pytree, static
from jaxmdp.backend.engine import cond
from jaxmdp.criteria.base import (
    Counting,
    Criterion,
    Found,
    Implicit,
    Linear,
    Runner,
    Visits,
    proven_size,
)
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.horizon import stepwise
from jaxmdp.criteria.horizon.induction import Induction, Outcome, policy_value
from jaxmdp.criteria.policies import as_policy
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Randomized, checked_rows
from jaxmdp.models.policies import admissible_pairs, each_step


@pytree
class FiniteHorizon(Criterion):
    """Optimise the expected sum of rewards over a fixed number of steps.

    The solution's `policy` is `[steps, S]`, and `policy[0]` is the first decision. Its `value`
    is that of the first step, and can be differentiated.

    Attributes:
        steps: the number of decisions.
        discount: as for `Discounted`, except that it may be 1 or more.
        terminal: `[S]`, what the state after the last step is worth; zero by default. It may be
            -inf (inf when minimising) in the states in which the process must not end.
        per: as for `Discounted`.
    """

    steps: int = static()
    discount: Any = 1.0
    terminal: Any = None
    _: dataclasses.KW_ONLY
    per: str | None = static(None)
    sums_rewards, bounding_iterations = True, None

    def __post_init__(self) -> None:
        if isinstance(self.steps, bool) or not isinstance(self.steps, int | np.integer):
            raise ModelError(f"steps is {self.steps!r}; give a concrete whole number")
        if self.steps < 0:
            raise ModelError(f"steps is {self.steps}; give a number from 0 upwards")

    @property
    def policy_steps(self) -> int:
        return self.steps

    def following(self, model: Model, policy: Any) -> tuple[Model, Criterion, Array]:
        """The policy may have a row for each step."""
        shape, policy = (self.steps, model.n_states), as_policy(model, policy, self.steps)
        settings = (self.steps, self.discount, self.terminal)
        if isinstance(policy, Randomized):
            chances, known = checked_rows(model, policy.probabilities)
            return model, _Followed(*settings, chances=chances, per=self.per), known
        rows = validation.integers(policy, "policy").reshape(-1, model.n_states)
        choices = each_step(model.to_choice, rows)
        known, choices = choices >= 0, namespace(choices).maximum(choices, 0)
        if not is_traced(model, choices):
            validation.refuse(
                ~(known & np.asarray(_admitted(model.bare(), choices))).reshape(-1),
                lambda i: (
                    f"step {i // shape[1]}, state {i % shape[1]}, action {rows.reshape(-1)[i]}: "
                    "the policy takes an action that is not admissible"
                ),
            )
        choices = namespace(choices).broadcast_to(choices, shape)
        return model, _Followed(*settings, choices, per=self.per), as_array(known.all())

    def equation(self, model: Model) -> Contraction:
        if np.isscalar(self.discount) or getattr(self.discount, "shape", None) == ():
            discount = as_array(validation.numbers(self.discount, "the discount"), model.dtype)
            return Contraction(model, discount)
        return Discounted(self.discount, per=self.per).bind(model)

    def solve(self, model: Model, run: Runner) -> Solution:
        if run.options.checkpoint is not None:
            raise ValueError("FiniteHorizon saves no checkpoint; leave checkpoint out")
        steps, terminal = self._steps(self._with_rates(model)), self._terminal(model)
        plain = Induction(steps.equation, terminal, steps.choices, self.steps)
        outcome = cond(
            as_array(steps.chances is not None or (terminal == -np.inf).any()),
            lambda: stepwise.induce(steps, terminal, self.steps, run),
            lambda: _induce(plain, run),
        )
        return _solution(model, outcome, run)

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        """One step back from `vector`, the value after the step."""
        _refuse_infinite_gain(model, model.sign * vector, "value")
        return stepwise.backup(self.equation(model).bare(), vector, keep_q)

    def linear_parts(self, model: Model) -> Linear:
        equation = self.equation(model)
        by_pair = 1 if equation.pair_data is None else model.from_pair_data(equation.pair_data, 0)
        others = (self.steps, equation.discount, by_pair)
        return Linear(equation.model, (self._terminal(model),), others)

    def _steps(self, equation: Contraction) -> stepwise.Steps:
        return stepwise.Steps(equation)

    def _terminal(self, model: Model) -> Array:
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
        _refuse_infinite_gain(model, terminal, "the terminal value")
        return model.sign * terminal

    def _with_rates(self, model: Model) -> Contraction:
        equation = with_rates(self.equation(model).bare())[0]
        rates = equation.rates
        if not has_tracer(rates) and not 0 <= rates.low <= rates.high < np.inf:
            raise ModelError("a discount is negative or not finite; give numbers from 0 upwards")
        return equation

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        steps, terminal = self._steps(self.equation(model).bare()), self._terminal(model)
        if steps.chances is None:
            steps = dataclasses.replace(steps, choices=found.choice)
        finite = not has_tracer(terminal) and np.isfinite(terminal).all()
        if not self.steps or (finite and steps.chances is None):
            terminal = namespace(terminal).where(terminal == -np.inf, 0, terminal)
            return {"value": model.sign * policy_value(steps.equation, terminal, found.choice)}
        return {"value": model.sign * stepwise.policy_value(steps, terminal, self.steps)}


@pytree
class _Followed(FiniteHorizon):
    """The horizon under a policy, as `Steps` holds one."""

    choices: Array | None = None
    chances: Array | None = None

    def _steps(self, equation: Contraction) -> stepwise.Steps:
        return stepwise.Steps(equation, self.choices, self.chances)

    def visits(self, model: Model, count: Counting) -> Visits:
        return count.by_step(self._steps(self._with_rates(model)), self.steps)


def _refuse_infinite_gain(model: Model, values: Array, name: str) -> None:
    if not has_tracer(values):
        validation.refuse(
            ~(model.sign * np.asarray(values) < np.inf),
            lambda state: (
                f"state {state}: {name} is {values[state]}; give a finite number, or "
                f"{-model.sign * np.inf} for a state to keep out of"
            ),
        )


@jax.jit
def _admitted(model: Model, choices: Array) -> Array:
    return lax.map(lambda choice: model.follow(choice).rewards > -jnp.inf, choices)


def _induce(induction: Induction, run: Runner) -> Outcome:
    """One error for all states is tried first, since it is free."""
    xp, (tol, rtol) = jnp if run.traced else np, run.options.tolerances(induction.terminal.dtype)
    outcome = induction.run(run, by_state=False)
    found = outcome.evidence()
    status = run.decide(found, outcome.ended)
    wide = (found.width > tol + rtol * proven_size(found.lower, found.upper)).any()
    again = (status == int(Status.PRECISION)) | (wide & induction.expands)
    again &= outcome.ended == int(Status.CONVERGED)
    if run.traced or again:
        finer = induction.run(run, by_state=True, wanted=again)
        again &= finer.ended == int(Status.CONVERGED)
        outcome = jax.tree.map(lambda new, old: xp.where(again, new, old), finer, outcome)
    return outcome


def _solution(model: Model, outcome: Outcome, run: Runner) -> Solution:
    xp, found, stage = jnp if run.traced else np, outcome.evidence(), outcome.stage
    admissible = functools.partial(admissible_pairs, model)
    return Solution(
        value=xp.where(stage.sound, stage.value, np.nan),
        lower=found.lower,
        upper=found.upper,
        policy=each_step(model.to_policy, outcome.choices),
        policy_loss=found.width.max(),
        status=run.decide(found, outcome.ended),
        iterations=stage.count,
        _active=admissible() if model.holds_pairs else None,
        solver="BackwardInduction",
        _find_active=None if model.holds_pairs or run.traced else admissible,
    )
