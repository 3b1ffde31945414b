"""Saving a concrete run at intervals, and resuming it.

A solve's checkpoint holds proposals and no bounds. The resumed run certifies them afresh, so
nothing in the file can make a result wrong.
"""

import contextlib
import dataclasses
import io
import numbers
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend.host import storage
from jaxmdp.criteria.base import Criterion
from jaxmdp.driver.budget import Options
from jaxmdp.driver.fingerprint import Fingerprint
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.sharded.model import partition_of
from jaxmdp.models.sharded.processes import Team

FORMAT_VERSION = 1
_REMEDY = "it was left untouched: give another path, or delete it to start afresh"
_SUMS = "fingerprint/"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Where to save a run, and how often. A bare path means `Checkpoint(path)`.

    Attributes:
        path: the file. If it exists, the run resumes from it.
        every: the seconds between two saves. With 0, every iteration is saved.

    Raises:
        TypeError: if `path` is not a path.
        ValueError: if `every` is not a number from 0 upwards.

    Examples:
        >>> where = jm.Checkpoint("run.npz", every=10)
        >>> jm.solve(jm.problems.forest(), jm.Discounted(0.9), checkpoint=where).converged
        True
    """

    path: storage.PathLike
    every: float = 60.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or not os.fspath(self.path):
            raise TypeError(f"checkpoint is {self.path!r}; give a path or a jm.Checkpoint")
        if not (isinstance(self.every, numbers.Real) and self.every >= 0):
            raise ValueError(f"every is {self.every!r}; give seconds from 0 upwards")


class CheckpointFile:
    """The file of one problem. Only the team's leader touches it."""

    def __init__(self, where: Any, kind: str, fingerprint: Fingerprint, team: Team) -> None:
        where = where if isinstance(where, Checkpoint) else Checkpoint(where)
        self.path, self.every = os.path.expanduser(where.path), where.every
        self._kind, self._fingerprint, self._team = kind, fingerprint, team
        self._saved_at = time.monotonic()

    def read(self) -> storage.Archive | None:
        """What was saved, if anything. Another problem's file is refused."""
        archive = None
        with self._team.together():
            if self._team.leads:
                archive = self._read()
        if self._team.mesh is None:
            return archive
        buffer = io.BytesIO()
        if archive is not None:
            storage.dump_archive(buffer, archive)
        if not (data := self._team.broadcast(buffer.getvalue())):
            return None
        return storage.load_archive(io.BytesIO(data), self.path, {self._kind: FORMAT_VERSION})

    def _read(self) -> storage.Archive | None:
        archive = None
        if os.path.isdir(self.path):
            raise ModelError(f"the checkpoint {self.path} is a folder; give the path of a file")
        if os.path.exists(self.path):
            archive = storage.read_archive(self.path, {self._kind: FORMAT_VERSION}, _REMEDY)
            sums = {
                name.removeprefix(_SUMS): array
                for name, array in archive.arrays.items()
                if name.startswith(_SUMS)
            }
            saved = Fingerprint(archive.meta.get("facts", {}), sums)
            if difference := self._fingerprint.difference(saved):
                raise self.foreign(difference)
        elif not os.access(folder := os.path.dirname(os.path.realpath(self.path)), os.W_OK):
            raise ModelError(
                f"cannot write the checkpoint {self.path}: the folder {folder} is missing or "
                "read-only; create it, or give another path"
            )
        storage.remove_partials(self.path)
        return archive

    def foreign(self, difference: str) -> ModelError:
        """The error for a file that belongs to another problem."""
        return ModelError(
            f"{self.path} is the checkpoint of another problem ({difference}); {_REMEDY}"
        )

    def damaged(self) -> ModelError:
        """The error for a file whose contents do not follow the format."""
        return ModelError(f"{self.path} is damaged: part of the run is missing; {_REMEDY}")

    @property
    def due(self) -> bool:
        """Whether an interval has passed since the last save."""
        return time.monotonic() - self._saved_at >= self.every

    def write(self, meta: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Replace the file. A failure only warns, since ending the run would lose more."""
        if self._team.leads:
            facts, sums = self._fingerprint
            arrays = arrays | {_SUMS + name: array for name, array in sums.items()}
            archive = storage.Archive(self._kind, FORMAT_VERSION, meta | {"facts": facts}, arrays)
            try:
                storage.write_archive(self.path, archive)
            except OSError as error:
                warnings.warn(
                    f"the checkpoint {self.path} could not be written ({error}); the previous "
                    "one, if any, is whole, and the run goes on",
                    RuntimeWarning,
                    stacklevel=2,
                )
        self._saved_at = time.monotonic()


class Stage(NamedTuple):
    """How far one equation has come: its last examined vector, and what was known beside it.

    The `hints` are the arrays of the solver's state and of the equation's memory. They only save
    time, and are left aside if they do not fit.
    """

    iterations: int
    vector: np.ndarray
    solver: str
    hints: list[np.ndarray]
    stalled: bool


class Journal:
    """The stages of one solve, in the order in which the criterion runs them."""

    def __init__(self, where: Any, model: Model, criterion: Criterion) -> None:
        fingerprint = Fingerprint({}, {})
        fingerprint.add_problem(model, criterion)
        team = Team.over(partition_of(model))
        self.file = CheckpointFile(where, "checkpoint", fingerprint, team)
        self._stages: dict[int, Stage] = {}
        self._current, self._unsaved = -1, False
        if (archive := self.file.read()) is not None:
            try:
                for entry in archive.meta["stages"]:
                    self._stages[int(entry["number"])] = _unpack(entry, archive.arrays)
            except (KeyError, TypeError, ValueError) as error:
                raise self.file.damaged() from error

    def begin(self, n_states: int) -> Stage | None:
        """Move on to the next stage, and return where it had got to."""
        self._current += 1
        stage = self._stages.get(self._current)
        if stage is None or stage.vector.shape != (n_states,):
            return None
        # The last stage gets another chance: the caller may have chosen a better solver.
        return stage._replace(stalled=stage.stalled and self._current < max(self._stages))

    def note(self, stage: Stage) -> None:
        """Record the progress of the current stage, for the next `save`."""
        self._stages[self._current], self._unsaved = stage, True

    def save(self) -> None:
        """Write the file, if anything was noted since it was last written."""
        if not self._unsaved:
            return
        entries, arrays = [], {}
        for number, (iterations, vector, solver, state, stalled) in self._stages.items():
            entry = {"number": number, "iterations": iterations, "stalled": stalled}
            entries.append(entry | {"solver": solver, "hints": len(state)})
            arrays[f"{number}/vector"] = vector
            arrays |= {f"{number}/hint/{index}": array for index, array in enumerate(state)}
        self.file.write({"stages": entries}, arrays)
        self._unsaved = False


def _unpack(entry: dict[str, Any], arrays: Any) -> Stage:
    number = entry["number"]
    state = [arrays[f"{number}/hint/{index}"] for index in range(entry["hints"])]
    iterations, vector = max(int(entry["iterations"]), 1), arrays[f"{number}/vector"]
    return Stage(iterations, vector, entry["solver"], state, bool(entry["stalled"]))


@contextlib.contextmanager
def journaled(model: Model, criterion: Criterion, options: Options) -> Iterator[Options]:
    """The options of a solve with its checkpoint opened. It is saved however the solve ends."""
    if options.checkpoint is None or isinstance(options.checkpoint, Journal):
        yield options
        return
    journal = Journal(options.checkpoint, model, criterion)
    try:
        yield dataclasses.replace(options, checkpoint=journal)
    finally:
        journal.save()
