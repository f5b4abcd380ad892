"""Extremely randomised trees whose leaves remember examples, as in a quantile regression forest.

scikit-learn has the trees, but it is too large a library for an agent on a single-board computer. All trees
grow together, one level at a time, so that NumPy does the looping.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.files.arrays import Floats, Ints

TREES = 32
ROWS_PER_TREE = 1500
MIN_LEAF_ROWS = 4
CANDIDATES = 8
"""The random splits that are tried at each node."""
MAX_DEPTH = 16
KEPT_PER_LEAF = 10


@dataclass(frozen=True)
class Forest:
    """Nodes by number, the roots first. A row goes to `child`, or the node after it if above `threshold`.

    A leaf is its own child, and keeps a fixed number of `examples`, so that every tree has the same say.
    """

    column: Ints
    threshold: Floats
    child: Ints
    examples: Ints

    def neighbours(self, inputs: Floats) -> Ints:
        """For each row of `inputs`, the numbers of the training rows that resemble it, with repeats."""
        rows = np.arange(len(inputs))[:, None]
        nodes = np.tile(np.arange(TREES), (len(inputs), 1))
        for _ in range(MAX_DEPTH):
            nodes = self.child[nodes] + (inputs[rows, self.column[nodes]] > self.threshold[nodes])
        return self.examples[nodes].reshape(len(inputs), -1)


def grow(inputs: Floats, target: Floats, weights: Floats, random: np.random.Generator) -> Forest:
    """Grows each tree on its own sample of the rows, drawn by `weights`."""
    size = min(len(target), ROWS_PER_TREE)
    drawn = np.argsort(random.exponential(size=(TREES, len(target))) / weights)[:, :size]
    # Each node's rows stay together and in order of target, so a leaf can keep an even spread of them.
    rows = np.take_along_axis(drawn, np.argsort(target[drawn], kind="stable"), axis=1).ravel()
    sizes = np.full(TREES, size)
    single = inputs.astype(np.float32)
    levels = []
    first = 0
    for depth in range(MAX_DEPTH + 1):
        count = len(sizes)
        starts = np.cumsum(sizes) - sizes
        spread = (np.arange(KEPT_PER_LEAF) + random.random((count, 1))) / KEPT_PER_LEAF
        examples = rows[starts[:, None] + (spread * sizes[:, None]).astype(np.int64)]
        column, threshold, splits = _best_splits(single, target, rows, sizes, random)
        splits &= depth < MAX_DEPTH
        left = 2 * (np.cumsum(splits) - 1)
        child = np.where(splits, first + count + left, first + np.arange(count))
        levels.append((column, np.where(splits, threshold, np.inf), child, examples))
        if not splits.any():
            break
        nodes = np.repeat(np.arange(count), sizes)
        rows, nodes = rows[splits[nodes]], nodes[splits[nodes]]
        nodes = left[nodes] + (single[rows, column[nodes]] > threshold[nodes])
        rows, sizes = rows[np.argsort(nodes, kind="stable")], np.bincount(nodes)
        first += count
    return Forest(*(np.concatenate(part) for part in zip(*levels, strict=True)))


def _best_splits(
    inputs: np.ndarray, target: Floats, rows: Ints, sizes: Ints, random: np.random.Generator
) -> tuple[Ints, Floats, np.ndarray]:
    """For each node, the column and threshold that cut the squared error most, and whether it can split."""
    count = len(sizes)
    starts = np.cumsum(sizes) - sizes
    columns = random.integers(inputs.shape[1], size=(CANDIDATES, count))
    pairs = rows[starts + random.integers(sizes, size=(2, CANDIDATES, count))]
    thresholds = inputs[pairs, columns].mean(axis=0)
    values = inputs.take(rows * inputs.shape[1] + np.repeat(columns, sizes, axis=1))
    above = values > np.repeat(thresholds, sizes, axis=1)

    targets = target[rows]
    right_rows = np.add.reduceat(above, starts, axis=1, dtype=np.int32)
    right_sum = np.add.reduceat(above * targets, starts, axis=1)
    left_rows, left_sum = sizes - right_rows, np.add.reduceat(targets, starts) - right_sum
    gain = left_sum**2 / np.maximum(left_rows, 1) + right_sum**2 / np.maximum(right_rows, 1)
    gain[np.minimum(left_rows, right_rows) < MIN_LEAF_ROWS] = -1
    best = gain.argmax(axis=0), np.arange(count)
    return columns[best], thresholds[best].astype(np.float64), gain[best] >= 0
