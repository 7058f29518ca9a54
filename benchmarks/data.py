"""Loaders for the public data sets, as distributed."""

from __future__ import annotations

import hashlib
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from ot_son._checks.arrays import Array

Domain = tuple[Array, Array]  # features and labels
Folder = Path | None  # of the data files, if the user named one

JPDA = "https://github.com/chamwen/JPDA/tree/b056e5eca625fc480aa605242348809f9199d5f8/data"
SOURCES = {"MNIST_vs_USPS.mat": JPDA, "pathbased.txt": "https://github.com/DiGiDeoni/density-peaks"}
SHA256 = {
    "MNIST_vs_USPS.mat": "7fbb67f14af7236e18a38dc8a0a836142361e9e720e4b763a5e2db511d306d6c",
    "amazon_SURF_L10.mat": "df32548b994e18d364c99e1f317e1fae100597259f0423a41b90f4f68187bb1f",
    "caltech_SURF_L10.mat": "4f9334c8ced489d5054de97a5fd51a61f017f3bcd1f38c9a85c6d78cb9d7bda5",
    "dslr_SURF_L10.mat": "44d673c68e1d07b837893aa74dba3b986e4a6cc3fd66f0dd357683bdef059216",
    "webcam_SURF_L10.mat": "a6a9c78b4b7181dfbb58bcfd351d4ebd737f171c31247b8884948aa156d3f700",
    "pathbased.txt": "4706c833e029d4bf70dbb4c849dcfa34d9aed5d776d84f59ccfdf4e6335d5f24",
}


class DataError(Exception):
    """A data file is missing, or is not the public one."""


def verified(folder: Path | None, name: str) -> Path:
    where = f"Get it from {SOURCES.get(name, JPDA + '/Office')}"
    if folder is None:
        raise DataError(f"Name the folder that holds {name} with --data. {where}")
    # The repository keeps the SURF files in a folder of their own.
    path = next((p for p in (folder / name, folder / "Office" / name) if p.is_file()), None)
    if path is None:
        raise DataError(f"{name} is not in {folder}. {where}")
    content = path.read_bytes()
    if path.suffix == ".txt":  # git on Windows rewrites line ends
        content = content.replace(b"\r", b"")
    if hashlib.sha256(content).hexdigest() != SHA256[name]:
        raise DataError(f"{path} fails its SHA-256 checksum. {where}")
    return path


def shuffled(X: Array, y: Array) -> Domain:
    """The files are sorted by class, which tie-breaking could otherwise leak."""
    order = np.random.default_rng(0).permutation(len(y))
    return X[order], y[order]


def office(folder: Path | None, domain: str) -> Domain:
    """SURF counts as frequencies, z-scored within the domain. Labels run from 1 to 10."""
    content = loadmat(verified(folder, f"{domain}_SURF_L10.mat"))
    X = content["fts"] / content["fts"].sum(axis=1, keepdims=True)
    return shuffled((X - X.mean(axis=0)) / X.std(axis=0), content["labels"].ravel().astype(int))


def mnist_usps(folder: Path | None) -> tuple[Domain, Domain]:
    """16 x 16 pixels, labelled by digit."""
    path = verified(folder, "MNIST_vs_USPS.mat")
    import h5py

    domains = []
    with h5py.File(path) as content:
        for side in "st":
            X, y = np.array(content[f"X{side}"]), np.array(content[f"Y{side}"]).ravel()
            domains.append(shuffled(X if len(X) == len(y) else X.T, y.astype(int) - 1))
    return domains[0], domains[1]


def path_based(folder: Path | None) -> Domain:
    table = np.loadtxt(verified(folder, "pathbased.txt"))
    return shuffled(table[:, :2], table[:, 2].astype(int))
