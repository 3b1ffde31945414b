"""Gain first, then bias, then further terms. Only the gain has bounds."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, pytree, static
from jaxmdp.backend.rounding import distance, underflow
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.average.derivative import gain_and_bias
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.average.multichain import as_good, policy_floor
from jaxmdp.criteria.base import Counting, Criterion, Found, Implicit, Runner, Visits
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model

_AGREEMENT = 0.01
"""How far the terms from value iteration may be from those of its policy, as a share."""


class Expansion(NamedTuple):
    """A policy in the caller's action numbers, with y_0 to y_order as the rows of `terms`."""

    policy: Array
    terms: Array
    sweeps: Array
    status: Array
    checked: bool
    """Whether the terms are known to be those of the policy."""


@pytree
class BiasSolution(Solution):
    """A `Solution` under `BiasOptimal`, whose `bias` is y_0.

    Attributes:
        terms: `[order, S]`, the terms y_1 onwards of the Laurent series. They have no bounds.
    """

    terms: Array | None = None

    def _negated(self) -> Solution:
        terms = None if self.terms is None else 0 - self.terms
        return dataclasses.replace(super()._negated(), terms=terms)  # type: ignore[call-arg]


@pytree
class BiasOptimal(Criterion):
    """Among the gain-optimal policies, optimise the bias, and then further terms.

    With the discount 1 / (1 + rho), a policy's value has the Laurent series
    (1 + rho) (g / rho + y_0 + rho y_1 + ...). As under `Average`, the bounds on the gain,
    `policy_loss` (in gain) and `active` are proven. `bias`, `terms` and the policy's optimality
    beyond the gain are not: they rest on `tie`.

    Attributes:
        order: how many terms after the bias to optimise. Order n is n-discount optimality.
        tie: actions count as equally good if they differ by less than this share of the rewards
            and terms. The default depends on the precision and the method.

    Raises:
        ModelError: if `order` is not a whole number from 0 upwards.

    Examples:
        Both actions of state 0 have the gain 0, and the second collects more on the way.

        >>> mdp = jm.from_dict({0: [[(1.0, 1, 1.0)], [(1.0, 1, 2.0)]], 1: []})
        >>> jm.solve(mdp, jm.BiasOptimal()).policy.tolist()
        [1, 0]
    """

    order: int = static(0)
    _: dataclasses.KW_ONLY
    tie: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.order, int | np.integer) or self.order < 0:
            raise ModelError(f"order is {self.order!r}; give a whole number from 0 upwards")

    def equation(self, model: Model) -> Gain:
        return Average().equation(model)

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        return Average().backup(model, vector, keep_q)

    def visits(self, model: Model, count: Counting) -> Visits:
        return Average().visits(model, count)

    def _tie(self, dtype: Any, power: float) -> Array:
        tie = as_array(np.finfo(dtype).eps ** power if self.tie is None else self.tie, dtype)
        if tie.shape or (not has_tracer(tie) and not 0 <= tie < 1):
            raise ModelError(f"tie is {self.tie!r}; give one small number, such as 1e-9")
        return tie

    def _expand(self, model: Model, run: Runner, gain: Solution) -> Expansion:
        left, tie = run.options.iteration_limit - gain.iterations, partial(self._tie, model.dtype)
        found = run.methods.nested_terms(model, gain.policy, self.order, tie, run, left)
        if found.checked:
            return found
        # Value iteration can seem settled long before it is. The policy's own terms tell.
        xp, choice = jnp if run.traced else np, model.to_choice(found.policy)
        terms = as_array(self._terms(model, choice, gain.value, np.True_, run.implicit)[1])
        size = xp.abs(terms).max(1, keepdims=True) + xp.abs(gain.value).max()
        agree = (xp.abs(terms - found.terms) <= _AGREEMENT * size + underflow(model.dtype)).all()
        failed = (found.status == int(Status.CONVERGED)) & ~agree
        status = xp.where(failed, np.int32(Status.PRECISION), found.status)
        return found._replace(terms=xp.where(xp.isfinite(terms), terms, found.terms), status=status)

    def _terms(
        self, model: Model, choice: Array, gain: Array, solved: Array | np.bool_, implicit: Implicit
    ) -> tuple[Array, Array]:
        one = np.ones((), model.dtype)
        found = gain_and_bias(model.bare(), choice, one, gain, solved, self.order, implicit)
        return found.gain, found.terms

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        gain, terms = self._terms(model, found.choice, found.value, found.solved, implicit)
        terms = model.sign * terms
        return {"value": model.sign * gain, "bias": terms[0], "terms": terms[1:]}

    def solve(self, model: Model, run: Runner) -> Solution:
        model.require_linear("BiasOptimal")
        if not model.holds_pairs:
            raise ModelError(
                "BiasOptimal keeps a number for each pair, and this model is sharded or has too "
                "many; give it one device and more memory, or use Average()"
            )
        xp = jnp if run.traced else np
        gain, stages = Average().solve_in_stages(model, run)
        found = self._expand(model, run, gain)
        terms = as_array(found.terms, model.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            if stages is None:
                choice, every = model.to_choice(found.policy), np.ones(model.n_states, bool)
                floor = as_array(policy_floor(self.equation(model.bare()), terms[0], choice, every))
                floor = floor if model.stochastic else xp.minimum(floor, 0)
                gaps, spent = distance(gain.upper, floor), xp.int32(0)
            else:
                stages.spent = before = gain.iterations + found.sweeps
                gaps, spent = stages.certify(gain, found.policy, terms[0]), stages.spent - before
            same = (found.policy == gain.policy).all()
            rounding = as_array(_score_error(self.equation(model.bare()), terms[0]))
            proven = same | as_good(run, gain, gaps, gain.policy_loss + rounding)
        loss = xp.where(same, gain.policy_loss, xp.where(gaps < np.inf, gaps, np.inf).max())
        status = xp.where(proven, int(Status.CONVERGED), int(Status.STALLED))
        status = xp.where(found.status == int(Status.CONVERGED), status, found.status)
        return dataclasses.replace(
            BiasSolution(**vars(gain)),
            policy=found.policy,
            policy_loss=loss,
            status=xp.where(gain.converged, status, gain.status),
            iterations=gain.iterations + found.sweeps + spent,
            bias=terms[0],
            terms=terms[1:],
        )


@on_either_engine
def _score_error(equation: Gain, vector: Array) -> Array:
    return equation.error(vector)[1]
