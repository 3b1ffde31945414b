"""Value iteration with converging parameters, and backward products."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from helpers.exact import ExactDiscounted, normalised, random_model, rational
from scipy import sparse

import jaxmdp as jm
from jaxmdp.sensitivity.converging import converging_iterates, solve_converging
from jaxmdp.sensitivity.products import backward_products
from jaxmdp.sensitivity.terms import Term

SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


def chain(matrix, rewards):
    return jm.from_dense(np.array(matrix, float)[:, None], np.array(rewards, float)[:, None])


def one_state(rewards):
    return jm.from_dense(np.ones((1, len(rewards), 1)), np.array([rewards], float))


def first(count, terms, criterion, **options):
    return list(itertools.islice(converging_iterates(terms, criterion, **options), count))


def noisy_terms(rng, transitions, rewards, admissible, **options):
    """Terms that use their stated errors almost in full, and misjudge the sets at first."""
    scale = np.ptp(rewards) + 1e-6

    def term(n, needed):
        size, other = 0.6**n, np.eye(4)[rng.integers(0, 4, rewards.shape)]
        noise = rng.choice([-1, 1], rewards.shape) * scale * size
        moved = (rewards + noise).astype(rewards.dtype)
        mixed = ((1 - size) * transitions + size * other).astype(transitions.dtype)
        undecided = (rng.random(rewards.shape) < 0.3) & (n < 6)
        guess = np.where(undecided, True, admissible)
        errors = (
            np.abs(moved.astype(float) - rewards) * (1 + 1e-9),
            2 * size + 16 * np.finfo(mixed.dtype).eps,
        )
        mdp = jm.from_dense(mixed, moved, **options)
        return Term(mdp, *errors, admissible=guess, undecided=undecided)

    return term


@pytest.mark.parametrize(
    ("dtype", "form"), [(np.float64, "scalar"), (np.float32, "pair"), (np.float64, "weights")]
)
@pytest.mark.thorough
def test_every_iterate_certifies_the_discounted_limit(dtype, form):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        transitions, rewards, admissible = random_model(rng, dtype=dtype)
        discount = rng.uniform(0, 0.75, (4, 3)).astype(dtype) if form == "pair" else dtype(0.75)
        weights = rng.uniform(1, 1.2, 4) if form == "weights" else None
        sense = ("max", "min")[seed % 2]
        kernel = normalised(transitions) * rational(np.broadcast_to(discount, (4, 3)))[..., None]
        exact = ExactDiscounted(kernel, rational(rewards), admissible, sense)
        terms = noisy_terms(rng, transitions, rewards, admissible, sense=sense)
        for solution in first(30, terms, jm.Discounted(discount, weights=weights))[5:]:
            exact.check(solution)
        assert np.isfinite(solution.policy_loss)


@pytest.mark.thorough
def test_every_iterate_certifies_the_limit_gain():
    dropped = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        transitions, rewards = rng.dirichlet(np.ones(4), (4, 3)), rng.normal(size=(4, 3))
        everything = np.ones((4, 3), bool)
        kernel = normalised(transitions) * (1 - Fraction(1, 10**14))
        exact = ExactDiscounted(kernel, rational(rewards), everything)
        gain = float(exact.value[0] / 10**14)
        terms = noisy_terms(rng, transitions, rewards, everything)
        for solution in first(45, terms, jm.Average()):
            assert (solution.lower <= gain + 1e-12).all() and (gain - 1e-12 <= solution.upper).all()
            assert solution.active[exact.optimal].all()
        assert solution.converged and exact.optimal[np.arange(4), solution.policy].all()
        dropped += (~solution.active).sum()
    assert dropped >= 40


def test_only_needed_pairs_are_refined():
    rng = np.random.default_rng(0)
    transitions, rewards = rng.dirichlet(np.ones(4), (4, 3)), rng.normal(size=(4, 3))
    mdp, counts = jm.from_dense(transitions, rewards), np.zeros((4, 3))

    def term(n, needed):
        counts[...] += needed
        return Term(mdp.replace(rewards=rewards + 0.5**counts), 0.5**counts + 1e-15, 0)

    solution = solve_converging(term, jm.Discounted(0.75))
    kernel = normalised(transitions) * Fraction(3, 4)
    exact = ExactDiscounted(kernel, rational(rewards), np.ones((4, 3), bool))
    exact.check(solution)
    assert solution.converged and (solution.active == exact.optimal).all()
    assert counts[~exact.optimal].max() < 10 < 20 < counts[exact.optimal].min()


def test_example_4_converges_although_the_limit_is_periodic():
    terms = [chain([[0, 1], [0, 1]], [0, 0]), *[chain(SWAP, [0, 0])] * 4]
    for solution in converging_iterates(terms, jm.Average(), initial=[3, 7], damping=1):
        assert solution.iterate.tolist() == [7, 7]


def test_example_5_alternates_unless_it_is_damped():
    def term(n, needed):
        return chain([[0, 1], [0, 1]], [0, 1]) if n == 1 else Term(chain(SWAP, [0, 0]), 0, 0)

    plain = first(6, term, jm.Average(), initial=[3, 7], damping=1)
    assert [solution.iterate.tolist() for solution in plain] == [[7, 8], [8, 7]] * 3
    damped = solve_converging(term, jm.Average(), initial=[3, 7])
    assert damped.converged and damped.lower[0] <= 0 <= damped.upper[0]
    assert np.ptp(damped.iterate) < 1e-6


def test_theorem_1_has_no_geometric_rate():
    """With rewards 1 / n the error is about 2 / n. The terms before the last 40 leave no trace."""
    terms = [Term(one_state([1 / n]), 1 / n, 0) for n in range(961, 1001)]
    slow = first(40, terms, jm.Discounted(0.5))[-1]
    assert slow.iterate[0] == pytest.approx(0.002002006, abs=1e-9)
    assert slow.lower[0] <= 0 <= slow.upper[0] and not slow.converged
    fast = first(10, lambda n, _: one_state([0.9 ** (n - 1)]), jm.Discounted(0.5))[-1]
    assert fast.iterate[0] == pytest.approx(0.869, abs=5e-4)
    assert fast.upper[0] == np.inf and fast.value[0] == fast.iterate[0]


def test_near_maximising_sets_need_a_tolerance():
    solutions = first(30, lambda n, _: one_state([1, 1 - 2.0**-n, 0.9]), jm.Average())
    assert all(s.near_best(0).tolist() == [[True, False, False]] for s in solutions)
    right = [s.near_best().tolist() == [[True, True, False]] for s in solutions]
    assert all(right[10:]) and not any(right[:9])


def test_a_periodic_renewal_program():
    """Two states alternate. Staying 4 for 6 in the first gives (6 + 1) / (4 + 2), the best."""
    transitions, rewards = np.stack([SWAP, SWAP], 1), np.array([[2.0, 6], [1, 0]])
    times, mdp = np.array([[1.0, 4], [2, 3]]), jm.from_dense(transitions, rewards)

    def term(n, needed):
        error = 0.5**n
        inexact = mdp.replace(rewards=rewards - error)
        return Term(inexact, error, 0, durations=times + error, duration_error=error)

    solution = solve_converging(term, jm.Average(), tol=1e-9)
    assert solution.lower[0] <= Fraction(7, 6) <= solution.upper[0]
    assert solution.policy.tolist() == [1, 0]
    assert solution.bias[1] == pytest.approx(1 - 2 * 7 / 6, abs=1e-6)


def test_gains_that_differ_between_states():
    def term(n, needed):
        matrix = [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]]
        return Term(chain(matrix, np.array([1, 0, 3]) + 0.5**n), 0.5**n, 0)

    solution = solve_converging(term, jm.Average(), max_iterations=100)
    assert (solution.lower <= [1, 0, 0.5]).all() and (solution.upper >= [1, 0, 0.5]).all()


def test_a_later_term_may_admit_only_an_eliminated_pair():
    mdp = one_state([1, 5])
    terms = [Term(mdp, 0.1, 0), Term(mdp, 0.1, 0, admissible=[[True, False]]), Term(mdp, 0, 0)]
    first, second, last = converging_iterates(terms, jm.Discounted(0.5))
    assert first.active.tolist() == second.active.tolist() == [[False, True]]
    assert second.lower <= 10 <= second.upper and second.policy == 1
    assert last.converged and last.value == pytest.approx(10)


def test_bad_terms_are_named():
    mdp, criterion = one_state([1, 2]), jm.Discounted(0.5)
    with pytest.raises(jm.ModelError, match=r"reward_error\[0, 1\] is -1"):
        solve_converging([Term(mdp, [[0, -1]], 0)], criterion)
    with pytest.raises(jm.ModelError, match="term 2 differs"):
        solve_converging([one_state([1, -np.inf]), mdp], criterion)
    with pytest.raises(jm.ModelError, match="term 1, state 0: no admissible"):
        solve_converging([Term(mdp, admissible=False)], criterion)
    with pytest.raises(jm.ModelError, match="crossed"):
        solve_converging([Term(mdp, 0.1, 0), Term(one_state([1, 9]), 0.1, 0)], criterion)
    with pytest.raises(jm.ModelError, match="empty"):
        solve_converging([], criterion)
    with pytest.warns(jm.ConvergenceWarning, match="ran out"):
        solve_converging([mdp], criterion)


def limit_corner(leak, r, count):
    matrices = ([[1 - leak(n), leak(n)], [0, 1]] for n in range(r + 1, r + 1 + count))
    return list(backward_products(matrices))[-1][0, 0]


def test_backward_products_need_geometric_convergence():
    assert limit_corner(lambda n: 2.0**-n, 1, 60) == pytest.approx(0.5775761902, abs=1e-10)
    assert limit_corner(lambda n: 2.0**-n, 10, 60) == pytest.approx(0.9990237553, abs=1e-10)
    assert limit_corner(lambda n: n**-2.0, 3, 2000) == pytest.approx(3 / 4, abs=1e-3)
    assert limit_corner(lambda n: 1 / n, 3, 2000) == pytest.approx(3 / 2003)


def test_backward_products_of_a_periodic_limit_alternate():
    matrices = [sparse.csr_array((1 - 2.0**-n) * SWAP + 2.0**-n / 2) for n in range(2, 62)]
    corners = [column[0] for column in backward_products(matrices, [1, 0])]
    assert corners[-2:] == pytest.approx([0.211212, 0.788788], abs=1e-6)


def test_backward_products_multiply_on_the_left():
    a, b = np.random.default_rng(0).dirichlet(np.ones(3), (2, 3))
    np.testing.assert_allclose(list(backward_products([a, b]))[1], b @ a)
    with pytest.raises(jm.ModelError, match="matrix 2, row 0"):
        list(backward_products([a, 0.9 * b]))
