"""A sweep's checkpoint: the finished members' answers, each with the signature of its problem.

Unlike a solve's, it holds bounds that are taken on trust. So resuming poses every saved member
again, for one sweep, and refuses the file if a signature differs.
"""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.continuous import in_jumps
from jaxmdp.criteria.solution import Status
from jaxmdp.driver.budget import Options
from jaxmdp.driver.checkpoint import CheckpointFile
from jaxmdp.driver.fingerprint import Fingerprint, signature
from jaxmdp.models.base import Model
from jaxmdp.models.sharded.processes import Team
from jaxmdp.sensitivity.sweeps.batching import pose
from jaxmdp.sensitivity.sweeps.ledger import BLANKS, OPTIONAL, Ledger
from jaxmdp.sensitivity.sweeps.scheduling import Scheduler

_PROBED_MEMBERS = 3


def resume(checkpoint: Any, scheduler: Scheduler, states: np.ndarray | None) -> CheckpointFile:
    """Open the file, and enter what it holds in the scheduler's ledger."""
    file = CheckpointFile(checkpoint, "sweep checkpoint", _fingerprint(scheduler, states), Team())
    if (archive := file.read()) is None:
        return file
    try:
        members = archive.arrays["members"]
        names = [name for name in BLANKS if name not in OPTIONAL or name in archive.arrays]
        scheduler.ledger.enter(members, {name: archive.arrays[name] for name in names}, True)
    except (KeyError, IndexError, ValueError) as error:
        raise file.damaged() from error
    saved, found = archive.arrays["signature"], _signatures(scheduler, members)
    if not (same := (np.abs(found[:, 0] - saved[:, 0]) <= saved[:, 1]).all(1)).all():
        changed = scheduler.members.describe(members[np.argmin(same)])
        raise file.foreign(f"it differs at {changed}")
    return file


def save(file: CheckpointFile, ledger: Ledger) -> None:
    """Only final answers are kept: a member that failed or hit a limit is tried again."""
    retried = np.isin(ledger.fields["status"], (Status.INVALID, Status.MAX_ITERATIONS))
    if (kept := np.flatnonzero(ledger.done & ~retried)).size:
        file.write({}, {"members": kept} | {k: v[kept] for k, v in ledger.fields.items()})


def _signatures(scheduler: Scheduler, members: np.ndarray) -> np.ndarray:
    """Those of some members as they are posed now; NaN for one that raises."""

    def answer(model: Model, criterion: Criterion, _: Options) -> dict[str, Array]:
        ended = {
            "status": np.array(Status.CONVERGED, np.int32),
            "iterations": np.zeros((), np.int32),
        }
        model, criterion = in_jumps(model, criterion)
        return ended | {"signature": signature(model.for_solving(), criterion)}

    ledger = Ledger(scheduler.members.size)
    ledger.done[:] = True
    ledger.done[members] = False
    changes: dict[str, Any] = {"options": Options(), "answer": answer, "tick": lambda: None}
    dataclasses.replace(scheduler, ledger=ledger, **changes).run()
    return ledger.fields.get("signature", np.full((ledger.size, 2, 1), np.nan))[members]


def _fingerprint(scheduler: Scheduler, states: np.ndarray | None) -> Fingerprint:
    """The parameters and tolerances, and the whole problems of the ends and the middle."""
    problem, members, options = scheduler.problem, scheduler.members, scheduler.options
    fingerprint = Fingerprint({"parameters": list(members.values), "grid": members.grid}, {})
    fingerprint.add("values of", members.values)
    for name, setting in {"tol": options.tol, "rtol": options.rtol, "kept states": states}.items():
        fingerprint.add(name, setting)
    for start in np.unique(np.linspace(0, members.size - 1, _PROBED_MEMBERS).astype(int)):
        # A member that cannot be posed says nothing, so one further inside stands in for it.
        for member in np.linspace(start, members.size // 2, 8).astype(int):
            with contextlib.suppress(Exception):
                model, criterion = in_jumps(*pose(problem, members.arguments(member)))
                fingerprint.add_problem(model.for_solving(), criterion, f"member {member}'s ")
                break
    return fingerprint
