"""Ready-made problems by name, with parameters typed on the command line."""

import inspect
import math
import typing
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmdp as jm

_MOST_VALUES = 10**7


def problem_names() -> list[str]:
    """The problems that give a finite model, alone or with its criterion."""

    def is_finite(name: str) -> bool:
        if not inspect.isfunction(build := getattr(jm.problems, name)):
            return False
        result = typing.get_type_hints(build).get("return")
        kind = (typing.get_args(result) or (result,))[0]
        return inspect.isclass(kind) and issubclass(kind, jm.Model)

    return [name for name in dir(jm.problems) if not name.startswith("_") and is_finite(name)]


def defaults(name: str) -> dict[str, Any]:
    """The parameters of a problem that can be typed, with their default values."""
    parameters = inspect.signature(getattr(jm.problems, name)).parameters.values()
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if isinstance(parameter.default, int | float | str | tuple)
        or parameter.annotation in (int | None, float | None)
    }


def build(name: str, parameters: dict[str, Any]) -> tuple[jm.Model, jm.Criterion | None]:
    """A problem's model, and the criterion with which it is usually solved."""
    try:
        built = getattr(jm.problems, name)(**parameters)
    except (TypeError, ArithmeticError, LookupError) as error:
        given = " ".join(f"{key}={value}" for key, value in parameters.items())
        raise ValueError(f"{name} cannot be built with {given}: {error}") from error
    if isinstance(built, tuple):
        return built
    if name not in jm.problems.DISCOUNTS:
        return built, None
    discount = parameters.get("discount", jm.problems.DISCOUNTS[name])
    return built, jm.Average() if discount is None else jm.Discounted(discount)


def parse_values(name: str, text: str, default: Any) -> list[Any]:
    """One value, a list A,B,C or a range FIRST:LAST:COUNT, typed like the default.

    A parameter that is itself a list takes the whole list as its one value.
    """
    if isinstance(default, tuple):
        return [tuple(parse_values(name, text.strip("[]()"), default[0] if default else None))]
    if isinstance(default, str):
        return text.split(",")
    convert = _converter(default)
    try:
        if ":" not in text:
            return [convert(part) for part in text.split(",")]
        first, last, count = text.split(":")
        if not 1 <= int(count) <= _MOST_VALUES:
            raise ValueError(count)
        values = np.linspace(_real(first), _real(last), int(count))
        return [convert(f"{value:.15g}") for value in values]
    except (ValueError, KeyError):
        kind = {bool: "true or false", int: "a whole number"}.get(type(default), "a number")
        raise ValueError(
            f"{name} is {text!r}; give {kind}, or in a sweep a list A,B,C or a range "
            "FIRST:LAST:COUNT of them"
        ) from None


def _converter(default: Any) -> Callable[[str], Any]:
    if isinstance(default, bool):
        return lambda text: {"true": True, "false": False}[text.lower()]
    if default is None:
        return lambda text: int(text) if text.isdigit() else _real(text)
    return _whole if isinstance(default, int) else _real


def _real(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _whole(text: str) -> int:
    if not (value := _real(text)).is_integer():
        raise ValueError(text)
    return int(value)
