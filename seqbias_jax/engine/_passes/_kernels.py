"""What is computed on one chunk of rows: sums of the equations, and their derivatives.

A kernel takes its static arguments, then a `Chunk`, then θ and any others. Each term of an equation
is a scalar c times a vector v, and on a chunk they are (rows,) and (rows, length).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax._types import Array, PyTree
from seqbias_jax.engine._passes._arithmetic import namespace
from seqbias_jax.engine._passes._rows import Chunk
from seqbias_jax.engine._reading._form import Form, Term
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import RuntimeConstants, Theta, Traced

_THIN = 3  # columns, up to which one product for each column is faster than a matrix product
# The relative error with which rounding is imitated. It is thousands of times the real one, so that
# its effect can be measured, and yet small enough for that effect to be linear.
_PROBE = 1e-12


def flatten(theta: Theta, blocks: Stage) -> Array:
    """These blocks of θ as one vector."""
    xp = namespace(*(theta[b] for b in blocks))
    return xp.concatenate([xp.ravel(theta[b]) for b in blocks])


def replaced(theta: Theta, blocks: Stage, flat: Array) -> Theta:
    """θ with these blocks read from a flat vector, or from a row of them for each replicate."""
    theta = list(theta)
    offset = 0
    for b in blocks:
        shape = np.shape(theta[b])
        size = math.prod(shape)
        theta[b] = flat[..., offset : offset + size].reshape((*flat.shape[:-1], *shape))
        offset += size
    return theta


def _weighted(weight: jax.Array, values: jax.Array) -> jax.Array:
    # `where`, since a weight of zero times a NaN would be NaN.
    weight = weight.reshape(*weight.shape, *[1] * (values.ndim - weight.ndim))
    return jnp.where(weight != 0, weight * values, 0.0)


class _Terms:
    """Some blocks' terms on a chunk: for each, a scalar and a vector for every row."""

    def __init__(self, traced: Traced, blocks: Stage, chunk: Chunk, fine: bool = False) -> None:
        which = traced.form_of(chunk.data)
        self.form = traced.forms[which]
        self.chunk = chunk
        self.captured = chunk.constants.captured[which]
        terms = self.form.fine_terms if fine else self.form.terms
        self.size = 0  # of the blocks' equations, laid end to end
        self.terms: list[Term] = []  # with their offsets among those equations
        for b in blocks:
            self.terms += [t._replace(offset=t.offset + self.size) for t in terms[b]]
            self.size += traced.sizes[b]

    def of_row(
        self, theta: Theta, row: PyTree, terms: list[Term]
    ) -> list[tuple[jax.Array, jax.Array]]:
        """The scalar and the vector of each of these terms, for one row."""
        return self.form.factors(terms, self.captured, theta, row, self.chunk.constants.runtime)

    def at(self, theta: Theta) -> Iterator[tuple[Term, jax.Array, jax.Array]]:
        """Each term, with its c and v."""
        pairs = jax.vmap(lambda row: self.of_row(theta, row, self.terms))(self.chunk.data)
        return ((term, c, v) for term, (c, v) in zip(self.terms, pairs, strict=True))

    def joined(self, pieces: list[tuple[Term, jax.Array]]) -> jax.Array:
        """Add pieces into their places along the first axis."""
        placed = []
        for term, piece in pieces:
            first_axis = term.offset, self.size - term.offset - len(piece), 0
            other_axes = [(0, 0, 0)] * (piece.ndim - 1)
            placed.append(lax.pad(piece, 0.0, [first_axis, *other_axes]))
        return sum(placed[1:], placed[0])


def residual(traced: Traced, blocks: Stage, chunk: Chunk, theta: Theta) -> jax.Array:
    """The equations' sum."""
    terms = _Terms(traced, blocks, chunk)
    return terms.joined([(t, _weighted(chunk.weight, c) @ v) for t, c, v in terms.at(theta)])


