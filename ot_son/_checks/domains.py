"""The features, labels and masses of a fit, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from ot.da import distribution_estimation_uniform

from .arrays import Array, Output, finite_array, masses
from .labels import Labels, paired


@dataclass(frozen=True)
class Domain:
    X: Array  # finite float64, and not the caller's memory
    codes: Array  # of the classes, equal across the domains
    masses: Array

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(frozen=True)
class Domains:
    source: Domain
    target: Domain
    labels: Labels  # `ys` as the label methods read it
    columns: list[Any] | None  # the names of the features
    out: Output

    @classmethod
    def read(cls, Xs: Any, ys: Any, Xt: Any, yt: Any, estimate_masses: Any) -> Domains:
        out = Output.of(Xs=Xs, Xt=Xt)
        source, target = finite_array(Xs, "Xs", 2).copy(), finite_array(Xt, "Xt", 2).copy()
        if source.shape[1] != target.shape[1]:
            raise ValueError(f"Xs has {source.shape[1]} features, but Xt has {target.shape[1]}")
        m, n = len(source), len(target)
        labels = Labels.read(ys, "ys", m)
        known = paired(labels, Labels.read(yt, "yt", n, minus_one_is_class=False))
        return cls(
            Domain(source, known[0].codes, _masses(estimate_masses, Xs, "Xs", m)),
            Domain(target, known[1].codes, _masses(estimate_masses, Xt, "Xt", n)),
            labels,
            column_names(Xs),
            out,
        )


def column_names(X: Any) -> list[Any] | None:
    return list(X.columns) if hasattr(X, "columns") else None


def _masses(estimate: Any, X: Any, name: str, size: int) -> Array:
    if not callable(estimate):
        raise TypeError("distribution_estimation must be callable")
    if estimate is distribution_estimation_uniform:  # which fails on lists and integers
        return np.full(size, 1 / size)
    return masses(estimate(X), f"distribution_estimation({name})", size)
