"""Models with named states, from a dict or by exploring."""

from fractions import Fraction

import numpy as np
import pytest
from helpers.assertions import assert_solved

import jaxmdp as jm

HALF = jm.Discounted(0.5)
MACHINE = {
    "new": {"use": [(0.5, "new", 3), (0.5, ("old", 1), 3)]},
    ("old", 1): {"scrap": [(1, None, 1)], "use": [(1, ("old", 1), 1)]},
    None: {},
}


def gambler(goal, heads):
    def outcomes(wealth, stake):
        return [(heads, wealth + stake, wealth + stake == goal), (1 - heads, wealth - stake, 0)]

    return lambda wealth: range(1, min(wealth, goal - wealth) + 1), outcomes


def test_the_gambler_plays_boldly():
    """Bold play is optimal in an unfair game (Dubins and Savage 1965)."""
    mdp, p = jm.explore(50, *gambler(100, 0.375)), Fraction(3, 8)
    assert (mdp.n_states, mdp.initial_state, mdp.index(50)) == (101, 0, 0)
    assert sorted(np.array(mdp.description.state_names)[mdp.labels["terminal"]]) == [0, 100]
    fifth = p**3 * (2 - p) / (1 - p**2 * (1 - p) ** 2)
    reach = jm.Reach(np.arange(101) == mdp.index(100))
    for solution in (jm.solve(mdp, jm.Total()), jm.solve(mdp, reach)):
        for wealth, chance in {20: fifth, 25: p * p, 50: p, 75: p + (1 - p) * p}.items():
            low, high = (float(x[mdp.index(wealth)]) for x in (solution.lower, solution.upper))
            assert low <= chance <= high <= low + 1e-6
        assert solution.policy[0] == 50


def test_names_of_any_kind(tmp_path):
    mdp = jm.from_dict(MACHINE)
    assert [mdp.index(name) for name in MACHINE] == [0, 1, 2]
    solution = jm.solve(mdp, HALF)
    assert_solved(solution, [Fraction(14, 3), 2, 0])
    assert mdp.description.action_names[solution.policy[1]] == "use"
    assert solution.active.shape == (3, 2)
    with pytest.raises(jm.ModelError, match="no state 'odl'; the first states are 'new'"):
        mdp.index("odl")
    jm.save(mdp, tmp_path / "machine.npz")
    again = jm.load(tmp_path / "machine.npz")
    assert again.index(("old", 1)) == 1
    assert_solved(jm.solve(again, HALF), [Fraction(14, 3), 2, 0])


def test_a_terminal_state_shows_no_action(tmp_path):
    jm.save(jm.from_dict(MACHINE), tmp_path / "machine.npz")
    numbered = jm.from_dict({0: {7: [(1, 0, 1)]}, 1: {7: [(1, 0, 1)]}, 2: {}})
    for mdp, action in ((jm.load(tmp_path / "machine.npz"), "use"), (numbered, 7)):
        solution = jm.solve(mdp, HALF)
        actions = solution.to_frame(mdp)["action"]
        assert actions.isna().tolist() == [False, False, True] and actions[0] == action
        assert repr(solution).endswith(" -")


def test_later_errors_use_the_names():
    mdp = jm.from_dict(MACHINE)
    with pytest.raises(jm.ModelError, match="state 'new', action 'scrap'"):
        jm.evaluate(mdp, HALF, [1, 0, 0])
    with pytest.raises(jm.ModelError, match=r"state \('old', 1\): the discount"):
        jm.solve(mdp, jm.Discounted([0.5, -1, 0.5]))
    with pytest.raises(jm.ModelError, match="state 'new', action 'use': the reward is nan"):
        mdp.replace(rewards=[np.nan, 0, 0])


def test_whole_numbers_keep_their_places():
    mdp = jm.from_dict({1: {7: [(1, 1, 1)]}, 0: {4: [(1, 0, 0)], 2: [(1, 1, 0)]}})
    solution = jm.solve(mdp, HALF)
    assert_solved(solution, [1, 2])
    assert solution.policy.tolist() == [2, 7] and mdp.index(1) == 1


