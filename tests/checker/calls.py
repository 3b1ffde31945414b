"""The ways of calling a solve.

Each takes a `Bench`, and returns a function from a problem and its setting to solutions, one for
each iteration limit.
"""

import operator
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmdp as jm

LIMITS = (0, 1, 2, 3, 5, 8, 30, 400)


class Bench(NamedTuple):
    """What the models of one cell share. `model` was built from the `first` problem."""

    form: Any
    kind: Any
    first: Any
    model: jm.Model
    options: dict

    def pose(self, probabilities, rewards, setting):
        """The model and criterion for other numbers, which may be traced."""
        model = self.form.renumber(self.model, probabilities, rewards)
        return model, self.kind.make(self.first, setting)

    def built(self, problem):
        """A concrete model."""
        if self.form.rebuilds:
            return self.form.build(problem)
        return self.form.renumber(self.model, *problem[1:3])

    def solve(self, model, criterion, limit):
        criterion = self.fitted(model, criterion)
        return jm.solve(model, criterion, max_iterations=limit, **self.options)

    @staticmethod
    def fitted(model, criterion):
        """Durations in the shape that the model's pairs have."""
        times = getattr(criterion, "durations", None)
        return criterion if times is None else jm.Average(times.reshape(model.pair_shape))


def _members(batch):
    batch = jax.device_get(batch)
    return [jax.tree.map(operator.itemgetter(at), batch) for at in range(len(LIMITS))]


def concrete(bench):
    def call(problem, setting):
        posed = (bench.built(problem), bench.kind.make(problem, setting))
        return [bench.solve(*posed, limit) for limit in LIMITS]

    return call


def jit(bench):
    solve = jax.jit(lambda limit, *numbers: bench.solve(*bench.pose(*numbers), limit))
    return lambda problem, setting: [
        jax.device_get(solve(limit, *problem[1:3], setting)) for limit in LIMITS
    ]


def vmap(bench):
    def one(limit, *numbers):
        return bench.solve(*bench.pose(*numbers), limit)

    solve = jax.jit(jax.vmap(one))

    def call(problem, setting):
        numbers = (np.stack([part] * len(LIMITS)) for part in (*problem[1:3], setting))
        return _members(solve(np.int32(LIMITS), *numbers))

    return call


def argument(bench):
    """The model is built outside and passed in, so that with x64 off JAX narrows it."""

    def one(limit, model, setting):
        return bench.solve(model, bench.kind.make(bench.first, setting), limit)

    solve = jax.jit(jax.vmap(one, (0, None, None)))
    return lambda problem, setting: _members(solve(np.int32(LIMITS), bench.built(problem), setting))


def closure(bench):
    """The model is concrete inside `jit`, so that with x64 off the library narrows it."""

    def call(problem, setting):
        posed = (bench.built(problem), bench.kind.make(problem, setting))
        return _members(jax.jit(jax.vmap(lambda n: bench.solve(*posed, n)))(np.int32(LIMITS)))

    return call


def sweep(bench):
    def problem(law, paid, setting):
        model, criterion = bench.pose(law, paid, setting)
        return model, bench.fitted(model, criterion)

    def call(own, setting):
        member = {"law": own.probabilities, "paid": own.rewards, "setting": setting}
        result = jm.sweep(problem, [member] * 2, max_iterations=LIMITS[-1], **bench.options)
        names = ("value", "lower", "upper", "policy", "policy_loss", "status", "converged")
        fields = {name: getattr(result, name)[1] for name in names}
        return [SimpleNamespace(**fields, active=own.pattern.admissible)]

    return call


CALLS = {call.__name__: call for call in (concrete, jit, vmap, argument, closure, sweep)}


def derivatives(bench):
    """A function that gives a solution, and its value's slope along tangents in both modes."""

    @jax.jit
    def slopes(numbers, tangents, setting):
        def value(step):
            moved = (x + step * t for x, t in zip(numbers, tangents, strict=True))
            solution = bench.solve(*bench.pose(*moved, setting), LIMITS[-1])
            return solution.value, solution

        zero = np.zeros((), numbers[0].dtype)
        values, forward, solution = jax.linearize(value, zero, has_aux=True)
        units = np.eye(len(values), dtype=values.dtype)
        return solution, forward(zero + 1), jax.vmap(jax.linear_transpose(forward, zero))(units)[0]

    return lambda problem, setting, tangents: jax.device_get(
        slopes(problem[1:3], tangents, setting)
    )
