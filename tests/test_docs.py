"""The code in the README, the manual and the notebooks runs, and prints what they show.

`make redraw` runs these tests with REDRAW set. They then write back what the code prints and draws.
"""

import os
import re
from pathlib import Path

import jax
import matplotlib
import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "experiments").glob("*.ipynb"))
REDRAW = bool(os.environ.get("REDRAW"))
BLOCK = re.compile(
    r"(?<!<!-- not run -->\n)^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
"""A block of Python. A block of text right after it is what it prints."""
SLOW = {f"recipes/{name}" for name in ("equilibrium", "estimation", "life-cycle")} | {
    f"reference/{name}" for name in ("generated", "horizon", "infinite", "policies")
}
"""The pages that compile for more than a few seconds."""


def name_of(page):
    return page.relative_to(DOCS if DOCS in page.parents else ROOT).with_suffix("").as_posix()


def links(page, mark=""):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(mark + r"\[[^\]]*\]\((?!http|#)([^)#\s]+)[^)]*\)", prose)
    return [(page.parent / target).resolve() for target in targets]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.thorough] * (name_of(page) in SLOW))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
    ids=name_of,
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    """A page's blocks share a namespace and JAX's default settings, and make their own checks."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": __name__}

    def with_output(block):
        exec(compile(block["code"], page.name, "exec"), names)
        printed = re.sub(r" +$", "", capsys.readouterr().out, flags=re.MULTILINE)
        if block["shown"] is None:
            return block[0]
        return f"```python\n{block['code']}```\n\n```text\n{printed}```\n"

    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            text = BLOCK.sub(with_output, page.read_text())
    finally:
        jax.config.update("jax_enable_x64", False)
        pyplot.close("all")
    for picture in links(page, "!"):
        with Image.open(picture.name) as drawn:
            if REDRAW:
                drawn.convert("RGB").quantize(128, dither=Image.Dither.NONE).save(picture)
    if REDRAW:
        page.write_text(text)
    assert text == page.read_text()


def test_links_lead_to_files_and_every_page_is_listed():
    """`make docs` checks the anchors too."""
    for page in PAGES:
        assert [link for link in links(page) if not link.exists()] == [], page
    listed = links(DOCS / "index.md") + links(DOCS / "reference" / "api" / "index.md")
    assert set(PAGES[1:]) - set(listed) == {DOCS / "index.md"}
    assert set(DOCS.rglob("*.png")) == {picture for page in PAGES for picture in links(page, "!")}
    assert SLOW.issubset(map(name_of, PAGES))


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in (DOCS / "reference" / "api").glob("*.md"))
    rendered = re.findall(r"^::: jaxmdp\.(\S+)", pages, re.MULTILINE)
    pinned = (ROOT / "tests" / "interface.txt").read_text()
    modules = "discounting|extend|infinite|plot|problems|robust|sensitivity"
    public = set(re.findall(rf"^jm\.((?:(?:{modules})\.)?\w+)", pinned, re.MULTILINE))
    returned = set(re.findall(r"^<(\w+)>", pinned, re.MULTILINE))
    assert public - {path.replace("solve.solve", "solve") for path in rendered} == set()
    assert returned - {path.rpartition(".")[2] for path in rendered} == set()


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def has_picture(notebook):
    return any("image/png" in output.get("data", {}) for output in outputs(notebook))


def is_warning(output):
    """Warnings hold paths of the machine that ran the notebook."""
    return output.get("name") == "stderr"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
@pytest.mark.thorough
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    place = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, timeout=600, record_timing=False, resources=place).execute()
    assert has_picture(notebook)
    if REDRAW:
        notebook.metadata.pop("language_info", None)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if not is_warning(output)]
        nbformat.write(notebook, path)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_can_be_read_without_running(path):
    notebook = nbformat.read(path, as_version=4)
    assert has_picture(notebook) and path.stat().st_size < 150_000
    assert not any(map(is_warning, outputs(notebook)))
