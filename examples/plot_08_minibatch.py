"""
A training loss in PyTorch
==========================

DeepJDOT (Damodaran et al. 2018) trains a network on a labelled source, and on the cost of a plan
between minibatches of the source and the target. Here that plan is SON's, and the target is turned.
"""

import matplotlib.pyplot as plt
import torch
from scipy.ndimage import rotate
from sklearn.datasets import load_digits
from torch import nn

import ot_son

digits = load_digits()
turned = rotate(digits.images[1::2], 20, axes=(1, 2), reshape=False, order=1)
Xs, Xt = (torch.tensor(X / 16).float().flatten(1) for X in (digits.images[::2], turned))
ys, yt = torch.tensor(digits.target[::2]), torch.tensor(digits.target[1::2])


def train(adapt: bool) -> list[float]:
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 32), nn.Tanh())
    network = nn.Sequential(encoder, head := nn.Linear(32, 10))
    optimiser, accuracies = torch.optim.Adam(network.parameters(), 2e-3), []
    for step in range(400):
        i, j = torch.randperm(len(Xs))[:64], torch.randperm(len(Xt))[:64]
        Zs, Zt = encoder(Xs[i]), encoder(Xt[j])
        loss = nn.functional.cross_entropy(head(Zs), ys[i])
        if adapt and step >= 100:
            M = 0.1 * (torch.cdist(Zs, Zt) ** 2 - head(Zt).log_softmax(1).T[ys[i]])
            loss = loss + ot_son.son_loss(M, ys[i], X_a=Zs)  # its plan is held fixed
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        accuracies.append((network(Xt).argmax(1) == yt).float().mean().item())
    return accuracies


figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(train(adapt=False), color="0.5", label="source alone")
ax.plot(train(adapt=True), label="with the SON loss from step 100")
ax.set(xlabel="step", ylabel="accuracy on the target")
ax.legend()
plt.show()
