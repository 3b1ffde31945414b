"""Robust models with cells that cannot happen, and derivatives at the ends of their ranges."""

from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp import robust
from jaxmdp.models.robust.nature import Filling

ROWS = np.array([[[0.5, 0.5, 0]], [[0, 0.25, 0.75]], [[0.25, 0, 0.75]]])
PAID = np.array([[[0.0, 1, 0]], [[0, 1, 0]], [[2, 0, 1]]])
LATER = np.array([1.0, 2, 5])


def test_a_huge_value_that_cannot_follow_does_not_round_a_traced_row(x64):
    rows = np.zeros((4, 1, 4))
    rows[0, 0, [1, 3]], rows[1, 0, [0, 3]], rows[2:, 0, 3] = (0.3, 0.7), (0.1, 0.9), 1
    criterion = jm.Total(np.arange(4) == 3)
    solve = jax.jit(lambda table: jm.solve(robust.cvar(table, 1.0), criterion, rtol=1e-9))
    p, q = (Fraction(a) / (Fraction(a) + Fraction(b)) for a, b in ((0.3, 0.7), (0.1, 0.9)))
    for huge in (1e12, 7.7e14):
        solution = solve(jm.from_dense(rows, np.array([[1], [1], [huge], [0]])))
        assert solution.converged
        assert float(solution.lower[0]) <= (1 + p) / (1 - p * q) <= float(solution.upper[0])


def test_the_budget_of_a_wide_row_never_runs_out_in_its_padding(x64):
    rng = np.random.default_rng(0)
    rows = rng.random((300, 2000)) * (np.arange(300)[:, None] < rng.integers(5, 300, 2000))
    rows, outcomes = rows / rows.sum(0), rng.random(rows.shape)
    nature = Filling.cvar(rows, np.ones(2000), np.zeros(2000))
    assert jax.jit(Filling.least)(nature, outcomes) == pytest.approx((rows * outcomes).sum(0))


def test_a_successor_too_rare_for_float32_stays_within_reach():
    table = jm.from_dense(np.array([[[1, 1e-60]], [[0, 1]]]), np.array([[1.0], [0]]))
    with jax.enable_x64(False):
        solution = jax.jit(lambda own: jm.solve(robust.l1(own, 1), jm.Discounted(0.5)))(table)
    assert solution.converged and solution.lower[0] <= 4 / 3 <= solution.upper[0]


def test_the_chosen_rows_survive_a_way_into_or_out_of_jit(x64):
    table, criterion = jm.from_dense(ROWS, PAID), jm.Discounted(0.5)
    made = jax.jit(lambda rows: robust.l1(table.replace(probabilities=rows), 0.25))(ROWS)
    inside = jax.jit(lambda mdp: robust.chosen(mdp, criterion, LATER))(robust.l1(table, 0.25))
    for chosen in (robust.chosen(made, criterion, LATER), inside):
        assert (8 * chosen.to_pairs()[2].toarray()).tolist() == [[5, 3, 0], [0, 3, 5], [3, 0, 5]]


@pytest.mark.parametrize("kind, share", [("l1", 0.625), ("entropic", 1 / (1 + np.exp(-0.25)))])
def test_the_slope_along_a_vanishing_discount(x64, kind, share):
    mdp = getattr(robust, kind)(jm.from_dense(ROWS, PAID), 0.25)
    slope = jax.vmap(jax.grad(lambda b: jm.solve(mdp, jm.FiniteHorizon(1, b, LATER)).value[0]))
    slopes = jax.jit(slope)(np.array([0, 1e-200, 1e-30, 1e-15, 1e-12]))
    assert slopes == pytest.approx(np.full(5, share + 2 * (1 - share)), rel=1e-9)


def test_intervals_without_width_have_no_slope_along_their_ends(x64):
    rows = np.tile([0.2, 0.3, 0.5], (3, 1, 1))
    table = jm.from_dense(rows, np.zeros((3, 1)))

    def value(width, later):
        mdp = robust.intervals(table, rows - width, rows + width)
        return jm.solve(mdp, jm.FiniteHorizon(1, 1.0, later)).value[0]

    slopes = jax.jit(jax.grad(value, (0, 1)))
    assert slopes(1e-6, LATER)[0] == pytest.approx(-4)
    along_width, along_later = slopes(0.0, LATER)
    assert np.isnan(along_width) and along_later == pytest.approx(rows[0, 0])


def test_an_invalid_radius_spoils_every_slope(x64):
    table = jm.from_dense(ROWS, PAID)

    def value(radius, paid):
        return jm.solve(robust.l1(table.replace(rewards=paid), radius), jm.FiniteHorizon(2)).value[
            0
        ]

    slopes = jax.jit(jax.grad(value, (0, 1)))
    assert all(np.isnan(part).all() for part in slopes(-1.0, PAID))
    assert all(np.isfinite(part).all() for part in slopes(0.25, PAID))


def test_outcomes_whose_difference_overflows():
    mdp = robust.l1(jm.from_dense(np.full((2, 1, 2), 0.5), np.zeros((2, 1))), 0.25)
    solution = jm.solve(mdp, jm.FiniteHorizon(1, terminal=np.array([1e308, -1e308])), rtol=1e-9)
    assert solution.converged and solution.lower[0] <= -1e308 / 4 <= solution.upper[0]


def test_an_outcome_that_overflows_gives_no_false_bound():
    rows, huge = np.full((40, 1, 40), 1 / 40), np.eye(40)[0] * 1.5e308
    mdp = robust.intervals(jm.from_dense(rows, huge + 0 * rows), rows, rows)
    with pytest.warns(jm.ConvergenceWarning):
        solution = jm.solve(mdp, jm.FiniteHorizon(1, terminal=huge))
    assert solution.lower[0] <= 1.5e308 / 20 <= solution.upper[0]
