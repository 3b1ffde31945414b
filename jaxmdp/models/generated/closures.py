"""What a model's functions close over.

A function is known by what it computed when the model was built, so equal models share compiled
code. One that closes over a traced value which the solver could not follow is refused.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from jaxmdp.backend.arrays import has_tracer, is_traced
from jaxmdp.backend.snapshots import Snapshot
from jaxmdp.errors import ModelError
from jaxmdp.models.generated.stage import Recipe, Stage
from jaxmdp.models.generated.tracing import explained


def snapshot(function: Callable[..., Any], *examples: Any) -> Snapshot:
    """A function of the model as it is now."""
    with jax.numpy_dtype_promotion("standard"), explained(function):
        return Snapshot(function, *examples)


def _signature(arguments: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(arguments)
    kinds = ((np.shape(x), jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
    return structure, jax.dtypes.canonicalize_dtype(np.float64), *kinds


class Pinned:
    """A function with its snapshot for one kind of arguments, by which it is compared.

    Without a snapshot it equals only itself, so that JAX traces it again and sees its globals.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        if not callable(function):
            raise ModelError(f"{function!r} is not a function; see the order of the arguments")
        self.function, self.__name__ = function, getattr(function, "__name__", "the function")
        self.signature, self.now = _signature(examples), None
        self._key: Any = object()
        # A function that cannot be traced fails again where it is used, with a better message.
        with contextlib.suppress(Exception):
            if examples and not has_tracer((now := snapshot(function, *examples)).constants):
                key = (now, self.signature, self.__name__)
                hash(key)
                self.now, self._key = now, key

    def __call__(self, *arguments: Any) -> Any:
        known = self.now is not None and _signature(arguments) == self.signature
        return (self.now if self.now and known else self.function)(*arguments)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and self._key == other._key


def pinned(stage: Stage, params: Any) -> Recipe:
    """The step's recipe, with its functions pinned for these arguments unless they already are."""
    recipe, examples = stage.recipe, stage.examples()

    def pin(own: Any, *arguments: Any) -> Any:
        if own is None or own.signature == _signature(arguments):
            return own
        return Pinned(own.function, *arguments)

    function, admissible = pin(recipe.function, *examples, params), recipe.admissible
    return dataclasses.replace(
        recipe, function=function, admissible=pin(admissible, *examples[:2], params)
    )


def never_pays(recipe: Recipe) -> bool:
    """Whether the reward of a pinned step is written as zero."""
    now = getattr(recipe.function, "now", None)
    return now is not None and now.ends_with_zero


def unaffected(stage: Stage, params: Any, given: Any) -> bool:
    """Whether a step is stored, and reads none of the `params` that the tree `given` marks."""
    recipe = stage.recipe
    if stage.table is None or recipe.discounts or pinned(stage, params) != recipe:
        return False
    if len({jax.tree.structure(given), jax.tree.structure(params)}) > 1:
        return False
    functions = (own for own in (recipe.function, recipe.admissible) if own is not None)
    snapshots = [getattr(function, "now", None) for function in functions]
    return all(now is not None and not now.reads(jax.tree.leaves(given)) for now in snapshots)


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
