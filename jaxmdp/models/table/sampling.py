"""Drawing transitions from a table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, index_type, pytree, static, take


@pytree
class Sampler:
    """A table's rows as running sums, in which a draw is found by bisection.

    Attributes:
        pair_of_slot: pair data: the pair in each slot.
        rewards: maximised, one per entry if `per_entry`, and otherwise one per pair.
        successors: one per entry, or None if every row lists all states.
    """

    pair_of_slot: Array
    starts: Array
    running: Array
    successors: Array | None
    rewards: Array
    per_entry: bool = static()
    stochastic: bool = static()
    halvings: int = static()

    @classmethod
    def of(cls, table: Any) -> "Sampler":
        """Prepare a table, in time linear in its transitions."""
        pattern, probabilities, traced, rewards = table.listed()
        per_entry = table.entry_rewards is not None
        return cls(
            np.maximum(table.layout.slots.pairs(), 0).reshape(table.layout.slots.shape),
            pattern.starts.astype(index_type(pattern.starts[-1])),
            as_array(_running_sums(probabilities, pattern.starts), table.dtype),
            pattern.successors if traced is None else traced,
            as_array(table.entry_rewards if per_entry else rewards, table.dtype),
            per_entry,
            table.stochastic,
            int(pattern.widths.max()).bit_length(),
        )

    def sample(self, key: Array, states: Array, choice: Array) -> tuple[Array, Array, Array]:
        """As `Model.sample`."""
        slots = states * self.pair_of_slot.shape[1] + choice
        pairs = take(self.pair_of_slot.reshape(-1), slots)
        first, end = take(self.starts, pairs), take(self.starts, pairs + 1)
        draw = 1 - jax.random.uniform(key, states.shape, self.running.dtype)
        if self.stochastic:
            draw *= take(self.running, end - 1)

        def halve(_: int, span: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = span
            middle = low + (high - low) // 2
            beyond = (low < high) & (take(self.running, middle) < draw)
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        entry, _ = jax.lax.fori_loop(0, self.halvings, halve, (first, end))
        stopped = entry >= end
        entry = jnp.where(stopped, 0, entry)
        following = entry - first if self.successors is None else take(self.successors, entry)
        following = following.astype(states.dtype)
        rewards: Array
        if self.per_entry:
            rewards = jnp.where(stopped, 0, take(self.rewards, entry))
        else:
            rewards = take(self.rewards, pairs)
        return jnp.where(stopped, states, following), rewards, stopped


def _running_sums(entries: Array, starts: np.ndarray) -> Array:
    """The cumulative sum within each row, and one spare entry for a search past the last."""
    if not has_tracer(entries):
        sums = np.concatenate([[0], np.cumsum(entries, dtype=np.longdouble)])
        return np.append(sums[1:] - np.repeat(sums[starts[:-1]], np.diff(starts)), 0)

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(b[1], b[0], a[0] + b[0]), a[1] | b[1]

    opens = np.zeros(len(entries) + 1, bool)
    opens[starts] = True
    return jax.lax.associative_scan(join, (jnp.pad(entries, (0, 1)), jnp.asarray(opens)))[0]
