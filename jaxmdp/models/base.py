"""The interface between a model and everything that solves it.

Three layouts appear here. *State data* is `[S]`. *Pair data* is `[G, A]`, in an order that is
the model's own business: `to_pairs` and `from_pairs` convert from and to the caller's layout.
A *choice* is `[S]` and holds the model's own column numbers: `to_choice` and `to_policy` convert.

Inside this interface rewards are always maximised, so a minimising model hands out negated costs.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, namespace, take
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import display

_NO_CHOICE = np.int32(np.iinfo(np.int32).max)


class Block(NamedTuple):
    """Some states with all their pairs, as `Model.sweep` hands them to a visitor.

    Row i of the pair data belongs to state i of the block. A state with more actions than fit
    in a row continues in further rows at the end, whose states `owners` lists.
    """

    rewards: Array
    """Pair data: minus infinity where a pair is inadmissible."""
    expected: tuple[Array, ...]
    """Pair data: the expectation of each vector. Finite, but arbitrary, where inadmissible."""
    states: Any = None
    pairs: Any = None
    owners: Array | None = None

    def spread(self, values: Array) -> Array:
        """Turn state data into something that broadcasts against pair data."""
        if self.owners is not None:
            values = jnp.concatenate([values, take(values, self.owners)])
        return values[:, None]

    def best(self, scores: Array) -> tuple[Array, Array]:
        """The largest score of each state, and the first choice that attains it."""
        top, choice = row_best(scores)
        if self.owners is None:
            return top, choice
        n = len(top) - len(self.owners)
        value = top[:n].at[self.owners].max(top[n:])
        rows = jnp.arange(n, len(top), dtype=jnp.int32)
        later = (rows - self.owners) * scores.shape[1] + choice[n:]
        later = jnp.where(top[n:] == take(value, self.owners), later, _NO_CHOICE)
        return value, jnp.where(top[:n] == value, choice[:n], _NO_CHOICE).at[self.owners].min(later)

    def total(self, terms: Array) -> Array:
        """The sum over each state's pairs."""
        sums = terms.sum(1, dtype=terms.dtype)
        if self.owners is None:
            return sums
        n = len(sums) - len(self.owners)
        return sums[:n].at[self.owners].add(sums[n:])


def _better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
    return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])


