"""The probability of reaching a set of states. Its bounds are in `transient.py`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, as_array
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.criteria import backups
from jaxmdp.criteria.base import Criterion, Found, Implicit, Runner
from jaxmdp.criteria.contest import Game
from jaxmdp.criteria.horizon.arrival import Arrival
from jaxmdp.criteria.horizon.criterion import check_steps
from jaxmdp.criteria.solution import Solution
from jaxmdp.criteria.total.derivative import total
from jaxmdp.criteria.total.ending import Decided, Ending, joined, listed, state_set
from jaxmdp.criteria.total.paths import solve_problem, within
from jaxmdp.criteria.total.quotient import Problem
from jaxmdp.graph import components as analysis
from jaxmdp.graph.components import EndComponents
from jaxmdp.graph.search import Graph
from jaxmdp.models.base import Model


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Reach(Ending):
    """Optimise the probability of reaching `target`, in the model's sense. Rewards play no part.

    With no limit on the steps, probabilities of 0 and 1 are found from the graph, and are exact.

    Attributes:
        target: a bool `[S]`, or the name of one of the model's labels.
        avoid: likewise. Entering such a state is failure, unless it is in the target too.
        within: the most steps that it may take. The solution is then like that of `FiniteHorizon`,
            with a policy and values for each step.

    Raises:
        ModelError: if `within` is not a concrete whole number from 0 upwards.

    Examples:
        >>> oldest = jm.Reach([False, False, True], within=2)
        >>> jm.solve(jm.problems.forest(), oldest).value.round(2).tolist()
        [0.81, 0.9, 1.0]
    """

    target: Any
    avoid: Any = None
    _: dataclasses.KW_ONLY
    within: int | None = None

    def __post_init__(self) -> None:
        if (steps := self.within) is not None:
            check_steps(steps, "within")
        super().__post_init__()
        object.__setattr__(self, "within", None if steps is None else int(steps))

    @property
    def policy_steps(self) -> int | None:
        return self.within

    @property
    def bounding_iterations(self) -> int | None:  # type: ignore[override]
        return 1 if self.within is None else None

    def _arrival(self, model: Model) -> Arrival | None:
        """The same question as a finite horizon, if the steps are limited."""
        target = state_set(model, self.target, "target")
        return None if self.within is None else Arrival(target, self.ended(model), self.within)

    def following(self, model: Model, policy: Any) -> tuple[Model, Criterion, Array]:
        arrival = self._arrival(model)
        return arrival.following(model, policy) if arrival else super().following(model, policy)

    def settings(self, model: Model) -> list[Any]:
        sets = [state_set(model, getattr(self, name), name) for name in ("target", "avoid")]
        return [*sets, 0 if self.within is None else 1 + self.within]

    def solve(self, model: Model, run: Runner) -> Solution:
        if arrival := self._arrival(model):
            return arrival.solve(model, run)
        target, over = state_set(model, self.target, "target"), self.ended(model)
        game = None if model.is_linear else Game.of(model, over, "Reach", False)
        pairs = listed(model, "Reach") if game is None else game.support.pairs
        graph, going = Graph.of(pairs), ~over[pairs.states]
        decided = (_most if model.sign > 0 else _least)(graph, target, going)
        if not decided.live.any():
            return joined(model, pairs, graph, decided, None, run)

        # The reward of a pair is its chance of entering a state from which success is sure.
        won = (decided.value != 0).astype(model.dtype)[pairs.successors]
        chances = model.sign * graph.sums(pairs.probabilities * won)
        error = as_array(model.accuracy.expectation)
        terms = int(np.diff(pairs.starts).max())
        accuracy = Accuracy(error, error + terms, np.zeros((), model.dtype))
        usable = decided.live[pairs.states]
        # Where the least probability is positive, no policy can stay for ever.
        free = analysis.end_components(graph, usable) if model.sign > 0 else None
        lists = pairs._replace(rewards=chances)
        problem = Problem(
            lists, decided.live, usable, free or EndComponents.none(graph), loops=False
        )
        contest = None if game is None else game.equation(decided.value)
        paths = solve_problem(problem, graph, accuracy, run, contest=contest)
        paths = within(paths, decided.live, min(model.sign, 0), max(model.sign, 0), run)
        return joined(model, pairs, graph, decided, paths, run)

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        if arrival := self._arrival(model):
            return arrival.differentiate(model, found, implicit)
        ended = self.ended(model)
        plain = model.without_rewards().bare()
        return {"value": model.sign * total(plain, found, ended, False, implicit)}

    def ended(self, model: Model) -> np.ndarray:
        return state_set(model, self.target, "target") | state_set(model, self.avoid, "avoid")

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        """Q is P v; one in the target, and zero in the other states to avoid."""
        backups.require_finite(model, vector)
        held = (model.sign * state_set(model, self.target, "target")).astype(model.dtype)
        ended = self.ended(model)
        return backups.until_ended(
            model.without_rewards().bare(), vector, ended, held, None, False, keep_q
        )


def _most(graph: Graph, target: np.ndarray, going: np.ndarray) -> Decided:
    """The states whose greatest probability is 0 or 1."""
    sure, safe = analysis.surely_reach(graph, target, going)
    live = analysis.can_reach(graph, target, going) & ~sure
    return Decided(live, sure.astype(float), analysis.attract(graph, target, safe))


def _least(graph: Graph, target: np.ndarray, going: np.ndarray) -> Decided:
    """The states whose least probability is 0 or 1. Values are negated."""
    failed = ~target & ~graph.having(going)
    safe = analysis.stay_within(graph, going, spared=failed)
    never = failed | graph.having(safe)
    risky = analysis.can_reach(graph, never | graph.having(going & graph.stops), going)
    return Decided(risky & ~never, np.where(risky, 0.0, -1.0), graph.first(safe))
