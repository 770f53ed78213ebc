"""The parts of a jaxpr, told apart without their classes.

Importing `jax.extend` takes over a tenth of a second, so only the type checker does.
"""

from typing import TYPE_CHECKING, TypeAlias, cast

if TYPE_CHECKING:
    from jax.core import ShapedArray
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
    from typing_extensions import TypeIs

# What an operation reads: a variable, or a number that is written in its place.
Atom: TypeAlias = "Var | Literal"


def is_literal(atom: Atom) -> "TypeIs[Literal]":
    """A literal cannot be hashed, so ask this before looking an atom up."""
    return hasattr(atom, "val")


def aval(atom: Atom) -> "ShapedArray":
    """Its shape and dtype. JAX declares a wider type, which also covers what is not an array."""
    return cast("ShapedArray", atom.aval)


def makers(jaxpr: "Jaxpr") -> dict["Var", "JaxprEqn"]:
    """The operation that makes each variable."""
    return {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}


def inner_jaxprs(eqn: "JaxprEqn") -> list["Jaxpr"]:
    """The bodies of a call, a branch or a loop."""
    bodies: list[Jaxpr] = []
    for setting in eqn.params.values():
        for item in setting if type(setting) is tuple else [setting]:
            if hasattr(item, "eqns"):
                bodies.append(item.jaxpr if hasattr(item, "jaxpr") else item)  # less any constants
    return bodies


def is_closed(value: object) -> bool:
    """Whether it is a jaxpr together with its constants."""
    return hasattr(value, "jaxpr") and hasattr(value, "consts")
