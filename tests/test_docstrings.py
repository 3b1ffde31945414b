"""The docstrings cover the public interface, and their examples run."""

import doctest
import functools
import importlib
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from test_interface import PINNED, RETURNED

import jaxmdp as jm

PACKAGE = Path(jm.__file__).parent
ROOTS = {"jm": jm} | {f"<{kind.__name__}>": kind for kind in RETURNED}
ENTRIES = dict(re.findall(r"^([^( \n]+)(\(.*\))?", PINNED.read_text(), re.MULTILINE))
"""Each public name, with its pinned signature if it has one."""


def find(name):
    root, *path = name.split(".")
    return functools.reduce(lambda thing, part: getattr(thing, part, None), path, ROOTS[root])


def owner(name):
    return find(name.rpartition(".")[0])


def arguments(name):
    return [
        word for word in re.findall(r"(?:\(|, )\**([a-zA-Z]\w*)", ENTRIES[name]) if word != "self"
    ]


def listed(thing):
    """The names that have an entry of their own under Args or Attributes."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", inspect.getdoc(thing), re.M)
    return set(re.findall(r"^ {4}\**(\w+): \S", "".join(sections), re.MULTILINE))


def described_fields(kind):
    """The fields that are listed by a class or its bases, or have a docstring under them."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("jaxmdp")]
    source = "".join(map(inspect.getsource, bases))
    below = re.findall(r'^    (\w+): .*\n    """', source, re.MULTILINE)
    return set(below).union(*map(listed, bases))


def modules_with_examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in path.read_text():
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            yield importlib.import_module(name.removesuffix(".__init__"))


FUNCTIONS = [n for n in ENTRIES if inspect.ismodule(owner(n)) and inspect.isfunction(find(n))]
EXAMPLES = [
    test
    for module in modules_with_examples()
    for test in doctest.DocTestFinder().find(module, globs={})
    if test.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.removeprefix("jaxmdp."))
def test_an_example_gives_what_it_shows(example, tmp_path, monkeypatch):
    """It has the imports that the package's docstring names, and JAX's default settings."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    example.globs, report = {"jax": jax, "jnp": jnp, "np": np, "jm": jm}, []
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert attempted and not failed, "".join(report)


def test_every_function_has_an_example_that_calls_it():
    code = {test.name: "".join(step.source for step in test.examples) for test in EXAMPLES}
    own = {
        name: code.get(f"{find(name).__module__}.{find(name).__name__}", "") for name in FUNCTIONS
    }
    assert own and [name for name in own if f"{name}(" not in own[name]] == []


def test_every_function_lists_its_arguments_and_no_others():
    assert {
        name: wrong for name in FUNCTIONS if (wrong := listed(find(name)) ^ set(arguments(name)))
    } == {}


def test_every_function_says_what_it_returns_and_raises():
    def lacks(function):
        sections = set(re.findall(r"^(\w+):$", inspect.getdoc(function), re.MULTILINE))
        returns = inspect.signature(function).return_annotation is not None
        return "Raises" not in sections or (returns and not sections & {"Returns", "Yields"})

    assert [name for name in FUNCTIONS if lacks(find(name))] == []


def test_every_class_and_method_names_its_arguments():
    def named(thing):
        if inspect.isclass(thing):
            return described_fields(thing)
        return listed(thing) | set(re.findall(r"`(\w+)`", inspect.getdoc(thing)))

    callables = [name for name in ENTRIES if ENTRIES[name] and name not in FUNCTIONS]
    assert {
        name: missing for name in callables if (missing := set(arguments(name)) - named(find(name)))
    } == {}


def test_every_attribute_is_described():
    def described(name):
        thing = find(name)
        if isinstance(thing, property | functools.cached_property) and inspect.getdoc(thing):
            return True
        return name.rpartition(".")[2] in described_fields(owner(name))

    attributes = [name for name in ENTRIES if not ENTRIES[name] and inspect.isclass(owner(name))]
    assert attributes and [name for name in attributes if not described(name)] == []
