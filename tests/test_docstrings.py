"""The examples in the docstrings run."""

import doctest
import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxmdp as jm

PACKAGE = Path(jm.__file__).parent


def modules_with_examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in path.read_text():
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            yield importlib.import_module(name.removesuffix(".__init__"))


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
