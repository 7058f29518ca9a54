"""
Several sources
===============

Each source has its own shift and its own class mix.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_blobs

import ot_son


def domain(sizes: list[int], shift: list[int], seed: int) -> tuple:
    X, y = make_blobs(sizes, centers=[[0, 0], [5, 0], [1, 4]], cluster_std=0.6, random_state=seed)
    return X + shift, y


Xs, ys = zip(domain([80, 40, 60], [-11, 6], 0), domain([40, 90, 50], [12, 8], 1), strict=True)
Xt, yt = domain([30, 60, 110], [0, 0], 2)

model = ot_son.SONClassTransport().fit(Xs, ys, Xt)
print(f"accuracy {model.score(Xt, yt):.3f}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, sources, title in zip(axes, (Xs, model.transform(Xs)), ("Before", "After"), strict=True):
    ax.scatter(*Xt.T, marker="+", color="0.6")
    for X, y, marker in zip(sources, ys, "o^", strict=True):
        ax.scatter(*X.T, s=12, c=[f"C{k}" for k in y], marker=marker)
    ax.set_title(f"{title}: two sources, and the target in grey")
plt.show()
