"""What each class costs each target: the consensus of three models of the source's classes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._checks.arrays import Array
from ..geometry import slices, squared_norms

# A class's own covariance gets this many times the mean within-class variance added.
BLUR = 3
RIDGE = 0.1
# A model's say falls as its error on the source, plus this much, rises.
FORGIVEN = 0.02
# One confident model must not outvote the graph: costs are cut at this many typical margins.
CUT = 3
# A class that lies this many deviations further off than the nearest is out of the question,
# whatever the neighbours say. That saves small, separate classes from being smoothed away.
BEYOND_DOUBT, MOST_DOUBT = 3, 10


def unit_rows(Z: Array) -> Array:
    return Z / np.maximum(np.sqrt(squared_norms(Z)), 1e-300)[:, None]


def whitening(covariance: Array, shrinkage: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    variances = (1 - shrinkage) * variances + shrinkage * variances.mean()
    return axes / np.sqrt(np.maximum(variances, 1e-14))


def _margin(costs: Array) -> float:
    """The mean cost of the second cheapest class."""
    return float(np.partition(costs, 1, axis=0)[1].mean() or 1) if len(costs) > 1 else 1.0


def _kernel(Z: Array, anchors: Array, sharpness: float) -> Array:
    kernel = np.c_[Z, np.ones(len(Z))] @ (sharpness * np.c_[anchors, -np.ones(len(anchors))].T)
    return np.exp(np.minimum(kernel, 0, out=kernel), out=kernel)


@dataclass
class CostModel:
    """It works on whitened unit vectors."""

    means: Array
    shapes: Array  # for each class, the matrix that whitens it
    anchors: Array
    sharpness: float
    coefficients: Array
    says: Array  # of each model
    margins: Array  # of each model, and of their sum

    @classmethod
    def fitted(
        cls, source: Array, codes: Array, means: Array, anchors: Array, sharpness: float
    ) -> CostModel:
        """`anchors` are the rows of `source` that the kernel regression sees."""
        count, width = means.shape
        blur = BLUR * max(np.mean((source - means[codes]) ** 2), 1e-14) * np.eye(width)
        shapes = np.empty((count, width, width))
        for k in range(count):
            members = source[codes == k] - source[codes == k].mean(axis=0)
            covariance = (members.T @ members / len(members) + blur) / (1 + BLUR)
            shapes[k] = np.linalg.inv(np.linalg.cholesky(covariance)).T
        points, wanted = source[anchors], np.eye(count)[codes[anchors]]
        sharpness /= max(points.var(axis=0).sum(), 1e-14)
        kernel = _kernel(points, points, sharpness)
        kernel[np.diag_indices(len(kernel))] += RIDGE
        coefficients = scipy.linalg.solve(kernel, wanted - 1 / count, assume_a="pos")
        model = cls(means, shapes, points, sharpness, coefficients, np.ones(3), np.ones(4))
        votes = wanted - 1 / count - RIDGE * coefficients  # by the equations just solved
        errors = np.mean(model._opinions(points, votes).argmin(axis=1) != codes[anchors], axis=1)
        model.says = 1 / (errors + FORGIVEN)
        return model

    def _opinions(self, Z: Array, votes: Array | None = None) -> Array:
        if votes is None:
            votes = _kernel(Z, self.anchors, self.sharpness) @ self.coefficients
        deviations = [
            np.sqrt(squared_norms((Z - mean) @ shape))
            for mean, shape in zip(self.means, self.shapes, strict=True)
        ]
        opinions = np.stack([-self.means @ Z.T, -votes.T, np.array(deviations)])
        return opinions - opinions.min(axis=1, keepdims=True)

    def _consensus(self, opinions: Array) -> Array:
        total = np.tensordot(self.says / self.margins[:3], opinions, 1)
        return total - total.min(axis=0)

    def _costs(self, opinions: Array) -> Array:
        doubt = np.clip(opinions[2] - BEYOND_DOUBT, 0, MOST_DOUBT)
        return np.minimum(self._consensus(opinions) / self.margins[3], CUT) + doubt

    def calibrated(self, Z: Array) -> Array:
        """Put the models in the same units on these targets, and return their costs."""
        opinions = self._opinions(Z)
        self.margins[:3] = [_margin(opinion) for opinion in opinions]
        self.margins[3] = _margin(self._consensus(opinions))
        return self._costs(opinions)

    def __call__(self, Z: Array) -> Array:
        costs = np.empty((len(self.means), len(Z)))
        for rows in slices(len(Z), 4 * max(len(self.anchors), len(self.means))):
            costs[:, rows] = self._costs(self._opinions(Z[rows]))
        return costs
