"""An estimating function, traced once into the form that the compiled kernels take.

The trace, not the Python function, keys the compiled programs. So a fresh lambda with the same
body does not compile again, and a function whose global has changed is never answered from a
stale program.

Tracing also explains the usual mistakes, refuses a constant index past an array's end, and makes
a division exact where a threshold may follow it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import Array, PyTree
from seqbias_jax.engine._reading._form import Form, RowBytes
from seqbias_jax.engine._reading._identity import copied, detached, fingerprint
from seqbias_jax.engine._reading._modes import check_differentiable
from seqbias_jax.engine._reading._structure import (
    Degrees,
    Stage,
    aval,
    inner_jaxprs,
    is_closed,
    is_literal,
    order_stages,
    rounded_steps,
)

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn


# θ's leaves, each called a block, in JAX's order. They are JAX's arrays inside a program, and
# NumPy's in all that the engine hands back.
Theta = list[Any]

# Constants by name, which can change from one pass to the next with no new trace.
RuntimeConstants = dict[str, Array]


class Constants(NamedTuple):
    """What the equations read besides θ and a row."""

    captured: tuple[Sequence[Array], ...]  # what the function closes over, for each row shape
    runtime: Any = None  # `RuntimeConstants`, or None if the equations take none, like a user's


class Traced:
    """Traced equations. Hashable, so that `jit` takes them as a static argument.

    There is a jaxpr, and so a `Form`, for each shape of row. `rows` holds an example of each.
    """

    def __init__(self, jaxprs: Sequence["Jaxpr"], rows: Sequence[PyTree], theta: Theta) -> None:
        self.shapes = [np.shape(block) for block in theta]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.blocks: Stage = tuple(b for b, size in enumerate(self.sizes) if size)  # not empty
        self._jaxprs = jaxprs
        self._row_shapes = [[leaf.shape for leaf in jax.tree.leaves(row)] for row in rows]
        self.fingerprints = tuple(map(fingerprint, jaxprs))
        self._hash = hash(self.fingerprints)
        self._affine: dict[Stage, bool] = {}
        self._readers: dict[int, set[int]] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Traced) and self.fingerprints == other.fingerprints
        )

    @cached_property
    def forms(self) -> list[Form]:
        return [
            Form(jaxpr, len(self.sizes), len(row))
            for jaxpr, row in zip(self._jaxprs, self._row_shapes, strict=True)
        ]

    def form_of(self, rows: PyTree) -> int:
        """The number of the form that takes these rows, which lie along a leading axis."""
        return self._row_shapes.index([leaf.shape[1:] for leaf in jax.tree.leaves(rows)])

    @cached_property
    def needs(self) -> list[set[int]]:
        """For each block of equations, the blocks of θ that it reads."""
        return [
            set().union(*(form.needs(form.jaxpr.outvars[b]) for form in self.forms))
            for b in range(len(self.sizes))
        ]

    @property
    def allows_forward(self) -> bool:
        """Whether the equations have a derivative in forward mode."""
        return all(form.allows_forward for form in self.forms)

    @property
    def has_step(self) -> bool:
        """Whether the equations jump with θ."""
        return any(form.has_step for form in self.forms)

    @property
    def has_loop(self) -> bool:
        """Whether the equations have a `scan` or a `while_loop` that reads a row."""
        return any(form.has_loop for form in self.forms)

    @property
    def has_rounded_step(self) -> bool:
        """Whether two programs could put a row on different sides of some threshold."""
        return any(form.rounded_steps for form in self.forms)

    def reads_data(self, stage: Stage) -> bool:
        return any(form.in_row.of(form.jaxpr.outvars[b]) for form in self.forms for b in stage)

    def blocks_reading(self, array: int) -> set[int]:
        """The blocks of equations that depend on one of a row's arrays, counted in JAX's order."""
        if array not in self._readers:
            readers: set[int] = set()
            for form in self.forms:
                degrees = Degrees(form.jaxpr, [form.jaxpr.invars[len(self.sizes) + array]])
                outputs = enumerate(form.jaxpr.outvars)
                readers |= {b for b, output in outputs if degrees.of(output)}
            self._readers[array] = readers
        return self._readers[array]

    def earlier(self, stage: Stage) -> Stage:
        """The other blocks of θ that a stage reads."""
        return tuple(sorted(set().union(*(self.needs[b] for b in stage)) - set(stage)))

    def row_bytes(self, rows: PyTree) -> RowBytes:
        """The work space for each of these rows."""
        return self._row_bytes[self.form_of(rows)]

    @cached_property
    def _row_bytes(self) -> list[RowBytes]:
        return [form.row_bytes(self.sizes) for form in self.forms]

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
        starts = [0, *accumulate(self.sizes)]
        return np.array([j for b in blocks for j in range(starts[b], starts[b + 1])], int)


def trace(
    function: Callable[..., PyTree],
    theta: PyTree,
    rows: Sequence[PyTree],
    runtime_constants: object = None,
) -> tuple[Traced, Constants]:
    """Trace `function(theta, row, runtime_constants)` for one example of each row shape."""

    def flat(theta: PyTree, row: PyTree, runtime_constants: object) -> list[jax.Array]:
        return _matched(function(theta, row, runtime_constants), theta)

    with _mistakes_explained():
        traces = [jax.make_jaxpr(flat)(theta, row, runtime_constants) for row in rows]
    for each in traces:
        _refuse_refs(each.jaxpr)
    # The user may change an array after the fit, which must still solve the same equations.
    captured = tuple([copied(value) for value in each.consts] for each in traces)
    blocks = jax.tree.leaves(theta)
    for each, arrays in zip(traces, captured, strict=True):
        _check_indices(each.jaxpr, arrays)
        check_differentiable(each.jaxpr, arrays, len(blocks))
    jaxprs = [
        _with_exact_division(detached(each.jaxpr), len(blocks), len(jax.tree.leaves(row)))
        for each, row in zip(traces, rows, strict=True)
    ]
    return Traced(jaxprs, rows, blocks), Constants(captured, runtime_constants)


def _refuse_refs(jaxpr: "Jaxpr") -> None:
    """Dependencies are read from operations' results, so a write to a ref would be missed."""
    variables = (*jaxpr.constvars, *(var for eqn in jaxpr.eqns for var in eqn.outvars))
    if any(hasattr(var.aval, "inner_aval") for var in variables):
        raise SpecificationError(
            "The estimating function uses a mutable array, as `jax.new_ref` gives. Make a new "
            "array for each change instead, as in x = x.at[i].add(1)."
        )


