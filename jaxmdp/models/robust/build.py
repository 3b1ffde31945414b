"""A robust model as the caller states it: a table, and the numbers that bound nature's choice."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import (
    Array,
    as_array,
    gather,
    has_tracer,
    namespace,
    present,
    pytree,
    static,
)
from jaxmdp.backend.engine import host_engine
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.backend.signs import keep_sign, lifted, narrowed
from jaxmdp.backend.tangents import frozen, only_if, with_tangent
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model, naming
from jaxmdp.models.robust import checks
from jaxmdp.models.robust.model import Contested
from jaxmdp.models.robust.nature import Filling, Nature
from jaxmdp.models.robust.rows import Bundle, Cells, plan_cells
from jaxmdp.models.robust.tilting import Divergence, Entropic
from jaxmdp.models.table.assembly import on_device
from jaxmdp.models.table.model import Table

_T = TypeVar("_T")

KINDS = {
    "intervals": (Filling.intervals, ("lower", "upper")),
    "l1": (Filling.l1, ("radius",)),
    "kl": (Divergence.of, ("radius",)),
    "cvar": (Filling.cvar, ("level",)),
    "entropic": (Entropic.of, ("aversion",)),
}
"""What makes each kind of nature, and the names of its numbers."""
_DISCOUNTING = 8
"""The roundings of forming r + b v, and of taking F(r) and b out again."""


@pytree
class Robust(Contested):
    """A table whose probabilities nature chooses, or whose outcomes are weighed by their risk.

    Attributes:
        nominal: the table that it was made from.
        kind: the name of the function in `jaxmdp.robust` that made it.
        nature: "worst" or "best".
        numbers: that function's numbers, one for each entry or pair of the table's pattern.
        cell_of: the flat position of each such entry, counted through the bundles; -1 for none.
    """

    numbers: tuple[Array, ...] = ()
    cell_of: Array = None  # type: ignore[assignment]
    kind: str = static("")
    nature: str = static("worst")
    _shown = Model._shown - {"to_pairs"} | {"nominal", "kind", "nature"}

    def replace(self, **changes: Any) -> "Robust":
        """The same pattern with other numbers. It works under `jit`, `vmap` and `grad`.

        It takes `nature`, the numbers of the function that made the model, such as `radius`, and
        whatever the table's `replace` takes.
        """
        nature, names = changes.pop("nature", self.nature), KINDS[self.kind][1]
        given = {name: changes.pop(name) for name in names if name in changes}
        if unknown := set(changes) - {"rewards", "probabilities", "sense"}:
            raise ModelError(
                f"this model has no {', '.join(sorted(unknown))}; it can replace "
                f"{', '.join(names)}, nature, rewards, probabilities and sense"
            )
        table = self.nominal.replace(**changes) if changes else self.nominal
        return robust(table, self.kind, nature, given, self.numbers)

    def possible(self) -> Array:
        """Which entries of the table's pattern nature may give a positive probability."""
        return _possible(self.nominal, self.kind, self.numbers)

    def rows_at(self, vector: Array) -> Table:
        """The table with nature's answer to a finite vector, in the maximised sign."""
        with on_host_if_concrete(self.bare().at(vector)) as anchored:
            found = [rows.reshape(-1) for rows, _ in anchored.responses(anchored.bundles)]
        xp, entries = namespace(found, self.cell_of), np.arange(len(self.cell_of), dtype=np.int32)
        source = checks.in_callers_layout(self.nominal.layout.pattern, entries, -1)
        cells = xp.where(source >= 0, gather(self.cell_of, np.maximum(source, 0)), -1)
        chances = xp.maximum(gather(xp.concatenate(found), xp.maximum(cells, 0)), 0)
        return self.nominal.replace(probabilities=xp.where(cells >= 0, chances, 0))


@contextlib.contextmanager
def on_host_if_concrete(tree: _T) -> Iterator[_T]:
    """A scope in which to work on the tree. Concrete numbers need no compiling there."""
    if has_tracer(tree):
        yield jax.tree.map(jnp.asarray, tree)
    else:
        with host_engine():
            yield jax.tree.map(np.asarray, tree)


def _possible(table: Table, kind: str, numbers: tuple[Array, ...]) -> Array:
    return lifted(as_array(numbers[1] if kind == "intervals" else _probabilities(table))) > 0


def _probabilities(table: Table) -> Array:
    """The entries of the table. Nature may raise one that JAX has narrowed to zero, so it stays."""
    pattern, entries = table.layout.pattern, as_array(table.listed().probabilities)
    if table.dtype == np.float64 or pattern.assumed:
        return entries
    return keep_sign(entries, np.asarray(pattern.support is None or pattern.support))


