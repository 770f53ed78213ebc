"""Writing an equation as a sum of scalar × vector terms.

Most estimating functions are a residual times a row of data. In that form a chunk's Jacobian is
one matrix product, X′DX, where forward mode would fill a jobs × p × p array. Whatever has no such
form is one term, with all of it as the vector.
"""

from typing import TYPE_CHECKING, NamedTuple

from seqbias_jax.engine._reading._jaxprs import Atom, aval, is_literal, makers
from seqbias_jax.engine._reading._structure import Degrees

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

# The bound keeps a long chain of sums from multiplying into many terms. A sum doubles them, so it
# counts for more than the other operations, which count 1.
_MOST_DEPTH = 8
_DEPTH_OF_SUM = 3
_VECTOR_TIMES_MATRIX = (((0,), (0,)), ((), ()))  # as `dot_general` gives its axes


class Term(NamedTuple):
    """`sign * prod(times) / prod(over) * vector @ matrix`, added to an output from `offset` on."""

    vector: "Atom | None"  # None stands for the number 1
    offset: int = 0
    sign: float = 1.0
    times: tuple[Atom, ...] = ()  # scalars
    over: tuple[Atom, ...] = ()  # scalars
    matrix: "Atom | None" = None  # a constant, which a sum over rows can apply last


def split_terms(
    jaxpr: "Jaxpr", output: Atom, in_theta: Degrees, in_row: Degrees | None = None
) -> list[Term]:
    """An output's terms, less any that are empty.

    With `in_row`, it also splits c·(u + v) and takes out constant matrices. That suits plain sums
    only: if u and v nearly cancel, their separate derivatives lose twice the digits.
    """
    terms = _Splitter(jaxpr, in_theta, in_row).split(output, depth=0, scaled=False)
    return [term for term in terms if term.vector is None or aval(term.vector).size]


class _Splitter:
    """Walks back from an output, through the operations that keep the form."""

    def __init__(self, jaxpr: "Jaxpr", in_theta: Degrees, in_row: Degrees | None) -> None:
        self._makers = makers(jaxpr)
        self._in_theta = in_theta
        self._in_row = in_row

    def split(self, atom: Atom, depth: int, scaled: bool) -> list[Term]:
        """`scaled` is whether a scalar has been taken out on the way to this atom."""
        if aval(atom).ndim == 0:
            return [Term(None, times=(atom,))]
        eqn = None if is_literal(atom) else self._makers.get(atom)
        if eqn is None:
            return [Term(atom)]
        if self._is_constant_product(eqn):
            vector, matrix = eqn.invars
            inner = self.split(vector, depth, scaled)
            is_single = len(inner) == 1 and inner[0].matrix is None and inner[0].vector is not None
            return [(inner[0] if is_single else Term(vector))._replace(matrix=matrix)]
        if not self._in_theta.of(atom) or aval(atom).ndim > 1 or depth > _MOST_DEPTH:
            return [Term(atom)]
        return self._split_operation(atom, eqn, depth, scaled)

    def _split_operation(self, atom: Atom, eqn: "JaxprEqn", depth: int, scaled: bool) -> list[Term]:
        name, inputs = eqn.primitive.name, eqn.invars
        ranks = [aval(item).ndim for item in inputs]
        if name in ("add", "sub") and scaled and self._in_row is None:
            return [Term(atom)]
        if name == "mul" and sorted(ranks) == [0, 1]:
            scalar, vector = inputs if ranks[0] == 0 else inputs[::-1]
            terms = self.split(vector, depth + 1, scaled=True)
            return [term._replace(times=(*term.times, scalar)) for term in terms]
        if name == "div" and ranks == [1, 0]:
            vector, scalar = inputs
            terms = self.split(vector, depth + 1, scaled=True)
            return [term._replace(over=(*term.over, scalar)) for term in terms]
        if name == "neg":
            return _negated(self.split(inputs[0], depth + 1, scaled))
        if name in ("add", "sub") and all(aval(item).shape == aval(atom).shape for item in inputs):
            left, right = (self.split(item, depth + _DEPTH_OF_SUM, scaled) for item in inputs)
            return left + (right if name == "add" else _negated(right))
        if name == "concatenate":
            terms, offset = [], 0
            for item in inputs:
                for term in self.split(item, depth + 1, scaled):
                    terms.append(term._replace(offset=term.offset + offset))
                offset += aval(item).size
            return terms
        return [Term(atom)]

    def _is_constant_product(self, eqn: "JaxprEqn") -> bool:
        """Whether it is `vector @ matrix`, with a matrix that is the same for every row and θ."""
        if self._in_row is None or eqn.primitive.name != "dot_general":
            return False
        vector, matrix = eqn.invars
        return (
            eqn.params["dimension_numbers"] == _VECTOR_TIMES_MATRIX
            and (aval(vector).ndim, aval(matrix).ndim) == (1, 2)
            and aval(matrix).size > 0
            and not (self._in_theta.of(matrix) or self._in_row.of(matrix))
        )


def _negated(terms: list[Term]) -> list[Term]:
    return [term._replace(sign=-term.sign) for term in terms]
