"""
From several tasks to a paper's table
=====================================

The source is upright digits, and each target is other digits, turned further. In three of the six
tasks it lacks four classes.
"""

import matplotlib.pyplot as plt
from scipy.ndimage import rotate
from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier

import ot_son

digits = load_digits()
Xs, ys = digits.data[::2], digits.target[::2]
tasks = {}
for degrees in (10, 20, 30):
    turned = rotate(digits.images[1::2], degrees, axes=(1, 2), reshape=False, order=1)
    Xt, yt = turned.round().reshape(-1, 64), digits.target[1::2]
    tasks[f"{degrees} degrees"] = Xs, ys, Xt, yt
    tasks[f"{degrees}, six classes"] = Xs, ys, Xt[yt < 6], yt[yt < 6]

table = ot_son.compare_tasks(
    tasks, classifier=RidgeClassifier(100), baselines="fixed", max_samples=200, verbose=False
)
print(table)

# %%
# The same table for LaTeX, which needs ``\usepackage{booktabs}``, and as a figure.

print(table.to_latex(deviations=False))
table.plot(ax=plt.subplots(figsize=(8, 6), layout="constrained")[1])
plt.show()

# %%
# How much do the strengths matter? ``grids`` tunes any row on the target's labels, and the table
# keeps the score of every setting. The default chooses its strengths from the data, so it is not
# on the grid, and is marked on the colour bar.

strengths = {"reg_src": [0.03, 0.1, 0.3, 1], "reg_tgt": [0.03, 0.1, 0.3, 0.6]}
tuned = ot_son.compare(
    *tasks["20 degrees"], grids={"SONTransport": strengths}, max_samples=200, verbose=False
)
tuned.plot_sensitivity("SONTransport")
tuned.plot_sensitivity("Sinkhorn")
plt.show()

# %%
# Two paragraphs for the methods section: the table's protocol, and a fit to one whole task.

print(table.describe())
print(ot_son.SONTransport().fit(*tasks["20 degrees"][:3]).describe())
