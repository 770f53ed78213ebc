"""How the analysis was done, in words for a paper and as a record for repeating it."""

import platform
from collections.abc import Iterable, Iterator
from importlib.metadata import version

import pandas as pd

from seqbias_jax._keywords import ESTIMAND_KEYWORDS
from seqbias_jax._version import __version__
from seqbias_jax.lag import FAMILIES, ON_DIFFERENCES, Cell, later_job
from seqbias_jax.report._document._analysis import Analysis
from seqbias_jax.report._document._html import Page
from seqbias_jax.report._document._text import short, statements
from seqbias_jax.report._labels import in_words

_LIBRARIES = ("jax", "numpy", "pandas", "formulaic")
_PAPER = (
    "David JC, Cochran A, Zayas-Cabán G. Unveiling Bias in Sequential Decision Making: A Causal "
    "Inference Approach for Stochastic Service Systems. arXiv:2307.07879, 2023."
)
_ERRORS = {
    None: "a sandwich estimator, with a normal reference",
    "bell-mccaffrey": "the Bell–McCaffrey (CR2) sandwich, with Satterthwaite degrees of freedom",
    "mancl-derouen": "the Mancl–DeRouen sandwich, with a t reference",
    "fay-graubard": "the Fay–Graubard sandwich, with a t reference",
    "jackknife": "the jackknife, with a t reference",
}


def methods(page: Page, analysis: Analysis) -> None:
    page.heading("Methods")
    page.message(" ".join([*_question(analysis), *_models(analysis), *_inference(analysis)]))
    if comparison := " ".join(_comparison(analysis)):
        page.paragraph(comparison)
    _assumptions(page, analysis)
    if analysis.selection is not None:
        _selection(page, analysis.selection)
    page.heading("Reference", 3)
    page.paragraph(f"[1] {_PAPER}")
    page.heading("Record")
    page.facts(_record(analysis))


def _shown_fits(analysis: Analysis) -> dict[str, Cell]:
    """A fit by each estimator whose numbers are in the report, the main one first."""
    fits = {analysis.main[0].family: analysis.main[0]}
    for name in FAMILIES:
        for cell in analysis.tested:
            if (compared := analysis.comparison_cell(name, cell)) is not None:
                fits.setdefault(name, compared)
    return fits


def _assumptions(page: Page, analysis: Analysis) -> None:
    fits = _shown_fits(analysis)
    common = ["Different units are independent, and each panel's jobs are complete and in order."]
    if _is_direct(analysis):
        common.append(
            "If the decision can change a term that follows it, no unrecorded cause is shared by "
            "that term and the outcome."
        )
    by_estimator = {name: x.description.assumptions(x.facts, x.options) for name, x in fits.items()}
    if len(by_estimator) == 1:
        page.paragraph("The estimates are causal effects under these assumptions.")
        page.bullets(map(analysis.say, [*by_estimator.popitem()[1], *common]))
        return
    page.paragraph("An estimate is a causal effect only under assumptions. All of them need these.")
    page.bullets(map(analysis.say, common))
    for name, sentences in by_estimator.items():
        page.paragraph(analysis.say(f"The {name} estimates also need these."))
        page.bullets(map(analysis.say, sentences))


def _comparison(analysis: Analysis) -> Iterator[str]:
    fits = _shown_fits(analysis)
    if len(fits) == 1:
        return
    yield analysis.say(
        f"We compared the {in_words(fits)} estimates. A pooled estimate assumes that a panel's "
        "jobs share nothing unrecorded, and an adjusted one allows for such a cause."
    )
    if analysis.main[0].scale.is_log_ratio:
        yield ON_DIFFERENCES
    for name, cell in list(fits.items())[1:]:
        method = cell.description.described(cell.options)
        yield analysis.say(f"The {name} one came from {method}.")
    if isinstance(analysis.main[0].options.propensity, str):
        yield "The adjusted fits also held the propensity model's terms."
    if any(analysis.comparison_cell("within-panel", cell) for cell in analysis.tested):
        yield analysis.say(
            "In this comparison, the within-panel fit also held up to six earlier decisions."
        )
    yield (
        "An effect was called supported if every adjusted estimate that applied had a 95% interval "
        "on the same side of zero."
    )


def _is_direct(analysis: Analysis) -> bool:
    return any(cell.facts.following for cell in analysis.cells)


def _columns(analysis: Analysis, names: str | Iterable[str]) -> str:
    names = [names] if isinstance(names, str) else map(str, names)
    return in_words(map(analysis.words.column, names))


