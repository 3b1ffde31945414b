"""Solves with a checkpoint, and says how far each save had come."""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxmdp as jm
from jaxmdp.backend.host import storage
from workers import ring_rows

N_STATES = 40


def solve(checkpoint, discount=0.99, mdp=None, **options):
    mdp = mdp or jm.from_successors(*ring_rows(np.arange(N_STATES), N_STATES))
    options = {"tol": 1e-9, "checkpoint": checkpoint} | options
    return jm.solve(mdp, jm.Discounted(discount), jm.ValueIteration(), **options)


def saved_iterations(path):
    return storage.read_archive(path, {"checkpoint": 1}).meta["stages"][-1]["iterations"]


def wait_to_be_killed(path, saves, during_write):
    """After so many saves, stop either within the next write or just before it."""
    dump, left = storage.dump_archive, saves

    def watched(file, archive, **options):
        nonlocal left
        dump(file, archive, **options)
        left -= 1
        if left < 0:
            file.truncate(file.tell() // 2 if during_write else 0)
            if not during_write:
                os.unlink(file.name)
            print(archive.meta["stages"][0]["iterations"], flush=True)
            time.sleep(600)

    storage.dump_archive = watched
    solve(jm.Checkpoint(path, every=0))


def fill_the_disk(folder):
    path, filler = folder / "run.npz", folder / "filler"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(path, max_iterations=5)
        before = path.read_bytes()
        space = os.statvfs(folder)
        filler.write_bytes(bytes((space.f_bavail - 1) * space.f_frsize))
        assert solve(jm.Checkpoint(path, every=0), max_iterations=12).iterations == 12
    assert any("No space left" in str(warning.message) for warning in caught)
    assert path.read_bytes() == before and saved_iterations(path) == 5
    assert sorted(folder.iterdir()) == [filler, path]


if __name__ == "__main__":
    if sys.argv[1] == "full":
        fill_the_disk(Path(sys.argv[2]))
    else:
        wait_to_be_killed(sys.argv[2], int(sys.argv[3]), sys.argv[1] == "writing")
