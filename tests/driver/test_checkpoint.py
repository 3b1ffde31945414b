"""Saving a solve, killing it, and resuming it."""

import dataclasses
import errno
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import exact
from scipy import sparse
from workers import in_namespace, interrupted, ring_rows, started, succeed
from workers.interrupted import N_STATES, saved_iterations, solve

import jaxmdp as jm
from jaxmdp.backend.host import storage
from jaxmdp.driver.progress import Progress
from jaxmdp.models.base import Description

SAMPLE = Path(__file__).parents[1] / "samples" / "checkpoint-version-1.npz"
RING = ring_rows(np.arange(N_STATES), N_STATES)


@pytest.fixture(scope="module")
def whole():
    return solve(None)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def stop_after(iterations, path, **options):
    with pytest.warns(jm.ConvergenceWarning):
        return solve(path, max_iterations=iterations, **options)


def check_resumes(path, saved, whole, **options):
    """The run goes on from the saved sweep, to the answer of one that was never stopped."""
    found = solve(path, history=True, **options)
    assert found.converged and found.iterations == whole.iterations
    assert len(found.history.width) == whole.iterations - saved + 1
    assert (found.lower <= whole.upper).all() and (whole.lower <= found.upper).all()
    np.testing.assert_array_equal(found.policy, whole.policy)


def test_repeating_the_call_resumes_and_a_finished_run_needs_one_sweep(path, whole):
    stop_after(30, path)
    check_resumes(path, 30, whole)
    check_resumes(path, whole.iterations, whole)


def test_a_time_limit_saves(path, whole):
    with pytest.warns(jm.ConvergenceWarning, match="time limit"):
        stopped = solve(path, time_limit=0)
    assert saved_iterations(path) == stopped.iterations


def test_repeated_short_time_limits_still_make_headway(path):
    with pytest.warns(jm.ConvergenceWarning):
        counts = [solve(path, time_limit=0).iterations for _ in range(3)]
    assert counts == [1, 2, 3]


def test_ctrl_c_saves(path, whole, monkeypatch):
    def interrupt(self, run, elapsed):
        if run.sweep.iteration == 12:  # The first review, at which a chunk always ends.
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "update", interrupt)
        solve(path)
    check_resumes(path, 12, whole)


def test_the_interval_decides_how_often_it_writes(tmp_path, monkeypatch):
    writes = []
    monkeypatch.setattr(storage, "write_archive", lambda path, _: writes.append(Path(path).name))
    stop_after(20, jm.Checkpoint(tmp_path / "often", every=0))
    stop_after(20, jm.Checkpoint(tmp_path / "rarely", every=1e6))
    assert (writes.count("often"), writes.count("rarely")) == (20, 1)


@pytest.mark.thorough
def test_sigkill_loses_at_most_one_interval(path, whole):
    reached = 1
    for moment in ("writing", "between", "writing"):
        with started(interrupted.__file__, moment, path, 4) as process:
            unsaved = int(process.stdout.readline())
            process.send_signal(signal.SIGKILL)
            assert process.wait() == -signal.SIGKILL
        assert unsaved > reached + 2
        assert (reached := saved_iterations(path)) == unsaved - 1
        assert len(list(path.parent.iterdir())) == (2 if moment == "writing" else 1)
    check_resumes(path, reached, whole)
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_leaves_the_previous_checkpoint_whole(tmp_path):
    prefix = in_namespace(["--mount"], f"mount -t tmpfs -o size=256k small '{tmp_path}'")
    if prefix is None:
        pytest.skip("no private mount namespace in which to make a small disk")
    with started(interrupted.__file__, "full", tmp_path, prefix=prefix) as process:
        succeed(process)


