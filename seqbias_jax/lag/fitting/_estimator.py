"""What shared code may ask of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import jax
import numpy as np

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax.design import Pairs
from seqbias_jax.engine import Constants, Stage, TracedSystem, Unsolved, explain, resized, trace
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.lag.fitting._design import Design
from seqbias_jax.lag.fitting._findings import Findings
from seqbias_jax.lag.fitting._options import Options
from seqbias_jax.lag.fitting._weights import PairWeights
from seqbias_jax.solving import Parameters

Theta = dict[str, Any]
About = Mapping[str, Any]  # the plain facts that a result keeps, and is stored with

# The options that only some estimators accept, and what the others say.
_REFUSALS = {
    "propensity": "The {} estimator has no propensity model. Leave out `propensity=`.",
    "numerator": "The {} estimator has no numerator. Leave out `numerator=`.",
    "variance": "Only the efficient estimator has a variance model. Set `estimator=` to "
    "'efficient', or leave out `variance=`.",
    "link": "The {} score is defined for differences only. Change `link=` or `estimator=`.",
    "propensity_link": "The {} estimator fits no probability. Leave out `propensity_link=`.",
    "trim": "The {} estimator has no propensity to trim by. Leave out `trim=`.",
    "window": "The {} estimator has no window. Set `estimator=` to 'within-panel', or leave out "
    "`window=`.",
}


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """A way to estimate β. A fit calls these methods in the order in which they are written."""

    name: ClassVar[str]
    method: ClassVar[str]  # how a paper would name it
    accepts: ClassVar[tuple[str, ...]]  # among the options that only some estimators take
    options: Options

    def __post_init__(self) -> None:
        for option in self.refused():
            if self.options.is_set(option):
                raise SpecificationError(_REFUSALS[option].format(self.name))

    @classmethod
    def refused(cls) -> list[str]:
        return [option for option in _REFUSALS if option not in cls.accepts]

    # The arrays that it needs

    def formulas(self, effect: str) -> list[Formula | Expression]:
        """All that must have a value at a pair, besides the decision and the outcome."""
        options = self.options
        return [options.formula(options.baseline, "baseline"), options.formula(effect, "effect")]

    @property
    def keeps_missing_outcomes(self) -> bool:
        return False

    @abstractmethod
    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design: ...

    # Its equations, and their root

    @abstractmethod
    def start(self, design: Design, outcome: int) -> Theta:
        """θ's starting value for one of the outcomes. The block "beta" is the result."""

    @abstractmethod
    def system(self, design: Design, start: Theta) -> tuple[TracedSystem, Constants]:
        """The equations, as `traced_system` makes them."""

    def widened(self, design: Design, start: Theta) -> tuple[Design, Theta] | None:
        """The design with its spare columns, and θ with a zero for each. None if it has none."""
        if not design.wide:
            return None
        wide_start = dict(start)
        for block, matrix in design.multiplies.items():
            if block in start and matrix in design.wide:
                wide_start[block] = resized(start[block], design.wide[matrix].shape[1:])
        return replace(design, rows=design.rows | design.wide), wide_start

    def solved_stages(self, design: Design, start: Theta) -> tuple[Theta, dict[Stage, np.ndarray]]:
        """Blocks that are shared with other fits, and the inverse Jacobian of each one's stage."""
        return {}, {}

    def shared_blocks(self, design: Design) -> dict[str, Hashable]:
        """Names for blocks that are a stage alone, and may be the same in a grid's other cells."""
        return {}

    def explain(self, design: Design, failure: Unsolved, theta: Theta, block: str) -> SeqbiasError:
        """Why the stage that holds `block` has no root. The search ended at `theta`."""
        return explain(failure)

    # The result

    def labels(self, design: Design, block: str, value: Any) -> list[str]:
        basis = design.basis_of(block)
        if type(value) is np.ndarray and basis is not None and value.shape == basis.shift.shape:
            return [f"{block}[{name}]" for name in basis.names]
        return Parameters({block: value}).flat_labels if np.size(value) else []

    def terms(self, design: Design) -> Sequence[str]:
        """The names of β."""
        return design.effect.names

    @abstractmethod
    def examine(self, solutions: Sequence[Any]) -> list[Findings]:
        """Look over solutions that share a design. `examine_information` gives what all need."""

    def constants_for_corrections(self, given: dict[str, Any]) -> dict[str, Any]:
        """The design's constants as the small-sample corrections should see them."""
        return given

    def weights(self, solution: Any) -> PairWeights | None:
        """Each pair's probabilities and weight, if there is a propensity."""
        return None

    def effect(self, f: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effect at each row of `f`, and its derivative in β."""
        return f @ beta, f

    def confounded(self) -> "Estimator":
        """The same, on the outcome less the bias that two constants imply.

        They are c, as "confounding", and the combination of 1 and f that it multiplies, as
        "confounded".
        """
        raise SpecificationError(
            f"The {self.name} estimator has no sensitivity analysis, which needs a propensity "
            "model. Run it on a fit with `estimator=` 'weighted'."
        )

    def check_refitting(self) -> None:  # noqa: B027
        """Raise if it cannot be fitted to other jobs, as a shuffle test must."""

    def check_comparable(self) -> None:
        """Raise unless the test for a shared cause applies to it."""
        raise SpecificationError(
            "The test for a shared cause compares one of the built-in pooled estimators with the "
            f"within-panel one, so it does not apply to this fit, whose estimator is {self.title}. "
            "Run it on a fit with `estimator=` 'weighted'."
        )

    # Its words. A stored result has only the class, so these take no data.

    @property
    def title(self) -> str:
        return self.name

    @classmethod
    @abstractmethod
    def population(cls, about: About, keywords: About) -> str:
        """A sentence on whose effects are averaged, or nothing if that is not known."""

    @classmethod
    @abstractmethod
    def assumptions(cls, about: About, keywords: About) -> list[str]:
        """Sentences on what a causal reading needs."""

    @classmethod
    @abstractmethod
    def remarks(cls, about: About, keywords: About) -> list[str]:
        """Its notes at the foot of a summary, which are not warnings."""

    @classmethod
    @abstractmethod
    def summary_facts(cls, about: About, keywords: About) -> list[tuple[str, str]]:
        """Its own lines of a summary."""

    def stored(self) -> dict[str, Any]:
        """What a pickle needs besides the keywords and the data."""
        return {}


def traced_system(
    equations: Callable[..., Any], design: Design, start: Theta, anew: bool = False
) -> tuple[TracedSystem, Constants]:
    """Trace `equations(theta, row, given)`: once for each shape, unless `anew`."""
    row = {key: np.zeros(values.shape[1:]) for key, values in design.rows.items()}
    leaves, structure = jax.tree.flatten((start, row, design.given))
    make = _system.__wrapped__ if anew else _system
    system, constants = make(equations, structure, tuple(map(np.shape, leaves)))
    return system, constants._replace(given=design.given)


def block_keys(theta: Theta) -> list[str]:
    """The key in θ of each of the engine's blocks."""
    return [path[0].key for path, _ in jax.tree.flatten_with_path(theta)[0]]


@lru_cache(maxsize=128)
def _system(
    equations: Any, structure: Any, shapes: tuple[Any, ...]
) -> tuple[TracedSystem, Constants]:
    theta, row, given = jax.tree.unflatten(structure, [np.zeros(shape) for shape in shapes])
    with jax.enable_x64(True):
        traced, constants = trace(equations, theta, [row], given)
    return TracedSystem(traced, traced.stages(), (block_keys(theta).index("beta"),)), constants
