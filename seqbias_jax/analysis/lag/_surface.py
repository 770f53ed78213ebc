"""The fitted effect at new settings of its moderators."""

from typing import Any

import jax
import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax.analysis.lag._fitting import Fitted


def effect_surface(fitted: Fitted, beta: np.ndarray, frame: Any) -> tuple[np.ndarray, np.ndarray]:
    """The effect at each row of `frame`, and its derivative in β."""
    model = fitted.model
    f = model.arrays.effect.encoder.matrix(frame)
    if model.start is None:
        return f @ beta, f

    def effect(beta: Any, row: Any) -> Any:
        return model.equations.effect({"beta": beta}, {"f": row})

    try:
        with jax.enable_x64(True):
            value, slope = jax.vmap(jax.value_and_grad(effect), (None, 0))(beta, f)
            return np.asarray(value), np.asarray(slope)
    except KeyError as error:
        raise SpecificationError(
            f"This effect reads {error}, besides beta and f, so it has no value at new settings "
            "alone. Use `delta` on `stacked` instead."
        ) from error
