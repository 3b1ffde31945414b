"""What a concrete solve shows and records as it goes."""

import math
from typing import Any

import numpy as np

from jaxmdp.backend.host.bars import QUIET_SECONDS, new_bar
from jaxmdp.criteria.solution import History
from jaxmdp.driver.loop import Run


class Progress:
    """A bar on standard error that fills as the bounds' width falls, on a logarithmic scale.

    With `show=None` it appears only on a terminal or in a notebook, once a run has taken a while.
    """

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._bar: Any = None
        self._first, self._width = 0.0, math.inf

    def _visible(self, elapsed: float) -> Any:
        if self._show is False or (self._show is None and elapsed < QUIET_SECONDS):
            return None
        if self._bar is None:
            layout = "solving {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            disable = None if self._show is None else False
            self._bar = new_bar(total=1.0, bar_format=layout, disable=disable, miniters=0)
        return None if self._bar.disable else self._bar

    def share(self, shrink: float) -> float:
        """The share of the digits that is won, if the width must still shrink by this factor."""
        if not shrink > 0:
            return 0.0
        digits = max(-math.log(shrink), 0.0)
        self._first = max(self._first, digits)
        return 1 - digits / self._first if digits else 0.0

    def show(self, done: float, text: str, elapsed: float) -> None:
        """Fill this share of the bar, and put the text beside it."""
        if (bar := self._visible(elapsed)) is not None:
            bar.set_postfix_str(text, False)
            bar.update(done - bar.n)

    def update(self, run: Run, elapsed: float) -> None:
        """Show the state of a solve."""
        if self._visible(elapsed) is not None:
            self._width = np.max(np.asarray(run.upper) - np.asarray(run.lower))
            text = f"sweep {int(run.sweep.iteration)}, width {self._width:.2g}"
            self.show(self.share(float(run.sweep.shrink)), text, elapsed)

    def within(self, sweep: int, done: float, elapsed: float) -> None:
        """Show how far a pass over the states has come. Until bounds exist it fills the bar."""
        if (bar := self._visible(elapsed)) is not None:
            text = f"sweep {sweep} ({done:.0%} of a pass), width {self._width:.2g}"
            self.show(bar.n if self._width < math.inf else done, text, elapsed)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()


class Recorder:
    """Collects a `History`, one iteration at a time. `n_pairs` stands in for a missing mask."""

    def __init__(self, n_pairs: int) -> None:
        self._n_pairs = n_pairs
        self._rows: list[tuple[float, float, float, int]] = []

    def add(self, run: Run) -> None:
        """Note the state after one more sweep."""
        lower, upper = np.asarray(run.lower), np.asarray(run.upper)
        active = self._n_pairs if run.active is None else int(np.count_nonzero(run.active))
        self._rows.append((lower[0], upper[0], np.max(upper - lower), active))

    def history(self) -> History:
        """Everything noted so far."""
        return History.of(self._rows)
