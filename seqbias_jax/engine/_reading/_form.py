"""The traced equations for rows of one shape, and the ways to evaluate parts of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax.engine._reading._structure import (
    Degrees,
    Stage,
    Term,
    has_step,
    inner_jaxprs,
    is_literal,
    needs_forward,
    operations,
    rounded_steps,
    split_terms,
)

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

_ROUNDED = {
    *("add", "add_any", "sub", "mul", "div", "dot_general", "reduce_sum", "integer_pow", "pow"),
    *("exp", "log", "sqrt", "logistic", "tanh", "erf", "sin", "cos", "digamma", "lgamma"),
    *("jit", "custom_jvp_call"),
}


class Form:
    """The equations for rows of one shape."""

    def __init__(self, jaxpr: "Jaxpr", n_blocks: int, n_arrays: int) -> None:
        self.jaxpr = jaxpr
        self.theta = jaxpr.invars[:n_blocks]
        self._by_block = [Degrees(jaxpr, [var]) for var in self.theta]
        moving = Degrees(jaxpr, self.theta)
        self.has_step = has_step(jaxpr, moving)
        self.allows_forward = not any(
            eqn.primitive.name.startswith("custom_vjp") for eqn in operations(jaxpr, moving)
        )
        self.forward = self.allows_forward and needs_forward(jaxpr, moving)
        self.by_row = Degrees(jaxpr, jaxpr.invars[n_blocks : n_blocks + n_arrays])
        self.rounded_steps = rounded_steps(jaxpr, self.by_row)
        self.terms = [split_terms(jaxpr, output, moving) for output in jaxpr.outvars]
        self.fine_terms = [split_terms(jaxpr, out, moving, self.by_row) for out in jaxpr.outvars]

    def needs(self, *atoms: Any) -> set[int]:
        """The blocks of θ that any of these variables depends on."""
        real = [atom for atom in atoms if atom is not None]
        return {b for b, degrees in enumerate(self._by_block) if any(map(degrees.of, real))}

    def arrays_read(self) -> set[int]:
        """Which of a row's arrays enter any operation."""
        atoms = (*self.jaxpr.outvars, *(atom for eqn in self.jaxpr.eqns for atom in eqn.invars))
        used = {atom for atom in atoms if not is_literal(atom)}
        return {i for i, var in enumerate(self.jaxpr.invars[len(self.theta) :]) if var in used}

    def _making(self, atoms: Sequence[Any]) -> list[Any]:
        """The operations that some variables need, in order."""
        wanted = {atom for atom in atoms if not is_literal(atom)}
        eqns = []
        for eqn in reversed(self.jaxpr.eqns):
            if wanted.intersection(eqn.outvars):
                eqns.append(eqn)
                wanted.update(atom for atom in eqn.invars if not is_literal(atom))
        return eqns[::-1]

    def evaluate(self, atoms: Sequence[Any], closed: list[Any], *inputs: Any) -> list[Any]:
        """The values of some variables, computing only what they need."""
        part = self.jaxpr.replace(outvars=list(atoms), eqns=self._making(atoms))
        return jax.core.eval_jaxpr(part, closed, *jax.tree.leaves(inputs))

    def shaken(self, blocks: Stage, error: Any, closed: list[Any], *inputs: Any) -> jax.Array:
        """Some blocks' equations, if each result were off by about `error` of its size."""
        outputs = [self.jaxpr.outvars[b] for b in blocks]
        variables = *self.jaxpr.constvars, *self.jaxpr.invars
        known = dict(zip(variables, (*closed, *jax.tree.leaves(inputs)), strict=True))

        def run(eqns: list[Any], results: Sequence[Any]) -> list[Any]:
            atoms = [atom for eqn in eqns for atom in eqn.invars] if eqns else results
            read = list(dict.fromkeys(atom for atom in atoms if not is_literal(atom)))
            part = self.jaxpr.replace(constvars=[], invars=read, outvars=list(results), eqns=eqns)
            return jax.core.eval_jaxpr(part, [], *(known[atom] for atom in read))

        rng = np.random.default_rng(0)
        for eqn in self._making(outputs):
            values = run([eqn], eqn.outvars)
            if eqn.primitive.name in _ROUNDED:
                size = float(rng.choice([-1, 1]) * rng.uniform(1, 3)) * error
                values = [_off_by(size, value) for value in values]
            known.update(zip(eqn.outvars, values, strict=True))
        return jnp.concatenate([jnp.ravel(value) for value in run([], outputs)])

    def numbers(self, sizes: Sequence[int]) -> tuple[int, int]:
        """Roughly how many numbers a row holds while its values are computed, and its Jacobian."""

        def held(eqns: Any) -> int:
            made = [
                var for eqn in eqns if any(map(self.by_row.of, eqn.invars)) for var in eqn.outvars
            ]
            inside = [
                each
                for eqn in eqns
                for body in inner_jaxprs(eqn)
                for each in operations(body, None)
            ]
            return sum(
                var.aval.size for var in (*made, *(v for eqn in inside for v in eqn.outvars))
            )

        # Forward mode gives each such number a derivative in every parameter of a block.
        terms = [term for own in self.terms for term in own]
        scalars = [atom for term in terms for atom in (*term.times, *term.over)]
        vectors = [term.vector for term in terms if term.vector is not None]
        forward = self._making(vectors + scalars * self.forward)
        tangents = sum(
            size * held([eqn for eqn in forward if any(map(degrees.of, eqn.invars))])
            for size, degrees in zip(sizes, self._by_block, strict=True)
        )
        values = held(self.jaxpr.eqns) + sum(sizes)
        return values, 2 * values + tangents

    def factors(self, terms: Sequence[Term], closed: list[Any], *inputs: Any) -> list[Any]:
        """Each term's scalar and vector. Any matrix is left to the caller."""
        atoms = [a for t in terms for a in (*t.times, *t.over, t.vector) if a is not None]
        values = iter(self.evaluate(atoms, closed, *inputs))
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


def _off_by(share: float, value: Any) -> Any:
    if value.dtype != np.float64:
        return value
    # Arithmetic on whole numbers is exact, and `==` may rely on that.
    return value * jnp.where(value == jnp.round(value), 1.0, 1 + share)
