"""The long-run reward per step, or per unit of time. Its bounds are in `gain.py`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, present, pytree
from jaxmdp.backend.rounding import allowance, divide, underflow, up
from jaxmdp.backend.tangents import frozen, only_if
from jaxmdp.criteria import backups
from jaxmdp.criteria.average.coupling import coupling_steps
from jaxmdp.criteria.average.derivative import gain_and_bias
from jaxmdp.criteria.average.elimination import eliminated
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.criteria.average.multichain import Stages
from jaxmdp.criteria.base import Counting, Criterion, Found, Implicit, Linear, Runner, Visits
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.graph.components import end_components
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model
from jaxmdp.models.mixed import mix

_SMALL = 20_000
"""Models up to this many transitions share compiled code whether or not the test applies."""


@pytree
class _RoundedDurations(Gain):
    """The equation for durations that are computed means, each rounded so many times."""

    roundings: Array | int = 0

    def error(self, vector: Array) -> tuple[Array, Array]:
        relative, fixed = super().error(vector)
        share = allowance(as_array(self.roundings), vector.dtype)
        return up(relative + share + relative * share), up(fixed * (1 + share))


@pytree
class Average(Criterion):
    """Optimise the gain: the long-run expected reward per step.

    The solution's `value` and bounds are the gain of each state, and `bias` holds relative
    values. Periodic chains and several recurrent classes are allowed.

    Attributes:
        durations: the expected time that each pair takes, shaped like the pair rewards; or that
            each transition takes, shaped like the probabilities; or one positive number for all.
            The gain is then the reward per unit of time.

    Examples:
        >>> jm.solve(jm.problems.forest(), jm.Average()).value.round(2).tolist()
        [3.24, 3.24, 3.24]
    """

    durations: Any = None

    def equation(self, model: Model) -> Gain:
        one, leaks = np.ones((), model.dtype), not model.stochastic
        if self.durations is None:
            return Gain(model, one, leaks=leaks)
        durations, roundings = self._durations(model)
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
        if roundings is None:
            return Gain(model, shortest.min(), durations, leaks=leaks)
        return _RoundedDurations(model, shortest.min(), durations, leaks=leaks, roundings=roundings)

    def _durations(self, model: Model) -> tuple[Array, Array | None]:
        """Pair data, and how often it was rounded if it is a mean over transitions."""
        given = self.durations
        if not (callable(given) or sparse.issparse(given)):
            given = as_array(validation.numbers(given, "durations"), model.dtype)
            if given.shape in ((), model.pair_shape):
                return model.to_pair_data(given * np.ones(model.pair_shape, model.dtype)), None
            # Rows that were given as a matrix take their durations as one too.
            if given.shape not in (model.transition_shape, (*model.pair_shape, model.n_states)):
                raise ModelError(
                    f"durations has shape {given.shape}; expected {model.pair_shape}, one per "
                    f"pair, or {model.transition_shape}, one per transition"
                )
        try:
            timed = model.scale_transitions(given)
        except ModelError as error:
            raise ModelError(str(error).replace("discount", "duration")) from None
        roundings = as_array(timed.accuracy.expectation) + as_array(model.accuracy.expectation) + 2
        means = _mean_durations(model.bare(), timed.bare())
        return means if model.partition is not None else as_array(means), roundings

    def pair_durations(self, model: Model) -> Array | None:
        return self.equation(model).pair_data

    def mixing(self, model: Model, chances: Array) -> tuple[Model, Criterion]:
        equation, mixed = self.equation(model), mix(model, chances)
        if equation.pair_data is None:
            return mixed, self
        roundings = mixed.errors.reward + getattr(equation, "roundings", 0)
        return mixed, _Mixture(mixed.mean(equation.pair_data), roundings)

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        """For relative values h, Q is h + (r + P h - h) / t, whose best is h + g at the optimum."""
        backups.require_finite(model, vector)
        return _backup(self.equation(model).bare(), vector, keep_q)

    def visits(self, model: Model, count: Counting) -> Visits:
        equation = self.equation(model)
        error = allowance(as_array(getattr(equation, "roundings", 0)) + 1, model.dtype)
        if equation.pair_data is None:
            return count.long_run(model, None, error)
        return count.long_run(model, as_array(equation.pair_data)[:, 0], error)

    def linear_parts(self, model: Model) -> Linear:
        durations = self.pair_durations(model)
        if durations is None:
            return Linear(model)
        return Linear(model, others=(model.from_pair_data(durations, 0),))

    def solve(self, model: Model, run: Runner) -> Solution:
        solution = self.solve_in_stages(model, run)[0]
        bias = present(solution.bias)
        return dataclasses.replace(solution, bias=bias - bias[0] if model.stochastic else bias)

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        durations = as_array(self.equation(model).durations(found.choice), model.dtype)
        bias, rest = present(found.bias), (durations, found.value, found.solved, None, implicit)
        # Nature's rows follow the relative values, so a second Newton step brings their slopes in.
        for _ in range(1 if model.is_linear else 2):
            gain, (bias,), endings = gain_and_bias(model.bare().at(bias), found.choice, *rest)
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
            solution = run(equation)
        elif (components := end_components(Graph.of(pairs))).count > 1 or not model.stochastic:
            stages = Stages(equation, pairs, components, run)
            return stages.solve(), stages
        else:
            known = not has_tracer(pairs.probabilities, model.accuracy.expectation)
            tested = run.options.eliminate and known
            solution = run(_with_permanent_test(equation, pairs) if tested else equation)
            # One end component has one gain. Only underflow can suggest otherwise.
            varies = solution.status == int(Status.GAIN_VARIES)
            solution = _with_status(solution, varies, Status.STALLED)
        return eliminated(equation, solution, run), None


@pytree
class _Mixture(Average):
    """For the model of a randomised policy: its mean durations `[S]`, and their roundings."""

    roundings: Array | None = None

    def _durations(self, model: Model) -> tuple[Array, Array | None]:
        return as_array(self.durations)[:, None], self.roundings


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
        coupling = divide(coupling * as_array(longest), equation.shortest)
    return dataclasses.replace(equation, coupling=coupling)


@jax.jit
def _mean_durations(model: Model, timed: Model) -> Array:
    """Pair data: the mean duration of a step that does not stop. NaN if one is invalid."""
    ones = (jnp.ones(model.n_states, model.dtype),)

    def row_sums(block: Block) -> tuple[None, Array]:
        return None, jnp.where(jnp.isnan(block.rewards), jnp.nan, block.expected[0])

    times = timed.sweep(row_sums, ones)[1]
    if model.stochastic:
        return times
    mass = model.sweep(row_sums, ones)[1]
    return jnp.where(mass == 0, 1, divide(times, jnp.where(mass == 0, 1, mass)))


@jax.jit(static_argnames="keep_q")
def _backup(equation: Gain, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
    def visit(block: Block, scores: Array, _: Array) -> tuple[Any, Array | None]:
        best, choice = block.best(scores)
        q = block.spread(block.states) + scores
        return (block.states + best, choice), q if keep_q else None

    return equation.scan(visit, vector, states=vector)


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
