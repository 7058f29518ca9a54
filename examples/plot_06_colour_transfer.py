"""
Colour transfer
===============

One plan between all 273,280 pixels of each photograph recolours the first. With a ``rank``, the
problem is solved between cells of pixels, and each pixel keeps its detail within its cell.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_sample_images

import ot_son

second, first = (image / 255 for image in load_sample_images().images)
model = ot_son.SONTransport(rank=500)
moved = model.fit_transform(Xs=first.reshape(-1, 3), Xt=second.reshape(-1, 3))
result = moved.reshape(first.shape).clip(0, 1)

figure, axes = plt.subplots(1, 3, figsize=(11, 2.9), layout="constrained")
pictures = {"Source": first, "Target": second, "Recoloured": result}
for ax, (title, image) in zip(axes, pictures.items(), strict=True):
    ax.imshow(image)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
