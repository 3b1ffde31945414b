"""Choosing between the host engine and XLA, by counted work and never by the clock."""

import collections
from typing import Any

import jax
import numpy as np

from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.hosting import hosted, is_built_in
from jaxmdp.driver.budget import Options
from jaxmdp.solvers import costs

_REMEMBERED = 256
_spent: collections.OrderedDict[Any, tuple[int, float]] = collections.OrderedDict()
"""For each shape of equation: the runs of the host engine in this process, and their work."""


def _shape(equation: Equation) -> Any:
    """What decides whether two equations share compiled code."""
    leaves, structure = jax.tree.flatten(equation.bare())
    return structure, *((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)


def start_on_host(equation: Equation, options: Options, expected: float = 0) -> Equation | None:
    """The equation for the host engine, or None if a run of the `expected` work starts in XLA."""
    solver = options.solver
    if options.engine == "xla":
        return None
    able = solver is None or (solver.runs_on_host and is_built_in(solver))
    own = hosted(equation) if able else None
    if options.engine == "host" and own is None:
        raise ValueError(
            'engine="host" needs a table on a CPU, a built-in criterion, and value or policy '
            "iteration; leave engine out"
        )
    if own is None or options.engine == "host":
        return own
    runs, work = _spent.get(_shape(equation), (0, 0.0))
    repays = (runs + 1) * work >= costs.REPEATED_WORK or expected > costs.compiling(own.model.work)
    return None if repays else own


def record(equation: Equation, work: float) -> None:
    """Count a run of the host engine towards compiling for its shape."""
    runs, before = _spent.pop(key := _shape(equation), (0, 0.0))
    _spent[key] = runs + 1, before + work
    while len(_spent) > _REMEMBERED:
        _spent.popitem(last=False)


def forget() -> None:
    """Choose as a new process would."""
    _spent.clear()
