"""The interface between a model and everything that solves it.

Three layouts appear here. *State data* is `[S]`. *Pair data* is `[G, A]`, in an order that is
the model's own business: `to_pair_data` and `from_pair_data` convert to and from it.
A *choice* is `[S]` and holds the model's own column numbers: `to_choice` and `to_policy` convert.

Inside this interface rewards are always maximised, so a minimising model hands out negated costs.
"""

import abc
import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend import kernels, platforms
from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, stored
from jaxmdp.backend.engine import cond
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import display


class Block(NamedTuple):
    """Some states with all their pairs, as `Model.sweep` hands them to a visitor.

    Row i of the pair data belongs to state i of the block. A state with more actions than fit
    in a row continues in further rows at the end, whose states `owners` lists.

    Attributes:
        rewards: pair data; minus infinity where a pair is inadmissible.
        expected: pair data for each vector, with its expectation. It is finite, but arbitrary,
            where a pair is inadmissible.
        states: the block's part of the state data that `sweep` was given.
        pairs: its part of the pair data that `sweep` was given.
    """

    rewards: Array
    expected: tuple[Array, ...]
    states: Any = None
    pairs: Any = None
    owners: Array | None = None

    def spread(self, values: Array) -> Array:
        """Turn the state data `values` into something that broadcasts against pair data."""
        return kernels.spread(values, self.owners)

    def best(self, scores: Array) -> tuple[Array, Array]:
        """Each state's largest entry of the pair data `scores`, and the first choice with it."""
        return kernels.best(scores, self.owners)

    def total(self, terms: Array) -> Array:
        """Each state's sum of the pair data `terms`."""
        return kernels.total(terms, self.owners)


Visitor = Callable[[Block], tuple[Any, Any]]


class Chain(NamedTuple):
    """A model under one policy.

    Attributes:
        rewards: `[S]`, maximised.
        expect: the map from v `[S]` to P v `[S]`.
    """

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
    state_names: Sequence[Any] | None = None
    action_names: Sequence[Any] | None = None
    """Names are text in a file, and anything hashable in a model from Python."""

    @functools.cached_property
    def state_numbers(self) -> dict[Hashable, int]:
        """The inverse of `state_names`. Of equal names the first counts."""
        names = () if self.state_names is None else self.state_names
        return dict(zip(reversed(names), reversed(range(len(names))), strict=True))

    def place(self, state: int, action: int | None = None) -> str:
        """Name a state or a pair for a message."""

        def name(names: Sequence[Any] | None, number: int) -> str:
            return repr(names[number]) if names is not None and number < len(names) else str(number)

        words = f"state {name(self.state_names, state)}"
        return words if action is None else f"{words}, action {name(self.action_names, action)}"


NO_DESCRIPTION = Description()
_NUMBERED = re.compile(r"^((?:step \d+, )?)state (\d+)\b(?!\.\d)(?:, action (\d+)\b(?!\.\d))?")


@contextlib.contextmanager
def naming(place: Callable[[int, int | None], str]) -> Iterator[None]:
    """Put a model's own names into a `ModelError` that begins with a numbered state or pair."""
    try:
        yield
    except ModelError as error:
        if not getattr(error, "named", False) and (found := _NUMBERED.match(str(error))):
            words = place(int(found[2]), int(found[3]) if found[3] else None)
            error.args = (found[1] + words + str(error)[found.end() :],)
        vars(error)["named"] = True
        raise


def of_base(name: str) -> Any:
    """A member that a model takes unchanged from the model in its field `base`."""
    return property(lambda self: getattr(self.base, name))


