"""Laying jobs out as rows: packed for per-job equations, in length buckets for whole panels."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import numpy as np

from seqbias_jax._types import PyTree
from seqbias_jax.engine._passes._padding import whole_width
from seqbias_jax.engine._passes._rows import LEAST_CAPACITY, Rows, allocate, finalise_rows, stored

# Padding up to this many slots, or to this share of all jobs, costs less than compiling one more
# bucket.
_FREE_SLOTS = 8192
_FREE_SHARE = 1 / 8
# For equations that take seconds to compile: the free slots, which are also the least capacity, and
# the length to which a small sample is padded, so that all such samples share their programs.
_SLOW_SLOTS = 2**15
_SMALL_LENGTH = 64
_MANY_SLOTS = 2**17  # slots of padding that a bucket between two powers of two must save


def pack(jobs: PyTree, unit: np.ndarray) -> Rows:
    """A row for each job. `unit` has each job's independent unit."""
    return finalise_rows(jax.tree.map(stored, jobs), unit)


class Spans(NamedTuple):
    """Where some panels' jobs are: panel i is `sizes[i]` jobs from the job `starts[i]`."""

    starts: np.ndarray
    sizes: np.ndarray
    slots: np.ndarray | None = None  # each job's slot in its panel, if any mask has a gap

    @property
    def extents(self) -> np.ndarray:
        """The slots that each panel needs."""
        return self.sizes if self.slots is None else self.slots[self.starts + self.sizes - 1] + 1

    @property
    def is_even(self) -> bool:
        """Whether all panels have one length and no gap, so that none is padded."""
        return self.slots is None and bool(self.sizes.min() == self.sizes.max())

    def take(self, panels: np.ndarray) -> "Spans":
        return Spans(self.starts[panels], self.sizes[panels], self.slots)

    def pad(self, jobs: PyTree, length: int) -> tuple[PyTree, np.ndarray]:
        """The panels as arrays of one length, and their mask.

        Padding repeats a panel's latest job, or else its first.
        """
        mask = np.arange(length) < self.sizes[:, None]
        if self.slots is not None:
            panel, rank = np.nonzero(mask)
            mask = np.zeros_like(mask)
            mask[panel, self.slots[self.starts[panel] + rank]] = True
        index = self.starts[:, None] + np.maximum(mask.cumsum(axis=1) - 1, 0)
        return jax.tree.map(lambda x: x[index], jobs), mask


class _Bucket(NamedTuple):
    """The panels that are padded to one length. Each array has a row for each."""

    panels: np.ndarray  # their numbers
    unit: np.ndarray
    jobs: np.ndarray  # (panels, length): the job in each slot
    mask: np.ndarray  # the same shape: false on padding


