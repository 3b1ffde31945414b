"""The code in the README, the docs and the notebooks runs, and their links lead somewhere."""

import os
import re
from pathlib import Path

import jax
import matplotlib
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    """A page's blocks share a namespace and JAX's default settings, and make their own checks."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": __name__}
    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            for block in BLOCK.findall(page.read_text()):
                exec(compile(block, page.name, "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", False)
    assert "jm" in names


def test_links_lead_to_files_and_every_page_is_listed():
    for page in PAGES:
        for link in re.findall(
            r"\]\((?!http|#)([^)#\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", page.read_text())
        ):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    assert [p.name for p in PAGES[1:] if str(p.relative_to(ROOT)) not in PAGES[0].read_text()] == []


@pytest.mark.parametrize(
    "path", sorted((ROOT / "experiments").glob("*.ipynb")), ids=lambda p: p.name
)
@pytest.mark.thorough
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
