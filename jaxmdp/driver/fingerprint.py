"""Recognising a problem by what it computes, however it is stored.

A fingerprint holds exact *facts* and approximate *sums*. The sums fold per-state statistics of
one sweep over a fixed probe vector, and the criterion's numbers, into a few thousand buckets.
They are compared within a tolerance, so another device, layout or JAX version recognises them.

These definitions are part of the checkpoint format: changing one needs a new format version.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.models.base import Block, Model

_BUCKETS = 4096
_SCRAMBLE = np.uint32(0x9E3779B1)
_MODEL_TOLERANCE = {"float64": 1e-11, "float32": 1e-5}
_GIVEN_TOLERANCE = {"float64": 1e-14, "float32": 3e-7}


class Fingerprint(NamedTuple):
    """JSON facts, and for each quantity `[2, buckets]`: sums, and how far they may differ."""

    facts: dict[str, Any]
    sums: dict[str, np.ndarray]

    def difference(self, other: "Fingerprint") -> str | None:
        """In words, the first thing in which another problem differs; None if there is none."""
        for name in {**self.facts, **other.facts}:
            if (there := other.facts.get(name)) != (here := self.facts.get(name)):
                return f"{name}: {there} there, {here} here"
        for name in {**self.sums, **other.sums}:
            ours, theirs = self.sums.get(name), other.sums.get(name)
            if ours is None or theirs is None or ours.shape != theirs.shape:
                return f"different {name}"
            with np.errstate(invalid="ignore"):
                if (np.abs(ours[0] - theirs[0]) > np.maximum(ours[1], theirs[1])).any():
                    return f"different {name}"
        return None

    def add(self, name: str, value: Any) -> None:
        """Take in a setting: numbers, text, or a dataclass, sequence or mapping of those."""
        if dataclasses.is_dataclass(value):
            self.facts[name] = type(value).__name__
            for field in dataclasses.fields(value):
                # A field left at its default is left out, so later releases can add fields.
                part = getattr(value, field.name)
                plain = isinstance(part, int | float | str | None)
                if not (plain and part == field.default):
                    self.add(f"{name}.{field.name}", part)
        elif isinstance(value, Mapping):
            for key, part in value.items():
                self.add(f"{name}.{key}", part)
        elif sparse.issparse(value):
            self.add(name, value @ probe(value.shape[1]))
        elif value is None or isinstance(value, str):
            self.facts[name] = value
        elif (numbers := as_numbers(value)) is not None:
            self._add_numbers(name, numbers)
        elif isinstance(value, list | tuple | np.ndarray):
            self.add(name, dict(enumerate(np.atleast_1d(np.asarray(value, object)))))
        else:
            self.facts[name] = "a function" if callable(value) else type(value).__name__

    def _add_numbers(self, name: str, numbers: np.ndarray) -> None:
        self.facts[f"shape of {name}"] = list(numbers.shape)
        tolerance = _GIVEN_TOLERANCE.get(numbers.dtype.name, _GIVEN_TOLERANCE["float64"])
        flat = numbers.astype(np.float64).reshape(-1)
        if not (finite := np.isfinite(flat)).all():
            kinds = np.nan_to_num(np.where(finite, 0, flat), nan=3, posinf=1, neginf=2)
            self.sums[f"infinities in {name}"] = _fold(kinds, kinds, tolerance)
            flat = np.where(finite, flat, 0)
        self.sums[name] = _fold(flat, np.abs(flat), tolerance)

    def add_model(self, model: Model, prefix: str = "") -> None:
        """Take in a concrete model, at the cost of one sweep."""
        precision = np.dtype(model.dtype).name
        facts = {"states": int(model.n_states), "sense": model.sense, "precision": precision}
        self.facts.update({prefix + name: fact for name, fact in facts.items()})
        found = _statistics(model.bare(), probe(model.n_states).astype(model.dtype))
        count, rewards, size, expected, mixed = map(np.asarray, found)
        tolerance = _MODEL_TOLERANCE[precision]
        self.sums[prefix + "admissible actions"] = _fold(count, count, 1e-14)
        self.sums[prefix + "rewards"] = _fold(rewards, size, tolerance)
        self.sums[prefix + "transitions"] = _fold(expected, count, tolerance)
        self.sums[prefix + "pairing of rewards and transitions"] = _fold(mixed, size, tolerance)

    def add_problem(self, model: Model, criterion: Any, prefix: str = "") -> None:
        """Take in a model and its criterion."""
        self.add_model(model, prefix)
        self.add(prefix + "criterion", criterion)
        if callable(discount := getattr(criterion, "discount", None)):
            self.add_model(model.scale_transitions(discount), prefix + "discounted ")


def signature(model: Model, criterion: Any) -> Array:
    """A fingerprint in few numbers, which works under a transformation: `[2, 6]`, as in `sums`.

    It vouches for a saved answer, so it also depends on how the actions are numbered.
    """
    weights, tolerance = probe(model.n_states), _MODEL_TOLERANCE[np.dtype(model.dtype).name]
    actions = model.table and model.table.layout.slot_actions
    found = _statistics(model.bare(), weights.astype(model.dtype), actions, numbered=True)
    leaves = [x @ probe(x.shape[1]) if sparse.issparse(x) else x for x in criterion.settings(model)]
    leaves = [x for x in leaves if has_tracer(x) or as_numbers(x) is not None]
    xp = namespace(found, leaves)
    given = [as_array(leaf, np.float64).reshape(-1) for leaf in (0.0, *leaves)]
    numbers = xp.concatenate([xp.where(xp.isfinite(x), x, 0) * probe(len(x)) for x in given])
    count, rewards, size, expected, mixed = ((as_array(x, float) * weights).sum() for x in found)
    sums = xp.array([count, model.sign * size, rewards, expected, mixed, numbers.sum()])
    sizes = xp.array([1e-9 * count, size, size, count, size, xp.abs(numbers).sum()])
    return xp.stack([sums, tolerance * sizes])


def as_numbers(value: Any) -> np.ndarray | None:
    """The value as an array of real numbers, or None if it is something else."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "fiub" else None


