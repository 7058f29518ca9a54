"""Three kinds of weights on clustered points, from no fusion to full fusion, beside l1l2."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from .. import report
from ..data import Folder
from .measure import timed
from .workloads import gaussian, neighbours, plane_clusters, uniform

REGS = (0.1, 1, 3, 10, 30, 1000)
CLOUDS = ((3, True), (5, True), (10, True), (3, False), (10, False))


def clusters(folder: Folder, out: Path, size: int = 1000) -> None:
    """Our time over that of l1l2, with the number of distinct rows in the plan."""
    rows, ratios = [], defaultdict(list)
    for (count, even), weigh in product(CLOUDS, (gaussian, uniform, neighbours)):
        work = weigh(*plane_clusters(size, count, even))
        theirs = timed(work.l1l2)[0]
        rows.append([count, "even" if even else "uneven", weigh.__name__, f"{theirs:.1f}"])
        for reg in REGS:
            seconds, (plan, _) = timed(partial(work.solved, reg))
            ratios[weigh.__name__].append(seconds / theirs)
            rows[-1].append(f"{seconds / theirs:.2f} ({len(np.unique(plan, axis=0))})")
    header = ["Clusters", "Sizes", "Weights", "l1l2, seconds", *(f"reg {reg}" for reg in REGS)]
    report.write_table(out / "speed-clusters", header, rows)
    rows = [
        [name, *(f"{x:.2g}x" for x in np.quantile(own, (0, 0.5, 1))), sum(x > 1 for x in own)]
        for name, own in ratios.items()
    ]
    report.write_table(out / "speed-fusion", ["Weights", "Best", "Median", "Worst", "Losses"], rows)
