"""The lag effect's arrays and equations as a problem for the engine, and its solution."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from seqbias_jax._errors import ConvergenceError, DataError, SeqbiasError
from seqbias_jax.analysis._parameters import Parameters
from seqbias_jax.analysis.lag._arrays import Arrays
from seqbias_jax.analysis.lag._false_roots import check_outcome, check_probability
from seqbias_jax.analysis.lag._faults import inseparable_effect, no_events, separation
from seqbias_jax.analysis.lag._propensity import fit_propensity, fitted
from seqbias_jax.analysis.lag._start import BASIS_OF, starting_values
from seqbias_jax.engine._ahead import compiling_ahead
from seqbias_jax.engine._corrections import corrected
from seqbias_jax.engine._explain import explain
from seqbias_jax.engine._newton import Status
from seqbias_jax.engine._problem import Problem, Root, System, Unsolved, find_roots
from seqbias_jax.engine._rows import seal
from seqbias_jax.engine._structure import Stage
from seqbias_jax.engine._trace import Constants, trace
from seqbias_jax.equations._conditioning import Conditioned, Rebase
from seqbias_jax.equations._lag import LagEquations


@dataclass(frozen=True, eq=False)
class Model:
    """`start` is given for equations that are not built in. They are then solved as one stack."""

    arrays: Arrays
    equations: LagEquations
    start: Mapping[str, Any] | None = None

    @cached_property
    def starts(self) -> list[dict[str, Any]]:
        """θ's starting value for each outcome."""
        if self.start is not None:
            return [Parameters(dict(self.start)).start()]
        return [starting_values(self.arrays, j) for j in range(len(self.arrays.outcomes))]

    @cached_property
    def keys(self) -> list[str]:
        """The name of each of the engine's blocks."""
        return _block_keys(self.starts[0])

    @cached_property
    def problem(self) -> Problem:
        arrays, matrices = self.arrays, self.arrays.matrices
        return Problem(
            *self._system(),
            [seal(arrays.rows, matrices.pairs.unit)],
            len(matrices.unit_ids),
            matrices.spec.placement,
            [label for key in sorted(self.starts[0]) for label in self.labels(key)],
            matrices.name_row,
        )

    def labels(self, key: str) -> list[str]:
        value = (self.start or self.starts[0])[key]
        basis = self.arrays.bases.get(BASIS_OF.get(key, ""))
        if type(value) is np.ndarray and basis is not None and value.shape == basis.shift.shape:
            return [f"{key}[{name}]" for name in basis.names]
        return Parameters({key: value}).flat_labels if np.size(value) else []

    def theta(self, root: Root) -> dict[str, Any]:
        return jax.tree.unflatten(jax.tree.structure(self.starts[0]), root.theta)

    def solve(self) -> list[Root]:
        """A root for each outcome."""
        roots = self._roots()
        for outcome, root in enumerate(roots):
            for stage, inverse in zip(self.problem.system.stages, root.inverses, strict=True):
                self._check({self.keys[b]: root.theta[b] for b in stage}, inverse, outcome)
        return roots

    def _check(self, blocks: dict[str, Any], inverse: np.ndarray, outcome: int) -> None:
        """Raise if a stage's root is false. What a user's equations need is not known."""
        arrays, matrices = self.arrays, self.arrays.matrices
        if self.start is not None and self.equations is not matrices.spec.equations:
            return
        if "xi" in blocks:
            s, xi = arrays.matrix("s"), blocks["xi"]
            check_probability(matrices, s, xi, inverse, "numerator", arrays.kept)
        elif "eta" in blocks and self.start is not None:  # a shared fit has been checked
            check_probability(matrices, arrays.matrix("r"), blocks["eta"], inverse, "propensity")
        elif "alpha" in blocks:
            g, f, y = arrays.bases["g"], arrays.bases["f"], arrays.real("y")[:, outcome]
            check_outcome(matrices, g, f, y, inverse, arrays.used)

    def _roots(self) -> list[Root]:
        arrays, system = self.arrays, self.problem.system
        starts, known = self.starts, {}
        if self.start is None and "r" in arrays.rows:
            stage: Stage = (self.keys.index("eta"),)
            ahead = compiling_ahead(self.problem, jax.tree.leaves(starts[0]), [stage])
            with ahead if len(starts) == 1 else nullcontext():
                shared = fit_propensity(arrays.matrices, arrays.matrix("r")).root
            starts = [start | {"eta": shared.theta[0]} for start in starts]
            known[stage] = shared.inverses[0]
        cases = [{"outcome": selector} for selector in np.eye(len(starts))]
        try:
            if len(cases) > 1 and system.traced.is_affine(system.stages[-1]):
                return find_roots(self.problem, jax.tree.leaves(starts[0]), known, cases)
            return [
                find_roots(self.problem, jax.tree.leaves(start), known, [case])[0]
                for start, case in zip(starts, cases, strict=True)
            ]
        except Unsolved as failure:
            raise self._explained(failure) from None

    def corrected(self, root: Root) -> np.ndarray:
        """β's deviations under the correction that was asked for."""
        matrices = self.arrays.matrices
        correction = matrices.spec.correction
        assert correction is not None
        # The analytic corrections extrapolate from B, and the basis of q·f swings with ξ.
        root = root._replace(given=root.given | {"held": np.ones(())})
        return corrected(correction, self.problem, root, matrices.unit_ids)

    def _system(self) -> tuple[System, Constants]:
        arrays = self.arrays
        n_g = len(arrays.bases["g"].columns) if "g" in arrays.bases else 0
        rows = {key: np.zeros(values.shape[1:]) for key, values in arrays.rows.items()}
        leaves, structure = jax.tree.flatten((self.starts[0], rows, arrays.given))
        # A user's equations may read a global that has since changed, so they are traced anew.
        make = _system if self.start is None else _system.__wrapped__
        system, constants = make(self.equations, n_g, structure, tuple(map(np.shape, leaves)))
        return system, constants._replace(given=arrays.given)

    def _explained(self, failure: Unsolved) -> SeqbiasError:
        arrays, matrices = self.arrays, self.arrays.matrices
        theta = jax.tree.unflatten(jax.tree.structure(self.starts[0]), failure.theta)
        if self.start is not None:
            return explain(failure)
        if self.keys[failure.stage[0]] == "xi":
            return separation(matrices, arrays.bases["s"], theta["xi"], "numerator", arrays.used)
        if "s" in arrays.bases:
            kept = True if arrays.kept is None else arrays.kept
            fitted(matrices, arrays.matrix("s"), theta["xi"], "numerator", kept)
        if error := inseparable_effect(matrices, arrays.bases["g"], arrays.bases["f"], arrays.used):
            return error
        if matrices.spec.link == "log":
            return no_events()
        if matrices.spec.estimator == "efficient":
            return ConvergenceError(
                "The efficient score has no root that could be confirmed. The usual cause is a "
                "level of `variance=` with too few pairs under one decision. Use fewer terms "
                "there, or set `estimator=` to 'weighted'."
            )
        if failure.status in (Status.SINGULAR, Status.NOT_FINITE):
            return DataError(
                "A few pairs carry nearly all the weight, because their propensities are all but 0 "
                "or 1, so positivity fails. Remove the terms of `propensity=` that nearly "
                "determine the decision, or set `estimator=` to 'overlap'."
            )
        return explain(failure)


def _block_keys(theta: Mapping[str, Any]) -> list[str]:
    return [path[0].key for path, _ in jax.tree.flatten_with_path(theta)[0]]


@lru_cache(maxsize=128)
def _system(
    equations: LagEquations, n_g: int, structure: Any, shapes: tuple[Any, ...]
) -> tuple[System, Constants]:
    theta, row, given = jax.tree.unflatten(structure, [np.zeros(shape) for shape in shapes])
    model = Conditioned(equations, n_g)
    with jax.enable_x64(True):
        traced, constants = trace(model, theta, [row], given)
    keys = _block_keys(theta)
    system = System(traced, traced.stages(), (keys.index("beta"),))
    if np.size(theta.get("alpha_qf", ())):
        stage = next(i for i, own in enumerate(system.stages) if keys.index("alpha_qf") in own)
        rebase = Rebase(model, jax.tree.structure(theta), traced)
        system = system._replace(rebase=rebase, rebased=stage)
    return system, constants
