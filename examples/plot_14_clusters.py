"""
The classes of two unlabelled domains
=====================================

The source is upright digits, and the target is other digits, turned by 10 degrees. No label enters
the fit: the labels only score it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import rotate
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import ot_son

digits = load_digits()
turned = rotate(digits.images[1::2], 10, axes=(1, 2), reshape=False, order=1)
Xs, Xt = digits.data[::2], turned.reshape(-1, 64)
hidden = np.r_[digits.target[::2], digits.target[1::2]]

model = ot_son.SONCoclustering(10).fit(Xs, Xt)
ours = np.r_[model.source_labels_, model.target_labels_]
pooled = np.r_[Xs - Xs.mean(axis=0), Xt - Xt.mean(axis=0)]
theirs = KMeans(10, n_init=10, random_state=0).fit_predict(pooled)
for name, labels in (("SONCoclustering", ours), ("k-means", theirs)):
    print(f"{name}: adjusted Rand index {adjusted_rand_score(hidden, labels):.2f}")

# %%
# The plan, sorted by the clusters, and each cluster's mean image in both domains.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
ot_son.plot.blocks(model, ax=left)
sides = (Xs, model.source_labels_), (Xt, model.target_labels_)
right.imshow(
    np.block([[X[y == k].mean(axis=0).reshape(8, 8) for k in range(10)] for X, y in sides]), "Greys"
)
right.set_xticks(8 * np.arange(10) + 3.5, range(10))
right.set_yticks([3.5, 11.5], ["source", "target"])
right.set_xlabel("cluster")
plt.show()
