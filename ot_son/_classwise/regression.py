"""Kernel ridge regression of the classes, smooth on both domains and matched between them.

This is Laplacian-regularised least squares (Belkin, Niyogi and Sindhwani 2006), with the
class-conditional mean discrepancy of ARTL (Long, Wang, Ding, Pan and Yu 2014).
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from .._geometry.distances import SquaredDistances
from .._input.domains import Domain
from .._types import Array
from .constants import Constants
from .graph import neighbour_count, share_of_strength, shared_neighbour_graph


def _laplacian(U: Array, neighbours: int, count: int) -> sp.spmatrix:
    return laplacian(
        shared_neighbour_graph(U, neighbour_count(neighbours, len(U), count)), normed=True
    )


class Regression:
    """It factorises once. Each plan is then an update whose rank is the number of classes.

    The ridge keeps the system conditioned well enough for float32, which halves the time.
    """

    def __init__(self, source: Domain, Ut: Array, constants: Constants) -> None:
        """The kernel is centred on the samples of `source` and on the targets `Ut`."""
        U, (m, n), count = np.r_[source.X, Ut], (len(source), len(Ut)), source.codes.max() + 1
        self.gamma = constants.sharpness / max(2 * float(U.var(axis=0).sum()), 1e-10)
        self.kernel = SquaredDistances(U, -self.gamma, np.float32)(U)
        np.exp(self.kernel, out=self.kernel)

        indicators = np.eye(count)[source.codes]
        within = source.masses / np.bincount(source.codes, source.masses)[source.codes]
        self.source_means, self.class_size = indicators * within[:, None], m / count
        weights = self.class_size * within  # all classes count alike
        on_source, on_target = (_laplacian(X, constants.neighbours, count) for X in (source.X, Ut))
        blocks = sp.diags(weights) + on_source, share_of_strength(n, count) * on_target
        system = sp.block_diag(blocks, "csr", np.float32) @ self.kernel
        system[np.diag_indices(m + n)] += constants.ridge
        self.factors = scipy.linalg.lu_factor(system.T, overwrite_a=True, check_finite=False)
        wanted = np.r_[weights[:, None] * (indicators - 1 / count), np.zeros((n, count))]
        self.unmatched = self._solve(wanted)

    def _solve(self, right: Array) -> Array:
        return scipy.linalg.lu_solve(
            self.factors, right.astype(np.float32), trans=1, check_finite=False
        )

    def coefficients(self, plan: Array, discrepancy: Array) -> Array:
        """With each class's mean on its sources drawn to that on the targets that `plan` gives it.

        `discrepancy` has the weight of each class's term, in average classes of the source.
        """
        target_means = plan.T / np.maximum(plan.sum(axis=1), 1e-300)
        update = np.r_[self.source_means, -target_means] * np.sqrt(self.class_size * discrepancy)
        solved, differences = self._solve(update), update.T.astype(np.float32) @ self.kernel
        capacitance = np.eye(len(plan)) + differences @ solved  # of the Woodbury identity
        return self.unmatched - solved @ np.linalg.solve(capacitance, differences @ self.unmatched)

    def on_targets(self, coefficients: Array) -> Array:
        return self.kernel[len(self.source_means) :] @ coefficients.astype(np.float32)
