"""Running a fixed number of steps in chunks, with progress, a time limit and checkpoints."""

import contextlib
import time
from typing import Any

import numpy as np

from jaxmdp.criteria.base import Job
from jaxmdp.criteria.solution import Status
from jaxmdp.driver import long_sweeps
from jaxmdp.driver.budget import Budget
from jaxmdp.driver.checkpoint import Journal, Stage
from jaxmdp.driver.progress import Progress


class _OutOfTime(Exception):
    """The time limit passed inside a chunk, whose result is void."""


def work_through(job: Job, total: int, budget: Budget) -> Status:
    """`Runner.work_through`. A resumed job always gets beyond its checkpoint."""
    journal: Journal | None = budget.checkpoint
    digest = "" if journal is None else job.digest()
    if journal is not None and (saved := journal.begin(0)) and saved.solver == digest:
        job.restore(saved.hints)
    resumed, began, progress = job.done, time.monotonic(), Progress(budget.progress)

    def show(share: float) -> None:
        done = job.done + share
        progress.show(done / total, f"step {int(done):,} of {total:,}", time.monotonic() - began)

    def go_on(share: float) -> bool:
        show(share)
        return not (budget.interrupts if 0 < resumed == job.done else budget.expired)

    def call(program: Any, *arguments: Any, **static: Any) -> Any:
        if not long_sweeps.is_long(job.equation):
            return program(*arguments, **static)
        result, void = long_sweeps.attend(program, *arguments, go_on=go_on, **static)
        if void:
            raise _OutOfTime
        return result

    try:
        with contextlib.closing(progress), contextlib.suppress(_OutOfTime):
            while job.done < total and not (job.done > resumed and budget.expired):
                if not job.advance(min(job.length, total - job.done), call):
                    return Status.INVALID
                show(0)
                if journal is not None:
                    journal.note(Stage(job.done, np.zeros(0), digest, job.results(), False))
                    if journal.file.due:
                        journal.save()
    except KeyboardInterrupt:
        return Status.INTERRUPTED
    return Status.TIME_LIMIT if job.done < total else Status.MAX_ITERATIONS
