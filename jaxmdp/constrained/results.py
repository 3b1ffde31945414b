"""What `solve_constrained` and `pareto` return."""

import dataclasses

import numpy as np

from jaxmdp.criteria.solution import Status
from jaxmdp.models.mixed import Randomized


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """Draw one of some deterministic policies at the start, and follow it for ever.

    Attributes:
        policies: `[n, S]`, or `[n, steps, S]` under `FiniteHorizon`.
        probabilities: `[n]`, the chance of drawing each.
    """

    policies: np.ndarray
    probabilities: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class ConstrainedSolution:
    """The best policy within some limits, and its certificate.

    Attributes:
        value: what `policy` earns from the start; NaN if there is none yet.
        lower: at most the optimum, however the run ended.
        upper: at least the optimum. The value of `policy` is between the two as well, unless the
            status is `UNDECIDED`. Limits that nothing meets make both, and `value`, -inf, or inf
            when minimising.
        policy: a `Randomized`, or None if none was found. It is `mixture` where no stationary
            policy does as well, or where time ran out before one was certified.
        costs: `[m]`: upper bounds on the costs of `policy`. They are at most the limits, unless
            the status is `UNDECIDED`.
        multipliers: `[m]`: raising the limits by x improves the bound on the optimum by at most
            `multipliers @ x`. If the status is `INFEASIBLE`, every policy's costs exceed the
            limits when both are weighted by these, unless it may end where that is forbidden.
        status: why the run ended.
        iterations: the number of weighted sums that were solved.
        mixture: the deterministic policies from which `policy` was made, at most m + 1.
    """

    value: float
    lower: float
    upper: float
    policy: Randomized | Mixture | None = dataclasses.field(repr=False)
    costs: np.ndarray
    multipliers: np.ndarray
    status: Status
    iterations: int
    mixture: Mixture | None = dataclasses.field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the bounds are within the tolerance."""
        return self.status is Status.CONVERGED


@dataclasses.dataclass(frozen=True, eq=False)
class Front:
    """The vertices of a Pareto front. Mixing their policies reaches whatever lies between them.

    Attributes:
        points: `[n, k]`: what each policy earns from the start, sorted by the first reward.
        policies: `[n, S]`, or `[n, steps, S]` under `FiniteHorizon`.
        gap: for any policy at all, some mixture of these is at most this much worse in every
            reward. It also bounds the error of `points`, and holds however the run ended.
        status: why the run ended.
        iterations: the number of weighted sums that were solved.
    """

    points: np.ndarray
    policies: np.ndarray = dataclasses.field(repr=False)
    gap: float
    status: Status
    iterations: int
    _sense: str = dataclasses.field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.status is Status.CONVERGED
