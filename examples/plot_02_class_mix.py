"""
A changed class mix
===================

The target lacks one class and is short of another. The estimator finds the new shares.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_blobs

import ot_son

centres = [[0, 0], [4, 0], [0, 4], [4, 4]]
Xs, ys = make_blobs([100] * 4, centers=centres, cluster_std=0.7, random_state=0)
Xt, yt = make_blobs([240, 120, 40, 0], centers=centres, cluster_std=0.7, random_state=1)
Xt += [1.0, 0.8]

model = ot_son.SONClassTransport().fit(Xs, ys, Xt)
print(f"accuracy {model.score(Xt, yt):.3f}, certified gap {model.gap_:.1g}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
axes[0].scatter(*Xs.T, s=14, c=[f"C{y}" for y in ys], linewidths=0)
axes[1].sharex(axes[0])
axes[1].sharey(axes[0])
ot_son.plot.labelled_target(model, ax=axes[1])
ot_son.plot.proportions(model, yt, ax=axes[2])
for ax, title in zip(axes, ("Source", "Target, as labelled", "Class shares"), strict=True):
    ax.set_title(title)
plt.show()
