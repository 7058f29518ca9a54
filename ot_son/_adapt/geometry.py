"""Distances between samples, safe from large offsets and far outliers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._checks.arrays import Array

# Entries in one block of distances: 16 MB.
BLOCK = 1 << 21
# A sample this many times further out than the median one is left out of averages.
OUTLIER = 10
# The viewpoint of the angular metric stands sqrt(LIFT / d) typical radii above the centre.
LIFT = 4


def row_blocks(X: Array, Y: Array) -> Iterator[tuple[slice, Array]]:
    """The squared Euclidean distances from X to Y, a block of rows at a time."""
    centre = np.median(Y[:: -(-len(Y) // 64)], axis=0)  # any point amid the data keeps the digits
    X, Y = X - centre, Y - centre
    x_norms, y_norms = np.einsum("ij,ij->i", X, X), np.einsum("ij,ij->i", Y, Y)
    height = max(1, BLOCK // len(Y))
    for first in range(0, len(X), height):
        rows = slice(first, first + height)
        block = (-2 * X[rows]) @ Y.T
        block += x_norms[rows, None]
        block += y_norms
        yield rows, np.maximum(block, 0, out=block)


def squared_distances(X: Array, Y: Array) -> Array:
    squares = np.empty((len(X), len(Y)))
    for rows, block in row_blocks(X, Y):
        squares[rows] = block
    return squares


def nearest(X: Array, Y: Array) -> Array:
    """For each row of X, the index of the nearest row of Y."""
    return np.concatenate([block.argmin(axis=1) for _, block in row_blocks(X, Y)])


def ordinary(sizes: Array) -> Array:
    """A mask of the sizes that are not far above the median."""
    middle = np.median(sizes)
    return sizes <= OUTLIER * middle if middle else np.ones(len(sizes), bool)


def directions(X: Array) -> Array:
    """Unit vectors toward the samples, from a point above their centre."""
    X = X - np.median(X, axis=0)
    X /= np.abs(X).max() or 1
    X -= X[ordinary(np.linalg.norm(X, axis=1))].mean(axis=0)
    radii = np.linalg.norm(X, axis=1)
    height = np.sqrt(LIFT / X.shape[1]) * (np.median(radii) or 1)
    return np.c_[X, np.full(len(X), height)] / np.hypot(radii, height)[:, None]
