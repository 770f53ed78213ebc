"""Sphinx's settings. CONTRIBUTING.md has the command, which builds from the repository's root."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

from seqbias_jax import __version__

project = "seqbias_jax"
release = __version__
author = "The seqbias_jax developers"
copyright = author

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/site/*.rst", "notebooks/*.ipynb"]

myst_heading_anchors = 3  # so that a link to a heading works as it does in plain Markdown
nb_execution_mode = "off"  # a notebook is stored with its outputs

smartquotes = False  # quoted values in docstrings are there to be copied
default_role = "code"  # docstrings quote code in single backticks
autodoc_default_options = {"members": True, "inherited-members": "tuple, int, BaseException"}
autodoc_member_order = "groupwise"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # many are aliases that a user cannot import; the text says more
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]


def _add_contents(_: Sphinx, name: str, source: list[str]) -> None:
    """Make the sidebar from the pages' own lists, so that they need no directive of Sphinx's."""
    if name == root_doc:
        listed = source[0].partition("\n## Manual")[2]
        pages = re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", listed)
    elif name == "docs/api":
        pages = re.findall(r"\]\((site/\w+)\.rst\)", source[0])
    else:
        return
    source[0] += "\n".join(["\n```{toctree}", ":hidden:\n", *dict.fromkeys(pages), "```\n"])


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """A server opens index.html, and the first page is the README."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def _is_bare_field(
    app: Sphinx, what: str, name: str, member: object, skip: bool, options: object
) -> bool:
    """A named tuple's fields are described in its docstring, and their own say nothing."""
    return skip or (member.__doc__ or "").startswith("Alias for field")


def _without_state(
    app: Sphinx, what: str, name: str, member: object, options: object, *signature: str | None
) -> tuple[str, None] | None:
    """Users never construct a result, so its class shows no arguments."""
    return ("", None) if signature[0] == "(**state)" else None


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-skip-member", _is_bare_field)
    app.connect("autodoc-process-signature", _without_state)
    app.connect("build-finished", _add_index)
