"""One small machine in every format, and what reading it must give."""

import io
import json
import tarfile
from pathlib import Path

import numpy as np
from scipy import sparse

SAMPLES = Path(__file__).parents[1] / "samples"
TRANSITIONS = np.array(
    [[0.75, 0.25, 0], [1, 0, 0], [0, 0.5, 0.5], [0.875, 0.125, 0], [0, 0, 1], [1, 0, 0]]
)
REWARDS = np.array([7, -1.5, 3, -2, 0, -1250.5])
CSV, DRN, TRA = ((SAMPLES / f"machine.{end}").read_text() for end in ("csv", "drn", "tra"))
PRISM_PARTS = ["machine.sta", "machine.tra", "machine.lab", "machine1.srew", "machine1.trew"]
PEXP = "".join((SAMPLES / name).read_text() for name in [*PRISM_PARTS, "machine2.srew"])


def numbers_of(mdp):
    """The `[L, S]` transitions and the `[L]` rewards of the admissible pairs."""
    pairs = mdp.pairs()
    lists = (pairs.probabilities, pairs.successors, pairs.starts)
    matrix = sparse.csr_array(lists, (len(pairs.states), mdp.n_states))
    return matrix.toarray(), mdp.sign * pairs.rewards


def assert_is_machine(mdp):
    transitions, rewards = numbers_of(mdp)
    np.testing.assert_array_equal(transitions, TRANSITIONS)
    np.testing.assert_array_equal(rewards, REWARDS)


def petsc(dense):
    matrix = sparse.csr_array(dense)
    integers = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices]
    return np.array(integers, ">i4").tobytes() + matrix.data.astype(">f8").tobytes()


def umb(system=None, rational=False, members=None):
    matrix = sparse.csr_array(TRANSITIONS)
    eighths = np.stack([matrix.data * 8, np.full(matrix.nnz, 8)], 1).astype("<i8")
    reward = {"alias": "profit", "applies-to": ["states", "choices"], "type": {"type": "double"}}
    index = {
        "format-version": 1,
        "format-revision": 0,
        "transition-system": {
            **{"time": "discrete", "#players": 1, "#observations": 0, "#choice-actions": 2},
            **{"#states": 3, "#choices": 6, "#branches": 9},
            "branch-probability-type": {"type": "rational" if rational else "double"},
            **(system or {}),
        },
        "annotations": {"aps": {"w0": {"alias": "worn out"}}, "rewards": {"p": reward}},
    }
    contents = {
        "index.json": np.frombuffer(json.dumps(index).encode(), "u1"),
        "state-to-choices.bin": np.array([0, 2, 4, 6], "<u8"),
        "state-is-initial.bin": np.array([1], "<u8"),
        "choice-to-branches.bin": matrix.indptr.astype("<u8"),
        "branch-to-target.bin": matrix.indices.astype("<u8"),
        "branch-to-probability.bin": eighths if rational else matrix.data,
        "annotations/aps/w0/states/values.bin": np.array([2], "<u8"),
        "annotations/rewards/p/states/values.bin": np.array([1.0, 0, 0]),
        "annotations/rewards/p/choices/values.bin": REWARDS - [1, 1, 0, 0, 0, 0],
        "actions/choices/values.bin": np.array([0, 1] * 3, "<u4"),
        "actions/choices/string-mapping.bin": np.array([0, 3, 9], "<u8"),
        "actions/choices/strings.bin": np.frombuffer(b"runrepair", "u1"),
    } | (members or {})
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, array in contents.items():
            member = tarfile.TarInfo(name)
            member.size = array.nbytes
            archive.addfile(member, io.BytesIO(array.tobytes()))
    return buffer.getvalue()


def put(folder, name, contents):
    """Write text or bytes exactly as given, and return the path."""
    path = folder / name
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path
