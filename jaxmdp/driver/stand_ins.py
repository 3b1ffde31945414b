"""Solving a model through the cheaper ones that it offers in its place."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.budget import Options

_MOST_ITERATIONS = 200
"""A model that only proposes need not converge, so its run has a limit of its own."""


def solve_in_turn(
    equation: Equation, options: Options, run: Callable[[Equation, Options], Solution], traced: bool
) -> Solution:
    """`run` on each of `Model.stand_ins`, from the value of the one before. The last one counts."""
    if not (equation.is_discounted and equation.model.stand_ins()):
        return run(equation, options)
    *earlier, last = equation.model.stand_ins()
    for model in earlier:
        quiet = dataclasses.replace(
            options, max_iterations=_MOST_ITERATIONS, checkpoint=None, history=False
        )
        proposal = run(equation.with_model(model, None), quiet)
        options = dataclasses.replace(options, initial=proposal.value)
    solution = run(equation.with_model(last, None), options)
    if not traced and solution.status == Status.INVALID:
        last.refuse_invalid(np.asarray(solution.policy))
    return dataclasses.replace(solution, assumption=last.assumption)
