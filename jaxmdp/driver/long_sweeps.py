"""Progress, Ctrl-C and the time limit inside a sweep that takes long."""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxmdp.backend import listening, platforms
from jaxmdp.backend.host.threads import glances
from jaxmdp.criteria.base import Equation
from jaxmdp.models.sharded.model import partition_of
from jaxmdp.models.sharded.processes import Team
from jaxmdp.solvers import costs


def is_long(equation: Equation) -> bool:
    """Whether its sweeps are worth listening to. Several processes could not stop together."""
    least = costs.LONG_SWEEP * (1 if platforms.on_cpu() else costs.ACCELERATOR_SPEED)
    alone = Team.over(partition_of(equation)).mesh is None
    return equation.model.work.sweep >= least and alone and listening.can_listen(equation)


def attend(
    program: Any, *arguments: Any, go_on: Callable[[float], bool], **static: Any
) -> tuple[Any, bool]:
    """The result of a jitted program, and whether it is void.

    The program runs on another thread. This one calls `go_on` with the share of the present loop
    that is done, and stops the program if that returns False or anything is raised.
    """
    wide = platforms.in_x64_mode()

    def run() -> Any:
        with jax.enable_x64(wide):
            return jax.block_until_ready(executable(*arguments))

    with (
        listening.open_line() as line,
        ThreadPoolExecutor(1) as worker,
        contextlib.ExitStack() as end,
    ):
        arguments = listening.connected(arguments, line)
        executable = program.lower(*arguments, **static).compile()
        end.callback(setattr, line, "stop", True)
        line.stop = not go_on(0.0)
        future = worker.submit(run)
        for _ in glances(future):
            line.stop = line.stop or not go_on(line.share)
        return future.result(), line.stop
