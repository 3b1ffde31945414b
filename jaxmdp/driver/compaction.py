"""Dropping eliminated pairs from a concrete run's working arrays, when that repays its cost."""

import jax
import numpy as np

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array
from jaxmdp.backend.engine import is_host
from jaxmdp.criteria.base import Equation
from jaxmdp.driver.loop import Run
from jaxmdp.solvers import costs


def _share(mask: Array) -> float:
    """An accelerator counts for itself. On a CPU that would only cost a compilation."""
    if platforms.on_cpu():
        return np.count_nonzero(np.asarray(mask)) / mask.size
    return float(mask.mean(dtype=np.float32))


class Dropper:
    """Shrinks the equation now and then, and maps the last state back to the whole model."""

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()
        self._positions: np.ndarray | None = None
        self._last: tuple[int, float] | None = None
        self._chosen: dict[int, np.ndarray] = {}
        """The policy at the last drop, by its iteration. The next sweep may be cut short."""

    def _sweeps_left(self, iteration: int, shrink: float) -> float:
        """A forecast from the rate at which the bounds have lately narrowed."""
        last, self._last = self._last, (iteration, shrink)
        if last is None or not 0 < last[1] < shrink:
            return iteration / 2
        rate = np.log(shrink / last[1]) / (iteration - last[0])
        return min(-np.log(shrink) / rate, 4 * iteration)

    def review(self, equation: Equation, run: Run, limit: int) -> tuple[Equation, Run] | None:
        """A smaller equation and the run to go on with, whose next sweep renews the policy."""
        iteration, work = int(run.sweep.iteration), equation.model.work.sweep
        left = min(self._sweeps_left(iteration, float(run.sweep.shrink)), limit - iteration)
        price = costs.COPY_BACKUPS * work + (
            costs.HOST_ITERATION if is_host() else costs.RECOMPILING
        )
        if run.active is None or left * work < price:
            return None
        share = _share(run.active)
        if share > 0.4 or left * work * (1 - 2 * share) < price:
            return None
        if (compaction := equation.model.compact(active := np.asarray(run.active))) is None:
            return None
        model, positions = compaction
        self._chosen = {iteration: self._whole_choice(np.asarray(run.sweep.choice))}

        def select(data: np.ndarray) -> np.ndarray:
            return np.asarray(data).reshape(-1)[positions]

        if self._positions is None:
            self._shape, self._positions = active.shape, positions
        else:
            self._positions = np.where(positions >= 0, select(self._positions), -1)
        placed = (jax.tree.map(select, equation.pair_data), positions >= 0)
        pair_data, kept = placed if is_host() else jax.device_put(placed)
        # The policy is in the old numbering, so the next step is a plain sweep that renews it.
        run = run._replace(active=kept, supplied=np.asarray(True))
        return equation.with_model(model, pair_data), run

    def _whole_choice(self, choice: np.ndarray) -> np.ndarray:
        if self._positions is None:
            return choice
        states = np.arange(len(choice))
        slots = self._positions.reshape(-1)[states * self._positions.shape[1] + choice]
        return (slots - states * self._shape[1]).astype(np.int32)

    def restore(self, run: Run) -> Run:
        """A run on the host, with its policy and mask in the numbering of the whole model."""
        if self._positions is None:
            return run
        active = np.zeros(self._shape, bool)
        active.flat[self._positions.reshape(-1)[np.asarray(run.active).reshape(-1)]] = True
        if (choice := self._chosen.get(int(run.sweep.iteration))) is None:
            choice = self._whole_choice(np.asarray(run.sweep.choice))
        return run._replace(sweep=run.sweep._replace(choice=choice), active=active)
