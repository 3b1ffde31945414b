"""Launches, bytes and transfers, read from the text of an optimised XLA program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"),
    *("partition-id", "replica-id", "opt-barrier"),
}
_PARTIAL = ("gather", "slice", "dynamic-slice")
_HOST = re.compile(r" (?:infeed|outfeed)\(|is_host_transfer=true|custom_call_target=\"\w*callback")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Cost(NamedTuple):
    """Of one pass through some code, without its inner loops. A branch counts its dearer side."""

    launches: int = 0
    moved: int = 0
    """The bytes of each launch's operands and results, as if no cache line were read twice."""
    branches: int = 0
    """On a GPU each copies its predicate to the host and waits."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    """`size` is the bytes of its result, and `rest` its attributes."""

    size: int
    operation: str
    operands: list[str]
    rest: str
    literal: str

    def called(self) -> list[str]:
        """The computations that a loop, a branch or a call runs."""
        keys = r"(?:body|condition|to_apply|calls|true_computation|false_computation)=%([\w.-]+)"
        listed = re.search(r"branch_computations=\{(.*?)\}", self.rest)
        return re.findall(r"%([\w.-]+)", listed[1]) if listed else re.findall(keys, self.rest)


class Program:
    """The computations of a compiled module."""

    def __init__(self, text: str) -> None:
        self.host_transfers = len(_HOST.findall(text))
        self.computations: dict[str, dict[str, Instruction]] = {}
        own: dict[str, Instruction] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                own = self.computations[header[2]] = {}
                self.entry = header[2] if header[1] else getattr(self, "entry", "")
            elif found := _INSTRUCTION.match(line):
                operands = re.findall(r"%([\w.-]+)", found[4])
                own[found[1]] = Instruction(
                    _size(found[2]), found[3], operands, found[5] or "", found[4]
                )

    def cost(self, name: str | None = None) -> Cost:
        """Of a computation, by default the whole program. A loop of known length counts in full."""
        own, total = self.computations[name or self.entry], Cost()
        for each in own.values():
            if each.operation == "conditional":
                total += max(map(self.cost, each.called())) + Cost(branches=1)
            elif each.operation == "call":
                total += self.cost(each.called()[0])
            elif each.operation == "while":
                total += Cost(*(self.length(each) * part for part in self.trip(each)))
            elif self._is_launch(each):
                total += Cost(1, each.size + self._read(each, own))
        return total

    def _read(self, launch: Instruction, own: dict[str, Instruction]) -> int:
        """The bytes of the operands. Of one that is only sliced or indexed, a part may be read."""
        sizes = [own[operand].size for operand in launch.operands]
        if launch.operation != "fusion":
            return min(sum(sizes), launch.size) if launch.operation in _PARTIAL else sum(sizes)
        inner = self.computations[launch.called()[0]]

        def used(name: str) -> int:
            readers = {key: each for key, each in inner.items() if name in each.operands}
            parts = (
                used(key)
                if each.operation == "bitcast"
                else each.size
                if each.operation in _PARTIAL and each.operands[0] == name
                else inner[name].size
                for key, each in readers.items()
            )
            return min(sum(parts), inner[name].size) if readers else inner[name].size

        return sum(used(name) for name, each in inner.items() if each.operation == "parameter")

    def trip(self, loop: Instruction) -> Cost:
        """Of one trip through a loop, with its test."""
        return sum(map(self.cost, loop.called()), Cost())

    def loops(self, name: str | None = None, depth: int = 0) -> Iterator[tuple[int, Instruction]]:
        """Every loop with its depth, each before those inside it."""
        for each in self.computations[name or self.entry].values():
            if is_loop := each.operation == "while":
                yield depth, each
            if each.operation in ("while", "conditional", "call"):
                for inner in each.called():
                    yield from self.loops(inner, depth + is_loop)

    def length(self, loop: Instruction) -> int:
        """The length of a loop whose test only compares its counter with a constant, or else 0."""
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest):
            return int(known[1])
        test = self.computations[re.search(r"condition=%([\w.-]+)", loop.rest)[1]].values()
        steps = {each.operation: each for each in test}
        plain = set(steps) == {"parameter", "get-tuple-element", "constant", "compare"}
        return int(steps["constant"].literal) if plain else 0

    @staticmethod
    def _is_launch(each: Instruction) -> bool:
        return each.operation not in _FREE and not each.operation.endswith("-done")


def _size(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, lengths.split(","))))
        for bits, lengths in _ARRAY.findall(shapes)
    )
