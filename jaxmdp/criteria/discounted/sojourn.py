"""What continuous interest does over one sojourn of a semi-Markov model."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.backend.precision import in_current_precision
from jaxmdp.backend.rounding import divide, exp, expm1, log1p
from jaxmdp.errors import ModelError
from jaxmdp.models import validation

_SHORT, _TERMS = 0.1, 12
"""Below this interest times time, so many terms of the annuity's series are exact in float64."""


def _operands(interest: Any, times: Any, law: str) -> tuple[Array, Array]:
    if law not in ("fixed", "exponential"):
        raise ModelError(f'law is {law!r}; use "fixed" or "exponential"')
    if sparse.issparse(times):
        raise ModelError(
            "times is a sparse matrix, which cannot tell a time of zero from a missing one; give "
            "an array aligned with the .data of the transitions"
        )
    interest, times = validation.numbers(interest, "interest"), validation.numbers(times, "times")
    if interest.shape not in ((), times.shape) and times.shape != ():
        raise ModelError(f"interest has shape {interest.shape}; give a scalar or {times.shape}")
    if not has_tracer(interest) and not ((interest >= 0) & (interest < np.inf)).all():
        raise ModelError(f"interest is {interest}; it must be finite and not negative")
    if not has_tracer(times) and (times < 0).any():
        place = [int(i) for i in np.argwhere(np.atleast_1d(times) < 0)[0]]
        raise ModelError(f"times{place} is negative; a sojourn lasts from 0 upwards")
    if not has_tracer(interest, times):
        return as_array(interest, np.float64), as_array(times, np.float64)
    xp = namespace(interest, times)
    interest, times = (xp.asarray(x, float) for x in in_current_precision((interest, times)))
    return interest, xp.where((times < 0) | (interest < 0), np.nan, times)


def discount(interest: Any, times: Any, law: str) -> Array:
    """E exp(-interest T) for a sojourn T with the given mean and law."""
    interest, times = _operands(interest, times, law)
    growth = interest * times
    return exp(-growth) if law == "fixed" else divide(1, 1 + growth)


def annuity(interest: Any, times: Any, *, law: str = "fixed") -> Array:
    """The present value of one unit per unit of time, received throughout a sojourn.

    A model that pays `lump` at the start of a sojourn and `flow` during it has the rewards
    `lump + flow * annuity(interest, times)` under `Discounted.semi_markov`.

    Args:
        interest: the discount rate per unit of time; a scalar, or shaped like `times`.
        times: the mean sojourns, in any shape.
        law: the distribution of a sojourn, "fixed" or "exponential".

    Returns:
        The present values, shaped like `times`.

    Raises:
        ModelError: if the interest or a time is negative, or the law is unknown.

    Examples:
        >>> jm.discounting.annuity(0.25, [1.0, 4.0], law="exponential").round(3).tolist()
        [0.8, 2.0]
    """
    interest, times = _operands(interest, times, law)
    growth = interest * times
    xp, short = namespace(growth), (interest == 0) | (growth < _SHORT)
    with np.errstate(divide="ignore"):
        lost = -expm1(-growth) if law == "fixed" else -expm1(-log1p(growth))
    # Near no interest the quotient's derivative is lost to cancellation.
    small = xp.where(growth < _SHORT, growth, 0)
    share = divide(1, 1 + small)
    if law == "fixed":
        share = xp.ones_like(small)
        for order in range(_TERMS, 1, -1):
            share = 1 - divide(small * share, order)
    return xp.where(
        short, xp.where(short, times, 0) * share, divide(lost, xp.where(short, 1, interest))
    )
