"""Results for stretches of signal, each computed once and kept while it lies inside the trailing window."""

import math
from typing import NamedTuple

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


class Totals(NamedTuple):
    """The sum and the number of the clean stretches. Each is (all other axes of the values in one, group)."""

    sums: Array
    counts: Array


class Trailing(msgspec.Struct):
    """The stretches in the trailing window: blocks, DFA boxes or Welch segments.

    `values` has one stretch in each place of its last axis, and NaN where the stretch was not clean. Each stretch has
    a start, and the number of a group with which it is summed, such as the boxes of one scale.
    """

    starts_s: Array | None = None
    groups: Array | None = None
    values: Array | None = None

    def advance(
        self, from_s: int, starts_s: Array, values: Array, groups: Array | None = None, n_groups: int = 1
    ) -> Totals:
        """Add new stretches, drop those that start before `from_s`, and sum up the rest."""
        if self.starts_s is None or self.groups is None or self.values is None:
            self.starts_s = np.empty(0, np.int64)
            self.groups = np.empty(0, np.int64)
            self.values = np.empty(0)
        other_axes = values.shape[:-1]
        rows = math.prod(other_axes)
        old = self.values.astype(float, copy=False).reshape(rows, len(self.starts_s))
        new = np.ascontiguousarray(values, float).reshape(rows, len(starts_s))

        all_starts_s = np.concatenate((self.starts_s, starts_s))
        (kept,) = (all_starts_s >= from_s).nonzero()
        self.starts_s = all_starts_s[kept]
        if groups is None:
            self.groups = np.zeros(len(kept), np.int64)
        else:
            self.groups = np.concatenate((self.groups, groups))[kept]

        self.values = np.empty((*other_axes, len(kept)))
        sums = np.zeros((rows, n_groups))
        counts = np.zeros((rows, n_groups))
        _keep_and_sum(old, new, kept, self.groups, self.values.reshape(rows, len(kept)), sums, counts)
        return Totals(sums, counts)

    def holds_any(self, from_s: int) -> bool:
        """Whether a stretch that starts at `from_s` or later has a value other than 0."""
        if self.values is None or self.starts_s is None:
            return False
        return bool(self.values[..., self.starts_s >= from_s].any())


@kernel
def _keep_and_sum(old: Array, new: Array, kept: Array, groups: Array, out: Array, sums: Array, counts: Array) -> None:
    """Fill `out` with the `kept` columns of `old` and `new`, numbered as if joined, and add each to its group."""
    old_columns = old.shape[1]
    for row in range(len(out)):
        for i in range(len(kept)):
            column = kept[i]
            value = old[row, column] if column < old_columns else new[row, column - old_columns]
            out[row, i] = value
            if not np.isnan(value):
                sums[row, groups[i]] += value
                counts[row, groups[i]] += 1
