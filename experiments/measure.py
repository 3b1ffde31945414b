"""Timing and memory, measured the same way in every benchmark."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result. The call must block until it is done."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def best_of(repeats: int, call: Callable[[], Any]) -> tuple[float, Any]:
    """The shortest of several timed calls."""
    return min((timed(call) for _ in range(repeats)), key=lambda run: run[0])


def in_turns(rounds: int, *calls: Callable[[], Any]) -> list[float]:
    """The shortest time of each call after a first one. Turns even out the machine's drift."""
    times = [[timed(call)[0] for call in calls] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def peak_gib() -> float:
    """This process's greatest resident memory so far (Linux)."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 2**20


def reset_peak() -> float:
    """Forget the peak so far, and return the resident memory in GiB (Linux)."""
    Path("/proc/self/clear_refs").write_text("5")
    return peak_gib()


def in_new_process(script: str, *arguments: object, python: str = sys.executable) -> Any:
    """Run a script whose last line of output is JSON, and return that."""
    command = [python, script, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def print_table(rows: list[dict[str, Any]]) -> None:
    """Print rows with the same keys as a Markdown table."""
    print("| " + " | ".join(rows[0]) + " |\n|" + "---|" * len(rows[0]))
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row.values())
        print("| " + " | ".join(cells) + " |", flush=True)
