"""Division, exp and log that a bound may rest on, and the choice of platform."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.backend import elementary, platforms, rounding

pytestmark = pytest.mark.usefixtures("x64")
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def any_numbers(seed, dtype, count=200_000):
    """Numbers of every size, with no subnormal one."""
    numbers = np.frombuffer(np.random.default_rng(seed).bytes(count * dtype().itemsize), dtype)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(numbers) >= np.finfo(dtype).tiny, numbers, 0)


@DTYPES
def test_the_quotient_is_correctly_rounded(dtype):
    info, steps = np.finfo(dtype), np.arange(40)
    edges = [0, -0.0, np.inf, -np.inf, np.nan, info.max, info.tiny, *(steps + 1)]
    edges = np.array([*edges, *(1 + steps * info.eps), *(2 - steps * info.eps)], dtype)
    a = np.concatenate([any_numbers(0, dtype), np.repeat(edges, len(edges))])
    b = np.concatenate([any_numbers(1, dtype), np.tile(edges, len(edges))])
    with np.errstate(all="ignore"):
        exact = a / b
    found, flushed = np.asarray(elementary.divide(a, b)), np.abs(exact) <= info.tiny
    np.testing.assert_array_equal(found[~flushed], exact[~flushed])
    assert (np.abs(found[flushed]) <= info.tiny).all()


@DTYPES
@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_the_functions_lose_few_roundings(name, dtype):
    info, even = np.finfo(dtype), np.linspace(-1, 1, 50_001)
    ranges = [even * info.maxexp, 3 * even, 1 + even * 1e-4, [0, -1, np.inf, -np.inf, np.nan]]
    x = np.concatenate([any_numbers(2, dtype), *ranges]).astype(dtype)
    found = np.asarray(getattr(elementary, name)(x))
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x.astype(np.longdouble))
        finite = np.abs(exact) <= info.max
        np.testing.assert_array_equal(found[~finite], exact[~finite].astype(dtype))
    error = np.abs(found[finite] - exact[finite]) - info.tiny
    assert (error <= 16 * rounding.unit_roundoff(dtype) * np.abs(exact[finite])).all()


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap, lambda f: jax.grad(lambda x: f(x) @ x)])
def test_the_platform_is_settled_when_a_program_is_lowered(wrap):
    def replaced(function, platform, dtype=np.float32):
        return "shift_right" in lowered(wrap(function), platform, np.ones(3, dtype))

    def third(x):
        return rounding.divide(x, 3)

    assert [replaced(third, name) for name in ("cpu", "cuda", "tpu")] == [False, True, True]
    assert [replaced(rounding.exp, name) for name in ("cpu", "cuda", "tpu")] == [False, False, True]
    assert not replaced(third, "cuda", np.float64)
    with pytest.raises(jm.ModelError, match="dtype=np.float32"):
        replaced(third, "tpu", np.float64)
    with pytest.warns(RuntimeWarning, match="'rocm' is not known"):
        assert replaced(rounding.log, "rocm", np.float64)


def test_a_forced_platform_is_traced_apart_and_keeps_derivatives():
    seen = []

    @jax.jit
    def function(x):
        seen.append(platforms.current())
        return rounding.log(rounding.divide(rounding.exp(x), jnp.float32(2)))

    for name in ("cpu", "tpu", "cuda"):
        with platforms.forced(name), warnings.catch_warnings(action="error"):
            found = jax.value_and_grad(function)(np.float32(3))
        np.testing.assert_allclose(found, [3 - np.log(2), 1], rtol=1e-6)
    assert seen == ["cpu", "tpu", "cuda"]
