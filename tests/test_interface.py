"""The public names and signatures are kept for good, and imports point one way.

After adding to the interface, renew the pinned list with `python tests/test_interface.py`.
No line of it may change or go, except to gain a parameter that has a default.
"""

import ast
import enum
import graphlib
import inspect
import re
from pathlib import Path

import jaxmdp as jm
from jaxmdp.models.generated import Generated
from jaxmdp.models.table import Table

PINNED = Path(__file__).with_name("interface.txt")
PACKAGE = Path(jm.__file__).parent
MANUAL = "".join(page.read_text() for page in (PINNED.parents[1] / "docs").glob("*.md"))
LAYERS = [
    {"errors", "arrays", "compiling", "display", "storage", "solution", "tangents"},
    {"models"},
    {"criteria"},
    {"solvers"},
    {"driver", "concrete", "dropping", "progress", "checkpoint", "fingerprint", "derivatives"}
    | {"solve", "operators", "simulation", "chain"},
    {"sensitivity", "infinite", "discounting"},
    {"io", "problems", "plot"},
    {"cli", "__main__", "__init__"},
]


def signature(function):
    def plain(parameter):
        default = parameter.default
        simple = default is parameter.empty or isinstance(
            default, (int, float, str, tuple, type(None))
        )
        return parameter.replace(annotation=parameter.empty, default=default if simple else ...)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(p) for p in parameters if not p.name.startswith("_")]))


def is_public(owner, member):
    """Fields show in the signature. Of other members, those count that the manual names."""
    fields = getattr(owner, "_fields", getattr(owner, "__dataclass_fields__", ()))
    overrides = any(hasattr(base, member) for base in owner.__bases__)
    named = re.search(rf"(`|\.|def ){member}\b", MANUAL)
    return member not in fields and not overrides and bool(named)


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        yield name + signature(thing)
        for member, value in sorted(vars(thing).items()):
            if not member.startswith("_") and is_public(thing, member):
                call = getattr(thing, member) if isinstance(value, classmethod) else value
                yield f"{name}.{member}" + (signature(call) if callable(call) else "")
    else:
        yield name + (signature(thing) if inspect.isroutine(thing) else "")


def interface():
    methods = {"table.replace": Table.replace, "generated.replace": Generated.replace}
    methods |= {"generated.to_table": Generated.to_table}
    return [*describe("jm", jm), *(name + signature(method) for name, method in methods.items())]


def test_the_interface_is_as_pinned():
    assert interface() == PINNED.read_text().splitlines()


def imports():
    """Each module, with the package's modules that it imports anywhere."""
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    for module, path in paths.items():
        found = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxmdp":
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


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
