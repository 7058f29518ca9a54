"""method="torch" on a CUDA device, from features to plan at a gap of 1e-4, beside its peers."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import ot

from ot_son import SONTransport
from ot_son._input.options import Options
from ot_son._solver.inputs import Inputs
from ot_son._solver.problem import normalise

from .. import report
from ..data import Folder
from ..methods import FIXED
from . import measure
from .scale import Pair, cells

# Samples a side. The peers run on all but the last, which is a whole cytometry pair.
SIZES = 2000, 10_000, 30_000
# A fused pair step would move this many bytes for each entry of an edge's dual.
STEP_BYTES = 20
HEADER = [
    "Size", "Seconds", "Peak GB", "Epochs", "Ours on the host", "`EMDTransport`", "lpl1", "l1l2",
    "A sweep, over a copy's bandwidth",
]  # fmt: skip


def _seconds(call: Callable[[], Any], device: str) -> float:
    import torch

    def finished() -> None:
        call()
        getattr(torch, device).synchronize()

    return measure.timed(finished, repeats=3)[0]


def _bandwidth_share(model: SONTransport, device: str) -> float:
    from ot_son._solver.torch_method import TorchProximalPoint

    inputs = Inputs(None, None, model.cost_, model.R_, model.S_, on_device=True)
    options = Options.checked(max_iter=1, tol=model.tol, n_threads=None, random_state=0)
    method = TorchProximalPoint(normalise(inputs, model.reg_, 1), options, None)
    sweep = _seconds(partial(method.rows.sweep, method.state, method.step), device)
    copy = _seconds(partial(method.centre.copy_, method.state), device)
    return float(
        STEP_BYTES * method.rows.edge_duals.numel() / sweep / (2 * method.state.nbytes / copy)
    )


def _class_aware(solver: Callable[..., Any], name: str, Xs: Any, ys: Any, Xt: Any) -> Any:
    """With costs of unit spread, as everywhere in these benchmarks."""
    M = ot.dist(Xs, Xt)
    M /= (M - M.mean(0) - M.mean(1, keepdim=True)).std()
    a, b = (M.new_full((size,), 1 / size) for size in M.shape)
    return solver(a, ys, b, M - M.amin(1, keepdim=True), **FIXED[name])


def row_of(pair: Pair, device: str, with_peers: bool) -> list[str]:
    import torch

    (Xs, ys), (Xt, _) = pair
    source, target = (torch.tensor(X, dtype=torch.float32, device=device) for X in (Xs, Xt))
    model = SONTransport(method="torch")
    seconds = _seconds(partial(model.fit, source, ys, target), device)
    peak = f"{torch.cuda.max_memory_allocated() / 1e9:.1f}" if device == "cuda" else "-"
    row, labels = (
        [f"{len(Xs)} x {len(Xt)}", f"{seconds:.2f}", peak],
        torch.tensor(ys, device=device),
    )
    peers = [
        partial(SONTransport().fit, Xs, ys, Xt),
        partial(ot.da.EMDTransport(max_iter=10**8).fit, Xs, ys, Xt),
        partial(_class_aware, ot.da.sinkhorn_lpl1_mm, "lpl1", source, labels, target),
        partial(_class_aware, ot.da.sinkhorn_l1l2_gl, "l1l2", source, labels, target),
    ]
    ratios = [f"{_seconds(peer, device) / seconds:.2g}x" if with_peers else "-" for peer in peers]
    return [*row, str(model.n_iter_), *ratios, f"{_bandwidth_share(model, device):.0%}"]


def on_gpu(folder: Folder, out: Path) -> None:
    """Each ratio is the peer's time over ours. lpl1 and l1l2 run on the device too."""
    import torch

    if not torch.cuda.is_available():
        print("There is no CUDA device, so there is no table.", file=sys.stderr)
        return
    rows = [
        measure.with_pots_torch(row_of, cells(folder, size=size), "cuda", size < SIZES[-1])
        for size in SIZES
    ]
    report.write_table(out / "speed-gpu", [torch.cuda.get_device_name(), *HEADER[1:]], rows)
