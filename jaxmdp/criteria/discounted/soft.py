"""The discounted equation with a log-sum-exp at temperature tau in place of the maximum.

    T v = tau log sum over a of exp(Q_a / tau) = max over pi of sum pi_a (Q_a - tau log pi_a)

So T is the Bellman operator of a problem whose actions are the randomised choices pi, which earn
tau times their entropy. Their rates are mixtures of the pairs' rates, and the bounds of
`contraction.py` hold as they stand, with the softmax of Q / tau as the greedy policy.

Rounding adds to the error of T v. With A actions, each exponent is off by a relative error e,
which is a change of tau by that much and moves T v by at most e tau log A, since the derivative
by tau is the entropy. The sum and its logarithm add tau (A + log A) times a few roundoffs.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, present, pytree
from jaxmdp.backend.engine import xnp
from jaxmdp.backend.rounding import (
    FUNCTION_ROUNDINGS,
    allowance,
    divide,
    down,
    exp,
    log,
    underflow,
    unit_roundoff,
    up,
)
from jaxmdp.backend.tangents import frozen
from jaxmdp.criteria.base import Certificate, PolicyEquation, PolicyMatrix
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Block

_MOST_DOUBT = 0.01
"""The probability in one state that rounding may move before derivatives are NaN."""


@pytree
class SoftSolution(Solution):
    """A solution at a temperature. `policy` is the most probable action of each state.

    Attributes:
        log_probabilities: shaped like the pair rewards: the randomised policy of which
            `policy_loss` speaks. None for a generated model too large to hold its pairs.
    """

    log_probabilities: Array | None = None

    @property
    def probabilities(self) -> Array | None:
        """The probability of choosing each pair. It is 0 where the pair is inadmissible."""
        logs = self.log_probabilities
        return None if logs is None else namespace(logs).exp(logs)


@pytree
class Soft(Contraction):
    """A discounted equation at a temperature.

    A policy is the softmax at some vector, which `at` sets for `follow` and `policy_system`.
    """

    temperature: Array = dataclasses.field(kw_only=True)
    anchor: Array | None = None
    is_discounted = is_linear = False

    def at(self, vector: Array) -> "Soft":
        """The equation whose policy is the softmax at `vector`, whatever choice is given."""
        return dataclasses.replace(self, model=self.model.at(vector), anchor=vector)

    def _softmax(self, block: Block, future: Array) -> tuple[Array, Array, Array, Array]:
        """T v, the most probable choice, and the pair data Q and log pi."""
        allowed = block.rewards > -np.inf
        finite = xnp.where(allowed, block.rewards, 0) + future
        q = xnp.where(allowed, finite, -np.inf)
        top, choice = block.best(frozen(q))
        scaled = divide(xnp.where(allowed, finite - block.spread(top), 0), self.temperature)
        excess = log(block.total(xnp.where(allowed, exp(scaled), 0)))
        logs = xnp.where(allowed, scaled - block.spread(excess), -np.inf)
        return top + self.temperature * excess, choice, q, logs

    def backup(
        self, vector: Array | None, active: Array | None, keep_q: bool
    ) -> tuple[Any, Array | None]:
        def visit(block: Block, future: Array) -> tuple[Any, Array | None]:
            updated, choice, q, _ = self._softmax(block, future)
            return (updated, choice), q if keep_q else None

        return self.scan(visit, vector)

    def policy_backup(self, choice: Array, vector: Array) -> Array:
        return self.backup(vector, None, False)[0][0]

    def log_probabilities(self, vector: Array) -> Array:
        """Pair data: the logarithm of the softmax policy at `vector`."""
        return self.scan(lambda block, future: (None, self._softmax(block, future)[3]), vector)[1]

    def examine(self, vector: Array, active: Array | None) -> Certificate:
        """Every admissible pair has a positive probability, so none is eliminated."""
        dtype = vector.dtype

        def visit(block: Block, future: Array) -> tuple[Any, None]:
            count = block.total((block.rewards > -np.inf).astype(xnp.int32))
            return (*self._softmax(block, future)[:2], count), None

        updated, choice, counts = self.scan(visit, vector)[0]
        lower, upper, floor, _ = self.enclose(vector, updated, 2)
        counts = counts.astype(dtype)
        exponent = allowance(3 * self.model.accuracy.reward + 2 * FUNCTION_ROUNDINGS, dtype)
        summed = allowance(counts + 2 * FUNCTION_ROUNDINGS, dtype)
        error = self.temperature * (summed + exponent * log(counts))
        weights = 1.0 if self.weights is None else self.weights
        carried = self.rates.multipliers()[1] * self.weighed(error).max() * weights
        extra = up(error + carried, 8)
        lower, upper = down(lower - extra, 1), up(upper + extra, 1)
        floor += 2 * extra + 6 * unit_roundoff(dtype) * xnp.abs(upper)
        return Certificate(updated, choice, lower, upper, floor, active)

    def follow(self, choice: Array) -> PolicyEquation:
        if self.anchor is None:
            raise ModelError("at a temperature a policy is a softmax; call at(vector) first")

        def visit(block: Block, future: Array) -> tuple[Array, Array | None]:
            logs = self._softmax(block, future)[3]
            chances = exp(logs)
            gains = xnp.where(chances > 0, block.rewards, 0)
            gains -= self.temperature * xnp.where(chances > 0, logs, 0)
            return block.total(chances * gains), chances if self.model.holds_pairs else None

        rewards, chances = self.scan(visit, self.anchor)

        def apply(vector: Array) -> Array:
            def stored(block: Block, future: Array) -> tuple[Array, None]:
                return block.total(block.pairs[1] * future), None

            def recomputed(block: Block) -> tuple[Array, None]:
                factors = self.factors(block)
                logs = self._softmax(block, factors * block.expected[0])[3]
                return block.total(exp(logs) * factors * block.expected[1]), None

            if chances is not None:
                return self.scan(stored, vector, pairs=chances)[0]
            return self.over_blocks(recomputed, (present(self.anchor), vector))[0]

        return super().follow(choice)._replace(rewards=rewards, apply=apply)

    def policy_system(self, choice: np.ndarray) -> PolicyMatrix | None:
        if not self.model.holds_pairs or self.model.policy_matrix(choice) is None:
            return None
        chances = np.exp(np.asarray(log_softmax(self, present(self.anchor)), float))
        if len(chances) != len(choice):
            return None
        mixture = None
        for column, share in enumerate(chances.T):
            same = np.full_like(choice, column)
            share = np.where(share > 0, share * np.asarray(self.policy_discount(same), float), 0)
            part = sparse.diags_array(share) @ self.model.policy_matrix(same)
            mixture = part if mixture is None else mixture + part
        return PolicyMatrix(mixture, centred=self.uniform)

    def valid(self) -> Array:
        return super().valid() & _usable(self.temperature)

    def finish(self, solution: Solution, vector: Array) -> Solution:
        model, logs = self.model, None
        if not model.chooses:
            return solution
        if model.holds_pairs:
            bare = self.bare()
            logs = model.from_pair_data(as_array(log_softmax(bare, vector)), -np.inf)
            invalid = solution.status == int(Status.INVALID)
            logs = namespace(logs, invalid).where(invalid, np.nan, logs)
        return SoftSolution(**vars(solution), log_probabilities=logs)

    def readings(self, vector: Array) -> dict[str, Array]:
        if not (self.model.holds_pairs and self.model.chooses):
            return {}
        return {"log_probabilities": self.model.from_pair_data(log_softmax(self.bare(), vector), 0)}

    def resolves_policy(self, vector: Array) -> Array | bool:
        """Rounding the Q-values, which the temperature divides, hardly moves any probability."""

        def visit(block: Block, future: Array) -> tuple[Array, None]:
            _, _, q, logs = self._softmax(block, future)
            blur = unit_roundoff(q.dtype) * xnp.abs(xnp.where(q > -np.inf, q, 0)) / self.temperature
            highest = xnp.exp(xnp.minimum(logs + 2 * blur, 0))
            return block.total(highest - xnp.exp(logs)), None

        return self.scan(visit, vector)[0].max() <= _MOST_DOUBT


@on_either_engine
def log_softmax(equation: Soft, vector: Array) -> Array:
    """Pair data: the logarithm of the softmax policy at `vector`."""
    return equation.log_probabilities(vector)


def _usable(temperature: Array) -> Array:
    return (temperature >= underflow(temperature.dtype)) & (temperature < np.inf)


def soften(equation: Contraction, temperature: Any) -> Soft:
    """The same equation at a temperature. A bad concrete one raises a `ModelError`."""
    equation.model.require_linear("a temperature")
    given = validation.numbers(temperature, "the temperature")
    if given.shape:
        raise ModelError(f"the temperature has shape {given.shape}; give one number")
    temperature = as_array(given, equation.model.dtype)
    if not has_tracer(temperature) and not _usable(temperature):
        raise ModelError(
            f"the temperature is {given}; give a number that is positive and finite in "
            f"{temperature.dtype}, or leave it out for the plain maximum"
        )
    return Soft(**vars(equation) | {"temperature": temperature})
