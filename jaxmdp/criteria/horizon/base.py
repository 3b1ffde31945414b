"""What all criteria over a fixed number of steps share: solving, policies and derivatives."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, is_traced, namespace, pytree
from jaxmdp.criteria.base import Counting, Criterion, Evidence, Found, Implicit, Runner, Visits
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.horizon import passes
from jaxmdp.criteria.horizon.induction import policy_values
from jaxmdp.criteria.horizon.stepwise import Schedule, Steps, naming_step, row_of
from jaxmdp.criteria.hosting import own_copy
from jaxmdp.criteria.policies import as_policy
from jaxmdp.criteria.solution import Solution
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Randomized, checked_chances, checked_rows
from jaxmdp.models.policies import admissible_pairs, each_step, policy_rewards


class Horizon(Criterion):
    """A criterion that backward induction solves."""

    steps: int
    bounding_iterations = None

    @abc.abstractmethod
    def equations(self, model: Model) -> Steps:
        """The equation of each step."""

    @abc.abstractmethod
    def last_value(self, model: Model) -> Array:
        """`[S]`: the maximised value after the last step."""

    def narrowed(self, model: Model, found: Evidence) -> Evidence:
        """The bounds, with whatever else is known of the values."""
        return found

    def counted(self, model: Model, visits: Visits) -> Visits:
        """The visits that count towards the occupancy."""
        return visits

    @property
    def policy_steps(self) -> int:
        return self.steps

    def equation(self, model: Model) -> Contraction:
        return self.equations(model).equation

    def solve(self, model: Model, run: Runner) -> Solution:
        steps, terminal = self.equations(model), self.last_value(model)
        outcome = passes.solve(steps, terminal, self.steps, run)
        xp, stage, values = jnp if run.traced else np, outcome.stage, outcome.values
        found, find_values = self.narrowed(model, outcome.evidence()), None
        if values is None:
            problem = (steps, terminal, self.steps, int(stage.count), model.sign)
            find_values = functools.partial(passes.all_values, *own_copy(problem))
        elif run.traced or not stage.sound:
            values = xp.where(stage.sound, values, np.nan)
        active: Callable[[], Array] = functools.partial(admissible_pairs, model)
        if steps.model_varies:
            active = functools.partial(np.ones, model.pair_shape, bool)
        value = xp.where(stage.sound, xp.clip(stage.value, found.lower, found.upper), np.nan)
        return Solution(
            value=value,
            lower=found.lower,
            upper=found.upper,
            policy=each_step(model.to_policy, outcome.choices),
            policy_loss=found.width.max(),
            status=run.decide(found, outcome.ended),
            iterations=stage.count,
            solver="BackwardInduction",
            _active=active() if model.holds_pairs else None,
            _find_active=None if model.holds_pairs or run.traced else active,
            assumption=steps.assumption,
            _values=values,
            _find_values=find_values,
            _model_varies=steps.model_varies,
        )

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        steps, terminal = self.equations(model), self.last_value(model)
        if steps.chances is None:
            steps = dataclasses.replace(steps, choices=found.choice)
        first, every = policy_values(steps, terminal, self.steps, passes.may_ruin(steps, terminal))
        return {"value": model.sign * first, "_values": model.sign * every}

    def following(self, model: Model, policy: Any) -> tuple[Model, "Followed", Array]:
        """The policy may have a row for each step."""
        policy, steps = as_policy(model, policy, self.steps), self.equations(model)
        schedule = steps.schedule if steps.model_varies and self.steps else None
        if not isinstance(policy, Randomized):
            choices, known = _checked_choices(model, schedule, policy, self.steps)
            return model, Followed(self, choices=choices), known
        model.require_linear("a randomised policy")
        if schedule is None:
            chances, known = checked_rows(model, policy.probabilities)
        else:
            chances, known = _checked_chances(schedule, policy.probabilities, self.steps)
        return model, Followed(self, chances=chances), known


@pytree
class Followed(Horizon):
    """A horizon under a policy, as `Steps` holds one."""

    horizon: Horizon
    choices: Array | None = None
    chances: Array | None = None

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self.horizon.steps

    @property
    def sums_rewards(self) -> bool:  # type: ignore[override]
        return self.horizon.sums_rewards

    def equations(self, model: Model) -> Steps:
        steps = self.horizon.equations(model)
        return dataclasses.replace(
            steps, choices=self.choices, chances=self.chances, assumption=None
        )

    def last_value(self, model: Model) -> Array:
        return self.horizon.last_value(model)

    def narrowed(self, model: Model, found: Evidence) -> Evidence:
        return self.horizon.narrowed(model, found)

    def visits(self, model: Model, count: Counting) -> Visits:
        return self.horizon.counted(model, count.by_step(self.equations(model), self.steps))


def _checked_choices(
    model: Model, schedule: Schedule | None, policy: Array, total: int
) -> tuple[Array, Array]:
    """Actions as rows of choices, and whether all of them exist."""
    rows, n_states = validation.integers(policy, "policy"), model.n_states
    rows = rows.reshape(-1, n_states)
    choices = each_step(model.to_choice, rows)
    known, choices = choices >= 0, namespace(choices).maximum(choices, 0)
    if len(rows) and not is_traced(model, schedule, choices):
        if schedule is None:
            rewards = np.array([policy_rewards(model, row) for row in choices])
        else:
            rewards = np.asarray(_rewards(schedule, choices, total))
        if schedule is not None and np.isnan(rewards).any():
            with naming_step(step := int(np.isnan(rewards).any(1).argmax())):
                schedule.at(step)
        validation.refuse(
            ~(known & (rewards > -np.inf)).reshape(-1),
            lambda i: (
                f"step {i // n_states}, "
                * (policy.ndim == 2 or schedule is not None)
                + f"state {i % n_states}, action {rows.ravel()[i % rows.size]}: "
                "the policy takes an action that is not admissible"
            ),
        )
    return choices, as_array(known.all())


@jax.jit(static_argnames="count")
def _rewards(schedule: Schedule, choices: Array, count: int) -> Array:
    def earned(step: Array) -> Array:
        return schedule.model_at(step).follow(row_of(choices, step)).rewards

    return lax.map(earned, jnp.arange(count, dtype=np.int32))


def _checked_chances(schedule: Schedule, given: Array, total: int) -> tuple[Array, Array]:
    """`checked_rows`, with each step's probabilities checked against the model of that step."""
    given = given[None] if given.shape == schedule.model.pair_shape else given
    chances, fine = _chances(schedule, given, total)
    if not is_traced(schedule, given) and not fine.all():
        with naming_step(step := int(np.argmin(fine))):
            checked_chances(schedule.model_at(step), row_of(given, step))
    return chances, as_array(fine.all())


@jax.jit(static_argnames="total")
def _chances(schedule: Schedule, given: Array, total: int) -> tuple[Array, Array]:
    def checked(step: Array) -> tuple[Array, Array]:
        return checked_chances(schedule.model_at(step), row_of(given, step))

    return lax.map(checked, jnp.arange(total, dtype=np.int32))
