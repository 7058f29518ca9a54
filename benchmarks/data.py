"""Loaders for the public data sets, as distributed."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat
from sklearn.preprocessing import normalize, scale

from ot_son._types import Array

from .download import SHA256 as SHA256
from .download import DataError as DataError
from .download import verified

Domain = tuple[Array, Array]  # features and labels
Folder = Path | None  # of the data files, if the user named one


def shuffled(X: Array, y: Array) -> Domain:
    """The files are sorted by class, which tie-breaking could otherwise leak."""
    order = np.random.default_rng(0).permutation(len(y))
    return X[order], y[order]


def _histograms(path: Path) -> Domain:
    """Counts as frequencies, z-scored within the domain."""
    content = loadmat(path)
    X = content["fts"] / content["fts"].sum(axis=1, keepdims=True)
    return shuffled(scale(X), content["labels"].ravel().astype(int))


def office(folder: Folder, domain: str) -> Domain:
    """Histograms of SURF features. Labels run from 1 to 10."""
    return _histograms(verified(folder, f"{domain}_SURF_L10.mat"))


def reviews(folder: Folder, product: str) -> Domain:
    """Histograms of 400 words, labelled by sentiment."""
    return _histograms(verified(folder, f"reviews/{product}_400.mat"))


def phishing(folder: Folder) -> tuple[Domain, Domain]:
    """Web sites, split by the sign of the first feature, which is left out."""
    table = np.loadtxt(verified(folder, "phishing.arff"), delimiter=",", comments="@")
    first, second = table[table[:, 0] < 0], table[table[:, 0] > 0]
    return shuffled(first[:, 1:-1], first[:, -1] > 0), shuffled(second[:, 1:-1], second[:, -1] > 0)


def _hdf5_pair(folder: Folder, name: str) -> tuple[Domain, Domain]:
    path = verified(folder, name)
    import h5py

    domains = []
    with h5py.File(path) as content:
        for side in "st":
            X, y = np.array(content[f"X{side}"]), np.array(content[f"Y{side}"]).ravel()
            domains.append(shuffled(X if len(X) == len(y) else X.T, y.astype(int) - 1))
    return domains[0], domains[1]


def mnist_usps(folder: Folder) -> tuple[Domain, Domain]:
    """16 x 16 pixels, labelled by digit."""
    return _hdf5_pair(folder, "MNIST_vs_USPS.mat")


def coil(folder: Folder) -> tuple[Domain, Domain]:
    """Two sets of views of 20 objects."""
    return _hdf5_pair(folder, "COIL1_vs_COIL2.mat")


def _dense(content: dict[str, Array], features: str, labels: str) -> Domain:
    X, y = (sp.csr_matrix(content[key]).toarray() for key in (features, labels))
    return shuffled((X if len(X) == y.size else X.T).astype(float), y.ravel().astype(int))


def googlenet(folder: Folder, domain: str) -> Domain:
    return _dense(loadmat(verified(folder, f"googlenet/{domain}.mat")), "fts", "labels")


def msrc_voc(folder: Folder) -> tuple[Domain, Domain]:
    content = loadmat(verified(folder, "MSRC_vs_VOC.mat"))
    return _dense(content, "X_src", "Y_src"), _dense(content, "X_tar", "Y_tar")


def reuters(folder: Folder) -> tuple[Domain, Domain]:
    """Word counts, in rows of unit length. The labels are 0 and 1."""
    content = loadmat(verified(folder, "org_vs_people_1.mat"))
    (Xs, ys), (Xt, yt) = _dense(content, "Xs", "Ys"), _dense(content, "Xt", "Yt")
    return (normalize(Xs), (ys + 1) // 2), (normalize(Xt), (yt + 1) // 2)


def gas(folder: Folder, batch: int | str) -> Domain:
    """Sensor readings, labelled by the gas's name. The concentration is no feature."""
    table = np.loadtxt(verified(folder, f"gas/batch{batch}.dat"), str, delimiter=",")
    return shuffled(table[:, 2:].astype(float), table[:, 0])


def hipc(folder: Folder, sample: str) -> Domain:
    """Seven markers of each cell, and its type."""
    X, y = (
        np.loadtxt(
            verified(folder, f"hipc/{sample}_{part}.csv"), delimiter=",", skiprows=1, quotechar='"'
        )
        for part in ("values", "clust")
    )
    return shuffled(X[:, 1:], y[:, 1].astype(int))


def path_based(folder: Path | None) -> Domain:
    table = np.loadtxt(verified(folder, "pathbased.txt"))
    return shuffled(table[:, :2], table[:, 2].astype(int))
