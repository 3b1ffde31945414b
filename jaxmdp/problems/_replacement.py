"""Replacing one machine, or a group of like components, before or when they fail."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.errors import ModelError
from jaxmdp.infinite.assumptions import LocallyContracting
from jaxmdp.infinite.renewal import RenewalModel
from jaxmdp.infinite.replacement import Law, fading_age, weibull
from jaxmdp.models.base import Model
from jaxmdp.models.table.build import from_successors


def _check_positive(**numbers: float) -> None:
    for name, number in numbers.items():
        if not 0 < number < math.inf:
            raise ModelError(f"{name} is {number}; give a positive number")


def machine_replacement(
    law: Law | None = None,
    *,
    step: float = 1.0,
    interest: float = 0.1,
    cost: float = 1.0,
    surcharge: float = 5.0,
    oldest: int | None = None,
) -> tuple[Model, Discounted]:
    """A machine that is inspected at even intervals, and may be replaced before it fails.

    State 0 is a failed machine and state x has the age `x * step`. Action 0 waits and action 1
    replaces. A new machine survives its first step, so `discount * value[1]` approaches the value
    of `infinite.control_limit` as `step` shrinks.

    Args:
        law: the cumulative hazard, as a JAX function of age; by default `infinite.weibull(2, 10)`.
        step: the time between two inspections.
        interest: the continuous rate of discount.
        cost: what any replacement costs.
        surcharge: what a failure adds.
        oldest: the last state, in which the machine stops ageing. By default the discounted
            chance of reaching it is exp(-30).

    Returns:
        A table of costs with the `pair_shape` `[oldest + 1, 2]`, and its `Discounted` criterion.

    Raises:
        ModelError: if `step`, `interest` or `oldest` is not positive.

    Examples:
        >>> mdp, criterion = jm.problems.machine_replacement(oldest=8)
        >>> jm.solve(mdp, criterion).policy.tolist()
        [1, 0, 0, 0, 0, 1, 1, 1, 1]
    """
    _check_positive(step=step, interest=interest)
    law = weibull(2, 10) if law is None else law
    with jax.enable_x64(True):
        if oldest is None:
            oldest = math.ceil(float(fading_age(law, np.asarray(interest), 30.0)) / step)
        if oldest < 1:
            raise ModelError(f"oldest is {oldest}; give 1 or more")
        hazards = np.asarray(jax.vmap(law)(step * np.arange(oldest + 2.0)))
    with np.errstate(invalid="ignore"):
        failing = np.nan_to_num(-np.expm1(-np.diff(hazards)), nan=1.0)
    successors, probabilities = np.ones((oldest + 1, 2, 2), int), np.zeros((oldest + 1, 2, 2))
    successors[:, 0, 0], successors[:, 0, 1] = 0, np.minimum(np.arange(oldest + 1) + 1, oldest)
    probabilities[:, 0, 0], probabilities[:, 0, 1], probabilities[:, 1, 0] = failing, 1 - failing, 1
    costs = np.tile([0.0, cost], (oldest + 1, 1))
    costs[0] = np.inf, cost + surcharge
    mdp = from_successors(successors, probabilities, costs, sense="min")
    return mdp, Discounted(math.exp(-interest * step))


def group_replacement(
    components: int = 3,
    *,
    shape: float = 2.0,
    scale: float = 10.0,
    interest: float = 0.1,
    intervention_cost: float = 1.0,
    replacement_cost: float = 1.0,
    failure_cost: float = 2.0,
) -> RenewalModel:
    """Like components with Weibull lives. The defaults are those of Haurie and L'Ecuyer (1986).

    Each intervention replaces the failed component, or else the oldest. The state lists the ages
    of the others, oldest first, so solve it on an `ordered` grid. Intervention l replaces l more
    of the oldest, and the action is the time until the next planned intervention.

    Args:
        components: how many there are, from 2 upwards.
        shape: the shape of the Weibull law.
        scale: its scale.
        interest: the continuous rate of discount.
        intervention_cost: the fixed cost of each intervention.
        replacement_cost: the cost of each component that is replaced.
        failure_cost: what a failure adds.

    Returns:
        A `RenewalModel` of costs, for `infinite.solve_continuous`. A state is `[components - 1]`.

    Raises:
        ModelError: if a number is out of range, or a replacement would cost nothing.

    Examples:
        >>> jm.problems.group_replacement(3).low.tolist()
        [0.0, 0.0]
    """
    if not (isinstance(components, int | np.integer) and components >= 2):
        raise ModelError(f"components is {components!r}; give a whole number from 2 upwards")
    least = intervention_cost + replacement_cost
    _check_positive(interest=interest, **{"the cost of one replacement": least})
    if not min(intervention_cost, replacement_cost, failure_cost) >= 0:
        raise ModelError("a cost is negative; give numbers from 0 upwards")
    law, kept = weibull(shape, scale), np.arange(components - 1)
    others = kept + (kept >= np.arange(components)[:, None])
    left = np.minimum(kept + np.arange(components)[:, None], components - 1)
    prices = intervention_cost + replacement_cost * np.arange(1.0, components + 1)

    def ages(state: Array, time: Array | float) -> Array:
        return jnp.append(state, 0.0) + time

    with jax.enable_x64(True):
        # With a falling hazard old components last longest, and only the interest limits a wait.
        together = (lambda age: components * law(age)) if shape >= 1 else (lambda age: 0 * age)
        horizon = float(fading_age(together, np.asarray(interest), 23.0))
    area, _ = integrate.quad(
        lambda age: math.exp(-interest * age - components * law(age)), 0, horizon, limit=200
    )
    return RenewalModel(
        low=np.zeros(components - 1),
        high=np.full(components - 1, np.inf),
        interventions=lambda state: (prices, ages(state, 0.0)[left]),
        cumulative_hazards=lambda state, time: law(ages(state, time)),
        events=lambda state, time: (np.full(components, failure_cost), ages(state, time)[others]),
        stop=lambda state, time: (np.zeros(()), ages(state, time)[1:]),
        interest=interest,
        horizon=horizon,
        assumption=LocallyContracting(
            least_cost=least,
            policy_discount=1 - interest * area,
            policy_cost=float(prices[-1]) + failure_cost,
        ),
        sense="min",
    )
