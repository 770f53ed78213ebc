"""The traced equations as sums of scalar × vector terms, and the ways to evaluate parts of them.

Most estimating functions are a residual times a row of data. In that form a chunk's Jacobian is
one matrix product, X′DX, where forward mode would fill a jobs × p × p array. Whatever has no such
form is one term, with all of it as the vector. A `Form` holds the terms for rows of one shape.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._types import Array
from seqbias_jax.engine._reading._modes import allows_forward, needs_forward
from seqbias_jax.engine._reading._structure import (
    Atom,
    Degrees,
    Stage,
    aval,
    has_step,
    is_literal,
    makers,
    operations,
    operations_inside,
    rounded_steps,
)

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


def _split_terms(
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


# The operations whose results `Form.perturbed` changes.
_ROUNDED = {
    *("add", "add_any", "sub", "mul", "div", "dot_general", "reduce_sum", "integer_pow", "pow"),
    *("exp", "log", "sqrt", "logistic", "tanh", "erf", "sin", "cos", "digamma", "lgamma"),
    *("jit", "custom_jvp_call"),
}
_LOOPS = ("scan", "while")
FLOAT_BYTES = 8


class RowBytes(NamedTuple):
    """Roughly the work space that one row takes, by what is computed."""

    values: int
    jacobian: int


class Form:
    """The equations for rows of one shape.

    The jaxpr takes θ's blocks, a row's arrays and any runtime constants, and has an output for each
    block. A method's `inputs` are pytrees whose leaves are those, in that order, and `captured`
    holds the arrays that the function closes over.
    """

    def __init__(self, jaxpr: "Jaxpr", n_blocks: int, n_arrays: int) -> None:
        self.jaxpr = jaxpr
        self.theta = jaxpr.invars[:n_blocks]
        self._in_block = [Degrees(jaxpr, [var]) for var in self.theta]
        in_theta = Degrees(jaxpr, self.theta)
        self.in_row = Degrees(jaxpr, jaxpr.invars[n_blocks : n_blocks + n_arrays])
        self.has_step = has_step(jaxpr, in_theta)
        self.has_loop = any(eqn.primitive.name in _LOOPS for eqn in operations(jaxpr, self.in_row))
        self.rounded_steps = rounded_steps(jaxpr, self.in_row)
        self.allows_forward = allows_forward(jaxpr, in_theta)
        self.uses_forward = self.allows_forward and needs_forward(jaxpr, self.theta)
        # Each block's terms. The fine ones are split further, and must not be differentiated.
        self.terms = [_split_terms(jaxpr, output, in_theta) for output in jaxpr.outvars]
        self.fine_terms = [_split_terms(jaxpr, out, in_theta, self.in_row) for out in jaxpr.outvars]

    def needs(self, *atoms: "Atom | None") -> set[int]:
        """The blocks of θ that any of these variables depends on."""
        present = [atom for atom in atoms if atom is not None]
        return {b for b, degrees in enumerate(self._in_block) if any(map(degrees.of, present))}

    def needs_forward_for(self, blocks: Stage) -> bool:
        """`uses_forward`, for some blocks' equations alone."""
        if not self.uses_forward:
            return False
        return needs_forward(self._part([self.jaxpr.outvars[b] for b in blocks]), self.theta)

    def arrays_read(self) -> set[int]:
        """Which of a row's arrays enter any operation."""
        atoms = (*self.jaxpr.outvars, *(atom for eqn in self.jaxpr.eqns for atom in eqn.invars))
        used = {atom for atom in atoms if not is_literal(atom)}
        return {i for i, var in enumerate(self.jaxpr.invars[len(self.theta) :]) if var in used}

    def _making(self, atoms: Sequence[Atom]) -> list["JaxprEqn"]:
        """The operations that some variables need, in order."""
        wanted = {atom for atom in atoms if not is_literal(atom)}
        eqns = []
        for eqn in reversed(self.jaxpr.eqns):
            if wanted.intersection(eqn.outvars):
                eqns.append(eqn)
                wanted.update(atom for atom in eqn.invars if not is_literal(atom))
        return eqns[::-1]

    def _part(self, atoms: Sequence[Atom]) -> "Jaxpr":
        """The jaxpr that gives some variables, with only the operations that they need."""
        return self.jaxpr.replace(outvars=list(atoms), eqns=self._making(atoms))

    def evaluate(
        self, atoms: Sequence[Atom], captured: Sequence[Array], *inputs: object
    ) -> list[jax.Array]:
        """The values of some variables, computing only what they need."""
        return jax.core.eval_jaxpr(self._part(atoms), captured, *jax.tree.leaves(inputs))

    def factors(
        self, terms: Sequence[Term], captured: Sequence[Array], *inputs: object
    ) -> list[tuple[jax.Array, jax.Array]]:
        """Each term's scalar and vector. Any matrix is left to the caller."""
        atoms = [a for t in terms for a in (*t.times, *t.over, t.vector) if a is not None]
        values = iter(self.evaluate(atoms, captured, *inputs))
        pairs = []
        for term in terms:
            scalar = jnp.asarray(term.sign, float)
            for _ in term.times:
                scalar = scalar * next(values)
            for _ in term.over:
                scalar = scalar / next(values)
            vector = jnp.ones(1) if term.vector is None else jnp.ravel(next(values))
            pairs.append((scalar, vector))
        return pairs

    def perturbed(
        self, blocks: Stage, error: float, captured: Sequence[Array], *inputs: object
    ) -> jax.Array:
        """Some blocks' equations, if each result were off by about `error` of its size."""
        outputs = [self.jaxpr.outvars[b] for b in blocks]
        variables = *self.jaxpr.constvars, *self.jaxpr.invars
        known = dict(zip(variables, (*captured, *jax.tree.leaves(inputs)), strict=True))

        def run(eqns: list["JaxprEqn"], results: Sequence[Atom]) -> list[jax.Array]:
            atoms = [atom for eqn in eqns for atom in eqn.invars] if eqns else results
            read = list(dict.fromkeys(atom for atom in atoms if not is_literal(atom)))
            part = self.jaxpr.replace(constvars=[], invars=read, outvars=list(results), eqns=eqns)
            return jax.core.eval_jaxpr(part, [], *(known[atom] for atom in read))

        rng = np.random.default_rng(0)
        for eqn in self._making(outputs):
            values = run([eqn], eqn.outvars)
            if eqn.primitive.name in _ROUNDED:
                # Each error has a random sign and size. Equal ones would cancel in a difference.
                relative = float(rng.choice([-1, 1]) * rng.uniform(1, 3)) * error
                values = [_off_by(relative, value) for value in values]
            known.update(zip(eqn.outvars, values, strict=True))
        return jnp.concatenate([jnp.ravel(value) for value in run([], outputs)])

    def row_bytes(self, sizes: Sequence[int]) -> RowBytes:
        """The work space that one row takes. `sizes` are those of θ's blocks."""
        terms = [term for block_terms in self.terms for term in block_terms]
        in_forward_mode = [term.vector for term in terms if term.vector is not None]
        if self.uses_forward:
            in_forward_mode += [atom for term in terms for atom in (*term.times, *term.over)]
        eqns = self._making(in_forward_mode)
        # Forward mode gives each number a derivative in every parameter of a block.
        tangents = sum(
            size * self._numbers_made([eqn for eqn in eqns if degrees.reach(eqn)])
            for size, degrees in zip(sizes, self._in_block, strict=True)
        )
        values = self._numbers_made(self.jaxpr.eqns) + sum(sizes)
        # Reverse mode gives each number one derivative.
        return RowBytes(FLOAT_BYTES * values, FLOAT_BYTES * (2 * values + tangents))

    def _numbers_made(self, eqns: Sequence["JaxprEqn"]) -> int:
        """How many numbers these operations make for each row. All in a call or loop count."""
        on_row = [eqn for eqn in eqns if self.in_row.reach(eqn)]
        inside = [each for eqn in eqns for each in operations_inside(eqn)]
        return sum(aval(var).size for eqn in on_row + inside for var in eqn.outvars)


def _off_by(relative: float, value: jax.Array) -> jax.Array:
    if value.dtype != np.float64:
        return value
    # Arithmetic on whole numbers is exact, and `==` may rely on that.
    return value * jnp.where(value == jnp.round(value), 1.0, 1 + relative)
