"""Stages that are maximised, penalties, and the layout of panels of very different lengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from seqbias_jax.engine import (
    Buckets,
    InitialJacobian,
    Placement,
    Problem,
    Replicator,
    Spans,
    TracedSystem,
    find_roots,
    influence,
    pack,
    trace,
)

Y = np.random.default_rng(0).normal(2, 1, 64)  # as many as there are slots for units


def posed(equations, maximised=()):
    """A row for each of Y, and a last one that stands for the penalty."""
    rows = pack({"y": np.append(Y, 0), "data": np.append(np.ones(64), 0)}, np.arange(65))
    with jax.enable_x64(True):
        traced, constants = trace(equations, [np.zeros(1)], [rows.example()])
    system = TracedSystem(traced, traced.stages(), (0,), maximised=maximised)
    return Problem(system, constants, [rows], 64, Placement(), ["mean"], penalised=True)


def test_a_penalty_is_in_the_bread_and_in_every_replicate_but_not_in_the_meat():
    def ridge(theta, row, _):
        return [row["data"] * (row["y"] - theta[0]) - (1 - row["data"]) * 16 * theta[0]]

    problem = posed(ridge)
    [root] = find_roots(problem, [np.zeros(1)])
    mean = Y.sum() / (64 + 16)
    assert root.theta[0][0] == pytest.approx(mean)
    np.testing.assert_allclose(influence(problem, [root])[0][:, 0], (Y - mean) / 80)

    weights = np.random.default_rng(1).poisson(1, (3, 64))
    replicator = Replicator(problem, [root], 1e-8)
    [batch] = replicator.solve(weights.__getitem__, 3, lambda _: None)
    means = weights @ Y / (weights.sum(axis=1) + 16)
    np.testing.assert_allclose(batch.theta[0][:, 0], means, rtol=1e-7)
    variances = (weights * (Y - means[:, None]) ** 2).sum(axis=1) / (weights.sum(axis=1) + 16) ** 2
    found = replicator.covariances(0, weights.__getitem__, batch, lambda _: None)
    np.testing.assert_allclose(found[:, 0, 0], variances, rtol=1e-6)


def test_a_maximised_stage_does_not_stop_at_a_minimum():
    """−Σ(y − θ²)² has a minimum at 0, which is the root nearest the start, and peaks at ±√ȳ."""

    def gradient(theta, row, _):
        return jax.grad(lambda x: -jnp.sum(row["data"] * (row["y"] - x[0] ** 2) ** 2))(theta)

    initial_jacobians = {(0,): InitialJacobian(-np.eye(1) / 500, np.ones(1))}
    [root] = find_roots(
        posed(gradient, ((0,),)), [np.array([0.05])], initial_jacobians=initial_jacobians
    )
    assert root.theta[0][0] == pytest.approx(np.sqrt(Y.mean()))


@pytest.mark.parametrize("slow", [False, True])
def test_one_very_long_panel_pads_no_other(slow):
    sizes = np.append(np.random.default_rng(0).integers(1, 50, 30_000), 100_000)
    buckets = Buckets.of(Spans(np.cumsum(sizes) - sizes, sizes), np.arange(len(sizes)), slow)
    jobs = np.arange(sizes.sum(), dtype=float)
    slots = sum(int(rows.stop) * rows.data[1].shape[1] for rows in buckets.rows(jobs))
    assert slots < 1.5 * len(jobs)
    np.testing.assert_array_equal(buckets.unpadded(buckets.padded(jobs), len(jobs)), jobs)
