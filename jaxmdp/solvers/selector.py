"""The default solver: policy iteration, with the evaluator that the cost model favours.

It starts with the cheapest evaluator that suits the model's structure. A concrete run moves on when
progress is slow:

1. to a factorisation on the host, once that is predicted to cost little more than the sweeps that
   failed to finish;
2. once, to a guess from shortest paths, where value has far to travel;
3. to BiCGStab, when the limit on sweeps has grown long and factorising would fill in.

`Solution.selection` records each choice with its reason.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, pytree, static
from jaxmdp.backend.engine import cond, is_host, while_loop, xnp
from jaxmdp.criteria.base import Equation, PolicyEquation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.solution import Selected
from jaxmdp.models.base import Model
from jaxmdp.solvers import costs
from jaxmdp.solvers.base import Advice, Adviser, Sweep
from jaxmdp.solvers.discounted import host
from jaxmdp.solvers.discounted.distances import guess_by_distance
from jaxmdp.solvers.evaluation import geometry
from jaxmdp.solvers.evaluation.base import Effort, Evaluator
from jaxmdp.solvers.evaluation.krylov import FullKrylov, Krylov, Strides
from jaxmdp.solvers.evaluation.multilevel import Multilevel
from jaxmdp.solvers.evaluation.products import by_diagonals, for_batches, improved, own_rows
from jaxmdp.solvers.evaluation.rivals import WithRivals
from jaxmdp.solvers.evaluation.structured import Banded, PathDoubling
from jaxmdp.solvers.evaluation.sweeps import Sweeps
from jaxmdp.solvers.evaluation.systems import DirectEvaluation
from jaxmdp.solvers.policy_iteration import Iteration


def select(equation: Equation, traced: bool) -> "Automatic":
    """The solver for a call that names none."""
    model, rows = equation.model, own_rows(equation)
    table, large = model.table, model.n_states > costs.MANY_STATES
    evaluator: Evaluator = Sweeps(paired=large and table is not None)
    reason = "they are cheapest where the chain mixes fast"
    if traced:
        evaluator, reason = Krylov(), "a transformation has no host to turn to if sweeps are slow"
    stored = table.rows if table is not None and table.rows.is_sparse else None
    if stored is not None and stored.successors.shape[1] == 1 and stored.tail is None:
        evaluator, reason = PathDoubling(evaluator, True), "every pair has one successor"
    elif table is not None and model.work.policy >= costs.WIDE_ROWS * model.n_states:
        evaluator, reason = FullKrylov(), "beside such long rows they cost no more than sweeps"
    elif traced and table is not None and (found := _for_long_graph(model, evaluator)):
        evaluator, reason = found
    elif traced and table is None and model.n_states >= costs.PROBED_STATES:
        evaluator, reason = Banded(evaluator, False, 1), "the chain may be tridiagonal"
    elif not (traced or is_host()) and rows is not None and rows.scattered:
        evaluator, reason = WithRivals(), "successors are scattered, so memory limits the speed"
    shares = not traced and (rows is not None and large or is_host() and equation.is_discounted)
    return Automatic(evaluator, traced=traced, shares_certificates=shares, reason=reason)


def _for_long_graph(model: Model, then: Evaluator) -> tuple[Evaluator, str] | None:
    """An evaluator in pure JAX for a table that may mix slowly, and the reason for it."""
    if width := model.bandwidth:
        return Banded(then, width == 1, width), f"no transition skips more than {width} states"
    if (graph := geometry.long_graph(model.table)) is None:
        return None
    order, width = geometry.band_order(graph)
    if width <= costs.NARROW_BAND:
        banded = Banded(then, width == 1, width, order, np.argsort(order).astype(np.int32))
        return banded, f"in another order no transition skips more than {width} states"
    levels = geometry.coarsenings(graph)
    return (Multilevel(then, False, levels), "the graph is long and local") if levels else None


class _Steps(NamedTuple):
    sweep: Sweep
    state: Effort
    aim: Array
    room: Array
    """The share of one step's work that is left."""


