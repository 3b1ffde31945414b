"""UMB, the unified Markov binary format: a tar archive of arrays, read in memory."""

import io
import json
import tarfile
from typing import Any

import numpy as np

from jaxmdp.io.cells import quoted, ratio
from jaxmdp.io.listing import (
    UNSUPPORTED,
    Listing,
    RewardModel,
    blank_labels,
    check_state_count,
    number_within,
    unsupported,
)
from jaxmdp.io.source import Source

_LEVELS = ("states", "choices", "branches")


class _Archive:
    """The members of a tar file, as views of its bytes. Links and sparse members are ignored."""

    def __init__(self, source: Source) -> None:
        self.source = source
        view = memoryview(source.data)
        try:
            with tarfile.open(fileobj=io.BytesIO(source.data), mode="r:") as archive:
                members = archive.getmembers()
        except (tarfile.TarError, ValueError, OverflowError, MemoryError) as error:
            raise source.error(f"damaged or truncated tar archive ({error})") from None
        # An absent member means zeros, so an archive that ends early must not pass.
        end = max((member.offset_data + member.size + 511 for member in members), default=0)
        if source.data[end // 512 * 512 :][:512] != bytes(512):
            raise source.error("the tar archive does not end properly; it is damaged or truncated")
        self.members = {
            member.name.removeprefix("./").lstrip("/"): view[member.offset_data :][: member.size]
            for member in members
            if member.isreg() and not member.issparse()
        }

    def raw(self, name: str, size: int) -> Any:
        data = self.members.get(name)
        if data is not None and len(data) != size:
            raise self.source.error(f"{name} has {len(data):,} bytes; the index implies {size:,}")
        return bytes(size) if data is None else data

    def array(self, name: str, count: int, dtype: str) -> np.ndarray:
        return np.frombuffer(self.raw(name, count * np.dtype(dtype).itemsize), dtype)

    def indices(self, name: str, count: int, limit: int, dtype: str = "<u8") -> np.ndarray:
        values = self.array(name, count, dtype)
        if count and int(values.max()) >= limit:
            raise self.source.error(f"{name} holds {values.max()}; expected 0 to {limit - 1}")
        return values.astype(np.int64)

    def offsets(self, name: str, count: int, total: int) -> np.ndarray:
        present = name in self.members
        starts = self.indices(name, count + 1, total + 1) if present else np.arange(count + 1)
        if starts[0] != 0 or starts[-1] != total or (np.diff(starts) < 0).any():
            raise self.source.error(f"{name} does not rise from 0 to {total}")
        return starts

    def bits(self, name: str, count: int) -> np.ndarray:
        packed = self.array(name, (count + 63) // 64 * 8, "u1")
        return np.unpackbits(packed, count=count, bitorder="little").astype(bool)

    def numbers(self, name: str, count: int, kind: dict[str, Any]) -> np.ndarray:
        if "interval" in kind["type"]:
            raise unsupported(self.source.path, "interval")
        if kind["type"] == "double" or name not in self.members:
            return self.array(name, count, "<f8")
        size = kind.get("size", 128)
        if kind["type"] != "rational" or size <= 0 or size % 128:
            raise self.source.error(f"{name} has the type {quoted(kind)}; expected numbers")
        distinct, codes = np.unique(self.array(name, count, f"V{size // 8}"), return_inverse=True)
        half = size // 16
        values = [
            ratio(
                int.from_bytes(value[:half], "little", signed=True),
                int.from_bytes(value[half:], "little"),
            )
            for value in distinct.tolist()
        ]
        return np.array(values)[codes]


def read_umb(source: Source) -> Listing:
    """Parse a UMB archive. An action's number is its position in its state."""
    archive = _Archive(source)
    if "index.json" not in archive.members:
        raise source.error("a tar archive without index.json is not a UMB model")
    try:
        index = json.loads(bytes(archive.members["index.json"]))
    except (ValueError, RecursionError) as error:
        raise source.error(f"index.json is damaged ({error})") from None
    try:
        return _listing(archive, index)
    except (KeyError, TypeError, AttributeError) as error:
        raise source.error(f"index.json has a missing or malformed entry ({error})") from None


def _check_kind(source: Source, index: dict[str, Any]) -> None:
    system = index["transition-system"]
    if index["format-version"] != 1:
        raise source.error(f"UMB version {quoted(index['format-version'])}; only 1 is supported")
    features = {
        "continuous-time": system["time"] != "discrete",
        UNSUPPORTED["pomdp"]: system.get("#observations", 0) > 0,
        UNSUPPORTED["smg"]: system["#players"] > 1,
        UNSUPPORTED["lts"]: "branch-probability-type" not in system,
    }
    for feature, present in features.items():
        if present:
            raise unsupported(source.path, feature)


def _listing(archive: _Archive, index: dict[str, Any]) -> Listing:
    source, system = archive.source, index["transition-system"]
    _check_kind(source, index)
    sizes = n_states, n_choices, n_branches = [system[f"#{level}"] for level in _LEVELS]
    if any(type(size) is not int for size in sizes) or not (
        0 < n_choices <= n_branches <= len(source.data) // 8
    ):
        raise source.error(f"index.json claims the sizes {quoted(sizes)}, which cannot be right")
    check_state_count(source.path, n_states, n_branches)
    kind = system["branch-probability-type"]
    probabilities = archive.numbers("branch-to-probability.bin", n_branches, kind)
    firsts = archive.offsets("state-to-choices.bin", n_states, n_choices)
    states = np.repeat(np.arange(n_states), np.diff(firsts))
    annotations = index.get("annotations", {})
    propositions = annotations.get("aps", {})
    blank_labels(source.path, len(propositions), n_states)
    labels = {
        str(entry.get("alias", key)): archive.bits(
            f"annotations/aps/{key}/states/values.bin", n_states
        )
        for key, entry in propositions.items()
    }
    labels["init"] = archive.bits("state-is-initial.bin", n_states)
    rewards = {}
    for key, entry in annotations.get("rewards", {}).items():
        parts = [
            archive.numbers(f"annotations/rewards/{key}/{level}/values.bin", size, entry["type"])
            if level in entry["applies-to"]
            else None
            for level, size in zip(_LEVELS, sizes, strict=True)
        ]
        rewards[str(entry.get("alias", key))] = RewardModel(*parts)
    return Listing(
        *(str(source.path), "UMB", n_states, states, number_within(states, n_states)),
        starts=archive.offsets("choice-to-branches.bin", n_choices, n_branches),
        successors=archive.indices("branch-to-target.bin", n_branches, n_states),
        probabilities=probabilities,
        place=lambda entry: f"{source.path}, branch {entry}",
        rewards=rewards,
        labels=labels,
        unnamed="default" if "default" in rewards else None,
        choices=_choice_names(archive, system.get("#choice-actions", 0), n_choices),
    )


def _choice_names(
    archive: _Archive, n_actions: int, n_choices: int
) -> tuple[list[str], np.ndarray] | None:
    folder = "actions/choices"
    if not n_actions or f"{folder}/string-mapping.bin" not in archive.members:
        return None
    text = bytes(archive.members.get(f"{folder}/strings.bin", b""))
    starts = archive.offsets(f"{folder}/string-mapping.bin", n_actions, len(text))
    names = [
        text[start:end].decode(errors="replace").replace("__NOLABEL__", "")
        for start, end in zip(starts[:-1], starts[1:], strict=True)
    ]
    return names, archive.indices(f"{folder}/values.bin", n_choices, n_actions, "<u4")
