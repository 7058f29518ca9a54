"""
An unseen class
===============

With ``reject=True``, targets unlike every source class stay unassigned.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_blobs

import ot_son

centres = [[0, 0], [7, 0], [0, 7], [8, 8]]
Xs, ys = make_blobs(300, centers=centres[:3], random_state=0)
Xt, yt = make_blobs(400, centers=centres, random_state=1)

model = ot_son.SONClassTransport(reject=True).fit(Xs, ys, Xt + 0.5)
print(f"rejected: {model.rejected_[yt == 3].mean():.0%} of the unseen class")
print(f"and {model.rejected_[yt < 3].mean():.0%} of the others")
ot_son.plot.labelled_target(model)
plt.show()
