"""What `Total` and `Reach` share: their sets of states, and joining graph and numbers."""

import abc
import dataclasses
import zlib
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array, gather, has_tracer, namespace
from jaxmdp.criteria.base import Counting, Criterion, Equation, Linear, Runner, Visits, failed
from jaxmdp.criteria.solution import History, Solution, Status
from jaxmdp.criteria.total.paths import Paths
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph
from jaxmdp.models.base import Model


class Ending(Criterion):
    """A criterion whose settings decide the graph analysis, and so are static under `jit`.

    Subclasses are frozen dataclasses, registered with `jax.tree_util.register_static`.
    """

    def __post_init__(self) -> None:
        for name, setting in vars(self).items():
            if has_tracer(setting):
                raise ModelError(
                    f"{name} is traced, but the graph analysis needs it on the host; give a NumPy "
                    "array, or pass the whole criterion as an argument"
                )
            if name != "missed" and not isinstance(setting, str | None):
                mask = np.array(setting)
                mask.flags.writeable = False
                object.__setattr__(self, name, mask)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        settings = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(_contents(mine) == _contents(theirs) for mine, theirs in settings)

    def __hash__(self) -> int:
        return zlib.crc32(b"".join(map(_contents, vars(self).values())))

    def equation(self, model: Model) -> Equation:
        raise ModelError(
            f"{type(self).__name__} works in stages, and has no single equation; use solve"
        )

    @abc.abstractmethod
    def ended(self, model: Model) -> np.ndarray:
        """`[S]`: the states in which nothing more counts."""

    def visits(self, model: Model, count: Counting) -> Visits:
        return count.until(model, self.ended(model))

    def linear_parts(self, model: Model) -> Linear:
        return Linear(model, others=tuple(self.settings(model)))


def _contents(setting: Any) -> bytes:
    if isinstance(setting, np.ndarray):
        return f"{setting.dtype}{setting.shape}".encode() + setting.tobytes()
    return repr(setting).encode()


def state_set(model: Model, states: Any, name: str) -> np.ndarray:
    """A bool `[S]` from a mask, from one of the model's labels, or from None."""
    if states is None:
        return np.zeros(model.n_states, bool)
    if isinstance(states, str):
        labels = model.labels
        if states not in labels:
            known = ", ".join(map(repr, labels)) or "none"
            raise ModelError(f"{name} is {states!r}, but the model's labels are: {known}")
        return np.asarray(labels[states])
    if states.shape != (model.n_states,) or states.dtype != bool:
        raise ModelError(
            f"{name} has shape {states.shape} and type {states.dtype}; expected bools of shape "
            f"({model.n_states},), such as np.isin(np.arange({model.n_states}), states)"
        )
    return states


def listed(model: Model, criterion: str) -> Pairs:
    """The model's lists, or a refusal that says how to get them."""
    if (pairs := model.pairs()) is None:
        raise ModelError(
            f"{criterion} analyses which transitions exist, so it needs them in the host's memory. "
            "Successors and policies cannot be traced or sharded, and a generated model must be "
            "small enough to tabulate. Build a table outside the transformation and vary its "
            "numbers with replace, or use Discounted"
        )
    if not has_tracer(pairs.valid) and not pairs.valid:
        raise ModelError(
            "the model holds invalid numbers, which a transformation let through; build it outside "
            "jit and vmap to have the state and action named"
        )
    return pairs


class Decided(NamedTuple):
    """What the graph settles: values and pairs for the states that are not `live`."""

    live: np.ndarray
    value: np.ndarray
    chosen: np.ndarray
    """-1 where any pair will do."""


def joined(
    model: Model,
    pairs: Pairs,
    graph: Graph,
    decided: Decided,
    paths: Paths | None,
    run: Runner,
    valid: Array | bool | np.bool_ = True,
) -> Solution:
    """The solution for the whole model. `paths` is None if no state is live."""
    live, known = decided.live, decided.value.astype(model.dtype)
    chosen = np.where(decided.chosen < 0, graph.firsts[:-1], decided.chosen).astype(np.int32)
    if paths is None:
        nothing = (np.zeros((), model.dtype), chosen, live, np.zeros(len(pairs.states), bool))
        history = History.of([]) if run.options.history else None
        status, iterations = np.asarray(Status.CONVERGED, np.int32), np.zeros((), np.int32)
        paths = Paths(known, known, known, *nothing, status, iterations, "graph analysis", history)
    xp = namespace(paths.value, paths.chosen, pairs.valid, valid)
    value, lower, upper = (xp.where(live, part, known) for part in paths[:3])
    policy = gather(pairs.actions, xp.where(live, paths.chosen, chosen))
    active = _in_callers_layout(model, pairs, paths.active | ~live[pairs.states])
    history = paths.history
    if history is not None and not live[0]:
        first = np.full(len(history.lower), known[0])
        history = history._replace(lower=first, upper=first)
    parts = (value, lower, upper, policy, paths.loss, paths.status, paths.iterations, active)
    solution = Solution(*parts, history=history, solver=paths.solver)
    if not run.traced:
        return solution
    failure = ~(namespace(pairs.valid).asarray(pairs.valid) & valid)
    everything = _in_callers_layout(model, pairs, np.ones(len(pairs.states), bool))
    return dataclasses.replace(failed(solution, failure), _active=active | (everything & failure))


def _in_callers_layout(model: Model, pairs: Pairs, marks: Array) -> Array:
    if has_tracer(marks):
        flat = namespace(marks).zeros(int(np.prod(model.pair_shape)), bool)
        return flat.at[pairs.sources].set(marks).reshape(model.pair_shape)
    return pairs.placed(np.asarray(marks), model.pair_shape)
