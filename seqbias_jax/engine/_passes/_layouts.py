"""Laying jobs out as rows: packed for per-job equations, in length buckets for whole panels."""

import itertools
from typing import Any

import jax
import numpy as np

from seqbias_jax.engine._passes._rows import Rows, seal, stored

_FREE_SLOTS = 8192  # padding up to this costs less than compiling one more bucket


def pack(jobs: Any, unit: np.ndarray) -> Rows:
    return seal(jax.tree.map(stored, jobs), unit)


def pad(jobs: Any, starts: np.ndarray, sizes: np.ndarray, length: int) -> tuple[Any, np.ndarray]:
    """Panels as arrays of one length, and their mask. Padding repeats a panel's last job."""
    slots = np.arange(length)
    index = starts[:, None] + np.minimum(slots, sizes[:, None] - 1)
    return jax.tree.map(lambda x: x[index], jobs), slots < sizes[:, None]


def is_even(sizes: np.ndarray) -> bool:
    """Whether all panels have one length, so that none is padded."""
    return bool(sizes.min() == sizes.max())


def bucket(jobs: Any, starts: np.ndarray, unit: np.ndarray) -> tuple[list[Rows], np.ndarray]:
    """Panels padded to a few powers of two, and the panel that each row holds."""
    sizes = np.diff(starts)
    lengths = sizes if is_even(sizes) else 2 ** np.ceil(np.log2(sizes)).astype(int)
    classes = np.unique(lengths)
    for shorter, longer in itertools.pairwise(classes):
        if (lengths == shorter).sum() * longer <= max(_FREE_SLOTS, starts[-1] // 8):
            lengths[lengths == shorter] = longer
    buckets, members = [], []
    for length in map(int, np.unique(lengths)):
        which = np.flatnonzero(lengths == length)
        padded = pad(jobs, starts[which], sizes[which], length)
        room = jax.tree.map(lambda x, n=length: stored(x, least=max(1, 2048 // n)), padded)
        buckets.append(seal(room, unit[which], length))
        members.append(which)
    return buckets, np.concatenate(members)
