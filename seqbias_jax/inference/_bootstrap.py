"""The bootstrap: solving a fit's equations again under new weights, and intervals from that."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from seqbias_jax._errors import (
    ConvergenceError,
    SpecificationError,
    choice,
    fraction,
    warn,
    whole_number,
)
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._runtime.threads import quiet_blas
from seqbias_jax._stored import Stored
from seqbias_jax.engine import (
    Advance,
    Problem,
    ReplicateWeights,
    Replicator,
    Root,
    SolvedBatches,
    Stage,
    Theta,
    standard_errors,
)

BootstrapMethod = Literal["panel", "bayesian", "multiplier"]
Interval = Literal["percentile", "basic", "studentized", "bca"]

_TOLERANCE = 2e-5  # standard errors, to which a replicate is solved
_HUGE = 1e150  # stands for an infinite pivot, so that quantiles can interpolate
_LEAST_DIVISOR = 1e-12  # keeps BCa's adjustment from changing sign
_DRAWN_MEANS = 0.5, 2  # a row of multipliers whose mean lies between these is not rescaled


@dataclass(frozen=True)
class Solution:
    """A root, with the problem that it solves and the map to the parameters that the user sees."""

    problem: Problem
    root: Root
    to_user: np.ndarray  # user's parameters × targets
    units: np.ndarray  # the place of each of its units among the result's

    def estimate(self, theta: Theta) -> np.ndarray:
        """The user's parameters from θ, which may have a leading axis of replicates."""
        targets = self.problem.system.targets
        first = theta[targets[0]]
        lead = np.shape(first)[: np.ndim(first) - np.ndim(self.root.theta[targets[0]])]
        flat = np.concatenate([np.reshape(theta[b], (*lead, -1)) for b in targets], axis=-1)
        return flat @ self.to_user.T

    @property
    def shared_stages(self) -> Mapping[Stage, Hashable]:
        """A name for each stage that other fits may have too. One name means the same equations."""
        return {}


def _solve_replicates(
    solutions: Sequence[Solution], weights: ReplicateWeights, count: int, advance: Advance
) -> tuple[np.ndarray, Callable[[Advance], np.ndarray]]:
    """Each replicate's estimates (NaN if it failed), and a way to get their standard errors."""
    batches_by_name: dict[Hashable, SolvedBatches] = defaultdict(dict)
    draws: dict[int, np.ndarray] = {}
    covariances: dict[int, Callable[[Advance], np.ndarray]] = {}
    for members in _solved_together(solutions):
        first = solutions[members[0]]
        shared = {stage: batches_by_name[name] for stage, name in first.shared_stages.items()}
        roots = [solutions[i].root for i in members]
        replicator = Replicator(first.problem, roots, _TOLERANCE, shared)
        of_its_units = partial(_weights_of, first.units, weights)
        for which, batch in enumerate(replicator.solve(of_its_units, count, advance)):
            i = members[which]
            finite = [np.nan_to_num(block, posinf=0, neginf=0) for block in batch.theta]
            with np.errstate(over="ignore", invalid="ignore"):
                draws[i] = np.where(batch.solved[:, None], solutions[i].estimate(finite), np.nan)
            covariances[i] = partial(replicator.covariances, which, of_its_units, batch)

    def errors(advance: Advance) -> np.ndarray:
        variances = [
            np.einsum("ij,rjk,ik->ri", each.to_user, covariances[i](advance), each.to_user)
            for i, each in enumerate(solutions)
        ]
        return np.sqrt(np.maximum(np.hstack(variances), 0))

    return np.hstack([draws[i] for i in range(len(solutions))]), errors


def _solved_together(solutions: Sequence[Solution]) -> list[list[int]]:
    """The solutions' places, in groups whose roots differ only in a linear last stage."""
    groups: dict[Hashable, list[int]] = {}
    for i, solution in enumerate(solutions):
        system = solution.problem.system
        *earlier, last = system.stages
        key: Hashable = i
        if system.targets[0] in last and system.traced.is_affine(last):
            # Outcomes share a problem, but an earlier stage that reads the outcome differs by it.
            values = (solution.root.theta[b] for stage in earlier for b in stage)
            key = solution.problem, *(np.asarray(value).tobytes() for value in values)
        groups.setdefault(key, []).append(i)
    return list(groups.values())


def _weights_of(units: np.ndarray, weights: ReplicateWeights, number: int) -> np.ndarray:
    return weights(number)[units]


