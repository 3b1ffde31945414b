"""Short text and notebook displays. Names from files are escaped, so they stay text."""

import decimal
import html
import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxmdp.backend.arrays import has_tracer
from jaxmdp.models.names import Names, initial_states, policy_at

_ROWS = 10
_LABELS = 8
_NAMES: weakref.WeakKeyDictionary[Any, Names] = weakref.WeakKeyDictionary()
"""By solution. In a pytree's structure, `jit` could hand one solution's names to another."""

_T = TypeVar("_T")


def with_names(solution: _T, model: Any) -> _T:
    """The same solution, which from now on is displayed in the model's names."""
    _NAMES[solution] = Names.of(model)
    return solution


def printable(text: str) -> str:
    """Text from a file, with escapes for whatever could steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _short(name: str) -> str:
    return printable(name if len(name) <= 60 else name[:57] + "...")


def _some(names: Sequence[Any]) -> str:
    more = f" and {len(names) - _LABELS:,} more" if len(names) > _LABELS else ""
    return " ".join(_short(repr(names[i])) for i in range(min(len(names), _LABELS))) + more


def _html(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    table = (line("th", header) if header else "") + "".join(line("td", row) for row in rows)
    # The class keeps notebooks from typesetting dollar signs in names.
    return f'<div class="tex2jax_ignore"><p>{html.escape(title)}</p><table>{table}</table></div>'


def _model_facts(model: Any) -> list[tuple[str, str]]:
    facts = [("states", f"{model.n_states:,}")]
    try:
        shape = model.pair_shape
    except AttributeError:
        return facts
    facts.append(("actions", f"{shape[1]:,}") if len(shape) == 2 else ("pairs", f"{shape[0]:,}"))
    facts += [("sense", model.sense), ("dtype", str(model.dtype))]
    if not model.stochastic:
        facts.append(("rows", "substochastic"))
    names = Names.of(model)
    for title, grid in (("grid", names.states), ("action grid", names.actions)):
        if grid is not None:
            facts.append(
                (title, " x ".join(f"{n} ({len(v)})" for n, v in grid.coordinates.items()))
            )
    if len(initial := initial_states(model)) > 1:
        facts.append(("initial states", f"{len(initial):,}"))
    elif len(initial):
        facts.append(("initial state", _short(names.state(int(initial[0])))))
    lists = {
        "state names": names.state_names,
        "action names": model.description.action_names,
        "labels": list(model.labels) or None,
    }
    facts += [(title, _some(listed)) for title, listed in lists.items() if listed is not None]
    return facts


def _unless_abstract(facts: Any, *arguments: Any) -> Any:
    """JAX sometimes prints a pytree whose leaves are placeholders."""
    try:
        return facts(*arguments)
    except (AttributeError, TypeError):
        return None


def model_text(model: Any) -> str:
    """One line about a model."""
    facts = _unless_abstract(_model_facts, model) or []
    return f"{type(model).__name__}({', '.join(f'{name}: {fact}' for name, fact in facts)})"


def model_html(model: Any) -> str:
    """A small table about a model."""
    return _html(type(model).__name__, (), _model_facts(model))


def rounded(number: float, rounding: str, digits: int) -> float:
    """A number to so many significant digits, in one of `decimal`'s directions."""
    return float(decimal.Context(digits, rounding).create_decimal(float(number)))


def _cell(name: str, number: float) -> str:
    """Ten digits. Bounds are rounded outwards, so they still hold as shown."""
    rounding = {"lower": decimal.ROUND_FLOOR, "upper": decimal.ROUND_CEILING}.get(name)
    return f"{rounded(number, rounding or decimal.ROUND_HALF_EVEN, 10):.10g}"


def _solution_parts(solution: Any, statuses: Any) -> tuple[str, list[str], list[list[str]]]:
    value = solution.value
    if has_tracer(solution) or value.ndim != 1:
        return f"values of shape {value.shape}", [], []
    lower, upper, policy = map(np.asarray, (solution.lower, solution.upper, solution.policy))
    method = f" of {solution.solver}" if solution.solver else ""
    title = (
        f"{statuses(int(solution.status))!s} after {int(solution.iterations)} iterations{method}; "
        f"the policy loses at most {float(solution.policy_loss) * 1.05:.2g}"
    )
    title += f", assuming that {solution.assumption}" if solution.assumption else ""
    columns = {"value": np.asarray(value), "lower": lower, "upper": upper}
    if solution.bias is not None:
        columns["bias"] = np.asarray(solution.bias)
    names, shown = _NAMES.get(solution, Names()), range(min(len(value), _ROWS))
    header = ["state", *columns]
    rows = [
        [_short(names.state(state)), *(_cell(key, part[state]) for key, part in columns.items())]
        for state in shown
    ]
    if policy.size:
        header.append("action" if policy.ndim == 1 else "first action")
        for state, action in zip(shown, policy_at(policy, None), strict=False):
            rows[state].append(_short(names.action(state, int(action))))
    if len(value) > _ROWS:
        rows.append([f"({len(value):,} in all)"])
    return title, header, rows


def solution_text(solution: Any, statuses: Any) -> str:
    """The status and the first states of a solution."""
    parts = _unless_abstract(_solution_parts, solution, statuses)
    title, header, rows = parts or ("abstract", [], [])
    lines: list[list[str]] = [header, *rows] if header else []
    widths = [max(len(line[i]) for line in lines if len(line) > 1) for i in range(len(header))]
    table = ("  ".join(map(str.rjust, line, widths)) for line in lines)
    return "\n".join([f"{type(solution).__name__}: {title}", *table])


def solution_html(solution: Any, statuses: Any) -> str:
    """The same as a table."""
    return _html(*_solution_parts(solution, statuses))
