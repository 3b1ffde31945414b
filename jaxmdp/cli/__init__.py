"""The `jaxmdp` command. It uses the library through its public names."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxmdp.cli import info, solving, sweeping
from jaxmdp.cli.arguments import parse
from jaxmdp.errors import ConvergenceWarning
from jaxmdp.models.display import printable

SUCCESS, BAD_INPUT, NOT_CONVERGED, INTERRUPTED, CLOSED_PIPE = 0, 2, 3, 130, 141

_COMMANDS = {"solve": solving.run, "info": info.run, "sweep": sweeping.run}
_AS_OPTIONS = {
    r"\b(normalize|substochastic)=True": r"--\1",
    r'\b(decimal)=("[.,]")': r"--\1 \2",
    r"\b(reward|outcome|encoding|sheet)=(?![^\s,])": r"--\1",
    r'\bsense="(min|max)"': r"--\1",
    r'\b(dtype|engine)="?(float\d\d|host|xla)"?': r"--\1 \2",
    r"\bmissed=(-?inf)?": r"--missed \1",
    r"\b(max|time)_(bytes|iterations|limit)\b(?!')": r"--\1-\2",
    r"\bin companions\b": "by --companion",
    r"\b(use|or) (?:jm\.)?Average(\(\))?": r"\1 --average",
    r"\b(use|or) (?:jm\.)?Total(\(\))?": r"\1 --total",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.showwarning = _show_warning
            options = parse(sys.argv[1:] if arguments is None else list(arguments))
            converged = _COMMANDS[options.command](options)
            sys.stdout.flush()
    except SystemExit as request:
        return int(request.code or SUCCESS)
    except KeyboardInterrupt:
        _tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except OSError as error:
        _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return BAD_INPUT
    except (ValueError, MemoryError, ImportError) as error:
        _tell(f"error: {str(error) or 'there is not enough memory for this model'}")
        return BAD_INPUT
    return SUCCESS if converged else NOT_CONVERGED


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _tell(f"warning: {message}")


def _tell(message: str) -> None:
    """One line on standard error, in which Python's keywords have become options."""
    for pattern, option in _AS_OPTIONS.items():
        message = re.sub(pattern, option, message)
    print("jaxmdp:", printable(" ".join(message.split())), file=sys.stderr)
