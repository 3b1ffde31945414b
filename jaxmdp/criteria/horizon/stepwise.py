"""The equation of each step: one for all, or one made from a row of data; perhaps with a policy."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, pytree, static
from jaxmdp.backend.engine import is_host
from jaxmdp.backend.tangents import frozen
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.hosting import hosted
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import mix
from jaxmdp.models.restricted import Restricted


def bind(model: Model, discount: Any, per: str | None) -> Contraction:
    """The equation of one step, with its rates. The discount may be 1 or more."""
    if np.isscalar(discount) or getattr(discount, "shape", None) == ():
        discount = as_array(validation.numbers(discount, "the discount"), model.dtype)
        equation = Contraction(model, discount)
    else:
        equation = Discounted(discount, per=per).bind(model)
    rates = with_rates(frozen(equation.bare()))[0].rates
    if not has_tracer(rates) and not 0 <= rates.low <= rates.high < np.inf:
        raise ModelError("a discount is negative or not finite; give numbers from 0 upwards")
    return dataclasses.replace(equation, rates=rates)


def row_of(rows: Array, step: Any) -> Array:
    """The row of one step. A single row serves every step."""
    xp = namespace(rows, step)
    return xp.asarray(rows)[xp.minimum(step, len(rows) - 1)]


@contextlib.contextmanager
def naming_step(step: int) -> Iterator[None]:
    """Put the step in front of a `ModelError`."""
    try:
        yield
    except ModelError as error:
        error.args = (f"step {step}, {error}",)
        raise


@pytree
class Schedule:
    """A model and a discount, with the numbers that take their place at each step.

    Attributes:
        rows: keywords of the model's `replace`, and perhaps "discount", with an axis of steps.
        other_discount: gives the discount if that is no array, and so cannot be traced.
    """

    model: Model
    rows: dict[str, Any]
    discount: Array | None
    per: str | None = static(None)
    other_discount: Callable[[], Any] | None = static(None)

    def model_at(self, step: Any) -> Model:
        """The model of one step. It is checked unless the step is traced."""
        changes = {name: rows for name, rows in self.rows.items() if name != "discount"}
        changes = jax.tree.map(lambda rows: row_of(rows, step), changes)
        return self.model.replace(**changes) if changes else self.model

    def sampler_at(self, step: Any) -> Any:
        """What draws the transitions of one step."""
        return self.model_at(step).sampler()

    def at(self, step: Any) -> Contraction:
        """The equation of one step."""
        discount = self.discount if self.other_discount is None else self.other_discount()
        discount = row_of(self.rows["discount"], step) if "discount" in self.rows else discount
        return bind(self.model_at(step), discount, self.per).bare()


@pytree
class Steps:
    """The equations of some steps, and the policy that is followed in them, if any.

    Attributes:
        equation: that of every step. Under a `schedule` it only shows their size and precision.
        choices: `[rows, S]`.
        chances: a randomised policy, as rows of pair data.
        assumption: what the caller vouched for, if backups are to skip pairs on their word.
        earns: whether the model's rewards count, and so their error.
    """

    equation: Contraction
    schedule: Schedule | None = None
    choices: Array | None = None
    chances: Array | None = None
    assumption: str | None = static(None)
    earns: bool = static(True)

    @property
    def model_varies(self) -> bool:
        """Whether more than the discount changes with the step."""
        return self.schedule is not None and bool(self.schedule.rows.keys() - {"discount"})

    @property
    def checks_each(self) -> bool:
        """Whether each step looks for faults in its model, and not one sweep for all."""
        return self.model_varies or self.assumption is not None

    def at(self, step: Any) -> Contraction:
        """The equation of one step. Under a policy its model has one action a state."""
        equation = self.equation if self.schedule is None else self.schedule.at(step)
        if self.schedule is not None and is_host():
            equation = cast(Contraction, hosted(equation))
        model, discount = equation.model, equation.discount
        if self.chances is not None:
            model = mix(model, row_of(self.chances, step), equation.pair_data)
        elif self.choices is not None:
            choice = row_of(self.choices, step)
            model, discount = Restricted(model, choice), equation.policy_discount(choice)
        else:
            return equation
        return dataclasses.replace(equation, model=model, discount=discount, pair_data=None)

    def __call__(self, step: Array) -> tuple[Model, Array]:
        """The model and the discount of one step of a policy. A faulty step's discount is NaN."""
        equation = self.at(step)
        valid = frozen(equation.model).valid() if self.model_varies else True
        return equation.model, equation.discount * jnp.where(valid, 1, np.nan).astype(
            equation.model.dtype
        )

    def map_rows(self, function: Callable[[Array], Array]) -> "Steps":
        """The same with a function applied to each array that has an axis of steps."""
        schedule = self.schedule and dataclasses.replace(
            self.schedule, rows=jax.tree.map(function, self.schedule.rows)
        )
        choices, chances = jax.tree.map(function, (self.choices, self.chances))
        return dataclasses.replace(self, schedule=schedule, choices=choices, chances=chances)

    def check(self, step: int, choice: np.ndarray | None = None) -> None:
        """Raise what is wrong with the concrete numbers of one step, or with the `choice` found."""
        with naming_step(step):
            model = self.equation.model if self.schedule is None else self.schedule.at(step).model
            if self.assumption is not None and choice is not None:
                model.stand_ins()[-1].refuse_invalid(choice)
