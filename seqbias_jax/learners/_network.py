"""A small neural network with scikit-learn's interface."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from seqbias_jax._errors import SpecificationError, whole_number
from seqbias_jax._runtime.arithmetic import numpy_arithmetic
from seqbias_jax._types import Array
from seqbias_jax.engine import compiled, stored
from seqbias_jax.learners._interface import Numbers, Regressor, features, targets

if TYPE_CHECKING:
    import optax

_BATCH = 128  # rows in a step
_CHECKS = 20  # times that the held-out loss is read
_HELD_OUT = 0.15  # the share of the rows on which that loss is measured
_WEIGHT_DECAY = 0.1  # AdamW's

# These are plain tuples and lists, since a pickle holds them and must name no private class.
_Layer: TypeAlias = tuple[Array, Array]  # a matrix (inputs, outputs) and a bias (outputs,)
_Weights: TypeAlias = tuple[list[_Layer], Array]  # the layers, and the linear term (features,)


class _Settings(NamedTuple):
    """A network's arguments, once they are checked."""

    hidden: list[int]
    steps: int
    learning_rate: float
    seed: int


class _Fitted(NamedTuple):
    """What `fit` learns. It is pickled as a plain tuple, so the fields must keep their order."""

    weights: _Weights
    x_centre: np.ndarray  # (features,); the network sees (x - x_centre) / x_scale
    x_scale: np.ndarray
    y_centre: float  # and y likewise
    y_scale: float
    binary: bool  # whether y is 0 or 1, and the network's output its log odds


class _Training(NamedTuple):
    """What each step of the optimiser changes."""

    weights: _Weights
    moments: "optax.OptState"


class _Search(NamedTuple):
    """What each check of the held-out loss changes."""

    training: _Training
    best: _Weights
    least_loss: Array | float  # which `best` had


