"""Marking an estimating function as per-job, how a built-in block reads its data, and stacking."""

import functools
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from seqbias_jax._errors import DataError, SpecificationError, can_take, suggestion
from seqbias_jax._stored import rebuild
from seqbias_jax._types import Array, NamedBlocks, PyTree
from seqbias_jax.equations._lag import LagEquations

# A key of the job, or a function of (theta, job), through which a block uses earlier blocks.
Input: TypeAlias = str | Callable[[PyTree, PyTree], PyTree]


def read(source: Input | None, theta: PyTree, job: PyTree, default: float = 1.0) -> Array | float:
    """The input's value for a job. Whole numbers and booleans become floats."""
    if source is None:
        return default
    if not callable(source) and source not in job:
        raise SpecificationError(f"The jobs have no key '{source}'.{suggestion(source, job)}")
    value = source(theta, job) if callable(source) else job[source]
    return value.astype(float) if hasattr(value, "astype") else value


@dataclass
class Reader:
    """Reads inputs for every job, at one θ."""

    theta: PyTree
    jobs: PyTree  # each array has a row for each job
    name_job: Callable[[int], str]  # for a message, from the job's row
    used_theta: bool = False  # whether anything that it has read depends on θ

    def values(self, source: Input) -> np.ndarray:
        """The input, with a row for each job."""
        if not callable(source):
            return np.asarray(read(source, None, self.jobs))
        read_all = jax.vmap(lambda theta, job: read(source, theta, job), in_axes=(None, 0))
        with jax.enable_x64(True):
            values = np.asarray(read_all(self.theta, self.jobs), float)
            # An input depends on θ if its values change when θ is NaN.
            unknown = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), self.theta)
            with jax.debug_nans(False):
                without_theta = read_all(unknown, self.jobs)
                self.used_theta |= not np.array_equal(values, without_theta, equal_nan=True)
        return values

    def finite(self, source: Input, keyword: str) -> np.ndarray:
        """The same, refused under the name `keyword` if any is missing or infinite."""
        values = self.values(source)
        if (bad := np.argwhere(~np.isfinite(values))).size:
            raise DataError(
                f"`{keyword}=` is missing or infinite for {self.name_job(int(bad[0, 0]))}. Drop "
                "such jobs, or fill them."
            )
        return values


# A `PerJob`, a `Block`, or a user's function of (theta, panel, mask). It returns θ's structure.
Equations: TypeAlias = Callable[..., PyTree]

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made", bound="PerJob | Block")
_Reduced: TypeAlias = tuple[Callable[..., object], tuple[object, ...]]


class PublicCall(NamedTuple):
    """The call that made some equations. A pickle holds it as a plain tuple, for `rebuild`."""

    name: str  # within the package, such as "equations.glm"
    arguments: tuple[object, ...]
    keywords: dict[str, Any]


class PerJob:
    """Equations for one job. Called with `(theta, panel, mask)`, they sum over a padded panel."""

    call: PublicCall | None = None  # if `stack` made them

    def __init__(self, function: Callable[[PyTree, PyTree], PyTree]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, theta: PyTree, data: PyTree, mask: Array | None = None) -> PyTree:
        if mask is None:
            return self.function(theta, data)

        def where_real(x: Array, otherwise: ArrayLike) -> jax.Array:
            along_first_axis = (-1,) + (1,) * (jnp.ndim(x) - 1)
            return jnp.where(jnp.reshape(mask, along_first_axis), x, otherwise)

        # A real job stands in for the padding: masking alone lets NaN into derivatives.
        jobs = jax.tree.map(lambda x: where_real(x, jnp.asarray(x)[jnp.argmax(mask)]), data)
        values = jax.vmap(lambda job: self.function(theta, job))(jobs)
        return jax.tree.map(lambda x: where_real(x, 0.0).sum(axis=0), values)

    def __reduce__(self) -> str | _Reduced:
        # As a decorator this takes the function's name, under which pickle would look for it.
        name = getattr(self, "__qualname__", "")
        if getattr(sys.modules.get(self.__module__), name, None) is self:
            return name
        return rebuild, tuple(self.call or PublicCall("per_job", (self.function,), {}))


def per_job(function: Callable[[PyTree, PyTree], PyTree]) -> PerJob:
    """Mark a function as the equations of one job, which the engine masks and sums.

    Args:
        function: A function of `(theta, job)`, written with `jax.numpy`, that returns the structure
            of θ. `job` holds one job's values, with no axis for panels or slots.

    Returns:
        Equations for `solve`, `sandwich`, `equations.stack` or the core. Called with `(theta, job)`
        they are `function`, and with `(theta, panel, mask)` its sum over a padded panel.

    Example:
        >>> import seqbias_jax as sb
        >>> @sb.per_job
        ... def mean(theta, job):
        ...     return job["y"] - theta
        >>> mean(1.0, {"y": 3.0})
        2.0
    """
    return function if isinstance(function, PerJob) else PerJob(function)


