"""A process in continuous time, kept as its embedded jump chain (Puterman 1994, chapter 11).

A pair whose rates add up to q waits 1 / q on average, and then jumps with probabilities rate / q.
Nothing is uniformised, so a slow rate is never lost beside a fast one.

Each pair also gets a fictitious jump to its own state, at a rate c that is a power of two far
below q. A jump that changes nothing leaves the process as it was. This one pays r / c, which is
exact and so earns the reward rate r. The table's own mean over transitions then adds up all that
a pair earns, with its allowance for cancellation. A pair with no rates has only this jump.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol

import jax
import numpy as np

from jaxmdp.backend import signs
from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, namespace, pytree, static
from jaxmdp.backend.host.ragged import starts_of
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import Accuracy, divide
from jaxmdp.backend.tangents import frozen
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Description, Model, Visitor, Work, naming
from jaxmdp.models.generated.grid import Grid, grid_place
from jaxmdp.models.pattern import Pattern
from jaxmdp.models.table.assembly import on_device
from jaxmdp.models.table.build import tabulate
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule

_FICTITIOUS = 40
"""The fictitious rate is about q over two to this power."""


class Rates(NamedTuple):
    """The numbers of a pattern that lists all `[S, A]` pairs, in the caller's sign."""

    rates: Array
    jump_rewards: Array
    """Both have one number for each entry."""
    reward_rates: Array
    admissible: Array
    """Both have one for each pair."""


class Source(Protocol):
    """How a model's numbers were given. It is compared by identity."""

    def changed(self, given: Any, changes: dict[str, Any]) -> Any:
        """The caller's numbers after a `replace`."""

    def listed(self, given: Any, dtype: np.dtype) -> tuple["Source", Pattern, Rates]:
        """The caller's numbers as flat lists, and the source that knows their pattern."""

    @property
    def grids(self) -> tuple[Grid, Grid] | None:
        """The states and the actions, if they are grids."""


@pytree
class ContinuousTime(Model):
    """A jump chain with its clock. It has no steps, so a criterion must first be put into jumps.

    Attributes:
        jumps: the jump chain. Its rewards are all that is earned up to and at the next jump.
        totals: `[S, A]`, the rate at which each pair jumps. It is rounded no more often than an
            expectation of `jumps` is.
        given: the caller's numbers, which `source` reads.
    """

    jumps: Table
    totals: Array
    given: Any
    source: Source = static()
    barred: float = static(-np.inf)
    """The reward, in the caller's sign, that marks a pair inadmissible."""
    _shown = Model._shown - {"to_pairs", "transition_shape"} | {"actions", "params", "states"}

    @property
    def sense(self) -> str:  # type: ignore[override]
        return self.jumps.sense

    @property
    def description(self) -> Description:  # type: ignore[override]
        return self.jumps.description

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.jumps.pair_shape

    @property
    def dtype(self) -> np.dtype:
        return self.jumps.dtype

    @property
    def accuracy(self) -> Accuracy:
        return self.jumps.accuracy

    @property
    def work(self) -> Work:
        return self.jumps.work

    def index(self, name: Any = None, **axes: Any) -> int:
        """The number of a state, by its name or its point on the grid."""
        grids = self.source.grids
        return super().index(name) if grids is None else grids[0].number(name, axes)

    @property
    def states(self) -> Grid | None:
        """The grid of states of a model from functions."""
        return None if self.source.grids is None else self.source.grids[0]

    @property
    def actions(self) -> Grid | None:
        """The grid of actions of a model from functions."""
        return None if self.source.grids is None else self.source.grids[1]

    @property
    def params(self) -> Any:
        """The parameters of a model from functions."""
        return None if self.source.grids is None else self.given

    def place(self, state: int, action: int | None = None) -> str:
        return _namer(self.source, self.description)(state, action)

    def refuse(self) -> NoReturn:
        """Stop whatever would count jumps as if they were steps of equal length."""
        raise ModelError(
            "a model from from_rates runs in continuous time, and this needs one with steps. It "
            "can be solved, evaluated and swept, and occupancy gives its shares of time; to keep "
            "it, save the rates that it was built from"
        )

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> NoReturn:
        self.refuse()

    def follow(self, choice: Array) -> NoReturn:
        self.refuse()

    def for_solving(self) -> NoReturn:
        self.refuse()

    def pairs(self) -> NoReturn:
        self.refuse()

    def scale_transitions(self, factors: Any) -> NoReturn:
        self.refuse()

    def replace(self, *, sense: str | None = None, **changes: Any) -> "ContinuousTime":
        """The same process with other numbers. It works under `jit`, `vmap` and `grad`.

        A model from arrays takes `rates`, `reward_rates` and `jump_rewards`, and one from
        functions takes `params`.
        """
        given = self.source.changed(self.given, changes)
        sense = self.sense if sense is None else sense
        return assemble(self.source, given, sense, self.dtype, self.description, self)


