"""Refusing a function that closes over a traced value which the solver could not follow."""

from typing import Any, NoReturn

import jax
import numpy as np

from jaxmdp.backend.arrays import has_tracer, is_traced
from jaxmdp.errors import ModelError
from jaxmdp.models.generated.stage import Stage


def check_step(stage: Stage, params: Any) -> None:
    """Trace the functions of a step at one point, and check what they close over."""
    first = np.zeros(1, np.int32)
    closed = jax.make_jaxpr(lambda *at: Stage.raw(*at))(stage, params, first, first)
    check_constants(closed.consts, params, "a function of the model")


def check_constants(constants: Any, params: Any, name: str) -> None:
    """A derivative follows only `params`, and concrete `params` are evaluated on the host."""
    traced = [constant for constant in constants if has_tracer(constant)]
    if not traced:
        return

    def refuse(*_: Any) -> NoReturn:
        raise ModelError(
            f"{name} closes over a value that is being differentiated or batched; put that value "
            "in params, and read it from the function's last argument"
        )

    if not is_traced(params):
        refuse()
    without_tangents = jax.custom_jvp(lambda values: values)
    without_tangents.defjvp(refuse)
    without_tangents(traced)
