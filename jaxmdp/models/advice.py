"""What to tell someone whose rows are not probabilities, or whose state has no action.

A remedy must leave the problem as it was meant. Dividing rows by their sums mends rounded
probabilities and counts, but turns rates or a transposed matrix into another model.
"""

import numpy as np

from jaxmdp.backend.host.ragged import run_sums
from jaxmdp.models.pattern import Pattern

_ROUNDED = 0.02
"""A sum this near to one is taken for that of probabilities written with few digits."""
_RATES = "rates in continuous time go to jm.from_rates"


def wrong_sum(total: float, barred: float | None = None) -> str:
    """The complaint about a row with this sum. `barred` is the reward that bars a pair."""
    start = f"the probabilities sum to {total:.9g}, not 1; "
    if total == 0:
        mark = "-inf (+inf when minimising)" if barred is None else barred
        return start + (
            f"if the action is not admissible here, give it the reward {mark}. If the process ends "
            f"here, build the model with substochastic=True; {_RATES}"
        )
    stopping = ", or with substochastic=True if the deficit is the probability of stopping"
    stopping = stopping if total < 1 else ""
    if abs(total - 1) <= _ROUNDED:
        return f"{start}if they were rounded, build the model with normalize=True{stopping}"
    return start + (
        f"correct them. Only if they are counts or weights, build the model with normalize=True"
        f"{stopping}; {_RATES}"
    )


def wrong_rows(pattern: Pattern, entries: np.ndarray, total: float) -> str:
    """`wrong_sum` for a table, whose other rows may show that its axes are in another order."""
    if (axis := _axis_that_sums_to_one(pattern, entries)) is None:
        return wrong_sum(total)
    return f"the probabilities sum to {total:.9g}, not 1, but {axis}"


def _axis_that_sums_to_one(pattern: Pattern, entries: np.ndarray) -> str | None:
    n_states, widths = pattern.n_states, pattern.widths
    successors = np.arange(len(entries)) % n_states if pattern.dense else pattern.successors
    sums = run_sums(entries, pattern.starts)
    if successors is None or np.abs(sums - 1).max() <= _ROUNDED:
        return None

    def ones(groups: np.ndarray) -> bool:
        groups = np.unique(groups, return_inverse=True)[1]
        if (size := (groups.max() + 1) * n_states) > len(entries):
            return False
        keys = np.repeat(groups, widths) * n_states + np.maximum(successors, 0)
        return bool(np.abs(np.bincount(keys, entries, size) - 1).max() <= _ROUNDED / 4)

    if ones(pattern.actions):
        return (
            "each action's columns do, so the next state seems to come first; transpose them so "
            "that it is the last axis"
        )
    if pattern.dense and pattern.pair_shape == (n_states, n_states) and ones(pattern.states):
        return "they do along the second axis; swap the axes so that the next state is the last"
    return None


def wrong_probability(value: float, row: np.ndarray) -> str:
    """The complaint about an entry of a row that is negative or not finite."""
    start = f"probability is {value}; probabilities must be finite and not negative"
    generator = np.isfinite(row).all() and abs(row.sum()) <= 1e-3 * -value
    return f"{start}. The row sums to 0, as a generator's does: {_RATES}" if generator else start


def no_action(state: object) -> str:
    """The complaint about a state in which nothing may be chosen."""
    return (
        f"state {state} has no admissible action. If the process ends there, give it a loop to "
        "itself with reward 0. If it is worth -inf, as zero wealth is under log utility, that loop "
        "alone would attract the policy: also bar every other state's actions that can lead there, "
        "or for FiniteHorizon give the loop a ruinous reward such as -1e30 (a cost of 1e30) instead"
    )
