"""Which platform a computation is for.

While tracing, that is a guess: JAX's default device. Only lowering knows for sure, since a caller's
`jit` runs where its arguments are, or is compiled for a device that is not here. So code whose
soundness or layout depends on `current` runs inside `for_platform`, and is traced again if the
guess was wrong. What is traced for any platform is right on a CPU, so there it stands.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmdp.backend.engine import is_host
from jaxmdp.backend.host.memory import may_have_accelerator

_T = TypeVar("_T")
_Flat = Callable[..., Sequence[Any]]
_FORCED = jax.make_user_context(None)


def _name(place: Any) -> str:
    """JAX's name for lowering. A device calls itself "gpu", whoever made it."""
    name = getattr(place, "platform", place)
    return "cuda" if name == "gpu" else name


def default() -> str:
    """The platform of JAX's default device."""
    place = jax.config.values["jax_default_device"]
    return _name(place or (jax.default_backend() if may_have_accelerator() else "cpu"))


def current() -> str:
    """ "cpu", "cuda", "tpu", or the name of another platform. The host engine is on a CPU."""
    return "cpu" if is_host() else _FORCED.value or default()


def on_cpu() -> bool:
    """Whether the computation is for a CPU."""
    return current() == "cpu"


def has_tiles() -> bool:
    """Whether an array's last axis is padded to a tile, so that the states belong there."""
    return current() == "tpu"


def forced(platform: str) -> contextlib.AbstractContextManager[None]:
    """A scope in which this thread traces for `platform`. A CPU can run the result."""
    return _FORCED(platform)


def beside(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A scope whose default device is one that holds these concrete arrays."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            device = min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
            if _name(device) != default():
                return jax.default_device(device)
    return contextlib.nullcontext()


def in_x64_mode() -> bool:
    """Whether JAX allows 64-bit numbers at present."""
    return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)


def for_platform(function: Callable[..., _T], *arguments: Any) -> _T:
    """`function(*arguments)`, as it is traced for the platform on which it will run.

    The shapes of its results must not depend on the platform. Derivatives follow the guess.
    """
    shape: Any
    structure: Any
    results, shape = jax.tree.flatten(function(*arguments))
    leaves, structure = jax.tree.flatten(arguments)
    given = [at for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    made = [at for at, leaf in enumerate(results) if isinstance(leaf, jax.Array)]
    operands = [leaves[at] for at in given]
    fixed = _with(leaves, given, [None] * len(given))

    def again(*values: Any) -> list[Any]:
        found = jax.tree.leaves(function(*structure.unflatten(_with(fixed, given, values))))
        return [jax.numpy.asarray(found[at]) for at in made]

    if made:
        results = _with(results, made, settled([results[at] for at in made], again, *operands))
    return shape.unflatten(results)


def _with(leaves: list[Any], places: list[int], values: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(at, leaf) for at, leaf in enumerate(leaves)]


def settled(results: Sequence[Any], again: _Flat, *operands: Any) -> Sequence[Any]:
    """The `results` that were traced for `current`, or on another platform `again(*operands)`."""
    settings = {"count": len(results), "guess": current(), "x64": in_x64_mode()}
    return _settle.bind(*results, *operands, again=again, **settings)


def is_idle(equation: Any, platform: str | None) -> bool:
    """Whether an equation of a jaxpr is one of `settled` that traces nothing again there."""
    return equation.primitive is _settle and platform in (equation.params["guess"], "cpu")


def _on(platform: str, *values: Any, again: _Flat, count: int, guess: str, x64: bool) -> Any:
    if platform in (guess, "cpu"):
        return values[:count]
    with forced(platform), jax.enable_x64(x64):
        try:
            return again(*values[count:])
        except jax.errors.UnexpectedTracerError:
            # A caller's function has closed over a tracer. The arithmetic settles by itself.
            return values[:count]


def _run(*values: Any, **settings: Any) -> Any:
    first = values[0]
    place = next(iter(first.devices())) if isinstance(first, jax.Array) else default()
    return _on(_name(place), *values, **settings)


def _lower(platform: str | None, context: Any, *values: Any, **settings: Any) -> Any:
    platform = platform or (context.platforms or context.module_context.platforms)[0]
    if platform in (settings["guess"], "cpu"):
        return values[: settings["count"]]
    return mlir.lower_fun(functools.partial(_on, platform, **settings))(context, *values)


def _differentiate(primals: Any, tangents: Any, **settings: Any) -> Any:
    return _settle.bind(*primals, **settings), list(tangents[: settings["count"]])


def _batch(values: Any, axes: Any, *, again: _Flat, count: int, **settings: Any) -> Any:
    kept, given = axes[:count], tuple(axes[count:])

    def batched(*operands: Any) -> list[Any]:
        found = zip(jax.vmap(again, given)(*operands), kept, strict=True)
        return [x[0] if at is None else jax.numpy.moveaxis(x, 0, at) for x, at in found]

    inner = batched if any(at is not None for at in given) else again
    return _settle.bind(*values, again=inner, count=count, **settings), kept


_settle = Primitive("for_platform")
_settle.multiple_results = True
_settle.def_impl(_run)
_settle.def_abstract_eval(lambda *shapes, count, **_: shapes[:count])
ad.primitive_jvps[_settle] = _differentiate
batching.primitive_batchers[_settle] = _batch
mlir.register_lowering(_settle, functools.partial(_lower, None))
for _known in ("cpu", "cuda", "tpu"):
    mlir.register_lowering(_settle, functools.partial(_lower, _known), _known)
