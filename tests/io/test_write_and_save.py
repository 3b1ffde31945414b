"""Writing CSV and DRN, and saving and loading."""

import csv
import dataclasses

import jax
import numpy as np
import pytest
from helpers.sample_files import REWARDS, SAMPLES, TRANSITIONS, assert_is_machine, numbers_of, put
from scipy import sparse

import jaxmdp as jm
from jaxmdp.backend.host import storage
from jaxmdp.models.base import Description

DENSE, PAIR_REWARDS = TRANSITIONS.reshape(3, 2, 3), REWARDS.reshape(3, 2)


def random_table(n_states=40, **options):
    random = np.random.default_rng(0)
    shape = (n_states, 3, 4)
    probabilities = random.dirichlet(np.ones(4), shape[:2]) * (
        0.9 if "substochastic" in options else 1
    )
    admissible = (random.random(shape[:2]) < 0.7) | (np.arange(3) == 1)
    lists = (random.integers(n_states, size=shape), probabilities, random.normal(size=shape))
    return jm.from_successors(*lists, admissible, **options)


@pytest.mark.parametrize("name", ["m.csv", "m.drn", "m.csv.xz", "m.drn.gz"])
@pytest.mark.parametrize("sense", ["max", "min"])
def test_what_is_written_reads_back(tmp_path, name, sense):
    mdp = random_table(sense=sense)
    jm.write(mdp, tmp_path / name)
    back = jm.read(tmp_path / name, sense=sense if "drn" in name else None)
    assert back.sense == sense
    for ours, theirs in zip(numbers_of(mdp), numbers_of(back), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-15, atol=1e-15)


@pytest.mark.parametrize("name", ["m.csv", "m.drn"])
def test_stopping_becomes_a_last_state(tmp_path, name):
    mdp = random_table(substochastic=True)
    jm.write(mdp, tmp_path / name)
    (ours, rewards), (theirs, read_rewards) = map(numbers_of, (mdp, jm.read(tmp_path / name)))
    np.testing.assert_allclose(theirs[:-1, :-1], ours, atol=1e-15)
    assert theirs[-1, -1] == 1 and read_rewards.tolist() == [*rewards, 0]


def test_drn_keeps_labels_names_and_reward_models(tmp_path):
    mdp = jm.read(SAMPLES / "machine.drn", "steps")
    jm.write(mdp, tmp_path / "m.drn")
    back = jm.read(tmp_path / "m.drn").description
    assert back.reward == "steps" and back.rewards["profit"].tolist() == REWARDS.tolist()
    assert back.state_names == mdp.description.state_names
    assert back.name_actions(np.array([0, 1, 1])) == ["run", "repair", "repair"]
    np.testing.assert_equal(back.labels, mdp.labels)


def test_names_are_no_formulas_and_come_back(tmp_path):
    names = Description(state_names=("=1+1", "'@x", 'a,"b"\nc'), action_names=("+A1", "-2+3"))
    mdp = dataclasses.replace(jm.from_dense(DENSE, PAIR_REWARDS), description=names)
    jm.write(mdp, tmp_path / "m.csv")
    with open(tmp_path / "m.csv", newline="") as file:
        assert not any(cell[0] in "=+-@" for row in csv.reader(file) for cell in row[:3])
    back = jm.read(tmp_path / "m.csv")
    assert_is_machine(back)
    assert back.description.state_names == names.state_names
    assert back.description.action_names == names.action_names
    jm.write(mdp, tmp_path / "m.drn")
    assert_is_machine(jm.read(tmp_path / "m.drn"))


@pytest.mark.parametrize("make", [random_table, lambda: jm.read(SAMPLES / "machine.drn")])
def test_storm_reads_our_drn_with_equal_values(tmp_path, make):
    stormpy = pytest.importorskip("stormpy")
    mdp = make()
    jm.write(mdp, tmp_path / "m.drn")
    model = stormpy.build_model_from_drn(str(tmp_path / "m.drn"))
    transitions, rewards = numbers_of(mdp)
    theirs = np.zeros_like(transitions)
    for row in range(model.nr_choices):
        for entry in model.transition_matrix.get_row(row):
            theirs[row, entry.column] += entry.value
    np.testing.assert_allclose(theirs, transitions, rtol=1e-15)
    name = getattr(mdp.description, "reward", "reward")
    assert list(model.reward_models[name].state_action_rewards) == rewards.tolist()
    assert set(mdp.labels) <= model.labeling.get_labels() and list(model.initial_states) == [0]
    (formula,) = stormpy.parse_properties(f'R{{"{name}"}}max=? [C<=5]')
    result = stormpy.model_checking(model, formula)
    values = [result.get_value(state) for state in range(mdp.n_states)]
    np.testing.assert_allclose(values, jm.solve(mdp, jm.FiniteHorizon(5)).value, atol=1e-12)


