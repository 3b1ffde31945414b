"""What every reader produces: flat lists, which are checked here and become a table."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import present
from jaxmdp.backend.host.ragged import run_sums, starts_of
from jaxmdp.errors import ModelError
from jaxmdp.io.cells import quoted
from jaxmdp.io.description import FileDescription, PairNames
from jaxmdp.models import validation
from jaxmdp.models.robust import checks
from jaxmdp.models.robust.build import Robust, robust
from jaxmdp.models.table.build import from_pairs
from jaxmdp.models.table.model import Table
from jaxmdp.models.validation import RowRule

MOST_LABEL_BYTES = 2**31
_SPARE_STATES = 10_000
UNSUPPORTED = {
    "ctmc": "continuous-time (CTMC)",
    "ctmdp": "continuous-time (CTMDP)",
    "ma": "continuous-time (Markov automaton)",
    "pomdp": "partially observable (POMDP)",
    "ipomdp": "partially observable (POMDP)",
    "lts": "non-probabilistic (LTS)",
    "smg": "stochastic game",
    "stpg": "stochastic game",
    "csg": "stochastic game",
}
"""The kinds of model that are not solved here, by their abbreviations in PRISM and Storm."""


class RewardModel(NamedTuple):
    """Rewards per state, per pair and per transition, which add up. None stands for zeros."""

    states: np.ndarray | None = None
    pairs: np.ndarray | None = None
    entries: np.ndarray | None = None


@dataclasses.dataclass
class Listing:
    """A file's pairs, sorted by state and action, each with a run of entries.

    Attributes:
        name: the file, for messages.
        place: names the line, or other place, of an entry.
        choices: the names of pairs, and each pair's index among them.
        costs: the names of the reward models that the file calls costs.
        unnamed: what the first reward model without a name is called here.
        upper: the upper ends of intervals, whose lower ends are then the `probabilities`.
    """

    name: str
    format: str
    n_states: int
    states: np.ndarray
    actions: np.ndarray
    starts: np.ndarray
    successors: np.ndarray
    probabilities: np.ndarray
    place: Callable[[int], str]
    rewards: dict[str, RewardModel] = dataclasses.field(default_factory=dict)
    labels: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    state_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None
    choices: tuple[Sequence[str], np.ndarray] | None = None
    costs: Sequence[str] = ()
    unnamed: str | None = None
    upper: np.ndarray | None = None

    def pair_place(self, pair: int, entry: int | None = None) -> str:
        """Name a pair, with its line, in the file's own words."""
        state, action = self.states[pair], self.actions[pair]
        state = state if self.state_names is None else quoted(self.state_names[state])
        action = action if self.action_names is None else quoted(self.action_names[action])
        entry = int(self.starts[pair]) if entry is None else entry
        return f"{self.place(entry)}: state {state}, action {action}"

    def entry_place(self, entry: int) -> str:
        """Name the pair that an entry belongs to, with the entry's line."""
        return self.pair_place(int(np.searchsorted(self.starts, entry, "right")) - 1, entry)


def unsupported(place: object, feature: str) -> ModelError:
    """The error for a kind of model that is not solved here."""
    return ModelError(
        f"{place}: {feature} models are not supported; jaxmdp solves discrete-time MDPs and "
        "Markov chains, with probabilities that are numbers or, in DRN and PRISM files, intervals"
    )


def check_state_count(place: object, n_states: int, n_entries: int) -> None:
    """Refuse a number of states that the transitions cannot account for, before allocating."""
    if not 0 < n_states <= min(2 * n_entries + _SPARE_STATES, 2**31 - 1):
        raise ModelError(
            f"{place}: the file claims {n_states:,} states but has {n_entries:,} transitions; it "
            "is damaged or truncated"
        )


def blank_labels(place: object, n_labels: int, n_states: int) -> np.ndarray:
    """A bool `[labels, S]` of False."""
    if n_labels * n_states > MOST_LABEL_BYTES:
        raise ModelError(
            f"{place}: {n_labels:,} labels on {n_states:,} states need more than "
            f"{MOST_LABEL_BYTES:,} bytes; export fewer labels"
        )
    return np.zeros((n_labels, n_states), bool)


def group_rows(
    states: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | slice]:
    """From a state and action per transition: those of each pair, its starts, and the order."""
    keys = (states.astype(np.int64, copy=False) << 31) | actions
    order: np.ndarray | slice = slice(None)
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
    firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])
    pairs = keys[firsts]
    return pairs >> 31, pairs & (2**31 - 1), np.append(firsts, len(keys)), order


def number_within(states: np.ndarray, n_states: int) -> np.ndarray:
    """The position of each pair among those of its state."""
    return np.arange(len(states)) - starts_of(np.bincount(states, minlength=n_states))[states]


