"""Finding pairs with identical rows, whose expectation need be computed only once."""

import numpy as np

from jaxmdp.backend.host.csr import csr_view
from jaxmdp.backend.host.ragged import runs, starts_of
from jaxmdp.backend.host.threads import in_pieces

_FEWEST_ENTRIES = 50_000
_SAMPLE, _MANY_ACTIONS = 64, 16
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def find_shared_rows(
    data: np.ndarray, columns: np.ndarray, starts: np.ndarray, n_states: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The distinct rows (ascending) and each row's index among them, if sharing would pay."""
    n_rows = len(starts) - 1
    if len(data) < _FEWEST_ENTRIES:
        return None
    if len(data) < 2 * n_rows:
        certain = len(data) == n_rows > _MANY_ACTIONS * n_states and data.min() == data.max()
        return _by_successor(columns, n_states) if certain and np.diff(starts).all() else None
    probe, keys = np.random.default_rng(0).random(n_states), np.empty(n_rows)
    if n_rows < _SAMPLE * n_states:
        # Equal rows end in the same successor, so this sample holds whole classes of them.
        last = columns.take(starts[1:] - 1, mode="clip")
        sample = np.flatnonzero((probe * _SAMPLE < 1).take(last))
        widths = starts[sample + 1] - starts[sample]
        own = runs(starts[sample], widths)
        tried = csr_view(data[own], columns[own], starts_of(widths), n_states) @ probe
        if len(sample) > 64 and 2 * len(np.unique(tried)) > len(sample):
            return None

    def measure(rows: slice, own: slice) -> None:
        bounds = starts[rows.start : rows.stop + 1] - own.start
        keys[rows] = csr_view(data[own], columns[own], bounds, n_states) @ probe

    in_pieces(measure, starts)
    first, index = _classes(keys.view(np.uint64))
    widths = starts[first + 1] - starts[first]
    if 2 * widths.sum() > len(data):
        return None
    own = runs(starts[first], widths)
    distinct = csr_view(data[own], columns[own], starts_of(widths), n_states)

    def repeats(rows: slice, own: slice) -> bool:
        rebuilt = distinct[index[rows]]
        return (
            np.array_equal(rebuilt.indptr, starts[rows.start : rows.stop + 1] - own.start)
            and np.array_equal(rebuilt.indices, columns[own])
            and np.array_equal(rebuilt.data, data[own])
        )

    return (first, index) if all(in_pieces(repeats, starts)) else None


def _by_successor(columns: np.ndarray, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a deterministic model are known by their one successor."""
    first = np.full(n_states, len(columns), np.int32)
    np.minimum.at(first, columns, np.arange(len(columns), dtype=np.int32))
    distinct = np.sort(first[first < len(columns)])
    return distinct, np.searchsorted(distinct, first).astype(np.int32).take(columns)


def _classes(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place of each distinct key, and each key's class. Hashing beats sorting."""
    places = np.arange(len(keys), dtype=np.int32)
    leaders, left, hashes = np.empty_like(places), slice(None), keys
    while len(own := places[left]):
        bits, hashes = max(len(own).bit_length() - 2, 8), hashes * _SCRAMBLE
        buckets = (hashes >> np.uint64(64 - bits)).view(np.int64)
        table = np.full(1 << bits, len(keys), np.int32)
        np.minimum.at(table, buckets, own)
        leaders[left] = found = table.take(buckets)
        clashes = np.flatnonzero(keys.take(found) != keys[left])
        left, hashes = own[clashes], hashes[clashes]  # type: ignore[assignment]
    first = np.flatnonzero(leaders == places)
    places[first] = np.arange(len(first))
    return first, places.take(leaders)
