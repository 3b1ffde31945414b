"""Every allowance for rounding: the error model, a model's counts, and outward operations.

The error model is IEEE addition and multiplication, in which subnormal numbers may be flushed to
zero and multiply-adds fused. A result that was rounded n times then has a relative error of at most
n u / (1 - n u), in any order of summation (Higham 2002, lemma 3.1).

Accelerators do not round other operations correctly. A bound may rest on `divide`, which rounds
once, and on `exp`, `expm1`, `log` and `log1p`, which lose `FUNCTION_ROUNDINGS` at most. They use
the platform's own operation where `ERRORS` says that it is as good, and `elementary.py` elsewhere.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend import elementary, platforms
from jaxmdp.backend.arrays import Array, Scalar, namespace
from jaxmdp.backend.engine import is_host
from jaxmdp.backend.tangents import with_tangent
from jaxmdp.errors import ModelError

FUNCTION_ROUNDINGS = 32
"""What `exp` and `log` may lose, in roundings. They are not correctly rounded."""


class Errors(NamedTuple):
    """The most that a platform's operations lose, in roundings: half units of the last place."""

    division: float = np.inf
    functions: float = np.inf
    """The exponentials and the logarithms."""


ERRORS = {
    ("cpu", "float32"): Errors(1, FUNCTION_ROUNDINGS),
    ("cpu", "float64"): Errors(1, FUNCTION_ROUNDINGS),
    ("cuda", "float32"): Errors(4, FUNCTION_ROUNDINGS),
    ("cuda", "float64"): Errors(1, FUNCTION_ROUNDINGS),
    ("tpu", "float32"): Errors(396, 8060),
}
"""A TPU's are the worst of any generation in JAX's table of accuracies."""


def platform_errors(dtype: Any) -> Errors:
    """The errors of the current platform. One that is not known is trusted with nothing."""
    platform, name = platforms.current(), np.dtype(dtype).name
    if (platform, name) == ("tpu", "float64"):
        raise ModelError(
            "a TPU only emulates float64, so no bound would hold; build the model with "
            'dtype=np.float32, or build and solve it inside jax.default_device("cpu")'
        )
    if (platform, "float32") not in ERRORS:
        warnings.warn(
            f"the arithmetic of the platform {platform!r} is not known; the bounds avoid its "
            "division, exp and log, and assume that it adds and multiplies as IEEE 754 says",
            RuntimeWarning,
            stacklevel=2,
        )
    return ERRORS.get((platform, name), Errors())


def _accurate(name: str, good: Callable[[Errors], bool]) -> Callable[..., Any]:
    """NumPy's function of this name, for JAX's arrays too. It is the platform's own if `good`."""

    def compute(*operands: Array) -> list[Array]:
        own = getattr(jnp, name)(*operands)
        if good(platform_errors(own.dtype)):
            return [own]
        fixed = (jax.lax.stop_gradient(jnp.asarray(x, own.dtype)) for x in operands)
        return [with_tangent(getattr(elementary, name)(*fixed), own)]

    def function(*operands: Any) -> Any:
        if is_host() or not any(isinstance(x, jax.Array) for x in operands):
            return getattr(np, name)(*operands)
        return platforms.settled(compute(*operands), compute, *operands)[0]

    return function


divide = _accurate("divide", lambda errors: errors.division <= 1)
exp, expm1, log, log1p = (
    _accurate(name, lambda errors: errors.functions <= FUNCTION_ROUNDINGS)
    for name in ("exp", "expm1", "log", "log1p")
)


class Accuracy(NamedTuple):
    """How far a model's arithmetic may be from exact. With unit roundoff u:

    an expectation of v is within `expectation` u P|v|, and a reward r within
    `reward` u |r| + `reward_error`, to first order. Normalising the rows is included.
    Underflow is not, since `flushed` adds it.

    Attributes:
        expectation: the number of roundings in an expectation.
        reward: the number of roundings in a reward.
        reward_error: the absolute error of a reward beyond those.
    """

    expectation: Array
    reward: Array
    reward_error: Array


def unit_roundoff(dtype: Any) -> float:
    """The largest relative error of one correctly rounded operation."""
    return float(jnp.finfo(dtype).eps) / 2


def allowance(roundings: Scalar, dtype: Any) -> Array:
    """A bound on the relative error of a result that was rounded `roundings` times.

    It is n u / (1 - n u) for n one more than asked, which pays for computing the bound itself.
    """
    xp = namespace(roundings)
    total = (xp.asarray(roundings, dtype) + 1) * unit_roundoff(dtype)
    return xp.where(total < 0.25, divide(total, 1 - xp.minimum(total, 0.25)), xp.inf)


def underflow(dtype: Any) -> float:
    """A generous bound on what flushing subnormal numbers to zero loses in one operation."""
    return float(jnp.finfo(dtype).tiny / (jnp.finfo(dtype).eps / 2))


def flushed(accuracy: Accuracy, size: Array) -> Array:
    """What underflow can take from one backup of a vector whose entries are at most `size`."""
    return underflow(size.dtype) * (accuracy.expectation + 1) * (1 + size)


def up(value: Array, roundings: int = 3) -> Array:
    """A number that is not below the exact one, if `value` was rounded so many times."""
    share = (roundings + 1 + (roundings + 1) % 2) * unit_roundoff(value.dtype)
    with np.errstate(over="ignore"):
        return value * (1 + share * namespace(value).sign(value))


def down(value: Array, roundings: int = 3) -> Array:
    """A number that is not above the exact one."""
    return 0 - up(-value, roundings)


def distance(upper: Array, lower: Array) -> Array:
    """`upper - lower`, rounded up. Equal infinities are no distance apart."""
    with np.errstate(invalid="ignore", over="ignore"):
        return up(namespace(upper, lower).where(upper == lower, 0, upper - lower))


def checked_accuracy(dtype: Any) -> float:
    """The relative error within which a number that has no bounds must be, to be returned as is."""
    return 1e-6 if np.dtype(dtype) == np.float64 else 5e-3
