"""Arrays that carry labels, as pandas' do. pandas is not imported.

Converting one to NumPy drops its labels, so they must first be seen to agree.
"""

from collections.abc import Hashable, Sequence
from typing import Any

from jaxmdp.errors import ModelError


def axes_of(values: Any) -> list[list[Hashable]]:
    """The labels along each axis of a Series or DataFrame. Anything else has none."""
    labelled = hasattr(values, "iloc") and hasattr(values, "axes")
    return [axis.tolist() for axis in values.axes] if labelled else []


def are_numbers(labels: Sequence[Hashable]) -> bool:
    """Whether the labels are 0 to n - 1, in any order."""
    return set(labels) == set(range(len(labels)))


def _frames(values: Any) -> list[list[list[Hashable]]]:
    several = isinstance(values, list | tuple) and len(values) > 0 and axes_of(values[0])
    return [axes for part in (values if several else [values]) if (axes := axes_of(part))]


def _shuffled(labels: list[Hashable], order: list[Hashable]) -> bool:
    return labels != order and len(labels) == len(order) and set(labels) == set(order)


def check_columns(values: Any, name: str) -> None:
    """Refuse a DataFrame, or a list of them, whose columns say that they are out of order."""
    frames = _frames(values)
    for axes in frames:
        orders = [(first, "those of the first one") for first in frames[0]]
        orders = [(axes[0], "its rows"), *orders] if len(axes) == 2 else orders
        for order, whose in orders:
            if any(_shuffled(labels, order) for labels in axes):
                raise _disorder(f"the columns or rows of {name}", axes[-1], whose)
        if len(axes) == 2 and _shuffled(axes[1], list(range(len(axes[1])))):
            raise _disorder(f"the columns of {name}", axes[1], "their numbers")


def check_together(numbered: bool, **arguments: Any) -> None:
    """Refuse arguments that list the same labels in different orders.

    If `numbered`, rows are states or actions, so that labels 0 to n - 1 must rise.
    """
    seen: list[tuple[str, list[Hashable]]] = []
    for name, values in arguments.items():
        check_columns(values, name)
        own = [labels for axes in _frames(values)[:1] for labels in axes]
        for labels in own:
            for other, order in seen:
                if _shuffled(labels, order) and (numbered or not are_numbers(labels)):
                    raise _disorder(f"the rows or columns of {name}", labels, f"those of {other}")
            if numbered and _shuffled(labels, list(range(len(labels)))):
                raise _disorder(f"the rows of {name}", labels, "their numbers")
        seen += [(name, labels) for labels in own]


def _disorder(what: str, labels: list[Hashable], other: str) -> ModelError:
    shown = ", ".join(map(repr, labels[:5])) + (", ..." if len(labels) > 5 else "")
    return ModelError(
        f"{what} ({shown}) are in another order than {other}; put them in one order with "
        ".reindex, or pass .to_numpy() if only their positions count"
    )


def in_order(values: Any, name: str, *orders: Sequence[Hashable] | None) -> Any:
    """A Series or DataFrame with its axes in these orders. None leaves an axis as it is.

    An axis that only counts from 0 has no labels to go by, and is taken by position.
    """
    for axis, (labels, order) in enumerate(zip(axes_of(values), orders, strict=False)):
        if order is None or len(order) != len(labels) or labels == list(order):
            continue
        if set(labels) == set(order) and len(set(labels)) == len(labels):
            values = values.reindex(list(order), axis=axis)
        elif list(map(str, labels)) != (texts := list(map(str, order))):
            if sorted(map(str, labels)) == sorted(texts):
                values = values.set_axis(list(map(str, labels)), axis=axis)
                values = values.reindex(texts, axis=axis)
            elif list(range(len(labels))) not in (labels, list(order)):
                stray = next((label for label in labels if label not in order), labels[0])
                raise ModelError(
                    f"the {('rows', 'columns')[axis]} of {name} have the label {stray!r}, which "
                    f"does not match {list(order)[:5]}; use the same labels throughout, or pass "
                    ".to_numpy() if only their positions count"
                )
    return values.to_numpy() if axes_of(values) else values