class Network(Regressor):
    """A multilayer perceptron with a linear term, trained by AdamW. A learner for `cross_fit`.

    A 0/1 target gets the logistic loss, and `predict` then gives a probability. The weights kept
    are those that did best on a held-out 15% of the rows. It is a scikit-learn regressor, for use
    in pipelines and searches, but does not need scikit-learn. The arguments are checked by `fit`.

    Args:
        hidden: The hidden layers' widths, as a list or tuple.
        steps: The number of training steps, each on 128 rows. It is at least 20, and is rounded
            down to a multiple of 20.
        learning_rate: The rate at the first step, from which it falls to 0 along a cosine.
        seed: A whole number, which fixes the starting weights, the held-out rows and the batches.

    Example:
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
        self.hidden = hidden
        self.steps = steps
        self.learning_rate = learning_rate
        self.seed = seed

    def fit(self, x: Numbers, y: Numbers) -> Self:
        """Learn the mean of `y` given `x`, starting afresh.

        Args:
            x: An array or frame of finite numbers, rows × features, with two rows or more.
            y: A finite number for each row.

        Returns:
            This network, fitted.

        Raises:
            SpecificationError: If `x` or `y` is not as described, or `hidden`, `steps` or `seed`
                is invalid.
        """
        settings = self._settings()
        x_values = features(x)
        y_values = targets(y, len(x_values))
        if (count := len(y_values)) < 2:
            raise SpecificationError(f"A network needs two rows or more, not {count} sample(s).")
        self._fitted = tuple(_fit(settings, x_values, y_values))
        self._note_columns(x)
        return self

    def predict(self, x: Numbers) -> np.ndarray:
        """The fitted mean at each row of `x`.

        Args:
            x: An array or frame of finite numbers, with the columns that `fit` had, in that order.

        Returns:
            A NumPy vector with a number for each row, which is a probability if `y` was 0 or 1.

        Raises:
            SpecificationError: If the network is not fitted, or `x` is not as described.
        """
        fitted = _Fitted(*self._learned())
        values = features(x)
        self._check_columns(x, values.shape[1], len(fitted.x_centre))
        with numpy_arithmetic():
            rows = stored((values - fitted.x_centre) / fitted.x_scale)
            output = np.asarray(_predict(fitted.weights, rows))
        output = output[: len(values)]  # without the unused rows
        if fitted.binary:
            return special.expit(output)
        return fitted.y_centre + fitted.y_scale * output

    @property
    def n_features_in_(self) -> int:
        """The number of columns of `x` in the latest `fit`. Before one, it is an AttributeError."""
        if self._fitted is None:
            raise AttributeError("n_features_in_ is known only after fit.")
        return len(_Fitted(*self._fitted).x_centre)

    def _settings(self) -> _Settings:
        if not np.iterable(self.hidden):
            raise SpecificationError(
                f"`hidden=` must list the layers' widths, such as [32, 32], not {self.hidden!r}."
            )
        return _Settings(
            hidden=[whole_number("hidden", width, 1) for width in self.hidden],
            steps=whole_number("steps", self.steps, _CHECKS),
            learning_rate=float(self.learning_rate),
            seed=whole_number("seed", self.seed, 0),
        )


Network.__module__ = "seqbias_jax"  # a pickle must name it by its public home
__test__ = {"Network": Network}  # so that doctest still finds it here


def _fit(settings: _Settings, x: np.ndarray, y: np.ndarray) -> _Fitted:
    binary = bool(np.isin(y, (0, 1)).all())
    x_centre = x.mean(axis=0)
    x_scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    y_centre = 0.0 if binary else y.mean()
    y_scale = 1.0 if binary else (y.std() or 1.0)

    # The weights that a seed gives depend on the order of these draws.
    rng = np.random.default_rng(settings.seed)
    start = _starting_weights(rng, x.shape[1], settings.hidden)
    order = rng.permutation(len(y))
    n_held_out = max(1, int(_HELD_OUT * len(y)))
    batches = rng.integers(n_held_out, len(y), (_CHECKS, settings.steps // _CHECKS, _BATCH))

    rows = stored((x[order] - x_centre) / x_scale), stored((y[order] - y_centre) / y_scale)
    with numpy_arithmetic():
        weights = _train(binary, start, rows, batches, n_held_out, settings.learning_rate)
    return _Fitted(jax.device_get(weights), x_centre, x_scale, y_centre, y_scale, binary)


def _starting_weights(rng: np.random.Generator, inputs: int, hidden: list[int]) -> _Weights:
    """Random layers, but for the last and the linear term, so that the first output is 0."""
    layers: list[_Layer] = [
        (rng.normal(size=(fan_in, fan_out)) / np.sqrt(fan_in), np.zeros(fan_out))
        for fan_in, fan_out in itertools.pairwise([inputs, *hidden, 1])
    ]
    matrix, bias = layers[-1]
    layers[-1] = 0 * matrix, bias
    return layers, np.zeros(inputs)


def _forward(weights: _Weights, x: Array) -> Array:
    """The output at each row of `x`."""
    layers, linear = weights
    activations = x
    for matrix, bias in layers[:-1]:
        activations = jax.nn.silu(activations @ matrix + bias)
    matrix, bias = layers[-1]
    return (activations @ matrix + bias)[:, 0] + x @ linear


_predict = compiled(static=0)(_forward)


@compiled(static=1, kept=False)
def _train(
    binary: bool,
    start: _Weights,
    rows: tuple[jax.Array, jax.Array],
    batches: jax.Array,
    n_held_out: jax.Array,
    rate: jax.Array,
) -> _Weights:
    """The weights that did best on the first `n_held_out` of the `rows`, which are x and y.

    `batches` (checks, steps between them, batch) index the other rows.
    """
    import optax

    loss = optax.sigmoid_binary_cross_entropy if binary else optax.l2_loss
    schedule = optax.cosine_decay_schedule(1.0, batches.shape[0] * batches.shape[1])
    optimiser = optax.adamw(lambda count: rate * schedule(count), weight_decay=_WEIGHT_DECAY)
    x, y = rows

    def step(training: _Training, batch: jax.Array) -> tuple[_Training, None]:
        weights, moments = training
        slope = jax.grad(lambda w: loss(_forward(w, x[batch]), y[batch]).mean())(weights)
        updates, moments = optimiser.update(slope, moments, weights)
        return _Training(optax.apply_updates(weights, updates), moments), None

    def held_out_loss(weights: _Weights) -> jax.Array:
        # A slice needs a static size and `n_held_out` is traced, so take a bound on it and mask.
        most = int(_HELD_OUT * len(y)) + 1
        losses = loss(_forward(weights, x[:most]), y[:most])
        return jnp.where(jnp.arange(most) < n_held_out, losses, 0.0).sum()

    def train_and_check(search: _Search, some_batches: jax.Array) -> tuple[_Search, None]:
        training, _ = lax.scan(step, search.training, some_batches)
        now = held_out_loss(training.weights)
        best = jax.tree.map(
            lambda new, old: jnp.where(now < search.least_loss, new, old),
            training.weights,
            search.best,
        )
        return _Search(training, best, jnp.fmin(now, search.least_loss)), None

    first = _Search(_Training(start, optimiser.init(start)), start, jnp.inf)
    last, _ = lax.scan(train_and_check, first, batches)
    return last.best
