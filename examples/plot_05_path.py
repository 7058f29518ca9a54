"""
A regularisation path
=====================

Without any label, the plan's rows fuse into the three classes, and then into one.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import make_blobs

import ot_son

centres = [[0, 0], [4, 0], [2, 3.5]]
Xs, Xt = (make_blobs(60, centers=centres, cluster_std=0.3, random_state=s)[0] for s in (0, 1))
path = ot_son.son_path([], [], ot.dist(Xs, Xt + 1), np.geomspace(0.003, 1, 10))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
ot_son.plot.cluster_path(path, ax=axes[0])
for ax, result in zip(axes[1:], (path[1], path[5]), strict=True):
    ot_son.plot.blocks(result.plan, ax=ax).set_title(f"reg {result.log['reg']:.3f}")
plt.show()