def probe(length: int) -> np.ndarray:
    """Scrambled numbers in [1, 2), from integer arithmetic, that float32 holds exactly."""
    bits = np.arange(1, length + 1, dtype=np.uint32) * _SCRAMBLE
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    return 1 + ((bits ^ (bits >> 13)) >> 12) / 2.0**20


def _fold(values: np.ndarray, sizes: np.ndarray, tolerance: float) -> np.ndarray:
    """Entry i, times entry i of the probe, goes to bucket i modulo the number of buckets."""
    buckets = np.arange(len(values)) % _BUCKETS
    sums = np.bincount(buckets, values * probe(len(values)))
    slack = 2 * tolerance * np.bincount(buckets, sizes)
    # A number that cancelled to almost nothing has the error of its neighbours.
    return np.stack([sums, slack + (np.median(slack) if len(slack) else 0)])


@jax.jit(static_argnames="numbered")
def _statistics(
    model: Model, vector: Array, actions: Array | None = None, numbered: bool = False
) -> tuple[Array, ...]:
    """Sums over each state's admissible pairs, which do not depend on the pairs' order.

    If `numbered`, each pair is weighed by its number in the pair data `actions`, or by its column.
    """

    def visit(block: Block) -> tuple[Any, None]:
        rewards, expected = block.rewards, block.expected[0]
        terms = [rewards, jnp.abs(rewards), expected, rewards * expected]
        if numbered:
            columns = jax.lax.broadcasted_iota(jnp.int32, rewards.shape, 1)
            numbers = columns if actions is None else block.pairs
            bits = (numbers.astype(jnp.uint32) * _SCRAMBLE) >> 12
            factors = 1 - bits.astype(rewards.dtype) / 2**21
            terms = [factors * term for term in terms]
        terms = [jnp.ones_like(rewards), *terms]
        return tuple(block.total(jnp.where(rewards > -jnp.inf, term, 0)) for term in terms), None

    return model.sweep(visit, (vector,), pairs=actions)[0]
