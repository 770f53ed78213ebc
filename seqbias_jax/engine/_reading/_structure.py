"""What the jaxpr of an estimating function reveals: degrees, steps and the order of its stages.

Every rule here errs on the safe side: an operation it does not know makes the engine slower,
never wrong.

Importing `jax.extend` takes over a tenth of a second, so only the type checker does. The parts of
a jaxpr are therefore told apart by their attributes, and not by their classes.
"""

import math
from collections.abc import Collection, Iterator, Sequence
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


# The numbers of some blocks of θ, usually those that are solved together.
Stage = tuple[int, ...]

# Operations, by the names of JAX's primitives.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "copy", "concatenate", "stack"),
    *("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"),
}
_EXACT = {  # the same in every program, to the bit
    *("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "concatenate", "stack"),
    *("copy", "neg", "abs", "convert_element_type", "dynamic_slice", "gather"),
}
_ROUNDINGS = {"sign", "floor", "ceil", "round", "rem", "reduce_precision"}
_POINTWISE = {"eq", "ne", "is_finite"}  # true or false only at single points


class Degrees:
    """Each variable's polynomial degree in some inputs: 0 if free of them, inf if not known."""

    def __init__(self, jaxpr: "Jaxpr", inputs: Collection["Var"]) -> None:
        self._known: dict[Var, float] = dict.fromkeys(inputs, 1.0)
        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            degrees = [self.of(atom) for atom in eqn.invars]
            if not any(degrees):
                continue
            if name in _LINEAR or (name == "div" and not degrees[1]):
                degree = max(degrees)
            elif name in ("mul", "dot_general"):
                degree = sum(degrees)
            else:
                degree = math.inf
            self._known.update(dict.fromkeys(eqn.outvars, degree))

    def of(self, atom: Atom) -> float:
        """The degree of a variable. That of a literal or an empty array is 0."""
        if is_literal(atom) or 0 in getattr(atom.aval, "shape", ()):
            return 0.0
        return self._known.get(atom, 0.0)

    def reach(self, eqn: "JaxprEqn") -> bool:
        """Whether an operation reads anything that depends on the inputs."""
        return any(map(self.of, eqn.invars))


def operations(jaxpr: "Jaxpr", degrees: Degrees | None) -> Iterator["JaxprEqn"]:
    """The operations that depend on the inputs of `degrees`, or all of them if it is None.

    A call, a branch or a loop comes with every operation inside it, at any depth.
    """
    for eqn in jaxpr.eqns:
        if degrees is None or degrees.reach(eqn):
            yield eqn
            yield from operations_inside(eqn)


def operations_inside(eqn: "JaxprEqn") -> Iterator["JaxprEqn"]:
    for body in inner_jaxprs(eqn):
        yield from operations(body, None)


def _kind(atom: Atom) -> str:
    """NumPy's letter for its dtype. A random key's has none."""
    return getattr(aval(atom).dtype, "kind", "")


def _is_discrete(atom: Atom) -> bool:
    return _kind(atom) in "biu"


def _is_step(eqn: "JaxprEqn") -> bool:
    """Whether an operation rounds a number, or turns it into a truth value or an integer."""
    if inner_jaxprs(eqn):
        return False
    to_discrete = any(map(_is_discrete, eqn.outvars)) and not all(map(_is_discrete, eqn.invars))
    return to_discrete or eqn.primitive.name in _ROUNDINGS


def has_step(jaxpr: "Jaxpr", in_theta: Degrees) -> bool:
    """Whether the equations jump with θ."""
    return any(
        _is_step(eqn) and eqn.primitive.name not in _POINTWISE
        for eqn in operations(jaxpr, in_theta)
    )


def rounded_steps(jaxpr: "Jaxpr", in_row: Degrees) -> list["JaxprEqn"]:
    """The operations on a row whose result may jump with the rounding of earlier ones.

    A call or a loop counts as one if it holds any step.
    """
    rounded: set[Var] = set()
    steps = []
    for eqn in filter(in_row.reach, jaxpr.eqns):
        reads_rounded = any(not is_literal(atom) and atom in rounded for atom in eqn.invars)
        if (reads_rounded and _is_step(eqn)) or any(map(_is_step, operations_inside(eqn))):
            steps.append(eqn)
        if reads_rounded or eqn.primitive.name not in _EXACT:
            rounded.update(var for var in eqn.outvars if _kind(var) == "f")
    return steps


def order_stages(needs: Sequence[Collection[int]], groups: Sequence[Stage]) -> tuple[Stage, ...]:
    """Merge the groups of blocks that need each other, and put each after those it needs.

    `needs[b]` holds the blocks of θ that block b's equations read.
    """
    # For each group: itself, the groups that it reads, and then those that they read in turn.
    reach = []
    for i, group in enumerate(groups):
        read = {block for b in group for block in needs[b]}
        reach.append({j for j, other in enumerate(groups) if i == j or read.intersection(other)})
    for via in range(len(groups)):
        reach = [reached | reach[via] if via in reached else reached for reached in reach]
    # Groups that need each other reach the same set. A group reaches more than one that it only
    # reads, so sorting by that size gives an order of solving.
    stages: dict[frozenset[int], Stage] = {}
    for i in sorted(range(len(groups)), key=lambda i: len(reach[i])):
        reached_groups = frozenset(reach[i])
        stages[reached_groups] = (*stages.get(reached_groups, ()), *groups[i])
    return tuple(stages.values())