def residuals(
    traced: Traced,
    blocks: Stage,
    chunk: Chunk,
    theta: Theta,
    batch_blocks: dict[int, Array],
    batch_runtime: RuntimeConstants,
) -> jax.Array:
    """`residual` for a batch of replicates, as (replicates, equations).

    Each has its own value of some blocks of θ and of some runtime constants, along a leading axis.

    Rows stay the outer axis, as the matrix products make and take them. A plain `vmap` would
    put the batch there, and spend most of its time on transposes.
    """
    terms = _Terms(traced, blocks, chunk, fine=True)
    form, shared_runtime = terms.form, chunk.constants.runtime

    def inputs(row: PyTree, parts: dict[int, Array], runtime: RuntimeConstants) -> object:
        """The equations' inputs for one replicate, from its `parts` of θ and its constants."""
        replicate_theta = [parts.get(b, block) for b, block in enumerate(theta)]
        return replicate_theta, row, shared_runtime | runtime if runtime else shared_runtime

    def scalars(row: PyTree) -> list[jax.Array]:
        def of_replicate(parts: dict[int, Array], runtime: RuntimeConstants) -> list[jax.Array]:
            at = inputs(row, parts, runtime)
            return [c for c, _ in form.factors(terms.terms, terms.captured, at)]

        return jax.vmap(of_replicate)(batch_blocks, batch_runtime)

    def summed(
        weighted: list[jax.Array], parts: dict[int, Array], runtime: RuntimeConstants
    ) -> jax.Array:
        def vectors(row: PyTree) -> list[jax.Array]:
            at = inputs(row, parts, runtime)
            return [v for _, v in form.factors(terms.terms, terms.captured, at)]

        # Any row will do for a vector or a matrix that is the same in all.
        any_row = jax.tree.map(lambda x: x[0], chunk.data)
        pieces = []
        for term, c, v, fixed_v in zip(
            terms.terms, weighted, jax.vmap(vectors)(chunk.data), vectors(any_row), strict=True
        ):
            varies = term.vector is not None and form.in_row.of(term.vector)
            piece = c @ v if varies else c.sum() * fixed_v
            if term.matrix is not None:
                at = inputs(any_row, parts, runtime)
                piece = piece @ form.evaluate([term.matrix], terms.captured, at)[0]
            pieces.append((term, piece))
        return terms.joined(pieces)

    weighted = [_weighted(chunk.weight, c) for c in jax.vmap(scalars)(chunk.data)]
    return jax.vmap(summed, (1, 0, 0))(weighted, batch_blocks, batch_runtime)


def squares(traced: Traced, blocks: Stage, chunk: Chunk, theta: Theta) -> jax.Array:
    """The sum of the squared terms: the size of the numbers that cancel at a root."""
    terms = _Terms(traced, blocks, chunk)
    return terms.joined([(t, _weighted(chunk.weight, c**2) @ v**2) for t, c, v in terms.at(theta)])


def values(traced: Traced, blocks: Stage, chunk: Chunk, theta: Theta) -> jax.Array:
    """Each row's equations."""
    terms = _Terms(traced, blocks, chunk)
    return terms.joined(
        [(t, _weighted(chunk.weight, c)[None] * v.T) for t, c, v in terms.at(theta)]
    ).T


def values_by_block(traced: Traced, chunk: Chunk, theta: Theta) -> list[jax.Array]:
    """`values` of each block apart. Joining them in every row takes longer than computing them."""
    factors = _Terms(traced, traced.blocks, chunk).at(theta)  # evaluated once, in the blocks' order
    by_block = []
    for b in traced.blocks:
        block = _Terms(traced, (b,), chunk)
        matched = zip(block.terms, islice(factors, len(block.terms)), strict=True)
        pieces = [(term, _weighted(chunk.weight, c)[None] * v.T) for term, (_, c, v) in matched]
        by_block.append(block.joined(pieces).T)
    return by_block


def projected(traced: Traced, chunk: Chunk, theta: Theta, onto: jax.Array) -> jax.Array:
    """Each row's equations times `onto`, without forming the equations."""
    pieces = [
        _weighted(chunk.weight, c)[:, None] * (v @ onto[t.offset : t.offset + v.shape[1]])
        for t, c, v in _Terms(traced, traced.blocks, chunk).at(theta)
    ]
    return sum(pieces[1:], pieces[0])


