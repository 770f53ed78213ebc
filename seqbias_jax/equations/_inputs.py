"""How a built-in block reads its data: one job while it is traced, or all jobs beforehand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np

from seqbias_jax._errors import DataError, SpecificationError, suggestion
from seqbias_jax._types import Array, PyTree

# A key of the job, or a function of (theta, job), through which a block uses earlier blocks.
Input: TypeAlias = str | Callable[[PyTree, PyTree], PyTree]


def read(source: Input | None, theta: PyTree, job: PyTree, default: float = 1.0) -> Array | float:
    """The input's value for a job. Whole numbers and booleans become floats."""
    if source is None:
        return default
    if not callable(source) and source not in job:
        raise SpecificationError(f"The jobs have no key '{source}'.{suggestion(source, job)}")
    value = source(theta, job) if callable(source) else job[source]
    return value.astype(float) if hasattr(value, "astype") else value


@dataclass
class Reader:
    """Reads inputs for every job, at one θ."""

    theta: PyTree
    jobs: PyTree  # each array has a row for each job
    name_job: Callable[[int], str]  # for a message, from the job's row
    used_theta: bool = False  # whether anything that it has read depends on θ

    def values(self, source: Input) -> np.ndarray:
        """The input, with a row for each job."""
        if not callable(source):
            return np.asarray(read(source, None, self.jobs))
        read_all = jax.vmap(lambda theta, job: read(source, theta, job), in_axes=(None, 0))
        with jax.enable_x64(True):
            values = np.asarray(read_all(self.theta, self.jobs), float)
            # An input depends on θ if its values change when θ is NaN.
            unknown = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), self.theta)
            with jax.debug_nans(False):
                without_theta = read_all(unknown, self.jobs)
                self.used_theta |= not np.array_equal(values, without_theta, equal_nan=True)
        return values

    def finite(self, source: Input, keyword: str) -> np.ndarray:
        """The same, refused under the name `keyword` if any is missing or infinite."""
        values = self.values(source)
        if (bad := np.argwhere(~np.isfinite(values))).size:
            raise DataError(
                f"`{keyword}=` is missing or infinite for {self.name_job(int(bad[0, 0]))}. Drop "
                "such jobs, or fill them."
            )
        return values
