"""A seeded slice of the checker. `experiments/certificates.py` runs all of it."""

import pytest
from checker.cells import Cell, covering, run

QUICK = [
    Cell("Discounted", "table", "vmap", "float32", 1),
    Cell("Discounted by state", "pairs", "concrete", "float32", 2),
    Cell("Discounted, soft", "table", "jit", "float32", 3),
    Cell("FiniteHorizon", "afterstates", "vmap", "float32", 4),
    Cell("Average with durations", "table", "concrete", "float32", 5),
    Cell("Total", "function", "concrete", "float32", 7),
    Cell("Reach", "table", "argument", "float64 without x64", 8),
]
SLOW = [
    Cell("BiasOptimal", "table", "concrete", "float64", 6),
    Cell("Discounted", "unstored function", "grad", "float64", 9),
    *covering(1)[::4],
]
MORE = [pytest.param(cell, marks=pytest.mark.thorough) for cell in SLOW]


@pytest.mark.parametrize("cell", QUICK + MORE, ids=lambda cell: ", ".join(cell[:4]))
def test_nothing_is_found(cell):
    counts, failures = run(cell, 2 if cell.call in ("closure", "sweep") else 40)
    assert failures == [] and counts["models"] + counts["refusals"] > 0


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("cell", "models"),
    [
        # A gain on the edge of the test for varying gains, which must not keep a batch looping.
        (Cell("Average", "pairs", "vmap", "float64", 336444252), 146),
        # Values of 1e15 at a temperature of 1.
        (Cell("Discounted, soft", "table", "grad", "float64", 1445099434), 61),
    ],
)
def test_nothing_is_found_at_the_last_digit(cell, models):
    counts, failures = run(cell, models)
    assert failures == [] and counts["solutions"] + counts["derivatives"] > models
