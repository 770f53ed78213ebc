"""How a built-in block reads its data."""

from collections.abc import Callable
from typing import Any

from seqbias_jax._errors import SpecificationError, suggestion

# A key of the job, or a function of (theta, job), through which a block uses earlier blocks.
Input = str | Callable[[Any, Any], Any]


def read(source: Input | None, theta: Any, job: Any, default: float = 1.0) -> Any:
    if source is None:
        return default
    if callable(source):
        return source(theta, job)
    if source not in job:
        raise SpecificationError(f"The jobs have no key '{source}'.{suggestion(source, job)}")
    return job[source]
