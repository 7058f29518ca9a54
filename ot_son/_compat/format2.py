"""The costs of a fit in format 2, which stored what its four models are to be fitted to."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg

from .._checks.arrays import Array, Features
from .._checks.domains import Domain
from .._checks.labels import UNKNOWN
from .._classwise.classifier import classifier_scores
from .._geometry.distances import lifted, slices, squared_distances, squared_norms
from .._geometry.sampling import stratified
from .._geometry.scatter import class_means, unit_rows, whitening, within_class_covariance

# The constants of those models, which are part of the format.
LANDMARKS, ADDED_VARIANCE, SHARPNESS, RIDGE = 1000, 3, 1.5, 0.1


class Format2Costs:
    """Stands in for `ClassCosts`: class means, Gaussians, a kernel regression and the nearest."""

    def __init__(self, parameters: dict[str, Any], source: Domain, target: Domain) -> None:
        self.stored = stored = SimpleNamespace(**parameters)
        self.unit = stored.unit * stored.reliability  # its probabilities were flatter
        known, count, drift = target.codes != UNKNOWN, len(stored.moves), stored.drift
        moved = self._on_sphere(source.X) + stored.moves[source.codes]
        U = np.r_[moved, self._on_sphere(target.X[known])]
        codes = np.r_[source.codes, target.codes[known]]
        masses = np.r_[source.masses, np.full(known.sum(), source.masses.mean())]
        covariance = within_class_covariance(Domain(U, codes, masses))
        if drift.any():
            covariance += drift.T @ drift * min(covariance.trace() / np.sum(drift**2), 1)
        self.whitening = whitening(covariance, stored.shrinkage)

        W = unit_rows(U @ self.whitening)
        self.means = class_means(W, codes, count, masses)
        residuals = W - self.means[codes]
        added = ADDED_VARIANCE * max(np.mean(residuals**2), 1e-14) * np.eye(W.shape[1])
        members = (residuals[codes == k] for k in range(count))
        roots = (np.linalg.cholesky(part.T @ part / len(part) + added) for part in members)
        self.precisions = [np.linalg.inv(root).T for root in roots]

        rows = stratified(codes, LANDMARKS)
        self.landmarks, self.codes, sizes = W[rows], codes[rows], np.bincount(codes[rows])
        self.sharpness = SHARPNESS / max(float(self.landmarks.var(axis=0).sum()), 1e-10)
        kernel = np.exp(-self.sharpness / 2 * squared_distances(self.landmarks, self.landmarks))
        kernel += np.diag(RIDGE * (sizes / sizes.mean())[self.codes])
        wanted = np.eye(count)[self.codes] - 1 / count
        self.coefficients = scipy.linalg.cho_solve(scipy.linalg.cho_factor(kernel), wanted)

    def _on_sphere(self, Z: Array) -> Array:
        return lifted(Z - self.stored.centre, self.stored.height)

    def whitened(self, Z: Array) -> Array:
        return unit_rows(self._on_sphere(Z) @ self.whitening)

    def _scores(self, W: Array) -> list[Array]:
        squares = squared_distances(W, self.landmarks)
        pairs = zip(self.means, self.precisions, strict=True)
        nearest = [squares[:, self.codes == k].min(axis=1) for k in range(len(self.means))]
        return [
            2 * W @ self.means.T - squared_norms(self.means),
            -np.sqrt([squared_norms((W - mean) @ factor) for mean, factor in pairs]).T,
            np.exp(-self.sharpness / 2 * squares) @ self.coefficients,
            -np.sqrt(np.maximum(nearest, 1e-12)).T,
        ]

    def __call__(self, Z: Array, X: Features, rows: Array) -> Array:
        stored, W = self.stored, self.whitened(Z)
        parts = (self._scores(W[part]) for part in slices(len(W), len(self.landmarks)))
        logs = np.concatenate([np.tensordot(stored.model_weights[:4], part, 1) for part in parts])
        if stored.classifier is not None:
            scores = classifier_scores(stored.classifier, X[rows], stored.classifier_shares)
            logs += stored.model_weights[-1] * scores
        logs = (logs + stored.log_prior).T
        return (logs.max(axis=0) - logs) / stored.unit
