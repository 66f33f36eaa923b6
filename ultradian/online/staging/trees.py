"""Predicts with a LightGBM text model, so that the monitor needs neither LightGBM nor its OpenMP runtime."""

import re
from collections.abc import Sequence

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

_DEEPEST = 64


@kernel
def _descend(
    rows: Array,
    roots: Array,
    feature: Array,
    threshold: Array,
    following: Array,
    value: Array,
    depth: int,
    nodes: Array,
    scores: Array,
) -> None:
    """One level of every tree at a time, so that no step waits for the one before."""
    for number in range(len(rows)):
        row = rows[number]
        for level in range(depth):
            for tree in range(len(roots)):
                node = nodes[tree] if level else roots[tree]
                nodes[tree] = following[node + node + np.uint32(row[feature[node]] > threshold[node])]
        for tree in range(0, len(roots), scores.shape[1]):
            for column in range(scores.shape[1]):
                scores[number, column] += value[nodes[tree + column]]


class Trees:
    """A multiclass model with numerical splits and no missing values. All trees descend together."""

    def __init__(self, lines: Sequence[str]) -> None:
        head, *texts = re.split(r"^Tree=\d+$", "\n".join(lines).partition("end of trees")[0], flags=re.MULTILINE)
        header = _fields(head)
        self.classes = int(header["num_class"])
        self.features = int(header["max_feature_idx"]) + 1
        trees = []
        roots = []
        size = 0
        for fields in map(_fields, texts):
            leaves = np.array(fields["leaf_value"].split(), float)
            feature, left, right = (
                np.array(fields[k].split(), int) for k in ("split_feature", "left_child", "right_child")
            )
            # Leaves follow the splits, and lead to themselves.
            ends = np.arange(len(feature), len(feature) + len(leaves))
            blank = np.zeros(len(leaves))
            children = [size + np.r_[np.where(side < 0, len(feature) + ~side, side), ends] for side in (left, right)]
            threshold = np.array(fields["threshold"].split(), float)
            trees.append((np.r_[feature, blank], np.r_[threshold, blank], *children, np.r_[0 * threshold, leaves]))
            roots.append(size)
            size += len(feature) + len(leaves)
        feature, self._threshold, left, right, self._value = map(np.concatenate, zip(*trees, strict=True))
        if min(feature.min(), left.min(), right.min()) < 0 or max(left.max(), right.max()) >= size:
            raise ValueError("a split leads outside the trees")
        self._feature, self._next, self._roots = (
            np.array(whole, np.uint32) for whole in (feature, np.c_[left, right].ravel(), roots)
        )
        nodes = self._roots
        self._depth = 0
        while len(nodes := nodes[left[nodes] != nodes]):
            nodes = np.unique(np.r_[left[nodes], right[nodes]])
            self._depth = self._depth + 1
            if self._depth > _DEEPEST:
                raise ValueError("a tree has no end")
        if len(roots) % self.classes or self._feature.max() >= self.features or not np.isfinite(self._value).all():
            raise ValueError("the trees do not fit their header")

    def predict(self, rows: Array) -> Array:
        """Class probabilities, one row for each row of features."""
        scores = np.zeros((len(rows), self.classes))
        if rows.shape[1] != self.features:
            raise ValueError(f"the trees take {self.features} features, not {rows.shape[1]}")
        nodes = (self._feature, self._threshold, self._next, self._value)
        _descend(np.ascontiguousarray(rows, float), self._roots, *nodes, self._depth, self._roots.copy(), scores)
        odds = np.exp(scores - scores.max(1, keepdims=True))
        return odds / odds.sum(1, keepdims=True)


def _fields(text: str) -> dict[str, str]:
    return dict(line.split("=", 1) for line in text.splitlines() if "=" in line)
