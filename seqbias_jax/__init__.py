"""Measure sequential bias: how one yes/no decision changes the jobs after it.

The public names are those in `__all__`, here and in the modules `core`, `equations`, `report` and
`simulation`. Each is imported on first use, so importing the package loads neither JAX nor pandas.
"""

import importlib
from typing import TYPE_CHECKING

from seqbias_jax._errors import (
    ConvergenceError,
    DataError,
    SeqbiasError,
    SeqbiasWarning,
    SpecificationError,
)
from seqbias_jax._version import __version__

_HOMES = {
    "Bootstrap": "inference",
    "Diagnostics": "lag",
    "Fit": "solving",
    "GroupEffects": "lag",
    "Known": "_known",
    "LagDesign": "lag",
    "LagEffect": "lag",
    "LagEffects": "lag",
    "Network": "learners",
    "Panels": "solving",
    "Sensitivity": "lag",
    "SharedCauseTest": "lag",
    "ShuffleTest": "lag",
    "WaldTest": "inference",
    "cross_fit": "lag",
    "enable_cache": "_runtime.cache",
    "lag_design": "lag",
    "lag_effect": "lag",
    "lag_effects": "lag",
    "per_job": "equations",
    "read_table": "files",
    "sandwich": "solving",
    "select_propensity": "lag",
    "solve": "solving",
}
_MODULES = ("core", "equations", "report", "simulation")

if TYPE_CHECKING:
    from seqbias_jax import core, equations, report, simulation
    from seqbias_jax._known import Known
    from seqbias_jax._runtime.cache import enable_cache
    from seqbias_jax.equations import per_job
    from seqbias_jax.files import read_table
    from seqbias_jax.inference import Bootstrap, WaldTest
    from seqbias_jax.lag import (
        Diagnostics,
        GroupEffects,
        LagDesign,
        LagEffect,
        LagEffects,
        Sensitivity,
        SharedCauseTest,
        ShuffleTest,
        cross_fit,
        lag_design,
        lag_effect,
        lag_effects,
        select_propensity,
    )
    from seqbias_jax.learners import Network
    from seqbias_jax.solving import Fit, Panels, sandwich, solve

__all__ = [
    "Bootstrap",
    "ConvergenceError",
    "DataError",
    "Diagnostics",
    "Fit",
    "GroupEffects",
    "Known",
    "LagDesign",
    "LagEffect",
    "LagEffects",
    "Network",
    "Panels",
    "Sensitivity",
    "SeqbiasError",
    "SeqbiasWarning",
    "SharedCauseTest",
    "ShuffleTest",
    "SpecificationError",
    "WaldTest",
    "__version__",
    "core",
    "cross_fit",
    "enable_cache",
    "equations",
    "lag_design",
    "lag_effect",
    "lag_effects",
    "per_job",
    "read_table",
    "report",
    "sandwich",
    "select_propensity",
    "simulation",
    "solve",
]


def _imported(name: str) -> object:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


# A type checker that saw this would accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _imported


def __dir__() -> list[str]:
    return __all__
