"""Divide and conquer for a best action that rises with an axis (Gordon and Qiu 2018).

The states that differ only on that axis form a *line*, whose places count from 0. The first place
searches all actions, and the last those from its choice on. Then come levels whose *step* h halves:
each odd multiple j of h searches the actions between those chosen at j - h and at j + h, or at the
last place. The ranges of one level add up to about the number of actions at most.

Suppose that Q has increasing differences in the place and the action, and that the admissible
actions rise. If a > b, and b was chosen at a higher place j', then

    Q(j, a) - Q(j, b)  <=  Q(j', a) - Q(j', b),

and likewise below. So an action outside the range gains no more than a choice at its end lost.
With an error of e in each computed Q, a choice loses at most 2 e for each level.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, take
from jaxmdp.backend.kernels import row_best

Scores = Callable[[Array, Array], Array]
"""From states `[N]` and some actions `[N, K]` of each, to their scores. None is NaN."""
TILE = 4
"""The neighbouring actions of one state that are evaluated together."""
_BATCHES = 32
"""The tiles of one level fill at most about so many batches, unless memory asks for more."""


class Lines(NamedTuple):
    """States as lines of `length` places, which are `stride` apart in the states' numbers."""

    n_lines: int
    length: int
    stride: int

    @property
    def top(self) -> int:
        """The least power of two that is not below the last place."""
        return 1 << max(self.length - 2, 0).bit_length()

    @property
    def levels(self) -> int:
        """The depth of the search."""
        return self.top.bit_length() + 1

    def state(self, line: Array, place: Array) -> Array:
        """The state at a place of a line."""
        return (line // self.stride * self.length + place) * self.stride + line % self.stride

    def place(self, states: Array) -> tuple[Array, Array]:
        """The places of states, and the steps of their levels."""
        place = states // self.stride % self.length
        step = jnp.where(place == self.length - 1, self.top, place & -place)
        return place, jnp.where(place == 0, 2 * self.top, step)

    def neighbours(self, states: Array, place: Array, step: Array) -> tuple[Array, Array]:
        """The states whose choices bound a range. Where there is none, it is the state itself."""
        above = jnp.where(step < self.top, jnp.minimum(step, self.length - 1 - place), 0)
        return states - jnp.minimum(step, place) * self.stride, states + above * self.stride

    def ancestors(self, states: Array) -> Array:
        """`[N, levels]`: each state, and all on whose choices its range depends. Some repeat."""
        place, own = self.place(states[:, None])
        steps = 2 ** np.arange(self.levels, dtype=np.int32)[None]
        others = jnp.where(
            steps > self.top, 0, jnp.minimum(place & -steps | steps, self.length - 1)
        )
        return states[:, None] + jnp.where(steps > own, others - place, 0) * self.stride


class _Cursor(NamedTuple):
    step: Array
    first: Array
    """How many of the level's states are done."""
    skipped: Array
    """How many tiles of the next one are done."""
    best: jax.Array
    choice: jax.Array


def search(
    scores: Scores, lines: Lines, n_actions: int, most: int, dtype: np.dtype
) -> tuple[Array, Array]:
    """Each state's best score within its range, and an action that attains it.

    The ranges are cut into tiles, and one loop takes a batch of at most `most` tiles at a time.
    So shapes are static, and the work follows the ranges however uneven they are.
    """
    n_states = lines.n_lines * lines.length
    size = min(max((n_states + lines.n_lines * n_actions // TILE) // _BATCHES, 16), most, 1 << 15)
    slots = np.arange(size, dtype=np.int32)

    def batch(at: _Cursor) -> _Cursor:
        inner = ((lines.length - 2) // at.step + 1) // 2
        count = jnp.where(at.step < lines.top, inner, 1) * lines.n_lines
        numbers = at.first + jnp.minimum(slots, count - 1 - at.first)
        place = jnp.minimum((numbers // lines.n_lines * 2 + 1) * at.step, lines.length - 1)
        place = jnp.where(at.step > lines.top, 0, place)
        states = lines.state(numbers % lines.n_lines, place)
        below, above = lines.neighbours(states, place, at.step)
        low = jnp.where(below < states, take(at.choice, below), 0)
        low += jnp.where(slots == 0, at.skipped * TILE, 0)
        high = jnp.where(above > states, take(at.choice, above), n_actions - 1)
        tiles = jnp.minimum((high - low) // TILE + 1, size + 1)
        ends = jnp.cumsum(tiles, dtype=np.int32)
        marks = jnp.zeros(size, np.int32).at[ends].set(1, mode="drop")
        owners = jnp.cumsum(marks, dtype=np.int32)

        own, last = take(states, owners), take(high, owners)
        start = take(low, owners) + (slots - take(ends - tiles, owners)) * TILE
        actions = jnp.minimum(start[:, None] + np.arange(TILE, dtype=np.int32)[None], last[:, None])
        top, column = row_best(scores(own, actions))
        # Tiles come in the order of their actions, so a later winner displaces an earlier one.
        best = at.best.at[own].max(top, mode="promise_in_bounds")
        winners = jnp.where(top == take(best, own), start + column, 0)
        choice = at.choice.at[own].max(winners, mode="promise_in_bounds")

        unfinished = ends[owners[-1]] > size
        done = owners[-1] + 1 - unfinished.astype(np.int32)
        skipped = size - (ends - tiles)[owners[-1]] + jnp.where(done == 0, at.skipped, 0)
        over = done >= count - at.first
        return _Cursor(
            jnp.where(over, at.step // 2, at.step),
            jnp.where(over, 0, at.first + done),
            jnp.where(unfinished & ~over, skipped, 0),
            best,
            choice,
        )

    zero, step = jnp.zeros((), np.int32), jnp.asarray(2 * lines.top, np.int32)
    nothing = jnp.full(n_states, -jnp.inf, dtype), jnp.zeros(n_states, np.int32)
    end = lax.while_loop(lambda at: at.step > 0, batch, _Cursor(step, zero, zero, *nothing))
    return end.best, end.choice


def disorder(lines: Lines, choice: np.ndarray) -> tuple[int, int] | None:
    """The first choice of the search that is out of its range: the lower state and the higher."""
    states = np.arange(len(choice), dtype=np.int32)
    place, step = map(np.asarray, lines.place(states))
    lower, higher = map(np.asarray, lines.neighbours(states, place, step))
    wrong = (choice[lower] > choice) | (choice > choice[higher])
    if not wrong.any():
        return None
    state = int(np.argmax(wrong * step))
    falls = choice[lower[state]] > choice[state]
    return (int(lower[state]), state) if falls else (state, int(higher[state]))
