"""The means of classes, and the scatter about them."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .._checks.arrays import Array
from .._checks.domains import Domain
from .distances import squared_norms


def unit_rows(Z: Array) -> Array:
    return Z / np.maximum(np.sqrt(squared_norms(Z)), 1e-300)[:, None]


def class_means(Z: Array, codes: Array, count: int, masses: Array | None = None) -> Array:
    """A class without samples gets 0."""
    masses = np.ones(len(codes)) if masses is None else masses
    weights = masses / np.bincount(codes, masses)[codes]
    return sp.csr_matrix((weights, (codes, np.arange(len(codes)))), (count, len(codes))) @ Z


def within_class_covariance(source: Domain) -> Array:
    means = class_means(source.X, source.codes, source.codes.max() + 1, source.masses)
    residuals = source.X - means[source.codes]
    return (residuals.T * source.masses) @ residuals / source.masses.sum()


def whitening(covariance: Array, shrinkage: float) -> Array:
    """The map that whitens `covariance`, once it is shrunk toward a multiple of the identity."""
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances + shrinkage * variances.mean()
    return axes / np.sqrt(np.maximum(variances, 1e-14))