def _question(analysis: Analysis) -> Iterator[str]:
    cell = analysis.main[0]
    options, description = cell.options, cell.description
    method = description.described(options)
    outcomes = dict.fromkeys(each.estimand.outcome for each in analysis.cells)
    lags = dict.fromkeys(each.estimand.lag for each in analysis.cells)
    order = "as recorded" if options.order is None else f"by {_columns(analysis, options.order)}"
    later = in_words(map(later_job, lags)) + (" in the same panel" if any(lags) else "")
    yield analysis.say(
        "Jobs were grouped into panels by {}, and ordered {}.",
        _columns(analysis, options.panel),
        order,
    )
    yield analysis.say(
        f"We estimated the effect of {{}} on {{}} of {later}, with {method} [1].",
        analysis.decision,
        _columns(analysis, outcomes),
    )
    if reading := options.outcome_link.reading:
        yield reading
    if any(each.is_average for each in analysis.main):
        population = description.population(cell.facts, options)
        yield analysis.say(population.replace("It is", "Each overall effect is", 1))


def _models(analysis: Analysis) -> Iterator[str]:
    words, options = analysis.words, analysis.main[0].options
    effects = dict.fromkeys(words.formula(cell.estimand.effect) for cell in analysis.cells)
    if moderators := list(filter(None, effects)):
        apart = "In separate models, the" if len(effects) > 1 else "The"
        yield f"{apart} effect was allowed to vary with {'; with '.join(moderators)}."
    if options.eligible is not None:
        yield f"Only pairs that met the condition `{options.eligible}` were used."
    yield f"The outcome model adjusted for {words.formula(options.baseline) or 'no covariates'}."
    if isinstance(options.propensity, str):
        model = "The propensity model"
        if analysis.selection is not None:
            model += f", the best of {len(analysis.selection)} by QICu,"
        yield f"{model} used {words.formula(options.propensity) or 'a constant'}."
    elif options.propensity is not None:
        yield "The propensity was known by design."
    elif analysis.main[0].has_propensity:
        also = ", and any moderators" if moderators else ""
        yield f"The propensity model used the same terms{also}."
    if _is_direct(analysis):
        yield (
            "Some terms follow the decision. If it can change them, these are direct effects, "
            "which leave out whatever passes through them."
        )
    if any(cause.startswith("missing") for cell in analysis.cells for cause in cell.facts.dropped):
        yield "A pair that lacked a value was left out of the fits that needed it."


def _inference(analysis: Analysis) -> Iterator[str]:
    options = analysis.main[0].options
    clusters = options.cluster_columns
    unit = _columns(analysis, clusters) if clusters else analysis.nouns.panel
    if len(clusters) > 1:
        unit = f"each combination of {unit}"
    yield f"Standard errors came from {_ERRORS[options.correction]}, clustered by {unit}."
    if analysis.shuffle.value is not None:
        shuffles = f"{analysis.shuffles:,} shuffles of each panel's jobs"
        yield analysis.say(f"We also refitted the models on {shuffles}.")
    if any(each.effects.value for each in analysis.grouped):
        by = _columns(analysis, analysis.by_columns)
        yield f"The effect for each {by} was shrunk toward the overall one by empirical Bayes."
    yield f"The analysis used seqbias_jax {__version__}."


def _selection(page: Page, ranked: pd.DataFrame) -> None:
    rows = [["Candidate", "Parameters", "QICu above the best"]]
    for row in ranked.to_dict("records"):
        if pd.isna(row["error"]):
            above = short(row["qicu"] - ranked["qicu"][0])
            rows.append([row["propensity"], str(row["n_params"]), above])
        else:
            rows.append([row["propensity"], f"Not fitted. {statements(row['error'])}"])
    page.table(
        f"The propensity models, compared on the {ranked['nobs'][0]:,} pairs that all could use. "
        "The first was chosen. The intervals do not allow for this choice.",
        rows,
    )


def _record(analysis: Analysis) -> dict[str, str]:
    settings = analysis.cells[0].options.stored()
    for name in ESTIMAND_KEYWORDS:
        values = (getattr(cell.estimand, name) for cell in analysis.cells)
        settings[f"{name}s"] = list(dict.fromkeys(values))
    settings |= {"shuffle": analysis.shuffles, "seed": analysis.seed, "by": analysis.by}
    texts = {
        key: "; ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        for key, value in settings.items()
        if value is not None and not (isinstance(value, tuple) and not value)
    }
    versions = [f"seqbias_jax {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _LIBRARIES]
    return {**analysis.record, **texts, "versions": ", ".join(versions)}