@jax.custom_jvp
def row_best(scores: Array) -> tuple[Array, Array]:
    """Each row's maximum and its first column, in one pass that JAX cannot differentiate."""
    columns = lax.broadcasted_iota(jnp.int32, scores.shape, 1)
    if scores.shape[1] >= 32:
        # The reduction is scalar code, so the quarters of a wide row first meet side by side.
        width = -(-scores.shape[1] // 4)
        firsts = (0, width, 2 * width, scores.shape[1] - width)
        quarters = [(scores[:, at : at + width], columns[:, at : at + width]) for at in firsts]
        scores, columns = _better(_better(*quarters[:2]), _better(*quarters[2:]))
    start = (jnp.array(-jnp.inf, scores.dtype), jnp.asarray(_NO_CHOICE))
    return lax.reduce((scores, columns), start, _better, (1,))


@row_best.defjvp
def _row_best_jvp(primals: Any, tangents: Any) -> Any:
    top, choice = row_best(primals[0])
    slope = jnp.take_along_axis(tangents[0], choice[:, None], 1, mode="clip")[:, 0]
    return (top, choice), (slope, np.zeros(choice.shape, jax.dtypes.float0))


Visitor = Callable[[Block], tuple[Any, Any]]


class Chain(NamedTuple):
    """A model under one policy: rewards `[S]`, and the map from v to P v."""

    rewards: Array
    expect: Callable[[Array], Array]


class Work(NamedTuple):
    """Rough costs, in transitions read, of a full sweep and of a sweep under one policy."""

    sweep: int
    policy: int


class Compaction(NamedTuple):
    """A model with fewer pairs, and the flat position that each had before (-1 for padding)."""

    model: "Model"
    positions: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """What a model's source says about it beyond the numbers."""

    labels: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    initial_state: int | None = None
    state_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None


NO_DESCRIPTION = Description()


class Model(abc.ABC):
    """A finite Markov decision process. Subclasses are immutable pytrees.

    A new representation needs the abstract members. The defaults of the others suit a model
    whose pair data is `[S, A]` in the caller's own action numbers.
    """

    sense: str
    """ "max" or "min"."""
    stochastic: bool = True
    """Whether every row sums to one, so that the process never stops."""
    chooses: bool = True
    """Whether a state may have several actions. If not, a solve evaluates one policy."""
    fits_float32: bool = True
    """Whether no reward overflowed or underflowed if JAX has narrowed the model's leaves."""
    description: Description = NO_DESCRIPTION

    @property
    @abc.abstractmethod
    def pair_shape(self) -> tuple[int, ...]:
        """The shape of the pair rewards in the caller's layout."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The precision of the arithmetic."""

    @property
    @abc.abstractmethod
    def accuracy(self) -> Accuracy:
        """Rounding errors, on which every bound rests."""

    @abc.abstractmethod
    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        """Call `visit` on blocks that cover the states, and join what it returns.

        `vectors` are finite `[S]` arrays whose expectations are wanted. `states` and `pairs` are
        pytrees of state and pair data, and each block gets its part. `visit` returns such a
        pair of pytrees too.
        """

    @abc.abstractmethod
    def follow(self, choice: Array) -> Chain:
        """The chain under one policy. It is differentiable with respect to the model."""

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.pair_shape[0]

    @property
    def sign(self) -> int:
        """The factor between the caller's rewards and the maximised ones."""
        return 1 if self.sense == "max" else -1

    @property
    def labels(self) -> Mapping[str, np.ndarray]:
        """Named sets of states, each a bool `[S]`."""
        return self.description.labels

    @property
    def initial_state(self) -> int | None:
        """The state in which the source says that the process starts."""
        return self.description.initial_state

    @property
    def work(self) -> Work:
        """What sweeps cost. Solvers use it to divide their effort."""
        return Work(int(np.prod(self.pair_shape)) * self.n_states, self.n_states**2)

    @property
    def bandwidth(self) -> int | None:
        """The most states that a transition skips, if that is known to be only a few of many."""
        return None

    @property
    def holds_pairs(self) -> bool:
        """Whether pair data is small enough to be kept between sweeps."""
        return True

    @property
    def transition_shape(self) -> tuple[int, ...] | None:
        """The shape of per-transition data in the caller's layout, if there is one."""
        return None

    def admissible(self) -> Array:
        """Pair data: which pairs may be chosen."""
        return self.sweep(lambda block: (None, block.rewards > -jnp.inf))[1]

    def valid(self) -> Array:
        """Whether the numbers make sense. A model marks a bad pair with a NaN reward."""

        def visit(block: Block) -> tuple[Array, None]:
            bad = block.total((~(block.rewards < jnp.inf)).astype(jnp.float32))
            usable = block.total((block.rewards > -jnp.inf).astype(jnp.float32))
            return (bad == 0) & (usable > 0), None

        return self.sweep(visit)[0].all()

    def to_pairs(self, values: Array) -> Array:
        """Convert an array shaped like the pair rewards into pair data."""
        return values

    def from_pairs(self, data: Array, fill: Any) -> Array:
        """Convert pair data to the caller's layout, with `fill` for pairs that are not stored."""
        return data

    def pick(self, data: Array, choice: Array) -> Array:
        """The entries of pair data that a choice selects."""
        return namespace(data, choice).take_along_axis(data, choice[:, None], 1)[:, 0]

    def to_policy(self, choice: Array) -> Array:
        """The caller's action numbers for a choice."""
        return choice

    def to_choice(self, policy: Array) -> Array:
        """The choice for a policy, with -1 where the state has no such action."""
        known = (policy >= 0) & (policy < self.pair_shape[1])
        return namespace(policy).where(known, as_array(policy, np.int32), np.int32(-1))

    def for_solving(self) -> "Model":
        """The model as a solve should see it: in the current precision, checked if concrete."""
        return self

    def bare(self) -> "Model":
        """A copy with only what sweeps need, so that like models share compiled code."""
        return self

    def pairs(self) -> Pairs | None:
        """The transitions as flat lists, or None if their pattern is not known on the host."""
        return None

    def policy_matrix(self, choice: np.ndarray) -> Any:
        """A policy's transitions as a SciPy or NumPy matrix, or None if they are not stored."""
        return None

    def compact(self, active: np.ndarray) -> Compaction | None:
        """A bare model with only the active pairs, or None if that would save nothing."""
        return None

    def sample(self, key: Array, states: Array, choice: Array) -> tuple[Array, Array, Array]:
        """Draw one step from each of a batch of `states`, with one `choice` for each.

        Returns the next states, the maximised rewards, and whether the process stopped.
        """
        raise ModelError(f"{type(self).__name__} cannot be simulated; give it a sample method")

    def scale_transitions(self, factors: Any) -> "Model":
        """Multiply each probability by its factor and keep the expected rewards.

        Rows may then sum to anything. Invalid traced factors make the model invalid.
        """
        raise ModelError(
            f"{type(self).__name__} takes no factor per transition; give one per state or pair"
        )

    def replace(self, **changes: Any) -> "Model":
        """The same pattern with other numbers."""
        raise ModelError(f"{type(self).__name__} cannot replace {', '.join(changes)}")

    def __repr__(self) -> str:
        return display.model_text(self)

    def _repr_html_(self) -> str:
        return display.model_html(self)
