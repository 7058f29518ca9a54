"""Read the clusters, and their number, from the joint graph."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import ward
from scipy.sparse.csgraph import connected_components
from scipy.stats import chi2
from sklearn.preprocessing import normalize

from .._geometry.distances import squared_norms
from .._types import Array
from .joint_graph import TIE_BREAK, Spectrum, joint_graph, spectrum_of
from .scene import Scene

# A perfect block of the normalised plan has a singular value of 1. Those above this count as one.
BLOCK = 0.4
# "auto" looks at twice as many eigenvalues as the plan has blocks, and at least at this many.
FEWEST_VALUES = 24
# On one connected shape, no eigenvalue's root is much over twice the last one's, as on a line. A
# jump by this factor shows separate parts.
JUMP = 4
# A density dips if it falls by this many standard errors.
DIP = 3
# A cloud is skewed along its first AXES principal axes if a normal one is so with this probability.
AXES, SKEW_LEVEL = 5, 1e-4


def clusters_of(scene: Scene, plan: Array, near: int, wanted: int | None, blocks: int) -> Array:
    """Return the cluster of each point, sources first. The plan has that many `blocks`."""
    # A point's neighbours must not reach beyond a cluster of the mean size.
    near = min(near, max(plan.shape) // (2 * (wanted or max(blocks, 2))))
    weights = joint_graph(scene, plan, near)
    if wanted:
        return _cut(spectrum_of(weights, 2 * wanted), wanted)
    spectrum = spectrum_of(weights, max(2 * blocks, FEWEST_VALUES))
    return _counted_and_cut(scene, weights, spectrum, blocks)


def _cut(spectrum: Spectrum, count: int) -> Array:
    """Embed the points by a diffusion that lasts until `count` clusters are left, and group them.

    Ward's method finds small clusters beside large ones, and takes the same time for any count.
    """
    values, vectors = spectrum
    if count == 1:
        return np.zeros(len(vectors), int)
    fading = np.exp(-2 * values / max(values[min(count, len(values) - 1)], 1e-12))
    size, merges = len(vectors), len(vectors) - count
    children = ward(normalize((vectors * fading)[:, : 2 * count]))[:merges, :2].astype(int)
    parents = size + np.arange(merges).repeat(2)
    tree = sp.csr_matrix((np.ones(2 * merges), (parents, children.ravel())), (size + merges,) * 2)
    return connected_components(tree, directed=False)[1][:size]


def _counted_and_cut(scene: Scene, weights: Array, spectrum: Spectrum, blocks: int) -> Array:
    """Choose the number of clusters by the gaps between the eigenvalues' roots."""
    roots = np.sqrt(np.maximum(spectrum.values, TIE_BREAK))
    gaps = np.r_[0, np.diff(roots), 0]  # each follows as many eigenvalues as its index says

    def widest_from(least: int) -> int:
        least = min(least, len(roots))
        return least + int(gaps[least:].argmax())

    parts = 1 + int(np.max(np.flatnonzero(roots[1:] > JUMP * roots[:-1]), initial=0))
    if parts == 1 and _is_skewed(scene):  # classes that overlap, which only the plan can count
        return _cut(spectrum, widest_from(max(blocks, 2)))
    # Within one cloud, the graph can have wide gaps and the plan can have blocks. So more clusters
    # than parts need a dip in the density between them.
    for count in sorted({widest_from(parts), widest_from(1 if parts == 1 else blocks)}):
        if count > parts:
            labels = _cut(spectrum, count)
            if _has_dip(scene, labels, weights, spectrum.values[parts]):
                return labels
    return _cut(spectrum, parts)


def _is_skewed(scene: Scene) -> bool:
    """Under a normal law, the skewness along each axis has a variance of at most 6 / n."""
    squares = []
    for points in (scene.sources, scene.targets):
        scores, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
        scores = scores[:, lengths > 1e-6 * lengths[0]][:, :AXES]  # each of unit length
        squares.extend(len(points) ** 2 * np.sum(scores**3, axis=0) ** 2 / 6)
    return bool(squares) and bool(chi2.sf(sum(squares), len(squares)) < SKEW_LEVEL)


def _has_dip(scene: Scene, labels: Array, weights: Array, first_value: float) -> bool:
    """Whether the density dips between some cluster and the one that it is most linked to.

    Whole parts are passed over. By Cheeger's inequality, any other cluster has at least half of
    `first_value`, the parts' lowest eigenvalue above 0, as the share of its weight that leaves it.
    """
    members = np.eye(labels.max() + 1)[labels]
    links = members.T @ weights @ members
    volumes = links.sum(axis=1)
    np.fill_diagonal(links, 0)
    within_parts = np.flatnonzero(links.sum(axis=1) > first_value / JUMP * volumes)
    return any(_dips(scene, labels == k, labels == links[k].argmax()) for k in within_parts)


def _dips(scene: Scene, first: Array, second: Array) -> bool:
    """Count the points at two clusters, which are masks, and between them.

    If a density is log-concave, so is its projection from any ball, and a count is at least the
    geometric mean of the two beside it. The root of a count has a variance of 1/4.
    """
    counts, m = np.zeros(3), len(scene.sources)
    for points, rows in ((scene.sources, slice(m)), (scene.targets, slice(m, None))):
        if first[rows].any() and second[rows].any():
            start, end = points[first[rows]].mean(axis=0), points[second[rows]].mean(axis=0)
            order = np.argsort(squared_norms(points - (start + end) / 2))
            ball = points[order[: np.sum((first | second)[rows])]]
            along = (ball - start) @ (end - start) / (np.sum((end - start) ** 2) or 1)
            counts += np.histogram(along, [-0.25, 0.25, 0.75, 1.25])[0]
    before, between, after = np.sqrt(counts)
    return bool(math.sqrt(before * after) - between > DIP * math.sqrt(1.5 / 4))
