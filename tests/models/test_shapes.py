"""Arrays as people write them are read as they were meant, or refused with advice that works."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers.assertions import assert_solved
from scipy import sparse

import jaxmdp as jm

HALF = jm.Discounted(0.5)
STAY = np.stack([np.eye(3)] * 2, 1)
NEXT = np.roll(STAY, 1, 2)


def matrix(rows):
    return np.atleast_2d(rows).view(np.matrix)


def constructors(rewards):
    yield jm.from_dense(NEXT, rewards)
    yield jm.from_dense(NEXT, np.zeros((3, 2))).replace(rewards=rewards)
    yield jm.from_dense({"a": NEXT[:, 0], "b": NEXT[:, 1]}, rewards)
    yield jm.from_successors(NEXT.argmax(2)[..., None], np.ones((3, 2, 1)), rewards)
    yield jm.from_pairs(*np.divmod(range(6), 2), sparse.csr_array(NEXT.reshape(6, 3)), rewards)
    yield jm.from_mdptoolbox(NEXT.transpose(1, 0, 2), rewards)
    yield jm.from_mdptoolbox([sparse.csr_array(NEXT[:, 0])] * 2, rewards)


BY_SUCCESSOR = np.array([[9, 7, 9], [9, 9, 0], [14, 9, 9]])


@pytest.mark.parametrize(
    "rewards",
    [
        [7, 0, 14],
        matrix([7, 0, 14]),
        matrix([7, 0, 14]).T,
        BY_SUCCESSOR,
        matrix(BY_SUCCESSOR),
        sparse.csr_matrix(BY_SUCCESSOR),
    ],
)
def test_rewards_by_state_or_by_state_and_successor(rewards):
    for mdp in constructors(rewards):
        assert_solved(jm.solve(mdp, HALF), [12, 10, 20])


def test_rewards_by_state_with_a_traced_mask():
    def value(mask):
        return jm.solve(jm.from_dense(STAY, np.arange(3.0), mask), HALF).value

    np.testing.assert_allclose(jax.jit(value)(np.ones((3, 2), bool)), [0, 2, 4], atol=1e-4)


@pytest.mark.parametrize(
    ("admissible", "best"),
    [
        ([[0, 1, 2], [2, 1, 0]], [5, 5]),
        ([[1], [1, 2]], [1, 2]),
        ([[1], [0]], [1, 5]),
        ([{1}, range(1, 3)], [1, 2]),
        ({1: [2], 0: [0, 1]}, [5, 2]),
        ([[0, 1, 1], [0, 1, 0]], [2, 1]),
    ],
)
def test_lists_of_actions_are_told_from_a_mask(admissible, best):
    stay, rewards = np.stack([np.eye(2)] * 3, 1), [[5, 1, 2]] * 2
    for mdp in (
        jm.from_dense(stay, rewards, admissible),
        jm.from_mdptoolbox([sparse.eye_array(2)] * 3, rewards, admissible=admissible),
    ):
        assert_solved(jm.solve(mdp, HALF), 2 * np.array(best))


def test_zeros_and_ones_that_could_be_either_are_not_guessed_in_silence():
    with pytest.raises(jm.ModelError, match="admissible could be"):
        jm.from_dense(STAY, [0, 0, 0], [[0, 1]] * 3)
    with pytest.warns(UserWarning, match="read as a mask"):
        jm.from_dense(STAY, [0, 0, 0], [[0, 1], [1, 0], [0, 1]])
    with pytest.raises(jm.ModelError, match="state 2: admissible lists the action 2"):
        jm.from_dense(STAY, [0, 0, 0], [[0], [1], [1, 2]])


def test_ragged_lists():
    """Puterman's two-state example, in which the second state has one action."""
    rows, ends, chances = (
        [[[0.5, 0.5], [0, 1]], [[0, 1]]],
        [[[0, 1], [1]], [[1]]],
        [[[0.5, 0.5], [1]], [[1]]],
    )
    for mdp in (
        jm.from_dense(rows, [[5, 10], [-1]]),
        jm.from_successors(ends, chances, [[5, 10], [-1]]),
        jm.from_successors(ends, chances, [[[4, 6], [10]], [[-1]]]),
    ):
        assert_solved(jm.solve(mdp, HALF), [9, -2])
    with pytest.raises(jm.ModelError, match="state 0, action 1: .* same number"):
        jm.from_dense(rows, [[5], [10, -1]])
    with pytest.raises(jm.ModelError, match="state 0, action 0: .* same number"):
        jm.from_successors([[[0], [1, 1]], [[1]]], chances, [0, 0])


