"""
A large problem on Dask
=======================

One reference labels a study of four samples, and then a lazy array block by block. The
workers here are threads; give ``Client`` a scheduler's address to use a cluster.
"""

import dask.array as da
import joblib
import matplotlib.pyplot as plt
import numpy as np
from dask.distributed import Client
from sklearn.datasets import make_blobs

import ot_son

centres = 5 * np.eye(3)
Xs, ys = make_blobs(20_000, centers=centres, random_state=0)
mixes = [[12_000 - 3000 * day, 6000, 2000 + 3000 * day] for day in range(4)]
days = [
    make_blobs(mix, centers=centres + 0.2 * k, random_state=k)[0] for k, mix in enumerate(mixes)
]

local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with Client(processes=False, threads_per_worker=2, **local):
    with joblib.parallel_config("dask"):
        fits = ot_son.fit_targets(Xs, ys, days, n_jobs=2)
    more = da.from_array(make_blobs(100_000, centers=centres)[0], chunks=(25_000, 3))
    print(np.bincount(fits[0].predict(more).compute()))

figure, ax = plt.subplots(layout="constrained")
ax.plot([fit.proportions_ for fit in fits], "o-", label=["class 0", "class 1", "class 2"])
ax.set(xlabel="day", ylabel="estimated share", xticks=range(4))
figure.legend(loc="outside lower center", ncols=3)
plt.show()
