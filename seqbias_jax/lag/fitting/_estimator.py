"""What shared code may ask of an estimator. docs/new-estimators.md has a small, whole one."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, get_origin

import numpy as np

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._keywords import OPTION_KEYWORDS
from seqbias_jax._types import Array, NamedBlocks, PyTree
from seqbias_jax.design import Pairs
from seqbias_jax.engine import (
    Constants,
    Problem,
    TracedSystem,
    Unsolved,
    explain,
    finalise_rows,
    slopes_by_row,
)
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.lag.fitting._description import Description
from seqbias_jax.lag.fitting._design import Design
from seqbias_jax.lag.fitting._facts import Findings
from seqbias_jax.lag.fitting._options import Options
from seqbias_jax.lag.fitting._tracing import PairEquations, sharing_programs, traced_system
from seqbias_jax.solving import Parameters


class PairWeights(NamedTuple):
    """Over this process's pairs that U uses, as the estimator's own equations give them."""

    a: np.ndarray  # the decision
    p: np.ndarray  # the propensity
    q: np.ndarray  # the numerator
    w: np.ndarray  # the weight W
    unseen: np.ndarray  # the paper's W, had the pair got the other decision

    def part(self, rows: slice | np.ndarray) -> "PairWeights":
        return PairWeights(*(values[rows] for values in self))


if TYPE_CHECKING:
    from seqbias_jax.lag.fitting._solution import LagSolution


class OutcomesDiffer(Exception):
    """Raised by a `design` that would be another for some of its outcomes. Each then gets one."""


class LinearWeights(NamedTuple):
    """How the estimate draws on the pairs that are used, from which its counts are made."""

    of_terms: np.ndarray  # pairs × terms; each estimate is about Σ weight·y
    weights: np.ndarray  # each pair's, for the effective sample size


class SolvedBlock(NamedTuple):
    """A block of θ whose whole stage was solved beforehand."""

    value: np.ndarray
    inverse: Array  # of that stage's summed Jacobian


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """A way to estimate β. Its methods are grouped by the step of a fit that they serve.

    A subclass that lacks anything fails when it is defined, unless it says `abstract=True`.
    """

    name: ClassVar[str]  # what `estimator=` calls it
    description: ClassVar[type[Description]]  # its words
    accepts: ClassVar[tuple[str, ...]]  # among the keywords that only some estimators take
    # Whether a study may build one design for many tables. That needs `design` to take nothing
    # from the data but each pair's own values and the whitening. It is not inherited.
    safe_in_batches: ClassVar[bool] = False
    # Whether each panel may have an unrecorded level. One that says so needs `residuals`, and
    # gives each decision maker's effect.
    allows_for_levels: ClassVar[bool] = False
    # Whether other formulas may share its compiled programs. Its equations must then read g and r
    # only as g′α and r′η, and as the columns that α's and η's own equations multiply.
    shares_programs: ClassVar[bool] = False
    options: Options

    def __init_subclass__(cls, abstract: bool = False) -> None:
        super().__init_subclass__()
        cls.safe_in_batches = vars(cls).get("safe_in_batches", False)
        if abstract:
            return
        _check_complete(cls, never_inherited=("name", "description", "accepts"))
        _check_complete(cls.description, never_inherited=("method",))
        if not isinstance(cls.accepts, tuple) or not set(cls.accepts) <= set(_optional()):
            raise TypeError(f"{cls.__name__}.accepts must be a tuple of some of {_optional()}.")

    def __post_init__(self) -> None:
        for name in self.refused():
            if self.options.is_set(name):
                plain = f"The {{}} estimator takes no `{name}=`. Leave it out."
                raise SpecificationError((OPTION_KEYWORDS[name].refusal or plain).format(self.name))

    @classmethod
    def refused(cls) -> list[str]:
        """The keywords that it has no use for."""
        return [name for name in _optional() if name not in cls.accepts]

    # The arrays that it needs

    def formulas(self, effect: str) -> list[Formula | Expression]:
        """All that must have a value at a pair, besides the decision and the outcome."""
        return [self.options.baseline_formula, self.options.formula(effect, "effect")]

    @property
    def keeps_missing_outcomes(self) -> bool:
        return False

    @abstractmethod
    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design:
        """Its arrays, from `Design.begin`. They serve all the outcomes, so none may hold one."""

    # Its equations, and their root

    @abstractmethod
    def start(self, design: Design, y: np.ndarray) -> NamedBlocks:
        """θ's starting value for the outcome `y`. The block "beta" multiplies f, and is the result.

        Every outcome must get the same blocks, in the same shapes.
        """

    @abstractmethod
    def equations(self, design: Design) -> PairEquations:
        """Its equations for one pair. They are traced again unless they equal an earlier fit's."""

    def problem(self, design: Design, start: NamedBlocks, labels: Sequence[str]) -> Problem:
        """The equations with their data, a pair to a row. `labels` name the flat θ."""
        pairs = design.pairs
        problem = Problem(
            *self.system(design, start),
            [finalise_rows(design.arrays, pairs.unit)],
            len(pairs.unit_ids),
            self.options.placement,
            labels,
            pairs.name_row,
        )
        if not self.shares_programs:
            return problem

        def system_for(
            theta: NamedBlocks,
            buckets: Sequence[dict[str, np.ndarray]],
            constants: dict[str, np.ndarray],
        ) -> tuple[TracedSystem, Constants]:
            return self.system(replace(design, rows=buckets[0], runtime_constants=constants), theta)

        return sharing_programs(problem, start, design.arrays_of, system_for)

    def system(self, design: Design, start: NamedBlocks) -> tuple[TracedSystem, Constants]:
        """The equations as the engine takes them."""
        return traced_system(self.equations(design), design, start)

    def solved_blocks(self, design: Design) -> dict[str, SolvedBlock]:
        """Blocks that other fits share. They are taken on trust, except in the tests."""
        return {}

    def shared_blocks(self, design: Design) -> dict[str, Hashable]:
        """A name, by its first block, for each stage that a grid's other cells may have too."""
        return {}

    def explain(
        self, design: Design, failure: Unsolved, theta: NamedBlocks, block: str
    ) -> SeqbiasError:
        """Why the stage that holds `block` has no root. The search ended at `theta`."""
        return explain(failure)

    # The result

    def labels(self, design: Design, block: str, value: PyTree) -> list[str]:
        """A name for each number in a block of θ."""
        basis = design.basis_of(block)
        if type(value) is np.ndarray and basis is not None and value.shape == basis.shift.shape:
            return [f"{block}[{name}]" for name in basis.names]
        return Parameters({block: value}).flat_labels if np.size(value) else []

    def terms(self, design: Design) -> Sequence[str]:
        """The names of β."""
        return design.effect.names

    def weights(self, solution: "LagSolution") -> PairWeights | None:
        """Each pair's probabilities and weight, if there is a propensity."""
        return None

    def linear_weights(self, solution: "LagSolution") -> LinearWeights:
        """By default these are β's derivatives in each pair's outcome, which take a pass."""
        slopes = slopes_by_row(solution.problem, solution.root, "y")[solution.design.used]
        return LinearWeights(slopes @ solution.to_user.T, np.ones(len(slopes)))

    def residuals(self, solution: "LagSolution") -> np.ndarray:
        """What the model leaves of each used pair's outcome, to go with `linear_weights`."""
        raise NotImplementedError

    def examine(self, solution: "LagSolution") -> Findings:
        """Its own facts and warnings. Shared code looks at the counts."""
        return Findings(solution.design.facts)

    def constants_for_corrections(
        self, runtime_constants: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The design's constants as the small-sample corrections should see them."""
        return runtime_constants

    @property
    def has_one_residual(self) -> bool:
        """Whether each stage's equations are one residual times whitened columns."""
        return True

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

    # Storing it

    @property
    def title(self) -> str:
        """What a result calls it, and finds its `Description` by."""
        return self.name

    def stored(self) -> dict[str, object]:
        """What a pickle needs besides the keywords and the data."""
        return {}


def _optional() -> list[str]:
    """The keywords that only some estimators take."""
    return [name for name, keyword in OPTION_KEYWORDS.items() if not keyword.for_every_estimator]


def _check_complete(kind: type, never_inherited: Sequence[str]) -> None:
    """Refuse a class with an attribute that has no value, or a method that is still abstract.

    It must state `never_inherited` itself, since its parent's would pass for true of it.
    """
    declared = [
        name
        for base in kind.__mro__
        for name, hint in inspect.get_annotations(base).items()
        if get_origin(hint) is ClassVar
    ]
    lacking = [name for name in never_inherited if name not in vars(kind)]
    lacking += [name for name in declared if not hasattr(kind, name)]
    for name, member in inspect.getmembers(kind):
        if getattr(member, "__isabstractmethod__", False):
            lacking.append(name)
    if lacking:
        raise TypeError(f"{kind.__name__} must define {', '.join(dict.fromkeys(lacking))}.")
