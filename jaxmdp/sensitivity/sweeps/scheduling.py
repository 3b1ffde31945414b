"""Deciding which members of a sweep are solved together, where, and for how long.

Under `vmap` a block runs until its slowest member ends. So blocks run in rounds, each with a
limit on iterations. A member that reaches it starts again in the next round, among others as
slow, with three times the limit. A sample goes first, and a round that it mostly fails is skipped.
"""

import collections
import concurrent.futures
import dataclasses
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmdp.criteria.solution import Status
from jaxmdp.driver.budget import Options
from jaxmdp.errors import ModelError
from jaxmdp.sensitivity.sweeps.batching import Answer, Batch, Problem, pose
from jaxmdp.sensitivity.sweeps.ledger import Ledger
from jaxmdp.sensitivity.sweeps.members import Members

_FIRST_LIMIT, _GROWTH = 12, 3
_FEWEST_MEMBERS = 8
"""Fewer do not repay compiling a block."""
_LARGE_SWEEP = 2_000_000
"""From this many transitions one member keeps a CPU busy, and gains from work on the host."""
_SLOW = 100
"""Members that need about this many iterations may gain from a factorisation on the host."""
_ITERATION_OVERHEAD = 20_000
"""What an iteration of a member on its own costs beyond its sweep, in transitions."""
_MOST_THREADS = 16


class OutOfTime(Exception):
    """The sweep's time limit has passed."""


