"""
A few target labels
===================

The target's digits are upside down, so the source alone mislabels many. In each round the model
says which targets to label, gets their classes, and is fitted again.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import ot_son

digits = load_digits()
Xs, ys = digits.data[:500], digits.target[:500]
Xt, yt = digits.images[500:1000, ::-1].reshape(500, -1), digits.target[500:1000]
ROUNDS, BATCH = 8, 5
rng = np.random.default_rng(0)


def accuracies(*, suggested: bool) -> list[float]:
    """On the targets that are still unlabelled, after each round."""
    model, known, scores = ot_son.SONClassTransport(labelling="fair"), np.full(len(yt), -1), []
    for _ in range(ROUNDS + 1):
        model.fit(Xs, ys, Xt, known)
        scores.append(np.mean((model.labels_ == yt)[known == -1]))
        if suggested:
            asked = model.suggest_labels(BATCH)
        else:
            asked = rng.choice(np.flatnonzero(known == -1), BATCH, replace=False)
        known[asked] = yt[asked]  # here you would look at those samples
    return scores


counts, suggested = BATCH * np.arange(ROUNDS + 1), accuracies(suggested=True)
random = np.array([accuracies(suggested=False) for _ in range(3)])
print(f"no labels: {suggested[0]:.2f}")
print(f"{counts[-1]} labels: {suggested[-1]:.2f} suggested, {random[:, -1].mean():.2f} at random")

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(counts, suggested, "o-", label="suggest_labels")
ax.plot(counts, random.mean(axis=0), "s-", color="0.5", label="at random: mean and range of three")
ax.fill_between(counts, random.min(axis=0), random.max(axis=0), color="0.9")
ax.set(xlabel="labelled targets", ylabel="accuracy on the others")
ax.legend()
plt.show()