@pytree
class Automatic(Iteration):
    """Policy iteration with the evaluator that is selected at present.

    Attributes:
        fewest: the least limit on sweeps.
        quiet: the steps before which the selector is not consulted.
        shares_certificates: whether steps that cannot yet meet the tolerance go without one.
    """

    method: Evaluator
    fewest: Scalar = np.int32(0)
    quiet: Scalar = np.int32(0)
    traced: bool = static(False)
    shares_certificates: bool = static(False)
    reason: str = static("")

    @property
    def name(self) -> str:
        return "ModifiedPolicyIteration" + " (with Krylov steps)" * ("Krylov" in self.method.name)

    def selected(self, equation: Equation) -> Selected:
        return Selected(0, self.method.name, self.reason)

    def evaluator(self, equation: Equation) -> Evaluator:
        return self.method

    def _limit(self, equation: Equation, state: Effort, stable: Array) -> Array:
        return xnp.maximum(super()._limit(equation, state, stable), self.fewest)

    def _policy(self, equation: Equation, choice: Array) -> PolicyEquation:
        policy = equation.follow(choice)
        policy = for_batches(equation, policy, choice) if self.traced else policy
        return by_diagonals(equation, policy, choice)

    def step(self, equation: Equation, sweep: Sweep, state: Effort) -> tuple[Array, Any]:
        if not self.shares_certificates:
            return super().step(equation, sweep, state)
        backup, one = (part / costs.STEP_WORK for part in equation.model.work)

        def once(loop: _Steps) -> _Steps:
            proposal, state, aim = self._evaluate(equation, loop.sweep, loop.state, loop.aim)
            cost = xnp.maximum(
                backup + one * state.limit.astype(xnp.float32), 1 / costs.SHARED_STEPS
            )
            moving = (state.choice != loop.state.choice).mean() > costs.SETTLED_SHARE
            short = ((state.left > aim) | moving) & xnp.isfinite(state.left) & (sweep.shrink < 1)
            again = short & (loop.room > cost) & xnp.logical_not(self.wants_advice(equation, state))

            def improve() -> _Steps:
                (updated, choice), scores = improved(cast(Contraction, equation), proposal)
                made = sweep._replace(value=proposal, updated=updated, choice=choice)
                return _Steps(
                    made, self.observe(equation, scores, updated, state), aim, loop.room - cost
                )

            def stop() -> _Steps:
                return _Steps(loop.sweep._replace(value=proposal), state, aim, xnp.float32(0))

            return cond(again, improve, stop)

        first = _Steps(sweep, state, xnp.zeros_like(state.left), xnp.float32(1))
        last = while_loop(lambda loop: loop.room > 0, once, first)
        return last.sweep.value, last.state

    def wants_advice(self, equation: Equation, state: Effort) -> Array | bool:
        cheap = state.limit < costs.sweeps_per_host_call(equation.model.work)
        slow = state.unfinished & ((state.rate >= costs.SLOW_RATE) | cheap)
        banded = equation.model.table is not None and equation.model.bandwidth is not None
        tiny = is_host() and costs.is_tiny(equation.model.n_states)
        # Exact evaluation that takes many steps is carrying value a long way.
        far = (state.steps == costs.EARLY_STEPS - 1) & isinstance(self.method, PathDoubling)
        return (banded | tiny | far | slow & (state.steps >= self.quiet)) & ~state.cautious

    def adviser(self) -> Adviser:
        return _Selector(self)


