"""Progress, Ctrl-C and the time limit inside a sweep that takes long."""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax

from jaxmdp.backend import listening, platforms
from jaxmdp.criteria.base import Equation
from jaxmdp.models.sharded.model import partition_of
from jaxmdp.solvers import costs

_GLANCE_SECONDS = 0.1


def is_long(equation: Equation) -> bool:
    """Whether its sweeps are worth listening to. Several devices could not stop together."""
    least = costs.LONG_SWEEP * (1 if platforms.on_cpu() else costs.ACCELERATOR_SPEED)
    long = equation.model.work.sweep >= least
    return long and partition_of(equation) is None and listening.can_listen(equation)


def attend(
    program: Any, equation: Equation, *arguments: Any, go_on: Callable[[float], bool], **static: Any
) -> tuple[Any, bool]:
    """The result of a jitted program of the equation, and whether it is void.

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
        arguments = (listening.connected(equation, line), *arguments)
        executable = program.lower(*arguments, **static).compile()
        end.callback(setattr, line, "stop", True)
        line.stop = not go_on(0.0)
        future = worker.submit(run)
        while not wait([future], _GLANCE_SECONDS).done:
            line.stop = line.stop or not go_on(line.share)
        return future.result(), line.stop
