"""What to write in place of Python that JAX cannot trace."""

import contextlib
import traceback
from collections.abc import Iterator

import jax

from jaxmdp.errors import ModelError

_BRANCHES = (
    "min, max, if, and, or and not need a known value. Write jnp.minimum(a, b), "
    "jnp.maximum(a, b), jnp.where(condition, a, b), &, | and ~"
)
_NUMPY = (
    "NumPy and SciPy need a known value. Write jnp and jax.scipy for np and scipy. To look "
    "something up in a NumPy array, put the array in params or write jnp.asarray(array)[index]"
)
_CONTAINERS = (
    "a list, a dict and range need a known value. Put the numbers in an array in params and "
    "index that, and write a loop as a jnp.sum over jnp.arange(most) with jnp.where"
)
_NUMBERS = (
    "int, float, round and math need a known value. Write x.astype(int), jnp.round(x), and jnp "
    "for math, as in jnp.exp(x)"
)


def _remedy(error: Exception) -> str | None:
    errors = jax.errors
    for kinds, remedy in (
        (errors.TracerBoolConversionError, _BRANCHES),
        (errors.TracerArrayConversionError, _NUMPY),
        (errors.TracerIntegerConversionError, _CONTAINERS),
        (errors.NonConcreteBooleanIndexError, "a mask cannot select. Write jnp.where(mask, x, 0)"),
        (errors.ConcretizationTypeError, _NUMBERS),
    ):
        if isinstance(error, kinds):
            return remedy
    if "unhashable" in str(error) and "Tracer" in str(error):
        return _CONTAINERS
    if "immutable" in str(error) and "JAX" in str(error):
        return "an array cannot be changed in place. Write x = x.at[index].set(value)"
    # NumPy reports a tracer that it is asked to store as the cause of another error.
    return _NUMPY if isinstance(error.__cause__, errors.ConcretizationTypeError) else None


@contextlib.contextmanager
def explained(function: object) -> Iterator[None]:
    """Turn JAX's complaint about plain Python in a model's function into advice."""
    try:
        yield
    except (TypeError, IndexError, ValueError) as error:
        if isinstance(error, ModelError) or (remedy := _remedy(error)) is None:
            raise
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if not {"site-packages", "jaxmdp"} & set(f.filename.split("/"))]
        line = f" at `{own[-1].line}`" if own and own[-1].line else ""
        raise ModelError(
            f"{getattr(function, '__name__', 'the function')} cannot be traced{line}: JAX runs it "
            f"on all states at once, and {remedy}. For plain Python, use jm.explore"
        ) from error
