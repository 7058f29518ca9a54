"""The problems that the speed benchmark solves."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import ot

import ot_son
from ot_son._types import Array

from .. import data
from ..data import Domain
from ..methods import FIXED, spread
from ..tasks import OFFICE_IN_TARGET, only

TOLERANCE = 1e-3
NEIGHBOUR_STRENGTH, DENSE_STRENGTH = 0.3, 0.05


@dataclass(frozen=True)
class Workload:
    M: Array
    labels: Array
    R: Any
    S: Any

    @property
    def masses(self) -> tuple[Array, Array]:
        return ot.unif(self.M.shape[0]), ot.unif(self.M.shape[1])

    def son(self, reg: float = 1, **options: Any) -> dict[str, Any]:
        """Solve, and return the log without its large entries."""
        log = self.solved(reg, **options)[1]
        del log["warmstart"]
        return log

    def solved(self, reg: float, **options: Any) -> tuple[Array, dict[str, Any]]:
        options = {"stopThr": TOLERANCE, "log": True, **options}
        plan, log = ot_son.son_regularized([], [], self.M, reg, self.R, self.S, **options)
        if not log["converged"]:
            raise RuntimeError(f"the solve stopped at a gap of {log['gap']:.1e}")
        return plan, log

    def lpl1(self) -> Array:
        a, b = self.masses
        return ot.da.sinkhorn_lpl1_mm(a, self.labels, b, self.M, **FIXED["lpl1"])

    def l1l2(self) -> Array:
        a, b = self.masses
        return ot.da.sinkhorn_l1l2_gl(a, self.labels, b, self.M, **FIXED["l1l2"])

    def sinkhorn(self) -> Array:
        return ot.sinkhorn(*self.masses, self.M, **FIXED["Sinkhorn"])


def _workload(source: Domain, target: Domain, R: Any, S: Any, src: float, tgt: float) -> Workload:
    M = ot.dist(source[0], target[0])
    M /= spread(M)
    m, n = M.shape
    R, S = ot_son.scale_weights(R, src * n**0.5), ot_son.scale_weights(S, tgt * m**0.5)
    return Workload(M, source[1], R, S)


def neighbours(source: Domain, target: Domain, strength: float = NEIGHBOUR_STRENGTH) -> Workload:
    """8-neighbour graphs, within classes on the source, which gets `strength`."""
    R, S = ot_son.knn_weights(*source), ot_son.knn_weights(target[0])
    return _workload(source, target, R, S, strength, NEIGHBOUR_STRENGTH)


def gaussian(source: Domain, target: Domain) -> Workload:
    """Gaussian weights on all pairs of both sides."""
    R, S = ot_son.gaussian_weights(source[0]), ot_son.gaussian_weights(target[0])
    return _workload(source, target, R, S, DENSE_STRENGTH, DENSE_STRENGTH)


def uniform(source: Domain, target: Domain) -> Workload:
    """Equal weights on all pairs of both sides."""
    R, S = (1 - np.eye(len(labels)) for _, labels in (source, target))
    return _workload(source, target, R, S, DENSE_STRENGTH, DENSE_STRENGTH)


def amazon_caltech(folder: Path | None) -> tuple[Domain, Domain]:
    return data.office(folder, "amazon"), only(data.office(folder, "caltech"), OFFICE_IN_TARGET)


def digits(folder: Path | None, size: int) -> tuple[Domain, Domain]:
    """The first `size` samples of MNIST and of USPS, once shuffled."""
    (Xs, ys), (Xt, yt) = data.mnist_usps(folder)
    return (Xs[:size], ys[:size]), (Xt[:size], yt[:size])


def small_digits(folder: Path | None) -> list[Workload]:
    """Two hundred problems of 64 x 64."""
    (Xs, ys), (Xt, yt) = data.mnist_usps(folder)
    rng = np.random.default_rng(0)
    parts = ([rng.choice(len(y), 64, replace=False) for y in (ys, yt)] for _ in range(200))
    return [neighbours((Xs[i], ys[i]), (Xt[j], yt[j])) for i, j in parts]


def synthetic_digits(folder: Path | None, m: int, n: int) -> tuple[Domain, Domain]:
    """Any number of samples, from a Gaussian fitted to each class of MNIST and of USPS."""
    rng = np.random.default_rng(0)

    def draw(X: Array, y: Array, size: int) -> Domain:
        labels, points = rng.choice(y, size), np.empty((size, X.shape[1]))
        for label in np.unique(y):
            members, wanted = X[y == label], labels == label
            mixing = rng.normal(size=(wanted.sum(), len(members))) / len(members) ** 0.5
            points[wanted] = members.mean(axis=0) + mixing @ (members - members.mean(axis=0))
        return points, labels

    mnist, usps = data.mnist_usps(folder)
    return draw(*mnist, m), draw(*usps, n)


def plane_clusters(size: int, count: int = 5, even: bool = True) -> tuple[Domain, Domain]:
    """Clouds on a circle. Unless they are `even`, each domain has its own class mix."""
    rng = np.random.default_rng(0)

    def draw(shift: float) -> Domain:
        labels = np.arange(size) % count
        if not even:
            labels = rng.choice(count, size, p=rng.dirichlet(np.full(count, 8)))
        angles = 2 * np.pi * labels / count
        centres = 3 * np.c_[np.cos(angles), np.sin(angles)]
        return centres + shift + 0.5 * rng.normal(size=(size, 2)), labels

    return draw(0), draw(0.5)
