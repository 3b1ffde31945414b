"""Models from Gymnasium, QuantEcon and pymdptoolbox, against those packages' own answers."""

import jax
import numpy as np
import pytest
from helpers.sample_files import REWARDS, TRANSITIONS, assert_is_machine, numbers_of
from scipy import sparse

import jaxmdp as jm

DENSE, PAIR_REWARDS = TRANSITIONS.reshape(3, 2, 3), REWARDS.reshape(3, 2)
DISCOUNT = 0.95


def played_returns(env, policy, episodes):
    """Each episode's first state and discounted return, in the environment itself."""
    for seed in range(episodes):
        first = state = env.reset(seed=seed)[0]
        total, weight, ended = 0.0, 1.0, False
        while not ended and weight > 1e-6:
            state, reward, ended, *_ = env.step(int(policy[state]))
            total, weight = total + weight * reward, weight * DISCOUNT
        yield first, total


@pytest.mark.parametrize("name, episodes", [("FrozenLake", 500), ("Taxi", 30), ("CliffWalking", 2)])
def test_gymnasium_returns_agree_with_the_values(name, episodes):
    gymnasium = pytest.importorskip("gymnasium")
    env = gymnasium.make(max(key for key in gymnasium.registry if key.startswith(f"{name}-v")))
    mdp = jm.from_gymnasium(env)
    assert mdp.pair_shape == (env.observation_space.n, env.action_space.n)
    assert mdp.stochastic == (name == "FrozenLake")
    solution = jm.solve(mdp, jm.Discounted(DISCOUNT))
    firsts, returns = map(
        np.array, zip(*played_returns(env.unwrapped, solution.policy, episodes), strict=True)
    )
    errors = returns - solution.value[firsts]
    assert abs(errors.mean()) <= 4 * errors.std() / np.sqrt(episodes) + 1e-6
    assert mdp.labels["init"][firsts].all()
    start = int(firsts[0])
    runs = jm.simulate(mdp, solution, jax.random.key(0), 300, runs=1000, start=start)
    simulated = np.asarray(runs.returns(DISCOUNT))
    assert abs(simulated.mean() - solution.value[start]) <= 4 * simulated.std() / 1000**0.5 + 1e-4
    if name == "CliffWalking":
        assert solution.value[mdp.initial_state] == pytest.approx(
            -(1 - DISCOUNT**13) / (1 - DISCOUNT)
        )


def test_nothing_follows_a_terminated_transition():
    table = {0: {0: [(0.5, 1, 4, True), (0.5, 1, 0, False)]}, 1: {1: [(1.0, 1, 1, False)]}}
    transitions, rewards = numbers_of(jm.from_gymnasium(table))
    assert transitions.tolist() == [[0, 0.5], [0, 1]] and rewards.tolist() == [2, 1]
    del table[0][0][1]
    with pytest.raises(jm.ModelError, match="state 0, action 0: .* sum to 0.5"):
        jm.from_gymnasium(table)
    for wrong in (object(), {1: {}}, {0: {0: [(1.0, 0, 0)]}}):
        with pytest.raises(jm.ModelError):
            jm.from_gymnasium(wrong)


@pytest.mark.thorough
def test_quantecon():
    markov = pytest.importorskip("quantecon.markov")
    assert_is_machine(jm.from_quantecon(markov.DiscreteDP(PAIR_REWARDS, DENSE, DISCOUNT)))
    lists = (REWARDS, sparse.csr_matrix(TRANSITIONS), DISCOUNT, *np.divmod(np.arange(6), 2))
    assert_is_machine(jm.from_quantecon(markov.DiscreteDP(*lists)))
    ddp = markov.DiscreteDP(np.where(PAIR_REWARDS == -2, -np.inf, PAIR_REWARDS), DENSE, DISCOUNT)
    ours, theirs = jm.solve(jm.from_quantecon(ddp), jm.Discounted(ddp.beta)), ddp.solve("pi")
    np.testing.assert_allclose(ours.value, theirs.v, atol=1e-6)
    assert ours.policy.tolist() == theirs.sigma.tolist()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_mdptoolbox(is_sparse):
    example, solvers = (pytest.importorskip(f"mdptoolbox.{name}") for name in ("example", "mdp"))
    theirs = solvers.PolicyIteration(*example.forest(6), DISCOUNT)
    theirs.run()
    mdp = jm.from_mdptoolbox(*example.forest(6, is_sparse=is_sparse))
    ours = jm.solve(mdp, jm.Discounted(DISCOUNT))
    np.testing.assert_allclose(ours.value, theirs.V, atol=1e-6)
    assert tuple(ours.policy) == theirs.policy and ours.active.shape == (6, 2)


