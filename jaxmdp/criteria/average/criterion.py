"""The long-run reward per step, or per unit of time. Its bounds are in `gain.py`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, pytree
from jaxmdp.backend.rounding import allowance, underflow
from jaxmdp.backend.tangents import frozen, only_if
from jaxmdp.criteria.average.coupling import coupling_steps
from jaxmdp.criteria.average.derivative import gain_and_bias
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.average.multichain import Stages
from jaxmdp.criteria.base import Criterion, Found, Implicit, Runner
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.graph.components import end_components
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model

_SMALL = 20_000
"""Models up to this many transitions share compiled code whether or not the test applies."""


@pytree
class Average(Criterion):
    """Optimise the gain: the long-run expected reward per step.

    The solution's `value` and bounds are the gain of each state, and `bias` holds relative
    values. Periodic chains and several recurrent classes are allowed.

    Attributes:
        durations: the expected time that each pair takes, shaped like the pair rewards, or one
            positive number for all. The gain is then the reward per unit of time.
    """

    durations: Any = None

    def equation(self, model: Model) -> Gain:
        one, leaks = np.ones((), model.dtype), not model.stochastic
        if self.durations is None:
            return Gain(model, one, leaks=leaks)
        durations = as_array(validation.numbers(self.durations, "durations"), model.dtype)
        if durations.shape not in ((), model.pair_shape):
            raise ModelError(
                f"durations has shape {durations.shape}; expected {model.pair_shape}, one per pair"
            )
        durations = model.to_pair_data(durations * np.ones(model.pair_shape, model.dtype))
        shortest, choice = map(as_array, _shortest(model.bare(), durations))
        if not has_tracer(shortest):
            validation.refuse(
                ~(shortest > 0),
                lambda state: (
                    f"state {state}, action {model.to_policy(choice)[state]}: the duration is "
                    f"{model.pick(durations, choice)[state]}; it must be positive and finite, "
                    f"and clear of underflow in {model.dtype}"
                ),
            )
        return Gain(model, shortest.min(), durations, leaks=leaks)

    def solve(self, model: Model, run: Runner) -> Solution:
        solution = self.solve_in_stages(model, run)[0]
        first = solution.bias[0] if model.stochastic else 0
        return dataclasses.replace(solution, bias=solution.bias - first)

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        durations = as_array(1 if self.durations is None else self.durations, model.dtype)
        if durations.ndim:
            durations = model.pick(model.to_pair_data(durations), found.choice)
        gain, (bias,), endings = gain_and_bias(
            model.bare(), found.choice, durations, found.value, found.solved, None, implicit
        )
        # The relative values of different classes are not tied to one another.
        defined = endings == 1
        if not model.stochastic:
            defined &= (frozen(gain) == 0).all()
        bias = only_if(defined, bias - bias[0] if model.stochastic else bias)
        return {"value": model.sign * gain, "bias": model.sign * bias}

    def solve_in_stages(self, model: Model, run: Runner) -> tuple[Solution, Stages | None]:
        """The solution, and the stages behind it if the gain may differ between states."""
        equation, pairs = self.equation(model), table_pairs(model)
        if pairs is None:
            return run(equation), None
        components = end_components(Graph.of(pairs))
        if components.count > 1 or not model.stochastic:
            stages = Stages(equation, pairs, components, run)
            return stages.solve(), stages
        if run.options.eliminate and not has_tracer(
            pairs.probabilities, model.accuracy.expectation
        ):
            equation = _with_permanent_test(equation, pairs)
        solution = run(equation)
        # One end component has one gain. Only probabilities that underflow can suggest otherwise.
        solution = _with_status(
            solution, solution.status == int(Status.GAIN_VARIES), Status.STALLED
        )
        return solution, None


def _with_status(solution: Solution, applies: Array, status: Status) -> Solution:
    code = namespace(applies).where(applies, np.int32(status), solution.status)
    return dataclasses.replace(solution, status=code)


def table_pairs(model: Model) -> Pairs | None:
    """The lists of a stored table whose pattern is known. Other forms are never multiplied out."""
    pairs = model.pairs() if model.stores_transitions else None
    return pairs if pairs is not None and (has_tracer(pairs.valid) or pairs.valid) else None


def _with_permanent_test(equation: Gain, pairs: Pairs) -> Gain:
    model, steps = equation.model, np.inf
    if len(pairs.states) > model.n_states:
        roundings = np.asarray(model.accuracy.expectation)
        steps = coupling_steps(pairs, float(allowance(roundings, model.dtype)))
    if steps == np.inf and model.work.sweep > _SMALL:
        return equation
    coupling = as_array(steps, model.dtype)
    if equation.pair_data is not None:
        longest = _longest(model.bare(), equation.pair_data)
        coupling = coupling * as_array(longest) / equation.shortest
    return dataclasses.replace(equation, coupling=coupling)


@jax.jit
def _longest(model: Model, durations: Array) -> Array:
    return jnp.where(model.admissible(), durations, 0).max()


@jax.jit
def _shortest(model: Model, durations: Array) -> tuple[Array, Array]:
    """Each state's least duration, with an invalid one counted as zero, and its choice."""

    def visit(block: Block) -> tuple[Any, None]:
        normal = (block.pairs >= underflow(model.dtype)) & (block.pairs < jnp.inf)
        usable = jnp.where(normal, block.pairs, 0)
        least, choice = block.best(jnp.where(block.rewards != -jnp.inf, -usable, -jnp.inf))
        return (-least, choice), None

    return model.sweep(visit, pairs=durations)[0]
