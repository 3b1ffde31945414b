"""A finite horizon with a checkpoint. As a program it says when it has saved twice, and waits."""

import sys
import time

import numpy as np

import jaxmdp as jm
from jaxmdp.driver.checkpoint import Journal
from workers import ring_rows

STEPS = 1000


def solve(path, scale=1.0, **options):
    mdp = jm.from_successors(*ring_rows(np.arange(20), 20))
    discounts = {"discount": scale * np.linspace(0.9, 1, STEPS)}
    checkpoint = path and jm.Checkpoint(path, every=0)
    return jm.solve(
        mdp, jm.FiniteHorizon(STEPS, by_step=discounts), checkpoint=checkpoint, **options
    )


if __name__ == "__main__":
    save, saves = Journal.save, []

    def save_and_wait(journal):
        saves.append(save(journal))
        if len(saves) == 2:
            print("saved", flush=True)
            time.sleep(1000)

    Journal.save = save_and_wait
    solve(sys.argv[1])