def pullback(
    traced: Traced, blocks: Stage, wrt: Stage, chunk: Chunk, theta: Theta, onto: jax.Array
) -> Array:
    """`jacobian(...).T @ onto`, by one reverse pass for each column of `onto`."""
    if traced.forms[traced.form_of(chunk.data)].needs_forward_for(blocks):
        return jacobian(traced, blocks, wrt, chunk, theta).T @ onto
    _, transpose = jax.vjp(
        lambda part: residual(traced, blocks, chunk, _with(theta, wrt, part)),
        [theta[b] for b in wrt],
    )
    return jax.vmap(lambda x: flatten(transpose(x)[0], tuple(range(len(wrt)))), 1, 1)(onto)


def jacobian(traced: Traced, blocks: Stage, wrt: Stage, chunk: Chunk, theta: Theta) -> jax.Array:
    """The derivative of some blocks' sum in some blocks of θ.

    A term c·v gives v ∂c′ + c ∂v. The first is one matrix product over the rows. The second,
    which is all there is for equations with no such form, comes from `jacfwd`.
    """
    terms = _Terms(traced, blocks, chunk)
    form = terms.form
    factors = list(terms.at(theta))
    weights = [_weighted(chunk.weight, c) for _, c, _ in factors]
    of_vectors: dict[tuple[int, int], jax.Array] = {}
    for stage in traced.stages():
        of_vectors |= _through_vectors(terms, weights, theta, [b for b in stage if b in wrt])

    def derivative(number: int, term: Term, v: jax.Array, b: int) -> jax.Array:
        """Of one term's sum, in block b."""

        def scalar(part: jax.Array, row: PyTree) -> jax.Array:
            return terms.of_row(_with(theta, (b,), [part]), row, [term])[0][0]

        result = jnp.zeros((v.shape[1], traced.sizes[b]))
        if b in form.needs(*term.times, *term.over):
            result += _through_scalar(scalar, theta[b], v, chunk, form)
        if (number, b) in of_vectors:
            result += of_vectors[number, b]
        return result

    pieces = []
    for number, (term, _, v) in enumerate(factors):
        columns = [derivative(number, term, v, b) for b in wrt]
        pieces.append((term, jnp.concatenate(columns, axis=1)))
    return terms.joined(pieces)


def _through_vectors(
    terms: _Terms, weights: Sequence[jax.Array], theta: Theta, blocks: Sequence[int]
) -> dict[tuple[int, int], jax.Array]:
    """Σ c ∂v in some blocks of θ, by the term's number and the block. `weights` are each term's c.

    The vectors of one stage usually share most of their work, as the parts of a gradient do. So
    one `jacfwd` serves them all.
    """
    needs = [terms.form.needs(term.vector) for term in terms.terms]
    numbers = [number for number, needed in enumerate(needs) if needed.intersection(blocks)]
    read = tuple(b for b in blocks if any(b in needed for needed in needs))
    if not read:
        return {}
    chosen = [terms.terms[number] for number in numbers]

    def sums(flat: jax.Array) -> list[jax.Array]:
        at = replaced(theta, read, flat)
        by_term = jax.vmap(lambda row: terms.of_row(at, row, chosen))(terms.chunk.data)
        return [weights[number] @ v for number, (_, v) in zip(numbers, by_term, strict=True)]

    differentiate = jax.jacfwd if terms.form.allows_forward else jax.jacrev
    slopes = differentiate(sums)(jnp.asarray(flatten(theta, read)))
    edges = np.cumsum([np.size(theta[b]) for b in read])[:-1]
    return {
        (number, b): part
        for number, slope in zip(numbers, slopes, strict=True)
        for b, part in zip(read, jnp.split(slope, edges, axis=1), strict=True)
        if b in needs[number]
    }


def _through_scalar(
    scalar: Callable[[jax.Array, PyTree], jax.Array],
    part: jax.Array,
    vector: jax.Array,
    chunk: Chunk,
    form: Form,
) -> jax.Array:
    """Σ v ∂c′, where c is `scalar(part, row)` and `part` is one block of θ.

    A result with one row or column needs no rows × parameters array.
    """

    def summed(part: jax.Array) -> jax.Array:
        return _weighted(chunk.weight, jax.vmap(scalar, (None, 0))(part, chunk.data)) @ vector

    if jnp.size(part) == 1 and form.allows_forward:
        return jax.jvp(summed, [part], [jnp.ones_like(part)])[1][:, None]
    if vector.shape[1] == 1 and not form.uses_forward:
        return jax.grad(lambda part: summed(part)[0])(part).reshape(1, -1)
    slope = jax.jacfwd(scalar) if form.uses_forward else jax.grad(scalar)
    slopes = jax.vmap(slope, (None, 0))(part, chunk.data)
    return cross(_weighted(chunk.weight, slopes.reshape(len(vector), -1)), vector).T


