"""Sharded models: from a whole model, or from each device's own rows."""

import numbers as number_types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, is_traced
from jaxmdp.backend.precision import fits_float32, precision_scope
from jaxmdp.backend.products import LANE, WIDEST_UNROLLED
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.backend.signs import narrowed
from jaxmdp.errors import ModelError
from jaxmdp.models import advice, validation
from jaxmdp.models.base import Model, Work
from jaxmdp.models.continuous.model import ContinuousTime
from jaxmdp.models.generated.model import Generated
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.sharded.generated import ShardedGenerated
from jaxmdp.models.sharded.model import Facts, Partition, Sharded
from jaxmdp.models.sharded.processes import Team
from jaxmdp.models.sharded.table import ShardedTable
from jaxmdp.models.table import inputs, numbers
from jaxmdp.models.table.means import Rewards, expected_rewards
from jaxmdp.models.table.model import Table
from jaxmdp.models.table.rows import SparseRows
from jaxmdp.models.validation import RowRule


def shard(mdp: Model, mesh: Any = None) -> Sharded:
    """The same model with its states split over devices, in equal consecutive ranges.

    Args:
        mdp: a table or a generated model.
        mesh: a `jax.sharding.Mesh` of any shape or a list of devices; by default all devices. If
            it spans processes, each must make the same calls with the same model.

    Returns:
        A sharded model, which `solve` takes like any other.

    Raises:
        ModelError: if the model is in continuous time, robust or risk-sensitive.
        TypeError: if `mdp` or `mesh` is of any other kind.

    Examples:
        >>> mdp = jm.shard(jm.problems.forest(), jax.devices()[:1])
        >>> jm.solve(mdp, jm.Discounted(0.9)).policy.tolist()
        [0, 0, 0]
    """
    if isinstance(mdp, Sharded):
        mdp = mdp._whole("move to another mesh")
    if isinstance(mdp, ContinuousTime):
        mdp.refuse()
    if isinstance(mdp, Model) and not mdp.is_linear:
        raise ModelError(
            "a robust or risk-sensitive model cannot be sharded; solve it as it is, on one device"
        )
    if not isinstance(mdp, Table | Generated):
        raise TypeError(f"mdp is a {type(mdp).__name__}; give a table or a generated model")
    partition = Partition.of(mesh, mdp.n_states)
    with precision_scope(mdp):
        if isinstance(mdp, Table):
            return ShardedTable.of(mdp, partition)
        return ShardedGenerated.of(mdp, partition)


class _Share(NamedTuple):
    """One device's checked rows: `[n, A, K]` twice and `[n, A]`, and their `Accuracy`."""

    successors: Array
    probabilities: Array
    rewards: Array
    errors: tuple[float, ...]


