"""The number of panels needed to detect a system's effect."""

import math
import uuid
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import pandas as pd
from scipy import special

from seqbias_jax._errors import (
    ConvergenceError,
    DataError,
    SpecificationError,
    choice,
    fraction,
    silently,
    warn,
    whole_number,
)
from seqbias_jax.inference import check_units
from seqbias_jax.lag import fit_silently, lag_effect
from seqbias_jax.simulation._defaults import Truth, check_target, completed, truth_for
from seqbias_jax.simulation._pure import as_source
from seqbias_jax.simulation._runs import COLUMNS, RunBatch, StudyEstimator, run_batch
from seqbias_jax.simulation._samples import Source, samples_of
from seqbias_jax.simulation._study import SystemLike, study

_PILOT = 4000  # panels in the one large table
_MOST_BIAS = (
    4  # standard errors between the pilot's estimate and the truth, that chance may explain
)
_FEWEST = 10  # panels in any plan
_MOST_CONFIRMED = 20_000  # panels, beyond which the pilot's answer is not simulated
_MOST_SIZES = 10  # that the search tries
# From one size to the next. The least step is this share for each size tried so far, so that
# Monte Carlo error cannot hold the search just short.
_LEAST_GROWTH = 0.02
_MOST_GROWTH = 2  # as a factor
_FEW = (
    "This plan has only {} independent units. With so few, a test with no correction rejects too "
    "often, which flatters its power."
)


class SampleSize(NamedTuple):
    """The size that `panels_needed` found, as a named tuple.

    Attributes:
        panels: The number of panels.
        power: The simulated power at that size. It is NaN above 20,000 panels.
        power_mc: The Monte Carlo error of `power`, and NaN where that is.
    """

    panels: int
    power: float
    power_mc: float


SampleSize.__module__ = "seqbias_jax.simulation"  # a pickle must name it by its public home


def panels_needed(
    system: SystemLike,
    *,
    seed: int,
    power: float = 0.8,
    alpha: float = 0.05,
    estimator: StudyEstimator | None = None,
    term: str = "Intercept",
    truth: Truth | None = None,
    runs: int = 500,
    progress: bool = True,
) -> SampleSize:
    """How many panels give a two-sided test at `alpha` this `power`, under the system's effect.

    A table of 4,000 panels gives the standard error per panel, and so a first size of at least 10.
    Simulations measure the power there, with the estimator's own `correction`, and the size grows
    until the power is reached. A run whose fit fails detects nothing. A first size above 20,000
    is returned with no simulation.

    Args:
        system: A `System`, a scenario's name, or a generator as in `study`, which needs `truth`.
        seed: A whole number from 0, which fixes the noise.
        power: The chance of detecting the effect, above `alpha` and below 1.
        alpha: The test's level.
        estimator: A dict of `lag_effect` keywords, laid over a scenario's `analysis`; or a function
            of a table or a `pure` one, as in `study`.
        term: The name of the effect's term to test.
        truth: The true β, in any form that `study` takes. The default is a scenario's `truth`.
        runs: The number of simulations at each size. More give a steadier answer.
        progress: Whether to show a progress bar.

    Returns:
        A `SampleSize`. If the search stops short of `power`, it is the last size tried, with a
        warning.

    Raises:
        SpecificationError: If an argument or the system is invalid, or the term's true effect is
            zero or unknown.
        DataError: If `lag_effect` refuses the first table.
        ConvergenceError: If it finds no root there, or a function fails there.

    Example:
        >>> from seqbias_jax.simulation import judge
        >>> panels_needed(judge(effect=-0.05), runs=50, seed=0).power >= 0.8
        True
    """
    seed, runs = whole_number("seed", seed, 0), whole_number("runs", runs, 2)
    source = as_source(system, seed)
    power = fraction("power", power)
    alpha = fraction("alpha", alpha)
    given = {} if estimator is None else estimator
    known = truth_for(source, given, truth)
    ready = completed(source, given)
    # The search uses the runs before this one, so the pilot is independent of them.
    batch = RunBatch(
        source, {"": ready}, _PILOT, range(runs, runs + 1), seed, alpha, uuid.uuid4().hex
    )
    by_term = _pilot(batch, known if truth is None else {})
    pilot = by_term.loc[choice("term", term, list(by_term.index))]
    if not known.get(term) or power <= alpha:
        raise SpecificationError(
            f"There is no effect to detect on '{term}'. Give the system one, state it in `truth=` "
            "if it is not a scenario's own, and ask for a `power=` above `alpha=`."
        )
    if abs(pilot["estimate"] - known[term]) > _MOST_BIAS * pilot["std_error"]:
        warn(
            f"The estimator tends to {pilot['estimate']:.3g}, not to the truth {known[term]:.3g}, "
            "so more panels will not make it right. Check its models with `study`."
        )
    errors_needed = _standard_errors_for(power, alpha)
    panels = max(
        _FEWEST, math.ceil(_PILOT * (errors_needed * pilot["std_error"] / known[term]) ** 2)
    )
    if panels > _MOST_CONFIRMED:
        return SampleSize(panels, math.nan, math.nan)

    for attempt in range(_MOST_SIZES):
        with silently():
            table = study(
                system,
                panels=panels,
                seed=seed,
                estimators={"": ready},
                runs=runs,
                truth=known,
                alpha=alpha,
                progress=progress,
            )
        plan, failures = _measure(table, term, panels, runs)
        if plan.power >= power or panels == _MOST_CONFIRMED:
            break
        panels = min(_larger(plan, power, alpha, attempt), _MOST_CONFIRMED)
    if plan.power < power:
        warn(
            f"The search stopped at {plan.panels:,} panels, where the power is still only "
            f"{plan.power:.2f}. Check the estimator's bias and failures with `study`."
        )
    if failures:
        warn(
            f"At {plan.panels:,} panels the fit failed in {failures:.0f} of {runs} runs, "
            "which count as detecting nothing. `study` at that size gives the reason."
        )
    if not callable(ready):
        _warn_if_few(source, ready, plan.panels, seed)
    elif _has_normal_interval(pilot, alpha) and check_units(plan.panels, 1, None):
        warn(_FEW.format(plan.panels) + " Check the estimator's coverage with `study`.")
    return plan


