"""Models whose probabilities are uncertain, or whose outcomes are weighed by their risk.

Each function gives a model for the ordinary criteria. Nature chooses anew for each pair and at each
step, and sees rewards that depend on the successor. `nature` is "worst" or "best" for the one who
decides, in either sense. Every number may be traced. A concrete one that makes no sense raises a
`ModelError` that names the pair.
"""

from typing import Any

import numpy as np

from jaxmdp.backend.arrays import as_array, has_tracer, namespace
from jaxmdp.backend.precision import precision_scope
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.horizon.base import Horizon
from jaxmdp.criteria.solution import Solution
from jaxmdp.criteria.total.ending import Ending
from jaxmdp.criteria.total.reach import Reach
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.robust.build import Robust, robust
from jaxmdp.models.robust.counts import estimated
from jaxmdp.models.table.model import Table
from jaxmdp.solve import check_problem

__all__ = ["chosen", "cvar", "entropic", "from_counts", "intervals", "kl", "l1"]


def intervals(mdp: Model, lower: Any, upper: Any, nature: str = "worst") -> Robust:
    """The model in which each probability lies in an interval.

    Args:
        mdp: a table, which gives the successors and the rewards. Its probabilities play no part.
        lower: the least probabilities, shaped like the table's.
        upper: the greatest, likewise. In each row 1 must lie between the sums of the two.
        nature: "worst" or "best", the rows that nature chooses for the one who decides.

    Returns:
        A robust model, for the ordinary criteria.

    Raises:
        ModelError: if a pair's intervals hold no distribution.

    Examples:
        A fair coin decides between a state that pays 0 and one that pays 1.

        >>> fair = np.full((2, 1, 2), 0.5)
        >>> mdp = jm.robust.intervals(jm.from_dense(fair, [0.0, 1.0]), fair - 0.1, fair + 0.1)
        >>> jm.solve(mdp, jm.Discounted(0.5)).value.round(2).tolist()
        [0.4, 1.4]
    """
    return robust(mdp, "intervals", nature, {"lower": lower, "upper": upper})


def l1(mdp: Model, radius: Any, nature: str = "worst") -> Robust:
    """The model in which each row lies within an L1 distance of the table's, on the same support.

    Args:
        mdp: the table with the nominal probabilities.
        radius: a scalar, `[S]`, or shaped like the pair rewards. From 2 on it allows any row.
        nature: "worst" or "best", the rows that nature chooses for the one who decides.

    Returns:
        A robust model, for the ordinary criteria.

    Raises:
        ModelError: if a radius is negative or NaN, or has none of those shapes.

    Examples:
        >>> coin = jm.from_dense(np.full((2, 1, 2), 0.5), [0.0, 1.0])
        >>> jm.solve(jm.robust.l1(coin, 0.4), jm.Discounted(0.5)).value.round(2).tolist()
        [0.3, 1.3]
    """
    return robust(mdp, "l1", nature, {"radius": radius})


def kl(mdp: Model, radius: Any, nature: str = "worst") -> Robust:
    """The model in which each row q has `KL(q || p) <= radius` from the table's row p.

    Args:
        mdp: the table with the nominal probabilities.
        radius: in nats; a scalar, `[S]`, or shaped like the pair rewards.
        nature: "worst" or "best", the rows that nature chooses for the one who decides.

    Returns:
        A robust model, for the ordinary criteria.

    Raises:
        ModelError: if a radius is negative or NaN, or has none of those shapes.

    Examples:
        >>> coin = jm.from_dense(np.full((2, 1, 2), 0.5), [0.0, 1.0])
        >>> jm.solve(jm.robust.kl(coin, 0.02), jm.Discounted(0.5)).value.round(2).tolist()
        [0.4, 1.4]
    """
    return robust(mdp, "kl", nature, {"radius": radius})


def cvar(mdp: Model, level: Any) -> Robust:
    """The model that values each step by the mean of the worst share `level` of its outcomes.

    The risk is nested, one step at a time. It is not the CVaR of the whole return.

    Args:
        mdp: a table.
        level: in (0, 1]; a scalar, `[S]`, or shaped like the pair rewards. 1 is the expectation.

    Returns:
        A risk-sensitive model, for the ordinary criteria.

    Raises:
        ModelError: if a level is out of range, or has none of those shapes.

    Examples:
        >>> coin = jm.from_dense(np.full((2, 1, 2), 0.5), [0.0, 1.0])
        >>> jm.solve(jm.robust.cvar(coin, 0.75), jm.Discounted(0.5)).value.round(2).tolist()
        [0.33, 1.33]
    """
    return robust(mdp, "cvar", "worst", {"level": level})


