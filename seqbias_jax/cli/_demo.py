"""`seqbias demo`."""

from argparse import Namespace
from collections.abc import Collection

import seqbias_jax as sb
from seqbias_jax.cli._main import compile_quickly

_DAYS = 690


def run(arguments: Namespace, warnings: Collection[str]) -> None:
    compile_quickly()
    department = sb.simulation.emergency_department()
    visits = sb.simulation.simulate(department, panels=_DAYS, seed=0)
    fit = sb.lag_effect(visits, **department.analysis)
    row = fit.tidy().iloc[0]
    print(
        f"A simulated emergency department: {len(visits):,} visits on {_DAYS} days.\n"
        "Does sending one patient to the vertical (low-acuity) area lengthen the next one's stay?\n"
        f"\n{fit.summary()}\n\n"
        f"Estimate:    {row.estimate:.2f} minutes "
        f"(95% interval {row.conf_low:.2f} to {row.conf_high:.2f})\n"
        f"True effect: {department.truth['Intercept']:.2f} minutes"
    )