def _pilot(batch: RunBatch, assumed: Mapping[str, float]) -> pd.DataFrame:
    """The fit of the batch's one run, by term. `assumed` is a truth that the system supplied."""
    [estimator] = batch.estimators.values()
    if not callable(estimator):  # its own warnings and errors say more than a study's
        table = _table(batch.system, batch.panels, batch.seed, batch.runs[0])
        return lag_effect(table, **estimator).tidy().set_index("term")
    [results] = run_batch(batch).values()
    if results["reason"]:
        raise ConvergenceError(
            f"The estimator failed on a first table of {batch.panels:,} panels. {results['reason']}"
        )
    check_target(batch.system, results, assumed)
    rows = {term: values for term, [values] in results["terms"].items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)


def _table(source: Source, panels: int, seed: int, run: int) -> pd.DataFrame:
    return samples_of(source, panels, seed, range(run, run + 1), uuid.uuid4().hex).table(0)


def _has_normal_interval(row: pd.Series, alpha: float) -> bool:
    """Whether a function makes no allowance for few units, as a t interval would."""
    half_width = -special.ndtri(alpha / 2) * row["std_error"]
    return math.isclose(row["conf_high"] - row["estimate"], half_width, rel_tol=1e-6)


def _standard_errors_for(power: float, alpha: float) -> float:
    """How many standard errors from 0 an effect must be, for a two-sided test to have `power`."""
    return special.ndtri(1 - alpha / 2) + special.ndtri(power)


def _measure(table: pd.DataFrame, term: str, panels: int, runs: int) -> tuple[SampleSize, float]:
    """The power in a study's table, and the number of failed runs, which detect nothing."""
    # The term has no row if every run failed.
    row = table.set_index("term").reindex([term]).iloc[0].fillna({"failures": runs, "power": 0})
    power = float(row["power"] * (1 - row["failures"] / runs))
    power_mc = math.sqrt(power * (1 - power) / (runs - 1))
    return SampleSize(panels, power, power_mc), row["failures"]


def _larger(plan: SampleSize, power: float, alpha: float, attempt: int) -> int:
    """The size at which the measured power would rise to `power`, if errors shrink as 1/√n."""
    reached = _standard_errors_for(max(plan.power, alpha), alpha)
    growth = (_standard_errors_for(power, alpha) / reached) ** 2
    least_growth = 1 + _LEAST_GROWTH * (attempt + 1)
    return math.ceil(plan.panels * min(max(growth, least_growth), _MOST_GROWTH))


def _warn_if_few(source: Source, keywords: Mapping[str, object], panels: int, seed: int) -> None:
    if keywords.get("correction") is not None:
        return
    units = panels
    if keywords.get("cluster") is not None:
        with suppress(DataError, ConvergenceError):
            units = fit_silently(_table(source, panels, seed, 0), keywords).n_clusters
    if check_units(units, 1, None):
        warn(
            f"{_FEW.format(units)} Plan with `'correction': 'bell-mccaffrey'` in `estimator=`, and "
            "analyse the data likewise."
        )