@contextmanager
def _mistakes_explained() -> Iterator[None]:
    """Turn JAX's errors for the usual mistakes in an estimating function into advice."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise SpecificationError(
            "The estimating function calls NumPy (or SciPy or pandas) on a traced value. Use "
            "jax.numpy and jax.scipy inside it: jnp.exp(x), not np.exp(x), and "
            "jnp.asarray(table)[i], not table[i]."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise SpecificationError(
            "The estimating function needs the value of a traced number, as `if`, `float`, "
            "`math.exp` and `x[mask]` do. Use jnp.where(condition, a, b) and jax.numpy instead."
        ) from error
    except IndexError as error:
        raise SpecificationError(
            f"The estimating function has an index that does not fit its array or list: {error}."
        ) from error
    except TypeError as error:
        if "must have integer or boolean type" not in str(error):
            raise
        raise SpecificationError(
            "The estimating function uses a float as an index. A table's columns arrive as floats, "
            'even if they hold whole numbers, so convert it: theta[job["group"].astype(int)].'
        ) from error


def _matched(equations: PyTree, theta: PyTree) -> list[jax.Array]:
    """The equations' leaves in float64, once they are known to mirror θ."""
    structure: Any  # JAX's declared type hides its methods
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
            advice = (
                "Each parameter needs one equation, so a function of a whole panel must sum over "
                "its jobs. If there really are more conditions than parameters, as with extra "
                "instruments, multiply them by a matrix with a row for each parameter, as "
                "two-stage least squares and GMM do."
                if block.size > parameters.size
                else "Each parameter needs one equation. Check the length of the starting value."
            )
            raise SpecificationError(
                f"The equations and parameters differ in number: {block.size} equations for the "
                f"{parameters.size} parameters of theta{jax.tree_util.keystr(path)}. {advice}"
            )
    return blocks


class _Slices(NamedTuple):
    """What an operation reads along one axis of its first argument."""

    axis: int
    starts: np.ndarray
    width: int


def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


# The operations that JAX applies to a constant index before using it, in NumPy.
_FOLDED: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda x, y, **_: x + y,
    "lt": lambda x, y, **_: x < y,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension, **_: np.concatenate(x, dimension),
}