def from_shards(
    rows: Callable[[np.ndarray], tuple[Any, ...]],
    n_states: int,
    mesh: Any = None,
    *,
    sense: str = "max",
    dtype: Any = None,
    normalize: bool = False,
    substochastic: bool = False,
) -> Sharded:
    """A sharded table of which no host ever holds more than one device's rows.

    Args:
        rows: `rows(states)` gets n consecutive states `[n]`, once for each of this process's
            devices. It returns the arguments of `from_successors` for those states alone:
            `(successors, probabilities, rewards)` and optionally `admissible`. Successors
            `[n, A, K]` are numbered as in the whole model.
        n_states: the number of states of the whole model.
        mesh: the devices, as for `shard`.
        sense: "max" for rewards or "min" for costs.
        dtype: float32 or float64, as for `from_dense`.
        normalize: accept any positive row sum, as for `from_dense`.
        substochastic: let rows sum to less than 1, as for `from_dense`.

    Returns:
        A sharded model, which `solve` takes like any other.

    Raises:
        ModelError: if the call is traced, or for a fault that `from_successors` refuses.

    Examples:
        >>> def rows(states):
        ...     successors = (states[:, None, None] + 1) % 8
        ...     return successors, np.ones(successors.shape), np.ones((len(states), 1))
        >>> jm.from_shards(rows, 8).n_states
        8
    """
    if is_traced():
        raise ModelError("from_shards needs a concrete call; build the model outside jit")
    if not callable(rows):
        raise ModelError(f"rows is a {type(rows).__name__}; give a function of an array of states")
    if not isinstance(n_states, number_types.Integral) or n_states < 1:
        raise ModelError(f"n_states is {n_states!r}; give a whole number from 1 upwards")
    partition, sign = Partition.of(mesh, int(n_states)), validation.check_sense(sense)
    team, rule, shares = Team.over(partition), RowRule(normalize, substochastic), []
    with precision_scope():
        with team.together():
            for place, device in enumerate(partition.mesh.devices):
                if device.process_index == jax.process_index():
                    # A device with padding only is given the last state, to learn the shapes.
                    states = partition.states(place)
                    states = states if len(states) else np.array([n_states - 1])
                    share = _checked(rows(states.copy()), states, n_states, sign, rule, dtype)
                    shares.append(_Share(*jax.device_put(share[:3], device), share.errors))
                    del share
        own = [(*s.successors.shape[1:], s.rewards.itemsize, -s.rewards.itemsize) for s in shares]
        n_actions, width, most, least = map(int, team.most(*np.max(own, 0)))
        if most != -least:
            raise ModelError("some shards are float32 and some float64; pass dtype=")
        errors = team.most(*np.max([share.errors for share in shares], 0))
        (extreme,) = team.most(max(not fits_float32(np.asarray(s.rewards)) for s in shares))
        padded = width if width <= WIDEST_UNROLLED else -(-width // LANE) * LANE
        shape = (partition.count, n_actions, padded)
        parts = [_in_shape(shares.pop(0), shape) for _ in range(len(shares))]
        successors, probabilities, rewards = map(partition.join, zip(*parts, strict=True))
        table = Table(SparseRows(successors, probabilities), rewards, None, None, None)  # type: ignore[arg-type]
        accuracy = partition.replicate(Accuracy(*np.array(errors, rewards.dtype)))
    work = Work(n_states * n_actions * (width + 1), n_states * (width + 1))
    facts = Facts(
        partition, (n_states, n_actions), None, work, sense, not substochastic, not extreme
    )
    return ShardedTable(table, accuracy, facts)


def _in_shape(share: _Share, shape: tuple[int, int, int]) -> tuple[Array, Array, Array]:
    """Pad a share with inadmissible pairs and zero probabilities, on its device."""

    def pad(array: Array, fill: float) -> Array:
        widths = [(0, size - own) for size, own in zip(shape, array.shape, strict=False)]
        return jnp.pad(array, widths, constant_values=fill) if np.any(widths) else array

    successors, probabilities = (pad(part, 0).reshape(-1, shape[2]) for part in share[:2])
    return successors, probabilities, pad(share.rewards, -np.inf)


def _arrays(given: Any, states: np.ndarray) -> tuple[Array, Array, Array, Array]:
    """What `rows` returned, as arrays of the right shapes."""
    place = f"states {states[0]} to {states[-1]}"
    if not isinstance(given, tuple | list) or len(given) not in (3, 4):
        raise ModelError(f"{place}: rows must return (successors, probabilities, rewards)")
    successors = validation.integers(given[0], "successors")
    probabilities = validation.numbers(given[1], "probabilities")
    shape = successors.shape
    if len(shape) != 3 or shape != probabilities.shape or shape[0] != len(states) or 0 in shape:
        raise ModelError(
            f"{place}: successors has shape {shape} and probabilities {probabilities.shape}; "
            f"expected [{len(states)}, A, K] for both"
        )
    admissible = np.ones(shape[:2], bool)
    if len(given) == 4 and given[3] is not None:
        try:
            admissible = np.asarray(inputs.admissible_mask(given[3], shape[:2]))
        except ModelError as error:
            raise ModelError(f"{place}, counted from 0: {error}") from None
    rewards = validation.numbers(given[2], "rewards")
    if rewards.shape == shape[:1]:
        rewards = np.broadcast_to(rewards[:, None], shape[:2])
    return successors, probabilities, rewards, admissible


def _checked(
    given: Any, states: np.ndarray, n_states: int, sign: int, rule: RowRule, dtype: Any
) -> _Share:
    """Check and normalise some states' rows, as a whole table's are."""
    successors, probabilities, rewards, admissible = _arrays(given, states)
    shape = n, n_actions, width = successors.shape
    if n * n_actions >= 2**31:
        raise ModelError(f"a device would hold {n * n_actions:,} pairs; use more devices")
    dtype = validation.choose_dtype(dtype, probabilities, rewards)
    successors = np.asarray(validation.in_range(successors, n_states))
    pairs = (np.repeat(states, n_actions), np.tile(np.arange(n_actions), n))
    starts = np.arange(n * n_actions + 1) * width
    pattern = Pattern(n_states, *pairs, starts, successors.reshape(-1), shape[:2], shape)
    paid = numbers.given_rewards(pattern, rewards, sign)
    barred = paid.barred(pattern) | ~admissible.reshape(-1)
    rows = numbers.normalise(
        pattern, probabilities.ravel(), pattern.successors, rule, dtype, barred
    )
    means = Rewards(paid.values)
    if paid.per_entry:
        means = expected_rewards(rows, paid.values, dtype)
    values = np.where(barred, -np.inf, means.values)
    validation.refuse(
        ~(values < np.inf),
        lambda pair: (
            f"{pattern.place(pair)}: the reward is {sign * values[pair]}; it must be finite"
        ),
    )
    validation.refuse(
        (values.reshape(n, -1) == -np.inf).all(1),
        lambda row: advice.no_action(states[row]),
    )
    validation.check_range(pattern, values, dtype)
    expectation = numbers.most_terms(rows.pattern, rows.probabilities) + rows.roundings
    return _Share(
        np.maximum(successors, 0),
        narrowed(rows.probabilities, dtype).reshape(shape),
        values.astype(dtype).reshape(shape[:2]),
        tuple(map(float, (expectation, *means[1:]))),
    )
