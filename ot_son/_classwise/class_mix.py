"""The means of classes, their scatter, and what the target's say of its class proportions."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

from .._geometry.distances import inliers, squared_norms
from .._input.domains import Domain
from .._mapping.barycentres import class_means
from .._types import Array

# The weight of the equation that makes the shares sum to 1.
SUM_WEIGHT = 1e3
# The shares have settled well before this.
EM_STEPS = 30


def unit_rows(Z: Array) -> Array:
    return Z / np.maximum(np.sqrt(squared_norms(Z)), 1e-300)[:, None]


def within_class_covariance(source: Domain) -> Array:
    means = class_means(source.X, source.codes, source.codes.max() + 1, source.masses)
    residuals = source.X - means[source.codes]
    return (residuals.T * source.masses) @ residuals / source.masses.sum()


def whitening(covariance: Array, shrinkage: float) -> Array:
    """The map that whitens `covariance`, once it is shrunk toward a multiple of the identity."""
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances + shrinkage * variances.mean()
    return axes / np.sqrt(np.maximum(variances, 1e-14))


def _mean(domain: Domain) -> Array:
    return np.average(domain.X, axis=0, weights=domain.masses * inliers(domain.X))


def residual_shift(source: Domain, target: Domain, shares: Array | None, shrinkage: float) -> Array:
    """The part of the difference between the domains' means that no class mix explains.

    `shares` is the target's mix, if it is known.
    """
    present, codes = np.unique(source.codes, return_inverse=True)
    means, wanted = class_means(source.X, codes, len(present), source.masses), _mean(target)
    if shares is not None and np.isclose(shares[present].sum(), 1):
        return wanted - shares[present] @ means
    whiten = whitening(within_class_covariance(source), shrinkage)
    offsets = ((means - wanted) @ whiten).T
    equations = np.r_[offsets / (abs(offsets).max() or 1), np.full((1, len(means)), SUM_WEIGHT)]
    mix = nnls(equations, np.r_[np.zeros(len(offsets)), SUM_WEIGHT], maxiter=100 * len(means))[0]
    return wanted - mix @ means / mix.sum()


def concentration(source: Domain, target: Domain, shrinkage: float) -> float:
    """The share of the source's variance between classes that the target lacks: 1 for one class.

    That is the variance along the class means beyond that within a class, so it needs no target
    labels, and no shift changes it.
    """
    whiten = whitening(within_class_covariance(source), shrinkage)
    means = class_means(source.X, source.codes, source.codes.max() + 1, source.masses) @ whiten
    axes, lengths, _ = np.linalg.svd((means - means.mean(axis=0)).T, full_matrices=False)
    axes = axes[:, lengths > 1e-9 * lengths[0]]

    def variance(Z: Array, masses: Array) -> float:
        Z = Z @ axes
        return float(np.average(squared_norms(Z - masses @ Z / masses.sum()), weights=masses))

    between = variance(means[source.codes], source.masses)
    within = variance(source.X @ whiten, source.masses) - between
    theirs = variance(target.X @ whiten, target.masses * inliers(target.X))
    return float(np.clip(1 - (theirs - within) / between, 0, 1)) if between else 0.0


def likeliest_shares(log_likelihoods: Array, masses: Array) -> Array:
    """By expectation-maximisation, with one sample's worth added to each class."""
    (n, count), likelihoods = log_likelihoods.shape, softmax(log_likelihoods, axis=1)
    shares, weights = np.full(count, 1 / count), n * masses / masses.sum()
    for _ in range(EM_STEPS):
        shares = (shares * (weights / (likelihoods @ shares) @ likelihoods) + 1) / (n + count)
    return shares
