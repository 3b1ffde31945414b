"""Imports point down the layers, and the trusted core imports nothing that proposes or tunes."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import jaxmdp as jm

PACKAGE = Path(jm.__file__).parent
MANUAL = (Path(__file__).resolve().parents[1] / "docs" / "architecture.md").read_text()
LAYERS = [
    {"errors"},
    {"backend"},
    {"graph"},
    {"models"},
    {"criteria"},
    {"solvers"},
    {"driver"},
    {"solve", "derivatives"},
    {"analysis"},
    {"sensitivity", "constrained", "infinite", "discounting", "robust"},
    {"io", "problems", "plot", "extend"},
    {"cli", "__main__", "__init__"},
]


def imports():
    """Each module, with the package's modules that it imports anywhere."""
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    for module, path in paths.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names = {alias.name for alias in node.names if alias.name.startswith("jaxmdp")}
                assert names <= {"jaxmdp"}, f"{module}: import with `from jaxmdp... import`"
                found |= {"__init__"} if names else set()
            elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxmdp":
                base = node.module.split(".")[1:]
                for alias in node.names:
                    options = (
                        [*base, alias.name],
                        [*base, alias.name, "__init__"],
                        base,
                        [*base, "__init__"],
                    )
                    found.add(next(name for name in map(".".join, options) if name in paths))
        yield module, found - {module}


def test_imports_point_down_and_form_no_cycle():
    layer = {name: depth for depth, names in enumerate(LAYERS) for name in names}
    graph = dict(imports())
    upwards = [
        (module, other)
        for module, others in graph.items()
        for other in others
        if layer[other.split(".")[0]] > layer[module.split(".")[0]]
    ]
    assert upwards == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_module_imports_a_private_name():
    private = {
        f"{path.stem}: {alias.name}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_")
    }
    assert private == set()


def test_the_manual_lists_the_layers_in_their_order():
    listed = re.findall(
        r"`(\w+)(?:/|\.py)`", "".join(re.findall(r"^\| `.*?\|", MANUAL.split("## ")[1], re.M))
    )
    layer = {name: depth for depth, names in enumerate(LAYERS) for name in names}
    assert set(listed) == set(layer) - {"__main__", "__init__"}
    assert [layer[name] for name in listed] == sorted(
        (layer[name] for name in listed), reverse=True
    )


def test_the_trusted_core_imports_nothing_that_proposes_or_tunes():
    """The driver's loop calls a solver, through its interface alone."""
    section = MANUAL.split("## The trusted core")[1].split("## ")[0]
    rows = "".join(re.findall(r"^\|.*", section, re.M))
    core = {name.replace("/", ".") for name in re.findall(r"`([\w/]+)\.py`", rows)}
    graph, reached = dict(imports()), set()
    assert len(core) > 10 and core <= set(graph)
    waiting = set(core)
    while waiting:
        reached |= waiting
        waiting = set().union(*(graph[module] for module in waiting)) - reached
    proposing = {name for name in reached if name.startswith(("solvers", "derivatives"))}
    assert proposing <= {"solvers.base"}


def test_no_folder_is_crowded():
    folders = collections.Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert max(folders.values()) <= 17
