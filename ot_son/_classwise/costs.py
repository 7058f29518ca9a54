"""What each class costs each target: the consensus of three models of the source's classes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._checks.arrays import Array
from .._geometry.distances import slices, squared_norms
from .._machine.threads import both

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


def _shapes(source: Array, codes: Array, means: Array) -> Array:
    count, width = means.shape
    blur = BLUR * max(np.mean((source - means[codes]) ** 2), 1e-14) * np.eye(width)
    shapes = np.empty((count, width, width))
    for k in range(count):
        members = source[codes == k] - source[codes == k].mean(axis=0)
        covariance = (members.T @ members / len(members) + blur) / (1 + BLUR)
        shapes[k] = np.linalg.inv(np.linalg.cholesky(covariance)).T
    return shapes


def _deviations(Z: Array, means: Array, shapes: Array) -> Array:
    pairs = zip(means, shapes, strict=True)
    return np.sqrt([squared_norms((Z - mean) @ shape) for mean, shape in pairs])


def _opinions(Z: Array, means: Array, votes: Array, deviations: Array) -> Array:
    """Each model's costs, above those of its cheapest class."""
    opinions = np.stack([-means @ Z.T, -votes.T, deviations])
    return opinions - opinions.min(axis=1, keepdims=True)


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
        cls, source: Array, codes: Array, means: Array, anchors: Array, sharpness: float,
        targets: Array, threads: int | None,
    ) -> tuple[CostModel, Array]:  # fmt: skip
        """The models, put in the same units on `targets`, and the costs of those.

        `anchors` are the rows of `source` that the kernel regression sees.
        """
        points, count = source[anchors], len(means)
        sharpness /= max(points.var(axis=0).sum(), 1e-14)
        wanted = np.eye(count)[codes[anchors]] - 1 / count

        def regress() -> Array:
            kernel = _kernel(points, points, sharpness)
            kernel[np.diag_indices(len(kernel))] += RIDGE
            # NumPy's factorisation releases the GIL.
            factor = np.linalg.cholesky(kernel).T, False
            return scipy.linalg.cho_solve(factor, wanted, check_finite=False)

        def describe() -> tuple[Array, Array, Array, Array]:
            shapes = _shapes(source, codes, means)
            own, theirs = (_deviations(Z, means, shapes) for Z in (points, targets))
            return shapes, own, theirs, _kernel(targets, points, sharpness)

        coefficients, description = both(regress, describe, threads)
        shapes, own, theirs, kernel = description
        # The regression's equations give its votes on the anchors.
        opinions = _opinions(points, means, wanted - RIDGE * coefficients, own)
        says = 1 / (np.mean(opinions.argmin(axis=1) != codes[anchors], axis=1) + FORGIVEN)
        opinions = _opinions(targets, means, kernel @ coefficients, theirs)
        margins = np.array([*map(_margin, opinions), 1])
        model = cls(means, shapes, points, sharpness, coefficients, says, margins)
        margins[3] = _margin(model._consensus(opinions))
        return model, model._costs(opinions)

    def _consensus(self, opinions: Array) -> Array:
        total = np.tensordot(self.says / self.margins[:3], opinions, 1)
        return total - total.min(axis=0)

    def _costs(self, opinions: Array) -> Array:
        doubt = np.clip(opinions[2] - BEYOND_DOUBT, 0, MOST_DOUBT)
        return np.minimum(self._consensus(opinions) / self.margins[3], CUT) + doubt

    def __call__(self, Z: Array) -> Array:
        costs = np.empty((len(self.means), len(Z)))
        for rows in slices(len(Z), 4 * max(len(self.anchors), len(self.means))):
            votes = _kernel(Z[rows], self.anchors, self.sharpness) @ self.coefficients
            deviations = _deviations(Z[rows], self.means, self.shapes)
            costs[:, rows] = self._costs(_opinions(Z[rows], self.means, votes, deviations))
        return costs
