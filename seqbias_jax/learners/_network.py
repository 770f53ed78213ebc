"""A small neural network with scikit-learn's interface."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from seqbias_jax._arguments import whole_number
from seqbias_jax._arithmetic import numpy_arithmetic
from seqbias_jax._errors import SpecificationError
from seqbias_jax.engine import compiled, stored
from seqbias_jax.learners._interface import Regressor, features, targets

_BATCH = 128
_CHECKS = 20  # times that the held-out loss is read
_HELD_OUT = 0.15


class Network(Regressor):
    """A multilayer perceptron with a linear term, trained by AdamW. A learner for `cross_fit`.

    A 0/1 target gets the logistic loss, and `predict` then gives a probability. The weights kept
    are those that did best on a held-out 15% of the rows. It is a scikit-learn regressor, for use
    in pipelines and searches, but does not need scikit-learn.

    >>> import numpy as np, seqbias_jax as sb
    >>> x = np.linspace(-2, 2, 500)[:, None]
    >>> bool(np.abs(sb.Network().fit(x, x[:, 0] ** 2).predict(x) - x[:, 0] ** 2).mean() < 0.1)
    True
    """

    def __init__(
        self,
        hidden: Sequence[int] = (32, 32),
        *,
        steps: int = 1000,
        learning_rate: float = 0.01,
        seed: int = 0,
    ) -> None:
        # Kept as given and checked in `fit`, which scikit-learn's cloning and searches rely on.
        self.hidden, self.steps, self.learning_rate, self.seed = hidden, steps, learning_rate, seed

    def fit(self, x: Any, y: Any) -> Self:
        """Learn the mean of `y` from `x`, which is rows × features, starting afresh."""
        hidden, steps, rate, seed = self._settings()
        given, x = x, features(x)
        y = targets(y, len(x))
        if len(y) < 2:
            raise SpecificationError(f"A network needs two rows or more, not {len(y)} sample(s).")
        rng, binary = np.random.default_rng(seed), bool(np.isin(y, (0, 1)).all())
        centre, spread = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
        level, scale = (0.0, 1.0) if binary else (y.mean(), y.std() or 1.0)
        widths = x.shape[1], *hidden, 1
        layers = [
            (rng.normal(size=shape) / np.sqrt(shape[0]), np.zeros(shape[1]))
            for shape in itertools.pairwise(widths)
        ]
        layers[-1] = 0 * layers[-1][0], layers[-1][1]
        order, held = rng.permutation(len(y)), max(1, int(_HELD_OUT * len(y)))
        rows = stored((x[order] - centre) / spread), stored((y[order] - level) / scale)
        batches = rng.integers(held, len(y), (_CHECKS, steps // _CHECKS, _BATCH))
        with numpy_arithmetic():
            start = layers, np.zeros(x.shape[1])
            weights = _train(binary, start, rows, batches, held, rate)
        self._fitted = jax.device_get(weights), centre, spread, level, scale, binary
        self._note_columns(given)
        return self

    def predict(self, x: Any) -> np.ndarray:
        """The mean at each row of `x`."""
        weights, centre, spread, level, scale, binary = self._learned()
        values = features(x)
        self._check_columns(x, values.shape[1], len(centre))
        with numpy_arithmetic():
            output = np.asarray(_predict(weights, stored((values - centre) / spread)))[
                : len(values)
            ]
        return special.expit(output) if binary else level + scale * output

    @property
    def n_features_in_(self) -> int:
        """The number of columns that `fit` had."""
        if self._fitted is None:
            raise AttributeError("n_features_in_ is known only after fit.")
        return len(self._fitted[1])

    def _settings(self) -> tuple[list[int], int, float, int]:
        if not np.iterable(self.hidden):
            raise SpecificationError(
                f"`hidden=` must list the layers' widths, such as [32, 32], not {self.hidden!r}."
            )
        return (
            [whole_number("hidden", width, 1) for width in self.hidden],
            whole_number("steps", self.steps, _CHECKS),
            float(self.learning_rate),
            whole_number("seed", self.seed, 0),
        )


Network.__module__ = "seqbias_jax"  # a pickle must name it by its public home
__test__ = {"Network": Network}  # so that doctest still finds it here


def _forward(weights: Any, x: Any) -> jax.Array:
    (*hidden, last), linear = weights
    h = x
    for matrix, bias in hidden:
        h = jax.nn.silu(h @ matrix + bias)
    return (h @ last[0] + last[1])[:, 0] + x @ linear


_predict = compiled(static=0)(_forward)


@compiled(static=1, kept=False)
def _train(binary: bool, start: Any, rows: Any, batches: Any, held: Any, rate: Any) -> Any:
    """The first `held` rows are held out; `batches` index the others."""
    import optax

    loss = optax.sigmoid_binary_cross_entropy if binary else optax.l2_loss
    schedule = optax.cosine_decay_schedule(1.0, batches.shape[0] * batches.shape[1])
    optimiser = optax.adamw(lambda count: rate * schedule(count), weight_decay=0.1)
    x, y = rows

    def step(state: Any, batch: Any) -> tuple[Any, None]:
        weights, moments = state
        slope = jax.grad(lambda w: loss(_forward(w, x[batch]), y[batch]).mean())(weights)
        updates, moments = optimiser.update(slope, moments, weights)
        return (optax.apply_updates(weights, updates), moments), None

    def epoch(carry: Any, batches: Any) -> tuple[Any, None]:
        state, best, least = carry
        state, _ = lax.scan(step, state, batches)
        room = int(_HELD_OUT * len(y)) + 1
        losses = loss(_forward(state[0], x[:room]), y[:room])
        now = jnp.where(jnp.arange(room) < held, losses, 0.0).sum()
        best = jax.tree.map(lambda new, old: jnp.where(now < least, new, old), state[0], best)
        return (state, best, jnp.fmin(now, least)), None

    return lax.scan(epoch, ((start, optimiser.init(start)), start, jnp.inf), batches)[0][1]
