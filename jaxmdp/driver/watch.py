"""The budget of a tool with a loop of its own: progress, the time limit, Ctrl-C and a checkpoint.

    with Watch(options) as watch:
        saved = watch.resume("my tool", fingerprint)
        while unfinished:
            solution = solve_quietly(mdp, criterion, watch.inner)
            watch.note("step 3", excess=width / tol, state={"vector": vector})
            if watch.stop:
                break

The first Ctrl-C ends the time limit at once, for the inner solves too, so the tool returns the
bounds that it has. A second one raises `KeyboardInterrupt`, in the same call or within a second,
so that a caller's loop over short calls can be stopped too. As in a solve, a checkpoint holds
proposals and no bounds.
"""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from jaxmdp.backend.arrays import is_traced
from jaxmdp.criteria.solution import Status
from jaxmdp.driver.budget import Options
from jaxmdp.driver.checkpoint import CheckpointFile
from jaxmdp.driver.fingerprint import Fingerprint
from jaxmdp.driver.progress import Progress
from jaxmdp.models.sharded.processes import Team

_DOUBLE_PRESS_SECONDS = 1.0
_last_press = [-np.inf]


@contextlib.contextmanager
def interruptible(options: Options) -> Iterator[Options]:
    """Options whose time ends at the first Ctrl-C. A caller's own handler is left in place."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_traced() or not usual or threading.current_thread() is not threading.main_thread():
        yield options
        return
    heard: list[int] = []

    def hear(number: int, _: Any) -> None:
        before, _last_press[0] = _last_press[0], time.monotonic()
        if _last_press[0] - before < _DOUBLE_PRESS_SECONDS:
            raise KeyboardInterrupt
        heard.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, hear)
    try:
        yield dataclasses.replace(options, interrupts=heard)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def reason(options: Options, status: Status) -> Status:
    """The status, with a time limit that Ctrl-C cut short named as such."""
    cut_short = options.interrupts and status is Status.TIME_LIMIT
    return Status.INTERRUPTED if cut_short else status


class Saved(dict[str, np.ndarray]):
    """The state that was last noted. A missing entry means a damaged file."""

    def __init__(self, arrays: Any, file: CheckpointFile) -> None:
        super().__init__(arrays)
        self.file = file

    def __missing__(self, name: str) -> np.ndarray:
        raise self.file.damaged()

    def shaped(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """An entry that must have this shape, and be finite."""
        if self[name].shape != shape or not np.isfinite(self[name]).all():
            raise self.file.damaged()
        return self[name]


class Watch(contextlib.ExitStack):
    """One concrete run of a tool. The checkpoint is saved however the block ends.

    Attributes:
        inner: the options for the tool's solves, with its time limit and no bar or checkpoint.
    """

    def __init__(self, options: Options) -> None:
        super().__init__()
        self._options, self._progress = options, Progress(options.progress)
        self._file: CheckpointFile | None = None
        self._unsaved: dict[str, Any] | None = None

    def __enter__(self) -> Self:
        quiet = dataclasses.replace(self._options, progress=False, checkpoint=None)
        self.inner = self.enter_context(interruptible(quiet))
        self.callback(self._progress.close)
        self.callback(self._save)
        self._began = time.monotonic()
        return self

    def resume(self, tool: str, describe: Callable[[Fingerprint], Any]) -> Saved | None:
        """Open the checkpoint, if one was asked for. `describe` fills in the fingerprint."""
        if self._options.checkpoint is None:
            return None
        describe(fingerprint := Fingerprint({}, {}))
        self._file = CheckpointFile(
            self._options.checkpoint, f"{tool} checkpoint", fingerprint, Team()
        )
        archive = self._file.read()
        return None if archive is None else Saved(archive.arrays, self._file)

    def note(
        self,
        text: str,
        *,
        excess: float | None = None,
        done: float = 0.0,
        state: dict[str, Any] | None = None,
    ) -> None:
        """Show how far the run has come, and save if that is due.

        Args:
            excess: how many times too wide the bounds are. If that is unknown, give the share
                of the work that is `done`.
            state: the numbers and arrays from which to resume. They must not be modified later.
        """
        if excess is not None:
            done = self._progress.share(1 / excess if excess > 0 else 1.0)
        self._progress.show(done, text, time.monotonic() - self._began)
        self._unsaved = state or self._unsaved
        if self._file is not None and self._file.due:
            self._save()

    @property
    def stop(self) -> Status | None:
        """`TIME_LIMIT` or `INTERRUPTED` if the run must end now, and None if it may go on."""
        return reason(self.inner, Status.TIME_LIMIT) if self.inner.expired else None

    def _save(self) -> None:
        if self._file is not None and self._unsaved is not None:
            self._file.write({}, self._unsaved)
        self._unsaved = None