class Model(abc.ABC):
    """A finite Markov decision process. Subclasses are immutable pytrees.

    A new representation needs the abstract members. The defaults of the others suit a model
    whose pair data is `[S, A]` in the caller's own action numbers.

    The members for solvers always maximise, and use three layouts. *State data* is `[S]`. *Pair
    data* has two axes, in an order of the model's own. A *choice* is a policy `[S]` in the model's
    own column numbers.

    Attributes:
        sense: "max" for rewards or "min" for costs.
        description: the labels, initial state and names that the model's source gave.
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
            "index",
            "initial_state",
            "labels",
            "n_states",
            "pair_shape",
            "replace",
            "sense",
            "to_pairs",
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
        """Visit blocks that cover the states, and join the results.

        Args:
            visit: from a `Block` to a pytree of state data and a pytree of pair data.
            vectors: finite `[S]` arrays whose expectations are wanted.
            states: a pytree of state data, of which each block gets its part.
            pairs: a pytree of pair data, likewise.

        Returns:
            The state data and the pair data that `visit` returned, for the whole model.
        """

    @abc.abstractmethod
    def follow(self, choice: Array) -> Chain:
        """The `Chain` under a `choice` `[S]`. It is differentiable with respect to the model."""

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

    def index(self, name: Any) -> int:
        """The number of a state.

        Args:
            name: its name. States without names go by their numbers.

        Raises:
            ModelError: if there is no such state.
        """
        if self.description.state_names is None:
            if isinstance(name, int | np.integer) and 0 <= name < self.n_states:
                return int(name)
            raise ModelError(
                f"there is no state {name!r}; the states have no names, and are numbered 0 to "
                f"{self.n_states - 1}"
            )
        numbers = self.description.state_numbers
        # A file holds every name as text.
        for key in (name, str(name)):
            with contextlib.suppress(KeyError, TypeError):
                return numbers[key]
        some = ", ".join(map(repr, self.description.state_names[:5]))
        raise ModelError(f"there is no state {name!r}; the first states are {some}")

    def place(self, state: int, action: int | None = None) -> str:
        """Name a state or a pair for a message."""
        return self.description.place(state, action)

    def to_pairs(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
        """The L admissible pairs, as `from_pairs` takes them.

        Returns:
            `states` `[L]`, `actions` `[L]`, a sparse `[L, S]` matrix with normalised rows, and the
            expected rewards `[L]` in the model's sense.

        Raises:
            ModelError: if the model is traced or robust, or its transitions cannot be listed.
        """
        self.require_linear("to_pairs")
        if has_tracer(self):
            raise ModelError("to_pairs needs a concrete call; use it outside jit, vmap and grad")
        if (pairs := self.all_pairs()) is None or not pairs.valid:
            raise ModelError(
                "the model's transitions cannot be listed; build it from valid, concrete numbers"
            )
        matrix = pairs.matrix()
        matrix.sum_duplicates()
        rewards = self.sign * np.asarray(pairs.rewards) + 0
        return pairs.states.copy(), pairs.actions.copy(), matrix, rewards

    def all_pairs(self) -> Pairs | None:
        """`pairs`, even where listing them is more work than a solve should spend."""
        return self.pairs()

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

    @property
    def is_linear(self) -> bool:
        """Whether the backup is an expectation, as it is taken to be unless `at` is overridden."""
        return type(self).at is Model.at

    def discounted(self, discount: Array, by_pair: Array | None = None) -> "Model":
        """The model whose expectations will be multiplied by a scalar, state data or `by_pair`.

        Only a model that is not linear has to know. Its `sweep` backs up the first vector, and
        gives for each further one the most that it is at a possible successor.
        """
        return self

    def without_rewards(self) -> "Model":
        """A model whose expectations owe nothing to the rewards, as any linear one's do."""
        return self

    def require_linear(self, what: str) -> None:
        """Refuse `what`, which needs fixed probabilities, if the model has none."""
        if not self.is_linear:
            raise ModelError(
                f"{what} is not defined for a robust or risk-sensitive model, whose probabilities "
                "depend on the values; use its nominal model, or the ordinary model that "
                "jm.robust.chosen gives"
            )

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

    def stand_ins(self) -> tuple["Model", ...]:
        """Cheaper models to solve in turn, for an equation that looks at them by `maximise` alone.

        Each starts from the value of the one before, and only the last gives bounds.
        """
        return ()

    @property
    def assumption(self) -> str | None:
        """What the caller has vouched for, if `maximise` skips pairs on their word."""
        return None

    @property
    def shortfall(self) -> int:
        """How far `maximise` may then fall short, in errors of the least accurate best score."""
        return 0

    def refuse_invalid(self, choice: np.ndarray) -> None:
        """Raise a `ModelError` if a stand-in can say why its run ended as invalid."""
        return None

    def at_least(self, scores: Array, threshold: Array) -> Array:
        """Pair data: which scores reach their state's threshold."""

        def visit(block: Block) -> tuple[None, Array]:
            return None, block.pairs >= block.spread(block.states)

        return self.sweep(visit, states=stored(lambda: threshold), pairs=scores)[1]

    def unless_zero(self, backup: Callable[[Array | None], Any], vector: Array) -> Any:
        """`backup(vector)`. Runs start from zero, for which `backup(None)` reads no transition."""
        if self.work.sweep <= kernels.LONG_BACKUP or not platforms.on_cpu():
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
        """The entries `[S]` of the pair data `data` that a `choice` `[S]` selects."""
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
        """Draw one step from each of a batch of states.

        Args:
            key: a JAX random key.
            states: `[N]`, the current states.
            choice: `[N]`, the choice in each.

        Returns:
            The next states, the maximised rewards, and whether the process stopped, each `[N]`.

        Raises:
            ModelError: if the model cannot be simulated.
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
        """The same pattern with other numbers.

        Args:
            **changes: the new numbers, such as a table's `rewards` or a generated model's `params`.

        Raises:
            ModelError: if the model cannot replace them.
        """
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