@dataclasses.dataclass
class Scheduler:
    """Fills a ledger. `tick` is called after each block or single member."""

    problem: Problem
    members: Members
    options: Options
    answer: Answer
    devices: Sequence[Any]
    memory: float
    batch: bool | None
    ledger: Ledger
    tick: Callable[[], None]
    first_error: Exception | None = None

    def run(self) -> None:
        """Solve every member that is not done."""
        pending = np.flatnonzero(~self.ledger.done)
        if self.batch is not False and len(pending):
            for batch, group in self._batches(pending):
                self._in_rounds(batch, group)
        # A traced failure has no message, and may be of the shared pattern only. Those are redone.
        self._one_by_one(np.flatnonzero(~self.ledger.done))

    def _batches(self, pending: np.ndarray) -> Iterator[tuple[Batch, np.ndarray]]:
        """Trace all numeric parameters if the problem allows, or else the floating-point ones."""
        values, failure = self.members.values, None
        options = dataclasses.replace(self.options, deadline=None)
        choices = (
            tuple(k for k in values if values[k].dtype.kind in kinds) for kinds in ("fiub", "f")
        )
        for traced in filter(None, dict.fromkeys(choices)):
            untraced = []
            for group in self.members.groups([k for k in values if k not in traced], pending):
                if len(group) < _FEWEST_MEMBERS and not self.batch:
                    continue
                self._check_time()
                try:
                    batch = Batch(
                        self.problem, self.members, traced, group[0], options, self.answer
                    )
                except Exception as error:
                    failure = error
                    untraced.append(group)
                    continue
                on_cpu = self.devices[0].platform == "cpu"
                if self.batch or not (on_cpu and batch.work > _LARGE_SWEEP):
                    yield batch, group
            if not untraced:
                return
            pending = np.concatenate(untraced)
        if self.batch:
            raise failure or ModelError("no parameter is numeric, so batch=True cannot apply")

    def _plan(self, batch: Batch, count: int) -> list[Any]:
        """A device for each block that may run at one time. A CPU takes one for each core."""
        device = self.devices[0]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = min(cores or 1, _MOST_THREADS) // len(self.devices)
        threads = max(threads, 1) if device.platform == "cpu" else 1
        # Each device compiles for itself, so a few members stay together.
        spread = len(self.devices) > 1 and count >= 8 * _FEWEST_MEMBERS * len(self.devices)
        most = count // len(self.devices) if spread else 2 * count - 1
        if not batch.plan(device, self.memory / threads, most):
            threads = int(self.memory // batch.bytes_on(device))
        if not threads:
            raise ModelError(
                f"one member needs {batch.bytes_on(device):,} bytes, and memory is "
                f"{self.memory:,.0f}; raise it, or pass batch=False"
            )
        return list(self.devices) * threads

    def _in_rounds(self, batch: Batch, pending: np.ndarray) -> None:
        seats, last = self._plan(batch, len(pending)), int(self.options.iteration_limit)
        limit = _FIRST_LIMIT
        while len(pending) and not self._better_alone(batch, len(pending), limit):
            limit = min(limit, last)
            count = min(len(pending), batch.width * len(seats))
            sampled = np.linspace(0, len(pending) - 1, count).round().astype(int)
            slow = self._round(batch, seats, pending[sampled], limit, limit == last)
            rest = np.delete(pending, sampled)
            if 2 * len(slow) <= count:
                rest = self._round(batch, seats, rest, limit, limit == last)
            pending, limit = np.union1d(slow, rest), _GROWTH * limit

    def _better_alone(self, batch: Batch, count: int, limit: int) -> bool:
        """Whether slow members cost little more one by one than in blocks, padding included."""
        if self.batch or limit < _SLOW or self.devices[0].platform != "cpu":
            return False
        padded = -(-count // batch.width) * batch.width
        return count * (batch.work + _ITERATION_OVERHEAD) <= 2 * padded * batch.work

    def _round(
        self, batch: Batch, seats: list[Any], members: np.ndarray, limit: int, final: bool
    ) -> np.ndarray:
        """Run members up to a limit, and return those that need more."""
        blocks = [members[at : at + batch.width] for at in range(0, len(members), batch.width)]
        slow = [members[:0]]
        for block, answers in self._spread(
            functools.partial(batch.solve, limit=limit), blocks, seats
        ):
            status = answers["status"]
            cut = (status == Status.MAX_ITERATIONS) | (answers["iterations"] >= limit)
            cut &= (status != Status.CONVERGED) & (status != Status.INVALID) & (not final)
            ended = ~cut & (status != Status.INVALID)
            self.ledger.enter(block[ended], {k: v[ended] for k, v in answers.items()}, True)
            slow.append(block[cut])
        return np.concatenate(slow)

    def _one_by_one(self, pending: np.ndarray) -> None:
        lock = threading.Lock()

        def solve(device: Any, member: int) -> Any:
            with jax.enable_x64(True), jax.default_device(device):
                try:
                    with lock:
                        posed = pose(self.problem, self.members.arguments(member))
                    return self.answer(*posed, self.options)
                except Exception as error:
                    return error

        for member, answer in self._spread(solve, pending.tolist(), self.devices):
            if isinstance(answer, Exception):
                self.first_error = self.first_error or answer
                self.ledger.fail(member, answer)
            else:
                rows = {name: np.asarray(field)[None] for name, field in answer.items()}
                self.ledger.enter(np.array([member]), rows, answer["status"] != Status.TIME_LIMIT)

    def _spread(
        self, work: Callable[[Any, Any], Any], tasks: Iterable[Any], seats: Sequence[Any]
    ) -> Iterator[tuple[Any, Any]]:
        """Each task with `work(device, task)`, as they finish. A free seat takes the next task."""
        if len(seats) == 1:
            for task in tasks:
                self._check_time()
                yield task, work(seats[0], task)
                self.tick()
            return
        waiting, free = collections.deque(tasks), collections.deque(seats)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: dict[Any, tuple[Any, Any]] = {}
        pool = concurrent.futures.ThreadPoolExecutor(len(seats))

        def refill() -> None:
            while waiting and free and not self.options.expired:
                seat = (free.popleft(), waiting.popleft())
                running[future := pool.submit(work, *seat)] = seat
                future.add_done_callback(finished.put)

        try:
            refill()
            while running:
                device, task = running.pop(future := finished.get())
                free.append(device)
                refill()
                yield task, future.result()
                self.tick()
        finally:
            pool.shutdown(wait=False)
        if waiting:
            raise OutOfTime

    def _check_time(self) -> None:
        if self.options.expired:
            raise OutOfTime
