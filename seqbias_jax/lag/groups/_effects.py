"""`GroupEffects`, and the checks that a cell and its groups can give one."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from seqbias_jax._errors import DataError, SpecificationError, fraction, listing, warn
from seqbias_jax._keywords import Estimand
from seqbias_jax._stored import Stored
from seqbias_jax._types import ColumnNames
from seqbias_jax.inference import Summary, p_text
from seqbias_jax.jobs import PanelGroups, group_panels
from seqbias_jax.lag.cell import Cell
from seqbias_jax.lag.fitting import EffectScale, Estimator, LagSolution
from seqbias_jax.lag.groups._shrinkage import FEW_PAIRS, FEWEST_GROUPS, GroupSums, shrink
from seqbias_jax.lag.summary import LEVEL, by_cause, later_job, treatment

_MOST_PRINTED = 40  # groups; a summary of more shows those at each end


class GroupEffects(Stored):
    """Each group's own effect, from `LagEffect.effect_by`.

    Attributes:
        spread: The standard deviation of the groups' true effects, in the estimate's units.
        p_value: For the hypothesis that all groups have the same effect.
    """

    spread: float
    p_value: float
    _groups: pd.Index
    _pairs: np.ndarray
    _raw: np.ndarray
    _raw_error: np.ndarray
    _estimate: np.ndarray
    _error: np.ndarray
    _interval_error: np.ndarray
    _overall: float  # the fit's own estimate
    _by: Sequence[str]  # the columns
    _left_out: Mapping[str, int]  # groups, by the cause
    _estimator: str  # its title
    _estimand: tuple[str, int, str]
    _treatment: str  # the decision in words
    _scale: tuple[float, str]  # an `EffectScale`'s factor and unit
    _notes: Sequence[str]  # its warnings

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects, with a row for each group in sorted order.

        Args:
            alpha: One less the intervals' level.

        Returns:
            A DataFrame of `group` and its `pairs`; `raw` and `raw_std_error`, from its own pairs
            alone; and `estimate`, which is drawn toward the overall effect by as much as `raw` is
            noise, with its `std_error`, `conf_low` and `conf_high`. Where the spread is uncertain,
            the interval is wider than the error alone would make it.

        Raises:
            SpecificationError: If `alpha` is not strictly between 0 and 1.
        """
        margin = special.ndtri(1 - fraction("alpha", alpha) / 2) * self._interval_error
        columns = {
            "group": self._groups.to_flat_index(),
            "pairs": self._pairs,
            "raw": self._raw,
            "raw_std_error": self._raw_error,
            "estimate": self._estimate,
            "std_error": self._error,
            "conf_low": self._estimate - margin,
            "conf_high": self._estimate + margin,
        }
        return pd.DataFrame(columns, copy=True)

    def summary(self) -> Summary:
        """The groups' effects, their spread, those left out and any warnings, as text or HTML."""
        return self._summary(with_warnings=True)

    def _summary(self, with_warnings: bool) -> Summary:
        outcome, lag, _ = self._estimand
        lead = (
            f"Effect of {self._treatment} on {outcome} of {later_job(lag)}, for each "
            f"{' and '.join(self._by)}, from the {self._estimator} fit. `raw` is a group's own "
            "estimate, and `estimate` draws it toward the overall one by as much as it is noise."
        )
        table = self.tidy().drop(columns="raw_std_error")
        table["group"] = table["group"].map(group_name)
        lines = [
            ("Groups", f"{len(table):,}"),
            *([("Groups left out", by_cause(self._left_out))] if self._left_out else []),
            ("Overall effect", f"{self._overall:.4g}"),
            ("Spread", f"{self.spread:.4g}, the standard deviation of the true effects"),
            ("P for no spread", p_text(self.p_value)),
        ]
        notes = [self._verdict]
        if len(table) > _MOST_PRINTED:
            ranked, each_end = table.sort_values("estimate"), _MOST_PRINTED // 4
            table = pd.concat([ranked[:each_end], ranked[-each_end:]])
            notes.append(f"These are the {each_end} lowest and highest. tidy() has them all.")
        if self._estimator == "within-panel":
            notes.append("If a shared cause drifts within panels, only a drift fit's are right.")
        return Summary.of(lead, table, lines, [*notes, *(self._notes if with_warnings else ())])

    @property
    def _verdict(self) -> str:
        if self.p_value < LEVEL and not self.spread:
            return "Some effects differ by more than chance allows, but too few to give a spread."
        if self.p_value < LEVEL:
            return "The effects differ by more than chance allows."
        return "The effects differ by no more than chance allows, so their order means little."

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class GroupFacts(NamedTuple):
    """What the report and the commands may know of a `GroupEffects`."""

    by: Sequence[str]
    estimand: Estimand
    overall: float
    left_out: Mapping[str, int]
    scale: EffectScale
    verdict: str  # a sentence on the test


def group_facts(effects: GroupEffects) -> GroupFacts:
    if not isinstance(effects, GroupEffects):
        raise SpecificationError(
            f"This takes the result of effect_by(), not {type(effects).__name__}."
        )
    return GroupFacts(
        effects._by,
        Estimand(*effects._estimand),
        effects._overall,
        effects._left_out,
        EffectScale(*effects._scale),
        effects._verdict,
    )


def group_name(group: object) -> str:
    """A value of `tidy`'s first column, as text."""
    if isinstance(group, tuple):
        return ", ".join(map(group_name, group))
    if isinstance(group, float) and group.is_integer():
        return str(int(group))
    return str(group).removesuffix(" 00:00:00")


