"""The keywords of an analysis, checked before the table is touched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

from seqbias_jax._errors import SpecificationError, choice, suggestion, whole_number
from seqbias_jax._keywords import (
    ESTIMAND_KEYWORDS,
    OPTION_KEYWORDS,
    REQUIRED_OPTIONS,
    Estimand,
    OptionValues,
)
from seqbias_jax._known import Known
from seqbias_jax._types import TableLike
from seqbias_jax.design import Pairing
from seqbias_jax.engine import CORRECTIONS, Placement
from seqbias_jax.formulas import Expression, Formula, open_table, parse_expression, parse_formula
from seqbias_jax.jobs import Jobs, arrange, refuse_joined_columns
from seqbias_jax.lag.fitting._links import (
    OUTCOME_LINKS,
    PROBABILITY_LINKS,
    OutcomeLink,
    ProbabilityLink,
)

# A model's formula, a known column or number, or None for the default.
ParsedProbability = Formula | Expression | float | None

_MOST_OVERLAPPED = 10**6  # jobs; beyond this, further designs take too much memory
_BINARY_LINKS = ("logistic", "probit", "cloglog", "binomial")


def estimand_of(keywords: Mapping[str, Any]) -> Estimand:
    """The estimand among the keywords of a `lag_effect` call, checked."""
    if "outcome" not in keywords:
        raise SpecificationError("`outcome=` is required.")
    estimand = Estimand(**{name: keywords[name] for name in ESTIMAND_KEYWORDS if name in keywords})
    if not isinstance(estimand.outcome, str):
        raise SpecificationError(
            "`outcome=` takes one column's name or one expression, not "
            f"{type(estimand.outcome).__name__}. For several, use lag_effects."
        )
    return estimand._replace(lag=whole_number("lag", estimand.lag, 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Options(OptionValues):
    """The keywords that the fits of a grid share, and what they ask for."""

    @classmethod
    def of(cls, keywords: Mapping[str, object]) -> Self:
        """The options among the keywords of a `lag_effect` call, checked."""
        given = {name: value for name, value in keywords.items() if name not in ESTIMAND_KEYWORDS}
        for name in given:
            if name not in OPTION_KEYWORDS:
                hint = suggestion(name, OPTION_KEYWORDS)
                raise SpecificationError(f"There is no keyword `{name}=`.{hint}")
        for name in REQUIRED_OPTIONS:
            if given.get(name) is None:
                raise SpecificationError(f"`{name}=` is required.")
        options = cls(**{name: _copied(name, value) for name, value in given.items()})
        options._check()
        return options

    def changed(self, **changes: Any) -> Self:
        options = replace(self, **changes)
        options._check()
        return options

    def is_set(self, name: str) -> bool:
        """Whether an option differs from its default. A required one always does."""
        if name in REQUIRED_OPTIONS:
            return True
        value, default = getattr(self, name), getattr(OptionValues, name)
        return value is not None if default is None else value != default

    def stored(self) -> dict[str, object]:
        """The keywords that define the answer and are plain data."""
        names = (name for name, keyword in OPTION_KEYWORDS.items() if keyword.stored)
        return {name: getattr(self, name) for name in names}

    @property
    def safe_in_batches(self) -> bool:
        """Whether every option that is set has been declared safe for a study's batches."""
        return all(
            keyword.safe_in_batches or not self.is_set(name)
            for name, keyword in OPTION_KEYWORDS.items()
        )

    @cached_property
    def placement(self) -> Placement:
        return Placement.of(self.devices, self.device_memory, self.distributed)

    @property
    def outcome_link(self) -> OutcomeLink:
        return OUTCOME_LINKS[self.link]

    @property
    def probability_link(self) -> ProbabilityLink:
        return PROBABILITY_LINKS[self.propensity_link]

    def later_columns(self, jobs: Jobs) -> list[str]:
        """The columns of `after_decision`, spelt as in the table."""
        names = () if self.after_decision is None else self.after_decision
        if isinstance(names, str):
            names = [names]
        for name in names:
            refuse_joined_columns(jobs.table, name, "after_decision")
        return [jobs.table.resolve(name, "`after_decision=`") for name in names]

    @property
    def cluster_columns(self) -> list[str]:
        names = () if self.cluster is None else self.cluster
        return (
            [str(names)] if isinstance(names, str | int) else list(dict.fromkeys(map(str, names)))
        )

    def can_overlap(self, jobs: int) -> bool:
        """Whether several fits of this many jobs may run on threads at once."""
        # Devices and processes must exchange in one order, and a default device is thread-local.
        return self.placement.is_default and jobs < _MOST_OVERLAPPED

    def arrange(self, data: TableLike) -> Jobs:
        return arrange(
            open_table(data, self.functions),
            panel=self.panel,
            order=self.order,
            cluster=self.cluster,
            decision=self.decision,
            treated=self.treated,
            untreated=self.untreated,
            missing=self.missing,
        )

    def pairing(self, jobs: Jobs, lag: int, outcomes: Sequence[str] = ()) -> Pairing:
        """`outcomes` are those of a grid: each is a result that the others may not read."""
        later = self.later_columns(jobs)
        return Pairing(
            jobs,
            lag,
            eligible=None if self.eligible is None else self.expression(self.eligible, "eligible"),
            results=[*later, *(name for name in outcomes if name != jobs.decision)],
            functions=self.functions,
            strict=self.missing == "raise",
        )

    def formula(self, text: str, role: str) -> Formula:
        """A formula, parsed. Errors name the keyword `role`."""
        formula = parse_formula(text, role, self.functions or ())
        if not formula.intercept and not formula.products:
            raise SpecificationError(f'`{role}=` has no terms. Use "1" for a constant alone.')
        return formula

    @property
    def baseline_formula(self) -> Formula:
        return self.formula(self.baseline, "baseline")

    def expression(self, text: str, role: str) -> Expression:
        return parse_expression(text, role, self.functions or ())

    def probability(self, role: Literal["propensity", "numerator"]) -> ParsedProbability:
        given = getattr(self, role)
        if isinstance(given, Known):
            value = given.value
            return self.expression(value, role) if isinstance(value, str) else value
        if isinstance(given, float):
            raise SpecificationError(f"For a known `{role}=`, write Known({given}).")
        return None if given is None else self.formula(given, role)

    def _check(self) -> None:
        if isinstance(self.link, str) and self.link.casefold() in _BINARY_LINKS:
            raise SpecificationError(
                f"`link=` cannot be {self.link!r}: it is the scale of the effect, and a yes/no "
                "outcome needs no link of its own. Keep 'identity' for a difference in "
                "probability, or set 'log' for a risk ratio or 'logit' for an odds ratio. The "
                "decision's own model is logistic by default (`propensity_link=`)."
            )
        choice("link", self.link, OUTCOME_LINKS)
        choice("propensity_link", self.propensity_link, PROBABILITY_LINKS)
        if self.window is not None:
            whole_number("window", self.window, 1)
        if self.correction is not None:
            choice("correction", self.correction, CORRECTIONS)
        if self.functions is not None and not isinstance(self.functions, Mapping):
            raise SpecificationError('`functions=` must be a dict, like {"name": function}.')
        if self.trim is not None and not _are_limits(self.trim):
            raise SpecificationError(
                f"`trim=` must be two probabilities, the lower first, not {self.trim!r}."
            )


def _copied(name: str, value: Any) -> Any:
    """A list as a tuple, so that the caller's later edits cannot reach a result."""
    if isinstance(value, list | set):
        return tuple(value)
    if OPTION_KEYWORDS[name].kind == "levels" and getattr(value, "ndim", 0) > 0:  # an array
        return tuple(value.tolist())
    return value


def _are_limits(trim: Sequence[float]) -> bool:
    try:
        low, high = trim
        return 0 <= low < high <= 1
    except (TypeError, ValueError):
        return False
