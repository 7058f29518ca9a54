"""
A target on disk, with Dask
===========================

A Zarr array, sorted by day, is labelled in parts without being held in memory, and the labels
are written beside it. This runs on Dask's threads; open a ``distributed.Client`` first, and the
same lines run on a cluster.
"""

import tempfile

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_blobs

import ot_son

centres = 5 * np.eye(3)
Xs, ys = make_blobs(20_000, centers=centres, random_state=0)
mixes = [[80_000 - 20_000 * day, 40_000, 10_000 + 20_000 * day] for day in range(4)]
days = [make_blobs(mix, centers=centres + 0.2, random_state=k)[0] for k, mix in enumerate(mixes)]

with tempfile.TemporaryDirectory() as folder:
    da.from_array(np.concatenate(days), chunks=(65_000, 3)).to_zarr(f"{folder}/cells.zarr")

    model = ot_son.SONClassTransport().fit(Xs, ys, da.from_zarr(f"{folder}/cells.zarr"))
    da.from_array(model.labels_).to_zarr(f"{folder}/labels.zarr")

    labels = da.from_zarr(f"{folder}/labels.zarr").compute()
print(f"{len(labels)} labels, with a gap of {model.gap_:.0e}")

shares = [np.bincount(day) / len(day) for day in np.split(labels, 4)]
figure, ax = plt.subplots(layout="constrained")
ax.plot(shares, "o-", label=["class 0", "class 1", "class 2"])
ax.set(xlabel="day", ylabel="estimated share", xticks=range(4))
figure.legend(loc="outside lower center", ncols=3)
plt.show()
