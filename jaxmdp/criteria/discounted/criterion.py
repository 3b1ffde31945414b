"""The expected discounted sum of rewards. Its bounds are in `contraction.py`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, has_tracer, pytree, static
from jaxmdp.backend.tangents import frozen, only_if
from jaxmdp.criteria import backups
from jaxmdp.criteria.base import (
    Counting,
    Criterion,
    Found,
    Implicit,
    Linear,
    PolicySystem,
    Runner,
    Visits,
)
from jaxmdp.criteria.discounted import lifetime, sojourn
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates
from jaxmdp.criteria.discounted.soft import soften
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import mix


@pytree
class Discounted(Criterion):
    """Optimise the expected total discounted reward.

    Each reward is multiplied by the discounts met before it. The numbers are checked when the
    criterion meets a model, and invalid ones raise a `ModelError` then.

    Attributes:
        discount: a scalar, or one per current state `[S]`, per pair (shaped like the rewards) or
            per transition (shaped like the probabilities). For a model from `from_function`, one
            per transition is a function `(state, action, event, params)`.
        weights: positive `[S]`. The bounds are then in the weighted supremum norm, in which the
            problem must contract. Without them, a solve finds weights if a discount is 1 or more.
        temperature: if given, a log-sum-exp at this temperature takes the place of the maximum,
            and the solution has the `probabilities` of a randomised policy.
        per: "state", "pair" or "transition", needed only where the shape leaves it open.

    Examples:
        >>> by_state = jm.Discounted([0.9, 0.9, 0.5])
        >>> jm.solve(jm.problems.forest(), by_state).policy.tolist()
        [0, 0, 0]
    """

    discount: Any
    _: dataclasses.KW_ONLY
    weights: Any = None
    temperature: Any = None
    per: str | None = static(None)
    sums_rewards = True

    @classmethod
    def semi_markov(
        cls, interest: Any, times: Any, *, law: str = "fixed", per: str | None = None
    ) -> "Discounted":
        """Discount continuously, over the sojourn in each state.

        Rewards are received when a sojourn begins. `jaxmdp.discounting.annuity` values a reward
        that flows throughout it.

        Args:
            interest: the discount rate per unit of time; a scalar, or shaped like `times`.
            times: the mean sojourn; a scalar, or one per state, pair or transition.
            law: "fixed" gives the discount `exp(-interest * time)`, and "exponential" gives
                `1 / (1 + interest * time)`.
            per: as for `Discounted`.

        Returns:
            The criterion with those discounts.

        Raises:
            ModelError: if the interest or a time is negative, or the law is unknown.
        """
        return cls(sojourn.discount(interest, times, law), per=per)

    def equation(self, model: Model) -> Contraction:
        """The equation under the given weights. Only `solve` looks for others."""
        return self._finished(_checked(*with_rates(self._plain(model))))

    def solve(self, model: Model, run: Runner) -> Solution:
        equation, late = self.contraction(model, run)
        solution = run(self._finished(equation))
        return dataclasses.replace(solution, status=Status.TIME_LIMIT) if late else solution

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        backups.require_finite(model, vector)
        return _backup(self.bind(model).bare(), vector, keep_q)

    def mixing(self, model: Model, chances: Array) -> tuple[Model, Criterion]:
        """At a temperature the policy earns its entropy, as the optimal one does."""
        plain = self._plain(model)
        temperature = None
        if self.temperature is not None:
            temperature = soften(plain, self.temperature).temperature
        mixed = mix(plain.model, chances, plain.pair_data, temperature)
        if plain.pair_data is not None and not has_tracer(mixed.rewards):
            validation.refuse(np.isnan(mixed.rewards), _bad_discount)
        return mixed, Discounted(plain.discount, weights=self.weights, per="state")

    def visits(self, model: Model, count: Counting) -> Visits:
        plain = self._plain(model)
        return count.discounted(plain.model, plain.policy_discount(backups.only_choice(model)))

    def linear_parts(self, model: Model) -> Linear:
        if self.temperature is not None:
            raise ModelError(
                "at a temperature the optimal policy changes smoothly, so it has no breakpoints; "
                "use jm.sweep"
            )
        plain = self._plain(model)
        by_pair = 1 if plain.pair_data is None else model.from_pair_data(plain.pair_data, 0)
        return Linear(plain.model, others=(plain.discount, by_pair))

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        equation = self.bind(model)
        offset, rest = implicit.fixed_point(PolicySystem(equation.bare(), found.choice), found)
        parts = {"value": model.sign * (offset + rest), **equation.readings(rest)}
        resolved = frozen(equation.bare()).resolves_policy(frozen(rest))
        return {name: only_if(resolved, part) for name, part in parts.items()}

    def contraction(self, model: Model, run: Runner) -> tuple[Contraction, bool]:
        """The equation with its rates, under weights that are found if they are needed.

        The flag says that time ran out first, and the equation then proves nothing.
        """
        equation, highest = with_rates(self._plain(model))
        settled = self.weights is not None or equation.uniform or not model.is_linear
        if settled or self._plainly_contracts(model):
            return _checked(equation, highest), False
        wanted = lifetime.wants_weights(equation.rates, model.dtype)
        if not has_tracer(wanted) and not wanted:
            return _checked(equation, highest), False
        search = lifetime.search(equation, wanted, run)
        if not has_tracer(search.found) and not search.found:
            if equation.rates.gap > 0:
                return equation, False
            if search.lifetimes.status == Status.TIME_LIMIT:
                return equation, True
            raise _no_weights(search, model)
        weighted, highest = with_rates(dataclasses.replace(equation, weights=search.weights))
        if not has_tracer(weighted.rates) and not weighted.rates.gap > 0 and equation.rates.gap > 0:
            return equation, False
        return _checked(weighted, highest), False

    def _plainly_contracts(self, model: Model) -> bool:
        """Whether the discounts alone show it, which spares a traced solve compiling the search."""
        discount = self.discount
        if callable(discount) or sparse.issparse(discount) or has_tracer(discount):
            return False
        return bool(np.max(discount) <= 1 - 1.1 * lifetime.nearness(model.dtype))

    def _finished(self, equation: Contraction) -> Contraction:
        return equation if self.temperature is None else soften(equation, self.temperature)

    def bind(self, model: Model) -> Contraction:
        """The equation before its rates are measured. It need not contract."""
        return self._finished(self._plain(model))

    def _plain(self, model: Model) -> Contraction:
        weights, one = self._weights(model), np.ones((), model.dtype)
        discount = self.discount
        if callable(discount) or sparse.issparse(discount):
            return Contraction(model.scale_transitions(discount), one, None, weights)
        discount = validation.numbers(discount, "the discount")
        level = self._level(model, discount.shape)
        if level == "transition":
            return Contraction(model.scale_transitions(discount), one, None, weights)
        if level == "pair":
            return Contraction(
                model, one, model.to_pair_data(as_array(discount, model.dtype)), weights
            )
        if not has_tracer(discount):
            _check_discount(np.asarray(discount), model)
        return Contraction(model, as_array(discount, model.dtype), None, weights)

    def _level(self, model: Model, shape: tuple[int, ...]) -> str:
        shapes = {
            "state": (model.n_states,),
            "pair": model.pair_shape,
            "transition": model.transition_shape,
        }
        if self.per not in (None, *shapes):
            raise ModelError(f'per is {self.per!r}; use "state", "pair" or "transition"')
        if shape == ():
            return "scalar"
        fits = [name for name in shapes if shapes[name] == shape and self.per in (None, name)]
        if not fits:
            expected = ", ".join(f"{size} per {name}" for name, size in shapes.items() if size)
            raise ModelError(f"the discount has shape {shape}; expected a scalar, {expected}")
        if fits[:2] == ["state", "pair"]:
            order = np.arange(model.n_states)
            if not np.array_equal(model.to_pair_data(order)[:, 0], order):
                raise ModelError(
                    "there are as many pairs as states, in another order, so the discount could "
                    'be per state or per pair; pass per="state" or per="pair"'
                )
        return fits[0]

    def _weights(self, model: Model) -> Array | None:
        if self.weights is None:
            return None
        model.require_linear("a weighted norm")
        weights = validation.per_state(self.weights, "weights", model.n_states)
        weights = as_array(weights, model.dtype)
        if not has_tracer(weights):
            validation.refuse(
                ~((weights > 0) & (weights < np.inf)),
                lambda state: (
                    f"state {state}: the weight is {weights[state]}; weights must be "
                    "positive and finite"
                ),
            )
        return weights


def _check_discount(discount: np.ndarray, model: Model) -> None:
    flat = discount.reshape(-1)
    validation.refuse(
        ~((flat >= 0) & (flat < np.inf)),
        lambda state: (
            (f"state {state}: " if discount.ndim else "")
            + f"the discount is {flat[state]}; it must be finite and not negative"
        ),
    )
    if discount.ndim == 0 and discount >= 1 and model.stochastic:
        raise ModelError(
            f"the discount is {discount}, so the sum need not converge; give one below 1, or use "
            "Average() for the reward per step or Total() for the sum up to a target"
        )


def _no_weights(search: lifetime.Search, model: Model) -> ModelError:
    if search.lifetimes.status == Status.INVALID:
        return ModelError(
            f"state {search.longest_lived()}: the problem does not contract, because some policy's "
            f"expected discounted lifetime from here is infinite, or too long for {model.dtype}; "
            "lower the discounts, or use Average() for the reward per step or Total() for a sum "
            "that some policies never end"
        )
    lower = search.lifetimes.lower
    return ModelError(
        f"state {np.argmax(lower)}: found no weights under which the problem contracts; some "
        f"policy's expected discounted lifetime from here is {lower.max():.3g} steps or more. "
        "Give weights=, or use Average() or Total() if it may be infinite"
    )


def _checked(equation: Contraction, highest: Array) -> Contraction:
    if not has_tracer(equation.rates):
        _check_rates(equation, np.asarray(highest))
    return equation


def _bad_discount(state: int) -> str:
    return (
        f"state {state}: the discount of an action is negative or not finite; give a number from "
        "0 upwards"
    )


def _check_rates(equation: Contraction, highest: np.ndarray) -> None:
    if equation.rates.gap > 0 or not (highest > -np.inf).any() and not np.isnan(highest).any():
        return
    highest = np.atleast_1d(highest)
    validation.refuse(np.isnan(highest), _bad_discount)
    state, dtype = int(np.argmax(highest)), equation.model.dtype
    if np.isnan(equation.rates.high):
        raise ModelError(f"a weight is too small for {dtype}; scale the weights up")
    if equation.uniform:
        raise ModelError(
            f"the discount is too close to 1 for {dtype}; use a wider dtype, or Average()"
        )
    equation.model.require_linear(f"state {state}: a discount of 1 or more")
    raise ModelError(
        f"state {state}: an action multiplies the weights by {highest[state]:.9g} in one step, "
        f"which is not below 1 in {dtype}; give weights= under which the problem contracts, or "
        "leave them out and let solve find some"
    )


@jax.jit(static_argnames="keep_q")
def _backup(equation: Contraction, vector: Array, keep_q: bool) -> Any:
    return equation.backup(vector, None, keep_q)