def group_summary(effects: GroupEffects, with_warnings: bool) -> Summary:
    return effects._summary(with_warnings)


def check_gives_groups(estimator: type[Estimator]) -> None:
    if not estimator.allows_for_levels:
        raise SpecificationError(
            "A pooled fit cannot give each group's effect: it would take a group's own level for "
            "an effect. Fit with `estimator=` 'drift' or 'within-panel'."
        )


def effect_by(cell: Cell, columns: ColumnNames) -> GroupEffects:
    _check_fit(cell)
    solution = cell.solution
    pairs = solution.design.pairs
    groups = _groups_of(cell, columns)
    panel = pairs.jobs.panel[pairs.first]
    kept, left_out = _usable_groups(solution, groups, panel)
    new_code = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    _check_count(groups, int(kept.sum()), left_out)

    estimator = solution.model.estimator
    linear_weights = estimator.linear_weights(solution).of_terms[:, 0]
    sums = GroupSums.of(
        linear_weights, estimator.residuals(solution), panel, new_code[groups.of_panel]
    )
    _check_sizes(groups, sums.pairs)
    overall = float(cell.estimates.beta[0])
    shrunk = shrink(overall, sums)
    notes = [*groups.notes, *_ungrouped(groups, panel), *_does_not_apply(cell)]
    for note in notes:
        warn(note)
    return GroupEffects(
        spread=shrunk.spread,
        p_value=shrunk.p_value,
        _groups=groups.ids[kept],
        _pairs=sums.pairs,
        _raw=shrunk.raw,
        _raw_error=shrunk.raw_error,
        _estimate=shrunk.estimate,
        _error=shrunk.error,
        _interval_error=shrunk.interval_error,
        _overall=overall,
        _by=tuple(groups.names),
        _left_out=left_out,
        _estimator=cell.facts.estimator,
        _estimand=tuple(cell.estimand),
        _treatment=treatment(cell.facts),
        _scale=(cell.scale.factor, cell.scale.unit),
        _notes=tuple(notes),
    )


def _check_fit(cell: Cell) -> None:
    check_gives_groups(type(cell.estimator))
    if len(cell.terms) > 1:
        raise SpecificationError(
            "Each group's effect needs a fit with one effect term, and this has "
            f"{len(cell.terms)}. Leave out `effect=`."
        )
    if cell.options.distributed:
        raise SpecificationError(
            "Each group's effect is found in one process. Fit without `distributed=`."
        )


def _groups_of(cell: Cell, columns: ColumnNames) -> PanelGroups:
    try:
        return group_panels(cell.jobs, columns)
    except SpecificationError as error:
        if not cell.is_loaded:
            raise
        raise SpecificationError(
            f"{error} A stored fit has only the columns that it had read. Fit again."
        ) from None


def _usable_groups(
    solution: LagSolution, groups: PanelGroups, panel: np.ndarray
) -> tuple[np.ndarray, dict[str, int]]:
    """Which groups have an effect of their own to estimate, and a count of the rest by cause."""
    pairs, size = solution.design.pairs, len(groups.ids) + 1
    group = groups.of_panel[panel] + 1  # pairs in no group go in bin 0, which is dropped
    count = np.bincount(group, minlength=size)[1:]
    treated = np.bincount(group, pairs.decision[: len(pairs)], size)[1:]
    varies = (treated > 0) & (treated < count)
    causes = {"no usable pair": count == 0, "the decision never varies": (count > 0) & ~varies}
    return varies, {cause: int(flags.sum()) for cause, flags in causes.items() if flags.any()}


def _check_count(groups: PanelGroups, count: int, left_out: Mapping[str, int]) -> None:
    if count < FEWEST_GROUPS:
        others = f" (left out for {by_cause(left_out)})" if left_out else ""
        raise DataError(
            f"There are too few groups in {listing(groups.names)} to tell their spread from noise: "
            f"{count}{others}, where {FEWEST_GROUPS} are needed. To compare so few, put "
            "the column in `effect=`."
        )


def _check_sizes(groups: PanelGroups, pairs: np.ndarray) -> None:
    if np.count_nonzero(pairs >= FEW_PAIRS) < FEWEST_GROUPS or np.median(pairs) < FEW_PAIRS:
        raise DataError(
            f"The groups in {listing(groups.names)} have too few jobs for effects of their own. "
            f"Half of them, and at least {FEWEST_GROUPS}, need {FEW_PAIRS} usable pairs for the "
            f"intervals to hold, and the median is {np.median(pairs):,.0f}. Use larger groups, or "
            "leave the smallest out of the table."
        )


def _ungrouped(groups: PanelGroups, panel: np.ndarray) -> list[str]:
    if not (count := np.count_nonzero(groups.of_panel[np.unique(panel)] < 0)):
        return []
    return [
        f"{count:,} of the panels have no {listing(groups.names)}, so they count in the overall "
        "effect and in no group's. Fill in the missing cells to use them."
    ]


def _does_not_apply(cell: Cell) -> list[str]:
    findings = cell.facts.estimator_facts
    reason = findings.inapplicable or ("its instruments are weak" if findings.weak_terms else "")
    if not reason:
        return []
    return [
        f"The groups' effects are unreliable, because the {cell.facts.estimator} estimator does "
        f"not apply: {reason}."
    ]
