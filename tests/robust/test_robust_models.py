"""Robust and risk-sensitive models: known answers, transformations, and refusals."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxmdp as jm
from jaxmdp import robust

S, A, K = 6, 2, 3
_RNG = np.random.default_rng(0)
SUCCESSORS = np.array([[_RNG.choice(S, K, False) for _ in range(A)] for _ in range(S)])
SUCCESSORS[..., 0] = np.where((SUCCESSORS == 0).any(2), SUCCESSORS[..., 0], 0)
ROWS, PAID = _RNG.dirichlet(np.full(K, 9), (S, A)), _RNG.random((S, A, K))
TARGET, TRAP, FIRST = np.arange(S) == 0, np.arange(S) == 1, np.zeros(S, int)
DISCOUNTED = jm.Discounted(0.9)
MAKERS = {
    "intervals": lambda mdp, x: robust.intervals(mdp, ROWS * (1 - x), ROWS * (1 + 2 * x)),
    "l1": robust.l1,
    "kl": robust.kl,
    "cvar": lambda mdp, x: robust.cvar(mdp, 1 - x),
    "entropic": robust.entropic,
}
CRITERIA = {
    "discounted": DISCOUNTED,
    "horizon": jm.FiniteHorizon(3, 0.9),
    "average": jm.Average(),
    "total": jm.Total(TARGET),
    "reach": jm.Reach(TARGET, TRAP),
}
thorough = pytest.mark.thorough


def table(**options):
    return jm.from_successors(SUCCESSORS, ROWS, PAID, **options)


def assert_within(solution, truth, slack=1e-12):
    assert solution.converged
    assert (solution.lower - slack <= truth).all() and (truth <= solution.upper + slack).all()


def test_nature_sees_rewards_by_successor_and_the_discount():
    """Both outcomes have the same mean reward, and which is worse depends on the discount."""
    moves = {"start": {0: [(0.5, "now", 4), (0.5, "later", -4)]}}
    moves |= {"now": {0: [(1, "now", 0)]}, "later": {0: [(1, "later", 2)]}}
    mdp = robust.l1(jm.from_dict(moves), 2)
    for discount, worst in ((0, -4), (0.5, -2), (0.9, 4)):
        assert jm.solve(mdp, jm.Discounted(discount)).value[0] == pytest.approx(worst, abs=1e-6)


def test_ragged_rows_agree_with_a_linear_program():
    rng, n = np.random.default_rng(1), 400
    widths = np.where(np.arange(n) < 3, [50], np.where(np.arange(n) < 9, 7, 2))
    ends = np.concatenate([rng.choice(n, width, False) for width in widths])
    starts, weights = np.append(0, widths.cumsum()), rng.random(len(ends))
    rows = sparse.csr_array((weights, ends, starts), (n, n))
    rows = sparse.csr_array(sparse.diags_array(1 / rows.sum(1)) @ rows)
    nominal = jm.from_pairs(np.arange(n), np.zeros(n, int), rows, rng.random(n))
    mdp, value = robust.intervals(nominal, rows * 0.5, (rows * 1.5).minimum(1)), rng.random(n)
    assert len(mdp.bundles) == 3
    backed_up = jm.bellman(mdp, DISCOUNTED, value)
    for state in (0, 1, 5, 20):
        row = rows[[state]]
        bounds = np.stack([row.data * 0.5, row.data * 1.5], 1)
        least = optimize.linprog(value[row.indices], A_eq=[row.data * 0 + 1], b_eq=1, bounds=bounds)
        assert backed_up[state] == pytest.approx(nominal.to_pairs()[3][state] + 0.9 * least.fun)
    solution = jm.solve(mdp, DISCOUNTED, tol=1e-10)
    assert_within(
        solution, jm.solve(robust.chosen(mdp, DISCOUNTED, solution), DISCOUNTED).value, 1e-6
    )


@pytest.mark.parametrize(
    "kind, name", [("l1", "reach"), pytest.param("kl", "average", marks=thorough)]
)
def test_the_chosen_rows_have_the_robust_value(kind, name):
    mdp, criterion = MAKERS[kind](table(sense="min"), 0.05), CRITERIA[name]
    solution = jm.solve(mdp, criterion, tol=1e-9)
    ordinary = robust.chosen(mdp, criterion, solution)
    assert_within(jm.evaluate(ordinary, criterion, solution, tol=1e-9), solution.value, 1e-8)
    assert (solution.value > jm.solve(mdp.nominal, criterion).value + 1e-3).any()


@pytest.mark.parametrize(
    "kind, name",
    [
        ("l1", "discounted"),
        pytest.param("kl", "discounted", marks=thorough),
        pytest.param("entropic", "horizon", marks=thorough),
        pytest.param("cvar", "average", marks=thorough),
        pytest.param("intervals", "total", marks=thorough),
    ],
)
@pytest.mark.thorough
def test_slopes_under_vmap_agree_with_differences(x64, kind, name):
    nominal = table()

    def value(size):
        mdp = MAKERS[kind](nominal.replace(rewards=PAID * (1 + size)), size)
        return jm.solve(mdp, CRITERIA[name], tol=1e-10).value[2]

    sizes = 0.05 + np.array([-1e-4, 0, 1e-4, -1])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(value)))(sizes))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-4, rel=1e-4)
    assert np.isnan(values[3]) and np.isnan(slopes[3])


@thorough
def test_a_sweep_over_the_radius_starts_at_the_nominal_value():
    nominal, radii = table(), np.array([0, 0.1, 0.5])
    result = jm.sweep(lambda radius: (robust.l1(nominal, radius), DISCOUNTED), {"radius": radii})
    assert result.value[0] == pytest.approx(jm.solve(nominal, DISCOUNTED).value, abs=2e-6)
    assert (np.diff(result.value, axis=0) < 0).all()


def test_counts_cover_successors_and_pairs_that_were_never_seen():
    counts = np.zeros((2, 1, 2))
    counts[0, 0, 0] = 200
    mdp = robust.from_counts(counts, np.array([[1.0], [0.0]]), confidence=0.9)
    leak = np.sqrt(2 * np.log(2 * 2**2 / 0.1) / 200) / 2
    assert_within(jm.solve(mdp, DISCOUNTED), [1 / (1 - 0.9 * (1 - leak)), 0], 1e-5)
    known = robust.from_counts(counts, [[1.0], [0.0]], successors=[[[0, -1]], [[0, 1]]])
    assert_within(jm.solve(known, DISCOUNTED), [10, 0])


def test_replace_keeps_nature_hostile_when_the_sense_changes():
    mdp, value = robust.l1(table(), 0.3), np.arange(S, dtype=float)
    flipped = mdp.replace(sense="min", radius=0.5)
    assert (flipped.kind, flipped.nature) == ("l1", "worst")
    nominal = jm.q_values(mdp.nominal, DISCOUNTED, value)
    assert (jm.q_values(flipped, DISCOUNTED, value) > nominal).all()
    assert (jm.q_values(mdp, DISCOUNTED, value) < nominal).all()


def _at_pair(array, number):
    array = np.array(np.broadcast_to(array, np.shape(array) or (S, A)), float)
    array[4, 1] = number
    return array


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda m: robust.intervals(m, ROWS, _at_pair(ROWS, 0.01)), "4, action 1: .* interval is"),
        (lambda m: robust.intervals(m, 0 * ROWS, _at_pair(ROWS, 0.2)), "4, action 1: no distrib"),
        (lambda m: robust.intervals(m, _at_pair(ROWS, 0.5), 1 + 0 * ROWS), "4, action 1: no dist"),
        (lambda m: robust.intervals(m, ROWS[0], ROWS), r"lower has shape \(2, 3\)"),
        (lambda m: robust.l1(m, _at_pair(0.1, -1)), "state 4, action 1: the radius is -1"),
        (lambda m: robust.kl(m, _at_pair(0.1, np.nan)), "state 4, action 1: the radius is nan"),
        (lambda m: robust.cvar(m, _at_pair(0.1, 0)), "state 4, action 1: the level is 0"),
        (lambda m: robust.entropic(m, _at_pair(1, np.inf)), "4, action 1: the aversion is inf"),
        (lambda m: robust.l1(m, np.ones(4)), r"radius has shape \(4,\)"),
        (lambda m: robust.l1(m, 0.1, "min"), "nature is 'min'"),
        (lambda m: robust.l1(robust.l1(m, 0.1), 0.1), "robust already"),
        (lambda m: robust.l1(m, 0.1).replace(level=1), "has no level"),
        (lambda m: robust.l1(table(substochastic=True).stopping_at(ROWS > 0.4), 1), "sum to 1"),
        (
            lambda m: robust.kl(m.replace(probabilities=_at_pair(ROWS, [1, 0, 1e-300])), 1),
            "underfl",
        ),
        (lambda m: robust.from_counts(-np.ones((2, 1, 2)), np.ones(2)), "0, action 0: a count"),
        (lambda m: robust.from_counts(np.ones((2, 1, 3)), np.ones(2)), "counts has shape"),
        (lambda m: robust.from_counts(np.ones((2, 1, 2)), np.ones(2), 95), "confidence is 95"),
    ],
)
def test_bad_sets_are_refused(make, message):
    with pytest.raises(jm.ModelError, match=message):
        make(table())


def test_a_robust_model_is_not_sharded():
    with pytest.raises(jm.ModelError, match="cannot be sharded; solve it as it is"):
        jm.shard(robust.l1(table(), 0.1))


@pytest.mark.thorough
def test_rewards_that_were_averaged_are_not_used_silently():
    made = jm.problems.inventory()
    generated = made[0] if isinstance(made, tuple) else made
    with pytest.raises(jm.ModelError, match="needs a table"):
        robust.l1(generated, 0.1)
    averaged = generated.to_table()
    with pytest.raises(jm.ModelError, match="only their means"):
        robust.l1(averaged, 0.1)
    means = jm.q_values(averaged, jm.Discounted(0), np.zeros(averaged.n_states))
    assert robust.l1(averaged.replace(rewards=means), 0.1).kind == "l1"


@pytest.mark.parametrize(
    "call",
    [
        lambda m: jm.occupancy(m, DISCOUNTED, FIRST),
        lambda m: jm.PolicyChain(m, FIRST),
        lambda m: jm.simulate(m, FIRST, jax.random.key(0), 3),
        lambda m: jm.solve(m, jm.BiasOptimal()),
        lambda m: jm.solve(m, jm.Discounted(0.9, temperature=1.0)),
        lambda m: jm.solve(m, jm.Discounted(0.9, weights=np.ones(S))),
        lambda m: jm.solve(m, jm.Discounted(0.9 + 0 * ROWS)),
        lambda m: jm.solve(m, jm.Discounted(np.where(TARGET, 1, 0.5))),
        lambda m: jm.evaluate(m, DISCOUNTED, np.full((S, A), 0.5)),
        lambda m: jm.discounting.monotone_iteration(m, DISCOUNTED),
        lambda m: jm.sensitivity.ranging(lambda t: (m.replace(rewards=t * PAID), DISCOUNTED), 0, 1),
        lambda m: jm.sensitivity.Term(m),
        lambda m: jm.write(m, "never.csv"),
        lambda m: m.to_pairs(),
    ],
)
def test_what_needs_fixed_probabilities_is_refused(call):
    with pytest.raises(jm.ModelError, match="not defined for a robust"):
        call(robust.l1(table(), 0.1))


@pytest.mark.parametrize("kind", ["intervals", "l1", "kl", "cvar"])
def test_a_changing_graph_is_refused(kind):
    make = (
        MAKERS[kind]
        if kind != "intervals"
        else lambda m, _: robust.intervals(m, 0 * ROWS, 1 + 0 * ROWS)
    )
    for criterion in (jm.Total(TARGET), jm.Reach(TARGET)):
        with pytest.raises(jm.ModelError, match="state 1, action 0: nature can take all"):
            jm.solve(make(table(), 0.9), criterion)


def test_totals_beside_free_loops_and_infinite_values():
    moves = {
        "wait": {"idle": [(1, "wait", 0)], "try": [(0.5, "end", 3), (0.5, "wait", -1)]},
        "lost": {"pay": [(0.5, "lost", -1), (0.5, "lost", 0)]},
        "rich": {"earn": [(0.5, "rich", 1), (0.5, "rich", 0)]},
        "end": {"rest": [(1, "end", 0)]},
    }
    mdp = robust.l1(jm.from_dict(moves), 0.2)
    solution = jm.solve(mdp, jm.Total())
    order = [mdp.index(name) for name in moves]
    assert solution.value[order] == pytest.approx([3 - 0.6 / 0.4, -np.inf, np.inf, 0], abs=1e-6)
    moves["lost"]["pay"][1] = (0.5, "lost", 1.1)
    with pytest.raises(jm.ModelError, match="'lost'.* graph does not decide"):
        jm.solve(robust.l1(jm.from_dict(moves), 0.2), jm.Total())


def test_the_chosen_rows_answer_the_numbers_of_the_first_step():
    mdp = robust.l1(jm.from_dense(np.full((2, 1, 2), 0.5), np.array([[[0, 1.0]], [[0, 0]]])), 0)
    by_step = {"discount": [0.125], "radius": [0.5]}
    criterion = jm.FiniteHorizon(1, terminal=np.array([2.0, 0]), by_step=by_step)
    rows = robust.chosen(mdp, criterion, jm.solve(mdp, criterion)).to_pairs()[2]
    assert rows.toarray().tolist() == [[0.75, 0.25], [0.25, 0.75]]


def test_a_step_cannot_admit_a_pair_whose_row_was_dropped():
    mdp = robust.l1(jm.from_dense(np.full((2, 2, 2), 0.5), [[0, -np.inf], [0, 0]]), 0)
    with pytest.raises(jm.ModelError, match="step 0, state 0, action 1: .* not kept"):
        jm.solve(mdp, jm.FiniteHorizon(1, by_step={"rewards": np.ones((1, 2, 2))}))
