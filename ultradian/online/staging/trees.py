"""Predicts with a LightGBM text model, so that the monitor needs neither LightGBM nor its OpenMP runtime."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ultradian.online.dsp.compiled import kernel
from ultradian.online.staging.probabilities import softmax
from ultradian.stream.codec import Array

_MAX_DEPTH = 64
# All that one step down a tree needs, side by side in memory. The right child follows the left one.
_STEP = np.dtype([("threshold", np.float64), ("feature", np.uint32), ("left", np.uint32)])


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
        children = np.concatenate((nodes.left, nodes.right))
        if nodes.feature.min() < 0 or children.min() < 0 or children.max() >= len(nodes.value):
            raise ValueError("a split leads outside the trees")
        levels = _levels(nodes, roots)
        if len(roots) % self.classes or nodes.feature.max() >= self.features or not np.isfinite(nodes.value).all():
            raise ValueError("the trees do not fit their header")

        order = np.concatenate(levels)
        self._depth = len(levels) - 1
        self._steps = _steps(nodes, order, len(roots))
        self._value = nodes.value[order]
        self._tree_count = len(roots)

    def thresholds(self, feature: int) -> Array:
        """The distinct values at which a feature is split, in rising order."""
        steps = self._steps
        is_split = steps["left"] != np.arange(len(steps))
        return np.unique(steps["threshold"][is_split & (steps["feature"] == feature)])

    def predict(self, rows: Array) -> Array:
        """Class probabilities, one row for each row of features."""
        if rows.shape[1] != self.features:
            raise ValueError(f"the trees take {self.features} features, not {rows.shape[1]}")
        scores = np.zeros((len(rows), self.classes))
        reached = np.empty(self._tree_count, np.uint32)
        _add_leaf_values(np.ascontiguousarray(rows, float), self._steps, self._value, self._depth, reached, scores)
        return softmax(scores)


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


def _levels(nodes: _Nodes, roots: Array) -> list[Array]:
    """The nodes at each depth, from the roots down. The two children of a split stand side by side."""
    levels = [roots]
    while len(levels) <= _MAX_DEPTH + 1 and sum(map(len, levels)) <= len(nodes.value):
        level = levels[-1]
        splits = level[nodes.left[level] != level]
        if not len(splits):
            return levels
        levels.append(np.column_stack((nodes.left[splits], nodes.right[splits])).ravel())
    raise ValueError("a tree has no end")


def _steps(nodes: _Nodes, order: Array, trees: int) -> Array:
    """The nodes as `_STEP`, numbered in the `order` of their levels. No value passes a leaf's threshold."""
    is_split = nodes.left[order] != order
    earlier_splits = is_split.cumsum() - is_split
    steps = np.empty(len(order), _STEP)
    steps["threshold"] = np.where(is_split, nodes.threshold[order], np.inf)
    steps["feature"] = nodes.feature[order]
    steps["left"] = np.where(is_split, trees + 2 * earlier_splits, np.arange(len(order)))
    return steps


@kernel
def _add_leaf_values(rows: Array, steps: Array, value: Array, depth: int, reached: Array, scores: Array) -> None:
    """Add the leaf that each row reaches in each tree to the row's `scores`. The trees take the classes in turn.

    All trees descend one level at a time, so that the processor never waits for the step before. `reached` is room
    for each tree's present node.
    """
    classes = scores.shape[1]
    for number in range(len(rows)):
        row = rows[number]
        for tree in range(len(reached)):
            reached[tree] = tree
        for _ in range(depth):
            for tree in range(len(reached)):
                step = steps[reached[tree]]
                goes_right = np.uint32(row[step.feature] > step.threshold)
                reached[tree] = step.left + goes_right
        for first_tree in range(0, len(reached), classes):
            for column in range(classes):
                scores[number, column] += value[reached[first_tree + column]]