class Prepared(NamedTuple):
    """Equations that have seen the data, where to start them, and any warnings."""

    equations: Equations
    start: PyTree
    notes: tuple[str, ...] = ()


@dataclass(eq=False)
class Block:
    """A built-in block: `function(part, theta, *data)`, where `part` is the block's part of θ.

    `prepare` sees all the jobs first. It may refuse them, or give a block to take this one's place.
    """

    function: Callable[..., PyTree]
    whole_panel: bool = False  # whether `data` is a panel and its mask, and not one job
    call: PublicCall | None = None  # `public` sets it
    prepare: Callable[[Reader], Prepared | None] | None = None
    stand_in: "Block | None" = None  # reads the same data, if this cannot be traced unprepared
    starter: "Block | None" = None  # easier equations in the same θ, whose root is a good start

    def __reduce__(self) -> _Reduced:
        if self.call is None:
            raise pickle.PicklingError("Only a block from a `public` function can be pickled.")
        return rebuild, tuple(self.call)

    def __call__(self, theta: PyTree, *data: PyTree) -> PyTree:
        """Outside a stack, the block's part is all of θ."""
        is_one_job = len(data) == 1
        if self.whole_panel or is_one_job:
            return self.function(theta, theta, *data)
        return PerJob(self)(theta, *data)


def public(make: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """Have the equations that `make` returns be pickled as the call that made them."""

    @functools.wraps(make)
    def recording(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Made:
        made = make(*arguments, **keywords)
        made.call = PublicCall(f"equations.{make.__name__}", arguments, keywords)
        return made

    return recording


def block_keys(theta: NamedBlocks) -> list[str]:
    """The key in θ of each of the engine's blocks."""
    return [path[0].key for path, _ in jax.tree.flatten_with_path(theta)[0]]


def is_per_job(equations: object) -> bool:
    """Whether they are a function of (theta, job), and not of (theta, panel, mask)."""
    if isinstance(equations, Block):
        return not equations.whole_panel
    if isinstance(equations, LagEquations):  # a subclass may have made itself one of a whole panel
        return can_take(equations, 2)
    return isinstance(equations, PerJob)


@public
def stack(**blocks: Equations) -> PerJob | Block:
    """Stack named blocks into equations for a dict θ with the same keys.

    Args:
        **blocks: By name, a built-in block, a `per_job` function or a function of
            `(theta, panel, mask)`. A built-in block, or a `LagEquations`, reads its own entry of θ.
            Your own function gets all of θ, so it may use any other block's parameters, and
            returns the equations for its entry.

    Returns:
        Equations that return a dict with those names. They are of one job if every block is, and
        otherwise of a whole panel.

    Example:
        >>> import seqbias_jax as sb
        >>> from seqbias_jax import equations as eq
        >>> cube = sb.per_job(lambda theta, job: (job["y"] - theta["mean"]) ** 3 - theta["cube"])
        >>> both = eq.stack(mean=eq.mean("y"), cube=cube)
        >>> both({"mean": 1.0, "cube": 0.0}, {"y": 3.0})
        {'mean': 2.0, 'cube': 8.0}
    """
    stacked = functools.partial(_stacked, blocks)
    if all(map(is_per_job, blocks.values())):
        return PerJob(stacked)
    return Block(lambda part, theta, *data: stacked(part, *data), whole_panel=True)


def blocks_of(equations: Equations) -> dict[str, Equations]:
    """The blocks that `stack` was given; none if these equations are not a stack."""
    call = equations.call if isinstance(equations, Block | PerJob) else None
    if call is None or call.name != "equations.stack":
        return {}
    return call.keywords


def _stacked(blocks: Mapping[str, Equations], theta: NamedBlocks, *data: PyTree) -> NamedBlocks:
    def evaluate(name: str, block: Equations) -> PyTree:
        if isinstance(block, LagEquations) and is_per_job(block):
            return PerJob(block)(theta[name], *data)
        if not isinstance(block, Block):
            return block(theta, *data)
        if block.whole_panel:
            return block.function(theta[name], theta, *data)
        return PerJob(lambda theta, job: block.function(theta[name], theta, job))(theta, *data)

    return {name: evaluate(name, block) for name, block in blocks.items()}
