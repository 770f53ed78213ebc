"""Simulation as pure functions: a system's padded arrays, and a user's generator and estimator."""

import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FunctionType
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import SpecificationError, can_take, whole_number
from seqbias_jax._types import Array, PyTree
from seqbias_jax.core import check_float64
from seqbias_jax.engine import TracedFunction
from seqbias_jax.simulation import _process
from seqbias_jax.simulation._batches import mistakes_explained
from seqbias_jax.simulation._noise import child
from seqbias_jax.simulation._scenarios import ScenarioName, as_system
from seqbias_jax.simulation._system import System, SystemPytree
from seqbias_jax.simulation._tables import named_columns

PaddedArrays: TypeAlias = tuple[PyTree, Array]  # the data, and their mask
# A user's function of a random key and the number of panels.
GeneratorFunction: TypeAlias = Callable[[jax.Array, int], PaddedArrays]
# A user's function of the data and the mask, which gives an estimate and its standard error.
EstimatorFunction: TypeAlias = Callable[[PyTree, jax.Array], tuple[PyTree, PyTree]]

_MOST_SEED = 2**63 - 1  # that `jax.random.key` takes


def draw(
    system: System | ScenarioName, key: jax.Array, *, panels: int, slots: int
) -> tuple[dict[str, jax.Array], jax.Array]:
    """Simulate padded arrays, as a pure function for use inside `jit` and `vmap`.

    Panel i depends only on `key` and i, so more panels or slots extend the arrays. **A panel with
    more than `slots` jobs is cut there.** None was cut if `mask[:, -1]` is all false.

    Args:
        system: A `System`, or a scenario's name.
        key: A key from `jax.random`, which fixes the noise.
        panels: The number of panels, a Python integer.
        slots: The most jobs in a panel, a Python integer.

    Returns:
        `(data, mask)`. `data` is a dict of JAX arrays (panels, slots), with the columns of
        `simulate`. Categories are codes from 0, and the padding is 0. `mask` is true for real jobs.
        If the system gives a time or a decision that `simulate` would refuse, `mask` is all false,
        so that no estimate comes of it.

    Raises:
        SpecificationError: If float64 is off, an argument is invalid, or a method of the system
            cannot be traced or returns what `System` does not allow.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     data, mask = draw("judge", jax.random.key(0), panels=5, slots=100)
        >>> data["granted"].shape, bool(mask[:, -1].any())
        ((5, 100), False)
    """
    check_float64()
    system = as_system(system)
    shape = whole_number("panels", panels, 1), whole_number("slots", slots, 1)
    try:
        run_key = jax.random.bits(key, dtype=jnp.uint64)
    except (TypeError, ValueError) as error:
        raise SpecificationError("`key` must be one key, such as jax.random.key(0).") from error
    pytree = SystemPytree.of(system)
    with mistakes_explained(system):
        past = _process.open_panels(pytree, child(run_key, jnp.arange(panels, dtype=jnp.uint64)))
        free = np.full((slots, panels), _process.FREE, np.int8)
        jobs = jax.tree.map(jnp.transpose, _process.advance(None, pytree, past, free)[1].job)
        mask = (jobs.status == _process.PRESENT) & (jobs.status <= _process.PRESENT).all()
        panel, k = np.indices(shape) + 1
        columns = named_columns(system, panel, k, jobs)
        return {name: jnp.where(mask, values, 0) for name, values in columns.items()}, mask


class Pure:
    """An estimator that a study compiles. Called, it is the function that it marks."""

    def __init__(self, function: EstimatorFunction) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, data: PyTree, mask: jax.Array) -> tuple[PyTree, PyTree]:
        return self.function(data, mask)

    def traced(self, example: PaddedArrays) -> tuple[TracedFunction, list[str]]:
        """A function of such arrays that gives (terms, 2), and the names of the terms."""
        terms: list[str] = []

        def estimates(data: PyTree, mask: jax.Array) -> jax.Array:
            by_term = _by_term(self.function(data, mask))
            terms.extend(by_term)
            return jnp.array(list(by_term.values()), float)

        with _tracing("pure estimator"):
            return TracedFunction(estimates, *example), terms

    def __reduce__(self) -> str | tuple[Callable[..., object], tuple[object, ...]]:
        name = getattr(self, "__qualname__", "")
        if getattr(sys.modules.get(self.__module__), name, None) is self:
            # As a decorator this took the name under which pickle would look for the function.
            # Pickling this by that name would not do for a notebook, whose names workers lack.
            if not isinstance(self.function, FunctionType):
                return name
            self.function.__qualname__ = f"{name}.function"
        return pure, (self.function,)


