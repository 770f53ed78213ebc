"""`select_propensity`: comparing propensity models by QICu."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqbias_jax._arguments import whole_number
from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError, warn
from seqbias_jax._progress import progress_bar
from seqbias_jax._threads import quiet_blas
from seqbias_jax.analysis._counts import check_units
from seqbias_jax.analysis.lag._matrices import Matrices
from seqbias_jax.analysis.lag._propensity import fit_propensity
from seqbias_jax.analysis.lag._setting import Setting
from seqbias_jax.analysis.lag._spec import Spec
from seqbias_jax.design._formula import Formula
from seqbias_jax.engine._sandwich import deviations

SHARED = (
    *("panel", "order", "decision", "treated", "eligible", "after_decision", "cluster"),
    *("missing", "propensity_link", "functions", "devices", "device_memory", "distributed"),
)


@quiet_blas()
def select_propensity(
    data: Any, *, candidates: Sequence[str], lag: int = 1, progress: bool = True, **keywords: Any
) -> pd.DataFrame:
    """Rank propensity formulas by QICu, on the pairs that all of them can use.

    `keywords` are those of `lag_effect` that bear on the propensity: `panel`, `order`, `decision`
    and so on. List the outcomes in `after_decision`, so that no candidate can read them. Returns
    `propensity`, `qicu`, `qic`, `n_params`, `nobs` and `error`, best first. A candidate that fails
    comes last, with its reason in `error`.

    >>> import seqbias_jax as sb
    >>> cases = sb.simulation.simulate("judge", panels=100, seed=0)
    >>> ranked = sb.select_propensity(cases, panel="sitting", order="k", decision="granted",
    ...                               candidates=["1", "merit"])
    >>> ranked["propensity"].tolist()
    ['merit', '1']
    """
    if extra := [name for name in keywords if name not in SHARED]:
        raise SpecificationError(f"select_propensity takes no `{extra[0]}=`. Leave it out.")
    spec = Spec.of(keywords | {"baseline": "1"})
    texts = list(dict.fromkeys([candidates] if isinstance(candidates, str) else candidates))
    if not texts:
        raise SpecificationError("`candidates=` is empty.")
    setting = Setting(spec.arrange(data), spec, whole_number("lag", lag, 0))
    setting.pairs_for([])  # a fault that no candidate causes is raised as itself
    formulas, errors = {}, {}
    for text in texts:
        try:
            formulas[text] = spec.formula(text, "candidates")
            setting.pairs_for([formulas[text]])
        except SeqbiasError as error:
            errors[text] = error
    with progress_bar(len(texts), "Propensity models", progress) as bar:
        # A candidate that fails must not cost the others their pairs, so they are scored again.
        while alive := {text: formulas[text] for text in texts if text not in errors}:
            selection, rows = setting.pairs_for(list(alive.values())), []
            bar.reset(len(alive))
            for text, formula in alive.items():
                try:
                    rows.append({"propensity": text, **_score(selection.matrices, formula)})
                except SeqbiasError as error:
                    errors[text] = error
                bar.update()
            if len(rows) == len(alive):
                break
        else:
            first = next(iter(errors.values()))
            kind = type(first) if len(texts) == 1 else DataError
            raise kind(f"No candidate could be fitted. The first failed thus: {first}")
    check_units(len(selection.matrices.unit_ids), 1, None)
    for note in (*setting.jobs.notes, *selection.notes):
        warn(note)
    if errors:
        text, reason = next(iter(errors.items()))
        warn(f"{len(errors)} of the candidates failed, and are listed last. For '{text}': {reason}")
    rows += [{"propensity": text, "error": str(error)} for text, error in errors.items()]
    table = pd.DataFrame(rows, columns=["propensity", "qicu", "qic", "n_params", "nobs", "error"])
    table = table.astype({"n_params": "Int64", "nobs": "Int64", "error": "str"})
    return table.sort_values("qicu", kind="stable", ignore_index=True)


def _score(matrices: Matrices, formula: Formula) -> dict[str, Any]:
    def score() -> dict[str, Any]:
        r = matrices.whitened(matrices.columns(formula).columns)
        problem, root, p = fit_propensity(matrices, r)
        a, rank = matrices.decision[: len(matrices)], len(r.basis.columns)
        deviance = -2 * matrices.total(np.log(np.where(a == 1, p, 1 - p)).sum())
        [own] = deviations(problem, [root])
        # Information × robust covariance, the information being −B.
        trace = -np.sum(own.T * np.linalg.solve(root.inverses[0], own.T))
        matrices.forget(r)
        scores = {"qicu": deviance + 2 * rank, "qic": deviance + 2 * trace}
        return scores | {"n_params": rank, "nobs": matrices.pairs.count}

    return matrices.once(("score", formula), score)
