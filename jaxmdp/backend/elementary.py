"""Division, exponentials and logarithms from additions, multiplications and integers alone.

They serve where a platform's own are not accurate enough for a bound. The quotient is correctly
rounded, and the others lose fewer than 16 roundings. Subnormal numbers count as zero.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_LOG_TWO = 0.693359375, -2.1219444005469058e-4
"""A head of nine bits, whose product with any exponent is exact, and the rest."""


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _is_normal(x: jax.Array) -> jax.Array:
    return (jnp.abs(x) >= np.finfo(x.dtype).tiny) & (jnp.abs(x) < np.inf)


def _split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The integer significand and the exponent of a normal number's size."""
    info, bits = np.finfo(x.dtype), _bits(jnp.abs(x))
    return bits & (2**info.nmant - 1) | 2**info.nmant, (bits >> info.nmant) - (info.maxexp - 1)


def _scaled(x: jax.Array, power: jax.Array) -> jax.Array:
    """A positive normal number times 2^power. Out of range it is zero or infinite."""
    info = np.finfo(x.dtype)
    exponent = _split(x)[1] + power
    inside = lax.bitcast_convert_type(_bits(x) + (power << info.nmant), x.dtype)
    return jnp.where(exponent < info.minexp, 0, jnp.where(exponent < info.maxexp, inside, np.inf))


def _series(x: jax.Array, coefficients: Sequence[float]) -> jax.Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.jit
def divide(a: jax.Array, b: jax.Array) -> jax.Array:
    """Long division in two digits, each estimated with a reciprocal from Newton's method.

    The remainders are small, so wrapping integers give them exactly. The last one's sign says on
    which side of the digits the quotient lies, and one addition then rounds it.
    """
    dtype, places = a.dtype, np.finfo(a.dtype).nmant
    (rest, above), (divisor, below), width = _split(a), _split(b), (places + 4) // 2
    unit = divisor.astype(dtype) * 2.0**-places
    reciprocal = 24 / 17 - 8 / 17 * unit
    for _ in range(3 if places < 32 else 4):
        reciprocal *= 2 - unit * reciprocal
    digits = []
    for _ in range(2):
        digits.append(jnp.floor(rest.astype(dtype) * reciprocal * 2.0 ** (width - places) + 0.5))
        rest = (rest << width) - digits[-1].astype(rest.dtype) * divisor
    quotient = digits[0] * 2.0**width + (digits[1] + 0.5 * jnp.sign(rest).astype(dtype))
    size = _scaled(quotient, above - below - 2 * width)
    plain = jnp.where(_is_normal(a), jnp.sign(a), a) / jnp.where(_is_normal(b), jnp.sign(b), b)
    return jnp.where(_is_normal(a) & _is_normal(b), jnp.sign(a) * jnp.sign(b) * size, plain)


def _near_zero(x: jax.Array) -> jax.Array:
    """exp(x) - 1 for |x| up to 1/2, by Taylor's series."""
    terms = 9 if x.dtype.itemsize < 8 else 15
    return x * _series(x, [1 / math.factorial(k + 1) for k in range(terms)])


@jax.jit
def exp(x: jax.Array) -> jax.Array:
    """2^n exp(x - n log 2), for the nearest n (Cody and Waite 1980)."""
    inside = jnp.clip(x, -np.finfo(x.dtype).maxexp, np.finfo(x.dtype).maxexp)
    n = jnp.floor(inside * (1 / math.log(2)) + 0.5)
    rest = (inside - n * _LOG_TWO[0]) - n * _LOG_TWO[1]
    return jnp.where(x == x, _scaled(1 + _near_zero(rest), n.astype(_bits(x).dtype)), x)


@jax.jit
def expm1(x: jax.Array) -> jax.Array:
    """exp(x) - 1."""
    return jnp.where(jnp.abs(x) < 0.5, _near_zero(x), exp(x) - 1)


def _near_one(x: jax.Array) -> jax.Array:
    """log(1 + x) for x from -1/3 to 1/2, as twice the inverse hyperbolic tangent of x / (2 + x)."""
    double = divide(x, 1 + 0.5 * x)
    terms = 6 if x.dtype.itemsize < 8 else 12
    return double * _series(0.25 * double * double, [1 / (2 * k + 1) for k in range(terms)])


@jax.jit
def log(x: jax.Array) -> jax.Array:
    """n log 2 + log(x / 2^n), for the nearest n."""
    significand, power = _split(x)
    unit = significand.astype(x.dtype) * 2.0 ** -np.finfo(x.dtype).nmant
    high = unit > math.sqrt(2)
    n = jnp.where(high, power + 1, power).astype(x.dtype)
    found = n * _LOG_TWO[0] + (_near_one(jnp.where(high, 0.5 * unit, unit) - 1) + n * _LOG_TWO[1])
    return jnp.where(_is_normal(x) & (x > 0), found, jnp.log(x))


@jax.jit
def log1p(x: jax.Array) -> jax.Array:
    """log(1 + x)."""
    return jnp.where((x > -1 / 3) & (x < 0.5), _near_one(x), log(1 + x))
