"""Writing files atomically, and the versioned `.npz` archive that checkpoints and saves share.

An archive is a NumPy `.npz` file whose member `header` holds UTF-8 JSON as bytes:
`{"kind": ..., "version": ..., "arrays": [names], "meta": {...}}`. Nothing is pickled, and the
zip format's CRC-32 of each member is verified on reading.
"""

import contextlib
import glob
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxmdp.errors import ModelError

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_write(path: PathLike, mode: str = "wb") -> Iterator[IO[Any]]:
    """A file that replaces `path` once it is complete and on disk. `mode` is "wb" or "w".

    If anything fails before then, a full disk included, `path` keeps what it held.
    """
    target = Path(os.path.realpath(path))
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or a device must not be replaced, and a folder raises here.
        with open(path, mode, **text) as file:
            yield file
        return
    partial = target.with_name(f"{_partial_prefix(target)}{secrets.token_hex(4)}.part")
    try:
        with open(partial, mode.replace("w", "x"), **text) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can flush a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _partial_prefix(target: Path) -> str:
    return f".{target.name[:200]}."


def remove_partials(path: PathLike) -> None:
    """Delete what killed writers of `path` left behind. No live process may be writing it."""
    target = Path(os.path.realpath(path))
    for partial in target.parent.glob(f"{glob.escape(_partial_prefix(target))}{'?' * 8}.part"):
        partial.unlink(missing_ok=True)


class Archive(NamedTuple):
    """What a file holds: its kind and format version, JSON data, and named arrays."""

    kind: str
    version: int
    meta: dict[str, Any]
    arrays: Mapping[str, Any]


def dump_archive(file: IO[bytes], archive: Archive, *, compress: bool = False) -> None:
    """Write an archive to an open file."""
    header = archive._asdict() | {"arrays": list(archive.arrays)}
    members: dict[str, Any] = {name: np.asarray(array) for name, array in archive.arrays.items()}
    if "header" in members or any(array.dtype.hasobject for array in members.values()):
        raise ValueError('an archive holds no Python objects, and no array named "header"')
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    (np.savez_compressed if compress else np.savez)(file, **members)


def write_archive(path: PathLike, archive: Archive, *, compress: bool = False) -> None:
    """Write an archive atomically, under exactly the given name."""
    with atomic_write(path) as file:
        dump_archive(file, archive, compress=compress)


def read_archive(path: PathLike, newest: Mapping[str, int], remedy: str = "") -> Archive:
    """Read an archive of one of the kinds in `newest`, which gives each kind's newest version.

    A damaged, foreign or newer file raises `ModelError`, whose message ends in `remedy`.
    The file is only read.
    """
    with open(path, "rb") as file:
        return load_archive(file, path, newest, remedy)


def load_archive(
    file: IO[bytes], path: PathLike, newest: Mapping[str, int], remedy: str = ""
) -> Archive:
    """`read_archive` for an open file, which messages call `path`."""
    wanted, ending = " or ".join(newest), f"; {remedy}" if remedy else ""

    @contextlib.contextmanager
    def parsing() -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Damaged bytes can make zipfile or NumPy raise anything.
            raise ModelError(f"{path} is damaged, or is not a jaxmdp {wanted}{ending}") from error

    with parsing():
        members = np.lib.npyio.NpzFile(file, allow_pickle=False)
        if members.zip is None or members.zip.testzip() is not None:
            raise ValueError("a checksum does not match")
        header = json.loads(members["header"].tobytes())
        kind, version = str(header["kind"]), int(header["version"])
    if kind not in newest:
        raise ModelError(f"{path} holds a {kind}, not a {wanted}{ending}")
    if version > newest[kind]:
        raise ModelError(
            f"{path} is a {kind} in format version {version}, and this jaxmdp reads up to "
            f"version {newest[kind]}; upgrade jaxmdp"
        )
    with parsing():
        arrays = {name: members[name] for name in header["arrays"]}
        return Archive(kind, version, dict(header["meta"]), arrays)
