"""A generated model whose best action is said to rise with an axis, and its stand-ins."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, pytree, static, stored, take
from jaxmdp.backend.blocks import rows_of
from jaxmdp.backend.kernels import row_best
from jaxmdp.backend.rounding import unit_roundoff
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Block, Model, Work
from jaxmdp.models.generated import faults
from jaxmdp.models.generated.model import Generated
from jaxmdp.models.generated.monotone.search import TILE, Lines, Scores, disorder, search
from jaxmdp.models.generated.stage import select

_CHECKED_PAIRS = 1 << 18
"""About how many pairs the spot check of one backup spends on whole states."""
_NOISE = 16
"""A better action refutes the caller's word if it wins by so many times what rounding explains."""


class Role(enum.Enum):
    """What `maximise` does. Outside `WHOLE` it also finds the faults, which `valid` does not."""

    WHOLE = enum.auto()
    PROPOSES = enum.auto()
    CERTIFIES = enum.auto()
    """It visits every pair."""
    TRUSTED = enum.auto()


@pytree
class Monotone(Generated):
    """Its first step is the decision.

    Attributes:
        axis: the axis of the states with which the best action rises.
        assumed: whether the caller vouches for that.
    """

    axis: str = static("")
    assumed: bool = static(False)
    role: Role = static(Role.WHOLE)

    @property
    def _lines(self) -> Lines:
        sizes, position = self.states._sizes(), self.states.names.index(self.axis)
        length = sizes[position]
        return Lines(self.n_states // length, length, math.prod(sizes[position + 1 :]))

    @property
    def _searches(self) -> bool:
        return self.role in (Role.PROPOSES, Role.TRUSTED)

    def stand_ins(self) -> tuple[Model, ...]:
        roles = (Role.TRUSTED,) if self.assumed else (Role.PROPOSES, Role.CERTIFIES)
        return tuple(dataclasses.replace(self, role=role) for role in roles)

    @property
    def assumption(self) -> str | None:
        return f"the best action rises with {self.axis}" if self.role is Role.TRUSTED else None

    @property
    def shortfall(self) -> int:
        return 2 * self._lines.levels if self.role is Role.TRUSTED else 0

    @property
    def holds_pairs(self) -> bool:
        return not self._searches and super().holds_pairs

    @property
    def work(self) -> Work:
        whole, lines = super().work, self._lines
        if not self._searches:
            return whole
        pairs = self.n_states * TILE + lines.n_lines * lines.levels * self.actions.size
        return whole._replace(sweep=whole.policy * (pairs // self.n_states))

    def valid(self) -> Array:
        return super().valid() if self.role is Role.WHOLE else jnp.array(True)

    def unless_zero(self, backup: Callable[[Array | None], Any], vector: Array) -> Any:
        return super().unless_zero(backup, vector) if self.role is Role.WHOLE else backup(vector)

    def maximise(
        self,
        score: Callable[[Block], Array],
        vectors: Sequence[Array],
        states: Any,
        pairs: Any,
        keep: bool,
    ) -> tuple[tuple[Array, Array], Array | None]:
        if self.role is Role.WHOLE:
            return super().maximise(score, vectors, states, pairs, keep)

        def exposed(block: Block) -> Array:
            """A faulty pair wins with an infinite score, which ends the run."""
            own = score(block)
            return jnp.where((block.rewards < jnp.inf) & (own < jnp.inf), own, jnp.inf)

        if keep or not self._searches:
            return super().maximise(exposed, vectors, states, pairs, keep)
        block_at = self.at_pairs(vectors)

        def scores(points: Array, actions: Array) -> Array:
            own = jax.tree.map(lambda data: select(data, points, actions), pairs)
            data = {"states": rows_of(states, points), "pairs": own}
            # Fused into the argmax, the scores would be computed one at a time.
            return stored(lambda: exposed(block_at(points, actions)._replace(**data)))

        most = self.stages[0].block_rows(TILE)
        found = search(scores, self._lines, self.actions.size, most, self.dtype)
        checks = self.role is Role.TRUSTED and len(vectors) > 0
        return self._spot_checked(scores, *found, vectors[0]) if checks else found, None

    def _spot_checked(
        self, scores: Scores, best: Array, choice: Array, vector: Array
    ) -> tuple[Array, Array]:
        """The search's result, with NaN and the true choice where a sample shows it to be wrong.

        Every state tries the two actions beside its choice. The state that gains most, and a few
        at random, then try all actions. So do their ancestors, which makes a miss a counterexample.
        """
        lines, n_actions = self._lines, self.actions.size

        def over(points: Array, actions_at: Callable[[Array], Array], width: int) -> Any:
            def block(rows: Array | None) -> Any:
                own = rows_of(points, rows)
                return row_best(scores(own, actions_at(own)))

            return self.in_blocks(block, len(points), width)

        def beside(points: Array) -> Array:
            return jnp.clip(
                take(choice, points)[:, None] + np.array([[-1, 1]], np.int32), 0, n_actions - 1
            )

        def every(points: Array) -> Array:
            return lax.broadcasted_iota(np.int32, (len(points), n_actions), 1)

        counts = self.accuracy.expectation + self.accuracy.reward + 4
        size = jnp.where(jnp.isfinite(best), jnp.abs(best), 0).max() + jnp.abs(vector).max()
        noise = counts * unit_roundoff(self.dtype) * size + self.accuracy.reward_error
        enough = best + _NOISE * self.shortfall * noise
        sample: Array = jnp.arange(self.n_states, dtype=np.int32)
        if self.n_states * n_actions > _CHECKED_PAIRS:
            gains = jnp.where(best == -jnp.inf, jnp.inf, over(sample, beside, 2)[0] - enough)
            suspect = lax.argmax(jnp.where(gains > 0, gains, 0), 0, np.int32)
            paths = np.arange(max(1, _CHECKED_PAIRS // (lines.levels * n_actions)), dtype=np.uint32)
            seed = lax.bitcast_convert_type(best.astype(np.float32), np.uint32).sum(dtype=np.uint32)
            ends = ((seed + paths) * np.uint32(2654435761) % self.n_states).astype(np.int32)
            ends = ends.at[0].set(jnp.where(gains[suspect] > 0, suspect, ends[0]))
            sample = lines.ancestors(ends).reshape(-1)
        top, action = over(sample, every, n_actions)
        missed = jnp.where(top > take(enough, sample), sample, self.n_states)
        best = jnp.asarray(best).at[missed].set(jnp.nan, mode="drop")
        return best, jnp.asarray(choice).at[missed].set(action, mode="drop")

    def refuse_invalid(self, choice: np.ndarray) -> None:
        faults.refuse_choice(self, self.stages, self.params, choice)
        if self.role is Role.TRUSTED and (states := disorder(self._lines, choice)):
            low, high = (self.place(state, int(choice[state])) for state in states)
            raise ModelError(
                f"the best action does not rise with {self.axis}: in one backup it is that of "
                f"{low}, and falls to that of {high}. Leave out assume_monotone=True, and full "
                "backups will certify the answer"
            )
        faults.refuse_faults(self, self.stages, self.params)
