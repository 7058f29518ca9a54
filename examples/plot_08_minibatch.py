"""
Minibatch training with PyTorch
===============================

An affine map is trained on the SON value between minibatches, with the source's labels.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import make_blobs

import ot_son

torch.manual_seed(0)
X, y = make_blobs(600, centers=[[0, 0], [4, 0], [1, 3]], cluster_std=0.4, random_state=0)
Xs, ys = torch.tensor(X[:300]).float(), torch.tensor(y[:300])
Xt = torch.tensor(X[300:] @ [[1.2, 0.4], [-0.4, 1.2]] + 3).float()

linear, shift = torch.eye(2, requires_grad=True), torch.zeros(2, requires_grad=True)
optimiser, losses = torch.optim.Adam([linear, shift], lr=0.08), []
for _ in range(120):
    i, j = torch.randint(300, (2, 96))
    loss = ot_son.solve_sample(Xs[i] @ linear + shift, Xt[j], labels_a=ys[i], tol=1e-2).value
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogy(losses)
left.set(xlabel="step", ylabel="SON value")
right.scatter(*Xt.T, marker="+", color="0.6")
right.scatter(*(Xs @ linear + shift).detach().T, s=10, c=[f"C{k}" for k in ys.tolist()])
right.set_title("Mapped source, and the target in grey")
plt.show()
