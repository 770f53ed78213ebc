"""Measure sequential bias: how one yes/no decision changes the jobs after it.

The public names are those in `__all__`, here and in the modules `core`, `equations`, `report` and
`simulation`. Each is imported on first use, so importing the package loads neither JAX nor pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

from seqbias_jax._errors import (
    ConvergenceError,
    DataError,
    SeqbiasError,
    SeqbiasWarning,
    SpecificationError,
)
from seqbias_jax._version import __version__

_HOMES = {
    "Bootstrap": "inference._bootstrap",
    "Diagnostics": "analysis.lag._diagnostics",
    "Fit": "analysis._fit",
    "Known": "analysis.lag._known",
    "LagDesign": "analysis.lag._extend",
    "LagEffect": "analysis.lag._result",
    "LagEffects": "analysis.lag._grid",
    "Network": "analysis._network",
    "Panels": "analysis._panels",
    "Sensitivity": "analysis.lag._sensitivity",
    "ShuffleTest": "analysis.lag._shuffle",
    "WaldTest": "inference._wald",
    "cross_fit": "analysis.lag._crossfit",
    "enable_cache": "_cache",
    "lag_design": "analysis.lag._extend",
    "lag_effect": "analysis.lag._effect",
    "lag_effects": "analysis.lag._grid",
    "per_job": "equations._blocks",
    "read_table": "files",
    "sandwich": "analysis._solve",
    "select_propensity": "analysis.lag._selection",
    "solve": "analysis._solve",
}
_MODULES = ("core", "equations", "report", "simulation")

if TYPE_CHECKING:
    from seqbias_jax import core, equations, report, simulation
    from seqbias_jax._cache import enable_cache
    from seqbias_jax.analysis._fit import Fit
    from seqbias_jax.analysis._network import Network
    from seqbias_jax.analysis._panels import Panels
    from seqbias_jax.analysis._solve import sandwich, solve
    from seqbias_jax.analysis.lag._crossfit import cross_fit
    from seqbias_jax.analysis.lag._diagnostics import Diagnostics
    from seqbias_jax.analysis.lag._effect import lag_effect
    from seqbias_jax.analysis.lag._extend import LagDesign, lag_design
    from seqbias_jax.analysis.lag._grid import LagEffects, lag_effects
    from seqbias_jax.analysis.lag._known import Known
    from seqbias_jax.analysis.lag._result import LagEffect
    from seqbias_jax.analysis.lag._selection import select_propensity
    from seqbias_jax.analysis.lag._sensitivity import Sensitivity
    from seqbias_jax.analysis.lag._shuffle import ShuffleTest
    from seqbias_jax.equations._blocks import per_job
    from seqbias_jax.files import read_table
    from seqbias_jax.inference._bootstrap import Bootstrap
    from seqbias_jax.inference._wald import WaldTest

__all__ = [
    "Bootstrap",
    "ConvergenceError",
    "DataError",
    "Diagnostics",
    "Fit",
    "Known",
    "LagDesign",
    "LagEffect",
    "LagEffects",
    "Network",
    "Panels",
    "Sensitivity",
    "SeqbiasError",
    "SeqbiasWarning",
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


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
