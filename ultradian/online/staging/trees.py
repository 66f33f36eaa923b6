"""Predicts with a LightGBM text model, so that the monitor needs neither LightGBM nor its OpenMP runtime."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.stream.codec import Array

_MAX_DEPTH = 64


class _Nodes(NamedTuple):
    """Splits and leaves, with one element a node. Both children of a leaf are the leaf itself."""

    feature: Array
    threshold: Array
    left: Array
    right: Array
    value: Array  # 0 for a split


class Trees:
    """A multiclass model with numerical splits and no missing values. The nodes of all trees share one table."""

    def __init__(self, lines: Sequence[str]) -> None:
        fields = _fields(lines)
        self.classes = int(fields["num_class"][0])
        self.features = int(fields["max_feature_idx"][0]) + 1
        self.feature_names = tuple(" ".join(fields["feature_names"]).split())
        nodes, roots = _parse_trees(fields)

        # The compiled loop checks no index, so a damaged file must be caught here.
        children = np.column_stack((nodes.left, nodes.right)).ravel()
        if nodes.feature.min() < 0 or children.min() < 0 or children.max() >= len(nodes.value):
            raise ValueError("a split leads outside the trees")
        self._depth = _depth(nodes, roots)
        if len(roots) % self.classes or nodes.feature.max() >= self.features or not np.isfinite(nodes.value).all():
            raise ValueError("the trees do not fit their header")

        self._roots = roots.astype(np.uint32)
        self._feature = nodes.feature.astype(np.uint32)
        self._children = children.astype(np.uint32)
        self._threshold = nodes.threshold
        self._value = nodes.value

    def thresholds(self, feature: int) -> Array:
        """The distinct values at which a feature is split, in rising order."""
        is_split = self._children[::2] != self._children[1::2]
        return np.unique(self._threshold[is_split & (self._feature == feature)])

    def predict(self, rows: Array) -> Array:
        """Class probabilities, one row for each row of features."""
        if rows.shape[1] != self.features:
            raise ValueError(f"the trees take {self.features} features, not {rows.shape[1]}")
        scores = np.zeros((len(rows), self.classes))
        _add_leaf_values(
            np.ascontiguousarray(rows, float),
            self._roots,
            self._feature,
            self._threshold,
            self._children,
            self._value,
            self._depth,
            self._roots.copy(),
            scores,
        )
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


def _fields(lines: Sequence[str]) -> dict[str, list[str]]:
    """The values of each key: one for a key of the header, and one a tree for the others."""
    fields = defaultdict(list)
    for line in lines:
        if line == "end of trees":
            break
        key, _, value = line.partition("=")
        fields[key].append(value)
    return fields


def _numbers(texts: Sequence[str], kind: type, count: int) -> Array:
    text = " ".join(texts).strip()
    numbers: Array = np.fromstring(text, kind, sep=" ")
    if len(numbers) != count:
        raise ValueError(f"there are {len(numbers)} numbers where the trees need {count}")
    return numbers


def _parse_trees(fields: Mapping[str, Sequence[str]]) -> tuple[_Nodes, Array]:
    """The splits of all trees and then their leaves, and the number of each tree's root."""
    leaf_counts = _numbers(fields["num_leaves"], int, len(fields["Tree"]))
    split_counts = leaf_counts - 1
    split_total = int(split_counts.sum())
    leaf_total = int(leaf_counts.sum())
    features = _numbers(fields["split_feature"], int, split_total)
    thresholds = _numbers(fields["threshold"], float, split_total)
    leaf_values = _numbers(fields["leaf_value"], float, leaf_total)
    first_splits = split_counts.cumsum() - split_counts
    first_leaves = split_total + leaf_counts.cumsum() - leaf_counts
    leaves = split_total + np.arange(leaf_total)

    def children(key: str) -> Array:
        numbers = _numbers(fields[key], int, split_total)
        as_leaves = first_leaves.repeat(split_counts) + ~numbers  # LightGBM writes leaf k as ~k
        as_splits = first_splits.repeat(split_counts) + numbers
        return np.concatenate((np.where(numbers < 0, as_leaves, as_splits), leaves))

    nodes = _Nodes(
        feature=np.concatenate((features, np.zeros_like(leaves))),
        threshold=np.concatenate((thresholds, np.zeros_like(leaf_values))),
        left=children("left_child"),
        right=children("right_child"),
        value=np.concatenate((np.zeros_like(thresholds), leaf_values)),
    )
    return nodes, np.where(split_counts > 0, first_splits, first_leaves)


def _depth(nodes: _Nodes, roots: Array) -> int:
    """The most splits on any path from a root to a leaf."""
    level = roots
    for depth in range(_MAX_DEPTH + 1):
        splits = level[nodes.left[level] != level]
        if not len(splits):
            return depth
        level = np.union1d(nodes.left[splits], nodes.right[splits])
    raise ValueError("a tree has no end")


@kernel
def _add_leaf_values(
    rows: Array,
    roots: Array,
    feature: Array,
    threshold: Array,
    children: Array,
    value: Array,
    depth: int,
    reached: Array,
    scores: Array,
) -> None:
    """Add the leaf that each row reaches in each tree to the row's `scores`. The trees take the classes in turn.

    All trees descend one level at a time, so that the processor never waits for the step before. Node n has its
    children at 2n and 2n + 1 of `children`, and `reached` is room for each tree's present node.
    """
    classes = scores.shape[1]
    for number in range(len(rows)):
        row = rows[number]
        for level in range(depth):
            for tree in range(len(roots)):
                node = reached[tree] if level else roots[tree]
                goes_right = np.uint32(row[feature[node]] > threshold[node])
                reached[tree] = children[node + node + goes_right]
        for first_tree in range(0, len(roots), classes):
            for column in range(classes):
                scores[number, column] += value[reached[first_tree + column]]