def pure(function: EstimatorFunction) -> Pure:
    """Mark an estimator of padded arrays, so that a study compiles its runs.

    A generator's arrays reach it as they are. A system's are the run's table from `simulate`, in
    the form that `draw` gives, with enough slots that no panel is cut. Its intervals are normal
    ones. A run in which any of its numbers is not finite counts as a failure.

    Args:
        function: A function `(data, mask) -> (estimate, std_error)`, written with `jax.numpy` and
            the core. The two are scalars, for the term "Intercept", or dicts of scalars by term.

    Returns:
        An estimator for `study`, `runs` and `panels_needed`. It can still be called as `function`.

    Raises:
        SpecificationError: If `function` does not take those two arguments.

    Example:
        >>> import jax, jax.numpy as jnp, seqbias_jax as sb
        >>> def noise(key, panels):
        ...     return jax.random.normal(key, (panels, 1)), jnp.ones((panels, 1), bool)
        >>> @pure
        ... def mean(y, mask):
        ...     return y.mean(), y.std() / len(y) ** 0.5
        >>> own = {"mean": mean}
        >>> found = sb.simulation.study(noise, estimators=own, panels=400, truth=0, seed=0)
        >>> round(found["mean_std_error"].item(), 2)
        0.05
    """
    if not can_take(function, 2):
        raise SpecificationError("`pure` takes a function of (data, mask).")
    return function if isinstance(function, Pure) else Pure(function)


@dataclass(frozen=True)
class Generator:
    """A user's function in place of a system. Its tables name their columns as a system's do."""

    function: GeneratorFunction

    panel_column: ClassVar[str] = System.panel_column
    order_column: ClassVar[str] = System.order_column
    decision_column: ClassVar[str] = System.decision_column

    def traced(self, panels: int) -> TracedFunction:
        """A function of the seed and a run's number, which gives that run's arrays."""

        def arrays(seed: jax.Array, run: jax.Array) -> PaddedArrays:
            key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), run)
            return _checked_arrays(self.function(key, panels), panels)

        with _tracing("generator"):
            traced = TracedFunction(arrays, np.int64(0), np.int64(0))
        if not traced.reads_arguments:
            raise SpecificationError(
                "The generator does not use its key, so every run would be the same. It is traced "
                "only once: draw all its noise with jax.random, and none with NumPy."
            )
        return traced


def as_source(given: System | ScenarioName | GeneratorFunction, seed: int) -> System | Generator:
    """What a study's runs are simulated from."""
    if not (callable(given) and can_take(given, 2)) or isinstance(given, System):
        return as_system(given)  # type: ignore[arg-type]
    if seed > _MOST_SEED:
        raise SpecificationError(f"With a generator, `seed=` can be at most {_MOST_SEED}.")
    return Generator(given)


@contextmanager
def _tracing(role: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise SpecificationError(
            f"The {role} uses a traced value as a plain Python or NumPy one. Write jax.numpy for "
            "numpy or math, and jnp.where for `if` and for x[mask]. JAX said: "
            + str(error).splitlines()[0]
        ) from error


def _checked_arrays(result: object, panels: int) -> PaddedArrays:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise SpecificationError("A generator must return (data, mask).")
    data, mask = jax.tree.map(jnp.asarray, result)
    shapes = [jnp.shape(x) for x in jax.tree.leaves(data)]
    is_mask = isinstance(mask, jax.Array) and mask.ndim == 2 and len(mask) == panels
    if not is_mask or any(shape[:2] != mask.shape for shape in shapes):
        raise SpecificationError(
            f"A generator's mask must be (panels, slots) with panels = {panels}, and each array of "
            f"its data (panels, slots, ...). They are {jax.tree.map(jnp.shape, (data, mask))}."
        )
    return data, mask.astype(bool)


def _by_term(result: object) -> dict[str, Sequence[jax.Array]]:
    """Each term's estimate and standard error, as scalars."""
    expected = (
        "A pure estimator must return (estimate, std_error): two scalars, or two dicts of scalars "
        'with the same terms, such as {"Intercept": beta[0], "x": beta[1]}.'
    )
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise SpecificationError(f"{expected} It returned a {type(result).__name__}.")
    estimates, errors = (x if isinstance(x, Mapping) else {"Intercept": x} for x in result)
    values = [*estimates.values(), *errors.values()]
    are_scalars = all(jax.tree_util.all_leaves([x]) and jnp.size(x) == 1 for x in values)
    if not estimates or set(estimates) != set(errors) or not are_scalars:
        raise SpecificationError(f"{expected} It returned {jax.tree.map(jnp.shape, result)}.")
    return {
        str(term): [jnp.reshape(estimates[term], ()), jnp.reshape(errors[term], ())]
        for term in estimates
    }