class BootstrapInputs(NamedTuple):
    """All that the bootstrap needs of a fit."""

    names: pd.Index
    estimate: np.ndarray
    influence: np.ndarray  # units × parameters, before any correction
    solutions: Callable[[], Sequence[Solution]]  # a function, since a loaded fit must solve again

    @property
    def n_units(self) -> int:
        return len(self.influence)


class Resamplable(Protocol):
    """A result that can be bootstrapped. A pickled `Bootstrap` holds the result itself."""

    def _bootstrap_inputs(self) -> BootstrapInputs: ...


class Bootstrap(Stored):
    """Replicates of a fit, from its `bootstrap` method.

    Attributes:
        method: "panel", "bayesian" or "multiplier".
        failed: The number of replicates that had no solution, because a model separated or an
            effect term was lost. They are left out of everything else.
    """

    method: str
    failed: int
    _fit: Resamplable
    _seed: int | None
    _weights: np.ndarray | None  # the user's own, replicates × units
    _progress: bool
    _draws: np.ndarray  # NaN where a replicate failed

    @property
    def _inputs(self) -> BootstrapInputs:
        return self._fit._bootstrap_inputs()

    @property
    def _solved(self) -> np.ndarray:
        return np.isfinite(self._draws).all(axis=1)

    @property
    def draws(self) -> pd.DataFrame:
        """A DataFrame of the solved replicates, by number, with a column for each parameter."""
        index = pd.Index(np.flatnonzero(self._solved), name="replicate")
        return pd.DataFrame(self._draws[self._solved], index, self._inputs.names.copy())

    @property
    def bse(self) -> pd.Series:
        """A Series of bootstrap standard errors, which are the draws' standard deviations."""
        return self.draws.std()

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Interval | Literal["studentised"] = "percentile",
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Give bootstrap confidence intervals. It warns if the replicates are too few for `alpha`.

        Args:
            alpha: One less the intervals' level.
            method: "percentile", "basic", "studentized" or "bca". With few units the studentized
                interval covers best. It needs each replicate's own errors, which are computed on
                first use.
            simultaneous: Whether to give a symmetric band that covers all the parameters at once,
                from the largest standardized draw.

        Returns:
            A DataFrame with a row for each parameter, and its lower and upper limits in the columns
            0 and 1.

        Raises:
            SpecificationError: If `alpha` or `method` is at fault, or for a simultaneous "bca".
        """
        alpha = fraction("alpha", alpha)
        method = "studentized" if method == "studentised" else method
        choice("method", method, get_args(Interval))
        estimate, draws = self._inputs.estimate, self._draws[self._solved]
        levels = np.array([alpha / 2, 1 - alpha / 2])
        if (len(draws) + 1) * alpha < 2:
            warn(f"{len(draws)} replicates are too few for a {1 - alpha:.1%} interval. Draw more.")
        # A pivot is (draw − estimate) / the draw's error. `scale` turns it into a limit.
        scale = draw_errors = draws.std(axis=0, ddof=1)
        if method == "studentized":
            scale = standard_errors(self._inputs.influence)
            draw_errors = self._errors()[self._solved]
        with np.errstate(divide="ignore", invalid="ignore"):
            pivots = np.nan_to_num((draws - estimate) / draw_errors, posinf=_HUGE, neginf=-_HUGE)
        if simultaneous:
            if method == "bca":
                raise SpecificationError("There is no simultaneous BCa band. Try 'studentized'.")
            largest = _quantile(np.abs(pivots).max(axis=1), 1 - alpha)
            limits = estimate + np.outer([-1, 1], largest * scale)
        elif method == "percentile":
            limits = _quantile(draws, levels)
        elif method == "bca":
            limits = _bca(estimate, draws, self._inputs.influence, levels)
        else:
            limits = estimate - scale * _quantile(pivots, levels[::-1])
        return pd.DataFrame(limits.T, index=self._inputs.names.copy())

    def _errors(self) -> np.ndarray:
        """Each replicate's own standard errors, computed on first use."""
        if "errors" not in self._cache:
            if "finish" not in self._cache:
                weights = _weights(self.method, self._inputs.n_units, self._seed, self._weights)
                recipe = self._inputs, self.method, weights, len(self._draws), self._progress
                self._cache["finish"] = _draw(*recipe)[1]
            self._cache["errors"] = self._cache.pop("finish")()
        return self._cache["errors"]

    def __repr__(self) -> str:
        estimate = pd.Series(self._inputs.estimate, self._inputs.names)
        table = pd.DataFrame({"estimate": estimate, "std_error": self.bse})
        return f"{len(self._draws)} {self.method} replicates, {self.failed} failed\n{table}"


