"""What is computed on one chunk of rows: sums of the equations, and their derivatives."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax.engine._passes._control import namespace
from seqbias_jax.engine._passes._rows import Chunk
from seqbias_jax.engine._reading._structure import Stage, Term
from seqbias_jax.engine._reading._trace import Theta, Traced

_THIN = 3  # columns, up to which a matrix product is slower than one for each


def flatten(theta: Theta, blocks: Stage) -> Any:
    xp = namespace(*(theta[b] for b in blocks))
    return xp.concatenate([xp.ravel(theta[b]) for b in blocks])


def replaced(theta: Theta, blocks: Stage, flat: Any) -> Theta:
    """θ with these blocks read from a flat vector, or from a row of them for each replicate."""
    theta, offset = list(theta), 0
    for b in blocks:
        shape = np.shape(theta[b])
        size = math.prod(shape)
        theta[b] = flat[..., offset : offset + size].reshape((*flat.shape[:-1], *shape))
        offset += size
    return theta


def _weighted(weight: jax.Array, values: jax.Array) -> jax.Array:
    # A row that does not count must not bring in a NaN either.
    weight = weight.reshape(*weight.shape, *[1] * (values.ndim - weight.ndim))
    return jnp.where(weight != 0, weight * values, 0.0)


class _Terms:
    """Some blocks' terms on a chunk: for each, a scalar and a vector for every row."""

    def __init__(self, traced: Traced, blocks: Stage, chunk: Chunk, fine: bool = False) -> None:
        which = traced.form_of(chunk.data)
        self.form, self.chunk = traced.forms[which], chunk
        self.closed = chunk.constants.closed[which]
        self.size, terms = 0, self.form.fine_terms if fine else self.form.terms
        self.terms: list[Term] = []
        for b in blocks:
            self.terms += [t._replace(offset=t.offset + self.size) for t in terms[b]]
            self.size += traced.sizes[b]

    def of_row(self, theta: Theta, row: Any, terms: list[Term]) -> list[Any]:
        return self.form.factors(terms, self.closed, theta, row, self.chunk.constants.given)

    def at(self, theta: Theta) -> Iterator[tuple[Term, jax.Array, jax.Array]]:
        pairs = jax.vmap(lambda row: self.of_row(theta, row, self.terms))(self.chunk.data)
        return ((term, c, v) for term, (c, v) in zip(self.terms, pairs, strict=True))

    def joined(self, pieces: list[tuple[Term, jax.Array]]) -> jax.Array:
        """Add pieces into their places along the first axis."""
        placed = [
            lax.pad(
                piece,
                0.0,
                [(t.offset, self.size - t.offset - len(piece), 0), *[(0, 0, 0)] * (piece.ndim - 1)],
            )
            for t, piece in pieces
        ]
        return sum(placed[1:], placed[0])


def residual(traced: Traced, blocks: Stage, chunk: Chunk, theta: Theta) -> jax.Array:
    """The equations' sum."""
    terms = _Terms(traced, blocks, chunk)
    return terms.joined([(t, _weighted(chunk.weight, c) @ v) for t, c, v in terms.at(theta)])


def residuals(
    traced: Traced, blocks: Stage, chunk: Chunk, theta: Theta, own: dict[int, Any], given: Any
) -> jax.Array:
    """`residual` for a batch, in which each has `own` blocks of θ and some constants of its own.

    Rows stay the outer axis, as the matrix products make and take them. A plain `vmap` would
    put the batch there, and spend most of its time on transposes.
    """
    terms = _Terms(traced, blocks, chunk, fine=True)
    form = terms.form

    def inputs(row: Any, own: dict[int, Any], given: Any) -> tuple[Any, ...]:
        at = [own.get(b, block) for b, block in enumerate(theta)]
        return (
            terms.closed,
            at,
            row,
            chunk.constants.given | given if given else chunk.constants.given,
        )

    def scalars(row: Any) -> list[Any]:
        return jax.vmap(lambda *x: [c for c, _ in form.factors(terms.terms, *inputs(row, *x))])(
            own, given
        )

    def summed(weighted: list[Any], *each: Any) -> jax.Array:
        def vectors(row: Any) -> list[Any]:
            return [v for _, v in form.factors(terms.terms, *inputs(row, *each))]

        first, pieces = jax.tree.map(lambda x: x[0], chunk.data), []
        for t, c, v, v0 in zip(
            terms.terms, weighted, jax.vmap(vectors)(chunk.data), vectors(first), strict=True
        ):
            piece = c @ v if t.vector is not None and form.by_row.of(t.vector) else c.sum() * v0
            if t.matrix is not None:
                piece = piece @ form.evaluate([t.matrix], *inputs(first, *each))[0]
            pieces.append((t, piece))
        return terms.joined(pieces)

    weighted = [_weighted(chunk.weight, c) for c in jax.vmap(scalars)(chunk.data)]
    return jax.vmap(summed, (1, 0, 0))(weighted, own, given)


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


def projected(traced: Traced, chunk: Chunk, theta: Theta, onto: jax.Array) -> jax.Array:
    """Each row's equations times `onto`, without forming the equations."""
    pieces = [
        _weighted(chunk.weight, c)[:, None] * (v @ onto[t.offset : t.offset + v.shape[1]])
        for t, c, v in _Terms(traced, traced.blocks, chunk).at(theta)
    ]
    return sum(pieces[1:], pieces[0])