def assemble(
    source: Source,
    given: Any,
    sense: str,
    dtype: np.dtype,
    description: Description,
    old: ContinuousTime | None = None,
) -> ContinuousTime:
    """Build the jump chain. Traced numbers go onto the pattern of the `old` model."""
    sign = validation.check_sense(sense)
    barred = -sign * np.inf if old is None else old.barred
    with precision_scope(given), naming(_namer(source, description)):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        source, pattern, numbers = source.listed(given, dtype)
        admissible = numbers.admissible & (numbers.reward_rates != barred)
        numbers = numbers._replace(admissible=admissible)
        if not has_tracer(numbers):
            _check(pattern, numbers, barred, dtype)
        pattern, weights, rewards, totals = _with_fictitious_jumps(pattern, numbers, dtype)
        xp, allowed = namespace(rewards, admissible), validation.pair_repeat(pattern, admissible)
        # The mark of an inadmissible pair stays the same when the sense is replaced.
        allowed = allowed & (rewards != barred)
        rewards = xp.where(allowed, xp.where(xp.isinf(rewards), np.nan, rewards), -sign * np.inf)
        if old is None or not has_tracer(weights, rewards):
            jumps = tabulate(pattern, None, weights, rewards, None, sense, dtype, RowRule(True))
        else:
            rewards = xp.where(_admitted_anew(old, pattern, admissible), np.nan, rewards)
            jumps = old.jumps.replace(probabilities=weights, rewards=rewards, sense=sense)
        totals, given = on_device((as_array(totals, dtype).reshape(pattern.pair_shape), given))
    jumps = dataclasses.replace(jumps, description=description)
    return ContinuousTime(jumps, totals, given, source, barred)


def _namer(source: Source, description: Description) -> Callable[[int, int | None], str]:
    return description.place if source.grids is None else partial(grid_place, *source.grids)


def _admitted_anew(old: ContinuousTime, pattern: Pattern, admissible: Array) -> Array:
    """Whether a pair is admissible for which the old jump chain has no row."""
    missing = np.ones(len(pattern.states), bool)
    missing[old.jumps.layout.pattern.sources] = False
    return as_array((admissible & missing).any())


def _limits(dtype: Any) -> tuple[float, float]:
    """The total rates whose reciprocals, and products with a discount, are clear of underflow."""
    return float(np.finfo(dtype).tiny) ** 0.5, float(np.finfo(dtype).max) ** 0.5


def _check(pattern: Pattern, numbers: Rates, barred: float, dtype: Any) -> None:
    rates, paid, flows, admissible = map(np.asarray, numbers)
    counts = np.repeat(admissible, pattern.widths)

    def refuse_entry(wrong: np.ndarray, name: str, values: np.ndarray, remedy: str) -> None:
        validation.refuse(
            counts & wrong,
            lambda i: f"{pattern.place(pattern.pair_of(i))}: {name} is {values[i]}; {remedy}",
        )

    remedy = "rates must be finite, and only a generator's diagonal may be negative"
    refuse_entry(~((rates >= 0) & (rates < np.inf)), "a rate", rates, remedy)
    remedy = f"give a finite number, or {barred} to mark the pair inadmissible"
    refuse_entry(
        (rates > 0) & ~np.isfinite(paid) & (paid != barred), "a jump's reward", paid, remedy
    )
    validation.refuse(
        admissible & ~np.isfinite(flows),
        lambda pair: f"{pattern.place(pair)}: the reward rate is {flows[pair]}; {remedy}",
    )
    totals = validation.pair_sums(pattern, np.where(counts, rates, 0))
    least, most = _limits(dtype)
    validation.refuse(
        (totals > 0) & ((totals < least) | (totals > most)),
        lambda pair: (
            f"{pattern.place(pair)}: the rates add up to {totals[pair]:.3g}, which is too extreme "
            f"for {np.dtype(dtype)}; measure time in another unit"
        ),
    )


def _with_fictitious_jumps(
    pattern: Pattern, numbers: Rates, dtype: Any
) -> tuple[Pattern, Array, Array, Array]:
    """The pattern with a loop at the end of each row, its rates and rewards, and their totals."""
    working = dtype if has_tracer(numbers) else np.float64
    counts = validation.pair_repeat(pattern, numbers.admissible)
    rates = namespace(numbers.rates, counts).where(counts, numbers.rates, 0)
    rates = signs.narrowed(rates, dtype if has_tracer(rates) else np.float64)
    xp, sums = namespace(rates), validation.pair_sums(pattern, rates)
    # A pair that never jumps waits as long as the slowest other one, which costs no accuracy.
    slowest = frozen(xp.where(sums > 0, sums, np.inf).min())
    pace = xp.where(sums > 0, frozen(sums), xp.where(slowest < np.inf, slowest, 1))
    # Dividing by the significand leaves a power of two, which an accelerator's ldexp may miss.
    own = divide(xp.where(sums > 0, pace * 2.0**-_FICTITIOUS, pace), xp.frexp(pace)[0])
    least, most = _limits(dtype)
    sound = (sums + own >= least) & (sums + own <= 2 * most)

    paid, flows = (signs.lifted(signs.narrowed(x, working)) for x in numbers[1:3])
    with np.errstate(over="ignore", invalid="ignore"):
        lumps = signs.keep_sign(divide(flows, as_array(own, working)), flows > 0, flows < 0)
    lumps = namespace(lumps, sound).where(
        sound & (lumps > -np.inf) & (lumps < np.inf), lumps, np.nan
    )

    n_pairs, n_entries = len(pattern.states), int(pattern.starts[-1])
    order = np.insert(np.arange(n_entries), pattern.starts[1:], n_entries + np.arange(n_pairs))

    def joined(entries: Array, loops: Array) -> Array:
        return gather(namespace(entries, loops).concatenate([entries, loops]), order)

    assert pattern.successors is not None
    pattern = dataclasses.replace(
        pattern,
        starts=starts_of(pattern.widths + 1),
        successors=np.asarray(joined(pattern.successors, pattern.states)),
        entry_shape=(len(order),),
    )
    return pattern, joined(rates, own), joined(paid, lumps), sums + own
