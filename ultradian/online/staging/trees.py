"""Predicts with a LightGBM text model, so that the monitor needs neither LightGBM nor its OpenMP runtime."""

import re
from collections.abc import Sequence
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
        text = "\n".join(lines).partition("end of trees")[0]
        header_text, *tree_texts = re.split(r"^Tree=\d+$", text, flags=re.MULTILINE)
        header = _fields(header_text)
        self.classes = int(header["num_class"])
        self.features = int(header["max_feature_idx"]) + 1

        trees = []
        roots = []
        node_count = 0
        for tree_text in tree_texts:
            tree = _parse_tree(tree_text, root=node_count)
            trees.append(tree)
            roots.append(node_count)
            node_count += len(tree.feature)
        nodes = _Nodes(*(np.concatenate(column) for column in zip(*trees, strict=True)))

        # The compiled loop checks no index, so a damaged file must be caught here.
        children = np.column_stack((nodes.left, nodes.right)).ravel()
        if nodes.feature.min() < 0 or children.min() < 0 or children.max() >= node_count:
            raise ValueError("a split leads outside the trees")
        self._depth = _depth(nodes, np.array(roots))
        if len(roots) % self.classes or nodes.feature.max() >= self.features or not np.isfinite(nodes.value).all():
            raise ValueError("the trees do not fit their header")

        self._roots = np.array(roots, np.uint32)
        self._feature = nodes.feature.astype(np.uint32)
        self._children = children.astype(np.uint32)
        self._threshold = nodes.threshold
        self._value = nodes.value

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


def _fields(text: str) -> dict[str, str]:
    return dict(line.split("=", 1) for line in text.splitlines() if "=" in line)


def _parse_tree(text: str, root: int) -> _Nodes:
    """One tree's splits and then its leaves, numbered from `root` on."""
    fields = _fields(text)
    features = np.array(fields["split_feature"].split(), int)
    thresholds = np.array(fields["threshold"].split(), float)
    leaf_values = np.array(fields["leaf_value"].split(), float)
    first_leaf = root + len(features)
    leaves = first_leaf + np.arange(len(leaf_values))

    def children(key: str) -> Array:
        numbers = np.array(fields[key].split(), int)
        of_splits = np.where(numbers < 0, first_leaf + ~numbers, root + numbers)  # LightGBM writes leaf k as ~k
        return np.concatenate((of_splits, leaves))

    return _Nodes(
        feature=np.concatenate((features, np.zeros_like(leaves))),
        threshold=np.concatenate((thresholds, np.zeros_like(leaf_values))),
        left=children("left_child"),
        right=children("right_child"),
        value=np.concatenate((np.zeros_like(thresholds), leaf_values)),
    )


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
