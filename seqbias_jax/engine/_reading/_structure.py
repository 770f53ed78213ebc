"""What the jaxpr of an estimating function reveals about its shape.

Every rule here errs on the safe side: an operation it does not know makes the engine slower,
never wrong.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, Var

Stage = tuple[int, ...]

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "copy", "concatenate", "stack"),
    *("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"),
}
_EXACT = {
    *("broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "concatenate", "stack"),
    *("copy", "neg", "abs", "convert_element_type", "dynamic_slice", "gather"),
}
_ROUNDINGS = {"sign", "floor", "ceil", "round", "rem", "reduce_precision"}
_POINTWISE = {"eq", "ne", "is_finite"}  # true or false only at single points


def is_literal(atom: Any) -> bool:
    """Told without its class, since importing `jax.extend` takes over a tenth of a second."""
    return hasattr(atom, "val")


class Degrees:
    """Each variable's polynomial degree in some inputs: 0 if free of them, inf if not known."""

    def __init__(self, jaxpr: "Jaxpr", inputs: Collection[Any]) -> None:
        self._known: dict[Any, float] = dict.fromkeys(inputs, 1.0)
        for eqn in jaxpr.eqns:
            name, given = eqn.primitive.name, [self.of(atom) for atom in eqn.invars]
            if not any(given):
                continue
            if name in _LINEAR or (name == "div" and not given[1]):
                degree = max(given)
            elif name in ("mul", "dot_general"):
                degree = sum(given)
            else:
                degree = math.inf
            self._known.update(dict.fromkeys(eqn.outvars, degree))

    def of(self, atom: Any) -> float:
        if is_literal(atom) or 0 in getattr(atom.aval, "shape", ()):
            return 0.0
        return self._known.get(atom, 0.0)


def inner_jaxprs(eqn: Any) -> list["Jaxpr"]:
    """The bodies of a call, a branch or a loop."""
    values = [x for own in eqn.params.values() for x in (own if type(own) is tuple else [own])]
    return [getattr(x, "jaxpr", x) for x in values if hasattr(x, "eqns")]


def operations(jaxpr: "Jaxpr", moving: Degrees | None) -> Iterator[Any]:
    """The operations on anything that moves, at any depth. Inside a body, all count."""
    for eqn in jaxpr.eqns:
        if moving is None or any(map(moving.of, eqn.invars)):
            yield eqn
            for inner in inner_jaxprs(eqn):
                yield from operations(inner, None)


def _is_step(eqn: Any) -> bool:
    """Whether an operation rounds a number, or turns it into a truth value or an integer."""

    def discrete(atoms: Any) -> list[bool]:
        return [getattr(atom.aval.dtype, "kind", "") in "biu" for atom in atoms]

    if inner_jaxprs(eqn):
        return False
    to_discrete = any(discrete(eqn.outvars)) and not all(discrete(eqn.invars))
    return to_discrete or eqn.primitive.name in _ROUNDINGS


def has_step(jaxpr: "Jaxpr", moving: Degrees) -> bool:
    """Whether the equations jump with anything that moves."""
    return any(
        _is_step(eqn) and eqn.primitive.name not in _POINTWISE for eqn in operations(jaxpr, moving)
    )


def rounded_steps(jaxpr: "Jaxpr", by_row: Degrees) -> list[Any]:
    """The operations on a row whose result may jump with the rounding of earlier ones.

    A call or a loop counts as one if it holds any step.
    """
    rounded: set[Var] = set()
    found = []
    for eqn in jaxpr.eqns:
        if not any(map(by_row.of, eqn.invars)):
            continue
        reads_rounded = any(not is_literal(atom) and atom in rounded for atom in eqn.invars)
        inside = (each for body in inner_jaxprs(eqn) for each in operations(body, None))
        if (reads_rounded and _is_step(eqn)) or any(map(_is_step, inside)):
            found.append(eqn)
        if reads_rounded or eqn.primitive.name not in _EXACT:
            rounded.update(v for v in eqn.outvars if _is_float(v))
    return found


def _is_float(variable: Any) -> bool:
    return getattr(variable.aval.dtype, "kind", "") == "f"  # a random key's dtype has no kind


def needs_forward(jaxpr: "Jaxpr", moving: Degrees) -> bool:
    """Whether reverse mode could fail where forward mode works.

    It cannot pass a `while_loop`, and it carries a NaN back out of the branch that `where` drops.
    Branches such as p and 1 − p, which are finite together, are safe.
    """
    made_by: dict[Any, Any] = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def source(atom: Any) -> Any:
        while not is_literal(atom) and (eqn := made_by.get(atom)) is not None:
            inputs = [item for item in eqn.invars if not is_literal(item)]
            if len(inputs) != 1 or eqn.primitive.name not in (*_LINEAR, "stop_gradient"):
                break
            atom = inputs[0]
        return id(atom)

    def unsafe(eqn: Any) -> bool:
        name = eqn.primitive.name
        if name == "custom_jvp_call":  # its rule is differentiated, not its body
            return False
        inside = [each for inner in inner_jaxprs(eqn) for each in inner.eqns]
        return name in ("while", "cond", "select_n") or any(map(unsafe, inside))

    def harmless(eqn: Any) -> bool:
        where = eqn.primitive.name == "select_n" or eqn.params.get("name") == "_where"
        branches = eqn.invars[1:]
        return where and (len(set(map(source, branches))) == 1 or not any(map(moving.of, branches)))

    return any(
        any(map(moving.of, eqn.invars)) and unsafe(eqn) and not harmless(eqn) for eqn in jaxpr.eqns
    )