@quiet_blas()
def bootstrap(
    fit: Resamplable,
    replicates: int,
    seed: int | None,
    method: str,
    weights: ArrayLike | None,
    progress: bool,
) -> Bootstrap:
    choice("method", method, get_args(BootstrapMethod))
    inputs = fit._bootstrap_inputs()
    user_weights = None if weights is None else _checked(weights, inputs.n_units)
    if user_weights is None:
        count, seed = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
    else:
        count = len(user_weights)
    draw = _weights(method, inputs.n_units, seed, user_weights)
    draws, finish = _draw(inputs, method, draw, count, progress)
    failed = int((~np.isfinite(draws).all(axis=1)).sum())
    cause = (
        "In them a model separates or an effect term cannot be identified, because a level is "
        "rare. Merge rare levels, or use `method=` 'bayesian', which leaves no unit out."
    )
    if failed == count:
        raise ConvergenceError(f"All {count} bootstrap replicates failed. {cause}")
    if failed:
        warn(f"{failed} of {count} bootstrap replicates failed and are left out. {cause}")
    return Bootstrap(
        method=method,
        failed=failed,
        _fit=fit,
        _seed=seed,
        _weights=user_weights,
        _progress=progress,
        _draws=draws,
    )._caching(finish=finish)


def _checked(user_weights: ArrayLike, units: int) -> np.ndarray:
    weights = np.array(user_weights, float, ndmin=2)
    if weights.ndim != 2 or weights.shape[1] != units or not len(weights):
        raise SpecificationError(
            f"`weights=` needs a row for each replicate and {units} columns, one for each "
            f"independent unit that was used; its shape is {weights.shape}."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise SpecificationError("`weights=` must be finite and not negative.")
    return weights


def _weights(
    method: str, units: int, seed: int | None, user_weights: np.ndarray | None
) -> ReplicateWeights:
    """Each replicate has its own random stream, so batches and devices cannot change it."""

    def draw(number: int) -> np.ndarray:
        assert seed is not None
        rng = np.random.default_rng([seed, number])
        if method == "panel":
            return np.bincount(rng.integers(units, size=units), minlength=units)
        if method == "bayesian":
            return units * rng.dirichlet(np.ones(units))
        return 2 * rng.integers(2, size=units)

    def rescaled(number: int) -> np.ndarray:
        """A weight counts as a number of copies, so a row must add up to the sample's size."""
        assert user_weights is not None
        mean = user_weights[number].mean()
        # Multipliers are drawn with an expectation of 1, and their own mean is part of the draw.
        is_drawn = method == "multiplier" and _DRAWN_MEANS[0] < mean < _DRAWN_MEANS[1]
        return user_weights[number] if is_drawn or not mean else user_weights[number] / mean

    return draw if user_weights is None else rescaled


def _draw(
    inputs: BootstrapInputs, method: str, weights: ReplicateWeights, count: int, progress: bool
) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
    """The draws, and a function that gives their standard errors."""
    if method == "multiplier":

        def contributions(number: int) -> np.ndarray:
            return (weights(number) - 1)[:, None] * inputs.influence

        draws = np.array([(weights(number) - 1) @ inputs.influence for number in range(count)])
        spread = np.sqrt(inputs.n_units)
        return (
            inputs.estimate + draws,
            lambda: (
                spread * np.array([contributions(number).std(axis=0) for number in range(count)])
            ),
        )
    solutions = inputs.solutions()
    with progress_bar(count * len(solutions), "Bootstrap", progress) as bar:
        draws, finish = _solve_replicates(solutions, weights, count, bar.update)

    def errors() -> np.ndarray:
        with progress_bar(count * len(solutions), "Replicates' errors", progress) as bar:
            return finish(bar.update)

    return draws, errors


def _quantile(values: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    # The (R + 1)α-th order statistic, which keeps the level with few replicates.
    return np.quantile(values, levels, axis=0, method="weibull")


def _bca(
    estimate: np.ndarray, draws: np.ndarray, influence: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Efron's bias-corrected and accelerated limits, the acceleration from the influence."""
    below = (draws < estimate).sum(axis=0) + (draws == estimate).sum(axis=0) / 2
    bias = special.ndtri((below + 0.5) / (len(draws) + 1))  # the half keeps it finite
    norm = standard_errors(influence)
    acceleration = ((influence / np.where(norm > 0, norm, 1.0)) ** 3).sum(axis=0) / 6
    shifted = bias + special.ndtri(levels)[:, None]
    adjusted = special.ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, _LEAST_DIVISOR))
    return np.array([_quantile(d, at) for d, at in zip(draws.T, adjusted.T, strict=True)]).T