def cross(scaled: jax.Array, plain: jax.Array) -> jax.Array:
    """`scaled.T @ plain`, in the forms that XLA is fastest at on a CPU."""
    if scaled.shape[1] <= _THIN:
        return jnp.stack([column @ plain for column in scaled.T])
    if plain.shape[1] <= _THIN:
        return cross(plain, scaled).T
    # The barriers make XLA transpose while it scales. Otherwise it picks a slower kind of product.
    return lax.optimization_barrier(lax.optimization_barrier(scaled.T) @ plain)


def affine(traced: Traced, stage: Stage, chunk: Chunk, theta: Theta) -> tuple[jax.Array, jax.Array]:
    """The residual and the Jacobian, which solve a linear stage, in one pass."""
    return residual(traced, stage, chunk, theta), jacobian(traced, stage, stage, chunk, theta)


def linearised(
    traced: Traced, stage: Stage, chunk: Chunk, theta: Theta
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The residual, the Jacobian and `squares`, which a Newton step needs, in one pass."""
    return *affine(traced, stage, chunk, theta), squares(traced, stage, chunk, theta)


def slope_in_constant(traced: Traced, key: str, chunk: Chunk, theta: Theta) -> jax.Array:
    """The derivative of all the equations' sum in the scalar runtime constant `key`."""

    def at(value: jax.Array) -> jax.Array:
        constants = chunk.constants._replace(runtime=chunk.constants.runtime | {key: value})
        return residual(traced, traced.blocks, chunk._replace(constants=constants), theta)

    return _slope_in_all(at, chunk.constants.runtime[key], traced)


def slope_in_array(
    traced: Traced, key: str, chunk: Chunk, theta: Theta, onto: jax.Array
) -> jax.Array:
    """The derivative of `projected` as all of a row's array `key` rises by 1."""

    def at(array: jax.Array) -> jax.Array:
        return projected(traced, chunk._replace(data=chunk.data | {key: array}), theta, onto)

    return _slope_in_all(at, chunk.data[key], traced)


def _slope_in_all(function: Callable[[PyTree], jax.Array], at: PyTree, traced: Traced) -> jax.Array:
    """The derivative of a function of the equations as all of its argument rises by 1."""
    ones = jax.tree.map(jnp.ones_like, at)
    if traced.allows_forward:
        return jax.jvp(function, [at], [ones])[1]
    # Only reverse mode is allowed. It is linear in its cotangent, so its transpose is the JVP.
    value, backward = jax.vjp(function, at)
    return jax.vjp(backward, jnp.zeros_like(value))[1]((ones,))[0]


def perturbed(traced: Traced, blocks: Stage, chunk: Chunk, theta: Theta, error: float) -> jax.Array:
    """`values`, if each step of the arithmetic had about this relative error."""
    terms = _Terms(traced, blocks, chunk)
    form, runtime = terms.form, chunk.constants.runtime
    rows = jax.vmap(lambda row: form.perturbed(blocks, error, terms.captured, theta, row, runtime))
    return _weighted(chunk.weight, rows(chunk.data))


def linearised_with_rounding(
    traced: Traced, stage: Stage, chunk: Chunk, theta: Theta
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """`linearised`, and each equation's rounding error in units of the arithmetic's precision."""
    # A finite difference, since a user's function may have no forward derivative.
    moved = perturbed(traced, stage, chunk, theta, _PROBE) - values(traced, stage, chunk, theta)
    rounding = jnp.where(jnp.isfinite(moved), jnp.abs(moved), 0.0).sum(axis=0) / _PROBE
    return *linearised(traced, stage, chunk, theta), rounding


def _with(theta: Theta, blocks: Stage, parts: Sequence[jax.Array]) -> Theta:
    """θ with new values for these blocks."""
    changed = dict(zip(blocks, parts, strict=True))
    return [changed.get(b, block) for b, block in enumerate(theta)]
