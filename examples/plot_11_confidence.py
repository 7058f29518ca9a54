"""
Confidence and novelty
======================

The source holds the digits 0 to 7. The target has 8s too. ``predict_proba`` tells
which labels to doubt, and ``novelty_`` which samples are of no known class.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.calibration import CalibrationDisplay
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

import ot_son

X, y = load_digits(return_X_y=True)
source, target = (np.arange(len(y)) % 2 == half for half in (0, 1))
Xs, ys = X[source & (y < 8)], y[source & (y < 8)]
Xt, yt = X[target & (y < 9)], y[target & (y < 9)]

model, known = ot_son.SONClassTransport().fit(Xs, ys, Xt), yt < 8
confidence, right = model.predict_proba(Xt).max(axis=1), model.labels_ == yt
print(f"accuracy on the known digits: {right[known].mean():.3f}")
print(f"AUC of confidence for a right label: {roc_auc_score(right[known], confidence[known]):.2f}")
print(f"AUC of novelty for an 8: {roc_auc_score(~known, model.novelty_):.2f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
CalibrationDisplay.from_predictions(
    right[known], confidence[known], n_bins=8, strategy="quantile", name="known digits", ax=axes[0]
)
axes[0].set(
    xlabel="top probability", ylabel="share of right labels", xlim=(0.3, 1), ylim=(0.3, 1.02)
)
for mask, name in ((known, "digits 0 to 7"), (~known, "unseen 8s")):
    axes[1].hist(model.novelty_[mask], 25, density=True, alpha=0.6, label=name)
axes[1].axvline(2, color="k", linestyle=":", label="threshold of reject=True")
axes[1].set(xlabel="novelty_", ylabel="density")
axes[1].legend()
plt.show()