def _with_slopes(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Ends that all coincide have no derivatives: no linear map gives those of all widenings."""
    if not has_tracer(lower, upper):
        return lower, upper
    some_width = frozen(lower < upper).any()
    lower, upper = (
        with_tangent(ends, only_if(some_width, ends)) if has_tracer(ends) else ends
        for ends in (lower, upper)
    )
    return lower, upper


def _spoilt(tree: _T, valid: Array) -> _T:
    """The numbers of an invalid model are masked, but their derivatives must be NaN and not 0."""

    def spoil(leaf: Array) -> Array:
        if not has_tracer(leaf):
            return leaf
        return with_tangent(leaf, leaf * jnp.where(valid, 1, np.nan).astype(leaf.dtype))

    return jax.tree.map(spoil, tree)


def _cell_of(plans: list[Cells], n_entries: int) -> np.ndarray:
    cells, first = np.full(n_entries, -1, np.int32), 0
    for plan in plans:
        cells[plan.entries[plan.used]] = first + np.flatnonzero(plan.used)
        first += plan.used.size
    return cells


def robust(
    mdp: Model, kind: str, nature: str, given: dict[str, Any], old: tuple[Array, ...] = ()
) -> Robust:
    """Check the numbers that are `given` by name, take the rest from `old`, and build the model."""
    table, names = checks.checked_table(mdp, kind, nature), KINDS[kind][1]
    with precision_scope(table, given, old), naming(table.place):
        table = table.for_solving()
        numbers = tuple(
            checks.in_pattern_order(table, name, given[name]) if name in given else as_array(old[i])
            for i, name in enumerate(names)
        )
        possible = _possible(table, kind, numbers)
        sound = checks.sound_pairs(table, kind, dict(zip(names, numbers, strict=True)), possible)
        return _assembled(table, kind, nature, numbers, possible, sound)


def _assembled(
    table: Table, kind: str, nature: str, numbers: tuple[Array, ...], possible: Array, sound: Array
) -> Robust:
    pattern, probabilities, _, rewards = table.listed()
    kept = None if has_tracer(possible) else np.asarray(possible)
    plans, dtype = plan_cells(pattern.starts, kept), table.dtype
    usable = sound & (rewards > -np.inf)
    sources = _with_slopes(*numbers) if kind == "intervals" else (_probabilities(table), *numbers)
    valid = as_array((usable | (rewards == -np.inf)).all())
    sources, rewards, paid = _spoilt((sources, rewards, table.entry_rewards), valid)
    slots = table.layout.from_slots(np.arange(table.slot_rewards.size, dtype=np.int32))
    successors, bundles = present(pattern.entry_successors()), []
    for plan in plans:
        fine = gather(usable, plan.pairs)
        bundle = Bundle(
            successors[plan.entries],
            np.asarray(slots)[plan.pairs],
            _nature(table, kind, plan, sources, fine),
            side=1 if nature == "worst" else -1,
        )
        bundles.append(bundle if paid is None else _paying(paid, table.dtype, bundle, plan, fine))

    rows = np.empty(len(pattern.states), np.int32)
    rows[np.concatenate([plan.pairs for plan in plans])] = np.arange(len(rows), dtype=np.int32)
    xp, largest = namespace(bundles, usable), np.zeros((), dtype)
    own = xp.where(usable | (rewards == -np.inf), rewards, np.nan).astype(dtype)
    whole = own
    if table.entry_rewards is not None:
        own = xp.where(usable, 0, own).astype(dtype)
        whole = own + gather(xp.concatenate([bundle.immediate for bundle in bundles]), rows)
        largest = xp.stack([xp.abs(bundle.rewards).max() for bundle in bundles]).max()
    counts = [bundle.nature.roundings() for bundle in bundles]
    count = namespace(counts).stack(counts).max() + _DISCOUNTING
    errors = Accuracy(as_array(count, dtype), *map(as_array, table.accuracy[1:]))
    whole, own = (table.layout.to_slots(part, -np.inf) for part in (whole, own))
    fields: dict[str, Any] = {"bundles": tuple(bundles), "slot_rewards": whole, "pair_rewards": own}
    fields |= {"row_of": table.layout.to_slots(rows, len(rows)), "owners": table.owners}
    fields |= {"errors": errors, "largest": frozen(largest)}
    fields |= {"cell_of": _cell_of(plans, len(probabilities))}
    return Robust(table, **on_device(fields), numbers=numbers, kind=kind, nature=nature)


def _nature(
    table: Table, kind: str, plan: Cells, sources: tuple[Array, ...], fine: Array
) -> Nature:
    """A pair that is not `fine` gets a harmless row, which surely takes its first cell."""
    traced = has_tracer(sources, fine, table.accuracy.expectation)
    xp, dtype = namespace(sources, fine), table.dtype
    sources = tuple(narrowed(part, dtype if traced else np.float64) for part in sources)
    kept, first = plan.used & fine[None], np.arange(len(plan.used))[:, None] == 0

    def cells(entries: Array) -> Array:
        found = gather(lifted(entries), plan.entries)
        if xp is np and kept.all():
            return found
        return xp.where(kept, found, (first & ~fine[None]).astype(found.dtype))

    second = sources[1]
    second = cells(second) if kind == "intervals" else xp.where(fine, gather(second, plan.pairs), 1)
    count = as_array(table.accuracy.expectation)
    inherited = namespace(count).full(len(plan.pairs), count, dtype)
    made = KINDS[kind][0](cells(sources[0]), second, inherited)
    return jax.tree.map(lambda x: x if x.dtype == bool else narrowed(x, dtype), made)


def _paying(paid: Array, dtype: Any, bundle: Bundle, plan: Cells, fine: Array) -> Bundle:
    """The bundle with its rewards by successor."""
    rewards = gather(narrowed(as_array(paid), dtype), plan.entries)
    xp = namespace(rewards, bundle)
    counts = fine[None] & (bundle.nature.possible | xp.isfinite(rewards))
    rewards = xp.where(counts, rewards, 0).astype(dtype)
    with on_host_if_concrete((bundle, rewards)) as (same, outcomes):
        return dataclasses.replace(bundle, rewards=rewards, immediate=same.worth(outcomes))
