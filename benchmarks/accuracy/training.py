"""Transport plans as the loss of DeepJDOT (Damodaran et al. 2018), for a small network."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ot
from joblib import Parallel, delayed

import ot_son
from ot_son._types import Array

from .. import report
from ..data import Domain, Folder
from .families import FAMILIES, STANDARDISED
from .protocols import Run
from .scores import by_tasks

TASKS = (
    "digits 1-2", "digits 2-1", "surf caltech-amazon", "surf amazon-webcam",
    "googlenet amazon-webcam", "gas 1-2", "emg Male0-Male1",
)  # fmt: skip
BATCH, WARM_UP, STEPS, WIDTHS, RATE = 100, 100, 300, (128, 32), 2e-3
# DeepJDOT's weight of both terms of the cost.
WEIGHT = 0.1
Plan = Callable[[Array, Array, Array, Array], Array]  # from M, the labels and both features


def _emd(M: Array, *_: Array) -> Array:
    return ot.emd([], [], M)


def _unbalanced(M: Array, *_: Array, reg: float, reg_m: float) -> Array:
    a, b = map(ot.unif, M.shape)
    return ot.sinkhorn_unbalanced(a, b, M / M.mean(), reg, reg_m, stopThr=1e-4)


def _son(M: Array, ys: Array, Zs: Array, Zt: Array, **rule: Any) -> Array:
    R, S = ot_son.auto_weights(M, ys, X_a=Zs, X_b=Zt, **rule)
    return ot_son.son_regularized([], [], M, 1, R, S, stopThr=1e-2)


# A method with several settings gets the one that is best on the mean, as an oracle's.
PLANS: dict[str, list[Plan | None]] = {
    "none": [None],
    "EMD": [_emd],
    "unbalanced Sinkhorn": [
        partial(_unbalanced, reg=reg, reg_m=reg_m) for reg in (0.03, 0.1) for reg_m in (0.1, 1)
    ],
    "SON": [_son],
    "SON, neighbours": [partial(_son, kernel="knn", n_neighbors=5, reg_src=0.3, reg_tgt=0.3)],
}


def trained(plan: Plan | None, source: Domain, target: Domain, seed: int) -> float:
    """Return the accuracy on the target, whose labels the training never reads."""
    import torch
    from torch import nn

    torch.manual_seed(seed)
    classes, ys = np.unique(source[1], return_inverse=True)
    Xs, Xt = (torch.tensor(X).float() for X in (source[0], target[0]))
    encoder = nn.Sequential(
        nn.Linear(Xs.shape[1], WIDTHS[0]), nn.ReLU(), nn.Linear(*WIDTHS), nn.Tanh()
    )
    network = nn.Sequential(encoder, head := nn.Linear(WIDTHS[1], len(classes)))
    optimiser = torch.optim.Adam(network.parameters(), RATE)
    for step in range(WARM_UP + STEPS):
        rows, columns = torch.randperm(len(Xs))[:BATCH], torch.randperm(len(Xt))[:BATCH]
        Zs, Zt, labels = encoder(Xs[rows]), encoder(Xt[columns]), ys[rows]
        loss = nn.functional.cross_entropy(head(Zs), torch.tensor(labels))
        if plan and step >= WARM_UP:
            M = WEIGHT * (torch.cdist(Zs, Zt) ** 2 - head(Zt).log_softmax(1).T[labels])
            costs, *features = (x.detach().double().numpy() for x in (M, Zs, Zt))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                loss = loss + (torch.tensor(plan(costs, labels, *features)) * M).sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return float(np.mean(classes[network(Xt).argmax(1)] == target[1]))


def _tasks(folder: Folder) -> Iterator[tuple[Domain, Domain]]:
    for family, pair in map(str.split, TASKS):
        (Xs, ys), (Xt, yt) = FAMILIES[family](folder)[pair]
        mean, deviation = Xs.mean(axis=0), Xs.std(axis=0 if family in STANDARDISED else None)
        yield ((Xs - mean) / deviation, ys), ((Xt - mean) / deviation, yt)


def accuracy(options: Namespace, run: Run) -> None:
    tasks, scores = list(_tasks(options.data)), {}
    for name, settings in PLANS.items():
        jobs = (
            delayed(trained)(plan, *task, seed)
            for plan in settings
            for task in tasks
            for seed in range(options.draws)
        )
        found = np.reshape(Parallel(options.jobs)(jobs), (len(settings), len(tasks), -1))
        scores[name] = dict(zip(TASKS, max(found.mean(axis=2), key=np.mean), strict=True))
    header, *rows = by_tasks(scores, [name for name in PLANS if PLANS[name][1:]])
    report.write_table(options.out / "training", header, rows)
