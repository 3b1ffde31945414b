"""Rows and L1 radii from counts of observed transitions.

The frequencies of n draws among K outcomes are further than e from the truth with a probability
below 2^K exp(-n e^2 / 2) (Weissman and others 2003). The risk is shared among all rows.
"""

from typing import Any

import numpy as np

from jaxmdp.backend.arrays import has_tracer
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.table.build import from_dense, from_successors
from jaxmdp.models.table.model import Table

_UNSEEN = 1e-30
"""The probability that keeps a successor which was never seen within a row's support."""
_MARGIN = 1 + 1e-6
"""It pays for that, and for rounding the frequencies and the radius."""


def estimated(
    counts: Any, rewards: Any, confidence: float, successors: Any, sense: str
) -> tuple[Table, np.ndarray]:
    """The table of frequencies, and a radius for each pair."""
    if has_tracer(counts, confidence, successors):
        raise ModelError(
            "counts, confidence and successors cannot be traced; call from_counts outside the "
            "transformation, and vary the rewards or the radius with replace"
        )
    level = validation.numbers(confidence, "confidence")
    if level.shape or not 0 < level < 1:
        raise ModelError(f"confidence is {confidence}; give one number between 0 and 1")
    counts = np.asarray(validation.numbers(counts, "counts"), np.float64)
    possible = np.ones(counts.shape, bool)
    if successors is not None:
        possible = np.asarray(validation.integers(successors, "successors")) >= 0
    square = successors is not None or counts.shape[:1] == counts.shape[2:]
    if counts.ndim != 3 or possible.shape != counts.shape or not square or not counts.size:
        expected = "[S, A, S]" if successors is None else "[S, A, K], like successors"
        raise ModelError(f"counts has shape {counts.shape}; expected {expected}")

    def complaint(entry: int) -> str:
        state, action, _ = place = np.unravel_index(entry, counts.shape)
        remedy = "give a whole number from 0 upwards" if possible[place] else "padding must have 0"
        return f"state {state}, action {action}: a count is {counts[place]}; {remedy}"

    whole = (counts >= 0) & (counts < 2**53) & (counts == np.round(counts))
    validation.refuse(~whole | (~possible & (counts != 0)), complaint)
    seen, width = counts.sum(2), possible.sum(2)
    weights = np.where(seen[..., None] > 0, counts, possible)
    rows = weights / np.maximum(weights.sum(2, keepdims=True), 1)
    rows = np.where(possible, np.maximum(rows, _UNSEEN), 0)
    if successors is None:
        table = from_dense(rows, rewards, sense=sense)
    else:
        table = from_successors(successors, rows, rewards, width > 0, sense=sense)
    exponent = np.log(len(table.layout.pattern.states) / (1 - level)) + width * np.log(2)
    radius = _MARGIN * np.sqrt(2 * exponent / np.maximum(seen, 1))
    return table, np.where(seen > 0, np.minimum(radius, 2), 2)
