"""The sum of rewards over a fixed number of steps. Its bounds are in `induction.py`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, pytree, static
from jaxmdp.backend.rounding import distance
from jaxmdp.backend.tangents import frozen, with_tangent
from jaxmdp.criteria.base import Criterion, Runner, failed, proven_size
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.horizon.induction import Induction
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.policies import admissible_pairs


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

    def __post_init__(self) -> None:
        if isinstance(self.steps, bool) or not isinstance(self.steps, int | np.integer):
            raise ModelError(f"steps is {self.steps!r}; give a concrete whole number")
        if self.steps < 0:
            raise ModelError(f"steps is {self.steps}; give a number from 0 upwards")

    def following(self, policy: Any) -> Criterion:
        """The criterion whose solution is the value of a policy, `[S]` or `[steps, S]`."""
        return _Followed(self.steps, self.discount, self.terminal, policy, per=self.per)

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

    def _solve(
        self, model: Model, run: Runner, given: Array | None, unknown: Array | None = None
    ) -> Solution:
        """Optimise, or follow the `given` choices `[steps, S]`, which fails if one is `unknown`."""
        if run.options.checkpoint is not None:
            raise ValueError("FiniteHorizon saves no checkpoint; leave checkpoint out")
        equation, terminal = self.equation(model), self._terminal(model)
        bare = equation.bare()
        fixed, start = frozen((bare, terminal))
        fixed = with_rates(fixed)[0]
        if not has_tracer(fixed.rates) and not 0 <= fixed.rates.low <= fixed.rates.high < np.inf:
            raise ModelError("a discount is negative or not finite; give numbers from 0 upwards")
        solution, choices = _induce(model, Induction(fixed, start, given, self.steps), run)
        if not run.traced:
            return solution
        solution = solution if unknown is None else failed(solution, unknown)
        solved = run.is_near(solution, fixed.follow(choices[0]).rewards if self.steps else start)
        twin = _policy_value(bare, terminal, choices) * jnp.where(solved, 1, jnp.nan)
        names = ("value", "lower", "upper")
        moving: Any = {name: with_tangent(getattr(solution, name), twin) for name in names}
        return dataclasses.replace(solution, **moving)


@pytree
class _Followed(FiniteHorizon):
    policy: Any = None

    def solve(self, model: Model, run: Runner) -> Solution:
        policy, shape = validation.integers(self.policy, "policy"), (self.steps, model.n_states)
        if policy.shape not in (shape, shape[1:]):
            raise ModelError(f"policy has shape {policy.shape}; expected {shape[1:]} or {shape}")
        rows = policy.reshape(-1, model.n_states)
        choices = _each_step(model.to_choice, rows)
        known, choices = choices >= 0, namespace(choices).maximum(choices, 0)
        if not run.traced:
            usable = (known & np.asarray(_admitted(model.bare(), choices))).reshape(-1)
            validation.refuse(
                ~usable,
                lambda i: (
                    f"step {i // shape[1]}, state {i % shape[1]}, action {rows.flat[i]}: "
                    "the policy takes an action that is not admissible"
                ),
            )
        own = self._solve(model, run, namespace(choices).broadcast_to(choices, shape), ~known.all())
        loss = distance(*frozen((self._solve(model, run, None).upper, own.lower))).max()
        return dataclasses.replace(own, policy_loss=loss)


def _each_step(convert: Any, rows: Array) -> Array:
    if has_tracer(rows):
        return jax.vmap(convert)(rows)
    return np.array([convert(row) for row in rows], np.int32).reshape(rows.shape)


@jax.jit
def _admitted(model: Model, choices: Array) -> Array:
    return lax.map(lambda choice: model.follow(choice).rewards > -jnp.inf, choices)


def _induce(model: Model, induction: Induction, run: Runner) -> tuple[Solution, Array]:
    """The solution and its choices. One error for all states is tried first, since it is free."""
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
    solution = Solution(
        value=xp.where(stage.sound, stage.value, np.nan),
        lower=found.lower,
        upper=found.upper,
        policy=_each_step(model.to_policy, outcome.choices),
        policy_loss=found.width.max(),
        status=run.decide(found, outcome.ended),
        iterations=stage.count,
        _active=admissible() if model.holds_pairs else None,
        solver="BackwardInduction",
        _find_active=None if model.holds_pairs or run.traced else admissible,
    )
    return solution, outcome.choices


@jax.jit
def _policy_value(equation: Contraction, terminal: Array, choices: Array) -> Array:
    """The value of fixed choices. The reverse pass keeps one vector a step."""

    @jax.checkpoint
    def step(value: Array, choice: Array) -> tuple[Array, None]:
        policy = equation.follow(choice)
        return policy.rewards + policy.apply(value), None

    return lax.scan(step, terminal, choices, reverse=True)[0]
