"""Transport plans as the loss of DeepJDOT (Damodaran et al. 2018), for a small network."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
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

TASKS = (
    "digits 1-2", "digits 2-1", "surf caltech-amazon", "surf amazon-webcam",
    "googlenet amazon-webcam", "gas 1-2", "emg Male0-Male1",
)  # fmt: skip
BATCHES, WARM_UP, STEPS, WIDTHS, RATE = (32, 64, 128), 100, 300, (128, 32), 2e-3
# DeepJDOT's weight of both terms of the cost.
WEIGHT = 0.1
Loss = Callable[[Any, Array, Any, Any], Any]  # from M, the labels and both features


def _of_plan(plan: Callable[[Array], Array], M: Any, *_: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (M.new_tensor(plan(M.detach().double().numpy())) * M).sum()


def _unbalanced(M: Array, reg: float, reg_m: float) -> Array:
    a, b = map(ot.unif, M.shape)
    return ot.sinkhorn_unbalanced(a, b, M / M.mean(), reg, reg_m, stopThr=1e-4)


def _son(M: Any, ys: Array, Zs: Any, Zt: Any, **options: Any) -> Any:
    return ot_son.son_loss(M, ys, X_a=Zs, X_b=Zt, **options)


# A method with several settings gets the one that is best on the mean, as an oracle's.
LOSSES: dict[str, list[Loss | None]] = {
    "none": [None],
    "EMD": [partial(_of_plan, partial(ot.emd, [], []))],
    "unbalanced Sinkhorn": [
        partial(_of_plan, partial(_unbalanced, reg=reg, reg_m=reg_m))
        for reg in (0.03, 0.1)
        for reg_m in (0.1, 1)
    ],
    "`son_loss`": [_son],
    "the same, with `reg_tgt=0.1`": [partial(_son, reg_tgt=0.1)],
    "the same, with `reg_src=0`": [partial(_son, reg_src=0)],
}


def trained(transport: Loss | None, batch: int, source: Domain, target: Domain, seed: int) -> float:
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
        rows, columns = torch.randperm(len(Xs))[:batch], torch.randperm(len(Xt))[:batch]
        Zs, Zt, labels = encoder(Xs[rows]), encoder(Xt[columns]), ys[rows]
        loss = nn.functional.cross_entropy(head(Zs), torch.tensor(labels))
        if transport and step >= WARM_UP:
            M = WEIGHT * (torch.cdist(Zs, Zt) ** 2 - head(Zt).log_softmax(1).T[labels])
            loss = loss + transport(M, labels, Zs, Zt)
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
    tasks, rows = list(_tasks(options.data)), []
    for name, settings in LOSSES.items():
        cases = product(settings, BATCHES, tasks, range(options.draws))
        jobs = (delayed(trained)(loss, batch, *task, seed) for loss, batch, task, seed in cases)
        found = np.reshape(Parallel(options.jobs)(jobs), (len(settings), len(BATCHES), -1))
        means = max(found.mean(axis=2), key=np.mean)
        rows.append([f"{name} (oracle)" if settings[1:] else name, *(f"{x:.3f}" for x in means)])
    header = ["Loss", *(f"Batches of {batch}" for batch in BATCHES)]
    report.write_table(options.out / "training", header, rows)
