"""Compile the main programs for GPUs and a TPU that are not here, and check what comes out.

    make accelerators [ARGS="--programs REGEX --devices A100 v5e"]

Nothing runs. A time is an estimate: the bytes moved, at the device's published bandwidth.
"""

import argparse
import dataclasses
import re
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from devices import TARGETS, Target, require_no_network
from jax.sharding import Mesh, NamedSharding, SingleDeviceSharding
from programs import PROGRAMS, Case
from reading import Cost, Program

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from measure import print_table

from jaxmdp.backend import platforms
from jaxmdp.models.base import Model

MOST_SECONDS, SHARDS = 60, 8


def placed(argument: Any, devices: list) -> Any:
    """The shapes of an argument on the first device, or of a sharded model on all."""
    partition = argument.partition if isinstance(argument, Model) else None
    if partition is not None:
        mesh = Mesh(devices, partition.mesh.axis_names, axis_types=partition.mesh.axis_types)
        facts = argument.facts._replace(partition=partition._replace(mesh=mesh))
        argument = dataclasses.replace(argument, facts=facts)

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        place = NamedSharding(mesh, leaf.sharding.spec) if partition else None
        dtype = jnp.result_type(leaf)
        return jax.ShapeDtypeStruct(
            np.shape(leaf), dtype, sharding=place or SingleDeviceSharding(devices[0])
        )

    return jax.tree.map(shape, argument)


def counted(program: Program, part: str) -> Cost:
    """An iteration is the dearest trip of a loop. The deepest open loop makes two sweeps a trip."""
    if part == "whole":
        return program.cost()
    if part == "iteration":
        return max((program.trip(loop) for _, loop in program.loops()), key=lambda cost: cost.moved)
    loops = [each for each in program.loops() if not program.length(each[1])]
    return Cost(*(n / 2 for n in program.trip(max(loops, key=lambda each: each[0])[1])))


def examine(case: Case, target: Target) -> dict[str, Any]:
    """What the compiler makes of a case, and the limits that it breaks."""
    sharded = any(isinstance(part, Model) and part.partition for part in case.arguments)
    devices = target.devices(SHARDS if sharded else 1)
    shapes = [placed(argument, devices) for argument in case.arguments]
    began = time.process_time(), time.perf_counter()
    with platforms.forced(target.platform if case.is_default else "cpu"):
        traced = jax.jit(case.function).trace(*shapes)
    compiled = traced.lower().compile()
    # Compilers use several threads, and a busy machine stretches the clock.
    seconds = min(time.process_time() - began[0], time.perf_counter() - began[1])
    memory, program = compiled.memory_analysis(), Program(compiled.as_text())
    cost, given = counted(program, case.part), memory.argument_size_in_bytes
    room = (
        case.room * given if case.room <= 1 else case.room * (given + memory.output_size_in_bytes)
    )
    broken = {
        "compile time": seconds > MOST_SECONDS,
        "memory": memory.temp_size_in_bytes > room,
        "launches": target.platform == "cuda" and cost.launches > case.launches,
        "host transfers": program.host_transfers,
    }
    return {
        "compile, s": round(seconds),
        "arguments, MB": round(given / 1e6),
        "temporary, MB": round(memory.temp_size_in_bytes / 1e6),
        "launches": round(cost.launches),
        "branches": round(cost.branches),
        "moved, MB": round(cost.moved / 1e6),
        "estimate, ms": 1e3 * cost.moved / target.bandwidth,
        "broken": ", ".join(name for name, fails in broken.items() if fails),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", default="", help="those whose names match this pattern")
    parser.add_argument("--devices", nargs="+", choices=TARGETS, default=list(TARGETS))
    options, rows = parser.parse_args(), []
    require_no_network()
    jax.config.update("jax_num_cpu_devices", SHARDS)
    for device in options.devices:
        target = TARGETS[device]
        for name in filter(re.compile(options.programs).search, PROGRAMS):
            with jax.enable_x64(target.dtype == np.float64):
                found = examine(PROGRAMS[name](target.dtype), target)
            rows.append({"device": device, "program": name} | found)
            print(*rows[-1].values(), sep="\t", file=sys.stderr, flush=True)
            jax.clear_caches()
    if not rows:
        parser.error(f"no program matches; there are: {', '.join(PROGRAMS)}")
    print_table(rows)
    sys.exit(any(row["broken"] for row in rows))


if __name__ == "__main__":
    main()