@dataclass(frozen=True, eq=False)
class Buckets:
    """Where each job lies once the panels are padded to a few lengths.

    An array over jobs becomes a list, with an array (panels, length, ...) for each bucket.
    """

    _buckets: Sequence[_Bucket]
    _least_slots: int  # the fewest job slots, rows × length, in a bucket's arrays

    @classmethod
    def of(
        cls, spans: Spans, unit: np.ndarray, slow: bool = False, length: int | None = None
    ) -> Self:
        """Panel i is in the independent unit `unit[i]`. With a `length`, all are padded to that.

        Equations that are `slow` to compile get more padding, and so fewer shapes.
        """
        sizes = spans.extents
        if slow and sizes.max() <= _SMALL_LENGTH and 2 * len(sizes) * _SMALL_LENGTH <= _SLOW_SLOTS:
            length = _SMALL_LENGTH
        if length is None:
            lengths = _padded_lengths(sizes, _SLOW_SLOTS if slow else _FREE_SLOTS)
        else:
            lengths = np.full(len(sizes), length)
        every_job = np.arange((spans.starts + spans.sizes).max())
        buckets = []
        for padded_length in np.unique(lengths):
            panels = np.flatnonzero(lengths == padded_length)
            jobs, mask = spans.take(panels).pad(every_job, int(padded_length))
            buckets.append(_Bucket(panels, unit[panels], jobs, mask))
        return cls(buckets, _SLOW_SLOTS if slow else LEAST_CAPACITY)

    def with_empty_panel(self, unit: int) -> Self:
        """One more panel, whose mask is all false, in a `unit` that comes after the others."""
        first, *others = self._buckets
        added = _Bucket(
            np.append(first.panels, first.panels[-1]),
            np.append(first.unit, unit),
            np.vstack([first.jobs, first.jobs[-1]]),
            np.vstack([first.mask, np.zeros_like(first.mask[-1])]),
        )
        return replace(self, _buckets=[added, *others])

    @property
    def panels(self) -> np.ndarray:
        """The panel that each row holds, counting through the buckets."""
        return np.concatenate([bucket.panels for bucket in self._buckets])

    def masks(self) -> list[np.ndarray]:
        return [stored(bucket.mask, self._least_rows(bucket)) for bucket in self._buckets]

    def padded(self, values: np.ndarray, places: np.ndarray | None = None) -> list[np.ndarray]:
        """`values` has a row for each job, or else `places` gives each job's row in it."""
        # A matrix is copied in its stored width, so that its columns can still be padded in place.
        whole = whole_width(values) if values.ndim == 2 else values
        arrays = []
        for bucket in self._buckets:
            count, length = bucket.jobs.shape
            shape = length, *whole.shape[1:]
            array = allocate(count, *shape, dtype=values.dtype, least=self._least_rows(bucket))
            index = bucket.jobs if places is None else places[bucket.jobs]
            # In its default mode, `take` would write to a second array as large.
            whole.take(index, axis=0, out=array[:count], mode="clip")
            arrays.append(array[..., : values.shape[1]] if values.ndim == 2 else array)
        return arrays

    def unpadded(self, arrays: Sequence[np.ndarray], n_jobs: int) -> np.ndarray:
        """The reverse of `padded`, with zeros for jobs that are in none of the panels."""
        values = np.zeros((n_jobs, *arrays[0].shape[2:]))
        for bucket, array in zip(self._buckets, arrays, strict=True):
            values[bucket.jobs[bucket.mask]] = array[: len(bucket.mask)][bucket.mask]
        return values

    def finalised(self, data: Sequence[PyTree]) -> list[Rows]:
        """Each bucket's `Rows`, from a pytree of its padded arrays."""
        both = zip(data, self._buckets, strict=True)
        return [finalise_rows(arrays, bucket.unit, bucket.jobs.shape[1]) for arrays, bucket in both]

    def rows(self, jobs: PyTree) -> list[Rows]:
        """Rows that are each a panel and its mask, from arrays over jobs."""
        leaves, structure = jax.tree.flatten(jobs)
        by_bucket = zip(
            *(self.padded(np.array(x, order="C", copy=None)) for x in leaves), strict=True
        )
        panels = [jax.tree.unflatten(structure, arrays) for arrays in by_bucket]
        return self.finalised(list(zip(panels, self.masks(), strict=True)))

    def _least_rows(self, bucket: _Bucket) -> int:
        return max(1, self._least_slots // bucket.jobs.shape[1])


def _padded_lengths(sizes: np.ndarray, free_slots: int) -> np.ndarray:
    """Each panel's padded length, which is usually the next power of two.

    A small bucket joins the next longer one, and a very large one is split in two.
    """
    if sizes.min() == sizes.max():
        return sizes
    lengths = 2 ** np.ceil(np.log2(sizes)).astype(int)
    affordable = max(free_slots, _FREE_SHARE * sizes.sum())
    for shorter, longer in itertools.pairwise(np.unique(lengths)):
        if (lengths == shorter).sum() * longer <= affordable:
            lengths[lengths == shorter] = longer
    for length in np.unique(lengths):
        between = 3 * length // 4
        fitting = (lengths == length) & (sizes <= between)
        if fitting.sum() * (length - between) >= _MANY_SLOTS:
            lengths[fitting] = between
    return lengths
