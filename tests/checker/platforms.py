"""An accelerator on the CPU: its layout, and the worst published errors of its arithmetic."""

import contextlib
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.extend.core import primitives
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from jaxmdp.backend import platforms

LAST_PLACES = {
    "cuda": {"div": 2, "exp": 2, "expm1": 2, "log": 1, "log1p": 1},
    "tpu": {"div": 198, "exp": 116, "expm1": 1772, "log": 4030, "log1p": 4034},
}
"""Errors in float32, in units of the last place."""
_OPERATIONS = {
    "div": stablehlo.divide,
    "exp": stablehlo.exponential,
    "expm1": stablehlo.exponential_minus_one,
    "log": stablehlo.log,
    "log1p": stablehlo.log_plus_one,
}
_injected = {}


def _moved(x, places):
    """Each normal number, moved up or down by a bit of its own."""
    bits = lax.bitcast_convert_type(x, np.int32)
    step = lax.select(
        lax.population_count(bits) % 2 == 0, *(0 * bits + n for n in (places, -places))
    )
    inside = (abs(x) > 2 * np.finfo(np.float32).tiny) & (abs(x) < 0.5 * np.finfo(np.float32).max)
    return lax.select(inside, lax.bitcast_convert_type(bits + step, np.float32), x)


def _lowering(name):
    def lower(context, *operands, **_):
        (result,) = context.avals_out
        shapes = [shape.shape for shape in context.avals_in]
        if len(set(shapes)) > 1:

            def alike(*parts):
                return _primitive(name).bind(*jax.numpy.broadcast_arrays(*parts))

            return mlir.lower_fun(alike, multiple_results=False)(context, *operands)
        value = _OPERATIONS[name](*operands)
        if name not in _injected or result.dtype != np.float32:
            return [value]
        spoil = mlir.lower_fun(lambda x: _moved(x, _injected[name]), multiple_results=False)
        return spoil(context.replace(avals_in=[result]), value)

    return lower


def _primitive(name):
    return getattr(primitives, f"{name}_p")


@contextlib.contextmanager
def emulating(platform, told=True):
    """Every thread computes as on `platform`. Unless `told`, the library takes it for a CPU."""
    for name in _OPERATIONS:
        mlir.register_lowering(_primitive(name), _lowering(name), "cpu")
    _injected.update(LAST_PLACES[platform])
    jax.clear_caches()
    try:
        with (
            mock.patch.object(platforms, "default", lambda: platform if told else "cpu"),
            mock.patch.object(platforms, "beside", lambda _: contextlib.nullcontext()),
        ):
            yield
    finally:
        _injected.clear()
        jax.clear_caches()
