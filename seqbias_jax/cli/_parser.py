"""The commands' flags. Nothing heavy is imported here, so `--help` is instant."""

import argparse
from collections.abc import Callable
from typing import Any

from seqbias_jax._keywords import (
    ESTIMAND_KEYWORDS,
    OPTION_KEYWORDS,
    REQUIRED_OPTIONS,
    Group,
    Kind,
)
from seqbias_jax._version import __version__

# The keywords of `read_table`.
READING = (
    "sheet",
    "encoding",
    "delimiter",
    "decimal",
    "thousands",
    "header_row",
    "na_values",
    "file_format",
    "names",
    "source",
)

# How each kind of value is written as a flag, in argparse's terms.
_FLAGS: dict[Kind, dict[str, Any]] = {
    "column": {"metavar": "COLUMN"},
    "columns": {"metavar": "COLUMN", "action": "append"},
    "condition": {"metavar": "CONDITION"},
    "formula": {"metavar": "FORMULA"},
    "name": {"metavar": "NAME"},
    "levels": {"metavar": "LEVEL", "action": "append"},
    "count": {"metavar": "N", "type": int},
    "number": {"metavar": "X", "type": float},
    "limits": {"metavar": ("LOW", "HIGH"), "type": float, "nargs": 2},
    "devices": {"metavar": "N"},
    "bytes": {"metavar": "BYTES", "type": float},
}

_EXAMPLE = """example:
  seqbias fit visits.csv --panel day --order arrival --decision vertical \\
      --outcome minutes --baseline "age + complaint + future(age + complaint)"

Formulas take future(x), past(x, i), history(x, n), past_mean(x), streak(x), position(),
C(x), bs(x, df=4), I(x**2), a:b and a*b. Put a name with spaces in `backticks`.
A COLUMN may also be an expression, such as "minutes(departure - arrival)" or "score > 5"."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="seqbias",
        description="Measure how one yes/no decision changes the jobs that come after it.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"seqbias {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, epilog: str | None = None) -> argparse.ArgumentParser:
        flags = commands.add_parser(
            name,
            help=text,
            description=text.capitalize() + ".",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            epilog=epilog,
        )
        flags.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs on disk"
        )
        return flags

    command("demo", "fit a simulated emergency department, beside its true effect")
    _fit_flags(command("fit", "estimate one lag effect from a file", epilog=_EXAMPLE))
    run = command("run", "run the whole analysis in a study file, and write a report")
    run.add_argument("study", metavar="STUDY.toml")
    run.add_argument("--out", required=True, metavar="FOLDER", help="for the tables and the report")
    _simulate_flags(command("simulate", "write a simulated table"))
    return parser


def _fit_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="+",
        help="CSV, JSON, Excel, Parquet, Feather, Stata, SAS, SPSS or R; - is standard input. "
        "Several files, a folder or a pattern are read as one table",
    )
    _keyword_flags(parser, "the question")
    _keyword_flags(parser, "the models")
    add = _keyword_flags(parser, "inference and output")
    add("--shared-cause", action="store_true", help="test whether the effect survives one")
    add("--by", help="the decision maker, for each one's own effect", **_FLAGS["columns"])
    add("--shuffle", type=int, nargs="?", const=999, metavar="N", help="shuffle test (999 times)")
    add("--seed", type=int, default=0, help="for the shuffles (default: 0)")
    add("--format", choices=["table", "csv", "json"], default="table", help="default: table")

    add = parser.add_argument_group("reading the files (guessed if left out)").add_argument
    add("--sheet", help="a worksheet's name, or its number from 1")
    add("--encoding", help="such as cp1252")
    add("--delimiter", help='one character, or "tab"')
    add("--decimal", help='"." or ","')
    add("--thousands", help='the thousands separator, or "" for none')
    add("--header-row", type=int, metavar="N", help="the row of column names, from 1")
    marks = "also means missing; COLUMN=MARK is for one column (repeatable)"
    add("--na-values", action="append", metavar="MARK", help=marks)
    kinds = "csv, json, excel, parquet, feather, stata, sas, spss or r"
    add("--file-format", metavar="KIND", help=kinds)
    names: dict[str, Any] = {"metavar": "NAME", "action": "extend", "nargs": "+"}
    add("--names", help="the columns of a file with no header, as a b c or a,b,c", **names)
    add("--source", metavar="COLUMN", help="a new column, for the name of each row's file")


def _keyword_flags(parser: argparse.ArgumentParser, group: Group) -> Callable[..., object]:
    """Add a group of `lag_effect`'s keywords, the required first. Returns a way to add more."""
    add = parser.add_argument_group(group).add_argument
    keywords, required = ESTIMAND_KEYWORDS | OPTION_KEYWORDS, (*REQUIRED_OPTIONS, "outcome")
    for name in dict.fromkeys([*required, *keywords]):
        keyword = keywords[name]
        if keyword.group == group and keyword.kind != "python":
            form = {"choices": keyword.choices} if keyword.choices else _FLAGS[keyword.kind]
            add("--" + name.replace("_", "-"), required=name in required, help=keyword.help, **form)
    return add


def _simulate_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", help="emergency-department, judge, randomized-trial or early-closing")
    add("--panels", type=int, default=690, help="default: 690")
    add("--seed", type=int, default=0, help="default: 0")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="such as effect=0.1")
    add("--out", metavar="FILE.csv", help="default: standard output")
