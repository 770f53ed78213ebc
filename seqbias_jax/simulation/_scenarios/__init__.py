"""The built-in systems, by name."""

import inspect
from collections.abc import Callable
from typing import Literal, TypeAlias

from seqbias_jax._errors import SpecificationError, suggestion
from seqbias_jax.simulation._scenarios._base import Scenario
from seqbias_jax.simulation._scenarios._closing import early_closing
from seqbias_jax.simulation._scenarios._department import emergency_department
from seqbias_jax.simulation._scenarios._judge import judge
from seqbias_jax.simulation._scenarios._trial import randomized_trial
from seqbias_jax.simulation._system import System

ScenarioName: TypeAlias = Literal[
    "emergency-department", "judge", "randomized-trial", "early-closing"
]

SCENARIOS: dict[ScenarioName, Callable[..., Scenario]] = {
    "emergency-department": emergency_department,
    "judge": judge,
    "randomized-trial": randomized_trial,
    "early-closing": early_closing,
}


def scenario(name: ScenarioName, /, **parameters: float) -> Scenario:
    """A built-in system, by name.

    Args:
        name: "emergency-department", "judge", "randomized-trial" or "early-closing".
        **parameters: Any keywords of that scenario's function, such as `judge`.

    Returns:
        A `System` with two more attributes. `analysis` is a dict of the `lag_effect` keywords of a
        sound analysis at lag 1, and `truth` is a dict of the exact effect that it aims at, by term.

    Raises:
        SpecificationError: If the name or a parameter is unknown, or the scenario's function
            refuses a value, as it does outside the range in which `truth` is exact.

    Example:
        >>> scenario("judge", effect=-0.1).truth
        {'Intercept': -0.1}
    """
    if name not in SCENARIOS:
        raise SpecificationError(f"There is no scenario '{name}'.{suggestion(name, SCENARIOS)}")
    known = inspect.signature(SCENARIOS[name]).parameters
    for parameter in parameters:
        if parameter not in known:
            raise SpecificationError(
                f"The scenario '{name}' has no parameter '{parameter}'."
                + suggestion(parameter, known)
            )
    return SCENARIOS[name](**parameters)


def as_system(system: System | ScenarioName) -> System:
    """The system that a public function was given, or that it was given the name of."""
    if isinstance(system, str):
        return scenario(system)
    if not isinstance(system, System):
        hint = " Call it first, with parentheses." if callable(system) else ""
        raise SpecificationError(f"Expected a System or a scenario's name, not {system!r}.{hint}")
    return system
