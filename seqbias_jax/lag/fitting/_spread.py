"""β's errors under the correction that was asked for."""

import numpy as np

from seqbias_jax.engine import Root, correct
from seqbias_jax.inference import Spread
from seqbias_jax.lag.fitting._model import Model


def spread_of(model: Model, root: Root, plain: np.ndarray, to_user: np.ndarray) -> Spread:
    """`plain` are the engine's deviations, and `to_user` takes its β to the user's."""
    correction, units = model.design.options.correction, model.design.pairs.unit_ids
    if correction is None:
        return Spread(plain @ to_user.T, np.inf)
    root = root._replace(
        runtime_constants=model.estimator.constants_for_corrections(root.runtime_constants)
    )
    found = correct(correction, model.problem, root, units, model.estimator.has_one_residual)
    return Spread.corrected(found, to_user, len(units) - plain.shape[1])
