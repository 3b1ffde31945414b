"""The expected sum of rewards, undiscounted. Its bounds are in `transient.py`.

The graph settles the values that are infinite or zero. What is left is a shortest-path problem in
which, once the free loops are collapsed, going on for ever loses without limit.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.backend.signs import maybe_signs
from jaxmdp.criteria import backups
from jaxmdp.criteria.base import Found, Implicit, Runner
from jaxmdp.criteria.contest import Game
from jaxmdp.criteria.solution import Solution
from jaxmdp.criteria.total import loops
from jaxmdp.criteria.total.derivative import total
from jaxmdp.criteria.total.ending import Decided, Ending, joined, listed, state_set
from jaxmdp.criteria.total.paths import solve_problem, within
from jaxmdp.criteria.total.quotient import Problem
from jaxmdp.errors import ModelError
from jaxmdp.graph import components as analysis
from jaxmdp.graph.components import EndComponents
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph
from jaxmdp.models import validation
from jaxmdp.models.base import Model


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Total(Ending):
    """Optimise the expected sum of rewards, up to the first visit to `target` if there is one.

    Values may be infinite. Where the sum is undefined, `solve` refuses and names a state.

    Attributes:
        target: a bool `[S]`, or the name of one of the model's labels. Its rewards do not count.
        missed: inf or -inf, the score of any policy that may never arrive; PRISM and Storm use
            inf. To arrive is to reach the target or, if none is given, to stop. By default such a
            policy scores the sum that it collects.

    Raises:
        ModelError: if `missed` is not inf, -inf or None.

    Examples:
        >>> toss = {"play": {"toss": [(0.5, "play", 1.0), (0.5, "over", 1.0)]}, "over": {}}
        >>> jm.solve(jm.from_dict(toss), jm.Total()).value.round(2).tolist()
        [2.0, 0.0]
    """

    target: Any = None
    missed: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.missed is not None and (
            np.ndim(self.missed) or self.missed not in (np.inf, -np.inf)
        ):
            raise ModelError(f"missed is {self.missed!r}; give inf, -inf or None")

    def solve(self, model: Model, run: Runner) -> Solution:
        target = self.ended(model)
        game = None if model.is_linear else Game.of(model, target, "Total", True)
        pairs = listed(model, "Total") if game is None else game.support.pairs
        missed = 0 if self.missed is None else model.sign * self.missed
        # With a target and a score for missing it, to stop elsewhere is to miss.
        accuracy = Accuracy(*map(as_array, model.accuracy)) if game is None else game.signs_accuracy
        study = _Study(pairs, accuracy, target, self.target is None or not missed, missed, run)
        if game is not None:
            study.may_lose = study.may_lose | game.support.loses
            game.check_loops(study.usable, study.may_gain, study.may_lose, missed)
        problem = study.problem()
        graph, decided = study.graph, Decided(study.live, study.value, study.chosen)
        if not study.live.any():
            return joined(model, pairs, graph, decided, None, run, study.valid)
        contest = None if game is None else game.equation(study.value)
        paths = solve_problem(problem, graph, accuracy, run, study.valid, contest)

        xp = namespace(pairs.rewards, accuracy)
        least = xp.where((problem.usable & study.may_lose).any() | (missed < 0), -np.inf, 0)
        most = xp.where((problem.usable & study.may_gain).any(), np.inf, 0)
        paths = within(paths, study.live, least.astype(model.dtype), most.astype(model.dtype), run)
        return joined(model, pairs, graph, decided, paths, run, study.valid)

    def differentiate(self, model: Model, found: Found, implicit: Implicit) -> dict[str, Array]:
        ended = self.ended(model)
        return {"value": model.sign * total(model.bare(), found, ended, True, implicit)}

    def ended(self, model: Model) -> np.ndarray:
        return state_set(model, self.target, "target")

    def settings(self, model: Model) -> list[Any]:
        return [self.ended(model), np.sign(self.missed or 0)]

    def backup(self, model: Model, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
        """Q is r + P v, and zero in the target. With `missed`, to stop elsewhere scores that."""
        ended, stopping = self.ended(model), None
        if self.target is not None and self.missed is not None and not model.stochastic:
            pairs = listed(model, "Total")
            scores = np.where(pairs.stops, model.sign * self.missed, 0).astype(model.dtype)
            stopping = model.to_pair_data(pairs.placed(scores, model.pair_shape))
        if not model.is_linear:
            # An infinite value passes along the graph, so nature must not be able to change that.
            Game.of(model, ended, "Total", True)
        held = np.zeros(model.n_states, model.dtype)
        return backups.until_ended(model.bare(), vector, ended, held, stopping, True, keep_q)


class _Study:
    """The graph analysis. Each step settles some states, and leaves the others live."""

    def __init__(
        self,
        pairs: Pairs,
        accuracy: Accuracy,
        target: np.ndarray,
        stopping: bool,
        missed: float,
        run: Runner,
    ) -> None:
        self.pairs, self.accuracy, self.graph = pairs, accuracy, Graph.of(pairs)
        self.stopping, self.missed, self.run = stopping, missed, run
        self.live, self.usable = ~target, ~target[pairs.states]
        self.value, self.chosen = np.zeros(len(target)), np.full(len(target), -1, np.int32)
        self.may_gain, self.may_lose = maybe_signs(pairs.rewards, accuracy.reward_error)
        self.valid: Array = np.ones((), bool)

    def _settle(self, states: np.ndarray, value: float, chosen: np.ndarray | None = None) -> None:
        if (states := states & self.live).any():
            self.value[states], self.live = value, self.live & ~states
            self.usable = self.usable & ~states[self.graph.states]
            if chosen is not None:
                self.chosen[states] = chosen[states]

    def problem(self) -> Problem:
        """Settle what can be, and state what is left."""
        graph, free, stay = self.graph, None, None
        lasting = analysis.stay_within(graph, self.usable & ~graph.stops)
        if self.missed > 0:
            self._settle_missing(lasting)
            lasting = np.zeros_like(lasting)
        elif self.missed < 0 and (lasting.any() or not self.stopping and graph.stops.any()):
            self._keep_to(np.zeros(graph.n_states, bool))
        components = EndComponents.none(graph)
        if has_tracer(self.pairs.rewards, self.pairs.probabilities, self.accuracy):
            components = analysis.end_components(graph, lasting & self.usable)
            free = self._assume(components) if components.count else None
        else:
            if lasting.any():
                self._settle_infinite(lasting)
            self._settle_zero()
            if lasting.any():
                idle = lasting & self.usable & (self.pairs.rewards == 0)
                components = analysis.end_components(graph, idle)
        if not self.missed:
            stay = np.zeros(components.count)
        may_loop = bool((lasting & self.usable & ~components.inside).any())
        return Problem(self.pairs, self.live, self.usable, components, stay, free, may_loop)

    def _settle_missing(self, lasting: np.ndarray) -> None:
        """Missing is the best that can happen, so any chance of it is taken."""
        missing = lasting if self.stopping else lasting | (self.usable & self.graph.stops)
        chosen = np.asarray(analysis.steer(self.graph, self.usable, self.graph.first(missing)))
        self._settle(chosen >= 0, np.inf, chosen)

    def _keep_to(self, goal: np.ndarray) -> None:
        """Keep the pairs that almost surely end or reach `goal`. Others lose without limit."""
        goal = goal | (~self.live & (self.value == 0))
        sure, self.usable = analysis.surely_reach(self.graph, goal, self.usable, self.stopping)
        self._settle(~sure, -np.inf)

    def _settle_infinite(self, lasting: np.ndarray) -> None:
        graph, rewards, before = self.graph, self.pairs.rewards, self.usable
        self._refuse_unsigned(lasting & self.usable)
        (gaining, level), mixed = self._loops(lasting & self.usable)
        if self.missed:
            validation.refuse(
                gaining >= 0,
                lambda state: (
                    f"state {state}: a policy can gain on a loop for as long as it likes and still "
                    "arrive, so none is best; leave out missed=, or use Average()"
                ),
            )
        else:
            resting = analysis.stay_within(graph, lasting & (rewards == 0))
            self._keep_to(graph.having(resting) | (gaining >= 0) | level)
            # The bounds will prove that the live loops lose, but say nothing of the others.
            lost = graph.having(mixed) & (self.value < 0)
            if lost.any() and not loops.surely_lose(
                self.pairs, self.accuracy, lost, mixed, self.run
            ):
                level = level | lost
        chosen = np.asarray(analysis.steer(graph, self.usable, gaining))
        validation.refuse(
            level & (chosen < 0),
            lambda state: (
                f"state {state}: the total is undefined, because it lies on a loop whose rewards "
                "cancel, exactly or within rounding, so that their sum has no limit; give a target "
                "that breaks the loop, or use Average() or BiasOptimal()"
            ),
        )
        validation.refuse(
            analysis.can_reach(graph, gaining >= 0, before) & (chosen < 0),
            lambda state: (
                f"state {state}: the total is undefined, because it may lead both to a loop that "
                "gains without limit and to one that loses without limit; use Average()"
            ),
        )
        self._settle(chosen >= 0, np.inf, chosen)

    def _refuse_unsigned(self, lasting: np.ndarray) -> None:
        """Where rewards per transition cancel, rounding may have given their mean its sign."""
        graph, unsigned = self.graph, np.asarray(self.may_gain & self.may_lose)
        slight = lasting & (unsigned | (self.pairs.rewards == 0))
        if (slight & unsigned).any():
            validation.refuse(
                analysis.end_components(graph, slight).having(graph, unsigned),
                lambda state: (
                    f"state {state}: the total is undefined, because it lies on a loop whose "
                    "expected rewards are zero within rounding, but not exactly; give the expected "
                    "reward of each pair, or use Average()"
                ),
            )

    def _loops(self, lasting: np.ndarray) -> tuple[loops.Loops, np.ndarray]:
        """The loops that do not lose, and the pairs of those whose signs left it open."""
        graph, rewards = self.graph, np.asarray(self.pairs.rewards)
        gaining, level = np.full(graph.n_states, -1, np.int32), np.zeros(graph.n_states, bool)
        if not (lasting & self.may_gain).any():
            return loops.Loops(gaining, level), np.zeros_like(lasting)
        gaining = loops.plainly_gaining(graph, rewards, lasting & ~self.may_lose)
        whole = analysis.end_components(graph, lasting)
        mixed = whole.having(graph, np.asarray(self.may_gain)) & ~whole.having(
            graph, (gaining >= 0)[graph.states]
        )
        if (inside := whole.inside & mixed[graph.states]).any():
            more, level = loops.weigh(self.pairs, graph, self.accuracy, inside, self.run)
            gaining = np.maximum(gaining, more)
        return loops.Loops(gaining, level), inside

    def _settle_zero(self) -> None:
        """The states that can neither collect a positive reward nor be made to pay."""
        graph, rewards = self.graph, self.pairs.rewards
        idle = self.usable & (rewards == 0)
        if not idle.any():
            return
        hopeful = analysis.can_reach(graph, graph.having(self.usable & self.may_gain), self.usable)
        if not (idle := idle & ~hopeful[graph.states]).any():
            return
        if self.missed < 0:
            ended = ~self.live & (self.value == 0)
            idle = analysis.surely_reach(graph, ended, idle, self.stopping)[1]
            chosen = analysis.attract(graph, ended | graph.having(idle & graph.stops), idle)
            chosen = np.where(chosen < 0, graph.first(idle & graph.stops), chosen)
        else:
            chosen = graph.first(analysis.stay_within(graph, idle, spared=~self.live))
        self._settle(chosen >= 0, 0, chosen)

    def _assume(self, components: EndComponents) -> Array:
        """Which components traced rewards make free. None may plainly have an infinite value."""
        graph, rewards, inside = self.graph, self.pairs.rewards, components.inside

        def some(marks: Array, among: np.ndarray) -> Array:
            labels = components.labels[graph.states[among]]
            return jnp.zeros(components.count, bool).at[labels].max(marks[np.flatnonzero(among)])

        gains, loses = some(self.may_gain, inside), some(self.may_lose, inside)
        exits = self.usable & ~inside & (components.labels[graph.states] >= 0)
        waits = inside & analysis.self_loops(graph)
        way_out = some(exits, exits) | some(rewards == 0, waits)
        self.valid = ~jnp.any((gains & ~loses) | (loses & ~way_out))
        self.valid &= ~some(self.may_gain, waits).any()
        return ~gains & ~loses
