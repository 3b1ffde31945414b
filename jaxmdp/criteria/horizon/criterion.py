"""The sum of rewards over a fixed number of steps. Its bounds are in `induction.py`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, namespace, pytree, static
from jaxmdp.criteria.base import Criterion, Found, Implicit, Runner, proven_size
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.horizon.induction import Induction, policy_value
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.policies import admissible_pairs, each_step


@pytree
class FiniteHorizon(Criterion):
    """Optimise the expected sum of rewards over a fixed number of steps.

    The solution's `policy` is `[steps, S]`, and `policy[0]` is the first decision. Its `value`
    is that of the first step, and can be differentiated.

    Attributes:
        steps: the number of decisions.
        discount: as for `Discounted`, except that it may be 1 or more.
        terminal: `[S]`, what the state after the last step is worth; zero by default.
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

    def following(self, model: Model, policy: Any) -> tuple[Model, Criterion, Array]:
        """The policy is `[S]` or `[steps, S]`."""
        shape = (self.steps, model.n_states)
        policy = validation.integers(policy, "policy")
        if policy.shape not in (shape, shape[1:]):
            raise ModelError(f"policy has shape {policy.shape}; expected {shape[1:]} or {shape}")
        rows = policy.reshape(-1, model.n_states)
        choices = each_step(model.to_choice, rows)
        known, choices = choices >= 0, namespace(choices).maximum(choices, 0)
        if not is_traced(model, choices):
            validation.refuse(
                ~(known & np.asarray(_admitted(model.bare(), choices))).reshape(-1),
                lambda i: (
                    f"step {i // shape[1]}, state {i % shape[1]}, action {rows.flat[i]}: "
                    "the policy takes an action that is not admissible"
                ),
            )
        choices = namespace(choices).broadcast_to(choices, shape)
        return (
            model,
            _Followed(self.steps, self.discount, self.terminal, choices, per=self.per),
            known.all(),
        )

    def equation(self, model: Model) -> Contraction:
        if np.isscalar(self.discount) or getattr(self.discount, "shape", None) == ():
            discount = as_array(validation.numbers(self.discount, "the discount"), model.dtype)
            return Contraction(model, discount)
        return Discounted(self.discount, per=self.per).bind(model)

    def solve(self, model: Model, run: Runner) -> Solution:
        return self._solve(model, run, None)

    def _terminal(self, model: Model) -> Array:
        if self.terminal is None:
            return np.zeros(model.n_states, model.dtype)
        terminal = validation.per_state(self.terminal, "terminal", model.n_states)
        terminal = as_array(terminal, model.dtype)
        if not has_tracer(terminal):
            validation.refuse(
                ~np.isfinite(terminal),
                lambda state: (
                    f"state {state}: the terminal value is {terminal[state]}; give a finite number"
                ),
            )
        return model.sign * terminal

    def _solve(self, model: Model, run: Runner, given: Array | None) -> Solution:
        """Optimise, or follow the `given` choices `[steps, S]`."""
        if run.options.checkpoint is not None:
            raise ValueError("FiniteHorizon saves no checkpoint; leave checkpoint out")
        equation = with_rates(self.equation(model).bare())[0]
        rates = equation.rates
        if not has_tracer(rates) and not 0 <= rates.low <= rates.high < np.inf:
            raise ModelError("a discount is negative or not finite; give numbers from 0 upwards")
        return _induce(model, Induction(equation, self._terminal(model), given, self.steps), run)

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        value = policy_value(self.equation(model).bare(), self._terminal(model), found.choice)
        return {"value": model.sign * value}


@pytree
class _Followed(FiniteHorizon):
    choices: Array = None

    def solve(self, model: Model, run: Runner) -> Solution:
        return self._solve(model, run, self.choices)


@jax.jit
def _admitted(model: Model, choices: Array) -> Array:
    return lax.map(lambda choice: model.follow(choice).rewards > -jnp.inf, choices)


def _induce(model: Model, induction: Induction, run: Runner) -> Solution:
    """One error for all states is tried first, since it is free."""
    xp, (tol, rtol) = jnp if run.traced else np, run.options.tolerances(model.dtype)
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
    found, stage = outcome.evidence(), outcome.stage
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
