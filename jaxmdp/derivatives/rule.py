"""Giving a solution its derivatives.

The solve sees no tangent. Afterwards its answer gets the derivatives of the equation of the policy
that it found, which by the envelope theorem are those of the optimum. Nothing here runs, or is
even traced, until a derivative is asked for. docs/derivatives.md states what holds.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxmdp.backend.arrays import Array, has_tracer
from jaxmdp.backend.tangents import with_tangent
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.derivatives.criteria import differentiable_answer
from jaxmdp.derivatives.fixed_point import push
from jaxmdp.derivatives.linear import only_if
from jaxmdp.models.base import Model


def with_derivatives(model: Model, criterion: Criterion, solution: Solution) -> Solution:
    """A solution, in the caller's sign, of the frozen problem, as a function of the real one."""
    structure: Any
    leaves, structure = jax.tree.flatten((model, criterion))
    places = [index for index, leaf in enumerate(leaves) if has_tracer(leaf)]
    if not places:
        return solution
    traced = {index: leaves[index] for index in places}
    concrete = [None if index in traced else leaf for index, leaf in enumerate(leaves)]
    names = ("value", "lower", "upper", "bias", "terms", "log_probabilities")
    found = {name: part for name in names if (part := getattr(solution, name, None)) is not None}
    # At the floor of the precision the policy is as good as any that can be told from it.
    solved = (solution.status == int(Status.CONVERGED)) | (
        (solution.status == int(Status.PRECISION)) & (solution.policy_loss < jnp.inf)
    )

    @jax.custom_jvp
    def attach(traced: Any, found: Any, policy: Array, solved: Array) -> Any:
        return found

    def rule(primals: Any, tangents: Any) -> Any:
        traced, found, policy, solved = primals

        def answer(moved: dict[int, Array]) -> dict[str, Array]:
            problem = structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(concrete))
            parts = differentiable_answer(problem[0], problem[1], found["value"], policy, solved)
            parts = {name: only_if(solved, part) for name, part in parts.items()}
            parts["lower"] = parts["upper"] = parts["value"]
            return {name: with_tangent(part, parts[name]) for name, part in found.items()}

        # Spoiling the inputs' tangents makes every entry NaN in reverse mode too.
        return push(answer, traced, tangents[0], jnp.where(solved, 1, jnp.nan))

    attach.defjvp(rule, symbolic_zeros=True)
    arguments = jax.tree.map(jnp.asarray, (found, solution.policy, solved))
    return dataclasses.replace(solution, **attach(traced, *arguments))
