"""`select_propensity`: comparing propensity models by QICu."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Unpack

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError, warn, whole_number
from seqbias_jax._keywords import OPTION_KEYWORDS, SelectionKeywords
from seqbias_jax._runtime.processes import total
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._runtime.threads import quiet_blas
from seqbias_jax._types import TableLike
from seqbias_jax.design import Pairing, Pairs
from seqbias_jax.engine import influence
from seqbias_jax.formulas import Formula
from seqbias_jax.inference import check_units
from seqbias_jax.lag.estimators import choose_estimator
from seqbias_jax.lag.fitting import Options, fit_propensity

SELECTION_KEYWORDS = tuple(name for name, each in OPTION_KEYWORDS.items() if each.for_selection)

_Row = dict[str, object]  # of the table that is returned


def select_propensity(
    data: TableLike,
    *,
    candidates: Sequence[str],
    lag: int = 1,
    progress: bool = True,
    **keywords: Unpack[SelectionKeywords],
) -> pd.DataFrame:
    """Rank propensity formulas by QICu, on the pairs that all of them can use.

    QICu is the deviance plus twice the number of parameters. QIC has the trace of the information
    times the robust covariance in place of that number. Lower is better.

    Args:
        data: A pandas, Polars or Arrow table with a row for each job.
        candidates: A list of formulas for the propensity.
        lag: The lag of the effect to be estimated, from 0, which decides the pairs.
        progress: Whether to show a progress bar.
        **keywords: Those of `lag_effect` that bear on the propensity. `panel` and `decision` are
            required. The others are `order`, `treated`, `untreated`, `eligible`, `after_decision`,
            `cluster`, `missing`, `propensity_link`, `functions`, `devices`, `device_memory` and
            `distributed`. List the outcomes in `after_decision`, so that no candidate can read
            them.

    Returns:
        A DataFrame of `propensity`, `qicu`, `qic`, `n_params`, `nobs` and `error`, best first. A
        candidate that fails gives a warning and comes last, with its reason in `error`.

    Raises:
        SpecificationError: If a keyword is at fault or does not apply, or there are no candidates.
        DataError: If there are too few independent units, or every candidate fails. A lone
            candidate's failure keeps its own type.

    Example:
        >>> import seqbias_jax as sb
        >>> cases = sb.simulation.simulate("judge", panels=100, seed=0)
        >>> ranked = sb.select_propensity(cases, panel="sitting", order="k", decision="granted",
        ...                               candidates=["1", "merit"])
        >>> ranked["propensity"].tolist()
        ['merit', '1']
    """
    if extra := [name for name in keywords if name not in SELECTION_KEYWORDS]:
        raise SpecificationError(f"select_propensity takes no `{extra[0]}=`. Leave it out.")
    options = choose_estimator({**keywords, "baseline": "1"}).options
    texts = list(dict.fromkeys([candidates] if isinstance(candidates, str) else candidates))
    if not texts:
        raise SpecificationError("`candidates=` is empty.")
    with quiet_blas(), options.placement.in_step():
        pairing = options.pairing(options.arrange(data), whole_number("lag", lag, 0))
        pairs, rows, errors = _compare(options, pairing, texts, progress)
    check_units(len(pairs.unit_ids), 1, None)
    for note in (*pairs.jobs.notes, *pairs.notes):
        warn(note)
    if errors:
        text, reason = next(iter(errors.items()))
        warn(f"{len(errors)} of the candidates failed, and are listed last. For '{text}': {reason}")
    rows += [{"propensity": text, "error": str(error)} for text, error in errors.items()]
    table = pd.DataFrame(rows, columns=["propensity", "qicu", "qic", "n_params", "nobs", "error"])
    table = table.astype({"n_params": "Int64", "nobs": "Int64"})
    table["error"] = table["error"].astype("str").where(table["error"].notna())
    return table.sort_values("qicu", kind="stable", ignore_index=True)


def _compare(
    options: Options, pairing: Pairing, texts: Sequence[str], progress: bool
) -> tuple[Pairs, list[_Row], dict[str, SeqbiasError]]:
    """The pairs that the candidates which fit can all use, their scores, and the rest's errors."""
    formulas: dict[str, Formula] = {}
    errors: dict[str, SeqbiasError] = {}

    @contextmanager
    def trying(text: str) -> Iterator[None]:
        try:
            with options.placement.in_step():
                yield
        except SeqbiasError as error:
            errors[text] = error

    with options.placement.in_step():
        pairing.pairs([])  # a fault that no candidate causes is raised as itself
    for text in texts:
        with trying(text):
            formulas[text] = options.formula(text, "candidates")
            pairing.pairs([formulas[text]])
    with progress_bar(len(texts), "Propensity models", progress) as bar:
        # Once a candidate fails, the others may have more pairs, so they are scored again.
        while remaining := {text: formulas[text] for text in texts if text not in errors}:
            pairs = pairing.pairs(list(remaining.values()))
            rows: list[_Row] = []
            bar.reset(len(remaining))
            for text, formula in remaining.items():
                with trying(text):
                    rows.append({"propensity": text, **_score(options, pairs, formula)})
                bar.update()
            if errors.keys().isdisjoint(remaining):
                return pairs, rows, errors
    first = next(iter(errors.values()))
    kind = type(first) if len(texts) == 1 else DataError
    raise kind(f"No candidate could be fitted. The first failed thus: {first}")


def _score(options: Options, pairs: Pairs, formula: Formula) -> _Row:
    def score() -> _Row:
        r = pairs.whitened(pairs.columns(formula).columns)
        fitted = fit_propensity(options, pairs, r)
        problem, root, p = fitted.problem, fitted.root, fitted.p
        a, rank = pairs.decision[: len(pairs)], len(r.basis.columns)
        deviance = -2 * total(np.log(np.where(a == 1, p, 1 - p)).sum())
        [by_unit] = influence(problem, [root])
        # Information × robust covariance, the information being −B.
        trace = -np.sum(by_unit.T * np.linalg.solve(root.inverses[0], by_unit.T))
        pairs.forget(r)
        scores: _Row = {"qicu": deviance + 2 * rank, "qic": deviance + 2 * trace}
        return scores | {"n_params": rank, "nobs": pairs.count}

    return pairs.once(("score", formula), score)