class Term(NamedTuple):
    """`sign * prod(times) / prod(over) * vector @ matrix`, added to an output from `offset` on."""

    vector: Any  # None stands for the number 1
    offset: int = 0
    sign: float = 1.0
    times: tuple[Any, ...] = ()
    over: tuple[Any, ...] = ()
    matrix: Any = None  # a constant, which a sum over rows can apply last


def split_terms(
    jaxpr: "Jaxpr", output: Any, moving: Degrees, by_row: Degrees | None = None
) -> list[Term]:
    """Write an output as a sum of scalar × vector terms.

    Most estimating functions are a residual times a row of data. In that form a chunk's
    Jacobian is one matrix product, X′DX, where forward mode would fill a jobs × p × p array.

    With `by_row`, it also splits c·(u + v) and takes out constant matrices. That suits plain sums
    only: if u and v nearly cancel, their separate derivatives lose twice the digits.
    """
    made_by: dict[Any, Any] = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def negated(terms: list[Term]) -> list[Term]:
        return [term._replace(sign=-term.sign) for term in terms]

    def constant_product(atom: Any) -> tuple[Any, Any] | None:
        """The parts of `vector @ matrix`, if the matrix is the same for every row and θ."""
        eqn = None if is_literal(atom) else made_by.get(atom)
        if (
            by_row is None
            or eqn is None
            or eqn.primitive.name != "dot_general"
            or not atom.aval.size
        ):
            return None
        vector, matrix = eqn.invars
        plain = eqn.params["dimension_numbers"] == (((0,), (0,)), ((), ()))
        plain &= (vector.aval.ndim, matrix.aval.ndim) == (1, 2) and matrix.aval.size > 0
        return (vector, matrix) if plain and not (moving.of(matrix) or by_row.of(matrix)) else None

    def split(atom: Any, depth: int, scaled: bool) -> list[Term]:
        if atom.aval.ndim == 0:
            return [Term(None, times=(atom,))]
        if (product := constant_product(atom)) is not None:
            vector, matrix = product
            inner = split(vector, depth, scaled)
            whole = len(inner) == 1 and inner[0].matrix is None and inner[0].vector is not None
            return [(inner[0] if whole else Term(vector))._replace(matrix=matrix)]
        # The depth bound keeps a long chain of sums from multiplying into many terms.
        if not moving.of(atom) or atom not in made_by or atom.aval.ndim > 1 or depth > 8:
            return [Term(atom)]
        name, inputs = made_by[atom].primitive.name, made_by[atom].invars
        ranks = [item.aval.ndim for item in inputs]
        if name in ("add", "sub") and scaled and by_row is None:
            return [Term(atom)]
        if name == "mul" and sorted(ranks) == [0, 1]:
            scalar, vector = inputs if ranks[0] == 0 else inputs[::-1]
            return [t._replace(times=(*t.times, scalar)) for t in split(vector, depth + 1, True)]
        if name == "div" and ranks == [1, 0]:
            return [
                t._replace(over=(*t.over, inputs[1])) for t in split(inputs[0], depth + 1, True)
            ]
        if name == "neg":
            return negated(split(inputs[0], depth + 1, scaled))
        if name in ("add", "sub") and all(i.aval.shape == atom.aval.shape for i in inputs):
            left, right = (split(item, depth + 3, scaled) for item in inputs)
            return left + (right if name == "add" else negated(right))
        if name == "concatenate":
            terms, offset = [], 0
            for item in inputs:
                terms += [
                    t._replace(offset=t.offset + offset) for t in split(item, depth + 1, scaled)
                ]
                offset += item.aval.size
            return terms
        return [Term(atom)]

    return [t for t in split(output, 0, False) if t.vector is None or t.vector.aval.size]


def order_stages(needs: Sequence[Collection[int]], groups: Sequence[Stage]) -> tuple[Stage, ...]:
    """Merge the groups of blocks that need each other, and put each after those it needs."""
    reach = [
        {
            j
            for j, other in enumerate(groups)
            if i == j or any(set(other) & set(needs[b]) for b in g)
        }
        for i, g in enumerate(groups)
    ]
    for via in range(len(groups)):
        reach = [r | reach[via] if via in r else r for r in reach]
    stages: dict[frozenset[int], Stage] = {}
    for i in sorted(range(len(groups)), key=lambda i: len(reach[i])):
        stages[frozenset(reach[i])] = (*stages.get(frozenset(reach[i]), ()), *groups[i])
    return tuple(stages.values())
