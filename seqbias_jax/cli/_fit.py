"""`seqbias fit`."""

import json
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd

import seqbias_jax as sb
from seqbias_jax._keywords import ESTIMAND_KEYWORDS, OPTION_KEYWORDS
from seqbias_jax._runtime.output import csv_text
from seqbias_jax.cli._main import spelled
from seqbias_jax.cli._parser import READING
from seqbias_jax.files import MarksFromFlags
from seqbias_jax.lag import (
    check_effect_by,
    compared_terms,
    fit_summary,
    group_facts,
    group_name,
    group_summary,
)

JSON_FORMAT = 1


def run(arguments: Namespace, warnings: Collection[str]) -> None:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    reading = {name: given[name] for name in READING if name in given}
    if len(reading.get("names", ())) == 1:
        reading["names"] = reading["names"][0].split(",")
    if "na_values" in reading:
        reading["na_values"] = MarksFromFlags(reading["na_values"])
    data = sb.read_table(arguments.file, **reading)
    keywords = _keywords(given)
    window = window_for_the_test(keywords) if arguments.shared_cause else None
    if arguments.by:
        check_effect_by(keywords)
    fit = sb.lag_effect(data, **keywords)
    groups = fit.effect_by(arguments.by) if arguments.by else None
    comparison = fit.shared_cause_test(window) if arguments.shared_cause else None
    test = fit.shuffle_test(arguments.shuffle, seed=arguments.seed) if arguments.shuffle else None
    if arguments.format == "table":
        with_warnings = not _warnings_go_with_results()
        summary = fit_summary(fit, with_warnings, tested=comparison is not None)
        by_group = None if groups is None else group_summary(groups, with_warnings)
        parts = (spelled(str(x)) for x in (summary, comparison, by_group, test) if x is not None)
        print(*parts, sep="\n\n")
    elif arguments.format == "csv":
        table = _table(fit, comparison, test) if groups is None else group_table(groups)
        sys.stdout.write(csv_text(table))
    else:
        print(_json(fit, _table(fit, comparison, test), groups, warnings))


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `lag_effect`, from the flags that were given."""
    keywords = {}
    for name, keyword in (ESTIMAND_KEYWORDS | OPTION_KEYWORDS).items():
        if (value := given.get(name)) is None:
            continue
        if keyword.kind == "levels" and len(value) == 1:
            [value] = value
        elif keyword.kind == "devices" and value.isdecimal():
            value = int(value)
        keywords[name] = value
    return with_known(keywords)


def _table(
    fit: sb.LagEffect, comparison: sb.SharedCauseTest | None, test: sb.ShuffleTest | None
) -> pd.DataFrame:
    """Columns keep their places, since programs read them: any new one goes last."""
    table = fit.tidy()
    if comparison is not None:
        within = [term.comparison.within for term in compared_terms(comparison)]
        table["within_panel"] = [estimate.value for estimate in within]
        table["within_panel_std_error"] = [estimate.error for estimate in within]
        table["shared_cause_p_value"] = comparison.p_value.to_numpy()
    if test is not None:
        table["null_mean"] = test.null_mean.to_numpy()
        table["shuffle_p_value"] = test.p_value.to_numpy()
    if comparison is not None:
        columns = ["drift", "drift_std_error", "drift_p_value", "conclusion"]
        table[columns] = comparison.tidy()[columns]
    return table


def group_table(groups: sb.GroupEffects) -> pd.DataFrame:
    """`tidy` with the spread and its test in every row, since a CSV file holds one table."""
    table = groups.tidy().assign(spread=groups.spread, spread_p_value=groups.p_value)
    return table.assign(group=table["group"].map(group_name))


def _records(table: pd.DataFrame) -> list[dict[str, object]]:
    return [{k: _finite(v) for k, v in row.items()} for row in table.to_dict("records")]


def _json(
    fit: sb.LagEffect,
    table: pd.DataFrame,
    groups: sb.GroupEffects | None,
    warnings: Collection[str],
) -> str:
    content = {
        "format": JSON_FORMAT,
        "estimates": _records(table),
        "nobs": fit.nobs,
        "n_panels": fit.n_panels,
        "n_clusters": fit.n_clusters,
        "df": _finite(fit.df),
        "warnings": list(warnings),
    }
    if groups is not None:
        content["groups"] = {
            "spread": groups.spread,
            "p_value": groups.p_value,
            "left_out": group_facts(groups).left_out,
            "estimates": _records(group_table(groups)[groups.tidy().columns]),
        }
    return json.dumps(content, indent=2)


def window_for_the_test(keywords: dict[str, Any]) -> int | None:
    """Take `window` from the keywords, unless it is the fit's own, which the test then uses too."""
    return None if keywords.get("estimator") == "within-panel" else keywords.pop("window", None)


def with_known(keywords: dict[str, Any]) -> dict[str, Any]:
    """Read "Known(0.5)" and "Known(column)" as what they would be in Python."""
    keywords = dict(keywords)
    for name in ("propensity", "numerator"):
        if match := re.fullmatch(r"\s*known\(\s*(.*?)\s*\)\s*", str(keywords.get(name)), re.I):
            try:
                value: str | float = float(match[1])
            except ValueError:
                value = re.sub(r"""^(["'])(.*)\1$""", r"\2", match[1])
            keywords[name] = sb.Known(value)
    return keywords


def _warnings_go_with_results() -> bool:
    """Whether both reach one terminal or log, in which a summary's notes would show twice."""
    if sys.stdout.isatty() and sys.stderr.isatty():
        return True
    try:  # on Windows all pipes look alike
        return os.name != "nt" and os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except OSError:
        return False


def _finite(value: object) -> object:
    """JSON has no infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
