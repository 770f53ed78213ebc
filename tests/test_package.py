"""The package's shape: its layers and its public names."""

import graphlib
import inspect
import re

import grimp
import pytest
from importlinter.cli import lint_imports

import seqbias_jax as sb
from seqbias_jax.cli._parser import build_parser
from tests.tools import ROOT

PACKAGE = ROOT / "seqbias_jax"


@pytest.fixture(scope="module")
def imports():
    """Each module's imports, those inside functions too."""
    return imports_by_module()


def imports_by_module(**options):
    graph = grimp.build_graph(
        "seqbias_jax", include_external_packages=True, cache_dir=None, **options
    )
    ours = [name for name in graph.modules if name.startswith("seqbias_jax")]
    return {name: graph.find_modules_directly_imported_by(name) for name in ours}


def test_the_layers_hold():
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_there_is_no_import_cycle():
    imports = imports_by_module(exclude_type_checking_imports=True)
    assert set(graphlib.TopologicalSorter(imports).static_order()) > set(imports)


def test_annotations_form_no_cycle_outside_jobs_and_fitting(imports):
    """In those two, classes that hold each other also name each other."""
    allowed = ("seqbias_jax.jobs.", "seqbias_jax.lag.fitting.")
    rest = {name: modules for name, modules in imports.items() if not name.startswith(allowed)}
    assert set(graphlib.TopologicalSorter(rest).static_order()) > set(rest)


def test_a_subpackage_is_imported_only_through_its_init(imports):
    def subpackage(module):
        return module.split("._")[0]

    assert not [
        (importer, module)
        for importer, modules in imports.items()
        for module in modules
        if module.startswith("seqbias_jax.")
        and subpackage(module) not in (module, subpackage(importer), "seqbias_jax")
    ]


def test_no_private_module_of_jax_is_imported():
    assert not [path for path in PACKAGE.rglob("*.py") if "jax._src" in path.read_text()]


def describe(name, item):
    """A line for each public name, member and parameter."""
    yield name
    if inspect.ismodule(item):
        for inner in item.__all__:
            yield from describe(f"{name}.{inner}", getattr(item, inner))
    elif inspect.isfunction(item):
        for place, p in enumerate(inspect.signature(item).parameters.values()):
            how = place if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
            yield f"{name}({p.name}: {how}{'' if p.default is p.empty else f' = {p.default!r}'})"
    elif inspect.isclass(item):
        ours = [kind for kind in item.__mro__ if kind.__module__.startswith("seqbias_jax")]
        members = {m for kind in ours for m in (*vars(kind), *inspect.get_annotations(kind))}
        for member in sorted(m for m in members if not m.startswith("_")):
            own = getattr(item, member, None)
            yield from describe(f"{name}.{member}", getattr(own, "__func__", own))
        if item in (sb.Known, sb.Network, sb.Panels):
            yield from describe(f"{name}.__init__", item.__init__)


def public():
    lines = list(describe("sb", sb))
    [commands] = build_parser()._subparsers._group_actions
    for name, command in commands.choices.items():
        lines += [f"seqbias {name} {flag}" for flag in command._option_string_actions]
    return lines


def test_the_public_names_and_signatures_are_pinned():
    pinned = (ROOT / "tests" / "public.txt").read_text().splitlines()
    lost, new = sorted(set(pinned) - set(public())), sorted(set(public()) - set(pinned))
    assert not lost, f"released programs rely on {lost}"
    assert not new, f"add {new} to public.txt, if they are to stay for good"


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = sb, sb.core, sb.equations, sb.report, sb.simulation
    names = {name for module in modules for name in module.__all__} - {"__version__"}
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", text)]