def _check_indices(jaxpr: "Jaxpr", consts: Sequence[Array] = ()) -> None:
    """Refuse a constant index past an array's end, which JAX would clamp in silence.

    Only what is certain is refused: a read at an index that is known before any data. JAX documents
    that a write past the end is dropped, and an index that is computed may be masked afterwards.
    """
    known = {
        var: value
        for var, value in zip(jaxpr.constvars, consts, strict=False)
        if isinstance(value, np.ndarray)
    }
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        inputs = [np.asarray(x.val) if is_literal(x) else known.get(x) for x in eqn.invars]
        if name in _FOLDED and all(x is not None and x.dtype.kind in "biu" for x in inputs):
            known[eqn.outvars[0]] = np.asarray(_FOLDED[name](*inputs, **eqn.params))
        for slices in _known_slices(eqn, inputs):
            _check_inside(slices, aval(eqn.invars[0]).shape)
        for inner in inner_jaxprs(eqn):
            _check_indices(inner)


def _check_inside(slices: _Slices, shape: tuple[int, ...]) -> None:
    starts, length = slices.starts, shape[slices.axis]
    outside = starts[(starts < 0) | (starts + slices.width > length)]
    if not outside.size:
        return
    # JAX has already added the length to an index that the user wrote as negative.
    written = outside[0] - length if outside[0] < 0 else outside[0]
    raise SpecificationError(
        f"The estimating function uses the index {written} on an axis of length "
        f"{length}, in an array of shape {shape}. Indices count from 0. Check "
        "that one, and the lengths of theta and of the data's vectors."
    )


def _known_slices(eqn: "JaxprEqn", inputs: Sequence[np.ndarray | None]) -> Iterator[_Slices]:
    """`inputs` has the value of each of the operation's arguments, or None if it is not known."""
    name, params = eqn.primitive.name, eqn.params
    if name == "dynamic_slice":
        for axis, (start, width) in enumerate(zip(inputs[1:], params["slice_sizes"], strict=True)):
            if start is not None:
                yield _Slices(axis, start, width)
        return
    if len(inputs) < 2 or (indices := inputs[1]) is None:
        return
    # With `mode=`, the user has said what an index past the end should give.
    if name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS":
        for i, axis in enumerate(params["dimension_numbers"].start_index_map):
            yield _Slices(axis, indices[..., i], params["slice_sizes"][axis])


def _with_exact_division(jaxpr: "Jaxpr", n_blocks: int, n_arrays: int) -> "Jaxpr":
    """The equations, with a division kept exact where a threshold may follow it.

    XLA divides by a constant by multiplying by its reciprocal. That makes 35 / 100 exceed 0.35,
    which it does not on paper, in NumPy or in a formula, and so moves every such row across a
    threshold. The jaxpr's first inputs are θ's blocks and then a row's arrays.

    Equations with no threshold are left as they are. So is a division that reads θ, outside any
    call: no row lies on such a threshold by design, and the division may belong to a term's form.
    """
    in_row = Degrees(jaxpr, jaxpr.invars[n_blocks : n_blocks + n_arrays])
    if not rounded_steps(jaxpr, in_row):
        return jaxpr
    in_theta = Degrees(jaxpr, jaxpr.invars[:n_blocks])

    def is_left(eqn: "JaxprEqn") -> bool:
        return not in_row.reach(eqn) or (_is_division(eqn) and in_theta.reach(eqn))

    return jaxpr.replace(eqns=[eqn if is_left(eqn) else _exact(eqn) for eqn in jaxpr.eqns])


def _is_division(eqn: "JaxprEqn") -> bool:
    return eqn.primitive.name == "div" and jnp.issubdtype(aval(eqn.outvars[0]).dtype, jnp.floating)


def _exact(eqn: "JaxprEqn") -> "JaxprEqn":
    """The operation, with `_divide_exactly` for each division in it."""
    if not _is_division(eqn):
        return eqn.replace(params={key: _in_bodies(value) for key, value in eqn.params.items()})
    types = [aval(atom) for atom in eqn.invars]
    examples = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    with jax.disable_jit(False):  # with `jit` off, as for debugging, this would not be one call
        [call] = jax.make_jaxpr(_divide_exactly)(*examples).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _in_bodies(setting: Any) -> Any:
    if is_closed(setting):
        return setting.replace(jaxpr=_throughout(setting.jaxpr))
    if hasattr(setting, "eqns"):
        return _throughout(setting)
    return tuple(map(_in_bodies, setting)) if type(setting) is tuple else setting


def _throughout(body: "Jaxpr") -> "Jaxpr":
    return body.replace(eqns=list(map(_exact, body.eqns)))


@jax.jit
def _divide_exactly(above: jax.Array, below: jax.Array) -> jax.Array:
    """Copying each side's NaN to the other changes no result, but stops XLA's rewriting it."""
    opaque_above = jnp.where(jnp.isnan(below), below, above)
    opaque_below = jnp.where(jnp.isnan(above), above, below)
    return opaque_above / opaque_below