def to_model(
    listing: Listing, reward: str | None, sense: str | None, rule: RowRule, dtype: Any, nature: str
) -> Table | Robust:
    """Check a listing, and build the model with one of its reward models."""
    if listing.upper is None:
        return _to_table(listing, reward, sense, rule, dtype)
    if any(rule):
        raise ModelError(
            f"{listing.name}: normalize and substochastic do not apply to intervals; leave them out"
        )
    _check_intervals(listing, listing.upper)
    listing = _close_deadlocks(listing)
    lower, upper, widths = listing.probabilities, present(listing.upper), np.diff(listing.starts)
    # The table's rows lie the same share of the way through each of their intervals.
    low, high = run_sums(lower, listing.starts), run_sums(upper, listing.starts)
    share = np.clip((1 - low) / np.where(high > low, high - low, 1), 1e-9, 1)
    centre = lower + np.repeat(share, widths) * (upper - lower)
    table = _to_table(
        dataclasses.replace(listing, probabilities=centre), reward, sense, rule, dtype
    )
    return robust(table, "intervals", nature, {"lower": lower, "upper": upper})


def _check_intervals(listing: Listing, upper: np.ndarray) -> None:
    lower = listing.probabilities
    fine, complaint = checks.ordered(lower, upper)
    validation.refuse(~fine, lambda entry: f"{listing.entry_place(entry)}: {complaint(entry)}")
    fine, complaint = checks.inhabited(lower, upper, lambda ends: run_sums(ends, listing.starts))
    validation.refuse(~fine, lambda pair: f"{listing.pair_place(pair)}: {complaint(pair)}")


def _to_table(
    listing: Listing, reward: str | None, sense: str | None, rule: RowRule, dtype: Any
) -> Table:
    _check_rows(listing, rule)
    if reward is None:
        reward = next(iter(listing.rewards), None)
    elif not reward and listing.unnamed is not None:
        reward = listing.unnamed
    elif reward not in listing.rewards:
        raise ModelError(
            f"{listing.name}: there is no reward model {reward!r}; the file has "
            f"{enumerate_names(listing.rewards)}"
        )
    sense = sense or ("min" if reward in listing.costs else "max")
    sign = validation.check_sense(sense)
    listing = _close_deadlocks(listing)
    combined = {name: _combine(listing, parts, rule) for name, parts in listing.rewards.items()}
    rewards = np.zeros(len(listing.states)) if reward is None else combined[reward]
    place = listing.pair_place if len(rewards) == len(listing.states) else listing.entry_place
    validation.refuse(
        ~(sign * rewards < np.inf),
        lambda i: f"{place(i)}: the reward is {rewards[i]}; give a finite number",
    )
    index = np.int32 if len(listing.successors) < 2**31 else np.int64
    lists = (listing.probabilities, listing.successors.astype(index), listing.starts.astype(index))
    matrix = sparse.csr_array(lists, (len(listing.states), listing.n_states))
    try:
        options = {"sense": sense, "dtype": dtype, **rule._asdict()}
        table = from_pairs(listing.states, listing.actions, matrix, rewards, **options)
    except ModelError as error:
        raise ModelError(f"{listing.name}: {error}") from None
    expected = {name: _expected(listing, values, rule) for name, values in combined.items()}
    return dataclasses.replace(table, description=_describe(listing, expected, reward))


def enumerate_names(names: Iterable[str]) -> str:
    """Some names for a message."""
    names = list(names)
    return ", ".join(map(quoted, names[:20])) + ", ..." * (len(names) > 20) or "none"


def _check_rows(listing: Listing, rule: RowRule) -> None:
    probabilities = listing.probabilities
    validation.refuse(
        ~((probabilities >= 0) & (probabilities < np.inf)),
        lambda entry: (
            f"{listing.entry_place(entry)}: the probability is {probabilities[entry]}; give a "
            "number from 0 to 1"
        ),
    )
    with np.errstate(over="ignore"):
        sums = run_sums(probabilities, listing.starts)
    validation.refuse(
        ~np.asarray(validation.judge_sums(sums, np.zeros(()), rule)[0]),
        lambda pair: (
            f"{listing.pair_place(pair)}: the probabilities sum to {sums[pair]:.9g}, not 1; "
            + _remedy(listing, sums, pair)
        ),
    )


