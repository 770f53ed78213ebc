"""Whitening in place, whatever the edges of its tiles and blocks."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqbias_jax._runtime import threads
from seqbias_jax.design import _basis
from seqbias_jax.design._basis import whiten
from seqbias_jax.engine._passes._padding import padded_alike


class Column(NamedTuple):
    key: int
    parts: bool
    values: np.ndarray

    def fill(self, jobs, out):
        out[:] = self.values[jobs]


@settings(max_examples=150)
@given(
    count=st.integers(40, 400),
    width=st.integers(1, 8),
    block=st.sampled_from([7, 32, 1000]),
    tile=st.sampled_from([1, 48, 10_000]),
    most_stored=st.sampled_from([0, 128]),
    intercept=st.booleans(),
    repeats=st.sets(st.integers(1, 5)),
    trimmed=st.booleans(),
)
def test_the_columns_are_those_of_a_qr(
    count, width, block, tile, most_stored, intercept, repeats, trimmed
):
    rng = np.random.default_rng(count)
    x = rng.normal(size=(2 * count, width)) + rng.choice([0, 30], width)
    x[:, 0] = 1 if intercept else x[:, 0]
    dropped = sorted(j for j in repeats if j < width)
    for j in dropped:
        x[:, j] = x[:, :j] @ rng.normal(size=j)
    columns = [Column(j, bool(j) or not intercept, x[:, j]) for j in range(width)]
    pairs = np.sort(rng.permutation(len(x))[:count])
    kept = np.arange(count) >= count // 2 if trimmed else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "_BLOCK", block)
        patch.setattr(_basis, "_TILE", tile)
        patch.setattr(_basis, "_BUFFER", tile)
        patch.setattr(_basis, "_MOST_STORED", most_stored)
        found, basis = whiten(columns, pairs, kept)

    assert [column.key for column in basis.dropped] == dropped
    [padded] = padded_alike([found])
    assert padded.flags.c_contiguous
    assert padded.shape[1] == 16
    assert not padded[:count, found.shape[1] :].any()
    # Only a matrix of a few columns is stored with no room, and then it needs no copy unpadded.
    assert np.shares_memory(padded, found) if found.shape[1] > 4 else found.flags.c_contiguous
    raw, found = np.delete(x, dropped, axis=1)[pairs], found[:count]
    np.testing.assert_allclose(found, raw @ basis.to_raw, atol=1e-9)
    used = slice(None) if kept is None else kept
    q = np.linalg.qr(raw[used])[0]
    np.testing.assert_allclose(np.abs(found[used]), np.abs(q) * np.sqrt(len(q)), atol=1e-8)
    np.testing.assert_allclose(basis.means, found[used].mean(axis=0), atol=1e-9)


@pytest.mark.parametrize("share", [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 0])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_only_a_column_within_1e_9_of_the_others_is_dropped(share, scale):
    """Beside it stand an exact repeat and a zero, which alone would need no QR."""
    u, v, w, z = np.random.default_rng(0).normal(size=(4, 3000))
    x = [np.ones(3000), u, v, 3 * u, scale * (u - v + share * w), 0 * u, z]
    columns = [Column(j, bool(j), values) for j, values in enumerate(x)]
    found, basis = whiten(columns, np.arange(3000))
    found = found[:3000]
    assert [column.key for column in basis.dropped] == ([3, 5] if share > 1e-9 else [3, 4, 5])
    np.testing.assert_allclose(found.T @ found / 3000, np.eye(found.shape[1]), atol=1e-6)


def test_the_empty_cells_of_a_wide_design_take_no_memory(monkeypatch):
    level, asked = np.arange(900) % 3, []
    columns = [Column(j, True, (level == j) * 1.0) for j in range(300)]
    monkeypatch.setattr(_basis, "allocate", lambda *shape: asked.append(shape) or np.zeros(shape))
    found = whiten(columns, np.arange(900)).values
    assert asked == [(900, 3)]
    np.testing.assert_allclose(found, np.sqrt(3) * np.eye(3)[level], atol=1e-12)
