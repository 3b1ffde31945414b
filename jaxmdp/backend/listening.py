"""Hearing from a long loop over blocks while it runs, and telling it to give up."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, pytree

_T = TypeVar("_T")


@dataclasses.dataclass
class Line:
    """The host's end. Once `stop` is set, the program skips its blocks and its results are void.

    Attributes:
        share: how much of the present loop is done.
    """

    number: int
    share: float = 0.0
    stop: bool = False

    def hear(self, share: float) -> bool:
        """Take a report, and say whether to stop."""
        self.share = share
        return self.stop


_open: dict[int, Line] = {}
_numbers = itertools.count()


@pytree
class Listener:
    """The program's end, which a model holds. Without a `line` it adds nothing to the program."""

    line: Array | None = None

    def report(self, share: Array) -> Array:
        """Say how far the loop has come, and learn whether to stop."""
        return jax.pure_callback(_hear, jax.ShapeDtypeStruct((), bool), self.line, share)


def _hear(number: Any, share: Any) -> np.ndarray:
    return np.asarray(_open[int(np.asarray(number))].hear(float(np.asarray(share))))


@contextlib.contextmanager
def open_line() -> Iterator[Line]:
    """A line that no other solve shares."""
    line = Line(next(_numbers) % 2**31)
    _open[line.number] = line
    try:
        yield line
    finally:
        del _open[line.number]


def _is_listener(node: Any) -> bool:
    return isinstance(node, Listener)


def can_listen(tree: Any) -> bool:
    """Whether anything in the tree reports from its loops."""
    return any(map(_is_listener, jax.tree.leaves(tree, _is_listener)))


def connected(tree: _T, line: Line) -> _T:
    """The tree with each of its listeners on this line."""
    own = Listener(np.asarray(line.number, np.int32))
    return jax.tree.map(lambda x: own if _is_listener(x) else x, tree, is_leaf=_is_listener)
