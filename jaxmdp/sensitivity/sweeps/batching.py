"""Compiling a sweep's problem once, to solve a block of members at a time on any device."""

import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.base import Criterion
from jaxmdp.driver.budget import Options
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.sensitivity.sweeps.members import Members
from jaxmdp.sensitivity.sweeps.programs import compile_block

Problem = Callable[..., tuple[Model, Criterion]]
Answer = Callable[[Model, Criterion, Options], dict[str, Array]]
"""What to compute for each member: at least its `status` and `iterations`."""

_CPU_BLOCK_BYTES = 2**23
"""A CPU gains nothing from a block that outgrows its cache."""


def pose(problem: Problem, arguments: dict[str, Any]) -> tuple[Model, Criterion]:
    """Call the user's function, and check what it returns."""
    posed: Any = problem(**arguments)
    kinds = [type(part) for part in posed] if isinstance(posed, tuple | list) else [type(posed)]
    if len(kinds) != 2 or not (issubclass(kinds[0], Model) and issubclass(kinds[1], Criterion)):
        raise TypeError(
            f"the problem returned {', '.join(kind.__name__ for kind in kinds)}; return a model "
            "and a criterion, as in `return mdp, jm.Discounted(discount)`"
        )
    return posed[0], posed[1]


class Batch:
    """The solve of members that differ only in the `traced` parameters.

    The arrays that the problem closes over become arguments. Each device then holds one copy
    for all members, and none is compiled into the code.

    Attributes:
        work: the transitions that one member reads in a sweep.
        width: the members in a block, once `plan` has chosen it.
    """

    def __init__(
        self,
        problem: Problem,
        members: Members,
        traced: Sequence[str],
        first: int,
        options: Options,
        answer: Answer,
    ) -> None:
        self.members, self.traced, self.width = members, traced, 1
        self.work = self._estimate = 0
        self._loaded: dict[Any, tuple[Any, Any]] = {}
        self._lock = threading.Lock()
        example = members.arguments(first)

        def member(varied: dict[str, Array], limit: Array) -> dict[str, Array]:
            model, criterion = pose(problem, example | varied)
            if model.partition is not None:
                raise ModelError("a sharded model already takes up its devices; use batch=False")
            self.work, self._estimate = model.work.sweep, _working_bytes(model)
            # Within a block an eliminated pair costs as much as any other.
            own = dataclasses.replace(options, max_iterations=limit, eliminate=False)
            return answer(model, criterion, own)

        trace = jax.make_jaxpr(member, return_shape=True)
        self._closed, shapes = trace({name: example[name] for name in traced}, np.int32(0))
        self._structure = jax.tree.structure(shapes)

    def plan(self, device: Any, memory: float, most: int) -> bool:
        """Fit blocks into `memory` bytes and `most` members. False if not even one fits."""
        target = min(memory, _CPU_BLOCK_BYTES) if device.platform == "cpu" else memory
        self.width = _power_of_two(min(target / self._estimate, most))
        while (needed := self.bytes_on(device)) > memory and self.width > 1:
            self.width = _power_of_two(self.width * memory / needed)
            self._loaded.clear()
        return needed <= memory

    def bytes_on(self, device: Any) -> int:
        """The compiler's figure for a block's working memory and results."""
        analysis = self._load(device)[0].memory_analysis()
        if analysis is None:
            return self.width * self._estimate
        return analysis.temp_size_in_bytes + analysis.output_size_in_bytes

    def solve(self, device: Any, block: np.ndarray, limit: int) -> dict[str, np.ndarray]:
        """The answers of up to `width` members after at most `limit` iterations."""
        with jax.enable_x64(True):
            program, shared = self._load(device)
            arguments = jax.device_put(self._arguments(block, limit), device)
            flat = [np.asarray(field)[: len(block)] for field in program(shared, *arguments)]
        return jax.tree.unflatten(self._structure, flat)

    def _arguments(self, block: np.ndarray, limit: int) -> tuple[list[np.ndarray], np.ndarray]:
        padded = np.resize(block, self.width)
        columns = [self.members.take(name, padded) for name in sorted(self.traced)]
        kinds = [aval.dtype for aval in self._closed.in_avals]
        typed = [column.astype(kind) for column, kind in zip(columns, kinds, strict=False)]
        return typed, np.array(limit, np.int32)

    def _load(self, device: Any) -> tuple[Any, Any]:
        """The compiled block and the shared arrays on a device."""
        with self._lock:
            if device not in self._loaded:
                shared = jax.device_put(list(self._closed.consts), device)
                example = self._arguments(np.zeros(1, int), 0)
                program = compile_block(self._closed.jaxpr, device, shared, *example)
                self._loaded[device] = program, shared
            return self._loaded[device]


def _working_bytes(model: Model) -> int:
    """A first guess at what one member needs. The compiler's figure then corrects it."""
    pairs = math.prod(model.pair_shape) if model.holds_pairs else model.n_states
    own = sum(leaf.size for leaf in jax.tree.leaves(model) if isinstance(leaf, jax.core.Tracer))
    numbers = own + pairs + 2 * min(model.work.policy, 64 * model.n_states) + 16 * model.n_states
    return numbers * np.dtype(model.dtype).itemsize


def _power_of_two(limit: float) -> int:
    """The largest one up to `limit`, so that sweeps of like size share compiled code."""
    return 1 << (max(int(limit), 1).bit_length() - 1)
