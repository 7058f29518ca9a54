"""
A skada pipeline
================

The adapter moves the source, and any classifier then learns from it.
"""

import matplotlib.pyplot as plt
import numpy as np
from skada import make_da_pipeline
from sklearn import config_context
from sklearn.datasets import make_moons
from sklearn.inspection import DecisionBoundaryDisplay
from sklearn.svm import SVC

from ot_son.skada import SONClassMappingAdapter

(Xs, ys), (Xt, yt) = (make_moons(300, noise=0.08, random_state=seed) for seed in (0, 1))
Xt = Xt @ [[0.87, 0.5], [-0.5, 0.87]]  # turned by 30 degrees

with config_context(enable_metadata_routing=True):
    pipeline = make_da_pipeline(SONClassMappingAdapter(), SVC())
    pipeline.fit(np.r_[Xs, Xt], np.r_[ys, np.full(300, -1)], sample_domain=np.repeat([1, -1], 300))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
models = {"No adaptation": SVC().fit(Xs, ys), "Adapted": pipeline[-1].get_estimator()}
for ax, (name, model) in zip(axes, models.items(), strict=True):
    DecisionBoundaryDisplay.from_estimator(model, Xt, response_method="predict", alpha=0.2, ax=ax)
    ax.scatter(*Xt.T, s=10, c=[f"C{y}" for y in yt])
    ax.set_title(f"{name}: accuracy {model.score(Xt, yt):.2f}")
plt.show()
