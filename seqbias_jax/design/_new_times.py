"""Times among a formula's new settings, read as the fitted column's were."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax.jobs import Measure, Table, from_wall_clock, to_wall_clock, unarranged


class NewTimes(NamedTuple):
    """Each setting in seconds, in the two forms that a formula may read."""

    held: np.ndarray  # as the fitted column would hold it
    wall: np.ndarray  # by that column's wall clock


def read_new_times(series: pd.Series, fitted: Measure) -> NewTimes:
    """A time with no zone is in the fitted column's, and a number is in seconds."""
    name = str(series.name)
    rows = unarranged(Table(series.to_frame(name)))
    given = rows.measure(name, times=True)
    alike = given.is_temporal and (given.kind == "time") == (fitted.kind == "time")
    if given.kind != "number" and not alike:
        example = "2024-01-31 08:00" if fitted.kind == "time" else "08:00:00"
        raise DataError(
            f"The frame's column '{name}' holds '{series.iloc[0]}', where the fit had values such "
            f"as {example}."
        )
    values, wall = (
        np.asarray(rows.column(name, times=True, wall_clock=by_wall, two_parts=fitted.read_as))
        for by_wall in (False, True)
    )
    if fitted.zone is None:
        return NewTimes(wall, wall)
    if given.is_temporal and given.zone is None:
        return NewTimes(from_wall_clock(wall, fitted.zone), wall)
    if given.is_temporal and fitted.own_offsets:
        return NewTimes(values, wall)
    return NewTimes(values, to_wall_clock(values, fitted.zone))