def test_a_failed_flush_warns_and_the_run_goes_on(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    stop_after(5, path)
    before = path.read_bytes()
    monkeypatch.setattr(storage.os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert solve(path).converged
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def changed(part, place, value):
    arrays = [np.array(array) for array in RING]
    arrays[part][place] = value
    return {"mdp": jm.from_successors(*arrays)}


OTHERS = {
    "criterion.discount": lambda: {"discount": 0.99 + 1e-12},
    "rewards": lambda: changed(2, (5, 0), RING[2][5, 0] - 1e-7),
    "transitions": lambda: changed(1, (5, 0), [0.5, 0.2, 0.3]),
    "transitions\\)": lambda: changed(0, (39, 1, 0), 17),
    "admissible": lambda: changed(2, (5, 0), -np.inf),
    "pairing": lambda: changed(2, 5, RING[2][5, ::-1]),
    "sense": lambda: {"mdp": jm.from_successors(*RING, sense="min")},
    "states: 40 there, 9 here": lambda: {"mdp": jm.from_successors(*ring_rows(np.arange(9), 9))},
}


@pytest.mark.parametrize("difference", OTHERS)
def test_another_problem_is_refused(path, difference):
    shutil.copy(SAMPLE, path)
    with pytest.raises(jm.ModelError, match=f"another problem.*{difference}"):
        solve(path, **OTHERS[difference]())
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_damaged_foreign_and_newer_files_are_refused(path):
    good = SAMPLE.read_bytes()
    archive = storage.read_archive(SAMPLE, {"checkpoint": 1})
    flipped = bytearray(good)
    flipped[good.index(archive.arrays["0/vector"].tobytes()) + 3] ^= 1
    pickled = np.array([print], object)
    writers = [
        ("damaged", lambda: path.write_bytes(b"")),
        ("damaged", lambda: path.write_bytes(good[: len(good) // 2])),
        ("damaged", lambda: path.write_bytes(flipped)),
        ("not a jaxmdp checkpoint", lambda: np.savez(path, header=pickled)),
        ("damaged", lambda: storage.write_archive(path, without_vector(archive))),
        ("holds a model", lambda: storage.write_archive(path, archive._replace(kind="model"))),
        ("version 2.*upgrade", lambda: storage.write_archive(path, archive._replace(version=2))),
    ]
    for message, write in writers:
        write()
        before = path.read_bytes()
        with pytest.raises(jm.ModelError, match=message):
            solve(path)
        assert path.read_bytes() == before


def without_vector(archive):
    return archive._replace(arrays={k: v for k, v in archive.arrays.items() if k != "0/vector"})


def test_bad_paths_are_refused_before_solving(tmp_path):
    with pytest.raises(jm.ModelError, match="folder .* is missing"):
        solve(tmp_path / "absent" / "run")
    with pytest.raises(jm.ModelError, match="is a folder"):
        solve(tmp_path)
    with pytest.raises(TypeError, match="give a path"):
        solve(True)
    with pytest.raises(ValueError, match="every"):
        jm.Checkpoint(tmp_path, every=-1)


def test_format_version_1_stays_readable(path, whole):
    """The sample was written after 30 sweeps by the first release. Never regenerate it."""
    shutil.copy(SAMPLE, path)
    check_resumes(path, 30, whole)


def test_the_fingerprint_ignores_layout_and_last_bits(path, whole):
    successors, probabilities, rewards = RING
    order = np.random.default_rng(0).permutation(rewards.size)
    parts = (probabilities.ravel(), successors.ravel(), np.arange(rewards.size + 1) * 3)
    matrix = sparse.csr_array(parts, (rewards.size, N_STATES))[order]
    mdp = jm.from_pairs(*np.divmod(order, 3), matrix, np.nextafter(rewards.ravel()[order], 9))
    shutil.copy(SAMPLE, path)
    check_resumes(path, 30, whole, mdp=mdp, discount=np.nextafter(0.99, 1))


def test_nothing_in_the_file_can_make_a_bound_wrong(path):
    rng = np.random.default_rng(0)
    dense, rewards, admissible = exact.random_model(rng)
    kernel = exact.normalised(dense) * exact.rational(np.array(0.875))
    truth = exact.ExactDiscounted(kernel, exact.rational(rewards), admissible)
    problem = {"mdp": jm.from_dense(dense, rewards, admissible), "discount": 0.875}
    stop_after(1, path, **problem)
    archive = storage.read_archive(path, {"checkpoint": 1})
    for vector in (1e9 * rng.normal(size=4), np.full(4, np.nan)):
        arrays = archive.arrays | {"0/vector": vector}
        storage.write_archive(path, archive._replace(arrays=arrays))
        with pytest.warns(jm.ConvergenceWarning):
            truth.check(solve(path, max_iterations=1, tol=0, **problem))


def slow_exit():
    """Leaving costs 50 once and then pays more than staying, so the bounds long stand still."""
    dense = np.array([[[1, 0], [0, 1]], [[1, 0], [0.01, 0.99]]], float)
    return jm.from_dense(dense, [[1, -50], [0, 2]])


def ring_total():
    return jm.from_successors(RING[0], RING[1], 2 + RING[2], sense="min")


STAGED = {
    "average": lambda: (slow_exit(), jm.Average()),
    "total": lambda: (ring_total(), jm.Total(np.arange(N_STATES) == 0)),
    "generated": lambda: (jm.problems.queue(lengths=9, tabulate=False), jm.Discounted(0.9)),
}


@pytest.mark.parametrize("name", STAGED)
def test_stages_and_generated_models_resume(name, path, monkeypatch):
    problem, sweeps, stop = (*STAGED[name](), jm.ValueIteration()), [], -1

    def count(self, run, elapsed):
        sweeps.append(int(run.sweep.iteration))
        if len(sweeps) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", count)
    expected = jm.solve(*problem, history=True)
    total, stop = len(sweeps), len(sweeps) * 3 // 4
    sweeps.clear()
    with pytest.raises(KeyboardInterrupt):
        jm.solve(*problem, checkpoint=path, history=True)
    found = jm.solve(*problem, checkpoint=path, history=True)
    assert found.converged and len(sweeps) <= total + total // 8
    assert (found.lower <= expected.upper).all() and (expected.lower <= found.upper).all()


def one_state(rewards):
    return jm.from_dense(np.ones((1, 2, 1)), [rewards]), jm.Discounted(0.5)


def listed_actions(actions):
    return jm.from_pairs([0, 0], actions, np.ones((2, 1)), [1.0, 2.0]), jm.Discounted(0.5)


def labelled(goal):
    mdp = jm.from_dense(np.eye(2)[:, None], np.zeros((2, 1)))
    return dataclasses.replace(mdp, description=Description({"goal": goal})), jm.Reach("goal")


@pytest.mark.parametrize(
    ("pose", "old", "new", "field", "answer"),
    [
        (one_state, [1.0, 2.0], [2.0, 1.0], "policy", [1]),
        (listed_actions, [0, 5], [0, 7], "policy", [5]),
        (labelled, np.array([True, False]), np.array([False, True]), "lower", [1, 0]),
    ],
)
def test_a_sweep_refuses_answers_for_other_action_numbers_or_targets(
    path, pose, old, new, field, answer
):
    for _ in range(2):
        found = jm.sweep(lambda unused: pose(old), {"unused": [0]}, checkpoint=path)
        assert getattr(found, field)[0].tolist() == answer
    with pytest.raises(jm.ModelError, match="another problem"):
        jm.sweep(lambda unused: pose(new), {"unused": [0]}, checkpoint=path)
