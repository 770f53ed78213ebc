"""`seqbias simulate`."""

import sys
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from seqbias_jax import simulation
from seqbias_jax._errors import SpecificationError
from seqbias_jax._runtime.output import csv_text, write_whole


def run(arguments: Namespace, warnings: Collection[str]) -> None:
    out = None if arguments.out == "-" else arguments.out
    if out is not None and Path(out).suffix.lower() not in ("", ".csv", ".txt"):
        raise SpecificationError("The table is written as CSV. End `out=` with .csv.")
    system = simulation.scenario(arguments.scenario, **dict(map(_parameter, arguments.set)))
    table = simulation.simulate(system, panels=arguments.panels, seed=arguments.seed)
    if out is None:
        sys.stdout.write(csv_text(table))
        return
    write_whole(out, csv_text(table))
    print(f"Wrote {len(table):,} simulated jobs to {out}.", file=sys.stderr)


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip().replace("-", "_"), float(value)
    except ValueError:
        raise SpecificationError(f"`set=` takes NAME=NUMBER, not '{text}'.") from None
