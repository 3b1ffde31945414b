"""The traced numbers of a generated model, on the pattern that it had when they were concrete."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, take
from jaxmdp.backend.signs import keep_sign
from jaxmdp.backend.tangents import jumps
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.generated.stage import Stage
from jaxmdp.models.generated.survey import padded_rows


def on_pattern(known: Pairs, stages: Sequence[Stage], params: Any, rewards: Array) -> Pairs:
    """`known` with the steps' probabilities and the pair `rewards`. At most one step is random."""
    n_pairs, widths = len(known.states), np.diff(known.starts)
    points: Array = jnp.asarray(known.states)[:, None]
    stops: Array = jnp.zeros(n_pairs, bool)
    law: Array = jnp.ones((n_pairs, 1), rewards.dtype)
    wins = loses = jnp.zeros(n_pairs, bool)
    for stage in stages:
        own, carried = stage.recipe.source.separate(points.reshape(-1))
        chosen = np.repeat(known.actions, points.shape[1]) if stage.recipe.actions else None
        rows = stage.outcomes(params, own, chosen, signed=True)
        paid = jnp.where(law > 0, rows.rewards.reshape(n_pairs, -1), 0)
        wins, loses = wins | (paid > 0).any(1), loses | (paid < 0).any(1)
        carried = jnp.asarray(carried, np.int32).reshape(-1, 1)
        points = stage.recipe.target.join(rows.successors[:, 0], carried).reshape(n_pairs, -1)
        law = law if rows.kernel is None else rows.kernel[:, 0]
        stops = stops if rows.stops is None else rows.stops[:, 0]

    listed = padded_rows(known.matrix())[0]
    used = np.arange(listed.shape[1]) < widths[:, None]
    listed = np.where(used, listed, np.int32(known.n_states))
    columns = jnp.minimum(jax.vmap(jnp.searchsorted)(listed, points), listed.shape[1] - 1)
    found = jnp.take_along_axis(listed, columns, 1) == points
    pairs = np.arange(n_pairs, dtype=np.int32)[:, None]
    merged = jnp.zeros(listed.shape, law.dtype).at[pairs, columns].add(jnp.where(found, law, 0))
    probabilities = take(merged.reshape(-1), np.flatnonzero(used))

    admissible = np.zeros(rewards.shape, bool)
    admissible[known.states, known.actions] = True
    valid = jnp.where(admissible, jnp.isfinite(rewards), rewards == -jnp.inf).all()
    valid &= (found | (law == 0)).all() & (probabilities > 0).all() & (stops == known.stops).all()
    rewards = keep_sign(rewards[known.states, known.actions], wins, loses)
    # A successor on a grid point gives its neighbour a weight of zero, which can have a slope.
    rewards += jumps(jnp.where(found, 0, law).sum(1))
    return known._replace(probabilities=probabilities, rewards=rewards, valid=valid)
