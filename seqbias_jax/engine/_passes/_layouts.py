"""Laying jobs out as rows: packed for per-job equations, in length buckets for whole panels."""

import itertools
from functools import partial

import jax
import numpy as np

from seqbias_jax._types import PyTree
from seqbias_jax.engine._passes._rows import LEAST_CAPACITY, Rows, seal, stored

# Padding up to this many slots, or to this share of all jobs, costs less than compiling one more
# bucket.
_FREE_SLOTS = 8192
_FREE_SHARE = 1 / 8


def pack(jobs: PyTree, unit: np.ndarray) -> Rows:
    """A row for each job. `unit` has each job's independent unit."""
    return seal(jax.tree.map(stored, jobs), unit)


def pad(
    jobs: PyTree, starts: np.ndarray, sizes: np.ndarray, length: int
) -> tuple[PyTree, np.ndarray]:
    """Panels as arrays of one length, and their mask. Padding repeats a panel's last job."""
    slots = np.arange(length)
    index = starts[:, None] + np.minimum(slots, sizes[:, None] - 1)
    return jax.tree.map(lambda x: x[index], jobs), slots < sizes[:, None]


def is_even(sizes: np.ndarray) -> bool:
    """Whether all panels have one length, so that none is padded."""
    return bool(sizes.min() == sizes.max())


def bucket(jobs: PyTree, starts: np.ndarray, unit: np.ndarray) -> tuple[list[Rows], np.ndarray]:
    """Panels padded to a few powers of two, and the panel that each row holds.

    Panel i is jobs `starts[i]` to `starts[i + 1]`, and belongs to the independent unit `unit[i]`.
    """
    sizes = np.diff(starts)
    lengths = _padded_lengths(sizes)
    buckets, members = [], []
    for length in map(int, np.unique(lengths)):
        panels = np.flatnonzero(lengths == length)
        padded = pad(jobs, starts[panels], sizes[panels], length)
        store = partial(stored, least=max(1, LEAST_CAPACITY // length))
        buckets.append(seal(jax.tree.map(store, padded), unit[panels], length))
        members.append(panels)
    return buckets, np.concatenate(members)


def _padded_lengths(sizes: np.ndarray) -> np.ndarray:
    """Each panel's power of two. A small bucket joins the next."""
    if is_even(sizes):
        return sizes
    lengths = 2 ** np.ceil(np.log2(sizes)).astype(int)
    free_slots = max(_FREE_SLOTS, _FREE_SHARE * sizes.sum())
    for shorter, longer in itertools.pairwise(np.unique(lengths)):
        if (lengths == shorter).sum() * longer <= free_slots:
            lengths[lengths == shorter] = longer
    return lengths