def _remedy(listing: Listing, sums: np.ndarray, pair: int) -> str:
    """Rescaling mends rounding and counts. It would turn other faults into another model."""
    owners = np.repeat(listing.actions, np.diff(listing.starts))
    _, _, starts, order = group_rows(listing.successors, owners)
    with np.errstate(over="ignore"):
        arriving = run_sums(listing.probabilities[order], starts)
    if np.allclose(arriving, 1, rtol=0, atol=validation.ROW_SUM_TOLERANCE):
        return "those into each next state do, so swap the columns of state and next state"
    if not 0 < sums[pair] < np.inf:
        return "correct them, or delete the action"
    missing = "look for a missing, repeated or misspelt row"
    if np.allclose(sums, 1, rtol=0, atol=0.1):
        return f"{missing}, or pass normalize=True if they are only rounded"
    if np.allclose(sums, 100, rtol=0, atol=2):
        return "pass normalize=True if they are percentages"
    if sums.max() <= 1 + validation.ROW_SUM_TOLERANCE:
        missing += ", or pass substochastic=True if the process stops with the rest"
    elif (listing.probabilities % 1 == 0).all():
        missing += ", or pass normalize=True if they are counts"
    return f"{missing}. Rates in continuous time are not read from files, but by jm.from_rates"


def _close_deadlocks(listing: Listing) -> Listing:
    """Give each state that has no action a loop, and the label "deadlock"."""
    stuck = np.bincount(listing.states, minlength=listing.n_states) == 0
    if not stuck.any():
        return listing
    loops = np.flatnonzero(stuck)
    pairs = np.searchsorted(listing.states, loops)
    entries = listing.starts[pairs]
    added = entries + np.arange(len(loops))

    def widen(values: np.ndarray | None, positions: np.ndarray) -> np.ndarray | None:
        return None if values is None else np.insert(values, positions, 0)

    choices = listing.choices
    return dataclasses.replace(
        listing,
        states=np.insert(listing.states, pairs, loops),
        actions=np.insert(
            listing.actions, pairs, listing.actions.min() if len(listing.actions) else 0
        ),
        starts=starts_of(np.insert(np.diff(listing.starts), pairs, 1)),
        successors=np.insert(listing.successors, entries, loops),
        probabilities=np.insert(listing.probabilities, entries, 1),
        upper=None if listing.upper is None else np.insert(listing.upper, entries, 1),
        place=lambda entry: listing.place(
            max(entry - int(np.searchsorted(added, entry, "right")), 0)
        ),
        rewards={
            name: RewardModel(
                parts.states, widen(parts.pairs, pairs), widen(parts.entries, entries)
            )
            for name, parts in listing.rewards.items()
        },
        labels=listing.labels | {"deadlock": listing.labels.get("deadlock", stuck) | stuck},
        choices=choices and ([*choices[0], ""], np.insert(choices[1], pairs, len(choices[0]))),
    )


@np.errstate(over="ignore", invalid="ignore")
def _combine(listing: Listing, parts: RewardModel, rule: RowRule) -> np.ndarray:
    """One reward per pair, or one per entry if it depends on the successor."""
    total = np.zeros(len(listing.states))
    if parts.states is not None:
        total += parts.states[listing.states]
    if parts.pairs is not None:
        total += parts.pairs
    if parts.entries is None:
        return total
    widths = np.diff(listing.starts)
    if rule.substochastic:
        return total + _means(listing, parts.entries, rule)
    firsts = parts.entries[listing.starts[:-1]]
    if np.array_equal(np.repeat(firsts, widths), parts.entries):
        return total + firsts
    return parts.entries + np.repeat(total, widths) if total.any() else parts.entries


@np.errstate(over="ignore", invalid="ignore")
def _means(listing: Listing, rewards: np.ndarray, rule: RowRule) -> np.ndarray:
    terms = listing.probabilities * rewards
    terms[listing.probabilities == 0] = 0
    sums = run_sums(listing.probabilities, listing.starts)
    return run_sums(terms, listing.starts) / (np.maximum(sums, 1) if rule.substochastic else sums)


def _expected(listing: Listing, rewards: np.ndarray, rule: RowRule) -> np.ndarray:
    """Under intervals a reward by transition has no mean, so it stays as it is."""
    whole = len(rewards) == len(listing.states) or listing.upper is not None
    return rewards if whole else _means(listing, rewards, rule)


def _describe(
    listing: Listing, rewards: Mapping[str, np.ndarray], reward: str | None
) -> FileDescription:
    initial = np.flatnonzero(listing.labels.get("init", ()))
    pair_names = None
    if listing.choices is not None and any(listing.choices[0]):
        first = np.searchsorted(listing.states, np.arange(listing.n_states))
        pair_names = PairNames(tuple(listing.choices[0]), listing.choices[1], first)
    return FileDescription(
        labels=listing.labels,
        initial_state=int(initial[0]) if len(initial) else None,
        state_names=listing.state_names,
        action_names=listing.action_names,
        format=listing.format,
        rewards=rewards,
        reward=reward,
        pair_names=pair_names,
    )