class _Selector:
    """Called on the host while evaluation is slow. It changes the solver, or proposes itself."""

    def __init__(self, solver: Automatic) -> None:
        self.solver, self.direct = solver, DirectEvaluation()
        self.longest, self.may_guess, self.may_group, self.guessed = 0, True, True, False

    def __call__(self, equation: Equation, sweep: Sweep, state: Effort) -> Advice:
        crawling = state.rate > costs.CRAWLING_RATE
        if isinstance(self.solver.method, PathDoubling) and not state.unfinished and state.steps:
            front = np.mean(sweep.choice != state.choice) * costs.FAR_STEPS < costs.EARLY_STEPS
            return (front and self._guess(equation, sweep, state)) or Advice()
        return (
            (crawling and self._guess(equation, sweep, state))
            or self._factorise(equation, sweep, state)
            or (crawling and self._group(equation, sweep, state))
            or self._sweep_on(equation, sweep, state)
        )

    def _factorise(
        self, equation: Equation, sweep: Sweep, state: Effort, sweeps: float = 0
    ) -> Advice | None:
        work, self.longest = equation.model.work, max(self.longest, int(state.limit))
        pace = float(state.rate), float(sweep.shrink)
        budget = sweeps * work.policy or costs.factorisation_budget(work, self.longest, *pace)
        # Where backups or certificates are dear, several steps share one certificate.
        if equation.is_discounted and (work.sweep >= costs.HOST_CALL or is_host()):
            proposal = host.iterate(cast(Contraction, equation), sweep, self.direct, budget)
        else:
            proposal = self.direct(equation, sweep, budget)
        if proposal is None:
            return None
        reason = f"it is predicted to cost no more than {budget / work.policy:.0f} sweeps"
        selected = Selected(int(sweep.iteration), "a factorisation on the host", reason)
        return Advice(proposal, method="PolicyIteration (direct)", selected=selected)

    def _guess(self, equation: Equation, sweep: Sweep, state: Effort) -> Advice | None:
        if not self.may_guess or state.steps >= costs.EARLY_STEPS or equation.model.bandwidth:
            return None
        self.may_guess = False
        if (guess := guess_by_distance(equation.model, sweep)) is None:
            return None
        fewest = np.int32(min(guess[1] // 6, costs.sweep_limits(equation.model.work)[1]))
        # Krylov steps cannot help until value has crossed the graph's diameter.
        quiet, self.guessed = np.int32(state.steps + 7 * guess[1] / fewest), True
        self._change(self.solver.method.in_full_precision(equation), fewest=fewest, quiet=quiet)
        reason = f"the best states are {guess[1]:.0f} steps away on average"
        selected = Selected(int(sweep.iteration), "a guess from shortest paths", reason)
        return Advice(guess[0], self.solver, selected=selected)

    def _group(self, equation: Equation, sweep: Sweep, state: Effort) -> Advice | None:
        table = equation.model.table
        # Without a discount the host's policy iteration rescues a run sooner.
        if not self.may_group or self.guessed or table is None or not equation.is_discounted:
            return None
        self.may_group = False
        if (graph := geometry.long_graph(table)) is None:
            return None
        if advice := self._factorise(equation, sweep, state, costs.MULTILEVEL_SWEEPS):
            self.longest = max(self.longest, costs.MULTILEVEL_SWEEPS // 4)
            return advice
        if not (levels := geometry.coarsenings(graph)):
            return None
        self._change(Multilevel(self.solver.method.in_full_precision(equation), True, levels))
        return self._changed(sweep, state)

    def _sweep_on(self, equation: Equation, sweep: Sweep, state: Effort) -> Advice:
        before, longest = self.solver.method, costs.sweep_limits(equation.model.work)[1]
        if not state.unfinished or isinstance(before, Multilevel):
            return Advice()
        if self.guessed:
            self._change(before.around(Strides()))
        elif state.limit >= min(
            costs.HOST_KRYLOV_LIMIT if is_host() else costs.KRYLOV_LIMIT, longest
        ):
            self._change(before if "Krylov" in before.name else before.around(Krylov(state.limit)))
        elif state.rate > costs.CRAWLING_RATE:
            self._change(before.in_full_precision(equation))
        return self._changed(sweep, state)

    def _change(self, method: Evaluator, **others: Any) -> None:
        self.solver = dataclasses.replace(self.solver, method=method, **others)

    def _changed(self, sweep: Sweep, state: Effort) -> Advice:
        slow = f"a sweep leaves {state.rate:.4f} of the residual, and factorising would cost more"
        selected = Selected(int(sweep.iteration), self.solver.method.name, slow)
        return Advice(solver=self.solver, selected=selected)
