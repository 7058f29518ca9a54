"""
Swap with ot.da
===============

Only the class changes, and the calls are POT's. ``SONTransport`` has POT's dense ``coupling_`` too,
while that of ``SONClassTransport`` is a sparse matrix.
"""

import matplotlib.pyplot as plt
import ot

import ot_son

Xs, ys = ot.datasets.make_data_classif("3gauss", 150, random_state=0)
Xt, yt = ot.datasets.make_data_classif("3gauss2", 150, random_state=1)
models = [ot.da.SinkhornLpl1Transport(reg_e=1), ot_son.SONTransport(), ot_son.SONClassTransport()]

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for ax, model in zip(axes, models, strict=True):
    moved = model.fit(Xs=Xs, ys=ys, Xt=Xt).transform(Xs=Xs)
    ax.scatter(*Xt.T, marker="+", color="0.6", label="target")
    ax.scatter(*moved.T, s=14, c=[f"C{y - 1}" for y in ys], label="moved source")
    ax.set_title(type(model).__name__)
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
plt.show()
