"""
Leave outliers behind
=====================

A tenth of the sources are outliers, which exact marginals would have to send somewhere. A KL
penalty on the marginals, or a plan that moves only part of the mass, leaves them where they are.
POT's plans do that too, but match single samples. Ours spread each source over its own class.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot

import ot_son

rng = np.random.default_rng(0)
centres, ys = np.array([[0, 0], [4, 0], [2, 3.5]]), np.repeat([0, 1, 2], 30)
Xs, Xt = rng.normal(centres[ys], 0.4), rng.normal(centres[ys], 0.4) + np.array([0.8, 0.5])
angles = rng.uniform(0, 2 * np.pi, 9)
Xs[::10] = centres.mean(axis=0) + 8 * np.c_[np.cos(angles), np.sin(angles)]

M, even = ot.dist(Xs, Xt), ot.unif(90)
plans = {
    "POT, unbalanced=4": ot.solve(M, unbalanced=4).plan,
    "SON, unbalanced=4": ot_son.solve_sample(Xs, Xt, labels_a=ys, unbalanced=4).plan,
    "POT, m=0.9": ot.partial.partial_wasserstein(even, even, M, m=0.9),
    "SON, m=0.9": ot_son.solve_sample(Xs, Xt, labels_a=ys, m=0.9).plan,
}

figure, axes = plt.subplots(2, 4, figsize=(12, 6), layout="constrained")
for (above, below), (title, plan) in zip(axes.T, plans.items(), strict=True):
    sent = plan.sum(axis=1) / even
    above.scatter(*Xt.T, marker="+", color="0.6", label="target")
    above.scatter(*Xs.T, s=20 * sent, c=[f"C{y}" for y in ys], label="source, by the mass it sends")
    above.scatter(*Xs[sent < 0.05].T, marker="x", color="k", label="left behind")
    above.set(title=title, xticks=[], yticks=[])
    below.imshow(np.sqrt(plan), "Greys")
    below.set(xlabel="targets", ylabel="sources", xticks=[], yticks=[])
figure.legend(*above.get_legend_handles_labels(), loc="outside lower center", ncols=3)
plt.show()