def entropic(mdp: Model, aversion: Any) -> Robust:
    """The model that values each step's outcome z by `-log(E exp(-aversion z)) / aversion`.

    For costs both signs are reversed. The risk is nested, and z is `reward + discount * v`.

    Args:
        mdp: a table.
        aversion: a scalar, `[S]`, or shaped like the pair rewards. 0 is the expectation.

    Returns:
        A risk-sensitive model, for the ordinary criteria.

    Raises:
        ModelError: if an aversion is negative or not finite, or has none of those shapes.

    Examples:
        >>> coin = jm.from_dense(np.full((2, 1, 2), 0.5), [0.0, 1.0])
        >>> jm.solve(jm.robust.entropic(coin, 2.0), jm.Discounted(0.5)).value.round(2).tolist()
        [0.38, 1.38]
    """
    return robust(mdp, "entropic", "worst", {"aversion": aversion})


def from_counts(
    counts: Any,
    rewards: Any,
    confidence: float = 0.95,
    *,
    successors: Any = None,
    nature: str = "worst",
    sense: str = "max",
) -> Robust:
    """The L1 balls around observed frequencies that hold all true rows with a given confidence.

    The radii are those of Weissman and others (2003). A successor that was never seen may still
    follow, and a pair with no observations may lead anywhere.

    Args:
        counts: `[S, A, S]`, or shaped like `successors`; how often each transition was seen.
        rewards: as for `from_dense`. An infinite one marks a pair as inadmissible.
        confidence: the least probability that every true row is in its ball, between 0 and 1.
        successors: `[S, A, K]`, the states that can follow, padded with -1; by default all. Fewer
            give smaller radii.
        nature: "worst" or "best", the rows that nature chooses for the one who decides.
        sense: "max" for rewards or "min" for costs.

    Returns:
        A robust model, as from `l1`.

    Raises:
        ModelError: if a count is negative, shapes disagree, or `confidence` is out of range.

    Examples:
        >>> mdp = jm.robust.from_counts(np.full((2, 1, 2), 100), [0.0, 1.0])
        >>> jm.solve(mdp, jm.Discounted(0.5)).value.round(1).tolist()
        [0.4, 1.4]
    """
    return l1(*estimated(counts, rewards, confidence, successors, sense), nature)


def chosen(mdp: Robust, criterion: Criterion, solution: Any) -> Table:
    """The ordinary model with the rows that nature chooses against a solution.

    Under `entropic` these are the tilted rows, and the ordinary model lacks their penalty.

    Args:
        mdp: a model from this module.
        criterion: the criterion that was solved.
        solution: a solution of `mdp` under `criterion`, or the values `[S]` after the step. Of a
            solution over a finite number of steps, nature answers the first step.

    Returns:
        A table with the same pairs.

    Raises:
        ModelError: if the model is an ordinary one, or the values are not `[S]` or hold NaN.

    Examples:
        >>> mdp = jm.robust.l1(jm.from_dense(np.full((2, 1, 2), 0.5), [0.0, 1.0]), 0.4)
        >>> worst = jm.robust.chosen(mdp, jm.Discounted(0.5), [0.0, 1.0])
        >>> worst.to_pairs()[2].toarray().round(2).tolist()
        [[0.7, 0.3], [0.7, 0.3]]
    """
    if not isinstance(mdp, Robust):
        raise ModelError("chosen needs a model from jm.robust; an ordinary one has fixed rows")
    check_problem(mdp, criterion)
    if isinstance(solution, Solution):
        stages = getattr(solution, "values", None) if criterion.policy_steps else None
        solution = solution.value if solution.bias is None else solution.bias
        solution = solution if stages is None else stages[1]
    values = validation.per_state(solution, "the value", mdp.n_states)
    if not has_tracer(values):
        validation.refuse(
            np.isnan(values), lambda state: f"state {state}: the value is NaN; give a number"
        )
    with precision_scope(mdp, criterion, values):
        model = _as_backed_up(mdp.for_solving(), criterion)
        far = float(np.finfo(model.dtype).max) ** 0.5
        vector = namespace(values).clip(model.sign * as_array(values, model.dtype), -far, far)
        return model.rows_at(vector)


def _as_backed_up(model: Any, criterion: Criterion) -> Any:
    """The model with the discount and the rewards that the criterion lets nature see."""
    if isinstance(criterion, Ending):
        return model.without_rewards() if isinstance(criterion, Reach) else model
    equation: Any = criterion.equation(model)
    schedule = criterion.equations(model).schedule if isinstance(criterion, Horizon) else None
    if schedule is not None and criterion.policy_steps:
        model, equation = schedule.model_at(0), schedule.at(0)
    return model if equation.has_gain else model.discounted(equation.discount, equation.pair_data)
