"""Every example in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import importlib
import re
import shlex
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

from seqbias_jax.cli import main
from tests.tools import REAL, ROOT, code_blocks

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def pages_with_examples():
    for page in filter(code_blocks, PAGES):
        marks = [] if page.name == "five-steps.md" else [pytest.mark.thorough]
        yield pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_a_pages_examples(page, capsys, monkeypatch):
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for language, title, text in code_blocks(page):
        if title:  # a file for a later command; tests/engine runs the distributed script
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), vars(module))
        elif language == "text":
            assert capsys.readouterr().out == text
        elif language == "sh":
            for line in re.findall(r"^seqbias (.*)", text.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(line)) == 0
            capsys.readouterr()  # a later block of text is the output of Python alone


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", ["method.md", "five-steps.md"])
def test_a_map_names_real_code_and_tests(page):
    text = (ROOT / "docs" / page).read_text()
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert all((ROOT / "seqbias_jax" / name).exists() for name in re.findall(r"`(\S+\.py)`", text))
    assert not [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests]


def modules_with_examples():
    paths = [path for path in sorted(ROOT.glob("seqbias_jax/**/*.py")) if ">>>" in path.read_text()]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    return [name.removesuffix(".__init__") for name in names]


@pytest.mark.thorough
@pytest.mark.parametrize("name", modules_with_examples())
def test_docstrings(name):
    """Every example in the file is found and run, so none hides under another module's name."""
    module = importlib.import_module(name)
    result = doctest.testmod(module)
    assert result.failed == 0
    assert result.attempted == Path(module.__file__).read_text().count(">>> ")


def test_the_docstrings_have_examples():
    assert sum(path.read_text().count(">>> ") for path in ROOT.glob("seqbias_jax/**/*.py")) > 50


@pytest.mark.thorough
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_notebook_runs_and_shows_its_plots(path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Compiling" in output.get("text", "")]
    if "AUDITORY_CHOICES" in path.read_text():
        if not REAL.exists():
            pytest.skip("no real data")
        monkeypatch.setenv("AUDITORY_CHOICES", str(REAL / "auditory_choices.csv.gz"))
    nbclient.NotebookClient(notebook, timeout=300).execute()
