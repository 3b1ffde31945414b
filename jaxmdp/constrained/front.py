"""The Pareto front of several rewards. Its gap is proven in `envelope.py`."""

from typing import Any

import numpy as np

from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import underflow, up
from jaxmdp.constrained import master
from jaxmdp.constrained.envelope import Envelope
from jaxmdp.constrained.objectives import Objectives, Point, checked_model, floor_or_stall
from jaxmdp.constrained.payoffs import Payoff
from jaxmdp.constrained.results import Front
from jaxmdp.criteria.base import Criterion, Evidence
from jaxmdp.criteria.solution import Status
from jaxmdp.driver.budget import Options
from jaxmdp.driver.status import Goal, decide
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.models.base import Model, naming
from jaxmdp.solve import checked_options


def pareto(
    mdp: Model,
    criterion: Criterion,
    rewards: Any,
    start: Any = None,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
    engine: str | None = None,
) -> Front:
    """The trade-off between several rewards from one start. The model's own play no part.

    Args:
        mdp: the model, which gives the transitions and the sense.
        criterion: `Discounted`, `Total`, `FiniteHorizon` or `Average`. A terminal value counts in
            every reward.
        rewards: two or more arrays, each shaped like the pair rewards or `[S]`, and each in the
            model's sense.
        start: a state or a distribution `[S]`; by default the model's initial state, or else 0.
        tol: stop when the gap is within `tol + rtol * abs(points).max()`. With neither tolerance,
            every vertex is found that rounding does not hide. A large model has very many.
        rtol: the relative tolerance in that test.
        max_iterations: the most solves of a weighted sum of the rewards.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: a path or a `Checkpoint`, as for `solve`.
        engine: "host" or "xla", as for `solve`.

    Returns:
        A `Front`, whose gap holds however the run ends. It warns unless it has converged.

    Raises:
        ModelError: for bad input, a traced call, or a total that is infinite.

    Examples:
        >>> mdp = jm.from_dense(np.ones((1, 3, 1)), np.zeros((1, 3)))
        >>> front = jm.pareto(mdp, jm.Discounted(0.5), [[[1, 3, 4]], [[4, 3, 1]]])
        >>> front.points.round(2).tolist()
        [[2.0, 8.0], [6.0, 6.0], [8.0, 2.0]]
    """
    options = checked_options(
        tol=tol,
        rtol=rtol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        progress=progress,
        checkpoint=checkpoint,
        engine=engine,
    )
    with precision_scope(), Watch(options) as watch:
        model = checked_model(mdp, criterion, "pareto", rewards, start)
        stacked = np.ndim(rewards) > 1 if hasattr(rewards, "shape") else False
        listed = isinstance(rewards, list | tuple) or (
            stacked and rewards.shape != model.pair_shape
        )
        if not listed or len(rewards) < 2:
            raise ModelError(
                f"give rewards as a list of two or more arrays, each of shape {model.pair_shape}"
            )
        with naming(model.place):
            payoffs = [
                Payoff.given(model, own, model.sign, f"rewards[{i}]")
                for i, own in enumerate(rewards)
            ]
            problem = Objectives(model, criterion, payoffs, np.ones(len(payoffs)), start, watch)
            front = _Search(problem, options).solve()
    if not front.converged:
        warn_unconverged(f"{front.iterations} iterations", front.status.message, front.gap)
    return front


