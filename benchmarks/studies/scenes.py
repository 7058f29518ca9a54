"""Two-dimensional scenes for the studies, and how a plan is scored and drawn on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ot

import ot_son
from ot_son._mapping.barycentres import weighted_means
from ot_son._types import Array

from .. import methods
from ..data import Domain

SPREAD = 0.35
# Each method at a weak and at a strong setting, in the units of `methods.shared_problem`.
SETTINGS: dict[str, dict[str, methods.Setting]] = {
    "low": {
        "l1l2": {"reg": 0.02, "eta": 0.1},
        "lpl1": {"reg": 0.02, "eta": 0.1},
        "Sinkhorn": {"reg": 0.02},
        "SON": {"reg_src": 0.002, "reg_tgt": 0, "kernel": "gaussian"},
    },
    "high": {
        "l1l2": {"reg": 1, "eta": 10},
        "lpl1": {"reg": 1, "eta": 1},
        "Sinkhorn": {"reg": 1},
        "SON": {"reg_src": 0.4, "reg_tgt": 0.2, "kernel": "gaussian"},
    },
}


def clouds(
    centres: Sequence[Sequence[float]], labels: Sequence[int], size: int = 30, seed: int = 0
) -> Domain:
    X = np.repeat(np.array(centres, float), size, axis=0)
    return X + SPREAD * np.random.default_rng(seed).normal(size=X.shape), np.repeat(labels, size)


def ring(classes: int, separation: float, size: int, seed: int) -> tuple[Domain, Domain]:
    """Classes on a circle, whose neighbours are `separation` standard deviations apart."""
    angles = 2 * np.pi * np.arange(classes) / classes
    radius = separation * SPREAD / (2 * np.sin(np.pi / classes))
    centres, labels = (radius * np.c_[np.cos(angles), np.sin(angles)]).tolist(), range(classes)
    return clouds(centres, labels, size, 2 * seed), clouds(centres, labels, size, 2 * seed + 1)


def draw(ax: Any, title: str, plan: Array, source: Domain, target: Domain) -> list[str]:
    """Draw a plan, and return its row for HEADER."""
    (Xs, ys), (Xt, yt) = source, target
    ot_son.plot.transported(plan, Xs, Xt, ys, ax=ax)
    if not ax.get_subplotspec().is_first_col():
        ax.get_legend().remove()
    ax.set(title=title, xticks=[], yticks=[])
    # A source has landed if it is no further from a target than targets are from each other.
    reach = np.sort(ot.dist(Xt), axis=1)[:, 1].max()
    landed, shared = ot.dist(weighted_means(plan, Xt), Xt).min(axis=1) <= reach, np.isin(ys, yt)
    shares = (f"{landed[part].mean():.2f}" if part.any() else "-" for part in (shared, ~shared))
    blocks = "{} x {}".format(*ot_son.class_structure(plan).mass.shape)
    return [title, *methods.accuracies(plan, Xs, ys, Xt, yt), *shares, blocks]


HEADER = ["plan", "1-NN", "propagation", "shared classes landed", "extra class landed", "clusters"]
