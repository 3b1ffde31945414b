"""Value iteration with converging parameters (Federgruen and Schweitzer 1978).

Backup n uses the n-th term of an approximating sequence: x(n) = Q(n) x(n - 1). The bounds, which
are in `terms.py`, speak of the limit problem.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, is_traced, pytree
from jaxmdp.backend.rounding import distance
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.base import Criterion, Evidence, proven_size
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.driver.budget import Options
from jaxmdp.driver.status import Goal, decide
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.policies import admissible_pairs
from jaxmdp.sensitivity.reward_bracket import bracket_gain
from jaxmdp.sensitivity.terms import (
    Doubts,
    Finding,
    Term,
    common_mass,
    examine_average,
    examine_discounted,
    read_doubts,
)
from jaxmdp.solve import checked_initial, checked_options

Terms = Callable[[int, Array], Term | Model] | Iterable[Term | Model]

_SHARED = ("n_states", "pair_shape", "sense", "dtype")
_PATIENCE = 200
_FIRST_BRACKET = 32


@pytree
class ConvergingSolution(Solution):
    """The `Solution` after n terms. Its bounds, `policy_loss` and `active` speak of the limit.

    While the bounds are infinite, `value` is only the current estimate.

    Attributes:
        iterate: `[S]`, the vector x(n).
        needed: shaped like the pair rewards; the pairs that the next term should refine. The
            others are eliminated, or accurate enough, or cannot be the best just now.
        gaps: shaped like the pair rewards; how far each pair fell short of the best in this backup.
    """

    iterate: np.ndarray = dataclasses.field(kw_only=True)
    needed: np.ndarray = dataclasses.field(kw_only=True)
    gaps: np.ndarray = dataclasses.field(kw_only=True)

    def near_best(self, epsilon: float | None = None) -> np.ndarray:
        """The pairs that came near the best in the last backup.

        If epsilon falls to zero more slowly than any geometric sequence, and the terms converge
        geometrically, these become the pairs that attain the limit's optimality equation.

        Args:
            epsilon: how near; by default 1 / n.

        Returns:
            A bool array shaped like the pair rewards.
        """
        return self.gaps <= (1 / int(self.iterations) if epsilon is None else epsilon)


class _Scheme:
    """The iteration, in the maximised sign. x(n) is `vector + offset`, which rounds less."""

    def __init__(self, model: Model, criterion: Criterion, options: Options, damping: float):
        self.first, self.criterion, self.options, self.damping = model, criterion, options, damping
        start = np.zeros(model.n_states) if options.initial is None else options.initial
        start = np.asarray(checked_initial(model, start), float)
        validation.refuse(np.isinf(start), lambda state: f"state {state}: initial is infinite")
        self.iterate: np.ndarray = model.sign * np.asarray(start)
        self.n, self.idle, self.overlap = 0, 0, 0.0
        self.vector, self.offset = self.iterate, 0.0
        self.upper = np.full(model.n_states, np.inf, model.dtype)
        self.lower, self.policy_lower = -self.upper, -self.upper
        self.policy = np.zeros(model.n_states, np.int32)
        self.gaps: Array | float = np.inf
        self.floor, self.resumed = 0.0, 0
        self.active, self.stored = np.ones(model.pair_shape, bool), admissible_pairs(model)

    @property
    def state(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        return {"terms": self.n, "vector": self.vector, "offset": self.offset}

    def resume(self, watch: Watch) -> None:
        """Go on from a checkpoint. Terms may be random, so only their shape has to agree."""
        shared = {name: str(getattr(self.first, name)) for name in _SHARED}
        problem = shared | {"criterion": self.criterion}
        if saved := watch.resume("solve_converging", lambda found: found.add("problem", problem)):
            self.n = self.resumed = int(saved["terms"])
            self.vector = saved.shaped("vector", self.vector.shape)
            self.offset = float(saved.shaped("offset", ()))

    def step(self, term: Term) -> ConvergingSolution:
        self.n += 1
        model, first = term.mdp.for_solving(), self.first
        alike = all(getattr(model, name) == getattr(first, name) for name in _SHARED)
        if not alike or (admissible_pairs(model) & ~self.stored).any():
            raise ModelError(
                f"term {self.n} differs from the first in its states, pairs, sense or dtype; make "
                "each term with replace, and state changing action sets with admissible="
            )
        doubts = read_doubts(term, model, self.active)
        backup = self._discounted if isinstance(self.criterion, Discounted) else self._average
        found, estimate = backup(term, model, doubts)
        self.active = np.asarray(model.from_pair_data(found.active, False))
        self._merge(found.lower, found.upper, found.lower, model.to_policy(found.choice))
        return self._report(model, found, estimate)

    def _centre(self) -> np.ndarray:
        middle = (self.vector.max() + self.vector.min()) / 2
        self.vector, self.offset = self.vector - middle, self.offset + middle
        return self.vector.astype(self.first.dtype)

    @property
    def _patience(self) -> int:
        """The terms without a better bound after which the run has stalled."""
        return max(_PATIENCE, 4 * self.first.n_states, (self.n - self.idle) + 2)

    def _checked(self, found: Finding) -> Finding:
        found = jax.tree.map(np.asarray, found)
        validation.refuse(
            ~np.isfinite(found.best),
            lambda state: (
                f"term {self.n}, state {state}: no admissible action is left, or the value "
                "overflows; check admissible=, and that the earlier error bounds were true"
            ),
        )
        return found

    def _discounted(self, term: Term, model: Model, doubts: Doubts) -> tuple[Finding, Array]:
        if term.durations is not None:
            raise ModelError("durations need Average(); give Discounted a discount per pair")
        equation = self.criterion.equation(model)
        assert isinstance(equation, Contraction)
        if equation.model is not model:
            raise ModelError("converging parameters take a discount per state or pair at most")
        if equation.uniform:
            vector = self._centre()
        else:
            vector, self.offset = (self.vector + self.offset).astype(model.dtype), 0.0
        found = self._checked(examine_discounted(equation.bare(), doubts, vector))
        self.vector = np.array(found.best, float)
        self.offset *= float(equation.discount) if equation.uniform else 0
        return found, self.vector + self.offset

    def _average(self, term: Term, model: Model, doubts: Doubts) -> tuple[Finding, Array]:
        if not model.stochastic:
            raise ModelError("under Average the rows of every term must sum to one")
        criterion = self.criterion if term.durations is None else Average(term.durations)
        assert isinstance(criterion, Average)
        equation = criterion.equation(model)
        review = self.n & (self.n - 1) == 0 or self.n == self.resumed + 1
        durations = equation.pair_data
        if durations is None and review:
            shared = common_mass(model, float(np.max(doubts.transition)))
            self.overlap = max(self.overlap, shared)
        overlap = np.asarray(self.overlap if durations is None else 0, model.dtype)
        durations = np.ones_like(doubts.reward) if durations is None else durations
        vector = self._centre()
        found = self._checked(examine_average(model.bare(), durations, doubts, vector, overlap))
        self.vector = vector + self.damping * float(equation.shortest) * found.best.astype(float)
        # The bounds stand still for as long as a better action is catching up.
        if (found.gaps < self.gaps - 4 * found.floor).any():
            self.idle = 0
        self.gaps = found.gaps
        due = (review and self.n >= _FIRST_BRACKET) or self.idle + 2 == self._patience
        if due and (bracket := bracket_gain(model, criterion, doubts, self.options)):
            self.floor = bracket.floor
            self._merge(bracket.lower, bracket.upper, bracket.policy_lower, bracket.policy)
        return found, found.best

    def _merge(self, lower: Array, upper: Array, policy_lower: Array, policy: Array) -> None:
        improved = (lower > self.lower).any() or (upper < self.upper).any()
        self.idle = 0 if improved else self.idle + 1
        self.lower, self.upper = np.fmax(self.lower, lower), np.fmin(self.upper, upper)
        known = np.isfinite(self.upper).all()
        losses = [
            (self.upper - low).max() if known else 0 for low in (policy_lower, self.policy_lower)
        ]
        if not losses[0] > losses[1]:
            self.policy_lower, self.policy = np.asarray(policy_lower), np.asarray(policy)

    def _report(self, model: Model, found: Finding, estimate: Array) -> ConvergingSolution:
        lower, upper = self.lower, self.upper
        validation.refuse(
            lower > upper,
            lambda state: (
                f"term {self.n}, state {state}: the bounds have crossed, so some term was further "
                "from the limit than it said; widen the error bounds"
            ),
        )
        width, goal = distance(upper, self.policy_lower), Goal.of(self.options, model.dtype)
        asked = goal.asked(proven_size(lower, upper))
        floor = max(found.floor, self.floor)
        aim = np.maximum(asked, 4 * floor)
        at_floor = (width <= aim).all() and (asked < floor).any()
        ended = np.int32(Status.PRECISION if at_floor else Status.RUNNING)
        evidence = Evidence(lower, upper, width, np.zeros_like(width))
        status = Status(int(decide(goal, evidence, ended, width <= aim)))
        needed = np.asarray(model.from_pair_data(found.pressure > aim.min() / 2, False))
        if status == Status.RUNNING and not needed.any() and self.idle >= self._patience:
            status = Status.STALLED
        with np.errstate(invalid="ignore"):
            narrow = np.ptp(estimate) <= 0 or status == Status.CONVERGED
            middle = lower / 2 + upper / 2
            centred = np.isfinite(middle) & (narrow or isinstance(self.criterion, Discounted))
            value = np.clip(np.where(centred, middle, estimate), lower, upper).astype(model.dtype)
        average = isinstance(self.criterion, Average)
        solution = ConvergingSolution(
            *(value, lower, upper, self.policy, width.max(), status, self.n, self.active),
            bias=(self.vector - self.vector[0]).astype(model.dtype) if average else None,
            solver="ValueIteration (converging parameters)",
            iterate=model.sign * (self.vector + self.offset),
            needed=needed,
            gaps=np.asarray(model.from_pair_data(found.gaps, np.inf)),
        )
        return solution if model.sign > 0 else cast(ConvergingSolution, solution._negated())


def converging_iterates(
    terms: Terms,
    criterion: Criterion,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    initial: Array | None = None,
    damping: float = 0.75,
) -> Iterator[ConvergingSolution]:
    """The steps of `solve_converging`, one by one, for as long as there are terms.

    Args:
        terms: a function or an iterable that gives the terms, as for `solve_converging`.
        criterion: `Discounted` with no temperature, or `Average`.
        tol: as for `solve`. It sets each `status` and `needed`, and ends nothing.
        rtol: likewise.
        initial: `[S]`, the first vector; by default zero.
        damping: as for `solve_converging`.

    Returns:
        An iterator with a `ConvergingSolution` for each term.

    Raises:
        ModelError: as for `solve_converging`.

    Examples:
        >>> terms = [jm.from_dense([[[1.0]]], [reward]) for reward in (4.0, 2.0, 1.0)]
        >>> steps = jm.sensitivity.converging_iterates(terms, jm.Discounted(0.5))
        >>> [step.iterate.round(2).tolist() for step in steps]
        [[4.0], [4.0], [3.0]]
    """
    _check(criterion, damping)
    return _iterates(
        terms, criterion, checked_options(tol=tol, rtol=rtol, initial=initial), damping
    )


def _check(criterion: Criterion, damping: float) -> None:
    if type(criterion) not in (Discounted, Average) or getattr(criterion, "temperature", None):
        raise ModelError("converging parameters take Average() or Discounted with no temperature")
    if not 0 < damping <= 1:
        raise ValueError(f"damping is {damping!r}; give a number above 0 and at most 1")


def _checked_term(term: Term | Model, criterion: Criterion) -> Term:
    term = Term(term) if isinstance(term, Model) else term
    if not isinstance(term, Term) or not isinstance(term.mdp, Model):
        raise TypeError(f"a term is a {type(term).__name__}; give a model, or a Term with one")
    if is_traced(vars(term), criterion):
        raise ValueError("converging parameters need a concrete call, outside jit and vmap")
    if not term.mdp.holds_pairs:
        raise ModelError("this model is too large to keep an error and a flag for each pair")
    return term


def _iterates(
    terms: Terms, criterion: Criterion, options: Options, damping: float, watch: Watch | None = None
) -> Iterator[ConvergingSolution]:
    scheme, needed = None, np.ones((), bool)
    asked = (terms(scheme.n + 1 if scheme else 1, needed) for _ in itertools.count())  # type: ignore[operator]
    for number, given in enumerate(asked if callable(terms) else terms):
        term = _checked_term(given, criterion)
        with jax.enable_x64(True):
            if scheme is None:
                scheme = _Scheme(term.mdp.for_solving(), criterion, options, damping)
                if watch is not None:
                    scheme.resume(watch)
            # A resumed run passes over the terms that it had, or asks for a later one.
            if number < (min(scheme.resumed, 1) if callable(terms) else scheme.resumed):
                continue
            state, solution = scheme.state, scheme.step(term)
        if watch is not None:
            width, (tol, rtol) = float(solution.policy_loss), options.tolerances(np.float64)
            allowed = max(float(tol + rtol * np.abs(solution.value).max()), 1e-300)
            watch.note(f"term {scheme.n}, width {width:.2g}", excess=width / allowed, state=state)
        needed = solution.needed.copy()
        yield solution


def solve_converging(
    terms: Terms,
    criterion: Criterion,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_iterations: int = 100_000,
    initial: Array | None = None,
    damping: float = 0.75,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> ConvergingSolution:
    """Solve the limit of a sequence of approximations, with one Bellman backup for each.

    This is the method of Federgruen and Schweitzer (1978). The call is concrete, and Ctrl-C
    returns the bounds so far.

    Args:
        terms: a function `(n, needed) -> Term` for n = 1, 2, ..., or an iterable of terms. `needed`
            marks the pairs that are worth refining; at first it is just True. A bare model is a
            term with unknown errors.
        criterion: `Discounted` with no temperature, or `Average`.
        tol: the absolute tolerance, as for `solve`.
        rtol: the relative tolerance, as for `solve`.
        max_iterations: the most terms to use.
        initial: `[S]`, the first vector; by default zero.
        damping: under `Average`, the share of the way that a backup moves, per shortest duration.
            Below 1 it makes every chain aperiodic; 1 is plain value iteration.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: as for `solve`. A resumed run reads the first term for its shape, and then
            goes on where it was.

    Returns:
        A `ConvergingSolution`, whose bounds hold for the limit if the terms' errors are as they
        say. It warns unless it has converged.

    Raises:
        ModelError: if there is no term, the terms differ in their states, pairs, sense or dtype,
            or the bounds cross, which shows that some stated error was false.

    Examples:
        >>> def term(n, needed):
        ...     return jm.sensitivity.Term(jm.from_dense([[[1.0]]], [1 + 0.5**n]), 0.5**n, 0.0)
        >>> jm.sensitivity.solve_converging(term, jm.Discounted(0.5)).value.round(2).tolist()
        [2.0]
    """
    if not (isinstance(max_iterations, int | np.integer) and max_iterations >= 1):
        raise ValueError(
            f"max_iterations is {max_iterations!r}; give a whole number from 1 upwards"
        )
    _check(criterion, damping)
    options = checked_options(
        tol=tol,
        rtol=rtol,
        initial=initial,
        progress=progress,
        time_limit=time_limit,
        checkpoint=checkpoint,
    )
    solution, status, reason = None, Status.MAX_ITERATIONS, "the terms ran out"
    with Watch(options) as watch:
        for solution in _iterates(terms, criterion, watch.inner, damping, watch):
            spent = Status.MAX_ITERATIONS if solution.iterations >= max_iterations else watch.stop
            ended = spent if solution.status == Status.RUNNING else solution.status
            if ended is not None:
                status, reason = ended, ended.message
                break
    if solution is None:
        raise ModelError("terms is empty, or ends before the checkpoint; give at least one more")
    if status != Status.CONVERGED:
        width = np.max(solution.upper - solution.lower)
        advice = "; the bounds are finite only once reward_error and transition_error are"
        warn_unconverged(
            f"{solution.iterations} terms", reason + advice * (not width < np.inf), width
        )
    return dataclasses.replace(solution, status=status)
