"""Bad models and arguments are refused, with the place named."""

import numpy as np
import pytest
from scipy import sparse

import jaxmdp as jm

SWAP = np.array([[[0.0, 1], [1, 0]], [[1, 0], [0, 1]]])


def spoiled(n, part, entry):
    data = {
        "successors": np.zeros((n, 2, 2), int),
        "probabilities": np.full((n, 2, 2), 0.5),
        "rewards": np.zeros((n, 2)),
    }
    data[part][n - 2, 1] = entry
    return data


@pytest.mark.parametrize("n", [3, 8192])
@pytest.mark.parametrize(
    ("part", "entry", "words"),
    [
        ("rewards", np.nan, "reward is nan"),
        ("rewards", np.inf, "reward is inf"),
        ("probabilities", [np.nan, 1], "probability is nan"),
        ("probabilities", [np.inf, 1], "probability is inf"),
        ("probabilities", [-0.5, 1.5], "probability is -0.5"),
        ("probabilities", [0.4, 0.5], "sum to 0.9"),
        ("successors", [0, -1], "out of range"),
        ("successors", [0, 2**32], "out of range"),
    ],
)
def test_a_bad_number_is_refused_by_place(n, part, entry, words):
    with pytest.raises(jm.ModelError, match=f"state {n - 2}, action 1: .*{words}"):
        jm.from_successors(**spoiled(n, part, entry))


def pairs(states, actions, n_states=2):
    rows = sparse.csr_array(np.eye(n_states)[[0] * len(states)])
    return jm.from_pairs(states, actions, rows, np.zeros(len(states)))


def solve_swap(*arguments, **options):
    return jm.solve(jm.from_dense(SWAP, [[0, 0], [2, 2]]), jm.Discounted(*arguments), **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pairs([0, 1, 0], [4, 0, 4]), "state 0, action 4 is listed twice"),
        (lambda: pairs([0, 0], [0, 1]), "state 1 has no admissible action"),
        (lambda: pairs([0, 2], [0, 0]), r"states\[1\] is 2"),
        (lambda: pairs([0, 0.5], [0, 0]), r"states\[1\] is 0.5"),
        (lambda: jm.from_dense(SWAP, [[0, 0], [-np.inf] * 2]), "state 1 has no admissible"),
        (lambda: jm.from_dense(SWAP, [[0, 0], [0, -np.inf]], sense="min"), "state 1, action 1"),
        (lambda: jm.from_dense(SWAP, np.zeros((2, 2)), [[1, 1], [0, 0]]), "state 1 has no"),
        (lambda: jm.from_dense(SWAP, np.zeros((2, 2)), np.zeros((2, 2), bool)), "state 0 has no"),
        (lambda: jm.from_dense(SWAP, [0, 0, 0]), r"rewards has shape \(3,\)"),
        (lambda: jm.from_dense(SWAP[:, :, :1], [0]), r"expected \[S, A, S\]"),
        (lambda: jm.from_dense(np.zeros((0, 2, 0)), np.zeros((0, 2))), "empty"),
        (lambda: jm.from_dense([[[1], [1, 0]]], [[0, 0]]), "not a rectangular array"),
        (lambda: jm.from_dense(SWAP, np.zeros((2, 2)), sense="best"), "sense is 'best'"),
        (lambda: jm.from_dense(SWAP, np.zeros((2, 2)), dtype=np.float16), "float32 and float64"),
        (lambda: jm.from_dense(SWAP, np.full((2, 2), -1e300), dtype="float32"), "does not fit"),
        (
            lambda: jm.from_dense(SWAP, [[0, 0], [0, -np.inf]]).replace(rewards=np.ones((2, 2))),
            "state 1, action 1",
        ),
        (
            lambda: pairs([0, 1], [0, 0]).replace(probabilities=sparse.eye_array(2)),
            "state 1, action 0: .* outside",
        ),
        (lambda: solve_swap(1.0), "Average.*Total"),
        (lambda: solve_swap(-0.1), "discount is -0.1"),
        (lambda: solve_swap(np.nan), "discount is nan"),
        (lambda: solve_swap([0.5, np.inf]), "state 1: the discount is inf"),
        (lambda: solve_swap([0.5] * 3), r"discount has shape \(3,\)"),
        (lambda: solve_swap(0.5, initial=[0, np.nan]), "state 1: initial"),
        (
            lambda: jm.evaluate(pairs([0, 1], [3, 3]), jm.Discounted(0.5), [3, 0]),
            "state 1, action 0",
        ),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(jm.ModelError, match=words):
        call()


@pytest.mark.parametrize("option", ["tol", "rtol", "max_iterations", "time_limit"])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=f"{option} is -1"):
        solve_swap(0.5, **{option: -1})


@pytest.mark.parametrize("flag", ["normalize", "substochastic"])
def test_text_is_no_truth_value(flag):
    half, outcomes = np.full((1, 1, 1), 0.5), [(0.5, 0, 1.0)]
    for build in (
        lambda **rule: jm.from_dense(half, [1.0], **rule),
        lambda **rule: jm.from_function(1, 1, 1, lambda *_: outcomes[0], **rule),
        lambda **rule: jm.explore(0, lambda _: [0], lambda *_: outcomes, **rule),
        lambda **rule: jm.from_gymnasium({0: {0: [(*outcomes[0], False)]}}, **rule),
    ):
        with pytest.raises(jm.ModelError, match=f"{flag} is 'no'; use True or False"):
            build(**{flag: "no"})


@pytest.mark.parametrize(("yes", "no"), [(1, 0), (True, None), (np.True_, np.False_)])
def test_numbers_and_none_are_truth_values(yes, no):
    half = np.full((1, 1, 1), 0.5)
    for normalize, substochastic, stays in ((yes, no, 1), (no, yes, 0.5)):
        mdp = jm.from_dense(half, [1.0], normalize=normalize, substochastic=substochastic)
        assert mdp.to_pairs()[2].sum() == stays
