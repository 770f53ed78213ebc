"""`seqbias run`: selection, grid, diagnostics and report."""

import hashlib
import sys
from argparse import Namespace
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Literal

import pandas as pd

import seqbias_jax as sb
from seqbias_jax._errors import require
from seqbias_jax._runtime.output import csv_text, refuse_input, write_whole
from seqbias_jax.cli._fit import group_table, window_for_the_test, with_known
from seqbias_jax.cli._main import SOME_FAILED
from seqbias_jax.cli._study_file import Study, read_study
from seqbias_jax.files import find_files
from seqbias_jax.formulas import open_table
from seqbias_jax.lag import SELECTION_KEYWORDS
from seqbias_jax.report import Analysis, Nouns, written

_TABLES: dict[Literal["text", "markdown", "latex", "csv"], str] = {
    "text": "table.txt",
    "markdown": "table.md",
    "latex": "table.tex",
    "csv": "table.csv",
}
_OTHERS = (
    "estimates.csv",
    "selection.csv",
    "shuffle.csv",
    "groups.csv",
    "failures.csv",
    "report.html",
)


def run(arguments: Namespace, warnings: Collection[str]) -> int:
    path, folder = Path(arguments.study).expanduser(), Path(arguments.out).expanduser()
    study = read_study(path)
    nouns = Nouns.of(study.nouns)
    require("matplotlib", extra="plot", package="matplotlib", purpose="The report").use("svg")
    inputs = [Path(file.path) for file in find_files(study.data)]
    for name in (*_TABLES.values(), *_OTHERS):
        refuse_input(folder / name, [path, *inputs])
    _step(f"Reading {_described(inputs)}")
    data = sb.read_table(study.data, **study.read)
    file_warnings = list(warnings)
    keywords = with_known(study.keywords)
    window = window_for_the_test(keywords)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise sb.SeqbiasError(f"Cannot make the folder '{folder}': {error.strerror}.") from error
    selection = None if study.candidates is None else _select(data, keywords, study.candidates)
    if selection is not None:
        keywords["propensity"] = selection["propensity"][0]
    _step("Fitting the grid")
    grid = sb.lag_effects(data, on_error="skip", **keywords)
    _step("Checking each outcome")
    analysis = Analysis(
        grid,
        study.labels,
        study.simultaneous,
        study.shuffle,
        study.seed,
        window,
        nouns=nouns,
        by=study.by,
        selection=selection,
        record=_record(study, inputs, keywords, len(data)),
        file_warnings=file_warnings,
    )
    files = _files(study, grid, analysis)
    for name, content in files.items():
        write_whole(folder / name, content)
    for name in set(_OTHERS) - set(files):
        if (folder / name).exists():
            _step(f"{folder / name} is left from an earlier run")
    sys.stdout.write(files["table.txt"])
    _step(f"The report is {folder / 'report.html'}")
    return SOME_FAILED if len(grid.failures) else 0


def _files(study: Study, grid: sb.LagEffects, analysis: Analysis) -> dict[str, str]:
    """Each file's content, by its name."""
    files = {"report.html": written(study.title, analysis)}
    for kind, name in _TABLES.items():
        files[name] = sb.report.table(
            grid, kind, simultaneous=study.simultaneous, labels=study.labels
        )
    joint = analysis.adjusted[["p_value", "conf_low", "conf_high"]].add_prefix("simultaneous_")
    files["estimates.csv"] = csv_text(grid.tidy().join(joint))
    if analysis.selection is not None:
        files["selection.csv"] = csv_text(analysis.selection)
    if analysis.shuffle.value is not None:
        files["shuffle.csv"] = csv_text(analysis.shuffle.value.tidy())
    if by_group := list(_group_tables(analysis)):
        files["groups.csv"] = csv_text(pd.concat(by_group))
    if len(grid.failures):
        files["failures.csv"] = csv_text(grid.failures)
    return files


def _group_tables(analysis: Analysis) -> Iterator[pd.DataFrame]:
    for _, source, (effects, _) in analysis.grouped:
        if source is not None and effects is not None:
            table = group_table(effects)
            outcome, lag, _ = source.estimand
            labels = {"outcome": outcome, "lag": lag, "estimator": source.family}
            yield table.assign(**labels)[[*labels, *table.columns]]


def _step(text: str) -> None:
    print(text, file=sys.stderr)


def _select(data: pd.DataFrame, keywords: dict[str, Any], candidates: list[str]) -> pd.DataFrame:
    _step(f"Comparing {len(candidates)} propensity models")
    shared = {key: value for key, value in keywords.items() if key in SELECTION_KEYWORDS}
    table = open_table(data)
    decision = table.resolve(keywords["decision"], "`decision=`")
    outcomes = [
        x for x in _listed(keywords["outcomes"]) if table.resolve(x, "`outcomes=`") != decision
    ]
    # As in the grid, no model may read a later job's outcome.
    shared["after_decision"] = [*_listed(shared.get("after_decision", [])), *outcomes]
    lags = _listed(keywords.get("lags", 1)) or [1]
    return sb.select_propensity(data, candidates=candidates, lag=lags[0], **shared)


def _described(inputs: list[Path]) -> str:
    if len(inputs) == 1:
        return inputs[0].name
    return f"{len(inputs):,} files, from {inputs[0].name} to {inputs[-1].name}"


def _record(
    study: Study, inputs: list[Path], keywords: dict[str, Any], rows: int
) -> dict[str, str]:
    digest = hashlib.sha256()  # of the files one after another
    for path in inputs:
        with open(path, "rb") as file:
            hashlib.file_digest(file, lambda: digest)
    settings = {**study.read, **keywords}
    settings |= {"candidates": study.candidates} if study.candidates else {}
    return {
        "data": f"{_described(inputs)} ({rows:,} rows)",
        "SHA-256": digest.hexdigest(),
        **{key: "; ".join(map(str, _listed(value))) for key, value in settings.items()},
    }


def _listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]
