"""Checking the stages that a lag effect takes as solved."""

import numpy as np

from seqbias_jax.engine import sum_rows
from seqbias_jax.engine._passes import _kernels
from seqbias_jax.engine._passes._sample import on_host_or_compiled
from seqbias_jax.engine._roots._padded_problem import Padding


def checking(find_roots):
    """`find_roots`, once each `known` stage is seen to have that root and that inverse.

    A filter's Jacobian takes seconds to compile, so `test_drift.py` checks that stage just once.
    """

    def checked(problem, start, known, *arguments):
        for stage, inverse in known.items():
            if stage in problem.system.maximised:
                continue
            residual, jacobian = sums(problem, stage, start)
            said = f"{problem.labels[problem.system.traced.index(stage)[0]]} was taken as solved"
            # On whitened columns the inverse is about the covariance.
            step = inverse @ residual / np.sqrt(np.abs(np.diag(inverse)))
            assert np.abs(step).max() < 1e-3, said
            # Beside the numbers that cancel in the product, which an outlier makes huge.
            error = np.abs(inverse @ jacobian - np.eye(len(step)))
            assert error.max() < 1e-3 * (np.abs(inverse) @ np.abs(jacobian)).max(), said
        return find_roots(problem, start, known, *arguments)

    return checked


def sums(problem, stage, theta):
    """On any padded problem, so that the check compiles no more often than the fit."""
    if (padding := Padding.of(problem)) is None:
        return one_pass(problem.system.traced, stage, theta, problem.sample())
    traced, sample = padding.padded.system.traced, padding.sample
    residual, jacobian = one_pass(traced, stage, padding.theta(theta), sample)
    real = ~sample.padding[traced.index(stage)]
    return residual[real], jacobian[np.ix_(real, real)]


@on_host_or_compiled(static=2)
def one_pass(traced, stage, theta, sample):
    return sum_rows(sample, (_kernels.affine, traced, stage), theta)