def test_frames_are_read_by_their_labels_or_refused():
    stay = pd.DataFrame([[0.0, 1.0], [1.0, 0.0]], index=["a", "b"], columns=["b", "a"])
    rewards = pd.DataFrame({"wait": [0, 0], "work": [0, 1]}, index=["b", "a"])
    mdp = jm.from_mdptoolbox({"work": stay, "wait": stay.iloc[::-1]}, rewards)
    assert_solved(solution := jm.solve(mdp, HALF), [2, 0])
    assert mdp.index("b") == 1 and mdp.description.action_names[solution.policy[0]] == "work"
    assert_solved(jm.solve(mdp.replace(rewards=3 * rewards), HALF), [6, 0])
    assert_solved(jm.solve(jm.from_mdptoolbox([stay], np.array([1.0, 0])), HALF), [2, 0])
    numbered = pd.DataFrame(np.eye(2), columns=[1, 0])
    for call in (
        lambda: jm.from_pairs([0, 1], [0, 0], stay, [1, 0]),
        lambda: jm.from_pairs([0, 1], [0, 0], numbered, [1, 0]),
        lambda: jm.from_dense([stay[["a", "b"]], stay], np.zeros((2, 2))),
        lambda: jm.from_dense(STAY, pd.Series([1, 2, 3], index=[2, 0, 1])),
    ):
        with pytest.raises(jm.ModelError, match="another order"):
            call()


@pytest.mark.parametrize(
    ("transitions", "advised", "not_advised"),
    [
        ([[[0, 3.0]], [[7.0, 0]]], "from_rates", "substochastic"),
        ([[[-3, 3.0]], [[7.0, -7]]], "from_rates", "normalize"),
        ([[[0.75, 0.5]], [[0.25, 0.5]]], "transpose", "normalize"),
        ([[[0.5, 1], [0.5, 0]], [[0.25, 1], [0.75, 0]]], "swap the axes", "normalize"),
        ([[[1, 0], [0, 0]], [[0, 1], [0, 1]]], "reward -inf", "normalize"),
        ([[[0.333, 0.666]], [[0, 1]]], "normalize=True", "from_rates"),
        (np.ones((3, 2, 2)) / 2, "from_mdptoolbox", "normalize"),
    ],
)
def test_advice_leaves_the_problem_as_it_was(transitions, advised, not_advised):
    with pytest.raises(jm.ModelError, match=advised) as caught:
        jm.from_dense(transitions, [0, 0])
    assert not_advised not in str(caught.value)


def test_a_state_that_is_worth_minus_infinity():
    """Log utility, with zero wealth on the grid. Five units are best eaten as 2, 2 and 1."""
    amounts = np.arange(6)
    left = amounts[:, None] - amounts
    with np.errstate(divide="ignore"):
        rewards = np.where(left >= 0, np.log(amounts), -np.inf)
    with pytest.raises(jm.ModelError, match="state 0 .* -inf.* -1e30"):
        jm.from_dense(np.eye(6)[left.clip(0)], rewards)
    rewards[0, 0] = -1e30
    solution = jm.solve(jm.from_dense(np.eye(6)[left.clip(0)], rewards), jm.FiniteHorizon(3, 0.95))
    assert solution.converged and solution.value[5] == pytest.approx(1.95 * np.log(2))
    # If whatever is left grows by one unit, the other remedy serves for ever.
    grown = np.where(left > 0, left + 1, 0).clip(0, 5)
    rewards = np.where(grown > 0, rewards, -np.inf)
    rewards[:2, 0] = 0
    solution = jm.solve(jm.from_dense(np.eye(6)[grown * (amounts > 1)[:, None]], rewards), HALF)
    assert solution.converged and solution.value[3] == pytest.approx(np.log(2), abs=1e-6)
