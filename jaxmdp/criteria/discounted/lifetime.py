"""Finding weights under which a discounted problem contracts.

Write K v for the largest of discount * P v over a state's actions. The longest expected discounted
lifetime solves l = 1 + K l. It is finite exactly if some weights make the problem contract, and
then it is such a weight itself (van Nunen and Wessels 1977, lemma 5.3). For any x >= 0,

    x / max(x - K x)  <=  l  <=  x / min(x - K x)        (the second if the minimum is positive)

so one sweep can show that a vector will do, or that no vector will. The search only proposes:
`with_rates` verifies its weights like those of a user.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, namespace, pytree
from jaxmdp.backend.engine import fori_loop, xnp
from jaxmdp.backend.rounding import allowance, unit_roundoff
from jaxmdp.backend.tangents import frozen
from jaxmdp.criteria.base import Certificate, PolicyEquation, Runner
from jaxmdp.criteria.discounted.contraction import Contraction, Rates
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.solution import Solution
from jaxmdp.models.base import Block, Model

_ACCURACY = 0.25
"""The relative accuracy of the lifetimes. Weights need no more."""
_ITERATIONS = 400
_MOST_ITERATIONS = 5000
_WORTHWHILE = 16
"""Weights for a problem that contracts without them must promise to narrow its bounds this much."""


def _error(model: Model) -> Array:
    return allowance(model.accuracy.expectation + 4, model.dtype)


@pytree
class _Lifetime(Contraction):
    """l = 1 + K l. A run on it ends as invalid once a lifetime is too long for the precision."""

    is_discounted = False

    def _carry(self, vector: Array) -> tuple[Array, Array]:
        def visit(block: Block, future: Array) -> tuple[Any, None]:
            return block.best(xnp.where(block.rewards > -np.inf, future, -np.inf)), None

        return self.scan(visit, vector)[0]

    def _endless(self, vector: Array, carried: Array) -> Array:
        """Whether max(x - K x) vanishes beside x, so that the lower bound is out of range."""
        peak = vector.max()
        return (peak > 0) & (vector - carried <= _error(self.model) * peak).all()

    def _witness(self, vector: Array, carried: Array) -> tuple[Array, Array]:
        """A vector that K may fail to shrink, and whether it does fail.

        Sweeps under a policy that does not contract leave increments of that kind. Solving its
        equation gives negative lifetimes, and then their negative part is of that kind.
        """
        trial = xnp.maximum(xnp.where((vector < 0).any(), -vector, 1 + carried - vector), 0)
        grown = (vector >= 0).all() & self._endless(vector, carried)
        return xnp.where(grown, vector, trial), grown | self._endless(trial, self._carry(trial)[0])

    def examine(self, vector: Array, active: Array | None) -> Certificate:
        carried, choice = self._carry(vector)
        drop, usable = vector - carried, (vector >= 0).all()
        lower = xnp.where(usable & (drop.max() > 0), vector / drop.max(), 1)
        upper = xnp.where(usable & (drop.min() > 0), vector / drop.min(), np.inf)
        updated = xnp.where(self._witness(vector, carried)[1], np.inf, 1 + carried)
        return Certificate(updated, choice, lower, upper, xnp.zeros_like(vector), None)

    def _prune(self, members: Array) -> tuple[Array, Array]:
        """Keep the states of a set that can keep their whole weight inside it; and whether all can.

        That finds a trap, such as an absorbing state, however slowly the other states mix.
        """
        carried = self._carry(members)[0]
        kept = xnp.where(members - carried <= _error(self.model), members, 0)
        return kept, self._endless(members, carried)

    def first_memory(self) -> Array:
        return xnp.ones(self.model.n_states, self.model.dtype)

    def examine_with(
        self, vector: Array, active: Array | None, memory: Array
    ) -> tuple[Certificate, Array]:
        found, (members, trapped) = self.examine(vector, active), self._prune(memory)
        return found._replace(updated=xnp.where(trapped, np.inf, found.updated)), members

    def follow(self, choice: Array) -> PolicyEquation:
        policy = super().follow(choice)
        return PolicyEquation(xnp.ones_like(policy.rewards), policy.apply)

    def valid(self) -> Array:
        return self.model.valid() & (self.rates.low >= 0) & (self.rates.high < np.inf)

    def finish(self, solution: Solution, vector: Array) -> Solution:
        return dataclasses.replace(solution, bias=vector)


@on_either_engine
def _longest_lived(equation: _Lifetime, vector: Array, sweeps: Array) -> Array:
    witness, endless = equation._witness(vector, equation._carry(vector)[0])
    members = fori_loop(
        0, sweeps, lambda _, members: equation._prune(members)[0], equation.first_memory()
    )
    return xnp.where(endless, witness, members).argmax()


def nearness(dtype: Any) -> float:
    """How near to 1 a rate must be for weights to be worth a search."""
    return unit_roundoff(dtype) ** 0.25


def wants_weights(rates: Rates, dtype: Any) -> Array:
    """Whether some rate is 1 or more, or so near 1 that weights may be needed to close the bounds.

    No lifetime is shorter than 1 / (1 - rho_lo), so nothing is gained if all rates are that near.
    """
    near = (rates.gap < nearness(dtype)) & (1 - rates.low > _WORTHWHILE * rates.gap)
    return (rates.gap <= 0) | near


class Search(NamedTuple):
    """How the search ended. Where it found nothing better, the weights are all one."""

    weights: Array
    found: Array
    equation: _Lifetime
    lifetimes: Solution

    def longest_lived(self) -> int:
        """After a concrete search that failed: the state with the longest lifetime."""
        equation = self.equation.bare()
        return int(_longest_lived(equation, self.lifetimes.bias, self.lifetimes.iterations))


def search(plain: Contraction, wanted: Array, run: Runner) -> Search:
    """Look for weights for an unweighted equation whose rates are measured.

    It makes no sweep unless `wanted`, and a bounded number otherwise. The weights have no
    derivative: any others would serve as well.
    """
    plain = frozen(plain)
    model, rates = plain.model, plain.rates
    # Raising the discount by the rounding error turns a singular policy into a solvable one, and
    # leaves the verification a margin.
    raised = as_array(1 + 2 * _error(model), model.dtype)
    parts = (model, plain.discount * raised, plain.pair_data)
    if plain.pair_data is not None:
        parts = (model, plain.discount, as_array(plain.pair_data) * raised)
    equation = _Lifetime(*parts, rates=rates)
    limit = min(_ITERATIONS + model.n_states, _MOST_ITERATIONS)
    lifetimes = run(
        equation,
        solver=None,
        tol=0.0,
        rtol=_ACCURACY,
        max_iterations=namespace(wanted).where(wanted, limit, 0),
        initial=None,
        eliminate=False,
        checkpoint=None,
        history=False,
    )
    xp = namespace(lifetimes, rates)
    finite = xp.isfinite(lifetimes.upper).all()
    upper = xp.where(finite, lifetimes.upper, 1)
    longest = upper.max()
    # The bounds widen with the ratio between weights. A constant added to the lifetimes evens
    # them out, and uses up half of the contraction at most.
    weights = upper + 0.5 / xp.maximum(rates.high - 1, 0.5 / longest)
    found = finite & (4 * longest * rates.gap < 1)
    weights = as_array(xp.where(found, weights / weights.max(), 1), model.dtype)
    return Search(weights, found, equation, lifetimes)
