"""Making a jaxpr fit to key a compiled program.

`detached` gives it copies of the user's arrays, so that it cannot change, and `fingerprint` tells
whether two jaxprs compute the same thing.
"""

import itertools
from collections.abc import Hashable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from seqbias_jax._types import Array
from seqbias_jax.engine._reading._structure import Atom, aval, is_closed, is_literal

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Var
    from jax.extend.linear_util import WrappedFun

# A derivative's rule often calls its own function, so rules are read only to this order.
_ORDERS = 2
# The most arguments for a rule with `symbolic_zeros`, which is traced for each subset of them.
_MOST_SYMBOLIC = 4


class WrittenNumber(NamedTuple):
    """A number that is written into a jaxpr, as a fingerprint holds it."""

    aval: "jax.core.ShapedArray"
    dtype: np.dtype
    content: bytes


def copied(value: Array) -> Array:
    """An array that its owner cannot change any more."""
    return value if isinstance(value, jax.Array) else np.array(value)


def detached(jaxpr: "Jaxpr", orders: int = _ORDERS) -> "Jaxpr":
    """The jaxpr with copies of the NumPy arrays inside it, which are views of the user's."""

    def atom(item: Atom) -> Atom:
        if not is_literal(item):
            return item
        value = getattr(item.val, "val", item.val)  # some versions of JAX wrap the array
        return type(item)(np.array(value), item.aval) if isinstance(value, np.ndarray) else item

    def setting(value: Any) -> Any:
        if is_closed(value):
            consts = list(map(copied, value.consts))
            return value.replace(jaxpr=detached(value.jaxpr, orders), consts=consts)
        return tuple(map(setting, value)) if type(value) is tuple else value

    def operation(eqn: "JaxprEqn") -> "JaxprEqn":
        params = {key: setting(value) for key, value in eqn.params.items()}
        if "jvp_jaxpr_fun" in params and orders:
            params["jvp_jaxpr_fun"] = _detached_rule(params["jvp_jaxpr_fun"], orders - 1)
        return eqn.replace(invars=list(map(atom, eqn.invars)), params=params)

    eqns = list(map(operation, jaxpr.eqns))
    return jaxpr.replace(eqns=eqns, outvars=list(map(atom, jaxpr.outvars)))


def _detached_rule(rule: "WrappedFun", orders: int) -> "WrappedFun":
    """A `custom_jvp` rule that copies its arrays when it is first traced.

    JAX would trace it only when needed. `fingerprint` does at once, before the arrays can change.
    """

    @cache
    def traced(*zeros: bool) -> tuple["Jaxpr", list[Array], Sequence[bool]]:
        jaxpr, consts, zero_outputs = rule.call_wrapped(*zeros)
        return detached(jaxpr, orders), list(map(copied, consts)), zero_outputs

    from jax.extend.linear_util import wrap_init  # few equations need this import

    return wrap_init(traced, debug_info=rule.debug_info)


def fingerprint(jaxpr: "Jaxpr", orders: int = _ORDERS) -> Hashable:
    """A value that is equal only for jaxprs that compute the same thing, derivatives included."""
    numbers: dict[Var, int] = {}  # variables are known by the order in which they appear

    def name(atom: Atom) -> Hashable:
        if is_literal(atom):
            value = np.asarray(atom.val)
            return WrittenNumber(aval(atom), value.dtype, value.tobytes())
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def setting(value: Any) -> Hashable:
        if is_closed(value):
            return fingerprint(value.jaxpr, orders), _contents(value.consts)
        if hasattr(value, "eqns"):
            return fingerprint(value, orders)
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        try:
            hash(value)
        except TypeError:  # such as a `custom_vjp` rule that holds arrays; it equals nothing else
            return object()
        return value

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    body = tuple(
        (
            eqn.primitive,
            tuple(map(name, (*eqn.invars, *eqn.outvars))),
            tuple(
                (key, _rule(eqn, orders) if key == "jvp_jaxpr_fun" else setting(value))
                for key, value in eqn.params.items()
            ),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _contents(arrays: Sequence[Array]) -> Hashable:
    try:
        return tuple(np.asarray(array).tobytes() for array in arrays)
    except TypeError:  # a tracer or a random key, which then equals nothing else
        return object()


def _rule(eqn: "JaxprEqn", orders: int) -> Hashable:
    """What a `custom_jvp` rule computes. JAX wraps the rule in a new object at every call.

    A rule that cannot be read gives a new object, which equals nothing else.
    """
    if not orders:
        return None
    rule = eqn.params["jvp_jaxpr_fun"]
    count = len(eqn.invars) - eqn.params["num_consts"]
    zeros = (False, True) if eqn.params["symbolic_zeros"] else (False,)
    if len(zeros) > 1 and count > _MOST_SYMBOLIC:
        return object()
    try:
        traces = [rule.call_wrapped(*each) for each in itertools.product(zeros, repeat=count)]
    except Exception:  # a rule may refuse a derivative that nobody will ask it for
        return object()
    return tuple(
        (fingerprint(jaxpr, orders - 1), _contents(consts), tuple(zero_outputs))
        for jaxpr, consts, zero_outputs in traces
    )