@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix])
def test_mdptoolbox_reward_shapes(convert):
    by_action = DENSE.transpose(1, 0, 2)
    matrices = list(map(convert, by_action))
    per_transition = np.arange(18.0).reshape(2, 3, 3)
    expected = (by_action * per_transition).sum(2).T.reshape(-1)
    for rewards in (per_transition, list(map(sparse.csr_matrix, per_transition))):
        assert numbers_of(jm.from_mdptoolbox(matrices, rewards))[1].tolist() == expected.tolist()
    assert numbers_of(jm.from_mdptoolbox(matrices, [1, 2, 3]))[1].tolist() == [1, 1, 2, 2, 3, 3]
    with pytest.raises(jm.ModelError, match=r"R has shape \(2, 3\)"):
        jm.from_mdptoolbox(matrices, PAIR_REWARDS.T)
    with pytest.raises(jm.ModelError, match="for each action"):
        jm.from_mdptoolbox(DENSE, PAIR_REWARDS)


def test_one_long_sparse_row_is_not_padded_out():
    matrix = sparse.eye_array(50_000, format="lil")
    matrix[0] = np.full(50_000, 1 / 50_000)
    mdp = jm.from_mdptoolbox([matrix], np.ones(50_000))
    assert mdp.transition_shape == (99_999,)


HALF = jm.Discounted(0.5)


def test_the_table_of_a_wrapper_comes_first():
    gymnasium = pytest.importorskip("gymnasium")
    env = gymnasium.Wrapper(gymnasium.make("FrozenLake-v1", desc=["SG"], is_slippery=False))
    env.P = {
        s: {a: [(p, n, 7 * r, end) for p, n, r, end in rows] for a, rows in pairs.items()}
        for s, pairs in env.unwrapped.P.items()
    }
    for outer in (env, gymnasium.Wrapper(env)):
        assert jm.solve(jm.from_gymnasium(outer), HALF).value[0] == pytest.approx(7)


def test_an_environment_that_departs_from_its_table_is_refused():
    gymnasium = pytest.importorskip("gymnasium")
    wrappers, lake = gymnasium.wrappers, gymnasium.make("FrozenLake8x8-v1", is_slippery=False)
    taxi = max(key for key in gymnasium.registry if key.startswith("Taxi-v"))
    for env, words in (
        (gymnasium.make(taxi, fickle_passenger=True), "fickle"),
        (wrappers.TransformReward(lake, lambda reward: 2 * reward), "paid 2"),
        (wrappers.StickyAction(lake, 0.25), "state"),
    ):
        with pytest.raises(jm.ModelError, match=f"leaves out .*{words}.*env.unwrapped.P"):
            jm.from_gymnasium(env)
        jm.from_gymnasium(env.unwrapped.P)
    noise = np.random.default_rng(0)
    jm.from_gymnasium(wrappers.TransformReward(lake, lambda reward: reward + noise.normal()))
    jm.from_gymnasium(wrappers.FlattenObservation(lake))
    assert not hasattr(lake.unwrapped, "s")


@pytest.mark.parametrize(
    ("table", "values"),
    [
        ({0: {0: [(0.5, -1, 3.0, True), (0.5, 0, 0.0, False)]}}, [2]),
        ({0: {0: [(0.5, None, 3.0, True), (0.5, 0, 0.0, False)]}}, [2]),
        ({0: {0: [(1.0, 1, 2.0, True)]}, 1: {}}, [2, 0]),
        ([[[(1.0, 0, 1.0, False)], []]], [2]),
        ({"new": {"use": [(1, "old", 3, False)]}, "old": {"use": [(1, "old", 1, False)]}}, [4, 2]),
    ],
)
def test_tables_written_by_hand(table, values):
    np.testing.assert_allclose(jm.solve(jm.from_gymnasium(table), HALF).value, values, atol=1e-6)


def test_the_advised_keywords_exist():
    for mdp in (
        jm.from_mdptoolbox([np.full((3, 3), 0.333)], np.ones(3), normalize=True),
        jm.from_gymnasium({0: {0: [(0.333, 0, 1.0, False)] * 3}}, normalize=True),
        jm.from_mdptoolbox([sparse.csr_array([[0.5]])], [1.5], substochastic=True),
        jm.from_mdptoolbox(np.array([[[1.0]], [[0.0]]]), [[1.0, -np.inf]]),
    ):
        np.testing.assert_allclose(jm.solve(mdp, HALF).value, 2, atol=1e-6)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_mdptoolbox_matrices_in_a_dict():
    matrices = {1: np.roll(np.eye(3), 1, 1), 0: np.eye(3)}
    for rewards in (
        np.matrix([[1, 2]] * 3),
        {1: [2, 2, 2], 0: 1},
        {1: 2 * matrices[1], 0: np.eye(3)},
    ):
        solution = jm.solve(jm.from_mdptoolbox(matrices, rewards), HALF)
        assert np.allclose(solution.value, 4) and solution.policy.tolist() == [1, 1, 1]
    with pytest.raises(jm.ModelError, match="state 0, action 'go': .* sum to 3"):
        jm.from_mdptoolbox({"go": np.ones((3, 3))}, np.zeros(3))
