"""Results for stretches of signal, each computed once and kept while it lies inside the trailing window."""

import math

import msgspec
import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array


@kernel
def _copy_kept(old: Array, new: Array, kept: Array, groups: Array, out: Array, sums: Array, counts: Array) -> None:
    """Fills `out` with the kept columns of the old values and then the new, and adds each to its group."""
    for row in range(len(out)):
        for place in range(len(kept)):
            column = kept[place]
            value = old[row, column] if column < old.shape[1] else new[row, column - old.shape[1]]
            out[row, place] = value
            if value == value:
                sums[row, groups[place]] += value
                counts[row, groups[place]] += 1


class Trailing(msgspec.Struct):
    """`values` has one stretch in each place of its last axis, and NaN where the stretch was not clean."""

    starts_s: Array | None = None
    groups: Array | None = None
    values: Array | None = None

    def advance(
        self, from_s: int, starts_s: Array, values: Array, groups: Array | None = None, n_groups: int = 1
    ) -> tuple[Array, Array]:
        """Add new stretches, and drop those that start before `from_s`.

        Returns the sum and the number of each group's clean stretches, as (all other axes in one, group).
        """
        shape = values.shape[:-1]
        rows = math.prod(values.shape[:-1])
        if self.starts_s is None or self.groups is None or self.values is None:
            self.starts_s = np.empty(0, np.int64)
            self.groups = np.empty(0, np.int64)
            self.values = np.empty(0)
        old = self.values.astype(float, copy=False).reshape(rows, len(self.starts_s))
        starts_s = np.concatenate((self.starts_s, starts_s))
        (kept,) = (starts_s >= from_s).nonzero()
        self.starts_s = starts_s[kept]
        self.values = np.empty((*shape, len(kept)))
        if groups is None:
            self.groups = np.zeros(len(kept), np.int64)
        else:
            self.groups = np.concatenate((self.groups, groups))[kept]
        new = np.ascontiguousarray(values, float).reshape(rows, values.shape[-1])
        sums = np.zeros((rows, n_groups))
        counts = np.zeros((rows, n_groups))
        _copy_kept(old, new, kept, self.groups, self.values.reshape(rows, len(kept)), sums, counts)
        return sums, counts

    def holds_any(self, from_s: int) -> bool:
        return (
            self.values is not None
            and self.starts_s is not None
            and bool(self.values[..., self.starts_s >= from_s].any())
        )
