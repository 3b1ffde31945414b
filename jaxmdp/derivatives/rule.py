"""Giving a solution its derivatives.

The solve sees no tangent. Afterwards its answer gets the derivatives of the equation of the policy
that it found, which by the envelope theorem are those of the optimum. Nothing here runs, or is
even traced, until a derivative is asked for. docs/reference/derivatives.md states what holds.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxmdp.backend.arrays import Array, has_tracer
from jaxmdp.backend.tangents import frozen, only_if, push, with_tangent
from jaxmdp.criteria.base import Criterion, Found, Implicit
from jaxmdp.criteria.solution import Solution
from jaxmdp.derivatives.fixed_point import fixed_point
from jaxmdp.derivatives.linear import solve_linear
from jaxmdp.driver.status import is_near
from jaxmdp.models.base import Model
from jaxmdp.models.policies import each_step

_VERDICT = ("value", "lower", "upper", "policy", "policy_loss", "status", "iterations", "_active")
IMPLICIT = Implicit(fixed_point, solve_linear)


def with_derivatives(model: Model, criterion: Criterion, solution: Solution) -> Solution:
    """A solution, in the caller's sign, of the frozen problem, as a function of the real one."""
    structure: Any
    leaves, structure = jax.tree.flatten((model, criterion))
    places = [index for index, leaf in enumerate(leaves) if has_tracer(leaf)]
    if not places:
        return solution
    traced = {index: leaves[index] for index in places}
    concrete = [None if index in traced else leaf for index, leaf in enumerate(leaves)]
    names = ("value", "lower", "upper", "_values", "bias", "terms", "log_probabilities")
    fields = {name: part for name in names if (part := getattr(solution, name, None)) is not None}
    bare = frozen(Solution(*(getattr(solution, name) for name in _VERDICT)))

    @jax.custom_jvp
    def attach(traced: Any, fields: Any, solution: Solution) -> Any:
        return fields

    def rule(primals: Any, tangents: Any) -> Any:
        traced, fields, solution = primals

        def problem(moved: dict[int, Array]) -> tuple[Model, Criterion]:
            return structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(concrete))

        still = frozen(problem(traced)[0])
        found = _found(still, frozen(solution))
        if "bias" in fields:
            found = found._replace(bias=still.sign * frozen(fields["bias"]))

        def answer(moved: dict[int, Array]) -> dict[str, Array]:
            model, criterion = problem(moved)
            parts = criterion.differentiate(model, found, IMPLICIT)
            parts = {name: only_if(found.solved, part) for name, part in parts.items()}
            parts["lower"] = parts["upper"] = parts["value"]

            def undefined(field: Array) -> Array:
                return only_if(False, jnp.broadcast_to(parts["value"].sum(), field.shape))

            return {
                name: with_tangent(field, parts[name] if name in parts else undefined(field))
                for name, field in fields.items()
            }

        # Spoiling the inputs' tangents makes every entry NaN in reverse mode too.
        return push(answer, traced, tangents[0], jnp.where(found.solved, 1, jnp.nan))

    attach.defjvp(rule, symbolic_zeros=True)
    return dataclasses.replace(
        solution, **attach(traced, *jax.tree.map(jnp.asarray, (fields, bare)))
    )


def _found(model: Model, solution: Solution) -> Found:
    choice = jnp.maximum(each_step(model.to_choice, solution.policy), 0)
    solved = _is_near(model.bare(), choice, solution)
    own = solution if model.sign > 0 else solution._negated()
    return Found(choice, own.value, own.lower, own.upper, solved)


@jax.jit
def _is_near(model: Model, choice: Array, solution: Solution) -> Array:
    first = choice if choice.ndim == 1 else choice[:1].sum(0, dtype=choice.dtype)
    return is_near(solution, model.follow(first).rewards)