class _Search:
    """Solves for the weights at which the proven gap is widest, until it is narrow everywhere."""

    def __init__(self, problem: Objectives, options: Options) -> None:
        self.problem, self.goal = problem, Goal.of(options, np.float64)
        self.points, self.iterations = problem.resume("pareto"), 0
        self.rounding = 0.0

    @property
    def _stop(self) -> Status | None:
        spent = self.iterations >= self.goal.max_iterations
        return self.problem.watch.stop or (Status.MAX_ITERATIONS if spent else None)

    def _size(self) -> float:
        return float(np.abs([point.lower for point in self.points]).max(initial=0))

    def _asked(self) -> float:
        return 0.0 if self.goal.no_tolerance else float(self.goal.asked(np.asarray(self._size())))

    def _best(self, weights: np.ndarray) -> tuple[float, Point | None]:
        if self._stop:
            return np.inf, None
        self.iterations += 1
        upper, rounding, point = self.problem.best(weights, self._asked() / 8)
        self.rounding = max(self.rounding, rounding)
        return upper, point

    def solve(self) -> Front:
        """Each reward alone, and then the corners."""
        uppers, points = zip(*map(self._best, np.eye(len(self.problem.payoffs))), strict=True)
        self.points += [point for point in points if point is not None]
        if not (self.points and np.isfinite(uppers).all()):
            return self._result(self.points, np.inf, self._stop or Status.PRECISION)
        envelope = Envelope(self.points[0].lower, np.array(uppers))
        for number, point in enumerate(self.points[1:], 1):
            envelope.add(number, point.lower)
        ended = self._refine(envelope)
        kept, loss = self._vertices(envelope.neighbours())
        return self._result(kept, float(up(np.asarray(max(envelope.gap, 0) + loss))), ended)

    def _refine(self, envelope: Envelope) -> Status:
        while waiting := [corner for corner in envelope.corners if not corner.solved]:
            corner, asked = max(waiting, key=lambda corner: corner.gap), self._asked()
            if corner.gap <= 0.9 * asked:
                break
            excess = corner.gap / (asked or 1e-12 * self._size() or 1)
            self.problem.note(f"{len(self.points)} points, gap {corner.gap:.2g}", excess)
            if self._stop:
                return self._stop
            upper, point = self._best(weights := corner.rounded[:-1])
            # A weight that has underflowed was rounded by more than is allowed for.
            faint = (corner.weights > 0) & (weights < underflow(np.float64))
            corner.bound(np.inf if faint.any() else upper)
            if point is not None and corner.gap > 0.9 * asked:
                known = [self.points[number].upper for number in corner.tight if number >= 0]
                if ((point.lower - known) @ weights > 0).all():
                    envelope.add(len(self.points), point.lower)
                    self.points.append(point)
        rounding = max(self.rounding, *(point.width.max() for point in self.points))
        return self.problem.watch.stop or floor_or_stall(envelope.gap, rounding)

    def _vertices(self, neighbours: dict[int, set[int]]) -> tuple[list[Point], float]:
        """Leave out the points that a mixture of others may match, and bound what that loses."""
        loss: Any = np.zeros(())
        for number in sorted(neighbours):
            point, others = self.points[number], [self.points[i] for i in neighbours[number]]
            if not others or self.problem.watch.stop:
                continue
            lower, upper = np.array([x.lower for x in others]), np.array([x.upper for x in others])
            if (mix := master.roomiest(upper - point.lower)) is None:
                continue
            if not master.shortfall(mix.chances, upper, point.lower).any():
                loss = up(loss + master.shortfall(mix.chances, lower, point.lower).max())
                for other in (around := neighbours.pop(number)):
                    neighbours[other] = (neighbours[other] | around) - {number, other}
        return [self.points[number] for number in neighbours], float(loss)

    def _result(self, kept: list[Point], gap: float, ended: Status) -> Front:
        model, steps = self.problem.model, self.problem.criterion.policy_steps
        kept = sorted(kept, key=lambda point: tuple(model.sign * point.middle))
        gap = max([gap, *(float(point.width.max()) for point in kept)])
        size, paid = self._size(), max(np.abs(x.data).max() for x in self.problem.payoffs)
        evidence = Evidence(*np.array([[size], [size + gap], [gap], [paid]]))
        points = [model.sign * point.middle + 0.0 for point in kept]
        shape = (len(kept), *([] if steps is None else [steps]), model.n_states)
        return Front(
            points=np.reshape(points, (len(kept), len(self.problem.payoffs))),
            policies=np.array([point.policy for point in kept], np.int32).reshape(shape),
            gap=gap,
            status=Status(int(decide(self.goal, evidence, np.int32(ended)))),
            iterations=self.iterations,
            _sense=model.sense,
        )
