"""How much memory there is, so that what cannot fit is refused before it is tried."""

import contextlib
import functools
import importlib.util
import os
from pathlib import Path

import jax

from jaxmdp.errors import ModelError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def may_have_accelerator() -> bool:
    """Whether a plugin is installed. To ask JAX takes longer than to solve a small model."""
    return any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def host_bytes() -> float:
    """This host's memory, or its container's limit. Infinite if the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_bytes() -> float:
    """The memory of one device. CPU devices share their host's."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_bytes()


def cluster_bytes() -> float:
    """The memory of all devices together."""
    on_host = jax.default_backend() == "cpu"
    return device_bytes() * (jax.process_count() if on_host else jax.device_count())


def in_words(size: float) -> str:
    """A number of bytes in the largest unit that it fills."""
    units = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")
    power = max([0, *(power for power in range(len(units)) if size >= 1024**power)])
    return f"{size / 1024**power:.4g} {units[power]}"


def require(size: float, what: str, remedy: str, limit: float | None = None) -> None:
    """Refuse something that needs more than `limit` bytes, by default one device's memory."""
    limit = device_bytes() if limit is None else limit
    if size > limit:
        raise ModelError(
            f"{what} needs about {in_words(size)} of memory, and there is {in_words(limit)}; "
            f"{remedy}"
        )
