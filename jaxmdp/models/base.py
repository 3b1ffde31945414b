"""The interface between a model and everything that solves it.

Three layouts appear here. *State data* is `[S]`. *Pair data* is `[G, A]`, in an order that is
the model's own business: `to_pair_data` and `from_pair_data` convert to and from it.
A *choice* is `[S]` and holds the model's own column numbers: `to_choice` and `to_policy` convert.

Inside this interface rewards are always maximised, so a minimising model hands out negated costs.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend import kernels
from jaxmdp.backend.arrays import Array, as_array, namespace, stored
from jaxmdp.backend.control import cond
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import display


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

    @property
    def xp(self) -> ModuleType:
        """The array namespace in which a visitor is to work."""
        return namespace(self.rewards, self.expected, self.states, self.pairs)

    def spread(self, values: Array) -> Array:
        """Turn state data into something that broadcasts against pair data."""
        return kernels.spread(values, self.owners)

    def best(self, scores: Array) -> tuple[Array, Array]:
        """The largest score of each state, and the first choice that attains it."""
        return kernels.best(scores, self.owners)

    def total(self, terms: Array) -> Array:
        """The sum over each state's pairs."""
        return kernels.total(terms, self.owners)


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
    partition: Any = None
    """How the states are split over devices, if they are."""
    chooses: bool = True
    """Whether a state may have several actions. If not, a solve evaluates one policy."""
    fits_float32: bool = True
    """Whether no reward overflowed or underflowed if JAX has narrowed the model's leaves."""
    description: Description = NO_DESCRIPTION
    _shown: ClassVar[frozenset[str]] = frozenset(
        {
            "description",
            "dtype",
            "initial_state",
            "labels",
            "n_states",
            "pair_shape",
            "replace",
            "sense",
            "transition_shape",
        }
    )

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
    def table(self) -> Any:
        """The `Table` whose stored rows and pair data are this model's own, or None."""
        return None

    @property
    def stores_transitions(self) -> bool:
        """Whether `pairs` only reads what is stored, and multiplies nothing out."""
        return False

    def at(self, vector: Array) -> "Model":
        """The model whose `follow` is this one's, linearised at `vector`.

        Only a model whose backup is not an expectation has to say.
        """
        return self

    def sampler(self) -> Any:
        """A pytree with the `sample` of this model, prepared for many draws."""
        return self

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

    def maximise(
        self,
        score: Callable[[Block], Array],
        vectors: Sequence[Array],
        states: Any,
        pairs: Any,
        keep: bool,
    ) -> tuple[tuple[Array, Array], Array | None]:
        """Each state's best score and its choice, and the scores if `keep`."""

        def visit(block: Block) -> tuple[Any, Array | None]:
            scores = score(block)
            return block.best(scores), scores if keep else None

        return self.sweep(visit, vectors, states, pairs)

    def at_least(self, scores: Array, threshold: Array) -> Array:
        """Pair data: which scores reach their state's threshold."""

        def visit(block: Block) -> tuple[None, Array]:
            return None, block.pairs >= block.spread(block.states)

        return self.sweep(visit, states=stored(lambda: threshold), pairs=scores)[1]

    def unless_zero(self, backup: Callable[[Array | None], Any], vector: Array) -> Any:
        """`backup(vector)`. Runs start from zero, for which `backup(None)` reads no transition."""
        if self.work.sweep <= kernels.LONG_BACKUP:
            return backup(vector)
        return cond((vector != 0).any(), lambda: backup(vector), lambda: backup(None))

    def valid(self) -> Array:
        """Whether the numbers make sense. A model marks a bad pair with a NaN reward."""

        def visit(block: Block) -> tuple[Array, None]:
            bad = block.total((~(block.rewards < jnp.inf)).astype(jnp.float32))
            usable = block.total((block.rewards > -jnp.inf).astype(jnp.float32))
            return (bad == 0) & (usable > 0), None

        return self.sweep(visit)[0].all()

    def to_pair_data(self, values: Array) -> Array:
        """Convert an array shaped like the pair rewards into pair data."""
        return values

    def from_pair_data(self, data: Array, fill: Any) -> Array:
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

    def __dir__(self) -> list[str]:
        """What a user needs, and whatever a class of their own defines. The rest is for solvers."""
        own = [kind for kind in type(self).__mro__ if not kind.__module__.startswith("jaxmdp.")]
        shown = self._shown.union(*map(vars, own))
        return [name for name in super().__dir__() if name in shown or name.startswith("__")]

    def __repr__(self) -> str:
        return display.model_text(self)

    def _repr_html_(self) -> str:
        return display.model_html(self)
