"""Which way to differentiate. Reverse mode is faster, and forward mode is safe in more cases.

Reverse mode cannot pass a `while_loop`. It also turns a NaN that the equations drop, by a `where`
or an index, into a NaN derivative, since it multiplies that by zero. So it is used only for
operations that are known to drop nothing.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import Array
from seqbias_jax.engine._reading._structure import (
    Atom,
    Degrees,
    aval,
    inner_jaxprs,
    is_literal,
    makers,
    operations,
)

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Var

# A result of these is finite exactly where its one variable is.
_SAME_ENTRIES = {
    *("add", "add_any", "sub", "neg", "copy", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose"),
}
_DROPS_NOTHING = {
    *_SAME_ENTRIES,
    *("mul", "div", "dot_general", "reduce_sum", "cumsum", "concatenate", "stack", "rev"),
    *("convert_element_type", "abs", "max", "min", "clamp", "integer_pow", "pow", "square"),
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "rsqrt", "cbrt", "logistic"),
    *("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "asinh"),
    *("erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"),
    *("sign", "floor", "ceil", "round"),
    "custom_jvp_call",  # its rule is differentiated, not its body
}
# These drop entries, which is harmless if they are entries of θ, since those are never NaN.
_PICKS = {"slice", "dynamic_slice", "gather", "split", "unstack"}
_CALLS = ("jit", "pjit", "closed_call", "remat2", "checkpoint")


def allows_forward(jaxpr: "Jaxpr", in_theta: Degrees) -> bool:
    """A `custom_vjp` has a derivative only in reverse mode."""
    reached = operations(jaxpr, in_theta)
    return not any(eqn.primitive.name.startswith("custom_vjp") for eqn in reached)


def needs_forward(jaxpr: "Jaxpr", theta: Sequence["Var"]) -> bool:
    """Whether reverse mode could fail where forward mode works."""
    return not _is_reversible(jaxpr, theta, plain=set(theta))


def _is_reversible(jaxpr: "Jaxpr", varying: Sequence["Var"], plain: set["Var"]) -> bool:
    """The `varying` inputs depend on θ, and the `plain` ones are its entries or their exps."""
    in_theta = Degrees(jaxpr, varying)
    made_by = makers(jaxpr)

    def is_plain(atom: Atom) -> bool:
        return not is_literal(atom) and atom in plain

    for eqn in filter(in_theta.reach, jaxpr.eqns):
        name = eqn.primitive.name
        only_plain = all(is_plain(atom) for atom in eqn.invars if in_theta.of(atom))
        if only_plain and (name in _PICKS or name in _SAME_ENTRIES or name == "exp"):
            plain.update(eqn.outvars)
        elif name in _DROPS_NOTHING or eqn.params.get("name") == "_divide_exactly":
            continue  # the latter picks a NaN only if the result is one
        elif name == "select_n" or eqn.params.get("name") == "_where":
            # Branches such as p and 1 − p are finite together.
            branches = eqn.invars[1:]
            is_one_source = len({id(_source(atom, made_by)) for atom in branches}) == 1
            if not is_one_source and any(map(in_theta.of, branches)):
                return False
        elif name in _CALLS:
            [body] = inner_jaxprs(eqn)
            arguments = list(zip(eqn.invars, body.invars, strict=True))
            inner_varying = [inner for outer, inner in arguments if in_theta.of(outer)]
            inner_plain = {inner for outer, inner in arguments if is_plain(outer)}
            if not _is_reversible(body, inner_varying, inner_plain):
                return False
        elif name == "scan":
            # Whatever is carried may come to depend on θ, so all of the body counts.
            [body] = inner_jaxprs(eqn)
            if not _is_reversible(body, body.invars, plain=set()):
                return False
        else:
            return False
    return True


def _source(atom: Atom, made_by: dict["Var", "JaxprEqn"]) -> Atom:
    """The earliest number that is finite exactly when this one is."""
    while not is_literal(atom) and aval(atom).size == 1 and (eqn := made_by.get(atom)) is not None:
        inputs = [item for item in eqn.invars if not is_literal(item)]
        if len(inputs) != 1 or eqn.primitive.name not in _SAME_ENTRIES:
            break
        atom = inputs[0]
    return atom


def check_differentiable(jaxpr: "Jaxpr", consts: Sequence[Array], n_blocks: int) -> None:
    """Refuse equations that have parts for each mode, and so a derivative in neither."""
    if allows_forward(jaxpr, Degrees(jaxpr, jaxpr.invars[:n_blocks])):
        return

    def total(theta: list[jax.Array], others: list[jax.Array]) -> jax.Array:
        outputs = jax.core.eval_jaxpr(jaxpr, consts, *theta, *others)
        return jnp.sum(jnp.array([output.sum() for output in outputs]))

    inputs = [jax.ShapeDtypeStruct(aval(var).shape, aval(var).dtype) for var in jaxpr.invars]
    try:
        jax.eval_shape(jax.grad(total), inputs[:n_blocks], inputs[n_blocks:])
    except Exception as error:  # JAX has no class for these
        raise SpecificationError(
            "The estimating function holds a `custom_vjp`, as `odeint` does, which has a "
            "derivative only in reverse mode. Reverse mode then fails, as it does on a "
            "`while_loop`. Give the rule as a `custom_jvp`, or write the loop with `lax.scan`. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error
