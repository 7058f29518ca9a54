"""Label any sample of one domain by its nearest fitted point. Stored fits hold these dicts."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.preprocessing import normalize

from .._geometry.distances import slices
from .._geometry.embedding import Embedding
from .._geometry.neighbours import nearest_k
from .._input.names import Names
from .._types import Array, Features

# It has an "embedding", the fitted "points" there and their "labels", the features' "width" and
# "columns", and whether rows are scaled to "unit" length.
Lookup = dict[str, Any]
# Distances are measured on this many principal components.
COMPONENTS = 96


def lookup_of(points: Features, labels: Array, columns: Names, *, unit: bool) -> Lookup:
    embedding = Embedding.of(points, COMPONENTS)
    return {
        "embedding": dict(vars(embedding)),
        "points": embedding(points),
        "labels": labels,
        "width": points.shape[1],
        "columns": columns,
        "unit": unit,
    }


def nearest_labels(lookup: Lookup, X: Features) -> Array:
    embedding, found = Embedding(**lookup["embedding"]), []
    for rows in slices(X.shape[0], len(embedding.centre)):
        Z = embedding(normalize(X[rows]) if lookup["unit"] else X[rows])
        found.append(nearest_k(Z, lookup["points"], 1)[0][:, 0])
    return lookup["labels"][np.concatenate(found)]


def renumber(lookup: Lookup, numbers: Array, labels: Array, X: Features) -> Array:
    """Give the clusters new `numbers`, where -1 drops one. Return the new `labels` of X."""
    kept = numbers[lookup["labels"]] >= 0
    lookup.update(points=lookup["points"][kept], labels=numbers[lookup["labels"][kept]])
    labels = numbers[labels]
    if (lost := labels < 0).any():
        labels[lost] = nearest_labels(lookup, X[lost])
    return labels
