"""
Colour transfer
===============

A plan between 500 pixels of each picture recolours all of the first.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_images

import ot_son

first, second = (image[::2, ::2] / 255 for image in load_sample_images().images)
rng = np.random.default_rng(0)
Xs, Xt = (rng.choice(image.reshape(-1, 3), 500) for image in (first, second))

model = ot_son.SONTransport().fit(Xs=Xs, Xt=Xt)
result = model.transform(first.reshape(-1, 3)).reshape(first.shape).clip(0, 1)

figure, axes = plt.subplots(1, 3, figsize=(11, 2.9), layout="constrained")
pictures = {"Source": first, "Target": second, "Recoloured": result}
for ax, (title, image) in zip(axes, pictures.items(), strict=True):
    ax.imshow(image)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
