"""Keeping a division exact where a threshold may follow it.

XLA divides by a constant by multiplying by its reciprocal. That makes 35 / 100 exceed 0.35, which
it does not on paper, in NumPy or in a formula, and so moves every such row across a threshold.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from seqbias_jax.engine._reading._jaxprs import aval, is_closed
from seqbias_jax.engine._reading._structure import Degrees, rounded_steps

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn


def with_exact_division(jaxpr: "Jaxpr", n_blocks: int, n_arrays: int) -> "Jaxpr":
    """The equations, whose first inputs are θ's blocks and then a row's arrays.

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
    with jax.disable_jit(False):  # a user who is debugging has it off, and it is then no one call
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
    """Each side takes on the other's NaN. That changes no result, but hides it from XLA's rules."""
    opaque_above = jnp.where(jnp.isnan(below), below, above)
    opaque_below = jnp.where(jnp.isnan(above), above, below)
    return opaque_above / opaque_below
