"""Any function of a user's, traced once and applied to many inputs by one program.

`jax.jit` knows a function by its identity, so it would answer from a stale program after a global
has changed, and compile again for a new lambda. Here the trace keys the program, as for equations.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax._runtime.threads import in_slow_blocks
from seqbias_jax._types import Array, PyTree
from seqbias_jax.engine._passes._placement import default_device
from seqbias_jax.engine._programs._compile import compiled
from seqbias_jax.engine._reading._identity import copied, detached, fingerprint
from seqbias_jax.engine._reading._structure import Degrees, aval, operations

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

_MOST_ON_CPU = 8  # inputs in a call: enough to repay making it, and few enough to share the cores


class _Code:
    """A jaxpr that equals any other that computes the same. Nothing will differentiate it."""

    def __init__(self, jaxpr: "Jaxpr") -> None:
        self.jaxpr = detached(jaxpr, orders=0)
        self._fingerprint = fingerprint(self.jaxpr, orders=0)
        self._hash = hash(self._fingerprint)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, _Code) and self._fingerprint == other._fingerprint
        )

    @cached_property
    def batches_linear_algebra(self) -> bool:
        """On a CPU a batched LAPACK call waits for its own thread pool, so two can deadlock."""
        linear_algebra = [x for x in vars(lax.linalg).values() if isinstance(x, type(lax.add_p))]
        return any(
            eqn.primitive in linear_algebra and aval(eqn.invars[0]).ndim > 2
            for eqn in operations(self.jaxpr, None)
        )


class TracedFunction:
    """`function` as it is now, for arguments with the shapes and types of `example`."""

    def __init__(self, function: Callable[..., PyTree], *example: PyTree) -> None:
        self._closed, self.result_shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self._constants = [copied(value) for value in self._closed.consts]

    def __call__(self, *arguments: PyTree) -> PyTree:
        """For use inside another function that is being traced."""
        leaves = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(self._closed.jaxpr, self._constants, *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.result_shapes), results)

    @property
    def reads_arguments(self) -> bool:
        jaxpr = self._closed.jaxpr
        return any(map(Degrees(jaxpr, jaxpr.invars).of, jaxpr.outvars))

    def map(self, *arguments: PyTree, most: int) -> PyTree:
        """Its result for each input along the arguments' first axis, in NumPy's arrays.

        Every call of the program has the same shape, for up to `most` inputs, so that a result does
        not depend on what it is computed with. A CPU takes them in turn, since a batch would not
        fit in its cache, and an accelerator takes them together.
        """
        device, code, leaves = default_device(), self._code, jax.tree.leaves(arguments)
        in_turn = device.platform == "cpu"
        width = min(most, _MOST_ON_CPU) if in_turn else most
        count = len(leaves[0])
        chosen_device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def block(places: slice) -> list[np.ndarray]:
            index = np.arange(count)[places]
            inputs = [x[np.resize(index, width)] for x in leaves]
            with jax.enable_x64(True), jax.default_device(chosen_device):  # on any thread
                results = _mapped(code, in_turn, self._constants, inputs, np.int64(len(index)))
            return [np.asarray(x)[: len(index)] for x in results]

        if in_turn and not code.batches_linear_algebra:
            blocks = in_slow_blocks(block, count, width)
        else:
            blocks = [block(slice(first, first + width)) for first in range(0, count, width)]
        results = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(self.result_shapes), results)

    @cached_property
    def _code(self) -> _Code:
        return _Code(self._closed.jaxpr)


@compiled(static=2, kept=False)
def _mapped(
    code: _Code, in_turn: bool, constants: Sequence[Array], inputs: Sequence[Array], count: Array
) -> list[jax.Array]:
    """The results for the first `count` inputs. The rows after them are unused."""

    def one(*arguments: Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(code.jaxpr, constants, *arguments)

    if not in_turn:
        return jax.vmap(one)(*inputs)

    def step(i: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
        values = one(*(x[i] for x in inputs))
        return [so_far.at[i].set(value) for so_far, value in zip(results, values, strict=True)]

    shapes = [aval(output) for output in code.jaxpr.outvars]
    empty = [jnp.zeros((len(inputs[0]), *x.shape), x.dtype) for x in shapes]
    return lax.fori_loop(0, count, step, empty)