def pullback(
    traced: Traced, blocks: Stage, wrt: Stage, chunk: Chunk, theta: Theta, onto: jax.Array
) -> jax.Array:
    """`jacobian(...).T @ onto`, by one reverse pass for each column of `onto`."""
    if traced.forms[traced.form_of(chunk.data)].forward:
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
    form, pieces = terms.form, []
    for term, scalar, vector in terms.at(theta):

        def factors(part: Any, b: int, row: Any, term: Term = term) -> Any:
            return terms.of_row(_with(theta, (b,), [part]), row, [term])[0]

        columns = []
        for b in wrt:
            block = jnp.zeros((vector.shape[1], traced.sizes[b]))
            if b in form.needs(*term.times, *term.over):
                scalar_of = partial(lambda b, part, row: factors(part, b, row)[0], b)
                block += _through_scalar(scalar_of, theta[b], vector, chunk, form.forward)
            if b in form.needs(term.vector):
                weight = _weighted(chunk.weight, scalar)
                vectors = jax.vmap(lambda part, row, b=b: factors(part, b, row)[1], (None, 0))
                summed = jax.jacfwd(lambda part, f=vectors, w=weight: w @ f(part, chunk.data))
                block += summed(theta[b]).reshape(block.shape)
            columns.append(block)
        pieces.append((term, jnp.concatenate(columns, axis=1)))
    return terms.joined(pieces)


def _through_scalar(
    scalar: Any, part: Any, vector: jax.Array, chunk: Chunk, forward: bool
) -> jax.Array:
    """Σ v ∂c′. A block with one row or column needs no rows × parameters array."""

    def summed(part: Any) -> jax.Array:
        return _weighted(chunk.weight, jax.vmap(scalar, (None, 0))(part, chunk.data)) @ vector

    if jnp.size(part) == 1:
        return jax.jvp(summed, [part], [jnp.ones_like(part)])[1][:, None]
    if vector.shape[1] == 1 and not forward:
        return jax.grad(lambda part: summed(part)[0])(part).reshape(1, -1)
    slopes = jax.vmap((jax.jacfwd if forward else jax.grad)(scalar), (None, 0))(part, chunk.data)
    return cross(_weighted(chunk.weight, slopes.reshape(len(vector), -1)), vector).T


def cross(scaled: jax.Array, plain: jax.Array) -> jax.Array:
    """`scaled.T @ plain`, in the forms that XLA is fastest at on a CPU."""
    if scaled.shape[1] <= _THIN:
        return jnp.stack([column @ plain for column in scaled.T])
    if plain.shape[1] <= _THIN:
        return cross(plain, scaled).T
    # The transpose joins the scaling's loop. Without barriers, XLA folds it into a slower product.
    return lax.optimization_barrier(lax.optimization_barrier(scaled.T) @ plain)


def affine(traced: Traced, stage: Stage, chunk: Chunk, theta: Theta) -> tuple[Any, Any]:
    """All that solves a linear stage, in one pass."""
    return residual(traced, stage, chunk, theta), jacobian(traced, stage, stage, chunk, theta)


def linearised(traced: Traced, stage: Stage, chunk: Chunk, theta: Theta) -> tuple[Any, Any, Any]:
    """All that a Newton step needs, in one pass."""
    return *affine(traced, stage, chunk, theta), squares(traced, stage, chunk, theta)


def slope_in_constant(traced: Traced, key: str, chunk: Chunk, theta: Theta) -> jax.Array:
    """The derivative of all the equations' sum in one given number."""

    def at(value: Any) -> jax.Array:
        constants = chunk.constants._replace(given=chunk.constants.given | {key: value})
        return residual(traced, traced.blocks, chunk._replace(constants=constants), theta)

    return jax.jvp(at, [chunk.constants.given[key]], [jnp.ones(())])[1]


def slope_in_array(
    traced: Traced, key: str, chunk: Chunk, theta: Theta, onto: jax.Array
) -> jax.Array:
    """The derivative of `projected` as all of a row's array `key` rises by 1."""

    def at(array: jax.Array) -> jax.Array:
        return projected(traced, chunk._replace(data=chunk.data | {key: array}), theta, onto)

    return jax.jvp(at, [chunk.data[key]], [jnp.ones_like(chunk.data[key])])[1]


def shaken(traced: Traced, blocks: Stage, chunk: Chunk, theta: Theta, error: Any) -> jax.Array:
    """`values`, if each step of the arithmetic had about this relative error."""
    terms, given = _Terms(traced, blocks, chunk), chunk.constants.given
    rows = jax.vmap(lambda row: terms.form.shaken(blocks, error, terms.closed, theta, row, given))
    return _weighted(chunk.weight, rows(chunk.data))


def linearised_with_rounding(
    traced: Traced, stage: Stage, chunk: Chunk, theta: Theta
) -> tuple[Any, ...]:
    """`linearised`, and each equation's rounding error in units of the arithmetic's precision."""
    step = 1e-12  # a difference, since a user's function may have no forward derivative
    moved = shaken(traced, stage, chunk, theta, step) - values(traced, stage, chunk, theta)
    rounding = jnp.where(jnp.isfinite(moved), jnp.abs(moved), 0.0).sum(axis=0) / step
    return *linearised(traced, stage, chunk, theta), rounding


def _with(theta: Theta, blocks: Stage, parts: list[Any]) -> Theta:
    changed = dict(zip(blocks, parts, strict=True))
    return [changed.get(b, block) for b, block in enumerate(theta)]
