"""The docstrings are the reference, so each public call must say what it takes and gives."""

import inspect
import re

import pytest

import seqbias_jax as sb
from tests.tools import ROOT

MODULES = sb, sb.core, sb.equations, sb.report, sb.simulation
PUBLIC = {
    name: item
    for module in MODULES
    for name in module.__all__
    if callable(item := getattr(module, name))
}
# The classes that users make themselves. The others are results.
CONSTRUCTED = sb.Known, sb.Network, sb.Panels


def members(kind):
    for name in dir(kind):
        member = getattr(kind, name, None)
        is_ours = getattr(getattr(member, "fget", member), "__module__", "") or ""
        if not name.startswith("_") and is_ours.startswith("seqbias_jax"):
            yield name, member


def calls():
    for name, item in PUBLIC.items():
        if not inspect.isclass(item) or item in CONSTRUCTED:
            yield pytest.param(item, id=name)
        if inspect.isclass(item):
            routines = ((x, member) for x, member in members(item) if inspect.isroutine(member))
            yield from (pytest.param(member, id=f"{name}.{x}") for x, member in routines)


def section(item, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", f"{inspect.getdoc(item)}\n", re.MULTILINE)
    return found[1] if found else ""


def entries(item, title):
    return re.findall(r"^    \**(\w+):", section(item, title), re.MULTILINE)


@pytest.mark.parametrize("call", list(calls()))
def test_a_call_lists_its_arguments_and_says_what_it_returns(call):
    signature = inspect.signature(call)
    arguments = [name for name in signature.parameters if name != "self"]
    assert inspect.getdoc(call)
    if call in vars(sb.equations.LagEquations).values():  # a line each keeps U_stacked on a screen
        assert all(f"`{name}`" in call.__doc__ for name in arguments)
        return
    assert entries(call, "Args") == arguments
    if arguments and not inspect.isclass(call) and signature.return_annotation is not None:
        assert section(call, "Returns")


@pytest.mark.parametrize("kind", list(filter(inspect.isclass, PUBLIC.values())))
def test_a_class_describes_its_attributes(kind):
    assert vars(kind)["__doc__"]
    assert all(member.__doc__ for _, member in members(kind) if isinstance(member, property))
    declared = {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    described = {*entries(kind, "Attributes"), *entries(kind, "Args"), *dict(members(kind))}
    assert {name for name in declared if not name.startswith("_")} <= described


def test_the_site_has_every_public_name():
    pages = "".join(path.read_text() for path in (ROOT / "docs" / "site").glob("*.rst"))
    listed = set(re.findall(r"auto\w+:: (?:seqbias_jax\.)?(\w+)", pages))
    assert listed == set(sb.__all__) - {"__version__"}