def test_what_ends_or_cannot_happen_is_not_explored():
    def outcomes(n, action):
        return [(0.5, n, 0), (0.5, n + 1, 3, True), (0.0, n + 2, np.nan)]

    mdp = jm.explore(0, lambda n: ["go"], outcomes)
    assert mdp.n_states == 1
    assert_solved(jm.solve(mdp, jm.Total()), [3])


def test_a_bet_that_ends_the_process_keeps_its_allowance():
    bet = [(0.1, "out", 9e15, True), (0.9, "out", -1e15, True)]
    with pytest.warns(jm.ConvergenceWarning):
        solution = jm.solve(jm.from_dict({"in": {"bet": bet}}), HALF, tol=1e-9)
    exact = sum(Fraction(p) * Fraction(r) for p, _, r, _ in bet) / (Fraction(0.1) + Fraction(0.9))
    assert float(solution.lower[0]) <= exact <= float(solution.upper[0])


def test_many_action_names_are_not_padded():
    mdp = jm.explore(0, lambda n: [f"leave {n}"] * (n < 3000), lambda n, _: [(1, n + 1, 1)])
    assert mdp.pair_shape == (3001,) and mdp.to_pairs()[3].sum() == 3000


@pytest.mark.parametrize("limit", ["states", "transitions"])
def test_an_endless_search_stops_at_its_limit(limit, capsys):
    with pytest.raises(jm.ModelError, match=f"limit of 1,000 {limit}.*raise max_{limit}"):
        options = {f"max_{limit}": 1000, "progress": True}
        jm.explore(0, lambda n: [0], lambda n, _: [(1, n + 1, 0)], **options)
    assert "exploring" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("outcomes", "words"),
    [
        ([(0.5, "a", 0)], "sum to 0.5"),
        ([(1, "b", 0)], "next state 'b' is not in the table"),
        ([("a", "a", 0)], "probability 'a'"),
        ([(1, "a", None)], "reward None"),
        ([(1, "a")], "give a list of"),
        ((1, "a", 0), "give a list of"),
        (None, "give a list of"),
        ([(1, ["a"], 0)], "hashable"),
        ([], "no outcomes"),
    ],
)
def test_a_bad_outcome_is_refused_by_name(outcomes, words):
    with pytest.raises(jm.ModelError, match=f"state 'a', action 'go': .*{words}"):
        jm.from_dict({"z": {"stay": [(1, "z", 0)]}, "a": {"go": outcomes}})


def test_mistakes_in_the_functions_are_placed():
    with pytest.raises(ZeroDivisionError) as caught:
        jm.explore(2, lambda n: ["down"], lambda n, _: [(1, n - 1, 1 / n)])
    assert caught.value.__notes__ == ["while listing state 0, action 'down'"]
    with pytest.raises(jm.ModelError, match="state 2: the actions are None"):
        jm.explore(2, lambda n: None, print)
    with pytest.raises(jm.ModelError, match="state 2, action 'a' is listed twice"):
        jm.explore(2, lambda n: "aa", lambda n, _: [(1, n, 0)])


@pytest.mark.thorough
def test_pairs_go_back_into_from_pairs():
    forest = jm.problems.forest(ages=3)
    for mdp in (forest, jm.shard(forest.to_table()), jm.problems.forest(ages=3, tabulate=False)):
        solution = jm.solve(jm.from_pairs(*mdp.to_pairs()), jm.Discounted(0.9))
        np.testing.assert_allclose(solution.value, [26.244, 29.484, 33.484], atol=1e-5)
    states, actions, transitions, costs = jm.from_dict(MACHINE, sense="min").to_pairs()
    assert (states.tolist(), actions.tolist()) == ([0, 1, 1, 2], [0, 0, 1, 0])
    assert costs.tolist() == [3, 1, 1, 0] and transitions.toarray()[0].tolist() == [0.5, 0.5, 0]
    assert forest.index(age=2) == forest.index((2,)) == 2