def shuffled_pairs():
    order = np.array([4, 0, 5, 2, 1, 3])
    matrix = sparse.coo_array(TRANSITIONS[order])
    return jm.from_pairs(order // 2, 10 * (order % 2), matrix, np.where(order == 1, -np.inf, order))


MODELS = {
    "dense": lambda: jm.from_dense(
        DENSE, PAIR_REWARDS, [[True, False], [True, True], [True, True]]
    ),
    "pairs": shuffled_pairs,
    "successors": lambda: random_table(sense="min"),
    "large": lambda: random_table(3000),
    "float32": lambda: random_table(dtype=np.float32),
    "substochastic": lambda: random_table(substochastic=True),
    "file": lambda: jm.read(SAMPLES / "machine.tra"),
}


def assert_same_tables(first, second):
    assert (first.sense, first.stochastic, first.rule) == (
        second.sense,
        second.stochastic,
        second.rule,
    )
    assert (first.pair_shape, first.transition_shape) == (
        second.pair_shape,
        second.transition_shape,
    )
    for ours, theirs in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_array_equal(np.asarray(ours), np.asarray(theirs), strict=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_is_the_same_to_the_last_bit(tmp_path, name):
    mdp = MODELS[name]()
    jm.save(mdp, tmp_path / "m.npz")
    back = jm.load(tmp_path / "m.npz")
    assert_same_tables(mdp, back)
    np.testing.assert_equal(vars(back.description), vars(mdp.description))
    random = np.random.default_rng(1)
    rewards = random.random(mdp.pair_shape)
    rewards.flat[4] = -mdp.sign * np.inf if name == "pairs" else 0
    assert_same_tables(mdp.replace(rewards=rewards), back.replace(rewards=rewards))
    if name == "successors":
        probabilities = random.dirichlet(np.ones(4), mdp.pair_shape)
        assert_same_tables(*(m.replace(probabilities=probabilities) for m in (mdp, back)))


@pytest.mark.parametrize(
    "criterion",
    [
        lambda: jm.Discounted(0.9),
        lambda: jm.Average(),
        lambda: jm.BiasOptimal(1),
        lambda: jm.FiniteHorizon(3),
        lambda: jm.Reach(np.array([False, False, True])),
        lambda: jm.Total(np.array([False, False, True])),
    ],
)
def test_solutions_of_every_criterion_load_unchanged(tmp_path, criterion):
    solution = jm.solve(jm.read(SAMPLES / "machine.csv"), criterion(), history=True)
    jm.save(solution, tmp_path / "s", compress=True)
    back = jm.load(tmp_path / "s")
    assert type(back) is type(solution) and back.status is solution.status
    for field in (*(f.name for f in dataclasses.fields(back) if f.name[0] != "_"), "active"):
        np.testing.assert_equal(getattr(back, field), getattr(solution, field))


def test_files_of_format_version_1_still_open():
    mdp, solution = (jm.load(SAMPLES / f"{kind}-version-1.npz") for kind in ("model", "solution"))
    assert_is_machine(mdp)
    assert mdp.labels["broken"].tolist() == [False, False, True] and mdp.initial_state == 0
    assert mdp.description.name_actions(solution.policy) == ["run", "repair", "0"]
    value = np.linalg.solve(np.eye(3) - 0.9 * TRANSITIONS[[0, 3, 4]], REWARDS[[0, 3, 4]])
    for found in (solution, jm.solve(mdp, jm.Discounted(0.9))):
        assert found.converged and (found.lower <= value).all() and (value <= found.upper).all()
    assert solution.active.shape == (6,) and len(solution.history.width) == solution.iterations


def test_damaged_wrong_and_newer_files_are_refused(tmp_path):
    sample = SAMPLES / "model-version-1.npz"
    archive, path = storage.read_archive(sample, {"model": 1}), tmp_path / "m.npz"
    wrong = {
        "successors": archive.arrays["successors"] + 1,
        "starts": np.arange(7),
        "rewards": np.zeros(2),
        "probabilities": archive.arrays["probabilities"] / 2,
    }
    for name, array in wrong.items():
        storage.write_archive(path, archive._replace(arrays={**archive.arrays, name: array}))
        with pytest.raises(jm.ModelError, match="not a valid saved model"):
            jm.load(path)
    storage.write_archive(path, archive._replace(version=2))
    with pytest.raises(jm.ModelError, match="upgrade"):
        jm.load(path)
    for size in range(0, sample.stat().st_size, 301):
        with pytest.raises(jm.ModelError, match="damaged"):
            jm.load(put(tmp_path, "m.npz", sample.read_bytes()[:size]))


@pytest.mark.parametrize(
    "name, call", [("m.npz", jm.save), ("m.csv", jm.write), ("m.drn", jm.write)]
)
def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch, name, call):
    def full_disk(_):
        raise OSError("no space left")

    path = put(tmp_path, name, "old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError):
        call(jm.read(SAMPLES / "machine.csv"), path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_probability_that_underflows_float32_does_not_shift_the_rewards_written(tmp_path):
    successors, probabilities = [[[0, 1]], [[0, 1]]], [[[1e-60, 1.0]], [[0.5, 0.5]]]
    mdp = jm.from_successors(successors, probabilities, [[[1, 2]], [[3, 4]]], dtype=np.float32)
    jm.write(mdp, tmp_path / "model.csv")
    rows = np.loadtxt(tmp_path / "model.csv", delimiter=",", skiprows=1)
    assert rows[0].tolist() == [0, 0, 0, 2.0**-149, 1]
    assert rows[1:].tolist() == [[0, 0, 1, 1, 2], [1, 0, 0, 0.5, 3], [1, 0, 1, 0.5, 4]]
