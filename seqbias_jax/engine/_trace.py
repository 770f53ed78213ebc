"""An estimating function, traced once into the form that the compiled kernels take.

The trace, not the Python function, keys the compiled programs. So a fresh lambda with the same
body does not compile again, and a function whose global has changed is never answered from a
stale program.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax.engine._structure import (
    Degrees,
    Stage,
    Term,
    has_step,
    is_literal,
    order_stages,
    split_terms,
)

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

Theta = list[Any]  # θ's leaves, each called a block, in JAX's order


class Constants(NamedTuple):
    """What the equations read besides θ and a row."""

    closed: tuple[list[Any], ...]  # the arrays that the function closes over, for each row shape
    given: Any = None


class Form:
    """The equations for rows of one shape."""

    def __init__(self, jaxpr: "Jaxpr", n_blocks: int, n_arrays: int) -> None:
        self.jaxpr = jaxpr
        self.theta = jaxpr.invars[:n_blocks]
        self._by_block = [Degrees(jaxpr, [var]) for var in self.theta]
        moving = Degrees(jaxpr, self.theta)
        self.has_step = has_step(jaxpr, moving)
        self.by_row = Degrees(jaxpr, jaxpr.invars[n_blocks : n_blocks + n_arrays])
        self.terms = [split_terms(jaxpr, output, moving) for output in jaxpr.outvars]
        self.fine_terms = [split_terms(jaxpr, out, moving, self.by_row) for out in jaxpr.outvars]

    def needs(self, *atoms: Any) -> set[int]:
        """The blocks of θ that any of these variables depends on."""
        real = [atom for atom in atoms if atom is not None]
        return {b for b, degrees in enumerate(self._by_block) if any(map(degrees.of, real))}

    def evaluate(self, atoms: Sequence[Any], closed: list[Any], *inputs: Any) -> list[Any]:
        """The values of some variables, computing only what they need."""
        wanted = {atom for atom in atoms if not is_literal(atom)}
        eqns = []
        for eqn in reversed(self.jaxpr.eqns):
            if wanted.intersection(eqn.outvars):
                eqns.append(eqn)
                wanted.update(atom for atom in eqn.invars if not is_literal(atom))
        part = self.jaxpr.replace(outvars=list(atoms), eqns=eqns[::-1])
        return jax.core.eval_jaxpr(part, closed, *jax.tree.leaves(inputs))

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


class Traced:
    """Traced equations. Hashable, so that `jit` takes them as a static argument."""

    def __init__(self, jaxprs: Sequence["Jaxpr"], rows: Sequence[Any], theta: Theta) -> None:
        self.sizes = [math.prod(np.shape(block)) for block in theta]
        self.blocks: Stage = tuple(b for b, size in enumerate(self.sizes) if size)
        self._jaxprs = jaxprs
        self._shapes = [[leaf.shape for leaf in jax.tree.leaves(row)] for row in rows]
        self._key = tuple(map(_fingerprint, jaxprs))
        self._hash = hash(self._key)
        self._affine: dict[Stage, bool] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Traced) and self._key == other._key)

    @cached_property
    def forms(self) -> list[Form]:
        return [
            Form(jaxpr, len(self.sizes), len(row))
            for jaxpr, row in zip(self._jaxprs, self._shapes, strict=True)
        ]

    def form_of(self, chunk: Any) -> int:
        """Which form takes these rows."""
        return self._shapes.index([leaf.shape[1:] for leaf in jax.tree.leaves(chunk)])

    @cached_property
    def needs(self) -> list[set[int]]:
        """For each block of equations, the blocks of θ that it reads."""
        return [
            set().union(*(form.needs(form.jaxpr.outvars[b]) for form in self.forms))
            for b in range(len(self.sizes))
        ]

    def stages(self, declared: Sequence[Stage] | None = None) -> tuple[Stage, ...]:
        """An order of solving that the equations allow, as near the declared one as can be."""
        groups = [(b,) for b in self.blocks] if declared is None else declared
        kept = [tuple(b for b in group if self.sizes[b]) for group in groups]
        return order_stages(self.needs, [group for group in kept if group])

    def is_affine(self, stage: Stage) -> bool:
        """Whether a stage's equations are linear in its own parameters."""

        def linear(form: Form) -> bool:
            degrees = Degrees(form.jaxpr, [form.theta[b] for b in stage])
            return all(degrees.of(form.jaxpr.outvars[b]) <= 1 for b in stage)

        if stage not in self._affine:
            self._affine[stage] = all(map(linear, self.forms))
        return self._affine[stage]

    def index(self, blocks: Sequence[int]) -> np.ndarray:
        """Where these blocks lie in the flat θ."""
        ends = np.cumsum(self.sizes)
        return np.array([j for b in blocks for j in range(ends[b] - self.sizes[b], ends[b])], int)


def trace(
    function: Callable[[Any, Any, Any], Any], theta: Any, rows: Sequence[Any], given: Any = None
) -> tuple[Traced, Constants]:
    """Trace `function(theta, row, given)` for one example of each row shape."""

    def flat(theta: Any, row: Any, given: Any) -> list[Any]:
        return _matched(function(theta, row, given), theta)

    try:
        closed = [jax.make_jaxpr(flat)(theta, row, given) for row in rows]
    except jax.errors.TracerArrayConversionError as error:
        raise SpecificationError(
            "The estimating function calls NumPy (or SciPy or pandas) on a traced value. Use "
            "jax.numpy and jax.scipy inside it: jnp.exp(x), not np.exp(x)."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise SpecificationError(
            "The estimating function needs the value of a traced number, as `if`, `float`, "
            "`math.exp` and `x[mask]` do. Use jnp.where(condition, a, b) and jax.numpy instead."
        ) from error
    traced = Traced([item.jaxpr for item in closed], rows, jax.tree.leaves(theta))
    return traced, Constants(tuple(list(item.consts) for item in closed), given)


def _matched(equations: Any, theta: Any) -> list[Any]:
    """The equations' leaves in float64, once they are known to mirror θ."""
    structure: Any
    paths, structure = jax.tree.flatten_with_path(theta)
    try:
        blocks = [jnp.asarray(block, float) for block in structure.flatten_up_to(equations)]
    except (ValueError, TypeError) as error:
        raise SpecificationError(
            "The equations must have the structure of theta, with one equation for each "
            f"parameter: theta is {structure}, the equations are {jax.tree.structure(equations)}."
        ) from error
    for (path, parameters), block in zip(paths, blocks, strict=True):
        if block.size != parameters.size:
            raise SpecificationError(
                f"The equations and parameters differ in number: {block.size} equations for the "
                f"{parameters.size} parameters of theta{jax.tree_util.keystr(path)}. A function "
                "of a whole panel must sum over its jobs; one of a single job needs @per_job."
            )
    return blocks


def _fingerprint(jaxpr: "Jaxpr") -> tuple[Any, ...]:
    """A value that is equal only for jaxprs that compute the same thing."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if is_literal(atom):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def setting(value: Any) -> Any:
        if hasattr(value, "jaxpr") and hasattr(value, "consts") and not value.consts:
            return _fingerprint(value.jaxpr)
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        return value

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    body = tuple(
        (
            eqn.primitive,
            tuple(map(name, (*eqn.invars, *eqn.outvars))),
            tuple((key, setting(value)) for key, value in eqn.params.items()),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))
